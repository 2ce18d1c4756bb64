"""When, and where, a region of fused nodes splits.

The region stays fused while some flow along its inner edges, each within lam times its
weight, balances every node. The lams at which such a flow exists form an interval, so a
region that is fused at two lams is fused between them.
"""

from libc.math cimport INFINITY, fabs

from fusedprox._kernels.flow.maxflow cimport Link, max_flow
from fusedprox._kernels.paths.path_history cimport are_apart, crossing, gap_at, rounding

cdef enum:
    # The bits of `side`. Only the first lasts from one call to the next.
    RISES = 1  # on the upper side of the best cut so far
    MAY_RISE = 2  # on the upper side of the cut that is being tried
    LISTED = 4
    CHECKED = 8


cdef Line line_of(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, double cut_weight
) noexcept nogil:
    # The subgradients of a region without weight sum to zero, so it does not move.
    cdef Py_ssize_t i
    cdef int32_t node, heaviest = nodes[0]
    cdef double weight = 0, moment = 0, total = cut_weight, anchor
    for i in range(size):
        if graph.node_weight[nodes[i]] > graph.node_weight[heaviest]:
            heaviest = nodes[i]
    anchor = graph.y[heaviest]
    for i in range(size):
        node = nodes[i]
        weight += graph.node_weight[node]
        moment += graph.node_weight[node] * (graph.y[node] - anchor)
        total += graph.subgradient[node]
    if weight == 0:
        return Line(anchor, 0, 0, 0)
    return Line(anchor, moment / weight, -total / weight, weight)


cdef double find_breakup(
    PathGraph* graph, int32_t* nodes, Py_ssize_t size, const Line* line,
    double now, double horizon, StopToken* token,
) noexcept nogil:
    # This is Dinkelbach's method. Its last cut is also a minimum just beyond the split,
    # so the two sides go on to move apart, however many cuts are tight at once.
    cdef double lam = horizon, breakup = INFINITY, cut_lam, bias = rounding()
    cdef Py_ssize_t n_low, i
    while now * (1 + rounding()) < lam < INFINITY:
        set_network(graph, nodes, size, line, lam, bias)
        n_low = max_flow(&graph.network, nodes, size, token)
        cut_lam = INFINITY
        if 0 < n_low < size:
            cut_lam = lam_of_cut(graph, nodes, size, n_low, lam)
        if cut_lam < lam:
            lam = breakup = cut_lam
            bias = rounding()
            for i in range(size):
                graph.side[nodes[i]] = RISES if i >= n_low else 0
        elif graph.has_uneven_weights and bias > 0 and n_low >= 0:
            # If a part of little weight falls, the rest rises by less than the bias.
            # Cutting just below the region's level finds that split.
            bias = -bias
        else:
            break
    if now == 0:
        # The horizon was arbitrary, so this flow would be a poor start.
        set_network(graph, nodes, size, line, 0, 0)
    return breakup


cdef void set_network(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, const Line* line,
    double lam, double bias,
) noexcept nogil:
    # Sets the capacities and excesses at `lam`, keeping what it can of the last flow.
    cdef Network* network = &graph.network
    cdef int32_t node, edge
    cdef Py_ssize_t i, k
    cdef Link link
    cdef double excess, capacity, flow, outflow, scale = 0
    cdef double level = line.offset + lam * line.slope
    for i in range(size):
        node = nodes[i]
        excess = graph.node_weight[node] * ((graph.y[node] - line.anchor) - level)
        scale += fabs(excess) + lam * fabs(graph.subgradient[node])
        network.excess[node] = excess - lam * graph.subgradient[node]
    # The cut is made just off the region's level, so that nodes which would stay at
    # that level all fall on one side. Otherwise rounding would scatter them.
    scale = bias * (scale / line.weight + fabs(level))
    for i in range(size):
        node, outflow = nodes[i], scale * graph.node_weight[nodes[i]]
        for k in range(network.first[node], network.first[node + 1]):
            link = network.links[k]
            if not link.arc & 1 and graph.signed_weight[k] == 0:
                edge = link.arc >> 1
                capacity = network.capacity[edge] = lam * graph.edge_weight[edge]
                flow = min(max(network.flow[edge], -capacity), capacity)
                network.flow[edge] = flow
                network.excess[link.head] += flow
                outflow += flow
        network.excess[node] -= outflow


cdef double lam_of_cut(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, Py_ssize_t n_low,
    double lam,
) noexcept nogil:
    # Returns the lam at which nodes[n_low:] would have left the others; or infinity, if
    # at `lam` they would be ahead by no more than rounding.
    cdef Network* network = &graph.network
    cdef Py_ssize_t i, k
    cdef int32_t head
    cdef double cut = 0
    for i in range(size):
        graph.side[nodes[i]] &= RISES
        if i >= n_low:
            graph.side[nodes[i]] |= MAY_RISE
    for i in range(n_low, size):
        for k in range(network.first[nodes[i]], network.first[nodes[i] + 1]):
            head = network.links[k].head
            if graph.signed_weight[k] == 0 and not graph.side[head] & MAY_RISE:
                cut += graph.edge_weight[network.links[k].arc >> 1]
    cdef Line lower = line_of(graph, nodes, n_low, -cut)
    cdef Line upper = line_of(graph, nodes + n_low, size - n_low, cut)
    if (
        min(lower.weight, upper.weight) > 0
        and upper.slope > lower.slope
        and are_apart(&upper, &lower, lam)
        and gap_at(&upper, &lower, lam)
        > rounding() * lam * cut / min(lower.weight, upper.weight)
    ):
        return crossing(&upper, &lower)
    return INFINITY


cdef Py_ssize_t list_component(
    PathGraph* graph, int32_t seed, int32_t* component
) noexcept nogil:
    cdef Network* network = &graph.network
    cdef uint8_t* side = graph.side
    cdef Py_ssize_t i = 0, k, size = 1
    cdef int32_t head, wanted = side[seed] & RISES
    component[0] = seed
    side[seed] |= LISTED
    while i < size:
        for k in range(network.first[component[i]], network.first[component[i] + 1]):
            head = network.links[k].head
            if graph.signed_weight[k] == 0 and side[head] & (RISES | LISTED) == wanted:
                side[head] |= LISTED
                component[size] = head
                size += 1
        i += 1
    for i in range(size):
        side[component[i]] &= ~LISTED
    return size


cdef void open_cut(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, int32_t* scratch
) noexcept nogil:
    cdef Network* network = &graph.network
    cdef Py_ssize_t i, k
    cdef Link link
    if graph.has_weightless:
        move_weightless(graph, nodes, size, RISES, scratch)
        move_weightless(graph, nodes, size, 0, scratch)
    for i in range(size):
        for k in range(network.first[nodes[i]], network.first[nodes[i] + 1]):
            link = network.links[k]
            if graph.signed_weight[k] == 0:
                graph.signed_weight[k] = graph.edge_weight[link.arc >> 1] * (
                    (graph.side[nodes[i]] & RISES) - (graph.side[link.head] & RISES)
                )


cdef void move_weightless(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, int rises, int32_t* found
) noexcept nogil:
    # A component without weight has no value of its own, and costs the same on either
    # side of the cut. It changes sides, and so joins the components around it.
    cdef Py_ssize_t i, j, count
    cdef int change
    for i in range(size):
        graph.side[nodes[i]] &= RISES
    for i in range(size):
        if graph.side[nodes[i]] == rises:
            count = list_component(graph, nodes[i], found)
            change = RISES if line_of(graph, found, count, 0).weight == 0 else 0
            for j in range(count):
                graph.side[found[j]] = CHECKED | (rises ^ change)
