from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.graph_tv.exact_part cimport ExactStage
from fusedprox._kernels.graph_tv.problem cimport Problem, Workers

cdef enum:
    MIN_LEVEL_SET_SIZE = 2048  # nodes: with fewer, a cut is as quick as an estimate


# Returns a Status. `exact` starts zeroed, and its arena is the caller's to free.
cdef int exact_init(ExactStage* exact, Problem* problem) noexcept nogil

# Takes the problem's flow to the optimum, and sets `value` and `error`. Nodes of weight
# zero start from the value that they have. Returns a Status.
cdef int find_regions(ExactStage* exact, const Workers* workers) noexcept nogil

# Gives one value to neighbouring sets that agree within their errors.
cdef void join_ties(ExactStage* exact) noexcept nogil

# Gives each node of weight zero its lowest optimal value, and each node its own set.
cdef void lower_unweighted(ExactStage* exact) noexcept nogil

# One step of Dinkelbach's method: raises `lam` to the largest ratio of supply to
# boundary weight among the components' minimum cuts. With `by_level`, a large component
# offers the best level set of `value` instead. Returns a Status.
cdef int raise_bound(
    ExactStage* exact, double* lam, bint by_level, StopToken* token
) noexcept nogil
