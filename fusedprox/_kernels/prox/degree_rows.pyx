"""The sorted-L1 operator on a row whose entries may have unequal masses.

Equal masses keep the order of the entries, so the shared pooling kernel applies.
Unequal ones, which come from variables of unequal variance, do not. Those rows are
split at their mean level, as for any submodular penalty.
"""

import numpy as np

from libc.stdint cimport int32_t

from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.prox.sorted_l1 cimport (
    solve_sorted_l1,
    sorted_l1_workspace_bytes,
)


cdef class RowOperator:
    def __init__(self, const double[::1] weights, bint has_masses):
        cdef Py_ssize_t n = weights.shape[0]
        cdef size_t n_bytes = max(sort_workspace_bytes(n), sorted_l1_workspace_bytes(n))
        self.weights = weights
        self.is_lasso = weights[0] == weights[n - 1]
        self.has_masses = has_masses
        self.y, self.mass, self.x = np.empty((3, n))
        self.scaled_weights, self.keys, self.sorted_keys = np.empty((3, n))
        self.order, self.sorted_tags, self.run_end = np.empty((3, n), np.int32)
        self.workspace = np.empty(n_bytes // sizeof(double) + 1)

    cdef void apply(self, Py_ssize_t n, double factor) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(n):
            self.scaled_weights[j] = factor * self.weights[j]
        if not self.has_masses:
            solve_sorted_l1(
                &self.y[0], &self.scaled_weights[0], n, &self.x[0], &self.workspace[0]
            )
        elif self.is_lasso:
            for j in range(n):
                self.x[j] = max(self.y[j] - self.scaled_weights[j] / self.mass[j], 0.0)
        else:
            self.divide_and_conquer(n)

    cdef double penalty(self, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t k
        cdef double total = 0
        sort_tagged(
            &self.y[0], NULL, n,
            &self.sorted_keys[0], &self.sorted_tags[0], &self.workspace[0],
        )
        for k in range(n):
            total += self.weights[k] * self.sorted_keys[n - 1 - k]
        return total

    cdef void divide_and_conquer(self, Py_ssize_t n) noexcept nogil:
        cdef Py_ssize_t start = 0, end, count = 0, j, k, heaviest
        cdef double anchor, offset, total_mass
        for j in range(n):
            self.x[j] = 0
            if self.mass[j] * self.y[j] > self.scaled_weights[n - 1]:
                self.order[count] = <int32_t>j
                count += 1
        if count == 0:
            return
        count = self.split(0, count, 0.0, 0.0)
        self.run_end[0] = <int32_t>count

        # `order` is cut into runs, and a run's entries take the ranks that it spans.
        while start < count:
            end = self.run_end[start]
            heaviest = self.order[start]
            for k in range(start + 1, end):
                if self.mass[self.order[k]] > self.mass[heaviest]:
                    heaviest = self.order[k]
            # Levels are measured from the heaviest entry, whose rounding error would
            # otherwise swamp the pull of the light ones.
            anchor = self.y[heaviest]
            offset = total_mass = 0
            for k in range(start, end):
                j = self.order[k]
                offset += self.mass[j] * (self.y[j] - anchor) - self.scaled_weights[k]
                total_mass += self.mass[j]
            offset /= total_mass
            k = self.split(start, end, anchor, offset) if end - start > 1 else end
            if start < k < end:
                self.run_end[start] = <int32_t>k
                self.run_end[k] = <int32_t>end
            else:
                for k in range(start, end):
                    self.x[self.order[k]] = max(anchor + offset, 0.0)
                start = end

    cdef Py_ssize_t split(
        self, Py_ssize_t start, Py_ssize_t end, double anchor, double offset
    ) noexcept nogil:
        # Moves the run's entries that end above anchor + offset to its front, and
        # returns where they stop: at the prefix whose pull most exceeds its weights.
        cdef Py_ssize_t k, j, stop = start
        cdef double gain = 0
        for k in range(start, end):
            j = self.order[k]
            self.keys[k] = self.mass[j] * (offset - (self.y[j] - anchor))
        sort_tagged(
            &self.keys[start], &self.order[start], end - start,
            &self.sorted_keys[start], &self.sorted_tags[start], &self.workspace[0],
        )
        for k in range(start, end):
            self.order[k] = self.sorted_tags[k]
            gain -= self.sorted_keys[k] + self.scaled_weights[k]
            if gain > 0:
                stop = k + 1
                gain = 0
        return stop
