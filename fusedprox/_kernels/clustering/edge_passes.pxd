# The loops over the edges in which the splitting methods spend their time. A node array
# is (n, p). An edge array is a sequence of blocks, each (p, size), of EDGE_BLOCK edges
# or fewer. The complete graph is never listed: its blocks each have one tail.
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken


cdef enum:
    EDGE_BLOCK = 256  # a few arrays of one block fit the first-level cache


cdef struct Edges:
    Py_ssize_t n, p, m
    const int32_t* ends  # (m, 2), tail and head; NULL for the complete graph
    const double* sample_weight  # sums to one on the complete graph
    # An edge carries conductance * flow, with ‖flow‖ <= bound. On the complete graph
    # the conductance is the product of the ends' sample weights, and all blocks share
    # the first block's bounds and rho.
    const double* conductance
    const double* bounds
    double* flow  # the dual variable
    double* previous_flow  # AMA only
    double* split  # ADMM only: the split differences, times rho
    double* rho  # ADMM only: the penalty parameter of each edge
    double* scratch  # two blocks
    double* outflow  # a node array, which the passes add to
    int32_t* clusters  # disjoint sets of nodes, which the passes unite
    StopToken* token


cdef enum EdgePass:
    AMA_STEP  # the parameter is the momentum
    ADMM_STEP  # the parameter is the relaxation
    READ_FLOW  # unites the ends of edges whose ‖flow‖ is below parameter * bound
    MEASURE  # sums the penalty of `nodes`, and its part of the duality gap
    JOIN_CLOSE  # unites the ends of edges whose squared length is below the parameter


cdef struct EdgeSums:
    double energy  # Σ conductance ‖flow‖², from READ_FLOW
    double penalty, gap  # from MEASURE


cdef struct RhoLimits:
    double floor, inner  # the least and the most between clusters
    double extra  # the most that is added to `inner` within a cluster
    double per_bound  # if positive, the most that rho may be over its edge's bound


cdef EdgeSums edge_pass(
    const Edges* edges, EdgePass kind, const double* nodes, double parameter
) noexcept nogil
# Sets each edge's split to the difference between its ends.
cdef void start_splits(const Edges* edges, const double* nodes) noexcept nogil
# Moves each rho toward the value that suits its edge's present state.
cdef void adapt_edge_rho(const Edges* edges, RhoLimits limits) noexcept nogil
# Adds each listed edge's conductance * rho to both of its ends.
cdef void add_edge_rho(const Edges* edges, double* degree) noexcept nogil
