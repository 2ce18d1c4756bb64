# Exact total variation on a graph: minimises
#     ½ Σ s_i (x_i − y_i)² + lam Σ w_e |x_i − x_j|.
# The functions trust their input: indices in range, finite weights that are not
# negative, y finite wherever s is positive, lam from 0 to infinity. One thread at a
# time may use an engine. A `token` may be NULL.
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken

# Opaque, so that a change to a stage does not rebuild the engine's callers.
cdef struct Engine

# Copies the graph. Edges may come in any order and direction; repeats add up, and
# self-loops are ignored. Either kind of weight may be NULL. Returns OK, NO_MEMORY, or
# TOO_LARGE from 2**30 nodes or edges; `engine[0]` is NULL unless it is OK.
cdef int engine_create(
    Engine** engine, Py_ssize_t n_nodes, Py_ssize_t n_edges, const int32_t* edges,
    const double* weights, const double* sample_weight,
) noexcept nogil

# Accepts NULL.
cdef void engine_free(Engine* engine) noexcept nogil

# Starts from the last flow, and allocates nothing. Returns OK or INTERRUPTED. `x` may
# overlap `y`, and is written only on OK. A node of weight zero gets its lowest optimal
# value, or 0 if its whole component has no weight.
cdef int engine_solve(
    Engine* engine, const double* y, double lam, double* x, StopToken* token
) noexcept nogil

# Makes the next solve start from no flow.
cdef void engine_forget(Engine* engine) noexcept nogil

# The next three describe the last call, which must have been a successful solve.

# The flow along each of the caller's edges: s (y − x) is each node's outflow.
cdef void engine_dual(const Engine* engine, double* dual) noexcept nogil

# Numbers the connected regions of one value by their first nodes, and counts them.
cdef Py_ssize_t engine_labels(Engine* engine, Py_ssize_t* labels) noexcept nogil

cdef double engine_gap(Engine* engine) noexcept nogil


cdef class GraphEngine:
    cdef Engine* engine
    cdef readonly Py_ssize_t n_nodes
