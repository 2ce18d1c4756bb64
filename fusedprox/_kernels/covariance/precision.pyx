"""The graphical model: its objective, its duality gap and, included, its solvers.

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

from fusedprox._kernels.prox.degree cimport DegreeOperator

include "precision_newton.pxi"
include "precision_gradient.pxi"
include "precision_admm.pxi"


cdef void copy_upper(const double[:, ::1] source, double[:, ::1] target) noexcept nogil:
    cdef Py_ssize_t i, p = source.shape[0]
    for i in range(p):
        memcpy(&target[i, i], &source[i, i], (p - i) * sizeof(double))


cdef void mirror(double[:, ::1] matrix) noexcept nogil:
    cdef Py_ssize_t i, j
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = matrix[j, i]


cdef void invert_triangle(double* a, int n, int stride) noexcept nogil:
    # By halves, so that the work is in products, which OpenBLAS runs faster than the
    # triangular solves of its own dtrtri.
    cdef int top = n // 2, bottom = n - top, info
    cdef double one = 1, minus_one = -1
    cdef double* side = a + top
    cdef double* corner = side + <Py_ssize_t>top * stride
    if n <= 32:
        dtrtri("L", "N", &n, a, &stride, &info)
        return
    invert_triangle(a, top, stride)
    invert_triangle(corner, bottom, stride)
    dtrmm("R", "L", "N", "N", &bottom, &top, &minus_one, a, &stride, side, &stride)
    dtrmm("L", "L", "N", "N", &bottom, &top, &one, corner, &stride, side, &stride)


cdef void invert_factor(double[:, ::1] factor) noexcept nogil:
    # Replaces a Cholesky factor by the inverse of the matrix that it came from.
    cdef int p = <int>factor.shape[0], info
    invert_triangle(&factor[0, 0], p, p)
    dlauum("L", &p, &factor[0, 0], &p, &info)


def cholesky(double[:, ::1] matrix):
    """Overwrite `matrix` with its factor, and tell whether it is positive definite.

    Unlike SciPy's wrappers, this and `invert` release the GIL.
    """
    cdef int p = <int>matrix.shape[0], info = 0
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

    cdef Py_ssize_t p
    cdef const double[:, ::1] S
    # Steps are measured by Σ mass_i mass_j X_ij², in which variables of any variance
    # are about equally stiff.
    cdef const double[::1] mass
    cdef DegreeOperator prox
    cdef double target  # for the gap

    cdef double[:, ::1] best  # positive definite
    cdef double objective, rounding  # at `best`, and the error it may have
    cdef double lower_bound
    cdef readonly Py_ssize_t n_iter

    # The solvers' workspace.
    cdef double[:, ::1] candidate, shrinkage, factor, inverse
    cdef bint has_inverse  # `inverse` is that of `best`

    def __init__(
        self,
        const double[:, ::1] S,
        const double[::1] weights,
        const double[::1] mass,
        double tol,
    ):
        cdef Py_ssize_t p = S.shape[0]
        variances = np.diagonal(S)
        self.p = p
        self.S = S
        self.mass = mass
        self.prox = DegreeOperator(weights, mass)
        self.target = tol * p
        self.best = np.diag(1 / variances)
        self.objective = p + np.log(variances / np.asarray(mass)).sum()
        self.rounding = 4 * DBL_EPSILON * p
        self.lower_bound = -INFINITY
        self.candidate, self.shrinkage, self.factor = np.empty((3, p, p))
        self.inverse = np.empty((p, p))

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil:
        # Leaves the Cholesky factor in `factor`; -inf unless x is positive definite.
        copy_upper(x, self.factor)
        return self.factorize(True)

    cdef double factorize(self, bint is_precision) noexcept nogil:
        # The log determinant is that of the matrix in the units of `mass`, which shifts
        # the objective and its bound alike and keeps both small.
        cdef int p = <int>self.p, info, i
        cdef double pivot, total = 0
        dpotrf("L", &p, &self.factor[0, 0], &p, &info)
        if info != 0:
            return -INFINITY
        for i in range(p):
            pivot = self.factor[i, i] * self.factor[i, i]
            total += log(pivot * self.mass[i] if is_precision else pivot / self.mass[i])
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
            to_dual = self.mass[i] / self.prox.step
            for j in range(i, self.p):
                term = to_dual * self.mass[j] * self.shrinkage[i, j]
                self.factor[i, j] = self.S[i, j] + term
        self.raise_bound()
        return is_better

    cdef void raise_bound(self) noexcept nogil:
        cdef double bound = self.factorize(False) + self.p
        self.lower_bound = max(self.lower_bound, bound)

    cdef void bound_by_shrinking(self) noexcept nogil:
        # Far from the solution S + U may be indefinite. S, shrunk toward its diagonal
        # until some entry has moved by the mean weight, is feasible and never is.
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
                copy_upper(self.factor, self.inverse)
            mirror(self.best)
            mirror(self.inverse)
        return np.asarray(self.best), np.asarray(self.inverse), self.gap()
