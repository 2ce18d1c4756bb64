"""Sets up the graph engine's problem: the layout, the data and the capacities.

Nodes and edges are renumbered so that neighbours lie close together in memory.
"""

from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport copysign, fabs
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport arena_allocate, take
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, PER_EDGE, SHARED, Link, arc_capacity, network_init, network_link,
)

cdef enum:
    # Below this, an offset other than 1 gives runs too short for vector instructions.
    MIN_OFFSET = 8
    N_SAMPLES = 31  # enough for a rough median and quartiles
    MAX_JUMP = 1000  # in spreads of the data: from here on they count as FAR_DATA

# Knuth's multiplicative hash scatters the samples, whatever period the data have.
cdef long long SCATTER = 2654435761
cdef double MIN_SPREAD = 1e-290  # the sweeps divide by it


cdef bint find_offsets(Problem* problem, Py_ssize_t n, Py_ssize_t m) noexcept nogil:
    # Whether the m edges in `ends` are in order and fill most of a lattice.
    cdef const int32_t* ends = problem.ends
    cdef int32_t* offsets = problem.offsets
    cdef Py_ssize_t e, k = 0, j, count = 0
    cdef int32_t offset, tail = -1, head = 0
    for e in range(m):
        if ends[2 * e] > tail:
            k = 0
        elif ends[2 * e] < tail or ends[2 * e + 1] <= head:
            return False
        tail, head = ends[2 * e], ends[2 * e + 1]
        offset = head - tail
        while k < count and offsets[k] < offset:
            k += 1
        if k == count or offsets[k] != offset:
            if count == MAX_OFFSETS or (offset < MIN_OFFSET and offset != 1):
                return False
            for j in range(count, k, -1):
                offsets[j] = offsets[j - 1]
            offsets[k] = offset
            count += 1
        k += 1
    problem.n_offsets = count
    return count > 1 and count * n <= min(3 * m, OUTSIDE // 2)


cdef void renumber(Problem* problem) noexcept nogil:
    # Breadth first, so that an edge stays within a layer or joins it to the next.
    cdef Network net = problem.net
    cdef int32_t* ends = problem.ends
    cdef int32_t* node_source = problem.node_source
    cdef int32_t* arc_source = problem.arc_source
    cdef int32_t* number = net.label
    cdef Py_ssize_t k, v, seed = 0, count = 0, m = 0, n_components = 0
    cdef int32_t node, other
    cdef bint fresh
    cdef Link link
    for v in range(net.n_nodes):
        if v == count:
            while number[seed] != OUTSIDE:
                seed += 1
            number[seed] = <int32_t>v
            node_source[v] = <int32_t>seed
            count += 1
            n_components += 1
        if v + 16 < count:
            prefetch(&net.first[node_source[v + 16]])
            prefetch(&net.links[net.first[node_source[v + 8]]])
            prefetch(&net.links[net.first[node_source[v + 8] + 1]])
        node = node_source[v]
        for k in range(net.first[node], net.first[node + 1]):
            # A branch here would often be mispredicted. So every entry is written, and
            # is overwritten unless its counter moves on.
            link = net.links[k]
            other = number[link.head]
            fresh = other == OUTSIDE
            other = min(other, <int32_t>count)
            number[link.head] = other
            node_source[count] = link.head
            count += fresh
            ends[2 * m], ends[2 * m + 1] = <int32_t>v, other
            arc_source[m] = link.arc
            m += other > v
    for v in range(net.n_nodes):
        number[v] = OUTSIDE
    problem.shape = FOREST if m == net.n_nodes - n_components else IRREGULAR
    network_link(&problem.net, m, ends)


cdef int build_network(
    Problem* problem, Py_ssize_t n, Py_ssize_t m, const int32_t* edges,
    const double* weights,
) noexcept nogil:
    # Leaves out the edges of weight zero, and returns a Status.
    cdef int32_t* ends = problem.ends
    cdef Py_ssize_t e, count = 0, kept = 0
    for e in range(m):
        ends[2 * count], ends[2 * count + 1] = edges[2 * e], edges[2 * e + 1]
        count += weights == NULL or weights[e] > 0
    if find_offsets(problem, n, count):
        problem.shape = LATTICE
        for e in range(m if count < m else 0):
            problem.arc_source[kept] = <int32_t>(2 * e)
            kept += weights[e] > 0
        return network_init(&problem.net, n, count, ends)

    if count < m:
        for e in range(m):
            # A self-loop holds the place of an edge of weight zero.
            ends[2 * e], ends[2 * e + 1] = edges[2 * e], edges[2 * e + (weights[e] > 0)]
    if network_init(&problem.net, n, m, ends) != OK:
        return NO_MEMORY
    renumber(problem)
    return OK


cdef void lay_out(
    Problem* problem, Py_ssize_t n, Py_ssize_t n_capacities, bint is_weighted
) noexcept nogil:
    cdef Arena* arena = &problem.arena
    cdef Py_ssize_t m = problem.n_given_edges
    cdef Py_ssize_t n_sorted = max(n * problem.has_zero_weights, N_SAMPLES)
    problem.ends = <int32_t*>take(arena, 2 * m, sizeof(int32_t))
    problem.y = <double*>take(arena, n, sizeof(double))
    if is_weighted:
        problem.sample_weight = <double*>take(arena, n, sizeof(double))
    problem.sort_keys = <double*>take(arena, 2 * n_sorted, sizeof(double))
    problem.sort_workspace = take(arena, sort_workspace_bytes(n_sorted), 1)
    problem.edge_weight = <double*>take(arena, n_capacities, sizeof(double))
    problem.net.capacity = <double*>take(arena, n_capacities, sizeof(double))
    # These come last, since a lattice seldom touches them and they then take no memory.
    problem.node_source = <int32_t*>take(arena, n, sizeof(int32_t))
    problem.arc_source = <int32_t*>take(arena, m, sizeof(int32_t))


cdef int problem_init(
    Problem* problem, Py_ssize_t n, Py_ssize_t m, const int32_t* edges,
    const double* edge_weight, const double* sample_weight,
) noexcept nogil:
    cdef Py_ssize_t e, v, n_weighted = n
    cdef bint edges_vary = False, is_weighted = False
    problem.n_given_edges, problem.max_edge_weight, problem.total_weight = m, 1, n
    if edge_weight != NULL and m > 0:
        problem.max_edge_weight = edge_weight[0]
        for e in range(m):
            edges_vary |= edge_weight[e] != edge_weight[0]
            problem.max_edge_weight = max(problem.max_edge_weight, edge_weight[e])
        if not edges_vary and edge_weight[0] > 0:
            edge_weight = NULL
    if sample_weight != NULL:
        problem.total_weight = 0
        for v in range(n):
            is_weighted |= sample_weight[v] != 1
            problem.total_weight += sample_weight[v]
            n_weighted -= sample_weight[v] == 0
    problem.has_zero_weights = n_weighted < n
    problem.mean_weight = problem.total_weight / n_weighted if n_weighted else 1

    lay_out(problem, n, m if edges_vary else 1, is_weighted)
    if not arena_allocate(&problem.arena):
        return NO_MEMORY
    lay_out(problem, n, m if edges_vary else 1, is_weighted)
    cdef double* capacity = problem.net.capacity
    if build_network(problem, n, m, edges, edge_weight) != OK:
        return NO_MEMORY
    problem.net.capacity = capacity
    problem.net.capacity_shift = PER_EDGE if edges_vary else SHARED
    problem.edge_weight[0] = problem.max_edge_weight
    for e in range(problem.net.n_edges if edges_vary else 0):
        problem.edge_weight[e] = edge_weight[source_arc(problem, e) >> 1]
    for v in range(n if is_weighted else 0):
        problem.sample_weight[v] = sample_weight[source_node(problem, v)]
    memset(problem.y, 0, n * sizeof(double))
    return OK


cdef DataChange set_data(Problem* problem, const double* y) noexcept nogil:
    cdef Py_ssize_t n = problem.net.n_nodes, m = problem.net.n_edges, k, v, count = 0
    cdef double[N_SAMPLES] sample
    cdef double* rising = problem.sort_keys
    cdef int32_t[N_SAMPLES] places
    cdef double centre = 0, spread = 0, deviation = 0, jump = 0, value
    # The median and quartiles of a sample of the nodes that have edges and weight.
    for k in range(2 * m * problem.has_zero_weights + N_SAMPLES if m else 0):
        v = problem.ends[(k * SCATTER) % (2 * m)]
        if weight_of(problem, v) > 0:
            sample[count] = y[source_node(problem, v)]
            count += 1
            if count == N_SAMPLES:
                break
    if count:
        sort_tagged(sample, NULL, count, rising, places, problem.sort_workspace)
        centre = rising[count // 2]
        spread = rising[3 * count // 4] - rising[count // 4]
    for v in range(n):
        value = y[source_node(problem, v)] if weight_of(problem, v) > 0 else centre
        deviation += weight_of(problem, v) * fabs(value - centre)
        jump = max(jump, fabs(value - problem.y[v]))
        problem.y[v] = value
    # No cut of the solution carries more than `deviation`, so a capacity above that
    # changes nothing. This makes an infinite lam finite.
    problem.max_capacity = min(2 * deviation, DBL_MAX / 4) if deviation > 0 else 1
    cdef bint is_far = jump > MAX_JUMP * spread
    if spread == 0 and deviation > 0:
        spread = deviation / problem.total_weight
    problem.centre, problem.spread = centre, spread if spread > MIN_SPREAD else 1
    return FAR_DATA if is_far else NEAR_DATA if jump > 0 else SAME_DATA


cdef inline double capacity_at(
    const Problem* problem, double lam, Py_ssize_t k
) noexcept nogil:
    # A capacity is never zero, so that a full edge has a direction.
    return max(min(lam * problem.edge_weight[k], problem.max_capacity), DBL_MIN)


cdef void set_capacities(Problem* problem, double lam) noexcept nogil:
    cdef Network* net = &problem.net
    cdef Py_ssize_t k
    for k in range(net.n_edges if net.capacity_shift == PER_EDGE else 1):
        net.capacity[k] = capacity_at(problem, lam, k)
    problem.lam = lam


cdef Py_ssize_t rescale_flow(Problem* problem, double lam) noexcept nogil:
    cdef Network net = problem.net
    cdef bint near = lam < 2 * problem.lam, full
    cdef double growth = lam / problem.lam if near else 1, capacity, amount
    cdef Py_ssize_t e, n_full = 0
    for e in range(net.n_edges):
        capacity = capacity_at(problem, lam, (2 * e) >> net.capacity_shift)
        amount = fabs(net.flow[e])
        full = near & (amount == arc_capacity(&net, 2 * e))
        amount = min(amount * growth + capacity * full, capacity)
        net.flow[e] = copysign(amount, net.flow[e])
        n_full += full
    return n_full


cdef int run_tasks(
    const Workers* workers, Task task, void* work, Py_ssize_t n_tasks
) noexcept nogil:
    cdef Py_ssize_t index
    if workers.size > 1 and n_tasks > 1:
        return workers.share(workers.threads, task, work, n_tasks)
    for index in range(n_tasks):
        if task(work, index, workers.token) != OK:
            return INTERRUPTED
    return OK
