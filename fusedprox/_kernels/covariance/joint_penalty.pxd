from fusedprox._kernels.core.interrupt cimport StopToken


# An operator on K matrices that treats each pair i < j on its own, in the metric
# Σ_k metric_ki metric_kj X_kij². It reads and writes only upper triangles.
cdef class PairOperator:
    cdef Py_ssize_t n_classes, p
    cdef const double[:, ::1] metric
    cdef double lam, lam_fuse
    cdef double penalty  # at the last answer, over both triangles and without `step`
    # The pair in hand, by class: its data, its weight relative to the first's, its
    # answer.
    cdef double[::1] y, s, x

    # Returns OK or INTERRUPTED.
    cdef int solve(
        self, const double[:, :, ::1] z, double step, double[:, :, ::1] out,
        StopToken* token,
    ) noexcept nogil
    # The penalty at any matrices. A projection has none, whatever they are.
    cdef double value(self, const double[:, :, ::1] matrices) noexcept nogil
    # Sets `x`.
    cdef void solve_pair(self, Py_ssize_t i, Py_ssize_t j, double step) noexcept nogil
    # The penalty on `x`, in both triangles.
    cdef double pair_value(self) noexcept nogil
