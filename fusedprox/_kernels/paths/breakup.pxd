from libc.stdint cimport int32_t, uint8_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.flow.maxflow cimport Network
from fusedprox._kernels.paths.path_history cimport Line


cdef struct PathGraph:
    Network network
    const double* y
    const double* node_weight
    const double* edge_weight
    # For each link: its edge's weight if it leads down to another region, minus that if
    # it leads up, and 0 within a region. A node's `subgradient` is the sum of these.
    double* signed_weight
    double* subgradient
    uint8_t* side  # of each node, in the coming cut of its region
    bint has_uneven_weights, has_weightless  # of the nodes


# The line of the nodes as one region, with `cut_weight` added to their subgradient.
cdef Line line_of(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, double cut_weight
) noexcept nogil

# Returns the lam at which the region splits, and sets `side`; or infinity if the region
# stays fused from `now` to `horizon`.
cdef double find_breakup(
    PathGraph* graph, int32_t* nodes, Py_ssize_t size, const Line* line,
    double now, double horizon, StopToken* token,
) noexcept nogil

# Gives signed weights to the edges between the region's two sides.
cdef void open_cut(
    PathGraph* graph, const int32_t* nodes, Py_ssize_t size, int32_t* scratch
) noexcept nogil

# Lists the nodes connected to `seed` within its region and side. Returns their count.
cdef Py_ssize_t list_component(
    PathGraph* graph, int32_t seed, int32_t* component
) noexcept nogil
