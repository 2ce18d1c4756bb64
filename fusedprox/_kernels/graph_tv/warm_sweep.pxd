# The inner loops of warm_flow.pyx: one chunk's share of one sweep.
#
# Values and flows each have two arrays, which take turns. Sweep t starts from those of
# turn t & 1, carried on by their change since the sweep before, and overwrites that
# sweep's with its result.
#
# warm_vector.h has the vector forms that compilers do not find. They must give the same
# bits, so change both or neither.
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.warm_flow cimport CLASHING, Run, Warm


cdef extern from "graph_tv/warm_vector.h" nogil:
    ctypedef float* unaliased "float *__restrict"
    ctypedef void avx512_void "FUSEDPROX_AVX512 void"  # as `avx2_void`

    ctypedef struct Edges "fusedprox_edges":
        const float* last
        float* next
        const float* limit
        const float* gains
        Py_ssize_t length
        float omega, momentum

    bint use_avx512 "fusedprox_use_avx512" ()
    void relax_lattice_avx512 "fusedprox_relax_lattice_avx512" (
        const Edges* edges, float* x, const float* lightness, Py_ssize_t tails,
        Py_ssize_t heads,
    )
    Py_ssize_t relax_pairs_avx2 "fusedprox_relax_pairs_avx2" (
        const Edges* edges, float* x, const float* lightness, const int32_t* ends
    )


cdef enum Vectors:
    PORTABLE
    AVX2
    AVX512


cdef struct Step:
    int turn
    float omega, momentum


cdef inline float clipped(float value, float limit) noexcept nogil:
    value = value if value < limit else limit
    return value if value > -limit else -limit


cdef inline void carry_on(
    unaliased next, const float* last, Py_ssize_t length, float momentum
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(length):
        next[i] = last[i] + momentum * (last[i] - next[i])


cdef inline void relax_edges(
    Edges edges, unaliased next, unaliased tail, unaliased head,
    const float* tail_lightness, const float* head_lightness, bint weighted, bint even,
) noexcept nogil:
    # Edges that share no node, with consecutive tails and heads. The flags are for
    # masses and for gains of 1/2; the arrays that they rule out are never read.
    cdef Py_ssize_t i
    cdef float gain = edges.omega / 2, start, moved
    for i in range(edges.length):
        if not even:
            gain = edges.omega * edges.gains[i]
        start = edges.last[i] + edges.momentum * (edges.last[i] - next[i])
        next[i] = clipped(start + gain * (tail[i] - head[i]), edges.limit[i])
        moved = next[i] - start
        tail[i] -= moved * tail_lightness[i] if weighted else moved
        head[i] += moved * head_lightness[i] if weighted else moved


cdef inline void relax_lattice(
    Edges edges, float* x, const float* lightness, Run run
) noexcept nogil:
    # Constant flags let the compiler vectorise each call.
    if lightness == NULL:
        relax_edges(
            edges, edges.next, x + run.tail, x + run.head, NULL, NULL, False, True
        )
    else:
        relax_edges(
            edges, edges.next, x + run.tail, x + run.head, lightness + run.tail,
            lightness + run.head, True, False,
        )


cdef inline void relax_pairs(
    Edges edges, float* x, const float* lightness, const int32_t* ends, Py_ssize_t done
) noexcept nogil:
    # The same update, on edges that may share nodes, but for the first `done`.
    cdef Py_ssize_t i, tail, head
    cdef float gain = edges.omega / 2, start, moved
    for i in range(done, edges.length):
        tail, head = ends[2 * i], ends[2 * i + 1]
        if edges.gains != NULL:
            gain = edges.omega * edges.gains[i]
        start = edges.last[i] + edges.momentum * (edges.last[i] - edges.next[i])
        edges.next[i] = clipped(start + gain * (x[tail] - x[head]), edges.limit[i])
        moved = edges.next[i] - start
        x[tail] -= moved if lightness == NULL else moved * lightness[tail]
        x[head] += moved if lightness == NULL else moved * lightness[head]


cdef inline void relax_run(
    const Warm* warm, Run run, Step step, Vectors vectors
) noexcept nogil:
    cdef float* x = warm.x[1 - step.turn]
    cdef const int32_t* ends
    cdef Py_ssize_t done = 0
    cdef Edges edges = Edges(
        warm.flow[step.turn] + run.slot, warm.flow[1 - step.turn] + run.slot,
        warm.limit + run.slot, NULL, run.length, step.omega, step.momentum,
    )
    if warm.gain != NULL:
        edges.gains = warm.gain + run.slot
    if warm.ends != NULL:
        ends = warm.ends + 2 * run.slot
        if vectors != PORTABLE and run.tail != CLASHING:
            done = relax_pairs_avx2(&edges, x, warm.lightness, ends)
        relax_pairs(edges, x, warm.lightness, ends, done)
    elif vectors == AVX512:
        relax_lattice_avx512(&edges, x, warm.lightness, run.tail, run.head)
    else:
        relax_lattice(edges, x, warm.lightness, run)


cdef inline void relax_chunk(
    const Warm* warm, Py_ssize_t chunk, Step step, Vectors vectors
) noexcept nogil:
    # An even chunk is the first of a sweep to touch its nodes.
    cdef Py_ssize_t k, start, length
    cdef const float* last = warm.x[step.turn]
    cdef float* next = warm.x[1 - step.turn]
    if chunk % 2 == 0:
        start = warm.node_start[chunk // 2]
        length = warm.node_start[chunk // 2 + 1] - start
        if warm.odd_start:
            start, length = start // 2, (length + 1) // 2
            carry_on(next + start, last + start, length, step.momentum)
            start += warm.odd_start
        carry_on(next + start, last + start, length, step.momentum)
    for k in range(warm.chunk_start[chunk], warm.chunk_start[chunk + 1]):
        relax_run(warm, warm.runs[k], step, vectors)
