"""Total variation on the complete graph, by the dynamic programme of C-PAINT.

The solution keeps the order of the data. On sorted data the programme's stack of
breakpoints is a stack of pooled blocks, and a block's value is its mean, pulled up by
lam times the weight above it and down by lam times the weight below.

Zhang, Chen and Terada, "Dynamic visualization for L1 fusion convex clustering in
near-linear time", UAI 2021.
"""

from libc.math cimport frexp, ldexp
from libc.string cimport memmove

from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport POLL_MASK, interrupted
from fusedprox._kernels.core.pooling cimport (
    POOL_BATCH,
    Block,
    blocks_bytes,
    blocks_in,
    pool_blocks,
    put_block,
    single_block,
)
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef bint AVX2 = use_avx2()


cdef Weights make_weights(const double* sample_weight, Py_ssize_t n) noexcept nogil:
    # Pooling multiplies three weights, so the largest is scaled into [1, 2), by a power
    # of two, which is exact.
    cdef double largest = 0.0
    cdef Weights weights
    cdef Py_ssize_t i
    cdef int exponent
    weights.values, weights.unit, weights.total = sample_weight, 1.0, n
    if sample_weight == NULL:
        return weights
    for i in range(n):
        largest = max(largest, sample_weight[i])
    frexp(largest, &exponent)
    weights.unit, weights.total = ldexp(1.0, exponent - 1), 0.0
    for i in range(n):
        weights.total += weight_of(&weights, i)
    return weights


cdef Py_ssize_t pool_sorted(
    const double* values,
    const int32_t* order,
    Py_ssize_t n,
    const Weights* weights,
    double lam,
    Blocks blocks,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t depth = 0, start = 0, size, i, k
    cdef Block block
    cdef Weights local = weights[0]  # which the stores below cannot change
    lam = with_slack(lam * local.unit)
    while start < n:
        if start > 0 and start & POLL_MASK == 0 and interrupted(token):
            return -1
        size = min(n - start, POOL_BATCH)
        for i in range(size):
            k = start + i
            block = single_block(values[k], weight_of(&local, order[k]), k)
            put_block(blocks, depth + i, block)
        depth = pool_blocks(blocks, depth, depth + size, lam)
        start += size
    return depth


cdef inline void fill_values(
    Blocks blocks,
    Py_ssize_t n_blocks,
    const Weights* weights,
    double lam,
    double* values,
) noexcept nogil:
    # A block is pulled by the weight above it less the weight below it. The running sum
    # takes two weights a step, in a loop of its own, so that the divisions vectorise.
    cdef double below = 0.0, total = weights.total
    cdef Py_ssize_t b
    # Nothing pulls a lone block, and lam may then be infinite.
    lam = lam * weights.unit if n_blocks > 1 else 0.0
    for b in range(0, n_blocks - 1, 2):
        values[b], values[b + 1] = below, below + blocks.weight[b]
        below += blocks.weight[b] + blocks.weight[b + 1]
    if n_blocks % 2:
        values[n_blocks - 1] = below
    for b in range(n_blocks):
        values[b] = blocks.anchor[b] + (
            blocks.excess[b] / blocks.weight[b]
            + lam * ((total - blocks.weight[b]) - 2 * values[b])
        )


cdef avx2_void fill_values_avx2(
    Blocks blocks,
    Py_ssize_t n_blocks,
    const Weights* weights,
    double lam,
    double* values,
) noexcept nogil:
    fill_values(blocks, n_blocks, weights, lam, values)


cdef void block_values(
    Blocks blocks,
    Py_ssize_t n_blocks,
    const Weights* weights,
    double lam,
    double* values,
) noexcept nogil:
    if AVX2:
        fill_values_avx2(blocks, n_blocks, weights, lam, values)
    else:
        fill_values(blocks, n_blocks, weights, lam, values)


cdef size_t complete_workspace_bytes(Py_ssize_t n) noexcept nogil:
    # The sort and the blocks take turns in one region.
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
    cdef double* values = <double*>workspace
    cdef int32_t* order = <int32_t*>(values + n)
    cdef double* scratch = values + n + (n + 1) // 2
    cdef Blocks blocks = blocks_in(scratch, n)
    cdef Weights weights = make_weights(sample_weight, n)
    cdef Py_ssize_t n_blocks, k, b = 0
    if lam == 0:
        memmove(out, y, n * sizeof(double))
        return OK
    if sort_tagged(y, NULL, n, values, order, scratch, token) != OK:
        return INTERRUPTED
    n_blocks = pool_sorted(values, order, n, &weights, lam, blocks, token)
    if n_blocks < 0:
        return INTERRUPTED
    block_values(blocks, n_blocks, &weights, lam, values)
    for k in range(n):
        if k & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        out[order[k]] = values[b]
        b += blocks.end[b] == k + 1
    return OK


cdef class CompleteOperator(LineOperator):
    """Total variation on the complete graph, for `apply_lines`."""

    cdef double lam
    cdef const double[::1] sample_weight
    cdef bint weighted

    def __init__(self, double lam, const double[::1] sample_weight):
        self.nanoseconds_an_entry = 20
        self.lam = lam
        self.sample_weight = sample_weight
        self.weighted = sample_weight is not None

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return complete_workspace_bytes(n)

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        cdef const double* weights = &self.sample_weight[0] if self.weighted else NULL
        return solve_complete(y, weights, n, self.lam, out, workspace, token)
