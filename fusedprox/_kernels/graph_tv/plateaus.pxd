from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.problem cimport Crew, Problem
from fusedprox._kernels.core.interrupt cimport StopToken

cdef enum:
    MAX_ROUNDS = 40


# The exact stage's arrays, each with a place for every node.
cdef struct Plateaus:
    Problem* problem
    double* value
    int32_t* sets  # union-find
    int32_t* order  # the nodes that are to be solved, part after part
    int32_t* stop  # at the start of a part in `order`, its end
    int32_t* visit  # scratch
    bint guessed  # whether the parts rest on a guess
    Py_ssize_t max_rounds  # of guesses, at least 1
    const double* weight  # the capacities are lam times these, rounded and clipped
    double lam


# Takes the problem's flow to the optimum, and sets `value`, with a bound on its error
# in `net.excess`. Nodes without mass start from the value they have. Returns a Status.
cdef int find_plateaus(Plateaus* plateaus, const Crew* crew) noexcept nogil

# Gives one value to neighbouring sets that agree within those bounds.
cdef void join_ties(Plateaus* plateaus) noexcept nogil

# Replaces the part order[low:high] by its connected pieces, and gives each its mean
# level. A piece that is a plateau gets a negative `stop`; any other is cut in two, the
# lower side first. Returns a Status.
cdef int solve_part(
    Plateaus* plateaus, Py_ssize_t low, Py_ssize_t high, StopToken* token
) noexcept nogil

# Lists the connected components as the parts. With `trust_flow`, full edges do not
# connect. Returns the number of nodes.
cdef Py_ssize_t guess_parts(Plateaus* plateaus, bint trust_flow) noexcept nogil
