/* As simd.h, for AVX-512. A loop notes that it ran, as in avx2_record.pxd. */
#ifndef FUSEDPROX_AVX512_H
#define FUSEDPROX_AVX512_H

#include "core/simd.h"

#ifdef __GNUC__
__attribute__((unused))
#endif
static int fusedprox_avx512_ran;

#ifdef FUSEDPROX_BUILDS_AVX2
#define FUSEDPROX_AVX512 __attribute__((target("avx512f"), flatten))
#define fusedprox_note_avx512() (void)(fusedprox_avx512_ran || (fusedprox_avx512_ran = 1))

static inline int fusedprox_use_avx512(void)
{
    const char *disabled = getenv("FUSEDPROX_DISABLE_AVX512");
    return fusedprox_use_avx2() && __builtin_cpu_supports("avx512f")
        && !(disabled && disabled[0] == '1');
}
#else
#define FUSEDPROX_AVX512
#define fusedprox_use_avx512() 0
#endif

#endif
