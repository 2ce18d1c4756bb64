"""The total-variation path on any graph: fuse and split events (Hoefling, 2010).

A *region* is a connected set of fused nodes, named after one of them. Its value is
linear in lam. Each region has one entry in a heap, for the first of three things: it
meets a neighbour, it splits, or it reaches the lam up to which it is known to hold.

A meeting fuses everything that touches at that lam, whether it was closing or not.
Minimum cuts then split what does not belong together, and the parts do not meet again
at that lam. So simultaneous events need no order among themselves.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_MIN
from libc.math cimport INFINITY, copysign, fabs
from libc.stdint cimport int32_t, int64_t, uint8_t

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.heap cimport (
    Heap, HeapEntry, heap_clear, heap_remove, heap_set
)
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.flow.maxflow cimport (
    PER_EDGE, Link, Network, arc_sign, network_free, network_init
)
from fusedprox._kernels.paths.breakup cimport (
    PathGraph, find_breakup, line_of, list_component, open_cut
)
from fusedprox._kernels.paths.path_history cimport (
    Group, Line, Move, are_apart, crossing, record_group, rounding
)

from fusedprox._kernels.paths.path_history import GROUP, MOVE

cdef enum:
    NODES_BETWEEN_POLLS = 256
    # Beyond this ratio of node weights, `find_breakup` has to cut on both sides.
    UNEVEN_RATIO = 64
    DELAY_GROWTH = 16  # see `Region.delay`

# A region that fuses within this share of the lam of its split has fused "at once".
cdef double AT_ONCE = 1e-9
# A region is checked for splits this many times the present lam ahead: far enough to
# outlast a partner that fuses with another first, and near enough to reuse its flow.
cdef double MIN_HORIZON = 1.004, MAX_HORIZON = 16


cdef struct Region:
    Line line
    int32_t group  # its entry in the history
    int32_t partner  # the region that it meets first, and that one's group
    int32_t partner_group
    double meets_at
    double splits_at
    double holds_until
    double created_at  # the lam of the split that made it, or -1
    # Rounding could split and fuse the same nodes for ever. Each time they fuse again
    # at once, their next split is put off by a larger share of lam.
    double delay


@cython.final
@cython.internal
cdef class GraphPath:
    """Follows the path upward from lam 0. Every edge must have a positive weight.

    A node of weight zero must have the value that it takes as lam tends to 0.
    """

    cdef Arena arena
    cdef PathGraph graph
    cdef Heap heap
    cdef Region* regions
    cdef int32_t n
    cdef int32_t* owner  # each node's region
    cdef int32_t* next_member  # a region's nodes are a list, from the one that names it
    cdef int32_t* members  # the nodes of the region that is being worked on
    cdef int32_t* boundary  # links from those to other regions
    cdef int32_t* component  # the nodes of one part of a split
    cdef int64_t* seen_in  # the last search that came to each region
    cdef int64_t search
    cdef double now, tiny_lam
    cdef StopToken* token
    cdef Group[::1] groups
    cdef Move[::1] moves
    cdef double[::1] knots
    cdef Py_ssize_t n_groups, n_moves, n_knots

    def __dealloc__(self):
        network_free(&self.graph.network)
        arena_free(&self.arena)

    cdef void lay_out(self) noexcept nogil:
        cdef Py_ssize_t n = self.n, m = self.graph.network.n_edges
        cdef Arena* arena = &self.arena
        self.graph.network.capacity = <double*>take(arena, m, sizeof(double))
        self.graph.signed_weight = <double*>take(arena, 2 * m, sizeof(double))
        self.graph.subgradient = <double*>take(arena, n, sizeof(double))
        self.graph.side = <uint8_t*>take(arena, n, 1)
        self.heap.entries = <HeapEntry*>take(arena, n, sizeof(HeapEntry))
        self.heap.place = <int32_t*>take(arena, n, sizeof(int32_t))
        self.regions = <Region*>take(arena, n, sizeof(Region))
        self.owner = <int32_t*>take(arena, n, sizeof(int32_t))
        self.next_member = <int32_t*>take(arena, n, sizeof(int32_t))
        self.members = <int32_t*>take(arena, n, sizeof(int32_t))
        self.boundary = <int32_t*>take(arena, n, sizeof(int32_t))
        self.component = <int32_t*>take(arena, n, sizeof(int32_t))
        self.seen_in = <int64_t*>take(arena, n, sizeof(int64_t))

    cdef int allocate(self, const int32_t[:, ::1] edges) noexcept nogil:
        if network_init(&self.graph.network, self.n, len(edges), &edges[0, 0]) != OK:
            return NO_MEMORY
        self.graph.network.capacity_shift = PER_EDGE
        self.lay_out()
        if not arena_allocate(&self.arena):
            return NO_MEMORY
        self.lay_out()
        return OK

    cdef int start(self) noexcept nogil:
        cdef Network* network = &self.graph.network
        cdef const double* y = self.graph.y
        cdef Py_ssize_t k
        cdef int32_t node
        cdef double weight, step, least_step = INFINITY, total_weight = 0
        cdef double lightest = INFINITY, heaviest = 0
        heap_clear(&self.heap, self.n)
        for node in range(self.n):
            self.owner[node], self.seen_in[node], self.graph.side[node] = node, 0, 0
        for node in range(self.n):
            for k in range(network.first[node], network.first[node + 1]):
                weight = self.graph.edge_weight[network.links[k].arc >> 1]
                step = y[node] - y[network.links[k].head]
                total_weight += weight
                least_step = min(least_step, fabs(step) or INFINITY)
                self.graph.signed_weight[k] = copysign(weight, step) if step else 0
            weight = self.graph.node_weight[node]
            heaviest = max(heaviest, weight)
            lightest = min(lightest, weight or INFINITY)
            self.graph.has_weightless |= weight == 0
            self.form(&node, 1, 0, -1, 0)
            if node % NODES_BETWEEN_POLLS == 0 and interrupted(self.token):
                return INTERRUPTED
        self.graph.has_uneven_weights = heaviest > UNEVEN_RATIO * lightest
        self.tiny_lam = least_step * lightest / total_weight
        for node in range(self.n):
            if self.regions[self.owner[node]].group == node:
                self.fuse(node, node)
            if node % NODES_BETWEEN_POLLS == 0 and interrupted(self.token):
                return INTERRUPTED
        return OK

    cdef int run(self) noexcept nogil:
        # Returns at the end of the path, or once the history arrays have to grow.
        cdef int32_t name
        cdef Region* region
        while self.has_events() and self.has_capacity():
            name = self.heap.entries[0].item
            region = &self.regions[name]
            self.now = max(self.now, self.heap.entries[0].key)
            if region.splits_at <= self.now:
                self.mark_knot()
                self.split(name)
            elif (
                region.meets_at <= self.now
                and self.groups[region.partner_group].successor < 0
            ):
                self.mark_knot()
                self.fuse(name, region.partner)
            else:
                self.reschedule(name)
            if interrupted(self.token):
                return INTERRUPTED
        return OK

    cdef inline bint has_events(self) noexcept nogil:
        return self.heap.size and self.heap.entries[0].key < INFINITY

    cdef inline bint has_capacity(self) noexcept nogil:
        return (
            self.n_groups + self.n <= self.groups.shape[0]
            and self.n_moves + self.n <= self.moves.shape[0]
            and self.n_knots < self.knots.shape[0]
        )

    cdef inline double last_knot(self) noexcept nogil:
        return self.knots[self.n_knots - 1] if self.n_knots else 0

    cdef inline void mark_knot(self) noexcept nogil:
        if self.now > self.last_knot() * (1 + rounding()):
            self.knots[self.n_knots] = self.now
            self.n_knots += 1

    cdef inline Py_ssize_t gather(self, int32_t name, Py_ssize_t size) noexcept nogil:
        # Appends the region's nodes to members[:size], and returns the new size.
        while name >= 0:
            self.members[size] = name
            size += 1
            name = self.next_member[name]
        return size

    cdef int32_t form(
        self,
        const int32_t* nodes,
        Py_ssize_t size,
        double born,
        double created_at,
        double delay,
    ) noexcept nogil:
        # Makes the nodes a region, to be rescheduled at once, and returns its group.
        cdef Network* network = &self.graph.network
        cdef double* signed_weight = self.graph.signed_weight
        cdef int32_t* owner = self.owner
        cdef int32_t node, arc, name = nodes[0]
        cdef Region* region = &self.regions[name]
        cdef Py_ssize_t i, k
        cdef double total
        for i in range(size):
            owner[nodes[i]] = name
            self.next_member[nodes[i]] = nodes[i + 1] if i + 1 < size else -1
        for i in range(size):
            node, total = nodes[i], 0
            for k in range(network.first[node], network.first[node + 1]):
                # `&` makes one branch that is seldom taken, not two unpredictable ones.
                if (owner[network.links[k].head] == name) & (signed_weight[k] != 0):
                    arc = network.links[k].arc
                    network.flow[arc >> 1] = arc_sign(arc) * self.now * signed_weight[k]
                    signed_weight[k] = 0
                total += signed_weight[k]
            self.graph.subgradient[node] = total
        region.line = line_of(&self.graph, nodes, size, 0)
        region.group = <int32_t>self.n_groups
        region.meets_at = region.splits_at = INFINITY
        region.holds_until = self.now if size > 1 else INFINITY
        region.created_at, region.delay = created_at, delay
        record_group(&self.groups[self.n_groups], &region.line, born)
        self.n_groups += 1
        heap_set(&self.heap, name, self.now)
        return region.group

    cdef Py_ssize_t list_neighbours(
        self, Py_ssize_t start, Py_ssize_t stop
    ) noexcept nogil:
        # Lists in `boundary` one link from members[start:stop] to each region that this
        # search has not seen, and returns their count.
        cdef const int32_t* first = self.graph.network.first
        cdef const Link* links = self.graph.network.links
        cdef const int32_t* owner = self.owner
        cdef int64_t* seen_in = self.seen_in
        cdef int64_t search = self.search
        cdef Py_ssize_t i, k, count = 0
        for i in range(start, stop):
            for k in range(first[self.members[i]], first[self.members[i] + 1]):
                if seen_in[owner[links[k].head]] != search:
                    seen_in[owner[links[k].head]] = search
                    self.boundary[count] = <int32_t>k
                    count += 1
        return count

    cdef inline int32_t across(
        self, int32_t link, int32_t name, Line** upper, Line** lower
    ) noexcept nogil:
        # Returns the region that `link` leads to, and orders its line and `name`'s.
        cdef int32_t other = self.owner[self.graph.network.links[link].head]
        upper[0], lower[0] = &self.regions[name].line, &self.regions[other].line
        if self.graph.signed_weight[link] < 0:
            upper[0], lower[0] = lower[0], upper[0]
        return other

    cdef void fuse(self, int32_t name, int32_t partner) noexcept nogil:
        # Fuses two regions, and all that touch them in turn.
        cdef Py_ssize_t i, count, searched = 0, size = self.gather(name, 0)
        cdef int32_t node, other
        cdef Region* region
        cdef Line* upper
        cdef Line* lower
        cdef double delay = 0
        self.search += 1
        self.seen_in[name] = self.seen_in[partner] = self.search
        if partner != name:
            size = self.gather(partner, size)
        while searched < size:
            count, searched = self.list_neighbours(searched, size), size
            for i in range(count):
                other = self.across(self.boundary[i], name, &upper, &lower)
                if not are_apart(upper, lower, self.now):
                    size = self.gather(other, size)
        if size == 1:
            return
        for i in range(size):
            node = self.members[i]
            if self.owner[node] == node:
                region = &self.regions[node]
                self.groups[region.group].successor = <int32_t>self.n_groups
                heap_remove(&self.heap, node)
                if region.created_at >= self.now * (1 - AT_ONCE):
                    delay = max(delay, DELAY_GROWTH * region.delay, rounding() / 256)
        self.form(self.members, size, self.last_knot() * (1 - rounding()), -1, delay)

    cdef void reschedule(self, int32_t name) noexcept nogil:
        # Finds the region's next meeting, and makes sure that it holds until then.
        cdef Region* region = &self.regions[name]
        cdef Py_ssize_t size = self.gather(name, 0)
        cdef double horizon, now = self.now
        if not self.find_meeting(name, size):
            heap_remove(&self.heap, name)
            return
        if region.splits_at == INFINITY and region.holds_until < region.meets_at:
            if now == 0:
                # The data are equal here, so the region splits at once or never.
                horizon, region.holds_until = 1, INFINITY
            else:
                horizon = max(region.meets_at, MIN_HORIZON * now)
                region.holds_until = horizon = min(horizon, MAX_HORIZON * now)
            region.splits_at = find_breakup(
                &self.graph, self.members, size, &region.line, now, horizon, self.token
            )
            if region.splits_at < INFINITY:
                region.holds_until = INFINITY
                region.splits_at = max(
                    region.splits_at, now + region.delay * (now or self.tiny_lam)
                )
        heap_set(
            &self.heap, name, min(region.meets_at, region.splits_at, region.holds_until)
        )

    cdef bint find_meeting(self, int32_t name, Py_ssize_t size) noexcept nogil:
        # Returns whether the region has any neighbour.
        cdef Region* region = &self.regions[name]
        cdef int32_t other
        cdef Line* upper
        cdef Line* lower
        cdef double lam, closing
        self.search += 1
        self.seen_in[name] = self.search
        cdef Py_ssize_t i, count = self.list_neighbours(0, size)
        region.meets_at = INFINITY
        for i in range(count):
            other = self.across(self.boundary[i], name, &upper, &lower)
            closing, lam = lower.slope - upper.slope, INFINITY
            if are_apart(upper, lower, self.now):
                if closing > 0:
                    lam = crossing(upper, lower)
            elif closing >= -rounding() * fabs(upper.slope):
                lam = self.now
            if lam < region.meets_at:
                region.meets_at, region.partner = lam, other
                region.partner_group = self.regions[other].group
        return count > 0

    cdef void split(self, int32_t name) noexcept nogil:
        # Each connected component of each side becomes a region.
        cdef Region parent = self.regions[name]
        cdef Py_ssize_t i, size = self.gather(name, 0), count, largest = 0
        cdef int32_t group, successor = -1
        cdef double born = self.last_knot() * (1 + rounding()) or DBL_MIN
        heap_remove(&self.heap, name)
        open_cut(&self.graph, self.members, size, self.component)
        for i in range(size):
            self.owner[self.members[i]] = -1
        for i in range(size):
            if self.owner[self.members[i]] < 0:
                count = list_component(&self.graph, self.members[i], self.component)
                group = self.form(self.component, count, born, self.now, parent.delay)
                if count > largest:
                    largest, successor = count, group
        self.groups[parent.group].successor = successor
        for i in range(size):
            group = self.regions[self.owner[self.members[i]]].group
            if group != successor:
                self.moves[self.n_moves] = Move(self.members[i], group)
                self.n_moves += 1

    cdef void settle_births(self) noexcept nogil:
        # A region that fused again at the knot of its split exists at that knot.
        cdef Py_ssize_t i
        cdef Group* group
        for i in range(self.n_groups - 1, -1, -1):
            group = &self.groups[i]
            if group.successor >= 0:
                group.born = min(group.born, self.groups[group.successor].born)


def trace_graph(
    const double[::1] y,
    const double[::1] sample_weight,
    const int32_t[:, ::1] edges,
    const double[::1] edge_weight,
    Interrupt interrupt,
):
    """Return the knots, groups and moves of the path on a graph that has edges."""
    cdef GraphPath path = GraphPath()
    cdef Py_ssize_t n = y.shape[0]
    cdef int status
    knots, groups, moves = np.empty(n), np.empty(3 * n, GROUP), np.empty(2 * n, MOVE)
    path.knots, path.groups, path.moves = knots, groups, moves
    path.n, path.token = <int32_t>n, &interrupt.token
    path.graph.y, path.graph.node_weight = &y[0], &sample_weight[0]
    path.graph.edge_weight = &edge_weight[0]
    with nogil:
        status = path.allocate(edges)
        if status == OK:
            status = path.start()
    interrupt.check(status)
    while path.has_events():
        if path.n_groups + n >= 2**31:
            raise MemoryError("the path has more events than 32 bits can number")
        path.knots = knots = grown(knots, path.n_knots + 1)
        path.groups = groups = grown(groups, path.n_groups + n)
        path.moves = moves = grown(moves, path.n_moves + n)
        with nogil:
            status = path.run()
        interrupt.check(status)
    if path.heap.size:
        raise ValueError("the path's knots overflow: rescale y or the weights")
    path.settle_births()
    return (
        knots[:path.n_knots].copy(),
        groups[:path.n_groups].copy(),
        moves[:path.n_moves].copy(),
    )


cdef object grown(array, Py_ssize_t size):
    return array if size <= len(array) else np.resize(array, min(2 * size, 2**31 - 1))
