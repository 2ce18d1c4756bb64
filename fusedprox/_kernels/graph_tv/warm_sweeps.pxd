from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.graph_tv.problem cimport Workers


cdef extern from "graph_tv/warm_vector.h" nogil:
    ctypedef float* unaliased "float *__restrict"
    ctypedef void avx512_void "FUSEDPROX_AVX512 void"  # as `avx2_void`
    # A flag on the first of N_LANES heads, whose edges must be taken one by one.
    const int32_t SHARES_NODES "FUSEDPROX_SHARES_NODES"

cdef enum:
    MAX_AXES = 4  # of a box that is swept by lines
    MAX_DEPTH = 16  # the sweeps that one pass over memory makes
    N_LANES = 8  # the edges of an irregular graph that a vector holds

# Which sweeps the slots and places are assigned for.
cdef enum Layout:
    UNASSIGNED
    BY_EDGES
    BY_LINES

cdef enum Vectors:
    PORTABLE
    AVX2
    AVX512


# Edges in consecutive slots whose tails are consecutive in `x`. On a lattice their
# heads are too, and they share no node. Elsewhere `heads` has those, and the next
# slots may hold further diagonals with the same tails.
cdef struct EdgeRun:
    int32_t slot, tail, head, length, n_diagonals


# Where the nodes are in `x`. Read it through `place_of`.
cdef struct Places:
    # For single edges of a lattice, `x` has the even nodes, and from here the odd.
    Py_ssize_t odd_start
    int32_t* table  # NULL on a lattice


# An axis of a box. Each of its lines has `length` nodes, which are `stride` apart.
cdef struct Axis:
    Py_ssize_t stride, length, n_lines, first_slot


# The problem in single precision, with each edge in a slot and each node in a place.
# Chunk c is the runs from chunk_start[c] to chunk_start[c + 1], and shares nodes only
# with the chunks on either side. Chunk 2c has nodes node_start[c]..node_start[c + 1].
cdef struct Sweeps:
    Py_ssize_t n_slots, n_places, n_chunks, max_runs
    Places places
    Layout layout
    Py_ssize_t n_axes  # 0 unless the graph is a box
    bint lines_stalled  # since the last cold start
    Axis axes[MAX_AXES]
    void* line_workspace
    bint is_padded  # whether some nodes are given more weight than they have
    Py_ssize_t n_sweeps  # so far
    Vectors widest_loop  # of those that have run
    float* x[2]  # after the latest even sweep, and after the latest odd one
    float* flow[2]
    float* data  # less their centre; set only for continuation
    float* inverse_weight  # NULL for unit weights
    float* limit  # the capacity
    # The gain of an edge's update or, by lines, the inverse weight of its tail. It is
    # NULL for unit weights and no hubs.
    float* gain
    int32_t* slot
    int32_t* chunk_start
    int32_t* node_start
    EdgeRun* runs
    int32_t* heads  # the place of each slot's head; NULL on a lattice
    Arena arena


cdef struct Momentum:
    Py_ssize_t age, max_age  # it grows with the sweeps since it was last dropped
    float omega  # the factor of over-relaxation


cdef struct SweepStep:
    int parity
    float omega, momentum


cdef inline SweepStep next_step(Sweeps* sweeps, Momentum* momentum) noexcept nogil:
    # Nesterov's factor is age / (age + 3); a little less is more stable.
    cdef SweepStep step = SweepStep(
        sweeps.n_sweeps & 1, momentum.omega, momentum.age / (momentum.age + 3.5)
    )
    sweeps.n_sweeps += 1
    momentum.age += momentum.age < momentum.max_age
    return step


cdef inline void extrapolate(
    unaliased next, const float* last, Py_ssize_t length, float momentum
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(length):
        next[i] = last[i] + momentum * (last[i] - next[i])


cdef inline Py_ssize_t place_of(Places places, Py_ssize_t v) noexcept nogil:
    if places.table != NULL:
        return places.table[v]
    # With even and odd nodes apart, edges v -- v + 1 form runs like any others.
    return (v >> 1) + (v & 1) * places.odd_start if places.odd_start else v


cdef inline float clipped(float value, float limit) noexcept nogil:
    value = value if value < limit else limit
    return value if value > -limit else -limit


# The widest that this processor has, and that are not switched off.
cdef Vectors widest_vectors() noexcept nogil

# Returns a Status. The bits do not depend on the workers or on the processor.
cdef int run_sweeps(
    Sweeps* sweeps, Py_ssize_t n_sweeps, Momentum* momentum, const Workers* workers
) noexcept nogil
