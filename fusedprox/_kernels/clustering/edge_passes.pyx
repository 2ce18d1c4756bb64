"""Passes over the edges, a block at a time: gather, compute in vector loops, scatter.

The column count `p` is an argument throughout, so that a caller can make it a constant.
"""

from libc.math cimport fabs, sqrt

from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.union_find cimport unite

cdef bint AVX2 = use_avx2()
cdef enum:
    VALUES_A_POLL = 100_000  # about a third of a millisecond of work


cdef struct EdgeBlock:
    Py_ssize_t first, size
    Py_ssize_t tail, head  # of its first edge, on the complete graph
    const double* bounds
    Py_ssize_t since_poll  # the values passed since the token was polled


cdef EdgeBlock BEFORE_FIRST = EdgeBlock(0, 0, 0, 1, NULL, 0)


cdef inline bint next_block(const Edges* edges, EdgeBlock* block) noexcept nogil:
    # False after the last block, and also when interrupted.
    block.first += block.size
    block.since_poll += block.size * edges.p
    if block.since_poll > VALUES_A_POLL:
        block.since_poll = 0
        if interrupted(edges.token):
            return False
    if edges.ends:
        block.size = min(<Py_ssize_t>EDGE_BLOCK, edges.m - block.first)
        block.bounds = edges.bounds + block.first
    else:
        block.head += block.size
        if block.head == edges.n:
            block.tail += 1
            block.head = block.tail + 1
        block.size = min(<Py_ssize_t>EDGE_BLOCK, edges.n - block.head)
        block.bounds = edges.bounds
    return block.first < edges.m


cdef inline void gather(
    const Edges* edges, EdgeBlock block, Py_ssize_t p, const double* nodes, double* out
) noexcept nogil:
    # out = nodes[tail] - nodes[head]
    cdef Py_ssize_t size = block.size, b, k
    cdef const int32_t* ends
    cdef const double* tail
    cdef const double* head
    cdef double value
    if edges.ends:
        ends = edges.ends + 2 * block.first
        for b in range(size):
            tail, head = nodes + ends[2 * b] * p, nodes + ends[2 * b + 1] * p
            for k in range(p):
                out[k * size + b] = tail[k] - head[k]
    else:
        for k in range(p):
            value, head = nodes[block.tail * p + k], nodes + block.head * p + k
            for b in range(size):
                out[k * size + b] = value - head[b * p]


cdef inline double dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # The sum's order is fixed here, so that vectorising it changes no bit.
    cdef double[8] sums = [0, 0, 0, 0, 0, 0, 0, 0]
    cdef double total = 0
    cdef Py_ssize_t lane
    while n >= 8:
        for lane in range(8):
            sums[lane] += a[lane] * b[lane]
        a, b, n = a + 8, b + 8, n - 8
    for lane in range(n):
        total += a[lane] * b[lane]
    for lane in range(4):
        total += sums[lane] + sums[lane + 4]
    return total


cdef inline double weighted_sum(
    const Edges* edges, EdgeBlock block, const double* values
) noexcept nogil:
    # The sum of conductance * values.
    if edges.ends:
        return dot(edges.conductance + block.first, values, block.size)
    cdef const double* weights = edges.sample_weight
    return weights[block.tail] * dot(weights + block.head, values, block.size)


cdef inline void scatter(
    const Edges* edges, EdgeBlock block, Py_ssize_t p, const double* flow
) noexcept nogil:
    # Adds conductance * flow to the tail's outflow, and takes it from the head's.
    cdef double* outflow = edges.outflow
    cdef Py_ssize_t size = block.size, b, k
    cdef const int32_t* ends
    cdef const double* head_weights = edges.sample_weight + block.head
    cdef double* tail
    cdef double* head
    cdef double weight, value
    if edges.ends:
        ends = edges.ends + 2 * block.first
        for b in range(size):
            tail, head = outflow + ends[2 * b] * p, outflow + ends[2 * b + 1] * p
            weight = edges.conductance[block.first + b]
            for k in range(p):
                value = weight * flow[k * size + b]
                tail[k] += value
                head[k] -= value
    else:
        for k in range(p):
            outflow[block.tail * p + k] += weighted_sum(edges, block, flow + k * size)
        weight, head = edges.sample_weight[block.tail], outflow + block.head * p
        for b in range(size):
            for k in range(p):
                head[b * p + k] -= weight * head_weights[b] * flow[k * size + b]


cdef inline void inner_products(
    EdgeBlock block, Py_ssize_t p, const double* left, const double* right, double* out
) noexcept nogil:
    cdef Py_ssize_t size = block.size, b, k
    for b in range(size):
        out[b] = left[b] * right[b]
    for k in range(1, p):
        for b in range(size):
            out[b] += left[k * size + b] * right[k * size + b]


cdef inline void project(
    EdgeBlock block, Py_ssize_t p, const double* values, double* out
) noexcept nogil:
    # Projects each edge's vector on the ball whose radius is its bound.
    cdef Py_ssize_t size = block.size, b, k
    cdef double[EDGE_BLOCK] shrink
    cdef double bound, value
    if p == 1:
        for b in range(size):
            bound = block.bounds[b]
            value = values[b] if values[b] < bound else bound
            out[b] = value if value > -bound else -bound
        return
    inner_products(block, p, values, values, shrink)
    for b in range(size):
        value = block.bounds[b] / sqrt(shrink[b] + 1e-300)  # never 0 / 0
        shrink[b] = value if value < 1 else 1
    for k in range(p):
        for b in range(size):
            out[k * size + b] = shrink[b] * values[k * size + b]


cdef inline void join(
    const Edges* edges, EdgeBlock block, const double* slack
) noexcept nogil:
    # Unites the ends of the edges whose slack is positive.
    cdef int32_t* clusters = edges.clusters
    cdef Py_ssize_t b
    cdef int32_t tail = <int32_t>block.tail, head
    for b in range(block.size):
        if slack[b] > 0:
            if edges.ends:
                tail = edges.ends[2 * (block.first + b)]
                head = edges.ends[2 * (block.first + b) + 1]
            else:
                head = <int32_t>(block.head + b)
            # Most pairs have the same parent already, which saves two searches.
            if clusters[tail] != clusters[head] or clusters[tail] < 0:
                unite(clusters, tail, head)


cdef inline void ama_step(
    const Edges* edges, const double* nodes, double momentum, Py_ssize_t p
) noexcept nogil:
    # A projected gradient step on the dual, whose length is in the conductances. The
    # new flow overwrites the previous one.
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double* target = edges.scratch
    cdef double* flow
    cdef double* previous
    cdef Py_ssize_t b
    while next_block(edges, &block):
        flow = edges.flow + block.first * p
        previous = edges.previous_flow + block.first * p
        gather(edges, block, p, nodes, target)
        for b in range(block.size * p):
            target[b] += flow[b] + momentum * (flow[b] - previous[b])
        project(block, p, target, previous)
        scatter(edges, block, p, previous)


cdef inline void admm_step(
    const Edges* edges, const double* nodes, double relaxation, Py_ssize_t p
) noexcept nogil:
    # Updates the splits and the flow, and adds the edges' part of the augmented
    # Lagrangian's gradient to the outflow. That part begins as rho * difference.
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double* gradient = edges.scratch
    cdef double* target = edges.scratch + EDGE_BLOCK * p
    cdef double* flow
    cdef double* split
    cdef const double* rho
    cdef Py_ssize_t b, k
    while next_block(edges, &block):
        flow, split = edges.flow + block.first * p, edges.split + block.first * p
        rho = edges.rho + (block.bounds - edges.bounds)
        gather(edges, block, p, nodes, gradient)
        for k in range(p):
            for b in range(block.size):
                gradient[k * block.size + b] *= rho[b]
        for b in range(block.size * p):
            target[b] = flow[b] + split[b] + relaxation * (gradient[b] - split[b])
        project(block, p, target, flow)
        for b in range(block.size * p):
            split[b] = target[b] - flow[b]
            gradient[b] += flow[b] - split[b]
        scatter(edges, block, p, gradient)


cdef inline void read_flow(
    const Edges* edges, double share, EdgeSums* sums, Py_ssize_t p
) noexcept nogil:
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double[EDGE_BLOCK] squares, slack
    cdef const double* flow
    cdef Py_ssize_t b
    while next_block(edges, &block):
        flow = edges.flow + block.first * p
        scatter(edges, block, p, flow)
        inner_products(block, p, flow, flow, squares)
        sums.energy += weighted_sum(edges, block, squares)
        for b in range(block.size):
            slack[b] = share * share * block.bounds[b] * block.bounds[b] - squares[b]
        join(edges, block, slack)


cdef inline void measure(
    const Edges* edges, const double* nodes, EdgeSums* sums, Py_ssize_t p
) noexcept nogil:
    # An edge's gap is its penalty, less the flow times its difference.
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double* difference = edges.scratch
    cdef double[EDGE_BLOCK] squares, penalty, gap
    cdef Py_ssize_t b
    while next_block(edges, &block):
        gather(edges, block, p, nodes, difference)
        inner_products(block, p, difference, difference, squares)
        inner_products(block, p, difference, edges.flow + block.first * p, gap)
        for b in range(block.size):
            penalty[b] = block.bounds[b] * (
                fabs(difference[b]) if p == 1 else sqrt(squares[b])
            )
            gap[b] = penalty[b] - gap[b]
        sums.penalty += weighted_sum(edges, block, penalty)
        sums.gap += weighted_sum(edges, block, gap)


cdef inline void join_close(
    const Edges* edges, const double* nodes, double limit, Py_ssize_t p
) noexcept nogil:
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double[EDGE_BLOCK] slack
    cdef Py_ssize_t b
    while next_block(edges, &block):
        gather(edges, block, p, nodes, edges.scratch)
        inner_products(block, p, edges.scratch, edges.scratch, slack)
        for b in range(block.size):
            slack[b] = limit - slack[b]
        join(edges, block, slack)


cdef struct PassCall:
    EdgePass kind
    const double* nodes
    double parameter
    EdgeSums sums


cdef inline void run(const Edges* edges, PassCall* call, Py_ssize_t p) noexcept nogil:
    if call.kind == AMA_STEP:
        ama_step(edges, call.nodes, call.parameter, p)
    elif call.kind == ADMM_STEP:
        admm_step(edges, call.nodes, call.parameter, p)
    elif call.kind == READ_FLOW:
        read_flow(edges, call.parameter, &call.sums, p)
    elif call.kind == MEASURE:
        measure(edges, call.nodes, &call.sums, p)
    else:
        join_close(edges, call.nodes, call.parameter, p)


cdef inline void dispatch(const Edges* edges, PassCall* call) noexcept nogil:
    # The commonest widths get copies of their own, with the loops over p unrolled.
    if edges.p == 1:
        run(edges, call, 1)
    elif edges.p == 2:
        run(edges, call, 2)
    else:
        run(edges, call, edges.p)


cdef avx2_void dispatch_avx2(const Edges* edges, PassCall* call) noexcept nogil:
    dispatch(edges, call)


cdef EdgeSums edge_pass(
    const Edges* edges, EdgePass kind, const double* nodes, double parameter
) noexcept nogil:
    cdef PassCall call = PassCall(kind, nodes, parameter, EdgeSums(0, 0, 0))
    if AVX2:
        dispatch_avx2(edges, &call)
    else:
        dispatch(edges, &call)
    return call.sums


cdef void start_splits(const Edges* edges, const double* nodes) noexcept nogil:
    cdef EdgeBlock block = BEFORE_FIRST
    while next_block(edges, &block):
        gather(edges, block, edges.p, nodes, edges.split + block.first * edges.p)


cdef void add_edge_rho(const Edges* edges, double* degree) noexcept nogil:
    cdef Py_ssize_t end
    for end in range(2 * edges.m):
        degree[edges.ends[end]] += edges.conductance[end // 2] * edges.rho[end // 2]


cdef void adapt_edge_rho(const Edges* edges, RhoLimits limits) noexcept nogil:
    # Within a cluster a large rho spreads the flow quickly, and is the safer the
    # further the flow is from its bound. Between clusters it slows their motion, so it
    # follows the penalty's curvature, bound over length; the factors are empirical.
    # Each rho moves half way in the logarithm, since its edge may yet open or close.
    cdef Py_ssize_t p = edges.p, b, k
    cdef EdgeBlock block = BEFORE_FIRST
    cdef double[EDGE_BLOCK] squares, flow_squares
    cdef double* split
    cdef double* flow
    cdef double* rho
    cdef double inner = limits.inner, extra = limits.extra, target, curvature, change
    while next_block(edges, &block):
        split, flow = edges.split + block.first * p, edges.flow + block.first * p
        rho = edges.rho + block.first
        inner_products(block, p, split, split, squares)
        inner_products(block, p, flow, flow, flow_squares)
        for b in range(block.size):
            target = inner
            if squares[b] > 0:
                curvature = block.bounds[b] * rho[b] / sqrt(squares[b])
                target = min(0.3 * curvature, 0.1 * sqrt(curvature * inner), inner)
            elif flow_squares[b] < block.bounds[b] ** 2:
                target += extra * (1 - sqrt(flow_squares[b]) / block.bounds[b])
            if limits.per_bound > 0:
                target = min(target, limits.per_bound * block.bounds[b])
            change = sqrt(max(target, limits.floor) / rho[b])
            rho[b] *= change
            for k in range(p):
                split[k * block.size + b] *= change
