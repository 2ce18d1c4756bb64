"""SLOPE's penalty (Bogdan, van den Berg, Sabatti, Su and Candès, 2015)."""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport OK
from fusedprox._kernels.glm.face cimport FIXED, Face, add_kink
from fusedprox._kernels.glm.penalty cimport Penalty
from fusedprox._kernels.prox.sorted_l1 cimport (
    solve_sorted_l1, sorted_l1_workspace_bytes
)


@cython.final
cdef class SortedL1Penalty(Penalty):
    """alpha Σ_k w_k |β|_(k), for alpha > 0 and weights that fall from w_1 = 1."""

    cdef const double[::1] weights
    cdef double[::1] thresholds, keys, sorted_keys, workspace
    cdef int32_t[::1] features, ranked

    def __init__(self, weights):
        self.weights, self.p = weights, len(weights)
        self.prox_work, self.max_constraints = 40 * self.p, self.p
        self.thresholds, self.keys, self.sorted_keys = np.empty((3, self.p))
        self.features, self.ranked = np.empty((2, self.p), np.int32)
        n_bytes = max(sorted_l1_workspace_bytes(self.p), sort_workspace_bytes(self.p))
        self.workspace = np.empty(n_bytes // 8 + 1)

    cdef inline double strength(self) noexcept nogil:
        # The bounds keep its products with zero weights, and its reciprocal, finite.
        return min(max(self.factor * self.alpha, 1e-150), 1e150)

    cdef Py_ssize_t rank(self, const double* x) noexcept nogil:
        # Counts the non-zeros. Lists them in `ranked` from the largest magnitude down,
        # with minus their magnitudes in `sorted_keys`.
        cdef Py_ssize_t j, count = 0
        for j in range(self.p):
            self.keys[count], self.features[count] = -fabs(x[j]), <int32_t>j
            count += x[j] != 0
        sort_tagged(
            &self.keys[0], &self.features[0], count, &self.sorted_keys[0],
            &self.ranked[0], &self.workspace[0],
        )
        return count

    cdef double value(self, const double* beta) noexcept nogil:
        cdef double total = 0
        cdef Py_ssize_t k
        for k in range(self.rank(beta)):
            total -= self.weights[k] * self.sorted_keys[k]
        return self.strength() * total

    cdef int prox(self, double* x, double step, StopToken* token) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.p):
            self.thresholds[k] = step * self.strength() * self.weights[k]
        return solve_sorted_l1(
            x, &self.thresholds[0], self.p, x, &self.workspace[0], token
        )

    cdef int dual_shortfall(
        self, double* x, double step, double t, double* shortfall, StopToken* token
    ) noexcept nogil:
        # The dual norm is the largest ratio of the first k magnitudes to their weights.
        cdef double magnitudes = 0, weights = 0, ratio = 0
        cdef Py_ssize_t k
        for k in range(self.rank(x)):
            magnitudes -= self.sorted_keys[k]
            weights += self.weights[k]
            ratio = max(ratio, magnitudes / weights)
        shortfall[0] = max(ratio / (step * self.strength()) - t, 0)
        return OK

    cdef void find_face(self, const double* beta, Face* face) noexcept nogil:
        # A region is a set of equal magnitudes. Each has to stay above the next, unless
        # all have the same weight, as in the lasso.
        cdef Py_ssize_t j, k, count = self.rank(beta)
        cdef bint is_lasso = count and self.weights[0] == self.weights[count - 1]
        cdef int32_t a
        for j in range(self.p):
            face.region[j] = FIXED
        for k in range(count):
            face.size += k == 0 or self.sorted_keys[k] != self.sorted_keys[k - 1]
            j, a = self.ranked[k], face.size - 1
            face.region[j], face.sign[j] = a, copysign(1, beta[j])
            face.values[a] = fabs(beta[j])
            face.descent[a] -= self.strength() * self.weights[k]
        for a in range(face.size):
            add_kink(face, a, FIXED if is_lasso or a + 1 == face.size else a + 1, 0, 0)
