from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.prox.degree cimport DegreeOperator


cdef void copy_upper(const double[:, ::1] source, double[:, ::1] target) noexcept nogil
cdef void mirror(double[:, ::1] matrix) noexcept nogil
cdef void invert_factor(double[:, ::1] factor) noexcept nogil


cdef class PrecisionProblem:
    cdef Py_ssize_t p
    cdef const double[:, ::1] S
    # Steps are measured by Σ metric_i metric_j X_ij², which gives variables of any
    # variance about the same curvature.
    cdef const double[::1] metric
    cdef DegreeOperator prox
    cdef double target  # for the gap

    cdef double[:, ::1] best, inverse  # `best` is positive definite
    cdef bint has_inverse  # `inverse` is that of `best`
    cdef double objective, rounding  # at `best`, and the error it may have
    cdef double lower_bound
    cdef readonly Py_ssize_t n_iter

    # The operator writes `candidate`, and turns `prox_input` into `shrinkage` in place.
    # `invert_factor` turns `factor` into `factor_inverse` in place.
    cdef double[:, ::1] candidate, prox_input, shrinkage, factor, factor_inverse

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil
    cdef double factorize(self, bint is_precision) noexcept nogil
    cdef bint certify(self, double log_det) noexcept nogil
    cdef void raise_bound(self) noexcept nogil
    cdef void bound_by_shrinking(self) noexcept nogil
    cdef double gap(self) noexcept nogil
    cdef bint is_solved(self) noexcept nogil


cdef class Solver:
    cdef PrecisionProblem problem

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil
