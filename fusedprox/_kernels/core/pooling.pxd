# The library's one pooling routine: pool adjacent violators, on a stack of blocks.
#
# Two adjacent blocks pool when the second's mean exceeds the first's by at most
# lam * (their total weight). With lam = 0 that is isotonic regression; with lam > 0, on
# sorted values, it is total variation on the complete graph.

from libc.stdint cimport int64_t

cdef enum:
    # This many blocks are pooled at a time, in the first level of cache.
    POOL_BATCH = 512
    # Keeps the arrays off one set of the cache when their length is a power of two.
    # `pool_blocks` also reads and overwrites up to eight of these spare places.
    BLOCKS_SKEW = 40
    # The anchor of a block this many times lighter may lie far from a joint mean.
    MAX_ANCHOR_RATIO = 64
    # `spread_blocks` may read this many doubles past the last value.
    SPREAD_OVERRUN = 8


# Adjacent entries with one value. Their mean is anchor + excess / weight, the anchor
# being one of them. So ties and whole numbers pool exactly, a shift of the data costs
# no digits, and an outlier touches only its own block.
cdef struct PooledBlock:
    double anchor
    double excess
    double weight  # positive
    Py_ssize_t end  # one past its last entry


cdef inline PooledBlock single_block(
    double value, double weight, Py_ssize_t place
) noexcept nogil:
    return PooledBlock(value, 0.0, weight, place + 1)


cdef inline double block_mean(PooledBlock block) noexcept nogil:
    return block.anchor + block.excess / block.weight


cdef inline double block_gap(PooledBlock left, PooledBlock right) noexcept nogil:
    # The difference of the means, times both weights.
    return (
        (right.anchor - left.anchor) * (left.weight * right.weight)
        + (right.excess * left.weight - left.excess * right.weight)
    )


cdef inline double closing_rate(PooledBlock left, PooledBlock right) noexcept nogil:
    # How much of `block_gap` a unit of lam closes.
    return (left.weight + right.weight) * (left.weight * right.weight)


cdef inline bint blocks_pool(
    PooledBlock left, PooledBlock right, double lam
) noexcept nogil:
    return not block_gap(left, right) > lam * closing_rate(left, right)


cdef inline PooledBlock joined(PooledBlock left, PooledBlock right) noexcept nogil:
    # The left anchor stays unless that would cost digits, so the branch is predictable.
    cdef double step = right.anchor - left.anchor
    cdef PooledBlock both = PooledBlock(
        left.anchor, left.excess + right.excess, left.weight + right.weight, right.end
    )
    if MAX_ANCHOR_RATIO * left.weight >= right.weight:
        both.excess += step * right.weight
    else:
        both.anchor = right.anchor
        both.excess -= step * left.weight
    return both


# A row of blocks, with an array for each field so that loops over it vectorise.
cdef struct BlockArrays:
    double* anchor
    double* excess
    double* weight
    int64_t* end


cdef inline size_t blocks_bytes(Py_ssize_t n) noexcept nogil:
    return (n + BLOCKS_SKEW) * (3 * sizeof(double) + sizeof(int64_t))


cdef inline BlockArrays blocks_in(void* memory, Py_ssize_t n) noexcept nogil:
    cdef double* first = <double*>memory
    n += BLOCKS_SKEW
    return BlockArrays(first, first + n, first + 2 * n, <int64_t*>(first + 3 * n))


cdef inline BlockArrays blocks_from(BlockArrays row, Py_ssize_t k) noexcept nogil:
    return BlockArrays(row.anchor + k, row.excess + k, row.weight + k, row.end + k)


cdef inline PooledBlock get_block(BlockArrays row, Py_ssize_t k) noexcept nogil:
    return PooledBlock(row.anchor[k], row.excess[k], row.weight[k], row.end[k])


cdef inline void put_block(BlockArrays row, Py_ssize_t k, PooledBlock b) noexcept nogil:
    row.anchor[k], row.excess[k] = b.anchor, b.excess
    row.weight[k], row.end[k] = b.weight, b.end


cdef inline Py_ssize_t push_block(
    BlockArrays stack, Py_ssize_t depth, PooledBlock block, double lam
) noexcept nogil:
    # Pools `block` into the `depth` blocks before it, and returns the new depth.
    while depth > 0 and blocks_pool(get_block(stack, depth - 1), block, lam):
        depth -= 1
        block = joined(get_block(stack, depth), block)
    put_block(stack, depth, block)
    return depth + 1


# Pushes blocks depth..n in place, and returns the new depth. It is faster than single
# pushes where merges come at random. Adding POOL_BATCH blocks a call saves memory.
cdef Py_ssize_t pool_blocks(
    BlockArrays blocks, Py_ssize_t depth, Py_ssize_t n, double lam
) noexcept nogil

# Writes to out[k - start] the value of the block that holds entry k, for start <= k <
# stop. It takes the block that holds `start`, and returns the one that holds `stop`.
# The values may lie at the far end of `out`: none is overwritten before it is read.
cdef Py_ssize_t spread_blocks(
    const double* values,
    const int64_t* ends,
    Py_ssize_t block,
    Py_ssize_t start,
    Py_ssize_t stop,
    double* out,
) noexcept nogil
