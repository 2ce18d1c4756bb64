from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.covariance.cholesky cimport Cholesky
from fusedprox._kernels.prox.degree cimport DegreeOperator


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
    cdef public Py_ssize_t n_iter
    # Whether to look for proof that there is no minimum, and whether it has been found.
    cdef public bint is_indefinite
    cdef readonly bint is_unbounded

    # The operator writes `candidate`, and turns `prox_input` into `shrinkage` in place.
    cdef double[:, ::1] candidate, prox_input, shrinkage
    cdef Cholesky cholesky

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil
    cdef bint certify(self, double log_det) noexcept nogil
    cdef void raise_bound(self) noexcept nogil
    cdef void bound_by_shrinking(self) noexcept nogil
    cdef double gap(self) noexcept nogil
    cdef bint is_solved(self) noexcept nogil


cdef inline bint proves_unbounded(double linear_part, double magnitude) noexcept nogil:
    # If tr(SΘ) + penalty is not positive at a definite Θ, the objective falls without
    # bound along its multiples. At the least lam that has no minimum it only tends to
    # zero, so a value that is this small beside its terms counts too.
    return linear_part <= 1e-9 * magnitude


cdef class Solver:
    cdef PrecisionProblem problem

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil
