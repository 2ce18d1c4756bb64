# Walks over a graph's edges, a block at a time: gather differences from the nodes,
# work on them in short loops that vectorise, and scatter flows back.
#
# A node array is (n, p). A block's values are (p, size), and an edge array is its
# blocks in turn. The complete graph is never listed: its block is a run of the nodes
# after one tail. `p` is an argument so that a caller can make it a constant.

from libc.math cimport sqrt
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.union_find cimport unite


cdef enum:
    BLOCK = 256


cdef struct Edges:
    Py_ssize_t n, p, m
    const int32_t* ends  # (m, 2), tail and head; NULL for the complete graph
    const double* mass  # of each node; they sum to one on the complete graph
    # An edge carries conductance * flow, with |flow| <= bound. On the complete graph
    # that is the product of the ends' masses, and one block's bounds serve all.
    const double* conductance
    const double* bounds
    StopToken* token


cdef struct Block:
    Py_ssize_t first, size
    Py_ssize_t tail, head  # of its first edge, on the complete graph
    const double* bounds
    Py_ssize_t unwatched  # values passed since the last look at the token


cdef inline Block before_first_block() noexcept nogil:
    return Block(0, 0, 0, 1, NULL, 0)


cdef inline bint next_block(const Edges* edges, Block* block) noexcept nogil:
    # False after the last block, and also when interrupted.
    block.first += block.size
    block.unwatched += block.size * edges.p
    if block.unwatched > 100_000:
        block.unwatched = 0
        if interrupted(edges.token):
            return False
    if edges.ends:
        block.size = min(<Py_ssize_t>BLOCK, edges.m - block.first)
        block.bounds = edges.bounds + block.first
    else:
        block.head += block.size
        if block.head == edges.n:
            block.tail += 1
            block.head = block.tail + 1
        block.size = min(<Py_ssize_t>BLOCK, edges.n - block.head)
        block.bounds = edges.bounds
    return block.first < edges.m


cdef inline void gather(
    const Edges* edges, Block block, Py_ssize_t p, const double* nodes, double* out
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


cdef inline double conducted(
    const Edges* edges, Block block, const double* values
) noexcept nogil:
    # The sum of conductance * values.
    if edges.ends:
        return dot(edges.conductance + block.first, values, block.size)
    return edges.mass[block.tail] * dot(edges.mass + block.head, values, block.size)


cdef inline void scatter(
    const Edges* edges, Block block, Py_ssize_t p, const double* flow, double* nodes
) noexcept nogil:
    # Adds conductance * flow to nodes[tail], and takes it from nodes[head].
    cdef Py_ssize_t size = block.size, b, k
    cdef const int32_t* ends
    cdef const double* masses
    cdef double* tail
    cdef double* head
    cdef double weight, value
    if edges.ends:
        ends = edges.ends + 2 * block.first
        for b in range(size):
            tail, head = nodes + ends[2 * b] * p, nodes + ends[2 * b + 1] * p
            weight = edges.conductance[block.first + b]
            for k in range(p):
                value = weight * flow[k * size + b]
                tail[k] += value
                head[k] -= value
    else:
        for k in range(p):
            nodes[block.tail * p + k] += conducted(edges, block, flow + k * size)
        weight, masses = edges.mass[block.tail], edges.mass + block.head
        head = nodes + block.head * p
        for b in range(size):
            for k in range(p):
                head[b * p + k] -= weight * masses[b] * flow[k * size + b]


cdef inline void inner_products(
    Block block, Py_ssize_t p, const double* left, const double* right, double* out
) noexcept nogil:
    cdef Py_ssize_t size = block.size, b, k
    for b in range(size):
        out[b] = left[b] * right[b]
    for k in range(1, p):
        for b in range(size):
            out[b] += left[k * size + b] * right[k * size + b]


cdef inline void project(
    Block block, Py_ssize_t p, const double* values, double* out
) noexcept nogil:
    # Projects each edge's vector on the ball whose radius is its bound.
    cdef Py_ssize_t size = block.size, b, k
    cdef double[BLOCK] shrink
    cdef double bound, value
    if p == 1:
        for b in range(size):
            bound = block.bounds[b]
            value = values[b] if values[b] < bound else bound
            out[b] = value if value > -bound else -bound
        return
    inner_products(block, p, values, values, shrink)
    for b in range(size):
        value = block.bounds[b] / sqrt(shrink[b] + 1e-300)
        shrink[b] = value if value < 1 else 1
    for k in range(p):
        for b in range(size):
            out[k * size + b] = shrink[b] * values[k * size + b]


cdef inline void join(
    const Edges* edges, Block block, const double* slack, int32_t* clusters
) noexcept nogil:
    # Unites the ends of the edges whose slack is positive.
    cdef Py_ssize_t b
    cdef int32_t tail = <int32_t>block.tail, head
    for b in range(block.size):
        if slack[b] > 0:
            if edges.ends:
                tail = edges.ends[2 * (block.first + b)]
                head = edges.ends[2 * (block.first + b) + 1]
            else:
                head = <int32_t>(block.head + b)
            # Most pairs are siblings already.
            if clusters[tail] != clusters[head] or clusters[tail] < 0:
                unite(clusters, tail, head)
