/* Compiler support for vector code that is chosen at run time. */
#ifndef FUSEDPROX_SIMD_H
#define FUSEDPROX_SIMD_H

#include <stdlib.h>

/* Windows gets the portable loops. MSVC lacks these attributes, and there GCC spills wide
 * vectors to a stack that it does not align for them (GCC bug 54412). */
#if defined(__GNUC__) && defined(__x86_64__) && !defined(_WIN32)
#define FUSEDPROX_BUILDS_AVX2
#define FUSEDPROX_AVX2 __attribute__((target("avx2"), flatten))
#define fusedprox_cpu_has_avx2() __builtin_cpu_supports("avx2")
#else
#define FUSEDPROX_AVX2
#define fusedprox_cpu_has_avx2() 0
#endif

#if defined(__GNUC__)
#define fusedprox_prefetch(address) __builtin_prefetch(address)
#else
#define fusedprox_prefetch(address) ((void)(address))
#endif

static inline int fusedprox_use_avx2(void)
{
    const char *disabled = getenv("FUSEDPROX_DISABLE_AVX2");
    return fusedprox_cpu_has_avx2() && !(disabled && disabled[0] == '1');
}

#endif
