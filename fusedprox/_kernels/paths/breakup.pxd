# When, and where, a set of fused nodes comes apart.
#
# The set stays fused while some flow along its inner edges, each within `lam weight`,
# balances every node. The lams at which one does are an interval, so a set that holds
# at two lams holds between them.
from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t, uint8_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.flow.maxflow cimport Link, Network, max_flow
from fusedprox._kernels.paths.path_history cimport (
    Line,
    are_apart,
    crossing,
    gap_at,
    rounding,
)


cdef struct Fusion:
    Network network
    const double* y
    const double* node_weight
    const double* edge_weight
    # For each link: its edge's weight if it leads down to another set, minus that if it
    # leads up, and 0 within a set.
    double* drop
    # For each node: the sum of its drops, and its side of its set's coming cut.
    double* pull
    uint8_t* side
    # Whether some node weights are far smaller than others, and whether some are zero.
    bint uneven, has_weightless


cdef enum:
    # Bits of `side`.
    RISES = 1
    MAY_RISE = 2
    LISTED = 4
    CHECKED = 8


cdef inline Line line_of(
    Fusion* fusion, const int32_t* nodes, Py_ssize_t size, double extra_pull
) noexcept nogil:
    # Nodes without weight feel no net pull, and stay where they are.
    cdef Py_ssize_t i
    cdef int32_t node, heaviest = nodes[0]
    cdef double weight = 0, moment = 0, pull = extra_pull, anchor
    for i in range(size):
        if fusion.node_weight[nodes[i]] > fusion.node_weight[heaviest]:
            heaviest = nodes[i]
    anchor = fusion.y[heaviest]
    for i in range(size):
        node = nodes[i]
        weight += fusion.node_weight[node]
        moment += fusion.node_weight[node] * (fusion.y[node] - anchor)
        pull += fusion.pull[node]
    if weight == 0:
        return Line(anchor, 0, 0, 0)
    return Line(anchor, moment / weight, -pull / weight, weight)


cdef inline double find_breakup(
    Fusion* fusion,
    int32_t* nodes,
    Py_ssize_t size,
    const Line* line,
    double now,
    double horizon,
    StopToken* token,
) noexcept nogil:
    # Returns the lam at which the set splits, and marks the nodes that rise; or
    # infinity if it holds from `now` to `horizon`. This is Newton's method on the
    # minimum cut (Dinkelbach). Its last cut is a minimum just beyond the split too, so
    # the two sides go on to move apart, however many cuts are tight at once.
    cdef double lam = horizon, breakup = INFINITY, parting, bias = rounding()
    cdef Py_ssize_t n_low, i
    while now * (1 + rounding()) < lam < INFINITY:
        _load(fusion, nodes, size, line, lam, bias)
        n_low = max_flow(&fusion.network, nodes, size, token)
        parting = INFINITY
        if 0 < n_low < size:
            parting = _parting(fusion, nodes, size, n_low, lam)
        if parting < lam:
            lam = breakup = parting
            bias = rounding()
            for i in range(size):
                fusion.side[nodes[i]] = RISES if i >= n_low else 0
        elif fusion.uneven and bias > 0 and n_low >= 0:
            # When a light part sinks the rest hardly rises, so look from below too.
            bias = -bias
        else:
            break
    if now == 0:
        # The horizon was arbitrary, so this flow would be a poor start.
        _load(fusion, nodes, size, line, 0, 0)
    return breakup


cdef inline void _load(
    Fusion* fusion,
    const int32_t* nodes,
    Py_ssize_t size,
    const Line* line,
    double lam,
    double bias,
) noexcept nogil:
    # Sets the capacities and excesses at `lam`, keeping what it can of the last flow.
    cdef Network* network = &fusion.network
    cdef int32_t node, edge
    cdef Py_ssize_t i, k
    cdef Link link
    cdef double excess, capacity, flow, outflow, scale = 0
    cdef double level = line.offset + lam * line.slope
    for i in range(size):
        node = nodes[i]
        excess = fusion.node_weight[node] * ((fusion.y[node] - line.anchor) - level)
        scale += fabs(excess) + lam * fabs(fusion.pull[node])
        network.excess[node] = excess - lam * fusion.pull[node]
    # Cutting just off the set's level puts nodes that would stay exactly at it on one
    # side together, where rounding would scatter them.
    scale = bias * (scale / line.weight + fabs(level))
    for i in range(size):
        node, outflow = nodes[i], scale * fusion.node_weight[nodes[i]]
        for k in range(network.first[node], network.first[node + 1]):
            link = network.links[k]
            if not link.arc & 1 and fusion.drop[k] == 0:
                edge = link.arc >> 1
                capacity = network.capacity[edge] = lam * fusion.edge_weight[edge]
                flow = min(max(network.flow[edge], -capacity), capacity)
                network.flow[edge] = flow
                network.excess[link.head] += flow
                outflow += flow
        network.excess[node] -= outflow


cdef inline double _parting(
    Fusion* fusion, const int32_t* nodes, Py_ssize_t size, Py_ssize_t n_low, double lam
) noexcept nogil:
    # Returns the lam at which nodes[n_low:] would have left the others; or infinity, if
    # at `lam` they would be ahead by no more than rounding.
    cdef Network* network = &fusion.network
    cdef Py_ssize_t i, k
    cdef int32_t head
    cdef double cut = 0
    for i in range(size):
        fusion.side[nodes[i]] &= RISES
        if i >= n_low:
            fusion.side[nodes[i]] |= MAY_RISE
    for i in range(n_low, size):
        for k in range(network.first[nodes[i]], network.first[nodes[i] + 1]):
            head = network.links[k].head
            if fusion.drop[k] == 0 and not fusion.side[head] & MAY_RISE:
                cut += fusion.edge_weight[network.links[k].arc >> 1]
    cdef Line lower = line_of(fusion, nodes, n_low, -cut)
    cdef Line upper = line_of(fusion, nodes + n_low, size - n_low, cut)
    if (
        min(lower.weight, upper.weight) > 0
        and upper.slope > lower.slope
        and are_apart(&upper, &lower, lam)
        and gap_at(&upper, &lower, lam)
        > rounding() * lam * cut / min(lower.weight, upper.weight)
    ):
        return crossing(&upper, &lower)
    return INFINITY


cdef inline Py_ssize_t list_piece(
    Fusion* fusion, int32_t seed, int32_t* piece
) noexcept nogil:
    # Lists the nodes that join `seed` within its set and side, and returns their count.
    cdef Network* network = &fusion.network
    cdef uint8_t* side = fusion.side
    cdef Py_ssize_t i = 0, k, size = 1
    cdef int32_t head, wanted = side[seed] & RISES
    piece[0] = seed
    side[seed] |= LISTED
    while i < size:
        for k in range(network.first[piece[i]], network.first[piece[i] + 1]):
            head = network.links[k].head
            if fusion.drop[k] == 0 and side[head] & (RISES | LISTED) == wanted:
                side[head] |= LISTED
                piece[size] = head
                size += 1
        i += 1
    for i in range(size):
        side[piece[i]] &= ~LISTED
    return size


cdef inline void open_cut(
    Fusion* fusion, const int32_t* nodes, Py_ssize_t size, int32_t* scratch
) noexcept nogil:
    # Gives a drop to the edges between the set's two sides.
    cdef Network* network = &fusion.network
    cdef Py_ssize_t i, k
    cdef Link link
    if fusion.has_weightless:
        _move_weightless(fusion, nodes, size, RISES, scratch)
        _move_weightless(fusion, nodes, size, 0, scratch)
    for i in range(size):
        for k in range(network.first[nodes[i]], network.first[nodes[i] + 1]):
            link = network.links[k]
            if fusion.drop[k] == 0:
                fusion.drop[k] = fusion.edge_weight[link.arc >> 1] * (
                    (fusion.side[nodes[i]] & RISES) - (fusion.side[link.head] & RISES)
                )


cdef inline void _move_weightless(
    Fusion* fusion, const int32_t* nodes, Py_ssize_t size, int rises, int32_t* piece
) noexcept nogil:
    # A piece without weight has no value of its own, and costs the same on either side
    # of the cut. It changes sides, and so joins the pieces around it.
    cdef Py_ssize_t i, j, count
    cdef int change
    for i in range(size):
        fusion.side[nodes[i]] &= RISES
    for i in range(size):
        if fusion.side[nodes[i]] == rises:
            count = list_piece(fusion, nodes[i], piece)
            change = RISES if line_of(fusion, piece, count, 0).weight == 0 else 0
            for j in range(count):
                fusion.side[piece[j]] = CHECKED | (rises ^ change)
