"""Coordinate descent for total variation on a graph (Ohishi et al., 2021).

A descent cycle moves each node in turn to its best value, and a fusion cycle does the
same for each set of equal nodes. No step moves part of a set, so the method can stop
short of the minimiser.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, NAN, fabs, isnan
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef enum:
    MAX_CYCLES = 100_000
    # Nodes and arcs visited between two polls for Ctrl-C.
    POLL_WORK = 100_000

# A move below this, relative to the values it comes from, is rounding and not progress.
cdef double ROUNDING = 64 * DBL_EPSILON


cdef inline Py_ssize_t first_at_least(
    const double* rising, Py_ssize_t start, Py_ssize_t stop, double value
) noexcept nogil:
    cdef Py_ssize_t middle
    while start < stop:
        middle = start + (stop - start) // 2
        if rising[middle] < value:
            start = middle + 1
        else:
            stop = middle
    return start


cdef class CoordinateDescent:
    """The solver for one graph and one set of node weights. Use one a thread."""

    # Node i's arcs are first_arc[i]:first_arc[i + 1]. Edges of weight zero have none.
    cdef const Py_ssize_t[::1] first_arc
    cdef const int32_t[::1] arc_head
    cdef const double[::1] arc_weight, node_weight
    # The values t_j of the neighbours of the set being moved, and their edges' weights.
    cdef double[::1] knots, knot_weight, sorted_knots
    cdef int32_t[::1] knot_order, node_order, members
    # For each place in `sorted_x`, a list of the nodes that have moved to its value.
    cdef int32_t[::1] first_joiner, next_joiner
    cdef double[::1] sorted_x, sort_workspace
    cdef bint moved
    cdef Py_ssize_t work

    def __init__(self, edges, weights, sample_weight):
        n = len(sample_weight)
        positive = weights > 0
        ends = edges[positive]
        tails = ends.ravel()
        order = np.argsort(tails, kind="stable")
        degrees = np.bincount(tails, minlength=n)
        self.first_arc = np.concatenate(([0], np.cumsum(degrees)), dtype=np.intp)
        self.arc_head = ends[:, ::-1].ravel()[order]
        self.arc_weight = weights[positive][order // 2]
        self.node_weight = sample_weight
        # An edge leaves a set at most once.
        most = len(ends) + 1
        self.knots = np.empty(most)
        self.knot_weight = np.empty(most)
        self.sorted_knots = np.empty(most)
        self.knot_order = np.empty(most, np.int32)
        self.node_order, self.members = np.empty((2, n), np.int32)
        self.first_joiner, self.next_joiner = np.empty((2, n), np.int32)
        self.sorted_x = np.empty(n)
        n_bytes = sort_workspace_bytes(max(n, most))
        self.sort_workspace = np.empty(n_bytes // sizeof(double))

    def solve(
        self, const double[::1] y, double lam, double[::1] x, Interrupt interrupt=None
    ):
        """Descend from `y` into `x`, and tell whether the cycles came to rest.

        A node of weight zero starts from the weighted mean; its `y` is not read.
        """
        cdef int status = OK
        interrupt = interrupt or Interrupt()
        self.moved = False
        if y.shape[0] > 0:
            with nogil:
                self.start(&y[0], &x[0])
                if lam > 0:
                    status = self.descend(&y[0], lam, &x[0], &interrupt.token)
        interrupt.check(status)
        return not self.moved

    cdef void start(self, const double* y, double* x) noexcept nogil:
        cdef Py_ssize_t n = self.node_weight.shape[0], i
        cdef double total = 0, mean = 0
        for i in range(n):
            if self.node_weight[i] > 0:
                total += self.node_weight[i]
                mean += (y[i] - mean) * (self.node_weight[i] / total)
        for i in range(n):
            x[i] = y[i] if self.node_weight[i] > 0 else mean

    cdef int descend(
        self, const double* y, double lam, double* x, StopToken* token
    ) noexcept nogil:
        cdef Py_ssize_t _cycle
        cdef int32_t node
        for _cycle in range(MAX_CYCLES):
            self.moved = False
            for node in range(self.node_weight.shape[0]):
                self.move(&node, 1, y, lam, x)
                if self.should_stop(token):
                    return INTERRUPTED
            if self.fusion_cycle(y, lam, x, token) != OK:
                return INTERRUPTED
            if not self.moved:
                break
        return OK

    cdef int fusion_cycle(
        self, const double* y, double lam, double* x, StopToken* token
    ) noexcept nogil:
        # Takes the values in rising order, each with the nodes that have it by then.
        cdef Py_ssize_t n = self.node_weight.shape[0], start = 0, size, k, place
        cdef double* values = &self.sorted_x[0]
        cdef int32_t* members = &self.members[0]
        cdef int32_t node
        sort_tagged(x, NULL, n, values, &self.node_order[0], &self.sort_workspace[0])
        for k in range(n):
            self.first_joiner[k] = -1
        while start < n:
            size = 0
            while start + size < n and values[start + size] == values[start]:
                members[size] = self.node_order[start + size]
                size += 1
            node = self.first_joiner[start]
            start += size
            while node >= 0:
                members[size] = node
                size += 1
                node = self.next_joiner[node]
            if size == 1:
                continue
            self.move(members, size, y, lam, x)
            if self.should_stop(token):
                return INTERRUPTED
            place = first_at_least(values, start, n, x[members[0]])
            if place < n and values[place] == x[members[0]]:
                for k in range(size):
                    self.next_joiner[members[k]] = self.first_joiner[place]
                    self.first_joiner[place] = members[k]
        return OK

    cdef inline bint should_stop(self, StopToken* token) noexcept nogil:
        if self.work < POLL_WORK:
            return False
        self.work = 0
        return interrupted(token)

    cdef void move(
        self, const int32_t* members, Py_ssize_t size, const double* y, double lam,
        double* x,
    ) noexcept nogil:
        # Gives the members, which share one value, the best value that they can share.
        cdef double old = x[members[0]], total = 0, mean = 0, weight, new
        cdef Py_ssize_t n_knots = 0, k, arc
        cdef int32_t node
        for k in range(size):
            node = members[k]
            weight = self.node_weight[node]
            if weight > 0:
                total += weight
                mean += (y[node] - mean) * (weight / total)
            x[node] = NAN
        # NaN marks the members: an equal neighbour need not be one.
        for k in range(size):
            node = members[k]
            for arc in range(self.first_arc[node], self.first_arc[node + 1]):
                if not isnan(x[self.arc_head[arc]]):
                    self.knots[n_knots] = x[self.arc_head[arc]]
                    self.knot_weight[n_knots] = self.arc_weight[arc]
                    n_knots += 1
        new = self.minimise(total, mean, lam, n_knots, old)
        for k in range(size):
            x[members[k]] = new
        if fabs(new - old) > ROUNDING * (fabs(old) + fabs(mean)):
            self.moved = True
        self.work += size + n_knots

    cdef double minimise(
        self, double total, double mean, double lam, Py_ssize_t n_knots, double old
    ) noexcept nogil:
        # Theorem 2.2: the minimiser of ½·total·(x − mean)² + lam Σ_j w_j |x − t_j| is
        # the vertex of a parabola that lies within its own interval, or else a knot.
        cdef double above = 0, below = 0, lower = -INFINITY, vertex = old
        cdef Py_ssize_t a
        sort_tagged(
            &self.knots[0], NULL, n_knots, &self.sorted_knots[0], &self.knot_order[0],
            &self.sort_workspace[0],
        )
        # Subtracting from the whole would lose the small weights beside a huge one.
        cdef double* weight_above = &self.knots[0]  # the unsorted knots are dead now
        weight_above[n_knots] = 0
        for a in range(n_knots - 1, -1, -1):
            above += self.knot_weight[self.knot_order[a]]
            weight_above[a] = above
        # Invariant: the vertices fall and the knots rise, and the minimiser ≥ lower.
        for a in range(n_knots + 1):
            above = weight_above[a]
            if above == below:
                vertex = mean if total > 0 else old
            elif total > 0:
                vertex = mean + lam * (above - below) / total
            else:
                vertex = INFINITY if above > below else -INFINITY
            if a == n_knots or vertex <= self.sorted_knots[a]:
                break
            lower = self.sorted_knots[a]
            below += self.knot_weight[self.knot_order[a]]
        return max(vertex, lower)
