"""Solves one part of the exact stage, by divide and conquer on minimum cuts.

A part is a set of nodes whose edges to the rest are full and stay so. Each connected
piece of it gets its mean level, and the excess of the nodes above that level is sent to
the nodes below: along a spanning tree if it fits, and else by a maximum flow. If it all
arrives, the piece is one region. If not, the minimum cut splits it into two parts
(Hochbaum 2001; Chambolle and Darbon 2009).
"""

from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs, fma
from libc.stdint cimport uint32_t
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport POLL_MASK, interrupted
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Link, Network, arc_capacity, arc_flow, arc_sign, max_flow_at, push,
)
from fusedprox._kernels.graph_tv.problem cimport Sum, add_to, sum_of, weight_of

cdef enum:
    N_CLASSES = 10  # of tightness: the last has less than 2e-6 of the capacity left
    MIN_SORTED_PART = 512  # nodes: in a smaller part, a maximum flow is cheap anyway
    MAX_CANCELLATION = 32  # boundary flow over data: a plain sum then loses 5 bits
    MAX_EXCESS_RATIO = 8  # excess over data and boundary: above it, route twice
    ERROR_MARGIN = 4  # a safety factor on the estimates of rounding error

cdef extern from *:
    # The spanning tree avoids edges that are fuller than this, where it can.
    const double TIGHT "0.9"
    const double BEYOND_DATA "1e300"


# A connected piece of a part, at visit[start:stop]. Its flow is balanced at the level
# mean + correction, which as two numbers has twice the digits.
cdef struct Piece:
    Py_ssize_t start, stop
    double mean, correction, level, error
    double gross_flow  # the sum of the flows on its boundary, in and out
    bint needs_refining  # whether its excesses dwarf its data and its boundary


cdef inline bint flows_cancel(double gross_flow, double data_terms) noexcept nogil:
    # Both are sums of magnitudes.
    return gross_flow > MAX_CANCELLATION * data_terms


cdef inline double exact_level(
    const ExactStage* exact, const int32_t* nodes, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    # The level of nodes[start:stop], where the flows on their boundary nearly cancel
    # and the rounding of each lam·w would swamp the rest. So the flows are summed
    # first, as exact products. An edge is on the boundary unless its other end has a
    # label in that range. Some of the nodes must have weight.
    cdef const Problem* problem = exact.problem
    cdef const Network* net = &problem.net
    cdef Sum outflow = Sum(0, 0), remainder = Sum(0, 0), weight = Sum(0, 0)
    cdef double mean = 0, flow, edge_weight
    cdef Py_ssize_t i, k
    cdef int32_t v
    cdef Link link
    for i in range(start, stop):
        v = nodes[i]
        add_to(&weight, weight_of(problem, v))
        mean += weight_of(problem, v) * problem.y[v]
        for k in range(net.first[v], net.first[v + 1]):
            link = net.links[k]
            if start <= net.label[link.head] < stop:
                continue
            flow = arc_flow(net, link.arc)
            edge_weight = problem.edge_weight[link.arc >> net.capacity_shift]
            add_to(&outflow, flow)
            if fabs(flow) == problem.lam * edge_weight:
                add_to(&outflow, fma(copysign(problem.lam, flow), edge_weight, -flow))
    mean /= sum_of(weight)
    for i in range(start, stop):
        add_to(&remainder, weight_of(problem, nodes[i]) * (problem.y[nodes[i]] - mean))
    return mean + (sum_of(remainder) - sum_of(outflow)) / sum_of(weight)


cdef inline void solve_single_node(ExactStage* exact, Py_ssize_t place) noexcept nogil:
    cdef Network* net = &exact.problem.net
    cdef int32_t v = exact.order[place]
    cdef double weight = weight_of(exact.problem, v), gross_flow = 0, flow
    cdef Sum outflow = Sum(0, 0)
    cdef Py_ssize_t k
    exact.sets[v] = -1
    for k in range(net.first[v], net.first[v + 1]):
        flow = arc_flow(net, net.links[k].arc)
        add_to(&outflow, flow)
        gross_flow += fabs(flow)
    exact.value[v] = exact.problem.y[v] - sum_of(outflow) / weight
    if flows_cancel(gross_flow, weight * fabs(exact.problem.y[v]) + fabs(outflow.high)):
        exact.value[v] = exact_level(exact, exact.order, place, place + 1)
    exact.error[v] = DBL_EPSILON * (
        fabs(exact.value[v]) + ERROR_MARGIN * gross_flow / weight
    )


cdef inline void prefetch_queued(
    const ExactStage* exact, const int32_t* queue
) noexcept nogil:
    # This goes in stages, since each address comes from what an earlier one fetched.
    # Every node that is queued behind another has a link.
    cdef const Network* net = &exact.problem.net
    prefetch(&net.first[queue[6]])
    prefetch(&net.links[net.first[queue[4]]])
    prefetch(&net.excess[queue[4]])
    prefetch(&exact.value[queue[4]])
    prefetch(&exact.problem.y[queue[4]])
    prefetch(&net.flow[net.links[net.first[queue[2] + 1] - 1].arc >> 1])


cdef inline int tightness(const Network* net, int32_t arc) noexcept nogil:
    # 0 for an edge that is not tight, and one more for each quartering of its slack.
    cdef double slack = arc_capacity(net, arc) - fabs(arc_flow(net, arc))
    cdef double bound = (1 - TIGHT) * arc_capacity(net, arc)
    cdef int _class, count = 0
    for _class in range(N_CLASSES - 1):
        count += slack <= bound
        bound *= 0.25
    return count


cdef inline int list_piece(
    ExactStage* exact, Piece* piece, int32_t seed, Py_ssize_t low, Py_ssize_t high,
    StopToken* token,
) noexcept nogil:
    # Lists the nodes of part low..high that are connected to the seed, breadth first,
    # and takes a tight edge only when no looser one is left (Prim's method, roughly).
    # Each gets its place as its label, its `parent_arc` and its `boundary_outflow`. Its
    # excess is for now only what the flow within the part brings it.
    cdef Network net = exact.problem.net
    cdef int32_t* visit = exact.visit
    cdef int32_t* parent_arc = exact.parent_arc
    # Nodes with tight edges to unseen nodes wait in a list for each class of tightness.
    cdef int32_t[N_CLASSES] first_waiting
    cdef int32_t* next_waiting = exact.next_waiting
    cdef int loosest = N_CLASSES, own, best
    cdef int32_t unseen = ~<int32_t>low, v, label
    cdef Py_ssize_t done = piece.start, count = done + 1, k
    cdef double flow, inner, gross_flow = 0
    cdef Sum outer
    cdef bint passed
    cdef Link link
    for k in range(N_CLASSES):
        first_waiting[k] = -1
    visit[done] = seed
    net.label[seed] = <int32_t>done
    while done < count:
        if done + 6 < count:
            prefetch_queued(exact, visit + done)
        v = visit[done]
        done += 1
        if done & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        inner, outer = 0, Sum(0, 0)
        passed = False
        for k in range(net.first[v], net.first[v + 1]):
            link = net.links[k]
            label = net.label[link.head]
            flow = arc_flow(&net, link.arc)
            if label == unseen:
                inner += flow
                if fabs(flow) < TIGHT * arc_capacity(&net, link.arc):
                    net.label[link.head] = <int32_t>count
                    visit[count], parent_arc[count] = link.head, link.arc
                    count += 1
                else:
                    passed = True
            elif <uint32_t>label - <uint32_t>low < <uint32_t>(high - low):
                inner += flow
            else:
                add_to(&outer, flow)
                gross_flow += fabs(flow)
        net.excess[v], exact.boundary_outflow[v] = -inner, sum_of(outer)
        if passed:
            next_waiting[v], first_waiting[0], loosest = first_waiting[0], v, 0
        while done == count < high and loosest < N_CLASSES:
            v, best = first_waiting[loosest], N_CLASSES
            if v < 0:
                loosest += 1
                continue
            first_waiting[loosest] = next_waiting[v]
            for k in range(net.first[v], net.first[v + 1]):
                link = net.links[k]
                if net.label[link.head] != unseen:
                    continue
                own = tightness(&net, link.arc) if high - low >= MIN_SORTED_PART else 0
                if own <= loosest:
                    net.label[link.head] = <int32_t>count
                    visit[count], parent_arc[count] = link.head, link.arc
                    count += 1
                else:
                    best = min(best, own)
            if best < N_CLASSES:
                next_waiting[v], first_waiting[best] = first_waiting[best], v
    piece.stop, piece.gross_flow = count, gross_flow
    return OK


cdef inline bint find_level(ExactStage* exact, Piece* piece) noexcept nogil:
    # Finds the level from the data and the full edges alone, so that rounding in the
    # inner flow never reaches it, and the excesses at `mean`. A piece without weight
    # keeps its level if as much flows out as in. If not, the guess was wrong: it goes
    # beyond all data, so that the check finds an edge uphill, and the result is False.
    cdef const Problem* problem = exact.problem
    cdef double* excess = problem.net.excess
    cdef const double* outflow = exact.boundary_outflow
    cdef double weight = 0, total = 0, supply, total_excess = 0, data_terms
    cdef double magnitude = piece.gross_flow  # of all the terms of the level
    cdef double anchor = problem.y[exact.visit[piece.start]]
    cdef Sum remainder = Sum(0, 0)
    cdef Py_ssize_t i
    cdef int32_t v
    for i in range(piece.start, piece.stop):
        v = exact.visit[i]
        weight += weight_of(problem, v)
        total += weight_of(problem, v) * (problem.y[v] - anchor) - outflow[v]
    if weight > 0:
        piece.mean = anchor + total / weight
    for i in range(piece.start, piece.stop):
        v = exact.visit[i]
        supply = weight_of(problem, v) * (problem.y[v] - piece.mean)
        magnitude += fabs(supply)
        supply -= outflow[v]
        add_to(&remainder, supply)
        excess[v] += supply
        total_excess += fabs(excess[v])
    piece.correction, piece.level = 0, piece.mean
    piece.needs_refining = total_excess > MAX_EXCESS_RATIO * magnitude
    if weight > 0:
        piece.correction = sum_of(remainder) / weight
        piece.level += piece.correction
        piece.error = DBL_EPSILON * (
            fabs(piece.mean) + ERROR_MARGIN * magnitude / weight
        )
        data_terms = magnitude - piece.gross_flow + weight * fabs(piece.mean)
        if flows_cancel(piece.gross_flow, data_terms):
            piece.level = exact_level(exact, exact.visit, piece.start, piece.stop)
    elif exact.guessed and (
        fabs(sum_of(remainder)) > ERROR_MARGIN * DBL_EPSILON * magnitude
    ):
        piece.level, piece.error = copysign(BEYOND_DATA, sum_of(remainder)), 0
        return False
    return True


cdef inline bint route_on_tree(ExactStage* exact, const Piece* piece) noexcept nogil:
    # Moves excess and deficit alike toward the seed, where they cancel: up the tree if
    # they fit, and else to any earlier node. Returns whether they all got there.
    cdef const Problem* problem = exact.problem
    cdef Network net = problem.net
    cdef Py_ssize_t i, k
    cdef int32_t v, arc
    cdef double excess, flow, sent
    cdef bint routed = True
    cdef Link link
    for i in range(piece.stop - 1, piece.start, -1):
        if i - 8 > piece.start:
            prefetch(&problem.ends[exact.parent_arc[i - 8]])
        v, arc = exact.visit[i], exact.parent_arc[i]
        excess = net.excess[v] - weight_of(problem, v) * piece.correction
        flow = net.flow[arc >> 1] - arc_sign(arc) * excess
        if fabs(flow) <= arc_capacity(&net, arc):
            net.flow[arc >> 1] = flow
            net.excess[problem.ends[arc]] += excess
            net.excess[v] = 0
            continue
        for k in range(net.first[v], net.first[v + 1]):
            link = net.links[k]
            if piece.start <= net.label[link.head] < i:
                if excess > 0:
                    sent = push(&net, link.arc, excess)
                else:
                    sent = -push(&net, link.arc ^ 1, -excess)
                net.excess[link.head] += sent
                excess -= sent
                if excess == 0:
                    break
        net.excess[v] = excess
        routed &= excess == 0
    v = exact.visit[piece.start]
    net.excess[v] -= weight_of(problem, v) * piece.correction
    return routed


cdef inline void store_level(ExactStage* exact, const Piece* piece) noexcept nogil:
    cdef Network* net = &exact.problem.net
    cdef int32_t root = exact.visit[piece.start], v
    cdef double level = piece.level, error = piece.error
    cdef Py_ssize_t i
    for i in range(piece.start, piece.stop):
        v = exact.visit[i]
        exact.value[v], exact.error[v] = level, error
        exact.sets[v] = root
        net.label[v] = OUTSIDE
    exact.sets[root] = <int32_t>(piece.start - piece.stop)


cdef inline void put_weighted_first(
    ExactStage* exact, Py_ssize_t low, Py_ssize_t high
) noexcept nogil:
    # A seed keeps the rounding error of its piece, which it needs weight to absorb.
    cdef int32_t* order = exact.order
    cdef Py_ssize_t i, count = low
    for i in range(low, high):
        if exact.problem.sample_weight[order[i]] > 0:
            order[count], order[i] = order[i], order[count]
            count += 1


cdef int solve_part(
    ExactStage* exact, Py_ssize_t low, Py_ssize_t high, StopToken* token
) noexcept nogil:
    cdef Network* net = &exact.problem.net
    cdef Py_ssize_t i, k, attempt, n_below, size
    cdef bint needs_cut = False
    # A node has this label until `list_piece` reaches it, and then its place in
    # `visit`. It is negative, and differs from that of any other thread's part.
    cdef int32_t unseen = ~<int32_t>low, seed
    cdef Piece piece
    piece.stop = low
    for i in range(low, high):
        net.label[exact.order[i]] = unseen
        prefetch(&net.links[net.first[exact.order[i]]])
    if exact.problem.has_zero_weights:
        put_weighted_first(exact, low, high)
    i = low
    while piece.stop < high:
        while net.label[exact.order[i]] != unseen:
            i += 1
        seed = exact.order[i]
        piece.mean, piece.error = exact.value[seed], exact.error[seed]
        piece.start = piece.stop
        for attempt in range(2):
            if list_piece(exact, &piece, seed, low, high, token) != OK:
                return INTERRUPTED
            # A weightless piece that cannot balance is left to the round's check.
            needs_cut = find_level(exact, &piece) and not route_on_tree(exact, &piece)
            if attempt == 1 or not piece.needs_refining:
                break
            # Routing so much has left its rounding in the flow, so refine it once.
            for k in range(piece.start, piece.stop):
                net.label[exact.visit[k]] = unseen
        n_below = size = piece.stop - piece.start
        if needs_cut:
            n_below = max_flow_at(
                net, exact.visit + piece.start, size, piece.start, token
            )
            if n_below < 0:
                return INTERRUPTED
        store_level(exact, &piece)
        if 0 < n_below < size:
            exact.part_end[piece.start] = <int32_t>(piece.start + n_below)
            exact.part_end[piece.start + n_below] = <int32_t>piece.stop
        else:
            exact.part_end[piece.start] = <int32_t>-piece.stop
    memcpy(exact.order + low, exact.visit + low, (high - low) * sizeof(int32_t))
    return OK


cdef int solve_parts(
    ExactStage* exact, Py_ssize_t low, Py_ssize_t stop, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t high, since_poll = 0
    while low < stop:
        high = exact.part_end[low]
        if high < 0:
            low = -high
        elif high == low + 1 and weight_of(exact.problem, exact.order[low]) > 0:
            solve_single_node(exact, low)
            low = high
        else:
            since_poll += high - low
            if since_poll > POLL_MASK:
                since_poll = 0
                if interrupted(token):
                    return INTERRUPTED
            # This is the recursion. It rewrites part_end[low], so the next turn skips
            # a solved piece, or takes the lower side of its cut.
            if solve_part(exact, low, high, token) != OK:
                return INTERRUPTED
    return OK
