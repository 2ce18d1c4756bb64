cimport cython

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.glm.design cimport Design
from fusedprox._kernels.glm.face cimport Face
from fusedprox._kernels.glm.penalty cimport Penalty


cdef struct Iterate:
    double* beta
    double* residual  # y − A β
    double* correlation  # Aᵀ residual


@cython.final
cdef class LeastSquares:
    cdef Design design
    cdef Penalty penalty
    cdef double[::1] y
    cdef StopToken* token
    cdef Iterate now, before, trial
    cdef Face face
    cdef double* ahead  # the extrapolated β, from which a step starts
    cdef double* excess  # what the penalty's dual norm may overwrite
    cdef readonly double[::1] certified  # the β whose residual gave the last gap
    cdef double curvature, momentum, gap
    cdef double budget  # the nanoseconds that Newton's method may still take
    cdef double gain  # roughly, how far the last step lowered the objective
    cdef bint skipped_face  # whether Newton's method was over budget when last tried
    cdef bint has_correlation  # whether `now.correlation` is up to date
    cdef Py_ssize_t n_iter
    cdef list owned

    # Goes from `start` until the gap is at most `tol`, in 1 to `max_iter` steps. Leaves
    # the answer in `now`, and returns a Status.
    cdef int run(
        self, const double* start, double tol, Py_ssize_t max_iter
    ) noexcept nogil

    # Sets `gap`, or gives up once that is above `enough`. `now.residual` divided by
    # `dual_scale`, which may be infinite, is a feasible point of the dual problem.
    cdef int find_gap(self, double enough, double* dual_scale) noexcept nogil
