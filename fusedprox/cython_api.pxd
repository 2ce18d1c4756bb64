# The public Cython interface of fusedprox. Its functions run without the GIL, on the
# same kernels as the Python functions of the same names, and compute in double.
#
# `out` may overlap any input. A weight array may be None, for weights of 1. A lam may
# be infinite. Where a sample weight is zero, y has no data and may be NaN.
from cython cimport floating
from libc.stdint cimport int32_t

# What the functions return. After an error, `out` is as it was.
cdef enum:
    FUSEDPROX_OK = 0
    FUSEDPROX_LENGTH_MISMATCH = -1  # an array, or the workspace, has the wrong length
    FUSEDPROX_BAD_PENALTY = -2  # a lam or a weight is negative, NaN or otherwise unfit
    FUSEDPROX_NOT_FINITE = -3  # the data has NaN, or a magnitude above 1e150
    FUSEDPROX_NO_MEMORY = -4
    FUSEDPROX_TOO_LARGE = -5  # 2**31 entries or more; for a graph, 2**30 nodes or edges
    FUSEDPROX_BAD_INDEX = -7  # a node or group is out of range
    FUSEDPROX_NOT_CONVERGED = 1  # no error: the outputs hold the last iterate

# Minimises ½ Σ (x_i − y_i)² + lam Σ |x_{i+1} − x_i|.
cdef int prox_tv1d(
    const floating[::1] y, double lam, floating[::1] out
) noexcept nogil

# Minimises ½ Σ s_i (x_i − y_i)² + lam Σ w_i |x_{i+1} − x_i|, with n − 1 edge weights.
cdef int prox_tv1d_weighted(
    const floating[::1] y,
    double lam,
    const floating[::1] edge_weight,
    const floating[::1] sample_weight,
    floating[::1] out,
) noexcept nogil

# Minimises ½ Σ (x_i − y_i)² + lam Σ_{i<j} |x_i − x_j|.
cdef int prox_tv_complete(
    const floating[::1] y, double lam, floating[::1] out
) noexcept nogil

# Minimises ½ Σ s_i (x_i − y_i)² + lam Σ_{i<j} s_i s_j |x_i − x_j|.
cdef int prox_tv_complete_weighted(
    const floating[::1] y,
    double lam,
    const floating[::1] sample_weight,
    floating[::1] out,
) noexcept nogil

# Minimises ½ Σ (x_i − y_i)² + Σ w_k |x|_(k). The weights are required, and never rise.
cdef int prox_sorted_l1(
    const floating[::1] y, const floating[::1] weights, floating[::1] out
) noexcept nogil

# Minimises ½ Σ (x_i − y_i)² + Σ lams[g] ‖x_g‖₂, where entry i is in group groups[i].
cdef int prox_group_l2(
    const floating[::1] y,
    const Py_ssize_t[::1] groups,
    const floating[::1] lams,
    floating[::1] out,
) noexcept nogil

# The `_work` forms allocate nothing. Their workspace is at least workspace_size(n)
# doubles of any content, apart from the other arguments, where n is at least the
# number of entries and of groups.
cdef Py_ssize_t workspace_size(Py_ssize_t n) noexcept nogil

cdef int prox_tv1d_work(
    const floating[::1] y, double lam, floating[::1] out, double[::1] workspace
) noexcept nogil

cdef int prox_tv1d_weighted_work(
    const floating[::1] y,
    double lam,
    const floating[::1] edge_weight,
    const floating[::1] sample_weight,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil

cdef int prox_tv_complete_work(
    const floating[::1] y, double lam, floating[::1] out, double[::1] workspace
) noexcept nogil

cdef int prox_tv_complete_weighted_work(
    const floating[::1] y,
    double lam,
    const floating[::1] sample_weight,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil

cdef int prox_sorted_l1_work(
    const floating[::1] y,
    const floating[::1] weights,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil

cdef int prox_group_l2_work(
    const floating[::1] y,
    const Py_ssize_t[::1] groups,
    const floating[::1] lams,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil

# An opaque solver of ½ Σ s_i (x_i − y_i)² + lam Σ w_e |x_i − x_j| on one graph. One
# thread at a time may use it.
cdef struct GraphSolver:
    char opaque  # only pointers to it have a meaning

# Copies the graph, whose `edges` have shape (m, 2). The weights of a repeated pair add
# up, and self-loops are ignored. After an error, solver[0] is NULL.
cdef int graph_solver_create(
    GraphSolver** solver,
    Py_ssize_t n_nodes,
    const int32_t[:, ::1] edges,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
) noexcept nogil

# Starts from the flow of the last solve, and allocates nothing.
cdef int graph_solver_solve(
    GraphSolver* solver, const floating[::1] y, double lam, floating[::1] out
) noexcept nogil

# Accepts NULL.
cdef void graph_solver_free(GraphSolver* solver) noexcept nogil

# The derivatives of total variation, at the solution x for the data y. They take linear
# time, and allocate. At a kink, equal neighbours count as fused.
#
# A `_jvp` gives the change in x for a change in each argument, where None is no change.
# A `_vjp` turns a gradient with respect to x into one for each argument. There, an
# output that is None or NULL is skipped, and outputs may overlap only `grad_x`.
cdef int prox_tv1d_jvp(
    const double[::1] y,
    const double[::1] x,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] d_y,
    double d_lam,
    const double[::1] d_edge_weight,
    const double[::1] d_sample_weight,
    double[::1] out,
) noexcept nogil

cdef int prox_tv1d_vjp(
    const double[::1] y,
    const double[::1] x,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] grad_x,
    double[::1] grad_y,
    double* grad_lam,
    double[::1] grad_edge_weight,
    double[::1] grad_sample_weight,
) noexcept nogil

# The same on a graph, whose `edges` are as for graph_solver_create. None is a chain.
cdef int prox_tv_graph_jvp(
    const double[::1] y,
    const double[::1] x,
    const int32_t[:, ::1] edges,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] d_y,
    double d_lam,
    const double[::1] d_edge_weight,
    const double[::1] d_sample_weight,
    double[::1] out,
) noexcept nogil

cdef int prox_tv_graph_vjp(
    const double[::1] y,
    const double[::1] x,
    const int32_t[:, ::1] edges,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] grad_x,
    double[::1] grad_y,
    double* grad_lam,
    double[::1] grad_edge_weight,
    double[::1] grad_sample_weight,
) noexcept nogil

# Minimises ½ Σ (x − y)² + lam Σ_cells ‖the forward differences of all channels‖₂, until
# the gap is at most tol times the objective. y is a C-ordered array of `shape` for each
# channel. `dual` is None, or one such y for each axis: it is the start, is overwritten,
# and overlaps nothing. `out` is y or apart from it. `gap` may be NULL. It allocates.
cdef int prox_tv_isotropic(
    const double[::1] y,
    const Py_ssize_t[::1] shape,
    Py_ssize_t n_channels,
    double lam,
    double tol,
    Py_ssize_t max_iter,
    double[::1] dual,
    double[::1] out,
    double* gap,
) noexcept nogil
