"""Gauss-Seidel sweeps with momentum on the dual problem, in single precision.

An update moves the flow on one edge so as to level its two ends, goes further by the
factor omega, and clips to the capacity. Each sweep starts from the last one's result,
extrapolated as in Nesterov's method, and overwrites the result of the one before.

A flow can be far larger than the values, and so is its rounding error. The values are
therefore moved by differences of stored flows, which are exact. Otherwise the momentum
would carry the values away from those that the flow implies.

warm_vector.h has the vector forms that compilers do not find. They must give the same
bits, so change both or neither.
"""

from fusedprox._kernels.core.avx512 cimport use_avx512
from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.problem cimport run_tasks


cdef extern from "graph_tv/warm_vector.h" nogil:
    ctypedef struct RunArrays "fusedprox_edges":
        const float* last
        float* next
        const float* limit
        const float* gains
        Py_ssize_t length
        float omega, momentum

    void relax_lattice_avx512 "fusedprox_relax_lattice_avx512" (
        const RunArrays* edges, float* x, const float* inverse_weight, Py_ssize_t tails,
        Py_ssize_t heads,
    )
    Py_ssize_t relax_diagonal_avx2 "fusedprox_relax_diagonal_avx2" (
        const RunArrays* edges, float* x, const float* inverse_weight, Py_ssize_t tails,
        const int32_t* heads, Py_ssize_t start,
    )


cdef enum:
    MAX_TILES = 32
    EDGES_BETWEEN_POLLS = 1 << 20

cdef Vectors VECTORS = PORTABLE
if use_avx2():
    VECTORS = AVX512 if use_avx512() else AVX2


cdef Vectors widest_vectors() noexcept nogil:
    return VECTORS


# Some sweeps, with the chunks cut into tiles. Half-sweep h updates the chunks of its
# own parity, each after its two neighbours have had half-sweep h - 1. Every order that
# respects this gives the same bits.
cdef struct SweepBatch:
    const Sweeps* sweeps
    Py_ssize_t depth, n_tiles
    Py_ssize_t start[MAX_TILES + 1]
    SweepStep steps[MAX_DEPTH]
    Vectors widest_loop[MAX_TILES]


cdef inline void relax_edges(
    RunArrays edges, unaliased next, unaliased tail, unaliased head,
    const float* tail_inverse, const float* head_inverse, bint weighted,
) noexcept nogil:
    # Edges that share no node, with consecutive tails and heads. Unless `weighted`,
    # the gains are 1/2 and the inverse weights are never read.
    cdef Py_ssize_t i
    cdef float gain = edges.omega / 2, carried, moved
    for i in range(edges.length):
        if weighted:
            gain = edges.omega * edges.gains[i]
        carried = edges.momentum * (edges.last[i] - next[i])
        moved = carried + gain * (tail[i] - head[i])
        next[i] = clipped(edges.last[i] + moved, edges.limit[i])
        moved = (next[i] - edges.last[i]) - carried
        tail[i] -= moved * tail_inverse[i] if weighted else moved
        head[i] += moved * head_inverse[i] if weighted else moved


cdef inline void relax_lattice(
    RunArrays edges, float* x, const float* inverse_weight, EdgeRun run
) noexcept nogil:
    # A constant flag lets the compiler vectorise each call.
    if inverse_weight == NULL:
        relax_edges(edges, edges.next, x + run.tail, x + run.head, NULL, NULL, False)
    else:
        relax_edges(
            edges, edges.next, x + run.tail, x + run.head, inverse_weight + run.tail,
            inverse_weight + run.head, True,
        )


cdef inline void relax_in_turn(
    RunArrays edges, float* x, const float* inverse, Py_ssize_t tails,
    const int32_t* heads, Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # The same update, on the edges start..stop of a diagonal, which may share nodes.
    cdef Py_ssize_t i, tail, head
    cdef float gain = edges.omega / 2, carried, moved
    for i in range(start, stop):
        tail, head = tails + i, heads[i] & ~SHARES_NODES
        if edges.gains != NULL:
            gain = edges.omega * edges.gains[i]
        carried = edges.momentum * (edges.last[i] - edges.next[i])
        moved = carried + gain * (x[tail] - x[head])
        edges.next[i] = clipped(edges.last[i] + moved, edges.limit[i])
        moved = (edges.next[i] - edges.last[i]) - carried
        x[tail] -= moved if inverse == NULL else moved * inverse[tail]
        x[head] += moved if inverse == NULL else moved * inverse[head]


cdef inline Vectors relax_diagonals(
    RunArrays edges, float* x, const float* inverse, const int32_t* heads, EdgeRun run,
    Vectors vectors,
) noexcept nogil:
    # `edges` and `heads` start at the run's first slot.
    cdef Py_ssize_t _diagonal, start, stop
    if run.length < N_LANES:
        vectors = PORTABLE
    for _diagonal in range(run.n_diagonals):
        start, stop = 0, run.length
        while start < run.length:
            if vectors != PORTABLE:
                start = relax_diagonal_avx2(&edges, x, inverse, run.tail, heads, start)
                stop = min(start + N_LANES, run.length)
            relax_in_turn(edges, x, inverse, run.tail, heads, start, stop)
            start = stop
        edges.last += run.length
        edges.next += run.length
        edges.limit += run.length
        if edges.gains != NULL:
            edges.gains += run.length
        heads += run.length
    return vectors


cdef inline Vectors relax_run(
    const Sweeps* sweeps, EdgeRun run, SweepStep step, Vectors vectors
) noexcept nogil:
    # Returns the loop that did the work, for the tests of the fallbacks.
    cdef float* x = sweeps.x[1 - step.parity]
    cdef RunArrays edges = RunArrays(
        sweeps.flow[step.parity] + run.slot, sweeps.flow[1 - step.parity] + run.slot,
        sweeps.limit + run.slot, NULL, run.length, step.omega, step.momentum,
    )
    if sweeps.gain != NULL:
        edges.gains = sweeps.gain + run.slot
    if sweeps.heads != NULL:
        return relax_diagonals(
            edges, x, sweeps.inverse_weight, sweeps.heads + run.slot, run, vectors
        )
    if vectors == AVX512:
        # The constant lets the compiler drop the weights from the first call's loop.
        if sweeps.inverse_weight == NULL:
            relax_lattice_avx512(&edges, x, NULL, run.tail, run.head)
        else:
            relax_lattice_avx512(&edges, x, sweeps.inverse_weight, run.tail, run.head)
        return AVX512
    relax_lattice(edges, x, sweeps.inverse_weight, run)
    return vectors


cdef inline void relax_chunk(
    const Sweeps* sweeps, Py_ssize_t chunk, SweepStep step, Vectors vectors,
    Vectors* widest,
) noexcept nogil:
    # An even chunk is the first of a sweep to touch its nodes.
    cdef Py_ssize_t k, start, length
    cdef const float* last = sweeps.x[step.parity]
    cdef float* next = sweeps.x[1 - step.parity]
    if chunk % 2 == 0:
        start = sweeps.node_start[chunk // 2]
        length = sweeps.node_start[chunk // 2 + 1] - start
        if sweeps.places.odd_start:
            start, length = start // 2, (length + 1) // 2
            extrapolate(next + start, last + start, length, step.momentum)
            start += sweeps.places.odd_start
        extrapolate(next + start, last + start, length, step.momentum)
    for k in range(sweeps.chunk_start[chunk], sweeps.chunk_start[chunk + 1]):
        widest[0] = max(widest[0], relax_run(sweeps, sweeps.runs[k], step, vectors))


cdef avx2_void relax_chunk_avx2(
    const Sweeps* sweeps, Py_ssize_t chunk, SweepStep step, Vectors* widest
) noexcept nogil:
    relax_chunk(sweeps, chunk, step, AVX2, widest)


cdef avx512_void relax_chunk_avx512(
    const Sweeps* sweeps, Py_ssize_t chunk, SweepStep step, Vectors* widest
) noexcept nogil:
    relax_chunk(sweeps, chunk, step, AVX512, widest)


cdef int relax_tile(
    SweepBatch* batch, Py_ssize_t tile, Py_ssize_t start, Py_ssize_t stop,
    Py_ssize_t start_slope, Py_ssize_t stop_slope, StopToken* token,
) noexcept nogil:
    # Half-sweep h covers start + h * start_slope..stop + h * stop_slope. Each
    # follows a chunk behind the last, so that a chunk stays in the cache for them all.
    cdef const Sweeps* sweeps = batch.sweeps
    cdef Py_ssize_t front, h, chunk, since_poll = 0
    cdef Vectors widest = PORTABLE
    for front in range(start, stop + 4 * batch.depth, 2):
        for h in range(2 * batch.depth):
            chunk = front - h
            if not start + h * start_slope <= chunk < stop + h * stop_slope:
                continue
            if VECTORS == AVX512 and sweeps.heads == NULL:
                relax_chunk_avx512(sweeps, chunk, batch.steps[h // 2], &widest)
            elif VECTORS != PORTABLE:
                relax_chunk_avx2(sweeps, chunk, batch.steps[h // 2], &widest)
            else:
                relax_chunk(sweeps, chunk, batch.steps[h // 2], PORTABLE, &widest)
            since_poll += sweeps.n_slots
            if since_poll > sweeps.n_chunks * EDGES_BETWEEN_POLLS:
                since_poll = 0
                if interrupted(token):
                    return INTERRUPTED
    batch.widest_loop[tile] = widest
    return OK


cdef void cut_tiles(SweepBatch* batch, Py_ssize_t n_threads) noexcept nogil:
    # Tiles start on even chunks, have about as many nodes each, and are so wide that
    # the triangles between them do not meet. Shallow passes keep the triangles small.
    cdef const Sweeps* sweeps = batch.sweeps
    cdef Py_ssize_t n_tiles = min(n_threads, MAX_TILES), chunk, width, count = 1
    cdef Py_ssize_t share = sweeps.node_start[(sweeps.n_chunks + 1) // 2] // n_tiles
    batch.depth = MAX_DEPTH
    if n_tiles > 1:
        batch.depth = max(2, min(MAX_DEPTH, sweeps.n_chunks // (16 * n_tiles)))
    width = 4 * batch.depth
    batch.start[0] = 0
    for chunk in range(0, sweeps.n_chunks - width, 2):
        if count < n_tiles and chunk >= batch.start[count - 1] + width:
            if sweeps.node_start[chunk // 2] >= count * share:
                batch.start[count] = chunk
                count += 1
    batch.start[count], batch.n_tiles = sweeps.n_chunks, count


cdef int relax_trapezoid(void* work, Py_ssize_t tile, StopToken* token) noexcept nogil:
    # All of a tile that does not depend on the tiles beside it.
    cdef SweepBatch* batch = <SweepBatch*>work
    return relax_tile(
        batch, tile, batch.start[tile], batch.start[tile + 1],
        tile > 0, -(tile + 1 < batch.n_tiles), token,
    )


cdef int relax_triangle(void* work, Py_ssize_t tile, StopToken* token) noexcept nogil:
    # What the trapezoids left between this tile and the next.
    cdef SweepBatch* batch = <SweepBatch*>work
    cdef Py_ssize_t border = batch.start[tile + 1]
    return relax_tile(batch, tile, border, border, -1, 1, token)


cdef int run_sweeps(
    Sweeps* sweeps, Py_ssize_t n_sweeps, Momentum* momentum, const Workers* workers
) noexcept nogil:
    cdef SweepBatch batch
    cdef Py_ssize_t k
    cdef int status = OK
    batch.sweeps = sweeps
    cut_tiles(&batch, workers.size)
    while n_sweeps > 0 and status == OK:
        batch.depth = min(batch.depth, n_sweeps)
        for k in range(batch.depth):
            batch.steps[k] = next_step(sweeps, momentum)
        n_sweeps -= batch.depth
        status = run_tasks(workers, relax_trapezoid, &batch, batch.n_tiles)
        if status == OK:
            sweeps.widest_loop = max(sweeps.widest_loop, batch.widest_loop[0])
            status = run_tasks(workers, relax_triangle, &batch, batch.n_tiles - 1)
    return status
