from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.graph_tv.problem cimport Problem


# The exact stage's arrays, each with a place for every node.
cdef struct ExactStage:
    Problem* problem
    double* value
    int32_t* sets  # union-find of parts, then regions; a root holds minus its size
    int32_t* order  # the nodes that are to be solved, part after part
    int32_t* part_end  # at a part's start in `order`: its end, negated once solved
    int32_t* visit  # a part's nodes, breadth first
    bint guessed  # whether the parts rest on a guess
    Py_ssize_t max_rounds  # of guesses, at least 1
    # These share memory with other arrays, as `exact_init` says.
    int32_t* parent_arc  # of the spanning tree, by place in `visit`
    int32_t* next_waiting  # links the nodes whose tight edges that tree has put off
    double* boundary_outflow  # what a node sends out of its part
    double* error  # a bound on the rounding error of `value`
    # By root of `sets`: OUTSIDE to skip the set, -1 to list it, and then its next free
    # place in `order`. Also scratch space for the labels and for lam_max.
    int32_t* cursor
    int32_t* is_free  # whether a node of weight zero has yet to get its value
    Arena arena


# Replaces the part order[low:high] by its connected pieces, and gives each its mean
# level. A piece is either solved, as one region, or cut in two with the lower side
# first. Returns a Status.
cdef int solve_part(
    ExactStage* exact, Py_ssize_t low, Py_ssize_t high, StopToken* token
) noexcept nogil

# Solves the parts in order[low:stop], and all that they split into. Returns a Status.
cdef int solve_parts(
    ExactStage* exact, Py_ssize_t low, Py_ssize_t stop, StopToken* token
) noexcept nogil
