# The graph of the clusters that have formed so far, and convex clustering on it:
#     minimise ½ Σ weight_v ‖a_v − mean_v‖² + lam Σ edge_weight_e ‖a_tail − a_head‖.
from libc.stdint cimport int32_t, uint8_t

from fusedprox._kernels.core.interrupt cimport StopToken


cdef struct ClusterGraph:
    Py_ssize_t n, m, p
    double* weight  # of each node
    double* mean  # (n, p)
    int32_t* ends  # (m, 2)
    double* edge_weight
    # For the L2 norm, the (m, p) dual variable of the last solve, over its lam.
    # NULL for the L1 norm.
    double* flow


# The centroids at one lam, and their derivatives in lam. Both are (n, p).
cdef struct Centroids:
    double* position
    double* velocity


# Solves the L1 problem exactly in columns start..stop. Returns a Status.
cdef int solve_l1_columns(
    const ClusterGraph* graph, double lam, Py_ssize_t start, Py_ssize_t stop,
    Centroids out, StopToken* token,
) noexcept nogil

# Solves the L2 problem until no flow changes by `tol` of its bound in a sweep over the
# edges, or for `max_sweeps`. The first solve must be at a lam of zero.
cdef void solve_l2(
    ClusterGraph* graph, double lam, double tol, Py_ssize_t max_sweeps, Centroids out,
    StopToken* token,
) noexcept nogil

# Marks the edges whose ends have fused in the last solve, and counts them.
cdef Py_ssize_t mark_fused(
    const ClusterGraph* graph, double lam, const double* position, uint8_t* fused
) noexcept nogil

# Writes to `out` the graph in which node v has become node group[v] of `out.n`, and
# carries the centroids over. The two graphs must not overlap. Returns a Status.
cdef int contract(
    const ClusterGraph* graph, const int32_t* group, ClusterGraph* out,
    Centroids centroids, Centroids out_centroids, StopToken* token,
) noexcept nogil
