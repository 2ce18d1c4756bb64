from fusedprox._kernels.core.interrupt cimport StopToken


# An operator on lines of n doubles. A subclass holds the checked parameters, and
# several threads may apply one instance at once, each with a workspace of its own.
cdef class LineOperator:
    # Roughly what one entry costs, which decides whether threads are worth starting.
    cdef readonly double nanoseconds_an_entry

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil

    # Returns a Status. n is positive, and `out` is either `y` itself or apart from it.
    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil
