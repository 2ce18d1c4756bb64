"""The order in which the sweeps take the edges of an irregular graph.

The edges are stored as the jagged diagonals of a sparse matrix (Saad 1989). The nodes
of a band are sorted by their number of edges as tails, most first, and diagonal j has
edge j of each node that has so many. Its tails are therefore consecutive, and only its
heads must be gathered and scattered. Chunk c is the diagonals of band c.

A sweep takes the slots in order. It can take N_LANES at once if they share no node, so
each tail's edges are dealt to the diagonals in a way that makes this likely.
"""

from libc.stdint cimport int32_t
from libc.string cimport memset

from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.graph_tv.warm_sweeps cimport N_LANES, SHARES_NODES, EdgeRun

cdef enum:
    MIN_BAND = 1024  # nodes: among fewer, the edges of one vector often share a head
    # Near nodes share neighbours, so tails with as many edges are taken this far apart.
    STRIDE = 16
    WINDOW = 1024  # nodes that are shuffled so, few enough to stay in the cache
    MAX_TRIES = 2 * N_LANES  # of a tail's edges, for one that shares no node


# Views of arrays that are dead until the first sweep.
cdef struct Scratch:
    int32_t* first_edge  # of each node as a tail; the end is in the spare line
    int32_t* node_at  # by place
    int32_t* next_place  # by number of edges
    int32_t* dealt  # a node's edges, from its first: those dealt so far, then the rest
    int32_t* taken_by  # by node: the first slot of the last vector that had it


cdef void sort_band(
    Sweeps* sweeps, Scratch scratch, Py_ssize_t start, Py_ssize_t stop
) noexcept nogil:
    # Places the nodes start..stop by a counting sort, and adds their chunk. Diagonals
    # of one length form one run.
    cdef const int32_t* first_edge = scratch.first_edge
    cdef int32_t* next_place = scratch.next_place
    cdef int32_t slot = first_edge[start], length = <int32_t>(stop - start), n_tails
    cdef int32_t count, most = 0, last = 0, n_runs = sweeps.chunk_start[sweeps.n_chunks]
    cdef Py_ssize_t k, v
    for v in range(start, stop):
        most = max(most, first_edge[v + 1] - first_edge[v])
    memset(next_place, 0, (most + 1) * sizeof(int32_t))
    for v in range(start, stop):
        next_place[first_edge[v + 1] - first_edge[v]] += 1
    for count in range(most + 1):
        n_tails = next_place[count]
        if n_tails > 0 and count > 0:
            sweeps.runs[n_runs] = EdgeRun(slot, <int32_t>start, 0, length, count - last)
            n_runs, slot, last = n_runs + 1, slot + length * (count - last), count
        length -= n_tails
        next_place[count] = <int32_t>start + length
    for k in range(((stop - start - 1) // WINDOW + 1) * WINDOW):
        # The transpose of each window, as a matrix with rows of STRIDE nodes.
        v = start + k - k % WINDOW + k * STRIDE % WINDOW + k * STRIDE // WINDOW % STRIDE
        if v < stop:
            count = first_edge[v + 1] - first_edge[v]
            sweeps.places.table[v] = next_place[count]
            scratch.node_at[next_place[count]] = <int32_t>v
            next_place[count] += 1
    sweeps.node_start[sweeps.n_chunks // 2 + 1] = <int32_t>stop
    sweeps.n_chunks += 1
    sweeps.chunk_start[sweeps.n_chunks] = n_runs


cdef inline void deal_vector(
    Sweeps* sweeps, const int32_t* ends, Scratch scratch, const int32_t* tails,
    Py_ssize_t n_tails, Py_ssize_t diagonal, int32_t slot,
) noexcept nogil:
    # Gives one edge of each tail to the slots from `slot` on.
    cdef int32_t* dealt = scratch.dealt
    cdef Py_ssize_t lane, k, turn, last
    cdef int32_t head
    cdef bint shares_nodes = False
    for lane in range(n_tails):
        scratch.taken_by[tails[lane]] = slot
    for lane in range(n_tails):
        k = turn = scratch.first_edge[tails[lane]] + diagonal
        head = ends[2 * dealt[k] + 1]
        if scratch.taken_by[head] == slot:
            last = min(scratch.first_edge[tails[lane] + 1] - 1, turn + MAX_TRIES)
            while scratch.taken_by[head] == slot and k < last:
                k += 1
                head = ends[2 * dealt[k] + 1]
            shares_nodes |= scratch.taken_by[head] == slot
            dealt[turn], dealt[k] = dealt[k], dealt[turn]
        scratch.taken_by[head] = slot
        sweeps.slot[dealt[turn]] = <int32_t>(slot + lane)
        sweeps.heads[slot + lane] = sweeps.places.table[head]
    if shares_nodes:
        sweeps.heads[slot] |= SHARES_NODES


cdef inline void prefetch_edges(
    const Sweeps* sweeps, const int32_t* ends, Scratch scratch, EdgeRun run, int32_t i
) noexcept nogil:
    # Those of the vector of tails from i on.
    cdef Py_ssize_t lane, e
    for lane in range(i, min(i + N_LANES, run.length)):
        e = scratch.first_edge[scratch.node_at[run.tail + lane]]
        prefetch(ends + 2 * e)
        prefetch(scratch.dealt + e)
        prefetch(sweeps.slot + e)


cdef void deal_chunk(
    Sweeps* sweeps, const int32_t* ends, Scratch scratch, Py_ssize_t chunk
) noexcept nogil:
    # One vector of tails after another, so that their edges stay in the cache.
    cdef Py_ssize_t start = sweeps.chunk_start[chunk], k, diagonal
    cdef Py_ssize_t stop = sweeps.chunk_start[chunk + 1]
    cdef int32_t i = 0, j
    cdef EdgeRun run
    while start < stop and i < sweeps.runs[start].length:
        prefetch_edges(sweeps, ends, scratch, sweeps.runs[start], i + N_LANES)
        diagonal = 0
        for k in range(start, stop):
            run = sweeps.runs[k]
            if run.length <= i:
                break
            for j in range(run.n_diagonals):
                deal_vector(
                    sweeps, ends, scratch, scratch.node_at + run.tail + i,
                    min(run.length - i, N_LANES), diagonal + j,
                    run.slot + j * run.length + i,
                )
            diagonal += run.n_diagonals
        i += N_LANES


cdef void assign_diagonals(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    cdef const int32_t* ends = problem.ends
    cdef Py_ssize_t n = problem.net.n_nodes, m = problem.net.n_edges
    cdef Py_ssize_t e, v, chunk, start, stop = 0, reach = 0
    cdef Scratch scratch = Scratch(
        first_edge=<int32_t*>sweeps.x[0],
        node_at=problem.net.queue,
        next_place=<int32_t*>sweeps.limit,
        dealt=<int32_t*>sweeps.flow[0],
        taken_by=<int32_t*>problem.net.excess,
    )
    cdef int32_t* first_edge = scratch.first_edge
    memset(scratch.taken_by, -1, n * sizeof(int32_t))
    memset(first_edge, 0, (n + 1) * sizeof(int32_t))
    for e in range(m):
        first_edge[ends[2 * e] + 1] = <int32_t>(e + 1)
        scratch.dealt[e] = <int32_t>e
    for v in range(n):
        first_edge[v + 1] = max(first_edge[v], first_edge[v + 1])
    while stop < n:
        start, stop = stop, min(max(stop + MIN_BAND, reach + 1), n)
        for e in range(first_edge[start], first_edge[stop]):
            reach = max(reach, ends[2 * e + 1])
        sort_band(sweeps, scratch, start, stop)
    for chunk in range(sweeps.n_chunks):
        deal_chunk(sweeps, ends, scratch, chunk)
