"""The graphical model: its objective, its duality gap, and the base of its solvers.

For U in the subdifferential of the penalty at zero, log det(S + U) + p is a lower bound
on the objective. The degree operator's multipliers always give such a U.

Of a symmetric matrix only the upper triangle is read or written. In C order, that is
what LAPACK calls the lower one.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, isfinite, log
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dtrmm
from scipy.linalg.cython_lapack cimport dlauum, dpotrf, dtrtri

from blas_integer cimport blas_int
from fusedprox._kernels.core.interrupt cimport Interrupt
from fusedprox._kernels.core.status cimport OK

cdef enum:
    SMALL_TRIANGLE = 32  # Up to this order, halving costs more in calls than it saves.


cdef void copy_upper(const double[:, ::1] source, double[:, ::1] target) noexcept nogil:
    cdef Py_ssize_t i, p = source.shape[0]
    for i in range(p):
        memcpy(&target[i, i], &source[i, i], (p - i) * sizeof(double))


cdef void mirror(double[:, ::1] matrix) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = matrix[j, i]


cdef void invert_triangle(double* a, blas_int n, blas_int stride) noexcept nogil:
    # By halves, so that the work is in products, which OpenBLAS runs faster than the
    # triangular solves of its own dtrtri.
    cdef blas_int top = n // 2, bottom = n - top, info
    cdef double one = 1, minus_one = -1
    cdef double* side = a + top
    cdef double* corner = side + <Py_ssize_t>top * stride
    if n <= SMALL_TRIANGLE:
        dtrtri("L", "N", &n, a, &stride, &info)
        return
    invert_triangle(a, top, stride)
    invert_triangle(corner, bottom, stride)
    dtrmm("R", "L", "N", "N", &bottom, &top, &minus_one, a, &stride, side, &stride)
    dtrmm("L", "L", "N", "N", &bottom, &top, &one, corner, &stride, side, &stride)


cdef void invert_factor(double[:, ::1] factor) noexcept nogil:
    # Replaces a Cholesky factor by the inverse of the matrix that it came from.
    cdef blas_int p = <blas_int>factor.shape[0], info
    invert_triangle(&factor[0, 0], p, p)
    dlauum("L", &p, &factor[0, 0], &p, &info)


def cholesky(double[:, ::1] matrix):
    """Overwrite `matrix` with its factor, and tell whether it is positive definite.

    Unlike SciPy's wrappers, this and `invert` release the GIL.
    """
    cdef blas_int p = <blas_int>matrix.shape[0], info = 0
    if p:
        with nogil:
            dpotrf("L", &p, &matrix[0, 0], &p, &info)
    return info == 0 and bool(np.isfinite(np.diagonal(matrix)).all())


def invert(double[:, ::1] matrix):
    """Overwrite the positive definite `matrix` with its whole inverse."""
    if not cholesky(matrix):
        raise np.linalg.LinAlgError("the precision matrix is not positive definite")
    if matrix.shape[0]:
        with nogil:
            invert_factor(matrix)
            mirror(matrix)


cdef class PrecisionProblem:
    """A block of p ≥ 2 variables, and the best answer to it so far."""

    def __init__(
        self, const double[:, ::1] S, const double[::1] weights,
        const double[::1] metric, double tol,
    ):
        cdef Py_ssize_t p = S.shape[0]
        variances = np.diagonal(S)
        self.p, self.S, self.metric = p, S, metric
        self.prox = DegreeOperator(weights, metric)
        self.target = tol * p
        self.best = np.diag(1 / variances)
        self.objective = p + np.log(variances / np.asarray(metric)).sum()
        self.rounding = 4 * DBL_EPSILON * p
        self.lower_bound = -INFINITY
        self.candidate, self.shrinkage, self.factor = np.empty((3, p, p))
        self.prox_input, self.factor_inverse = self.shrinkage, self.factor
        self.inverse = np.empty((p, p))

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil:
        # Leaves the Cholesky factor in `factor`; -inf unless x is positive definite.
        copy_upper(x, self.factor)
        return self.factorize(True)

    cdef double factorize(self, bint is_precision) noexcept nogil:
        # The log determinant is that of the matrix scaled by the metric, which shifts
        # the objective and its bound alike and keeps both small.
        cdef blas_int p = <blas_int>self.p, info, i
        cdef double pivot, scale, total = 0
        dpotrf("L", &p, &self.factor[0, 0], &p, &info)
        if info != 0:
            return -INFINITY
        for i in range(p):
            pivot = self.factor[i, i] * self.factor[i, i]
            scale = self.metric[i]
            total += log(pivot * scale if is_precision else pivot / scale)
        return total if isfinite(total) else -INFINITY

    cdef bint certify(self, double log_det) noexcept nogil:
        # Takes what `prox` has just left in `candidate` and `shrinkage` as a primal and
        # a dual point, and keeps what improves on the best. Returns whether the primal
        # point did. Overwrites `factor`.
        cdef Py_ssize_t i, j
        cdef double term, row_trace, to_dual, objective, trace = 0, magnitude = 0
        cdef bint is_better
        for i in range(self.p):
            row_trace = 0.5 * self.S[i, i] * self.candidate[i, i]
            magnitude += row_trace
            for j in range(i + 1, self.p):
                term = self.S[i, j] * self.candidate[i, j]
                row_trace += term
                magnitude += fabs(term)
            trace += 2 * row_trace
        objective = trace + self.prox.penalty - log_det
        is_better = objective < self.objective
        if is_better:
            copy_upper(self.candidate, self.best)
            self.objective = objective
            self.rounding = 8 * DBL_EPSILON * (magnitude + fabs(log_det))

        for i in range(self.p):
            to_dual = self.metric[i] / self.prox.step
            for j in range(i, self.p):
                term = to_dual * self.metric[j] * self.shrinkage[i, j]
                self.factor[i, j] = self.S[i, j] + term
        self.raise_bound()
        return is_better

    cdef void raise_bound(self) noexcept nogil:
        self.lower_bound = max(self.lower_bound, self.factorize(False) + self.p)

    cdef void bound_by_shrinking(self) noexcept nogil:
        # Far from the solution S + U may be indefinite. Shrinking S toward its diagonal
        # until some entry has moved by the mean weight gives a definite dual point.
        cdef Py_ssize_t i, j
        cdef double kept, largest = 0, mean_weight = 0
        for i in range(self.p - 1):
            mean_weight += self.prox.row.weights[i] / (self.p - 1)
            for j in range(i + 1, self.p):
                largest = max(largest, fabs(self.S[i, j]))
        kept = 1 - mean_weight / largest if largest > mean_weight else 0.0
        for i in range(self.p):
            self.factor[i, i] = self.S[i, i]
            for j in range(i + 1, self.p):
                self.factor[i, j] = kept * self.S[i, j]
        self.raise_bound()

    cdef double gap(self) noexcept nogil:
        return max(self.objective - self.lower_bound, 0.0) + self.rounding

    cdef bint is_solved(self) noexcept nogil:
        return self.gap() <= max(self.target, 2 * self.rounding)

    @property
    def solved(self):
        """Whether the gap has met its target, or is down to rounding error."""
        return self.is_solved()

    def result(self):
        """Return the best answer and its inverse, both whole, and its gap."""
        with nogil:
            if not self.is_solved():
                self.bound_by_shrinking()
            if not self.has_inverse:
                self.log_det(self.best)
                invert_factor(self.factor)
                copy_upper(self.factor_inverse, self.inverse)
            mirror(self.best)
            mirror(self.inverse)
        return np.asarray(self.best), np.asarray(self.inverse), self.gap()


cdef class Solver:
    def run(self, Py_ssize_t max_iter, Interrupt interrupt):
        """Iterate until the solver stops, or the problem has had `max_iter`."""
        cdef int status
        with nogil:
            status = self.iterate(max_iter, &interrupt.token)
        interrupt.check(status)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        return OK
