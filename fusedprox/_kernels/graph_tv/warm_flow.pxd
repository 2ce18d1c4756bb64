from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.graph_tv.problem cimport Crew, Problem


cdef enum:
    CLASHING = -1


# Edges in consecutive slots that share no node. On a lattice their tails are
# consecutive in `x`, as are their heads. Elsewhere `ends` has them, and `tail` is
# CLASHING if the edges may share nodes after all.
cdef struct Run:
    int32_t slot, tail, head, length


# The problem in single precision, with each edge in a slot. Chunk c is the runs from
# chunk_start[c] to chunk_start[c + 1], and shares nodes only with the chunks on either
# side. Chunk 2c has the nodes from node_start[c] to node_start[c + 1].
cdef struct Warm:
    Py_ssize_t n_slots, n_places, n_chunks, max_runs
    Py_ssize_t odd_start  # on a lattice, `x` has the even nodes, and from here the odd
    bint has_light  # whether some nodes are given more mass than they have
    Py_ssize_t n_sweeps  # so far
    float* x[2]
    float* flow[2]
    float* lightness  # 1 / mass; NULL for unit masses
    float* limit
    float* gain  # of an update; NULL for unit masses and no hubs, where it is 1/2
    int32_t* slot
    int32_t* chunk_start
    int32_t* node_start
    Run* runs
    int32_t* ends  # two for each slot; NULL on a lattice
    Arena arena


# Returns a Status. `warm` starts zeroed, and its arena is the caller's to free.
cdef int warm_init(Warm* warm, Problem* problem) noexcept nogil

# Moves the problem's flow, which is zero if `cold`, near to the optimum. An edge is
# left exactly full where its ends seem to differ. `value` has the last solution,
# unless `cold`, and gets an estimate for the nodes without mass. Returns a Status.
cdef int warm_up(
    Warm* warm, Problem* problem, double* value, bint cold, const Crew* crew
) noexcept nogil
