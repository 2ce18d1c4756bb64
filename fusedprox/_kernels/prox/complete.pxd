from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.pooling cimport Blocks


# Sample weights, as the kernels of the complete graph use them: see `make_weights`.
cdef struct Weights:
    const double* values  # NULL for unit weights
    double unit  # the weight that counts as 1; lam is multiplied by it
    double total  # in those units


cdef Weights make_weights(const double* sample_weight, Py_ssize_t n) noexcept nogil


cdef inline double weight_of(const Weights* weights, Py_ssize_t i) noexcept nogil:
    # A weight of zero becomes one too small to move any other entry, so that its own
    # entry gets the limit of the solution as the weight goes to zero.
    if weights.values == NULL:
        return 1.0
    return max(weights.values[i] / weights.unit, 1e-60)


cdef inline double with_slack(double lam) noexcept nogil:
    # Blocks that meet within rounding of lam count as fused, so that ties in decimal
    # data, and a lam that is itself a computed knot, give whole clusters.
    return lam * (1.0 + 1e-13)


# Pools n sorted values, whose places in the data are `order`, and returns the number
# of blocks, or -1 if the token stops it.
cdef Py_ssize_t pool_sorted(
    const double* values,
    const int32_t* order,
    Py_ssize_t n,
    const Weights* weights,
    double lam,
    Blocks blocks,
    StopToken* token,
) noexcept nogil

# The solution's value on each of the blocks that lam leaves.
cdef void block_values(
    Blocks blocks,
    Py_ssize_t n_blocks,
    const Weights* weights,
    double lam,
    double* values,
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
