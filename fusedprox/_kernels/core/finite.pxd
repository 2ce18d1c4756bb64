cdef extern from *:
    # The largest magnitude that data may have. Its square, summed, does not overflow.
    const double MAX_MAGNITUDE "1e150"

# Whether every magnitude is at most `limit`, which no NaN is.
cdef bint doubles_within(const double* x, Py_ssize_t n, double limit) noexcept nogil
