# Whether every magnitude is at most `limit`, which no NaN is.
cdef bint doubles_within(const double* x, Py_ssize_t n, double limit) noexcept nogil
cdef bint floats_finite(const float* x, Py_ssize_t n) noexcept nogil
