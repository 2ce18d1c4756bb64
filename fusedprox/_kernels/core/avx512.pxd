cdef extern from "core/avx512.h" nogil:
    # False wherever `use_avx2()` is, and with FUSEDPROX_DISABLE_AVX512=1.
    bint use_avx512 "fusedprox_use_avx512" ()
    bint avx512_ran "fusedprox_avx512_ran"
