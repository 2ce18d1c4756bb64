from fusedprox._kernels.core.interrupt cimport StopToken


# An operator on K matrices that treats each pair i < j on its own, in the metric
# Σ_k metric_ki metric_kj X_kij². It reads and writes only upper triangles.
cdef class PairOperator:
    cdef Py_ssize_t n_classes, p
    cdef const double[:, ::1] metric
    cdef double lam, lam_fuse
    # The pairs (i, columns[a]) of the row in hand that may be non-zero. Column a of
    # these arrays holds, by class, a pair's data, its weights and its answer.
    cdef Py_ssize_t[::1] columns
    cdef double[:, ::1] y, s, x
    cdef double[::1] sizes  # by column: the largest of s |y|

    # Returns OK or INTERRUPTED.
    cdef int solve(
        self, const double[:, :, ::1] z, double step, double[:, :, ::1] out,
        StopToken* token,
    ) noexcept nogil
    # The penalty at any matrices. A projection has none, whatever they are.
    cdef double value(self, const double[:, :, ::1] matrices) noexcept nogil
    # Lists the pairs of row i that have some s |y| beyond `threshold`, and counts them.
    cdef Py_ssize_t gather(
        self, const double[:, :, ::1] z, Py_ssize_t i, double threshold
    ) noexcept nogil
    # Sets `x` for the n pairs that are listed.
    cdef void solve_pairs(self, Py_ssize_t i, Py_ssize_t n, double step) noexcept nogil
