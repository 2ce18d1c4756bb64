"""The degree prior's proximal operator, by dual decomposition over the rows.

Each edge is shrunk from both of its rows. A sweep solves the rows in turn, each with
the others' shrinkage fixed: block ascent on the dual. The rows agree only in the limit,
so the answer is read from their ties instead. Edges that some row ties form a cluster,
and a cluster takes one value, which is exact once the ties are the right ones.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.prox.degree_rows cimport RowOperator
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

# Shrinkage diffuses along chains of tied edges, which over-relaxation speeds up.
cdef double RELAXATION = 1.5
# How many times its squared change in one sweep the pooling may move an edge.
cdef double TRUSTED_MOVE = 1e4


cdef inline bint should_stop(Py_ssize_t row, StopToken* token) noexcept nogil:
    return row % 64 == 0 and interrupted(token)


cdef class DegreeOperator:
    """The operator for p ≥ 2 variables, given p − 1 weights and p masses."""

    def __init__(self, const double[::1] weights, const double[::1] mass):
        cdef Py_ssize_t p = mass.shape[0]
        self.row = RowOperator(weights, np.any(np.asarray(mass) != 1))
        self.mass = mass
        self.p = p
        # The pages of edges that never come are never touched.
        most_edges = 1 if self.row.is_lasso else p * (p - 1) // 2
        self.multipliers = np.zeros((p, p))
        self.first, self.count = np.empty((2, p + 1), np.int32)
        self.sides, self.row_of = np.empty((2, 2 * most_edges), np.int32)
        self.parent = np.empty(most_edges, np.int32)
        self.size, self.value, self.pooled_mass = np.empty((3, most_edges))
        self.push, self.level = np.empty((2, 2 * most_edges))

    def apply(
        self,
        double[:, ::1] z,
        double step,
        double[:, ::1] x,
        double tolerance,
        Py_ssize_t max_sweeps,
    ):
        """Write the upper triangle of the minimiser to `x`, and overwrite `z`."""
        cdef Interrupt interrupt = Interrupt()
        cdef int status
        with nogil:
            status = self.solve(z, step, x, tolerance, max_sweeps, &interrupt.token)
        interrupt.check(status)

    cdef int solve(
        self,
        double[:, ::1] z,
        double step,
        double[:, ::1] x,
        double tolerance,
        Py_ssize_t max_sweeps,
        StopToken* token,
    ) noexcept nogil:
        cdef Py_ssize_t next_check = 3
        self.step = step
        self.n_sweeps = 0
        if self.row.is_lasso:
            self.soft_threshold(z, x)
            return OK
        if self.screen(z, token) != OK:
            return INTERRUPTED
        self.link_sides()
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
            # A check costs a few sweeps.
            next_check += 3 + next_check // 4
        self.write(z, x)
        return OK

    cdef void soft_threshold(self, double[:, ::1] z, double[:, ::1] x) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double row_limit, limit, shrinkage, total = 0
        for i in range(self.p):
            x[i, i] = z[i, i]
            z[i, i] = 0
            row_limit = self.step * self.row.weights[0] / self.mass[i]
            for j in range(i + 1, self.p):
                limit = row_limit / self.mass[j]
                shrinkage = max(min(z[i, j], limit), -limit)
                x[i, j] = z[i, j] - shrinkage
                z[i, j] = shrinkage
                total += fabs(x[i, j])
        self.penalty = 2 * total * self.row.weights[0]
        self.gap = 0

    cdef int screen(self, double[:, ::1] z, StopToken* token) noexcept nogil:
        # A row with c edges left can absorb weights[c − 1] on any one of them, whatever
        # the others do. An edge that its two rows can absorb is zero, and without it
        # they can absorb more.
        cdef Py_ssize_t i, j, e, n = 0, before = -1
        cdef const double* weights = &self.row.weights[0]
        cdef double limit
        self.count[:] = 0
        for i in range(self.p):
            limit = self.step * weights[self.p - 2] / self.mass[i]
            for j in range(i + 1, self.p):
                if fabs(z[i, j]) * self.mass[j] > limit:
                    self.row_of[2 * n] = <int32_t>i
                    self.row_of[2 * n + 1] = <int32_t>j
                    self.size[n] = fabs(z[i, j])
                    self.count[i] += 1
                    self.count[j] += 1
                    n += 1
        while before < 0 or n < before - before // 64:
            if interrupted(token):
                return INTERRUPTED
            before, n = n, 0
            for e in range(before):
                i, j = self.row_of[2 * e], self.row_of[2 * e + 1]
                limit = weights[self.count[i] - 1] + weights[self.count[j] - 1]
                if 2 * self.mass[i] * self.mass[j] * self.size[e] > self.step * limit:
                    self.row_of[2 * n] = <int32_t>i
                    self.row_of[2 * n + 1] = <int32_t>j
                    self.size[n] = self.size[e]
                    n += 1
                else:
                    self.count[i] -= 1
                    self.count[j] -= 1
        self.n_edges = n
        return OK

    cdef void link_sides(self) noexcept nogil:
        cdef Py_ssize_t i, j, side
        self.first[0] = 0
        for i in range(self.p):
            self.first[i + 1] = self.first[i] + self.count[i]
        for side in range(2 * self.n_edges):
            i, j = self.row_of[side], self.row_of[side ^ 1]
            self.sides[self.first[i + 1] - self.count[i]] = <int32_t>side
            self.count[i] -= 1
            self.push[side] = min(
                self.multipliers[i, j] * self.step / (2 * self.mass[i] * self.mass[j]),
                self.size[side >> 1],
            )

    cdef int sweep(self, double relaxation, StopToken* token) noexcept nogil:
        # Each row takes a projected gradient step on its own multipliers, so they are
        # feasible from the first sweep on.
        cdef Py_ssize_t i, k, n, side
        cdef double push, change
        cdef const int32_t* sides
        self.unrest = 0
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            if n == 0:
                continue
            sides = &self.sides[self.first[i]]
            for k in range(n):
                side = sides[k]
                push = self.push[side]
                change = self.size[side >> 1] - push - self.push[side ^ 1]
                self.row.y[k] = max(push + relaxation * change, 0.0)
                self.row.mass[k] = self.mass[self.row_of[side ^ 1]]
            self.row.apply(n, self.step / (2 * self.mass[i]))
            for k in range(n):
                side = sides[k]
                push = self.row.y[k] - self.row.x[k]
                change = push - self.push[side]
                self.unrest += (self.mass[i] * change) * (self.row.mass[k] * change)
                self.push[side] = push
                self.level[side] = self.row.x[k]
        return OK

    cdef int pool(self, StopToken* token) noexcept nogil:
        # Within a row's tie the multipliers sum to the tie's weights. So a cluster's
        # mean does not depend on how they are spread, which is all that is unsettled.
        cdef Py_ssize_t i, k, n, e, root
        cdef double mass, rest
        cdef const int32_t* sides
        cdef int32_t* parent = &self.parent[0]
        reset_sets(parent, self.n_edges)
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            if n < 2:
                continue
            sides = &self.sides[self.first[i]]
            for k in range(n):
                self.row.y[k] = self.level[sides[k]]
            self.row.penalty(n)
            for k in range(1, n):
                if self.row.sorted_keys[k] == self.row.sorted_keys[k - 1]:
                    unite(
                        parent,
                        sides[self.row.sorted_tags[k]] >> 1,
                        sides[self.row.sorted_tags[k - 1]] >> 1,
                    )
        for e in range(self.n_edges):
            self.value[e] = self.pooled_mass[e] = 0
        for e in range(self.n_edges):
            root = find_root(parent, <int32_t>e)
            mass = self.mass[self.row_of[2 * e]] * self.mass[self.row_of[2 * e + 1]]
            rest = self.size[e] - self.push[2 * e] - self.push[2 * e + 1]
            self.value[root] += mass * rest
            self.pooled_mass[root] += mass
            # An edge that one row holds at zero takes its whole cluster with it. Left
            # alone, the others would creep toward zero and never arrive.
            if self.level[2 * e] == 0 or self.level[2 * e + 1] == 0:
                self.value[root] = -INFINITY
        for e in range(self.n_edges):
            if parent[e] < 0:
                rest = self.value[e] / self.pooled_mass[e]
                self.value[e] = rest if rest > 4 * DBL_EPSILON * self.size[e] else 0.0
        for e in range(self.n_edges):
            self.value[e] = self.value[find_root(parent, <int32_t>e)]
        if self.row.has_masses:
            self.release_heavy_edges()
        return OK

    cdef void release_heavy_edges(self) noexcept nogil:
        # A light edge cannot tell the values of far heavier ones from each other or
        # from zero, so it may link them falsely for any number of sweeps. They show by
        # moving much more than the sweeps do, and keep their own values.
        cdef Py_ssize_t e
        cdef double mass, rest, move
        for e in range(self.n_edges):
            mass = self.mass[self.row_of[2 * e]] * self.mass[self.row_of[2 * e + 1]]
            rest = max(self.size[e] - self.push[2 * e] - self.push[2 * e + 1], 0.0)
            move = fabs(self.value[e] - rest) - 1e-12 * self.size[e]
            if move > 0 and mass * move * move > TRUSTED_MOVE * self.unrest:
                self.value[e] = rest

    cdef int measure(self, StopToken* token) noexcept nogil:
        # The gap is the squared distance from the dual's own primal point, plus what
        # the multipliers leave of the penalty.
        cdef Py_ssize_t i, k, n, side
        cdef double mass, value, apart, paid, penalty
        self.penalty = self.gap = 0
        for i in range(self.p):
            if should_stop(i, token):
                return INTERRUPTED
            n = self.first[i + 1] - self.first[i]
            paid = 0
            for k in range(n):
                side = self.sides[self.first[i] + k]
                mass = self.mass[i] * self.mass[self.row_of[side ^ 1]]
                value = self.row.y[k] = self.value[side >> 1]
                apart = self.size[side >> 1] - self.push[side] - self.push[side ^ 1]
                self.gap += 0.5 * mass * (apart - value) * (apart - value)
                paid += 2 * mass * self.push[side] * value
            penalty = self.row.penalty(n)
            self.penalty += penalty
            self.gap += self.step * penalty - paid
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
            z[i, j] = copysign(self.push[2 * e] + self.push[2 * e + 1], z[i, j])
            to_multiplier = 2 * self.mass[i] * self.mass[j] / self.step
            self.multipliers[i, j] = self.push[2 * e] * to_multiplier
            self.multipliers[j, i] = self.push[2 * e + 1] * to_multiplier
