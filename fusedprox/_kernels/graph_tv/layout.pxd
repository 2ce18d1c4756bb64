# Numbers a graph's nodes and edges so that neighbours lie close together in memory.
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.problem cimport (
    FOREST, IRREGULAR, LATTICE, MAX_OFFSETS, Problem,
)
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Link, Network, network_init, network_link,
)
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport OK

cdef enum:
    # Below this, an offset other than 1 gives runs too short for vector instructions.
    MIN_OFFSET = 8


cdef inline bint find_offsets(
    Problem* problem, Py_ssize_t n, Py_ssize_t m
) noexcept nogil:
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
    problem.n_offsets = <int>count
    return count > 1 and count * n <= min(3 * m, OUTSIDE // 2)


cdef inline void renumber(
    Problem* problem, int32_t* node_source, int32_t* arc_source
) noexcept nogil:
    # Breadth first, so that an edge stays within a level or joins it to the next.
    cdef Network net = problem.net
    cdef int32_t* ends = problem.ends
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
            # Each write counts only if the counter then moves: branches would miss.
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


cdef inline int lay_out_graph(
    Problem* problem, Py_ssize_t n, Py_ssize_t m, const int32_t* edges,
    const double* weights, int32_t* node_source, int32_t* arc_source,
) noexcept nogil:
    # Builds the problem's network, without the edges of weight zero, and returns a
    # Status. Node v is the caller's node_source[v], and edge e the caller's arc
    # arc_source[e]. A lattice keeps its numbering: it leaves the first array alone, and
    # the second too if it has all its edges.
    cdef int32_t* ends = problem.ends
    cdef Py_ssize_t e, count = 0, kept = 0
    cdef int status
    for e in range(m):
        ends[2 * count], ends[2 * count + 1] = edges[2 * e], edges[2 * e + 1]
        count += weights == NULL or weights[e] > 0
    if find_offsets(problem, n, count):
        problem.shape = LATTICE
        for e in range(m if count < m else 0):
            arc_source[kept] = <int32_t>(2 * e)
            kept += weights[e] > 0
        return network_init(&problem.net, n, count, ends)

    if count < m:
        for e in range(m):
            # A self-loop holds the place of an edge of weight zero.
            ends[2 * e], ends[2 * e + 1] = edges[2 * e], edges[2 * e + (weights[e] > 0)]
    status = network_init(&problem.net, n, m, ends)
    if status == OK:
        renumber(problem, node_source, arc_source)
    return status
