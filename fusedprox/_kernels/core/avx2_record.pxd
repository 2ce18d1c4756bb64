# A vector loop and its fallback give the same answer, so a test cannot tell from the
# answer which one ran. Each extension has its own flag, which its AVX2 loops set.
cdef extern from * nogil:
    """
    static int fusedprox_avx2_ran;
    #define fusedprox_note_avx2() (fusedprox_avx2_ran || (fusedprox_avx2_ran = 1))
    """
    bint avx2_ran "fusedprox_avx2_ran"
    void note_avx2 "(void)fusedprox_note_avx2" ()
