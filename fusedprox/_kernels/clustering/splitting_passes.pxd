# The passes over the edges that the splitting methods make, where their time goes.

from libc.math cimport fabs, sqrt
from libc.stdint cimport int32_t

from fusedprox._kernels.clustering.edge_blocks cimport (
    BLOCK, Block, Edges, before_first_block, conducted, gather, inner_products, join,
    next_block, project, scatter,
)


cdef enum PassKind:
    AMA_STEP
    ADMM_STEP
    READ_FLOW
    MEASURE
    JOIN_CLOSE


cdef struct Pass:
    PassKind kind
    double parameter
    const double* nodes  # (n, p), read
    double* outflow  # (n, p), added to
    double* flow  # the dual variable
    double* other  # ADMM's split differences times rho, or AMA's previous flow
    double* rho  # ADMM's penalty on each edge, laid out like the bounds
    double* scratch  # two blocks
    int32_t* clusters
    double energy, penalty, gap  # sums over the edges


cdef inline void ama_pass(const Edges* edges, Pass* work, Py_ssize_t p) noexcept nogil:
    # A projected gradient step on the dual, whose length is in the conductances. The
    # new flow overwrites the previous one.
    cdef Block block = before_first_block()
    cdef double momentum = work.parameter
    cdef double* target = work.scratch
    cdef double* flow
    cdef double* previous
    cdef Py_ssize_t b
    while next_block(edges, &block):
        flow, previous = work.flow + block.first * p, work.other + block.first * p
        gather(edges, block, p, work.nodes, target)
        for b in range(block.size * p):
            target[b] += flow[b] + momentum * (flow[b] - previous[b])
        project(block, p, target, previous)
        scatter(edges, block, p, previous, work.outflow)


cdef inline void admm_pass(const Edges* edges, Pass* work, Py_ssize_t p) noexcept nogil:
    # Updates the split differences and the flow, relaxed by the parameter, and leaves
    # the edges' part of the augmented Lagrangian's gradient in the outflow.
    cdef Block block = before_first_block()
    cdef double relaxation = work.parameter
    cdef double* pull = work.scratch
    cdef double* target = work.scratch + BLOCK * p
    cdef double* flow
    cdef double* split
    cdef const double* rho
    cdef Py_ssize_t b, k
    while next_block(edges, &block):
        flow, split = work.flow + block.first * p, work.other + block.first * p
        rho = work.rho + (block.bounds - edges.bounds)
        gather(edges, block, p, work.nodes, pull)
        for k in range(p):
            for b in range(block.size):
                pull[k * block.size + b] *= rho[b]
        for b in range(block.size * p):
            target[b] = flow[b] + split[b] + relaxation * (pull[b] - split[b])
        project(block, p, target, flow)
        for b in range(block.size * p):
            split[b] = target[b] - flow[b]
            pull[b] += flow[b] - split[b]
        scatter(edges, block, p, pull, work.outflow)


cdef inline void read_flow_pass(
    const Edges* edges, Pass* work, Py_ssize_t p
) noexcept nogil:
    # Sums the flow's outflow and energy, and joins the edges where it is below the
    # parameter times the bound.
    cdef Block block = before_first_block()
    cdef double share = work.parameter * work.parameter
    cdef double[BLOCK] squares
    cdef const double* flow
    cdef Py_ssize_t b
    while next_block(edges, &block):
        flow = work.flow + block.first * p
        scatter(edges, block, p, flow, work.outflow)
        inner_products(block, p, flow, flow, squares)
        work.energy += conducted(edges, block, squares)
        for b in range(block.size):
            squares[b] = share * block.bounds[b] * block.bounds[b] - squares[b]
        join(edges, block, squares, work.clusters)


cdef inline void measure_pass(
    const Edges* edges, Pass* work, Py_ssize_t p
) noexcept nogil:
    # Sums the penalty, and the part of it that the flow does not account for.
    cdef Block block = before_first_block()
    cdef double* difference = work.scratch
    cdef double[BLOCK] penalty, slack
    cdef Py_ssize_t b
    while next_block(edges, &block):
        gather(edges, block, p, work.nodes, difference)
        inner_products(block, p, difference, difference, penalty)
        inner_products(block, p, difference, work.flow + block.first * p, slack)
        for b in range(block.size):
            penalty[b] = block.bounds[b] * (
                fabs(difference[b]) if p == 1 else sqrt(penalty[b])
            )
            slack[b] = penalty[b] - slack[b]
        work.penalty += conducted(edges, block, penalty)
        work.gap += conducted(edges, block, slack)


cdef inline void join_close_pass(
    const Edges* edges, Pass* work, Py_ssize_t p
) noexcept nogil:
    # Joins the edges whose squared length is below the parameter.
    cdef Block block = before_first_block()
    cdef double[BLOCK] slack
    cdef Py_ssize_t b
    while next_block(edges, &block):
        gather(edges, block, p, work.nodes, work.scratch)
        inner_products(block, p, work.scratch, work.scratch, slack)
        for b in range(block.size):
            slack[b] = work.parameter - slack[b]
        join(edges, block, slack, work.clusters)


cdef inline void pass_of_width(
    const Edges* edges, Pass* work, Py_ssize_t p
) noexcept nogil:
    if work.kind == AMA_STEP:
        ama_pass(edges, work, p)
    elif work.kind == ADMM_STEP:
        admm_pass(edges, work, p)
    elif work.kind == READ_FLOW:
        read_flow_pass(edges, work, p)
    elif work.kind == MEASURE:
        measure_pass(edges, work, p)
    else:
        join_close_pass(edges, work, p)


cdef inline void edge_pass(const Edges* edges, Pass* work) noexcept nogil:
    # The commonest widths get copies of their own, with the loops over p unrolled.
    if edges.p == 1:
        pass_of_width(edges, work, 1)
    elif edges.p == 2:
        pass_of_width(edges, work, 2)
    else:
        pass_of_width(edges, work, edges.p)
