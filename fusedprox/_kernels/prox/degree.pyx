"""The degree prior's proximal operator, by dual decomposition over the rows.

Each edge is shrunk by both of its rows. A sweep solves the rows in turn, each with the
others' shrinkage fixed, which is block ascent on the dual. The rows agree only in the
limit, so the answer is read from their ties instead. Edges that some row ties form a
cluster, and a cluster takes one value, which is exact once the ties are the right ones.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.prox.sorted_l1 cimport (
    solve_sorted_l1,
    sorted_l1_workspace_bytes,
)

cdef enum:
    ROWS_A_POLL = 64  # A short row costs less than reading the clock.
    SWEEPS_A_CHECK = 3  # Measuring the gap costs about this many sweeps.
    LEAST_SCREENED = 64  # Screening ends when it removes under one edge in this many.

# Shrinkage diffuses along chains of tied edges, which over-relaxation speeds up.
cdef double RELAXATION = 1.5
# A tie is false if pooling moves an edge, in squares, this many times as far as the
# last sweep moved them all. A relative move below ROUNDING shows nothing.
cdef double FALSE_TIE_RATIO = 1e4, ROUNDING = 1e-12


cdef class RowOperator:
    # Equal sample weights keep the order of the entries, so the sorted-L1 kernel
    # applies. Other rows are split at their mean, as for any submodular penalty.

    def __init__(self, const double[::1] weights, bint is_weighted):
        cdef Py_ssize_t n = weights.shape[0]
        cdef size_t n_bytes = max(sort_workspace_bytes(n), sorted_l1_workspace_bytes(n))
        self.weights, self.is_weighted = weights, is_weighted
        self.is_lasso = weights[0] == weights[n - 1]
        self.y, self.s, self.x = np.empty((3, n))
        self.scaled_weights, self.keys, self.sorted_keys = np.empty((3, n))
        self.order, self.sorted_tags, self.group_end = np.empty((3, n), np.int32)
        self.workspace = np.empty(n_bytes // sizeof(double) + 1)

    cdef void apply(self, Py_ssize_t n, double factor) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(n):
            self.scaled_weights[j] = factor * self.weights[j]
        if not self.is_weighted:
            solve_sorted_l1(
                &self.y[0], &self.scaled_weights[0], n, &self.x[0], &self.workspace[0]
            )
        elif self.is_lasso:
            for j in range(n):
                self.x[j] = max(self.y[j] - self.scaled_weights[j] / self.s[j], 0.0)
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
        cdef Py_ssize_t start = 0, end, count = 0, j, k, largest
        cdef double anchor, offset, total_weight
        for j in range(n):
            self.x[j] = 0
            if self.s[j] * self.y[j] > self.scaled_weights[n - 1]:
                self.order[count] = <int32_t>j
                count += 1
        if count == 0:
            return
        count = self.split(0, count, 0.0, 0.0)
        self.group_end[0] = <int32_t>count

        # `order` is cut into groups, whose entries take the ranks that they span.
        while start < count:
            end = self.group_end[start]
            largest = self.order[start]
            for k in range(start + 1, end):
                if self.s[self.order[k]] > self.s[largest]:
                    largest = self.order[k]
            # The mean is measured from the entry of largest sample weight, whose
            # rounding error would otherwise swamp the terms of the other entries.
            anchor = self.y[largest]
            offset = total_weight = 0
            for k in range(start, end):
                j = self.order[k]
                offset += self.s[j] * (self.y[j] - anchor) - self.scaled_weights[k]
                total_weight += self.s[j]
            offset /= total_weight
            k = self.split(start, end, anchor, offset) if end - start > 1 else end
            if start < k < end:
                self.group_end[start] = <int32_t>k
                self.group_end[k] = <int32_t>end
            else:
                for k in range(start, end):
                    self.x[self.order[k]] = max(anchor + offset, 0.0)
                start = end

    cdef Py_ssize_t split(
        self, Py_ssize_t start, Py_ssize_t end, double anchor, double offset
    ) noexcept nogil:
        # Moves the group's entries whose solution is above anchor + offset to its
        # front, and returns their end. They are the prefix, in order of weighted
        # residual, whose residuals most exceed the weights of its ranks.
        cdef Py_ssize_t k, j, stop = start
        cdef double gain = 0
        for k in range(start, end):
            j = self.order[k]
            self.keys[k] = self.s[j] * (offset - (self.y[j] - anchor))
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

cdef inline bint should_stop(Py_ssize_t row, StopToken* token) noexcept nogil:
    return row % ROWS_A_POLL == 0 and interrupted(token)


@cython.final
cdef class DegreeOperator:
    """The operator for p ≥ 2 variables, with p − 1 weights and a metric of p."""

    def __init__(self, const double[::1] weights, const double[::1] metric):
        cdef Py_ssize_t p = metric.shape[0]
        self.row = RowOperator(weights, np.any(np.asarray(metric) != 1))
        self.metric, self.p = metric, p
        # The pages of edges that never come are never touched.
        most_edges = 1 if self.row.is_lasso else p * (p - 1) // 2
        self.multipliers = np.zeros((p, p))
        self.first, self.count = np.empty((2, p + 1), np.int32)
        self.arcs, self.row_of = np.empty((2, 2 * most_edges), np.int32)
        self.parent = np.empty(most_edges, np.int32)
        self.abs_z, self.value, self.pooled_weight = np.empty((3, most_edges))
        self.shrink, self.row_value = np.empty((2, 2 * most_edges))

    def apply(
        self, double[:, ::1] z, double step, double[:, ::1] x, double tolerance,
        Py_ssize_t max_sweeps,
    ):
        """Write the upper triangle of the minimiser to `x`, and overwrite `z`."""
        cdef Interrupt interrupt = Interrupt()
        cdef int status
        with nogil:
            status = self.solve(z, step, x, tolerance, max_sweeps, &interrupt.token)
        interrupt.check(status)

    cdef int solve(
        self, double[:, ::1] z, double step, double[:, ::1] x, double tolerance,
        Py_ssize_t max_sweeps, StopToken* token,
    ) noexcept nogil:
        cdef Py_ssize_t next_check = SWEEPS_A_CHECK
        self.step = step
        self.n_sweeps = 0
        if self.row.is_lasso:
            self.soft_threshold(z, x)
            return OK
        if self.screen(z, token) != OK:
            return INTERRUPTED
        self.link_arcs()
        while True:
            self.n_sweeps += 1
            if self.sweep(RELAXATION if self.n_sweeps > 1 else 1.0, token) != OK:
                return INTERRUPTED
            if self.n_sweeps < min(next_check, max_sweeps):
                continue
            if self.pool(token) != OK or self.measure(token) != OK:
                return INTERRUPTED
            if self.gap <= tolerance or self.n_sweeps >= max_sweeps:
                break
            next_check += SWEEPS_A_CHECK + next_check // 4
        self.write(z, x)
        return OK

    cdef void soft_threshold(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double row_limit, limit, shrinkage, total = 0
        for i in range(self.p):
            x[i, i] = z[i, i]
            z[i, i] = 0
            row_limit = self.step * self.row.weights[0] / self.metric[i]
            for j in range(i + 1, self.p):
                limit = row_limit / self.metric[j]
                shrinkage = max(min(z[i, j], limit), -limit)
                x[i, j] = z[i, j] - shrinkage
                z[i, j] = shrinkage
                total += fabs(x[i, j])
        self.penalty = 2 * total * self.row.weights[0]
        self.gap = 0

    cdef int screen(self, double[:, ::1] z, StopToken* token) noexcept nogil:
        # A row with c edges left can shrink any one of them by weights[c − 1], whatever
        # the others do. An edge that its two rows can shrink to zero is dropped, which
        # lowers their c and so may drop more.
        cdef Py_ssize_t i, j, e, n = 0, before = -1
        cdef const double* weights = &self.row.weights[0]
        cdef double limit
        self.count[:] = 0
        for i in range(self.p):
            limit = self.step * weights[self.p - 2] / self.metric[i]
            for j in range(i + 1, self.p):
                if fabs(z[i, j]) * self.metric[j] > limit:
                    self.row_of[2 * n], self.row_of[2 * n + 1] = <int32_t>i, <int32_t>j
                    self.abs_z[n] = fabs(z[i, j])
                    self.count[i] += 1
                    self.count[j] += 1
                    n += 1
        while before < 0 or n < before - before // LEAST_SCREENED:
            if interrupted(token):
                return INTERRUPTED
            before, n = n, 0
            for e in range(before):
                i, j = self.row_of[2 * e], self.row_of[2 * e + 1]
                limit = weights[self.count[i] - 1] + weights[self.count[j] - 1]
                if 2 * self.edge_weight(e) * self.abs_z[e] > self.step * limit:
                    self.row_of[2 * n], self.row_of[2 * n + 1] = <int32_t>i, <int32_t>j
                    self.abs_z[n] = self.abs_z[e]
                    n += 1
                else:
                    self.count[i] -= 1
                    self.count[j] -= 1
        self.n_edges = n
        return OK

    cdef void link_arcs(self) noexcept nogil:
        cdef Py_ssize_t i, j, arc
        cdef double start
        self.first[0] = 0
        for i in range(self.p):
            self.first[i + 1] = self.first[i] + self.count[i]
        for arc in range(2 * self.n_edges):
            i, j = self.row_of[arc], self.row_of[arc ^ 1]
            self.arcs[self.first[i + 1] - self.count[i]] = <int32_t>arc
            self.count[i] -= 1
            start = self.multipliers[i, j] * self.step / self.edge_weight(arc >> 1)
            self.shrink[arc] = min(start / 2, self.abs_z[arc >> 1])

    cdef double shrunken(self, Py_ssize_t arc) noexcept nogil:
        return self.abs_z[arc >> 1] - self.shrink[arc] - self.shrink[arc ^ 1]

    cdef double edge_weight(self, Py_ssize_t e) noexcept nogil:
        return self.metric[self.row_of[2 * e]] * self.metric[self.row_of[2 * e + 1]]

    cdef int sweep(self, double relaxation, StopToken* token) noexcept nogil:
        # Each row takes a projected gradient step on its own multipliers, so they are
        # feasible from the first sweep on.
        cdef Py_ssize_t i, k, n, arc
        cdef double shrink, change, total = 0
        cdef const int32_t* arcs
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            if n == 0:
                continue
            arcs = &self.arcs[self.first[i]]
            for k in range(n):
                arc = arcs[k]
                change = relaxation * self.shrunken(arc)
                self.row.y[k] = max(self.shrink[arc] + change, 0.0)
                self.row.s[k] = self.metric[self.row_of[arc ^ 1]]
            self.row.apply(n, self.step / (2 * self.metric[i]))
            for k in range(n):
                arc = arcs[k]
                shrink = self.row.y[k] - self.row.x[k]
                change = shrink - self.shrink[arc]
                total += (self.metric[i] * change) * (self.row.s[k] * change)
                self.shrink[arc] = shrink
                self.row_value[arc] = self.row.x[k]
        self.squared_change = total
        return OK

    cdef int pool(self, StopToken* token) noexcept nogil:
        # The multipliers of entries that a row ties sum to the weights of their ranks.
        # So a cluster's mean is right before the single multipliers have converged.
        cdef Py_ssize_t i, k, n, e, root
        cdef double weight, value
        cdef const int32_t* arcs
        cdef int32_t* parent = &self.parent[0]
        reset_sets(parent, self.n_edges)
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            if n < 2:
                continue
            arcs = &self.arcs[self.first[i]]
            for k in range(n):
                self.row.y[k] = self.row_value[arcs[k]]
            self.row.penalty(n)
            for k in range(1, n):
                if self.row.sorted_keys[k] == self.row.sorted_keys[k - 1]:
                    unite(
                        parent,
                        arcs[self.row.sorted_tags[k]] >> 1,
                        arcs[self.row.sorted_tags[k - 1]] >> 1,
                    )
        for e in range(self.n_edges):
            self.value[e] = self.pooled_weight[e] = 0
        for e in range(self.n_edges):
            root = find_root(parent, <int32_t>e)
            weight = self.edge_weight(e)
            self.value[root] += weight * self.shrunken(2 * e)
            self.pooled_weight[root] += weight
            # An edge that one row holds at zero takes its whole cluster with it. Left
            # alone, the others would creep toward zero and never arrive.
            if self.row_value[2 * e] == 0 or self.row_value[2 * e + 1] == 0:
                self.value[root] = -INFINITY
        for e in range(self.n_edges):
            if parent[e] < 0:
                value = self.value[e] / self.pooled_weight[e]
                self.value[e] = value if value > 4 * DBL_EPSILON * self.abs_z[e] else 0
        for e in range(self.n_edges):
            self.value[e] = self.value[find_root(parent, <int32_t>e)]
        if self.row.is_weighted:
            self.undo_false_ties()
        return OK

    cdef void undo_false_ties(self) noexcept nogil:
        # An edge of tiny weight in the metric can tie edges of far greater weight to
        # each other or to zero, wrongly and for any number of sweeps. Pooling moves
        # those much further than the sweeps do, so they get their own values back.
        cdef Py_ssize_t e
        cdef double value, move, limit = FALSE_TIE_RATIO * self.squared_change
        for e in range(self.n_edges):
            value = max(self.shrunken(2 * e), 0.0)
            move = fabs(self.value[e] - value) - ROUNDING * self.abs_z[e]
            if move > 0 and self.edge_weight(e) * move * move > limit:
                self.value[e] = value

    cdef int measure(self, StopToken* token) noexcept nogil:
        # The gap is half the squared distance from X to Z − shrinkage, plus the penalty
        # at X, less the inner product of X with the multipliers.
        cdef Py_ssize_t i, k, n, arc
        cdef double weight, value, error, product, penalty
        self.penalty = self.gap = 0
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            product = 0
            for k in range(n):
                arc = self.arcs[self.first[i] + k]
                weight = self.metric[i] * self.metric[self.row_of[arc ^ 1]]
                value = self.row.y[k] = self.value[arc >> 1]
                error = self.shrunken(arc) - value
                self.gap += 0.5 * weight * error * error
                product += 2 * weight * self.shrink[arc] * value
            penalty = self.row.penalty(n)
            self.penalty += penalty
            self.gap += self.step * penalty - product
        self.gap = max(self.gap, 0.0)
        return OK

    cdef void write(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil:
        cdef Py_ssize_t i, j, e
        cdef double to_multiplier
        for i in range(self.p):
            x[i, i] = z[i, i]
            z[i, i] = 0
            for j in range(i + 1, self.p):
                x[i, j] = 0
        for e in range(self.n_edges):
            i, j = self.row_of[2 * e], self.row_of[2 * e + 1]
            if self.value[e] > 0:
                x[i, j] = copysign(self.value[e], z[i, j])
            z[i, j] = copysign(self.shrink[2 * e] + self.shrink[2 * e + 1], z[i, j])
            to_multiplier = 2 * self.metric[i] * self.metric[j] / self.step
            self.multipliers[i, j] = self.shrink[2 * e] * to_multiplier
            self.multipliers[j, i] = self.shrink[2 * e + 1] * to_multiplier
