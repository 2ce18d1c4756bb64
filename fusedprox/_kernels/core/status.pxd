# What nogil kernels return. The public codes of cython_api have the same values.
cdef enum Status:
    OK = 0
    LENGTH_MISMATCH = -1
    BAD_PENALTY = -2
    NOT_FINITE = -3
    NO_MEMORY = -4
    TOO_LARGE = -5
    INTERRUPTED = -6
