# The passes of edge_passes.pxd for listed edges with many columns. Here an edge array
# is (m, p), and p is a multiple of LANES, so that the loops vectorise along a row.
from libc.stdint cimport int32_t

from fusedprox._kernels.clustering.edge_passes cimport EdgePass, Edges, EdgeSums


cdef enum:
    LANES = 4  # the doubles of an AVX2 vector


# Takes any kind but ADMM_STEP.
cdef EdgeSums row_pass(
    const Edges* edges, EdgePass kind, const double* nodes, double parameter
) noexcept nogil

# Takes from `excess` the outflow that would be added if each edge between unequal
# `nodes` were saturated along their difference. With `keep`, the flows become so.
cdef void align_flows(
    const Edges* edges, const double* nodes, double* excess, bint keep
) noexcept nogil

# Whether a spanning forest of the edges whose flow is below `unsaturated` of its bound
# can carry each node's excess away too, within the bounds. The excess must sum to zero
# on each tree, and is overwritten. `memory` holds 3 n integers.
cdef bint can_route(
    const Edges* edges, double unsaturated, double* excess, int32_t* memory
) noexcept nogil
