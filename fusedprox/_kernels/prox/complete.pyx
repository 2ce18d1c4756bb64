"""Total variation on the complete graph, by the dynamic programme of C-PAINT.

The solution keeps the order of the data. On sorted data the programme's stack of
breakpoints is a stack of pooled blocks, and a block's value is its mean, plus lam times
the weight above it, less lam times the weight below.

Zhang, Chen and Terada, "Dynamic visualization for L1 fusion convex clustering in
near-linear time", UAI 2021.
"""

from libc.math cimport frexp, ldexp
from libc.string cimport memcpy, memmove, memset

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport POLL_MASK, interrupted
from fusedprox._kernels.core.pooling cimport (
    POOL_BATCH,
    blocks_bytes,
    blocks_from,
    blocks_in,
    pool_blocks,
    spread_blocks,
)
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef bint AVX2 = use_avx2()

cdef enum:
    # Two loops take turns on this many blocks, an even number, while they are cached.
    VALUE_BATCH = 128


cdef ScaledWeights make_weights(const double* values, Py_ssize_t n) noexcept nogil:
    # Pooling multiplies three weights, so the largest is scaled into [1, 2), by a power
    # of two, which is exact.
    cdef double largest = 0.0
    cdef ScaledWeights weights = ScaledWeights(values, 1.0, n)
    cdef Py_ssize_t i
    cdef int exponent
    if values == NULL:
        return weights
    for i in range(n):
        largest = max(largest, values[i])
    frexp(largest, &exponent)
    weights.unit, weights.total = ldexp(1.0, exponent - 1), 0.0
    for i in range(n):
        weights.total += weight_of(weights, i)
    return weights


cdef Py_ssize_t pool_sorted(
    const double* values,
    const int32_t* order,
    Py_ssize_t n,
    ScaledWeights weights,
    double lam,
    BlockArrays blocks,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t depth = 0, start = 0, size, k
    cdef BlockArrays batch
    lam = with_slack(lam * weights.unit)
    if weights.values == NULL:
        order = NULL
    while start < n:
        if start > 0 and start & POLL_MASK == 0 and interrupted(token):
            return -1
        size = min(n - start, POOL_BATCH)
        # A loop for each field, so that they vectorise.
        batch = blocks_from(blocks, depth)
        memcpy(batch.anchor, values + start, size * sizeof(double))
        memset(batch.excess, 0, size * sizeof(double))
        for k in range(size):
            batch.weight[k] = weight_of(weights, order[start + k]) if order else 1.0
        for k in range(size):
            batch.end[k] = start + k + 1
        depth = pool_blocks(blocks, depth, depth + size, lam)
        start += size
    return depth


cdef inline void fill_values(
    BlockArrays blocks, Py_ssize_t n, ScaledWeights weights, double lam, double* values
) noexcept nogil:
    cdef double below = 0.0, total = weights.total
    cdef Py_ssize_t start = 0, stop, b
    # A lone block stays at its mean, and lam may then be infinite.
    lam = lam * weights.unit if n > 1 else 0.0
    if weights.values == NULL and blocks.end[n - 1] == total:
        # The ends count the entries, so they are the running sum of the weights.
        for b in range(n):
            values[b] = blocks.anchor[b] + (
                blocks.excess[b] / blocks.weight[b]
                + lam * ((total + blocks.weight[b]) - 2.0 * <int32_t>blocks.end[b])
            )
        return
    while start < n:
        # The first loop leaves in `values` the weight below each block, two blocks a
        # step. It stands apart so that the divisions of the second vectorise.
        stop = min(start + VALUE_BATCH, n)
        for b in range(start, stop - 1, 2):
            values[b], values[b + 1] = below, below + blocks.weight[b]
            below += blocks.weight[b] + blocks.weight[b + 1]
        if stop % 2:
            values[stop - 1] = below
        for b in range(start, stop):
            values[b] = blocks.anchor[b] + (
                blocks.excess[b] / blocks.weight[b]
                + lam * ((total - blocks.weight[b]) - 2 * values[b])
            )
        start = stop


cdef avx2_void fill_values_avx2(
    BlockArrays blocks, Py_ssize_t n, ScaledWeights weights, double lam, double* values
) noexcept nogil:
    note_avx2()
    fill_values(blocks, n, weights, lam, values)


cdef void block_values(
    BlockArrays blocks, Py_ssize_t n, ScaledWeights weights, double lam, double* values
) noexcept nogil:
    if AVX2:
        fill_values_avx2(blocks, n, weights, lam, values)
    else:
        fill_values(blocks, n, weights, lam, values)


cdef size_t complete_workspace_bytes(Py_ssize_t n) noexcept nogil:
    return (
        (n + (n + 1) // 2) * sizeof(double)
        + max(sort_workspace_bytes(n), blocks_bytes(n))
    )


cdef int solve_complete(
    const double* y,
    const double* sample_weight,
    Py_ssize_t n,
    double lam,
    double* out,
    void* workspace,
    StopToken* token=NULL,
) noexcept nogil:
    # The blocks take over the sort's scratch space, and the solution the sorted values.
    cdef double* values = <double*>workspace
    cdef int32_t* order = <int32_t*>(values + n)
    cdef double* scratch = values + n + (n + 1) // 2
    cdef BlockArrays blocks = blocks_in(scratch, n)
    cdef ScaledWeights weights = make_weights(sample_weight, n)
    cdef Py_ssize_t n_blocks, k
    if lam == 0:
        memmove(out, y, n * sizeof(double))
        return OK
    if sort_tagged(y, NULL, n, values, order, scratch, token) != OK:
        return INTERRUPTED
    n_blocks = pool_sorted(values, order, n, weights, lam, blocks, token)
    if n_blocks < 0:
        return INTERRUPTED
    block_values(blocks, n_blocks, weights, lam, values + n - n_blocks)
    spread_blocks(values + n - n_blocks, blocks.end, 0, 0, n, values)
    for k in range(n):
        if k & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        out[order[k]] = values[k]
    return OK


cdef class CompleteOperator(LineOperator):
    """Total variation on the complete graph, for `apply_lines`."""

    cdef double lam
    cdef const double[::1] sample_weight

    def __init__(self, double lam, const double[::1] sample_weight):
        self.nanoseconds_an_entry = 20
        self.lam = lam
        self.sample_weight = sample_weight

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return complete_workspace_bytes(n)

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        cdef const double* weights = NULL
        if self.sample_weight is not None:
            weights = &self.sample_weight[0]
        return solve_complete(y, weights, n, self.lam, out, workspace, token)


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran
