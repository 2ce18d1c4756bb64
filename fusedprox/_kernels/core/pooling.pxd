# The library's one pooling routine: pool adjacent violators, on a stack of blocks.
#
# Two adjacent blocks pool when the second's mean exceeds the first's by at most
# lam * (their total weight). With lam = 0 that is isotonic regression; with lam > 0, on
# sorted values, it is total variation on the complete graph.

from libc.stdint cimport int64_t


# A run of entries. Its mean is anchor + excess / weight, where the anchor is one of its
# own values. So ties and whole numbers pool exactly, a shift of the data costs no
# digits, and an outlier touches only its own block.
cdef struct Block:
    double anchor
    double excess
    double weight  # positive
    Py_ssize_t end  # one past its last entry


cdef inline Block single_block(
    double value, double weight, Py_ssize_t place
) noexcept nogil:
    return Block(value, 0.0, weight, place + 1)


cdef inline double block_mean(const Block* block) noexcept nogil:
    return block.anchor + block.excess / block.weight


cdef inline double block_gap(const Block* left, const Block* right) noexcept nogil:
    # The difference of the means, times both weights.
    return (
        (right.anchor - left.anchor) * (left.weight * right.weight)
        + (right.excess * left.weight - left.excess * right.weight)
    )


cdef inline double block_pull(const Block* left, const Block* right) noexcept nogil:
    # How much of `block_gap` a unit of lam closes.
    return (left.weight + right.weight) * (left.weight * right.weight)


cdef inline bint blocks_pool(
    const Block* left, const Block* right, double lam
) noexcept nogil:
    return not block_gap(left, right) > lam * block_pull(left, right)


cdef inline Block joined_blocks(const Block* left, const Block* right) noexcept nogil:
    # A far lighter block's anchor may be far from the joint mean, which would cost
    # digits. Otherwise either will do, and keeping the left one is predictable.
    cdef double step = right.anchor - left.anchor
    cdef Block joined = Block(
        left.anchor, left.excess + right.excess, left.weight + right.weight, right.end
    )
    if 64 * left.weight >= right.weight:
        joined.excess += step * right.weight
    else:
        joined.anchor = right.anchor
        joined.excess -= step * left.weight
    return joined


# A row of blocks, with an array for each field so that loops over it vectorise.
cdef struct Blocks:
    double* anchor
    double* excess
    double* weight
    int64_t* end


cdef enum:
    # This many blocks are pooled at a time, in the first level of cache.
    POOL_BATCH = 512
    # Keeps the arrays off one set of the cache when their length is a power of two.
    BLOCKS_SKEW = 40


cdef inline size_t blocks_bytes(Py_ssize_t n) noexcept nogil:
    return (n + BLOCKS_SKEW) * (3 * sizeof(double) + sizeof(int64_t))


cdef inline Blocks blocks_in(void* memory, Py_ssize_t n) noexcept nogil:
    cdef double* first = <double*>memory
    n += BLOCKS_SKEW
    return Blocks(first, first + n, first + 2 * n, <int64_t*>(first + 3 * n))


cdef inline Blocks blocks_from(Blocks blocks, Py_ssize_t k) noexcept nogil:
    return Blocks(
        blocks.anchor + k, blocks.excess + k, blocks.weight + k, blocks.end + k
    )


cdef inline Block get_block(Blocks blocks, Py_ssize_t k) noexcept nogil:
    return Block(blocks.anchor[k], blocks.excess[k], blocks.weight[k], blocks.end[k])


cdef inline void put_block(Blocks blocks, Py_ssize_t k, Block block) noexcept nogil:
    blocks.anchor[k] = block.anchor
    blocks.excess[k] = block.excess
    blocks.weight[k] = block.weight
    blocks.end[k] = block.end


cdef inline Py_ssize_t push_block(
    Blocks stack, Py_ssize_t depth, Block block, double lam
) noexcept nogil:
    # Pools `block` into the `depth` blocks before it, and returns the new depth.
    cdef Block top
    while depth > 0:
        top = get_block(stack, depth - 1)
        if not blocks_pool(&top, &block, lam):
            break
        block = joined_blocks(&top, &block)
        depth -= 1
    put_block(stack, depth, block)
    return depth + 1


# Pushes blocks depth..n in place, and returns the new depth. It is faster than single
# pushes where merges come at random. Adding POOL_BATCH blocks a call saves memory.
cdef Py_ssize_t pool_blocks(
    Blocks blocks, Py_ssize_t depth, Py_ssize_t n, double lam
) noexcept nogil
