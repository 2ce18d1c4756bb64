# To vectorise a loop, write it as a `cdef inline` function and call that from a second
# function whose return type is `avx2_void`: the compiler builds this copy, with all
# that it calls, for AVX2. Choose between the two by `use_avx2()`, read at import.
cdef extern from "core/simd.h" nogil:
    ctypedef void avx2_void "FUSEDPROX_AVX2 void"

    # False on other processors and compilers, and with FUSEDPROX_DISABLE_AVX2=1.
    bint use_avx2 "fusedprox_use_avx2" ()
    void prefetch "fusedprox_prefetch" (const void* address)
