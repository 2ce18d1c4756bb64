# One connected piece of a part: its nodes, its mean level, and a first try at a flow
# that levels it, along a spanning tree.
from libc.float cimport DBL_EPSILON
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, uint32_t

from fusedprox._kernels.graph_tv.level cimport exact_level, pulls_cancel
from fusedprox._kernels.graph_tv.plateaus cimport Plateaus
from fusedprox._kernels.graph_tv.problem cimport Problem, Sum, add_to, mass_of, sum_of
from fusedprox._kernels.core.interrupt cimport POLL_MASK, StopToken, interrupted
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Link, Network, arc_capacity, arc_flow, arc_sign, push,
)
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, OK


cdef extern from *:
    # The spanning tree avoids edges that are fuller than this, where it can.
    const double TIGHT "0.9"
    const double BEYOND_DATA "1e300"


# A connected part, at visit[start:stop]. Its flow is balanced at rough + fine.
cdef struct Piece:
    Py_ssize_t start, stop
    double rough, fine, level, error
    double traffic  # the sum of the flows on its boundary, in and out
    bint far_off  # whether its excesses dwarf its data and its boundary


cdef inline void settle_node(Plateaus* plateaus, Py_ssize_t place) noexcept nogil:
    # A part of one node. Here as in `settle`, `excess` takes the bound on the error.
    cdef Network* net = &plateaus.problem.net
    cdef int32_t v = plateaus.order[place]
    cdef double mass = mass_of(plateaus.problem, v), traffic = 0, flow
    cdef Sum outflow = Sum(0, 0)
    cdef Py_ssize_t k
    plateaus.sets[v] = -1
    for k in range(net.first[v], net.first[v + 1]):
        flow = arc_flow(net, net.links[k].arc)
        add_to(&outflow, flow)
        traffic += fabs(flow)
    plateaus.value[v] = plateaus.problem.y[v] - sum_of(outflow) / mass
    if pulls_cancel(traffic, mass * fabs(plateaus.problem.y[v]) + fabs(outflow.high)):
        plateaus.value[v] = exact_level(plateaus, plateaus.order, place, place + 1)
    net.excess[v] = DBL_EPSILON * (fabs(plateaus.value[v]) + 4 * traffic / mass)


cdef inline void prefetch_queued(
    const Plateaus* plateaus, const int32_t* queue
) noexcept nogil:
    # In stages, since each address comes from what an earlier stage fetched. Every node
    # that is queued behind another has a link.
    cdef const Network* net = &plateaus.problem.net
    prefetch(&net.first[queue[6]])
    prefetch(&net.links[net.first[queue[4]]])
    prefetch(&net.excess[queue[4]])
    prefetch(&plateaus.value[queue[4]])
    prefetch(&plateaus.problem.y[queue[4]])
    prefetch(&net.flow[net.links[net.first[queue[2] + 1] - 1].arc >> 1])


cdef inline int explore(
    Plateaus* plateaus, Piece* piece, int32_t seed, Py_ssize_t low, Py_ssize_t high,
    StopToken* token,
) noexcept nogil:
    # Lists the nodes of part low..high that are connected to the seed, breadth first.
    # Each gets its place as its label, the arc that reached it in `stop`, the flow it
    # sends out of the part in `value`, and the flow it sends within it in `excess`.
    cdef Network net = plateaus.problem.net
    cdef int32_t* visit = plateaus.visit
    cdef int32_t* via = plateaus.stop
    cdef int32_t* waiting = net.queue + low
    cdef int32_t unseen = ~<int32_t>low, v, label
    cdef Py_ssize_t done = piece.start, count = done + 1, n_waiting = 0, k
    cdef double flow, inner, traffic = 0
    cdef Sum outer
    cdef bint passed
    cdef Link link
    visit[done] = seed
    net.label[seed] = <int32_t>done
    while done < count:
        if done + 6 < count:
            prefetch_queued(plateaus, visit + done)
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
                    visit[count], via[count] = link.head, link.arc
                    count += 1
                else:
                    passed = True
            elif <uint32_t>label - <uint32_t>low < <uint32_t>(high - low):
                inner += flow
            else:
                add_to(&outer, flow)
                traffic += fabs(flow)
        net.excess[v], plateaus.value[v] = inner, sum_of(outer)
        waiting[n_waiting] = v
        n_waiting += passed
        while done == count < high and n_waiting > 0:
            n_waiting -= 1
            v = waiting[n_waiting]
            for k in range(net.first[v], net.first[v + 1]):
                link = net.links[k]
                if net.label[link.head] == unseen:
                    net.label[link.head] = <int32_t>count
                    visit[count], via[count] = link.head, link.arc
                    count += 1
    piece.stop, piece.traffic = count, traffic
    return OK


cdef inline bint measure(Plateaus* plateaus, Piece* piece) noexcept nogil:
    # Finds the level from the data and the full edges alone, so that rounding in the
    # inner flow never reaches it, and the excesses at `rough`. A piece without mass
    # keeps its level if as much flows out as in. If not, the guess was wrong: it goes
    # beyond all data, so that the check finds an edge uphill, and the result is False.
    cdef const Problem* problem = plateaus.problem
    cdef double* excess = problem.net.excess
    cdef double mass = 0, total = 0, size = piece.traffic, held, unrest = 0
    cdef double anchor = problem.y[plateaus.visit[piece.start]]
    cdef Sum remainder = Sum(0, 0)
    cdef Py_ssize_t i
    cdef int32_t v
    for i in range(piece.start, piece.stop):
        v = plateaus.visit[i]
        mass += mass_of(problem, v)
        total += mass_of(problem, v) * (problem.y[v] - anchor) - plateaus.value[v]
    if mass > 0:
        piece.rough = anchor + total / mass
    for i in range(piece.start, piece.stop):
        v = plateaus.visit[i]
        held = mass_of(problem, v) * (problem.y[v] - piece.rough)
        size += fabs(held)
        held -= plateaus.value[v]
        add_to(&remainder, held)
        excess[v] = held - excess[v]
        unrest += fabs(excess[v])
    piece.fine, piece.level, piece.far_off = 0, piece.rough, unrest > 8 * size
    if mass > 0:
        piece.fine = sum_of(remainder) / mass
        piece.level += piece.fine
        piece.error = DBL_EPSILON * (fabs(piece.rough) + 4 * size / mass)
        if pulls_cancel(piece.traffic, size - piece.traffic + mass * fabs(piece.rough)):
            piece.level = exact_level(plateaus, plateaus.visit, piece.start, piece.stop)
    elif plateaus.guessed and fabs(sum_of(remainder)) > 4 * DBL_EPSILON * size:
        piece.level, piece.error = copysign(BEYOND_DATA, sum_of(remainder)), 0
        return False
    return True


cdef inline bint drain(Plateaus* plateaus, const Piece* piece) noexcept nogil:
    # Moves excess and deficit alike toward the seed, where they cancel: up the tree if
    # they fit, and else to any earlier node. Returns whether they all got there.
    cdef const Problem* problem = plateaus.problem
    cdef Network net = problem.net
    cdef Py_ssize_t i, k
    cdef int32_t v, arc
    cdef double excess, flow, sent
    cdef bint drained = True
    cdef Link link
    for i in range(piece.stop - 1, piece.start, -1):
        if i - 8 > piece.start:
            prefetch(&problem.ends[plateaus.stop[i - 8]])
        v, arc = plateaus.visit[i], plateaus.stop[i]
        excess = net.excess[v] - mass_of(problem, v) * piece.fine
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
        drained &= excess == 0
    v = plateaus.visit[piece.start]
    net.excess[v] -= mass_of(problem, v) * piece.fine
    return drained


cdef inline void settle(Plateaus* plateaus, const Piece* piece) noexcept nogil:
    cdef Network* net = &plateaus.problem.net
    cdef int32_t root = plateaus.visit[piece.start], v
    cdef double level = piece.level, error = piece.error
    cdef Py_ssize_t i
    for i in range(piece.start, piece.stop):
        v = plateaus.visit[i]
        plateaus.value[v], net.excess[v] = level, error
        plateaus.sets[v] = root
        net.label[v] = OUTSIDE
    plateaus.sets[root] = <int32_t>(piece.start - piece.stop)
