from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.covariance.cholesky cimport Cholesky
from fusedprox._kernels.prox.degree cimport DegreeOperator


# How near a problem, of one network or of several, is to being solved.
cdef class Problem:
    cdef double objective, rounding  # at the best answer, and the error it may have
    cdef double lower_bound
    cdef double target  # for the gap
    cdef public Py_ssize_t n_iter
    # Whether to look for proof that there is no minimum, and whether it has been found.
    cdef public bint may_be_unbounded
    cdef readonly bint is_unbounded

    cdef double gap(self) noexcept nogil
    cdef bint is_solved(self) noexcept nogil


cdef class PrecisionProblem(Problem):
    cdef Py_ssize_t p
    cdef const double[:, ::1] S
    # Steps are measured by Σ metric_i metric_j X_ij², which gives variables of any
    # variance about the same curvature.
    cdef const double[::1] metric
    cdef DegreeOperator prox

    cdef double[:, ::1] best, inverse  # `best` is positive definite
    cdef bint has_inverse  # `inverse` is that of `best`

    # The operator writes `candidate`, and turns `prox_input` into `shrinkage` in place.
    cdef double[:, ::1] candidate, prox_input, shrinkage
    cdef Cholesky cholesky

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil
    cdef bint certify(self, double log_det) noexcept nogil
    cdef void raise_bound(self) noexcept nogil


cdef class Solver:
    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil


# Writes S shrunk toward its diagonal until some entry has moved by `limit`. Far from
# the solution the solvers' dual points may be indefinite, but this one is definite if S
# is semidefinite.
cdef void shrink_to_diagonal(
    const double[:, ::1] S, double limit, double[:, ::1] out
) noexcept nogil
