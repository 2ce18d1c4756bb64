"""The exact stage: from any feasible flow to the optimal one.

A part is a set of nodes whose edges to the rest are full and stay so. It is solved by
divide and conquer (Hochbaum 2001; Chambolle and Darbon 2009): at its mean level, send
the excess of the nodes above to the nodes below. If it all drains, the part is one
plateau; if not, the minimum cut splits it into smaller parts.

The first parts are a guess, from the edges that the given flow fills. So each round
ends by checking that full edges run downhill, and the plateaus beside one that does not
form the next round's parts. If that goes on too long, the parts are the connected
components, which need no check. So the stage ends: every split shrinks a part, and
rounds are bounded.

No tolerance steers the splits. Each plateau has a bound on its own rounding error, and
neighbours that agree within their bounds are joined at the end.
"""

from libc.math cimport copysign, fabs
from libc.string cimport memcpy, memset

from fusedprox._kernels.graph_tv.piece cimport (
    Piece, drain, explore, measure, settle, settle_node,
)
from fusedprox._kernels.graph_tv.problem cimport mass_of, run_tasks
from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.flow.maxflow cimport OUTSIDE, Network, arc_capacity, max_flow_at
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

cdef enum:
    MAX_TASKS = 32
    BATCH = 256
    MIN_NODES_TO_SHARE = 1 << 14
    NODES_BETWEEN_POLLS = 1 << 14
    SETTLED = -1  # times `stop`, for a part that is a plateau


cdef struct Round:
    Plateaus* plateaus
    Py_ssize_t start[MAX_TASKS + 1]
    Py_ssize_t stop[MAX_TASKS + 1]


cdef inline void put_massive_first(
    Plateaus* plateaus, Py_ssize_t low, Py_ssize_t high
) noexcept nogil:
    # A seed keeps the rounding error of its piece, which only a mass can absorb.
    cdef int32_t* order = plateaus.order
    cdef Py_ssize_t i, count = low
    for i in range(low, high):
        if plateaus.problem.mass[order[i]] > 0:
            order[count], order[i] = order[i], order[count]
            count += 1


cdef int solve_part(
    Plateaus* plateaus, Py_ssize_t low, Py_ssize_t high, StopToken* token
) noexcept nogil:
    cdef Network* net = &plateaus.problem.net
    cdef Py_ssize_t i, k, attempt, n_below, size
    cdef bint is_level = True
    cdef int32_t unseen = ~<int32_t>low, seed
    cdef Piece piece
    piece.stop = low
    for i in range(low, high):
        net.label[plateaus.order[i]] = unseen
        prefetch(&net.links[net.first[plateaus.order[i]]])
    if plateaus.problem.has_massless:
        put_massive_first(plateaus, low, high)
    i = low
    while piece.stop < high:
        while net.label[plateaus.order[i]] != unseen:
            i += 1
        seed = plateaus.order[i]
        piece.rough, piece.error = plateaus.value[seed], net.excess[seed]
        piece.start = piece.stop
        for attempt in range(2):
            if explore(plateaus, &piece, seed, low, high, token) != OK:
                return INTERRUPTED
            is_level = not measure(plateaus, &piece) or drain(plateaus, &piece)
            if attempt == 1 or not piece.far_off:
                break
            # Draining so much left its rounding in the flow: refine once.
            for k in range(piece.start, piece.stop):
                net.label[plateaus.visit[k]] = unseen
        n_below = size = piece.stop - piece.start
        if not is_level:
            n_below = max_flow_at(
                net, plateaus.visit + piece.start, size, piece.start, token
            )
            if n_below < 0:
                return INTERRUPTED
        settle(plateaus, &piece)
        if 0 < n_below < size:
            plateaus.stop[piece.start] = <int32_t>(piece.start + n_below)
            plateaus.stop[piece.start + n_below] = <int32_t>piece.stop
        else:
            plateaus.stop[piece.start] = <int32_t>(SETTLED * piece.stop)
    memcpy(plateaus.order + low, plateaus.visit + low, (high - low) * sizeof(int32_t))
    return OK


cdef int solve_parts(void* work, Py_ssize_t task, StopToken* token) noexcept nogil:
    cdef Round* shares = <Round*>work
    cdef Plateaus* plateaus = shares.plateaus
    cdef Py_ssize_t low = shares.start[task], high, since_poll = 0
    while low < shares.stop[task]:
        high = plateaus.stop[low]
        if high < 0:
            low = SETTLED * high
        elif high == low + 1 and mass_of(plateaus.problem, plateaus.order[low]) > 0:
            settle_node(plateaus, low)
            low = high
        else:
            since_poll += high - low
            if since_poll > NODES_BETWEEN_POLLS:
                since_poll = 0
                if interrupted(token):
                    return INTERRUPTED
            if solve_part(plateaus, low, high, token) != OK:
                return INTERRUPTED
    return OK


cdef int solve_round(
    Plateaus* plateaus, Py_ssize_t count, const Crew* crew
) noexcept nogil:
    # Cuts the list of parts into tasks, and puts the longest first.
    cdef Round shares
    cdef Py_ssize_t low = 0, high = 0, n_tasks = 0, k
    shares.plateaus = plateaus
    if crew.size == 1 or count < MIN_NODES_TO_SHARE:
        shares.start[0], shares.stop[0] = 0, count
        return solve_parts(&shares, 0, crew.token)
    while low < count:
        while high < count and high - low <= count // MAX_TASKS:
            high = plateaus.stop[high]
        k = n_tasks
        while k > 0 and shares.stop[k - 1] - shares.start[k - 1] < high - low:
            shares.start[k], shares.stop[k] = shares.start[k - 1], shares.stop[k - 1]
            k -= 1
        shares.start[k], shares.stop[k] = low, high
        n_tasks += 1
        low = high
    return run_tasks(crew, solve_parts, &shares, n_tasks)


cdef Py_ssize_t gather_parts(Plateaus* plateaus) noexcept nogil:
    # Lists as parts the sets whose root has -1 in `visit` rather than OUTSIDE, and
    # returns their number of nodes. That entry becomes the part's next free place.
    cdef int32_t* cursor = plateaus.visit
    cdef int32_t v, root, count = 0
    for v in range(<int32_t>plateaus.problem.net.n_nodes):
        root = find_root(plateaus.sets, v)
        if cursor[root] == OUTSIDE:
            continue
        if cursor[root] < 0:
            cursor[root] = count
            plateaus.stop[count] = count - plateaus.sets[root]
            count -= plateaus.sets[root]
        plateaus.order[cursor[root]] = v
        cursor[root] += 1
    return count


cdef Py_ssize_t guess_parts(Plateaus* plateaus, bint trust_flow) noexcept nogil:
    cdef const Problem* problem = plateaus.problem
    cdef Network net = problem.net
    cdef Py_ssize_t e, k, count, start = 0
    cdef int32_t[BATCH] joining
    plateaus.guessed = trust_flow
    reset_sets(plateaus.sets, net.n_nodes)
    while start < net.n_edges:
        # Listed first, since a branch on each edge would often miss.
        count = 0
        for e in range(start, min(start + BATCH, net.n_edges)):
            joining[count] = <int32_t>e
            count += (fabs(net.flow[e]) < arc_capacity(&net, 2 * e)) | (not trust_flow)
        for k in range(count):
            e = joining[k]
            unite(plateaus.sets, problem.ends[2 * e], problem.ends[2 * e + 1])
        start += BATCH
    memset(plateaus.visit, -1, net.n_nodes * sizeof(int32_t))
    return gather_parts(plateaus)


cdef inline double drop_along(
    const Plateaus* plateaus, Py_ssize_t edge, int32_t tail, int32_t head
) noexcept nogil:
    # How far the values fall in the direction of the flow.
    cdef double direction = copysign(1, plateaus.problem.net.flow[edge])
    return (plateaus.value[tail] - plateaus.value[head]) * direction


cdef inline Py_ssize_t check_edge(
    Plateaus* plateaus, Py_ssize_t edge, Py_ssize_t n_joined, bint* has_ties
) noexcept nogil:
    cdef const Problem* problem = plateaus.problem
    cdef int32_t tail = problem.ends[2 * edge], head = problem.ends[2 * edge + 1]
    cdef double drop = drop_along(plateaus, edge, tail, head)
    cdef double doubt = problem.net.excess[tail] + problem.net.excess[head]
    # Level edges are common and follow no pattern, so they get no branch of their own.
    if (drop <= doubt) - (drop == 0) > 0:
        if drop >= -doubt:
            has_ties[0] = True
        elif unite(plateaus.sets, tail, head) >= 0:
            problem.net.queue[n_joined] = tail
            return n_joined + 1
    return n_joined


cdef Py_ssize_t check_parts(
    Plateaus* plateaus, Py_ssize_t count, bint* has_ties
) noexcept nogil:
    # Joins the plateaus on both sides of each edge that runs uphill from a node just
    # solved, and lists the unions as the next parts.
    cdef Network net = plateaus.problem.net
    cdef Py_ssize_t i, k, v, edge, n_joined = 0
    if 4 * count > net.n_nodes:
        for edge in range(net.n_edges):
            n_joined = check_edge(plateaus, edge, n_joined, has_ties)
    else:
        for i in range(count):
            v = plateaus.order[i]
            for k in range(net.first[v], net.first[v + 1]):
                edge = net.links[k].arc >> 1
                n_joined = check_edge(plateaus, edge, n_joined, has_ties)
    if n_joined == 0:
        return 0
    for i in range(net.n_nodes):
        plateaus.visit[i] = OUTSIDE
    for i in range(n_joined):
        plateaus.visit[find_root(plateaus.sets, net.queue[i])] = -1
    return gather_parts(plateaus)


cdef void join_ties(Plateaus* plateaus) noexcept nogil:
    # A union takes the value that is better known, and is judged by it from then on.
    cdef const Problem* problem = plateaus.problem
    cdef double* value = plateaus.value
    cdef double* error = problem.net.excess
    cdef Py_ssize_t e
    cdef int32_t a, b, root, better
    for e in range(problem.net.n_edges):
        a = find_root(plateaus.sets, problem.ends[2 * e])
        b = find_root(plateaus.sets, problem.ends[2 * e + 1])
        if a != b and drop_along(plateaus, e, a, b) <= error[a] + error[b]:
            better = a if error[a] <= error[b] else b
            root = unite(plateaus.sets, a, b)
            value[root], error[root] = value[better], error[better]
    for a in range(<int32_t>problem.net.n_nodes):
        value[a] = value[find_root(plateaus.sets, a)]


cdef int find_plateaus(Plateaus* plateaus, const Crew* crew) noexcept nogil:
    cdef Py_ssize_t n = plateaus.problem.net.n_nodes, count, rounds = 0
    cdef bint has_ties = False
    cdef int status
    if plateaus.problem.has_massless:
        memset(plateaus.problem.net.excess, 0, n * sizeof(double))
    count = guess_parts(plateaus, True)
    while count > 0:
        if interrupted(crew.token):
            return INTERRUPTED
        status = solve_round(plateaus, count, crew)
        if status != OK or interrupted(crew.token):
            return INTERRUPTED
        rounds += 1
        if rounds > plateaus.max_rounds:
            has_ties = True
            break
        if rounds == plateaus.max_rounds:
            count = guess_parts(plateaus, False)
        else:
            count = check_parts(plateaus, count, &has_ties)
    if has_ties:
        if interrupted(crew.token):
            return INTERRUPTED
        join_ties(plateaus)
    return OK
