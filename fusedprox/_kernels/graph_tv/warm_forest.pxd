from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.graph_tv.problem cimport Problem
from fusedprox._kernels.core.interrupt cimport StopToken


# Where a derivative's slope changes. A knot is in two pairing heaps, one for each end.
cdef struct Knot:
    double place
    double bend  # the change of slope; NaN once either heap has given the knot up
    int32_t child[2]
    int32_t sibling[2]


cdef struct Forest:
    Knot* knots  # 2v and 2v + 1 are where node v's message is clipped
    int32_t* top  # of node v's two heaps, at 2v and 2v + 1
    Arena arena


# Returns a Status. `forest` starts zeroed, and its arena is the caller's to free.
cdef int forest_init(Forest* forest, Py_ssize_t n_nodes) noexcept nogil

# Fills the edges whose ends differ at the optimum, and empties the others. `value`
# gets an estimate of the solution. Returns a Status.
cdef int find_full_edges(
    Forest* forest, Problem* problem, double* value, StopToken* token
) noexcept nogil
