"""Maximum flow by push-relabel (Goldberg and Tarjan 1988), in phases.

A phase labels the nodes by their distance to a deficit, pushes the excess from far to
near, and then discharges what is left, first in first out, for about as long again.
Excess that meets many small deficits would stop at each for a phase, so the first
phases alternate with their mirror images, which move the deficits to the excess.

In a large graph the shortest paths often pass through arcs that are nearly full, and a
phase then moves little. So if a few phases are not enough, the next rounds of phases
ignore such arcs, as in capacity scaling. Only a round that ignores none decides a cut.

There is no tolerance, and none is needed to end. A push leaves exactly no excess or
exactly no residual capacity, and labels are integers that only rise after the first few
phases. So the usual bounds on the number of pushes hold in floating point too.
"""

from libc.math cimport INFINITY, sqrt
from libc.stdint cimport uint32_t
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport arena_allocate, arena_free, take
from fusedprox._kernels.core.interrupt cimport POLL_MASK, interrupted
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK

cdef enum:
    # So many phases may be mirrored, or stop their search at the farthest excess. Both
    # can lower labels.
    SHORT_PHASES = 256
    BATCH = 128
    MIN_SCALED_SIZE = 5000  # nodes: with fewer, extra searches do not pay
    N_PLAIN_PHASES = 4  # before scaling: most flows need no more
    N_SCALED_ROUNDS = 3
    # Such a round ignores residuals below this many times the excess for each arc of a
    # cut, taking a cut to have the root of the number of nodes.
    SCALE_MARGIN = 8
    SCALE_STEP = 16  # the least factor by which that threshold falls in a round
    UNLIMITED = -1  # as a number of phases
    UNFINISHED = OUTSIDE  # as a result, since no call has so many nodes


# One call's nodes. The `live` ones, from `nodes` on, have the labels base + distance.
# Those after them cannot reach a deficit, no excess can reach those before them, and
# both kinds are OUTSIDE.
cdef struct Search:
    int32_t* nodes
    int32_t* queue
    Py_ssize_t base, live
    double threshold  # an arc with no more residual capacity than this counts as full
    bint mirrored  # whether arcs count as reversed, and excesses as negated
    Py_ssize_t reached  # the length of the queue after labelling
    Py_ssize_t arcs_read  # by labelling
    StopToken* token


cdef void lay_out(Network* net) noexcept nogil:
    cdef Py_ssize_t n = net.n_nodes, m = net.n_edges
    net.first = <int32_t*>take(&net.arena, n + 2, sizeof(int32_t))
    net.links = <Link*>take(&net.arena, 2 * m, sizeof(Link))
    net.flow = <double*>take(&net.arena, m, sizeof(double))
    net.excess = <double*>take(&net.arena, n, sizeof(double))
    net.label = <int32_t*>take(&net.arena, n, sizeof(int32_t))
    net.queue = <int32_t*>take(&net.arena, n, sizeof(int32_t))


cdef int network_init(
    Network* net, Py_ssize_t n_nodes, Py_ssize_t n_edges, const int32_t* edges
) noexcept nogil:
    cdef Py_ssize_t v
    memset(net, 0, sizeof(Network))
    net.n_nodes, net.n_edges = n_nodes, n_edges
    lay_out(net)
    if not arena_allocate(&net.arena):
        return NO_MEMORY
    lay_out(net)
    memset(net.flow, 0, n_edges * sizeof(double))
    for v in range(n_nodes):
        net.label[v] = OUTSIDE
    network_link(net, n_edges, edges)
    return OK


cdef void network_link(
    Network* net, Py_ssize_t n_edges, const int32_t* edges
) noexcept nogil:
    # This is a counting sort. Node v is counted in first[v + 2], so that first[v + 1]
    # can be its cursor, which ends as the start of the next node.
    cdef int32_t* first = net.first
    cdef Link* links = net.links
    cdef Py_ssize_t e, v
    cdef int32_t tail, head
    net.n_edges = n_edges
    memset(first, 0, (net.n_nodes + 2) * sizeof(int32_t))
    for e in range(n_edges):
        tail, head = edges[2 * e], edges[2 * e + 1]
        if tail != head:
            first[tail + 2] += 1
            first[head + 2] += 1
    for v in range(net.n_nodes):
        first[v + 2] += first[v + 1]
    for e in range(n_edges):
        if e + 16 < n_edges:
            prefetch(&links[first[edges[2 * e + 33] + 1]])
        tail, head = edges[2 * e], edges[2 * e + 1]
        if tail != head:
            links[first[tail + 1]] = Link(head, <int32_t>(2 * e))
            first[tail + 1] += 1
            links[first[head + 1]] = Link(tail, <int32_t>(2 * e + 1))
            first[head + 1] += 1


cdef void network_free(Network* net) noexcept nogil:
    arena_free(&net.arena)


cdef Py_ssize_t relabel_all(Network net, Search* search, bint short) noexcept nogil:
    # Searches outward from the deficits, and retires the nodes that cannot reach one.
    # Returns how many nodes with excess can, or INTERRUPTED.
    cdef int32_t* nodes = search.nodes
    cdef int32_t* queue = search.queue
    cdef int32_t unseen = ~<int32_t>search.base, further = <int32_t>search.base, v, w
    cdef Py_ssize_t i, k, count = 0, n_sources = 0, found = 0, arcs_read = 0, done = 0
    cdef Py_ssize_t toward = 1 - search.mirrored
    cdef Py_ssize_t layer_stop = 0, n_listed, start, stop
    cdef Py_ssize_t n_read = 0  # of the arcs of queue[done]
    cdef double sign = arc_sign(search.mirrored), threshold = search.threshold
    cdef bint fresh
    cdef Link[2 * BATCH] listed
    for i in range(search.live):
        v = nodes[i]
        n_sources += sign * net.excess[v] > 0
        net.label[v] = unseen
        if sign * net.excess[v] < 0:
            net.label[v] = further
            queue[count] = v
            count += 1
    if n_sources == 0:
        return 0

    while done < count < search.live and not (short and found == n_sources):
        # Lists arcs from one layer to unseen nodes, and follows those that are not
        # full. To avoid branches, an entry is overwritten unless its counter moves on.
        if done == layer_stop:
            layer_stop, further = count, further + 1
        n_listed = 0
        while done < layer_stop and n_listed < BATCH:
            if done + 8 < count:
                prefetch(&net.first[queue[done + 8]])
                prefetch(&net.links[net.first[queue[done + 4]]])
                prefetch(&net.links[net.first[queue[done + 4] + 1]])
            v = queue[done]
            start = net.first[v] + n_read
            stop = min(net.first[v + 1], start + BATCH)
            for k in range(start, stop):
                listed[n_listed] = net.links[k]
                n_listed += net.label[net.links[k].head] == unseen
            arcs_read += stop - start
            n_read += BATCH
            if stop == net.first[v + 1]:
                done, n_read = done + 1, 0
                if done & POLL_MASK == 0 and interrupted(search.token):
                    return INTERRUPTED
        for k in range(n_listed):
            prefetch(&net.flow[listed[k].arc >> 1])
            prefetch(&net.excess[listed[k].head])
        for k in range(n_listed):
            w = listed[k].head
            fresh = arc_residual(&net, listed[k].arc ^ toward) > threshold
            fresh &= net.label[w] == unseen
            net.label[w] ^= (unseen ^ further) & -fresh
            found += fresh & (sign * net.excess[w] > 0)
            queue[count] = w
            count += fresh
            if count == search.live:
                break
    search.reached, search.arcs_read = count, arcs_read

    if done < count < search.live:
        for i in range(search.live):
            if net.label[nodes[i]] == unseen:
                net.label[nodes[i]] = further
    elif count < search.live:
        k = 0
        for i in range(search.live):
            v = nodes[i]
            if (net.label[v] == unseen) == search.mirrored:
                nodes[i] = nodes[k]
                nodes[k] = v
                k += 1
            if net.label[v] == unseen:
                net.label[v] = OUTSIDE
        search.nodes += k * search.mirrored
        search.live = count
    return found


cdef Py_ssize_t push_wave(Network net, const Search* search) noexcept nogil:
    # Pushes from far to near, so that excess gathers as it goes. Leaves the nodes where
    # some is stuck at the end of the queue, and returns their number.
    cdef int32_t* queue = search.queue
    cdef Py_ssize_t i, k, n_stuck = 0
    cdef int32_t v, w, nearer
    cdef double sign = arc_sign(search.mirrored), excess, sent
    for i in range(search.reached - 1, -1, -1):
        v = queue[i]
        excess = sign * net.excess[v]
        if excess <= 0:
            continue
        nearer = net.label[v] - 1
        if nearer >= search.base:
            for k in range(net.first[v], net.first[v + 1]):
                w = net.links[k].head
                if net.label[w] == nearer:
                    sent = push(&net, net.links[k].arc ^ search.mirrored, excess)
                    net.excess[w] += sign * sent
                    excess -= sent
                    if excess == 0:
                        break
        net.excess[v] = sign * excess
        if excess > 0:
            n_stuck += 1
            queue[search.live - n_stuck] = v
    return n_stuck


cdef int discharge(Network net, const Search* search, Py_ssize_t count) noexcept nogil:
    # The queue is a ring, read downward, of the nodes with excess that may yet move it.
    cdef int32_t* queue = search.queue
    cdef Py_ssize_t live = search.live, read = live, write = live - count, k, turn = 0
    cdef Py_ssize_t budget = (search.arcs_read + live) // 2
    cdef uint32_t base = <uint32_t>search.base, own_label, other, lowest
    cdef int32_t v, w, arc
    cdef double sign = arc_sign(search.mirrored), excess, sent
    cdef double threshold = search.threshold
    while count > 0 and budget > 0:
        turn += 1
        if turn & POLL_MASK == 0 and interrupted(search.token):
            return INTERRUPTED
        read = (read if read else live) - 1
        v = queue[read]
        count -= 1
        excess = sign * net.excess[v]
        own_label = <uint32_t>net.label[v] - base
        while True:
            # Unsigned, any label of another call or of no call is at least `live`.
            lowest = <uint32_t>live
            budget -= degree(&net, v) + 1
            for k in range(net.first[v], net.first[v + 1]):
                w = net.links[k].head
                other = <uint32_t>net.label[w] - base
                arc = net.links[k].arc ^ search.mirrored
                if other >= lowest or arc_residual(&net, arc) <= threshold:
                    continue
                if other >= own_label:
                    lowest = other
                    continue
                sent = push(&net, arc, excess)
                if sign * net.excess[w] <= 0 < sign * net.excess[w] + sent:
                    write = (write if write else live) - 1
                    queue[write] = w
                    count += 1
                net.excess[w] += sign * sent
                excess -= sent
                if excess == 0:
                    break
            if excess == 0 or lowest + 1 >= live or budget <= 0:
                break
            own_label = lowest + 1
        net.excess[v] = sign * excess
        net.label[v] = <int32_t>(base + own_label)
    return OK


cdef Py_ssize_t run_phases(
    Network* net, int32_t* nodes, Py_ssize_t size, Py_ssize_t base, double threshold,
    Py_ssize_t max_phases, StopToken* token,
) noexcept nogil:
    # As `max_flow_at`, for the arcs whose residual capacity is above the threshold.
    # Returns UNFINISHED if that needs more phases.
    cdef Search search = Search(
        nodes, net.queue + base, base, size, threshold, False, 0, 0, token
    )
    cdef Py_ssize_t i, found, phase = 0, since_poll = 0
    cdef bint any_excess = False, any_deficit = False
    while True:
        search.mirrored = phase < SHORT_PHASES and phase % 2 == 1
        found = relabel_all(net[0], &search, phase < SHORT_PHASES)
        if found > 0 and phase == max_phases:
            found = UNFINISHED
        if found <= 0 or found == UNFINISHED:
            break
        phase += 1
        found = discharge(net[0], &search, push_wave(net[0], &search))
        since_poll += search.live + search.arcs_read
        if since_poll > POLL_MASK:
            since_poll = 0
            if interrupted(token):
                found = INTERRUPTED
        if found < 0:
            break
    for i in range(search.live):
        net.label[search.nodes[i]] = OUTSIDE
    if found < 0 or found == UNFINISHED:
        return found
    for i in range(size):
        any_excess |= net.excess[nodes[i]] > 0
        any_deficit |= net.excess[nodes[i]] < 0
    if not (any_excess and any_deficit):
        return 0 if any_excess else size
    # The live nodes have no excess or, after a mirrored phase, no deficit.
    return search.nodes - nodes + (0 if search.mirrored else search.live)


cdef Py_ssize_t max_flow_at(
    Network* net, int32_t* nodes, Py_ssize_t size, Py_ssize_t base, StopToken* token
) noexcept nogil:
    cdef double excess, threshold = INFINITY
    cdef Py_ssize_t _round, i, n_below
    cdef Py_ssize_t max_phases = UNLIMITED if size < MIN_SCALED_SIZE else N_PLAIN_PHASES
    n_below = run_phases(net, nodes, size, base, 0, max_phases, token)
    if n_below != UNFINISHED:
        return n_below
    for _round in range(N_SCALED_ROUNDS):
        excess = 0
        for i in range(size):
            excess += max(net.excess[nodes[i]], 0)
        threshold = min(excess * (SCALE_MARGIN / sqrt(size)), threshold / SCALE_STEP)
        n_below = run_phases(net, nodes, size, base, threshold, UNLIMITED, token)
        if not 0 < n_below < size:
            return n_below
    return run_phases(net, nodes, size, base, 0, UNLIMITED, token)


cdef Py_ssize_t max_flow(
    Network* net, int32_t* nodes, Py_ssize_t size, StopToken* token
) noexcept nogil:
    return max_flow_at(net, nodes, size, 0, token)
