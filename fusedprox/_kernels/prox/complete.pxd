from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.pooling cimport BlockArrays


cdef extern from *:
    # Stands for a weight of zero. It is too small to move any other entry, so its own
    # entry gets the limit of the solution as the weight goes to zero.
    const double NEGLIGIBLE_WEIGHT "1e-60"
    # Blocks that meet within this share of lam count as fused, so that ties in decimal
    # data, and a lam that is itself a computed knot, give whole clusters.
    const double LAM_SLACK "1e-13"


# Sample weights, as the kernels of the complete graph use them: see `make_weights`.
cdef struct ScaledWeights:
    const double* values  # NULL for unit weights
    double unit  # the weight that counts as 1; lam is multiplied by it
    double total  # in those units


cdef ScaledWeights make_weights(const double* values, Py_ssize_t n) noexcept nogil


cdef inline double weight_of(ScaledWeights weights, Py_ssize_t i) noexcept nogil:
    if weights.values == NULL:
        return 1.0
    return max(weights.values[i] / weights.unit, NEGLIGIBLE_WEIGHT)


cdef inline double with_slack(double lam) noexcept nogil:
    return lam * (1.0 + LAM_SLACK)


# Pools n sorted values, whose places in the data are `order`, and returns the number
# of blocks, or -1 if the token stops it. Unit weights need no `order`.
cdef Py_ssize_t pool_sorted(
    const double* values,
    const int32_t* order,
    Py_ssize_t n,
    ScaledWeights weights,
    double lam,
    BlockArrays blocks,
    StopToken* token,
) noexcept nogil

# The solution's value on each of the n blocks that lam leaves.
cdef void block_values(
    BlockArrays blocks, Py_ssize_t n, ScaledWeights weights, double lam, double* values
) noexcept nogil

cdef size_t complete_workspace_bytes(Py_ssize_t n) noexcept nogil

# The operator itself, for 0 < n < 2**31. `sample_weight` may be NULL, and `out` be `y`.
# Returns OK, unless a token is given and stops it.
cdef int solve_complete(
    const double* y,
    const double* sample_weight,
    Py_ssize_t n,
    double lam,
    double* out,
    void* workspace,
    StopToken* token=*,
) noexcept nogil
