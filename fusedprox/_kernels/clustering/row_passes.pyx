"""Passes over edges that each hold a row of several columns.

A loop over LANES reads into a local array before another writes, so that the compiler
need not fear an overlap, and makes each operation one vector instruction.
"""

from libc.math cimport sqrt
from libc.string cimport memset

from fusedprox._kernels.clustering.edge_passes cimport AMA_STEP, MEASURE, READ_FLOW
from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.simd cimport avx2_void, prefetch, use_avx2
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite


cdef extern from * nogil:
    """
    /* y = keep * y + factor * x, on four doubles. GCC leaves the plain loop scalar. */
    static inline void fusedprox_blend(
        double keep, double *y, double factor, const double *x)
    {
    #if defined(__GNUC__)
        typedef double quad __attribute__((vector_size(32), aligned(8), may_alias));
        *(quad *)y = keep * *(quad *)y + factor * *(const quad *)x;
    #else
        for (int k = 0; k < 4; k++) y[k] = keep * y[k] + factor * x[k];
    #endif
    }
    """
    void blend "fusedprox_blend" (double a, double* y, double b, const double* x)

cdef bint AVX2 = use_avx2()
cdef enum:
    BATCH = 32  # the edges whose square roots are taken together
    BATCHES_A_POLL = 128
    AHEAD = 512  # the values by which a step prefetches, to cover memory's latency
    EDGES_AHEAD = 8  # the same for the rows of nodes
    SLACK_LEVELS = 3  # the passes that stand in for sorting the edges by their slack


cdef inline double inner_product(
    const double* a, const double* b, Py_ssize_t p
) noexcept nogil:
    cdef double[LANES] sums = [0, 0, 0, 0]
    cdef Py_ssize_t k, lane
    for k in range(p // LANES):
        for lane in range(LANES):
            sums[lane] += a[k * LANES + lane] * b[k * LANES + lane]
    return (sums[0] + sums[2]) + (sums[1] + sums[3])


cdef inline void scatter(
    const Edges* edges, Py_ssize_t e, double* flow, double shrink, Py_ssize_t p
) noexcept nogil:
    # Scales an edge's flow, and adds conductance * flow to its tail's outflow less its
    # head's.
    cdef double* tail = edges.outflow + edges.ends[2 * e] * p
    cdef double* head = edges.outflow + edges.ends[2 * e + 1] * p
    cdef double conductance = edges.conductance[e]
    cdef Py_ssize_t _
    for _ in range(p // LANES):
        blend(shrink, flow, 0, flow)
        blend(1, tail, conductance, flow)
        blend(1, head, -conductance, flow)
        flow, tail, head = flow + LANES, tail + LANES, head + LANES


cdef inline void ama_step(
    const Edges* edges, Py_ssize_t first, Py_ssize_t size, const double* nodes,
    double momentum, Py_ssize_t p,
) noexcept nogil:
    # A projected gradient step on the dual. The new flow overwrites the previous one.
    cdef const double* flow = edges.flow + first * p
    cdef double* target = edges.previous_flow + first * p
    cdef const double* tail
    cdef const double* head
    cdef double[BATCH][LANES] squares
    cdef double[BATCH] shrink
    cdef double[LANES] moved, sums
    cdef Py_ssize_t _, b, lane, later
    for b in range(size):
        tail = nodes + edges.ends[2 * (first + b)] * p
        head = nodes + edges.ends[2 * (first + b) + 1] * p
        later = min(first + b + EDGES_AHEAD, edges.m - 1)
        prefetch(nodes + edges.ends[2 * later + 1] * p)
        prefetch(edges.outflow + edges.ends[2 * (first + b) + 1] * p)
        for lane in range(LANES):
            sums[lane] = 1e-300  # never 0 / 0 below
        for _ in range(p // LANES):
            prefetch(flow + AHEAD)
            prefetch(target + AHEAD)
            for lane in range(LANES):
                moved[lane] = (tail[lane] - head[lane]) + (
                    flow[lane] + momentum * (flow[lane] - target[lane])
                )
            for lane in range(LANES):
                target[lane] = moved[lane]
                sums[lane] += moved[lane] * moved[lane]
            tail, head = tail + LANES, head + LANES
            flow, target = flow + LANES, target + LANES
        for lane in range(LANES):
            squares[b][lane] = sums[lane]
    for b in range(size):
        shrink[b] = edges.bounds[first + b] / sqrt(
            (squares[b][0] + squares[b][2]) + (squares[b][1] + squares[b][3])
        )
        shrink[b] = shrink[b] if shrink[b] < 1 else 1
    for b in range(size):
        scatter(edges, first + b, edges.previous_flow + (first + b) * p, shrink[b], p)


cdef struct PassCall:
    EdgePass kind
    const double* nodes
    double parameter
    EdgeSums sums


cdef inline void inspect_edge(
    const Edges* edges, Py_ssize_t e, PassCall* call, Py_ssize_t p
) noexcept nogil:
    # One edge's part of READ_FLOW, MEASURE or JOIN_CLOSE.
    cdef Py_ssize_t tail = edges.ends[2 * e], head = edges.ends[2 * e + 1], k
    cdef double* flow = edges.flow + e * p
    cdef double* difference = edges.scratch
    cdef double square, limit = call.parameter, penalty
    if call.kind == READ_FLOW:
        scatter(edges, e, flow, 1, p)
        square, limit = inner_product(flow, flow, p), (limit * edges.bounds[e]) ** 2
    else:
        for k in range(p):
            difference[k] = call.nodes[tail * p + k] - call.nodes[head * p + k]
        square = inner_product(difference, difference, p)
    if call.kind == MEASURE:
        if square > 0:
            penalty = edges.bounds[e] * sqrt(square)
            call.sums.penalty += edges.conductance[e] * penalty
            call.sums.gap += edges.conductance[e] * (
                penalty - inner_product(difference, flow, p)
            )
    elif square < limit:
        unite(edges.clusters, edges.ends[2 * e], edges.ends[2 * e + 1])


cdef inline void run(const Edges* edges, PassCall* call, Py_ssize_t p) noexcept nogil:
    cdef Py_ssize_t batch, first, size, e
    for batch in range((edges.m + BATCH - 1) // BATCH):
        if batch % BATCHES_A_POLL == BATCHES_A_POLL - 1 and interrupted(edges.token):
            return
        first, size = batch * BATCH, min(<Py_ssize_t>BATCH, edges.m - batch * BATCH)
        if call.kind == AMA_STEP:
            ama_step(edges, first, size, call.nodes, call.parameter, p)
        else:
            for e in range(first, first + size):
                inspect_edge(edges, e, call, p)


cdef inline void dispatch(const Edges* edges, PassCall* call) noexcept nogil:
    # The narrowest rows get copies of their own, with the loops over p unrolled.
    if edges.p == LANES:
        run(edges, call, LANES)
    elif edges.p == 2 * LANES:
        run(edges, call, 2 * LANES)
    else:
        run(edges, call, edges.p)


cdef avx2_void dispatch_avx2(const Edges* edges, PassCall* call) noexcept nogil:
    dispatch(edges, call)


cdef EdgeSums row_pass(
    const Edges* edges, EdgePass kind, const double* nodes, double parameter
) noexcept nogil:
    cdef PassCall call = PassCall(kind, nodes, parameter, EdgeSums(0, 0, 0))
    if AVX2:
        dispatch_avx2(edges, &call)
    else:
        dispatch(edges, &call)
    return call.sums


cdef void align_flows(
    const Edges* edges, const double* nodes, double* excess, bint keep
) noexcept nogil:
    cdef Py_ssize_t p = edges.p, e, k, tail, head
    cdef double* difference = edges.scratch
    cdef double length, change
    for e in range(edges.m):
        tail, head = edges.ends[2 * e] * p, edges.ends[2 * e + 1] * p
        for k in range(p):
            difference[k] = nodes[tail + k] - nodes[head + k]
        length = sqrt(inner_product(difference, difference, p))
        for k in range(p if length > 0 else 0):
            change = edges.bounds[e] * (difference[k] / length) - edges.flow[e * p + k]
            excess[tail + k] -= edges.conductance[e] * change
            excess[head + k] += edges.conductance[e] * change
            edges.flow[e * p + k] += keep * change


cdef bint can_route(
    const Edges* edges, double unsaturated, double* excess, int32_t* memory
) noexcept nogil:
    # The forest takes the slackest edges first. A node keeps the exclusive or of its
    # edges' numbers, which at a leaf is the number of its one edge.
    cdef Py_ssize_t n = edges.n, p = edges.p, e, k, i
    cdef int32_t* degree = memory
    cdef int32_t* edge_of = memory + n
    cdef int32_t* sets = memory + 2 * n
    cdef int32_t tail, head, leaf, other
    cdef const double* flow
    cdef double share, square, factor
    memset(memory, 0, 2 * n * sizeof(int32_t))
    reset_sets(sets, n)
    for i in range(1, SLACK_LEVELS + 1):
        share = unsaturated * i / SLACK_LEVELS
        for e in range(edges.m):
            tail, head = edges.ends[2 * e], edges.ends[2 * e + 1]
            flow = edges.flow + e * p
            if find_root(sets, tail) != find_root(sets, head) and (
                inner_product(flow, flow, p) < (share * edges.bounds[e]) ** 2
            ):
                unite(sets, tail, head)
                for k in range(2 * e, 2 * e + 2):
                    degree[edges.ends[k]] += 1
                    edge_of[edges.ends[k]] ^= <int32_t>e
        if interrupted(edges.token):
            return False
    for i in range(n):
        leaf = <int32_t>i
        while degree[leaf] == 1:
            e, square = edge_of[leaf], 0
            other = edges.ends[2 * e] ^ edges.ends[2 * e + 1] ^ leaf
            factor = (1.0 if leaf == edges.ends[2 * e] else -1.0) / edges.conductance[e]
            for k in range(p):
                square += (edges.flow[e * p + k] + factor * excess[leaf * p + k]) ** 2
                excess[other * p + k] += excess[leaf * p + k]
            if not square <= edges.bounds[e] ** 2:
                return False
            degree[leaf], degree[other] = 0, degree[other] - 1
            edge_of[other] ^= <int32_t>e
            leaf = other
    return True
