"""The graphical model: its objective, its duality gap, and the base of its solvers.

For U in the subdifferential of the penalty at zero, log det(S + U) + p is a lower bound
on the objective. The degree operator's multipliers always give such a U.

Of a symmetric matrix only the upper triangle is read or written.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport Interrupt
from fusedprox._kernels.core.status cimport OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.covariance.cholesky cimport copy_upper, mirror

cdef enum:
    TILE = 32  # A square of this side and its mirror image stay in the nearest cache.


def symmetrize(const double[:, ::1] matrix):
    """Return the mean of `matrix`, whose diagonal is positive, and its transpose.

    Also return the largest asymmetry and the largest entry, both as correlations.
    """
    cdef Py_ssize_t i, j, top, left, p = matrix.shape[0], n_tiles = p // TILE + 1
    result = np.empty((p, p))
    cdef double[:, ::1] out = result
    cdef const double[::1] scale = np.diagonal(matrix) ** -0.5
    cdef double a, b, unit, asymmetry = 0, largest = 0
    with nogil:
        for top in range(n_tiles):
            for left in range(top, n_tiles):
                for i in range(top * TILE, min((top + 1) * TILE, p)):
                    for j in range(max(left * TILE, i), min((left + 1) * TILE, p)):
                        a, b, unit = matrix[i, j], matrix[j, i], scale[i] * scale[j]
                        out[i, j] = out[j, i] = (a + b) / 2
                        asymmetry = max(asymmetry, fabs(a - b) * unit)
                        largest = max(largest, fabs(a) * unit)
    return result, asymmetry, largest


def linked_components(const double[:, ::1] matrix, double threshold):
    """Label the variables alike that a chain of entries beyond `threshold` links."""
    cdef Py_ssize_t i, j, p = matrix.shape[0]
    result = np.empty(p, np.intp)
    cdef Py_ssize_t[::1] labels = result
    cdef int32_t[::1] parent = np.empty(p + 1, np.int32)
    with nogil:
        reset_sets(&parent[0], p)
        for i in range(p):
            for j in range(i + 1, p):
                if fabs(matrix[i, j]) > threshold:
                    unite(&parent[0], <int32_t>i, <int32_t>j)
        for i in range(p):
            labels[i] = find_root(&parent[0], <int32_t>i)
    return result


cdef void shrink_to_diagonal(
    const double[:, ::1] S, double limit, double[:, ::1] out
) noexcept nogil:
    cdef Py_ssize_t i, j, p = S.shape[0]
    cdef double kept, largest = 0
    for i in range(p):
        for j in range(i + 1, p):
            largest = max(largest, fabs(S[i, j]))
    kept = 1 - limit / largest if largest > limit else 0.0
    for i in range(p):
        out[i, i] = S[i, i]
        for j in range(i + 1, p):
            out[i, j] = kept * S[i, j]


cdef class Problem:
    cdef double gap(self) noexcept nogil:
        return max(self.objective - self.lower_bound, 0.0) + self.rounding

    cdef bint is_solved(self) noexcept nogil:
        return self.is_unbounded or self.gap() <= max(self.target, 2 * self.rounding)

    @property
    def solved(self):
        """Whether the gap has met its target or rounding error, or nothing can."""
        return self.is_solved()


cdef class PrecisionProblem(Problem):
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
        self.candidate, self.shrinkage = np.empty((2, p, p))
        self.prox_input = self.shrinkage
        self.inverse = np.empty((p, p))
        self.cholesky = Cholesky(p)

    cdef double log_det(self, const double[:, ::1] x) noexcept nogil:
        # Leaves the factor in `cholesky`; -inf unless x is positive definite. Scaling
        # by the metric shifts the objective and its bound alike, and keeps both small.
        if not self.cholesky.factorize(x):
            return -INFINITY
        return self.cholesky.log_det(&self.metric[0], 1)

    cdef bint certify(self, double log_det) noexcept nogil:
        # Takes what `prox` has just left in `candidate` and `shrinkage` as a primal and
        # a dual point, and keeps what improves on the best. Returns whether the primal
        # point did. Overwrites the factor.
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
                self.cholesky.work[i, j] = self.S[i, j] + term
        self.raise_bound()
        return is_better

    cdef void raise_bound(self) noexcept nogil:
        # Takes the dual point that the caller has put in the factor's workspace.
        cdef double bound
        if self.cholesky.factorize_work():
            bound = self.cholesky.log_det(&self.metric[0], -1) + self.p
            self.lower_bound = max(self.lower_bound, bound)

    def result(self):
        """Return the best answer and its inverse, both whole, and its gap."""
        cdef Py_ssize_t i
        cdef double mean_weight = 0
        with nogil:
            if not self.is_solved():
                for i in range(self.p - 1):
                    mean_weight += self.prox.row.weights[i] / (self.p - 1)
                shrink_to_diagonal(self.S, mean_weight, self.cholesky.work)
                self.raise_bound()
            if self.has_inverse:
                mirror(&self.inverse[0, 0], self.p, self.p)
            else:
                self.cholesky.factorize(self.best)
                self.cholesky.invert(self.inverse, True)
            mirror(&self.best[0, 0], self.p, self.p)
        return np.asarray(self.best), np.asarray(self.inverse), self.gap()


cdef class Solver:
    def run(self, Py_ssize_t max_iter, Interrupt interrupt):
        """Iterate until the solver stops, or its problem has had `max_iter`."""
        cdef int status
        with nogil:
            status = self.iterate(max_iter, &interrupt.token)
        interrupt.check(status)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        return OK
