"""Pooling of many blocks at once, and the spreading of their values over their entries.

Pushing blocks on a stack mispredicts a branch at nearly every merge. But violators may
be pooled in any order. So while they are common, a round finds them all, joins them and
closes the gaps, in loops whose branches do not depend on the data. The last few are
then pooled one by one. Rounds pay only with AVX2, so other processors use the stack,
and their sums may round differently.
"""

from libc.stddef cimport ptrdiff_t
from libc.stdint cimport uint8_t
from libc.string cimport memset

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.avx512 cimport avx512_ran, use_avx512
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2


cdef extern from "core/pooling.h" nogil:
    ptrdiff_t find_violators_avx2 "fusedprox_find_violators" (
        const double* anchor, const double* excess, const double* weight, ptrdiff_t n,
        double lam, uint8_t* gone, int64_t* violators, bint wide,
    )
    ptrdiff_t pack_blocks_avx2 "fusedprox_pack_blocks" (
        double* anchor, double* excess, double* weight, int64_t* end, ptrdiff_t n,
        const uint8_t* gone, ptrdiff_t to, bint wide,
    )
    ptrdiff_t spread_avx512 "fusedprox_spread_by_eights" (
        const double** values, const uint8_t* is_last, ptrdiff_t n, double* out
    )


cdef bint AVX2 = use_avx2(), AVX512 = use_avx512()

cdef enum:
    # Rounds go on while more than one block in this many is a violator. So each one
    # shortens the batch by that share, and their cost is linear in all.
    RARE_VIOLATORS = 16
    # Fewer blocks than this go straight on the stack.
    MIN_BATCH = 128
    GONE_BYTES = POOL_BATCH >> 3
    SPREAD_BATCH = 2048


# Blocks 0..n of `blocks`. The pooled stack lies before them, at negative places.
cdef struct PoolBatch:
    BlockArrays blocks
    Py_ssize_t n
    Py_ssize_t bottom, top  # the stack's first place, and one past its last
    uint8_t* gone  # a bit for each block: whether it has joined the next


cdef inline bint is_kept(const PoolBatch* batch, Py_ssize_t k) noexcept nogil:
    return not batch.gone[k >> 3] >> (k & 7) & 1


cdef inline void set_kept(PoolBatch* batch, Py_ssize_t k, bint kept) noexcept nogil:
    if kept:
        batch.gone[k >> 3] &= ~(1 << (k & 7))
    else:
        batch.gone[k >> 3] |= 1 << (k & 7)


cdef inline Py_ssize_t find_violators(
    PoolBatch* batch, double lam, int64_t* violators
) noexcept nogil:
    # Lists the blocks that pool with the next one, and keeps just the others.
    cdef BlockArrays blocks = batch.blocks
    cdef Py_ssize_t last = batch.n - 1
    cdef Py_ssize_t count = find_violators_avx2(
        blocks.anchor, blocks.excess, blocks.weight, batch.n, lam, batch.gone,
        violators, AVX512,
    )
    # The last block stays, and the places after it hold nothing of this batch.
    while count > 0 and violators[count - 1] >= last:
        count -= 1
    batch.gone[last >> 3] |= 0xFE << (last & 7) & 0xFF
    set_kept(batch, last, True)
    return count


cdef inline Py_ssize_t pack(const PoolBatch* batch, Py_ssize_t to) noexcept nogil:
    # Moves the kept blocks to the places from `to` <= 0 on, and returns their end.
    cdef BlockArrays blocks = batch.blocks
    return pack_blocks_avx2(
        blocks.anchor, blocks.excess, blocks.weight, blocks.end, batch.n, batch.gone,
        to, AVX512,
    )


cdef inline Py_ssize_t pool_both_ways(
    PoolBatch* batch, Py_ssize_t k, double lam
) noexcept nogil:
    # Pools block k both ways, given that the kept blocks before it are pooled. The
    # union stays at the place of its last part, which is returned.
    cdef PooledBlock block = get_block(batch.blocks, k), other
    cdef Py_ssize_t before = k - 1
    while True:
        while k + 1 < batch.n:
            other = get_block(batch.blocks, k + 1)
            if not blocks_pool(block, other, lam):
                break
            block = joined(block, other)
            set_kept(batch, k, False)
            k += 1
        while before >= 0 and not is_kept(batch, before):
            before -= 1
        if before < 0:
            before = batch.top - 1
            if before < batch.bottom:
                break
        other = get_block(batch.blocks, before)
        if not blocks_pool(other, block, lam):
            break
        block = joined(other, block)
        if before < 0:
            batch.top -= 1
        else:
            set_kept(batch, before, False)
    put_block(batch.blocks, k, block)
    set_kept(batch, k, True)
    return k


cdef avx2_void pool_batch(
    BlockArrays blocks, Py_ssize_t* depth, Py_ssize_t start, Py_ssize_t n, double lam
) noexcept nogil:
    # Pools the n blocks from `start` into the first `depth`, and updates that number.
    cdef uint8_t[GONE_BYTES] gone
    cdef int64_t[POOL_BATCH] violators
    cdef BlockArrays row = blocks_from(blocks, start)
    cdef PoolBatch batch = PoolBatch(row, n, -start, depth[0] - start, &gone[0])
    cdef Py_ssize_t n_violators, pooled_to, i, k
    cdef PooledBlock both
    note_avx2()
    while True:
        n_violators = find_violators(&batch, lam, violators)
        if n_violators * RARE_VIOLATORS <= batch.n:
            break
        # A join only deepens the violation at the next boundary, so a run pools whole.
        for i in range(n_violators):
            k = violators[i]
            both = joined(get_block(row, k), get_block(row, k + 1))
            row.anchor[k + 1], row.excess[k + 1] = both.anchor, both.excess
            row.weight[k + 1] = both.weight
        batch.n = pack(&batch, 0)
    pooled_to = pool_both_ways(&batch, 0, lam)
    for i in range(n_violators):
        if violators[i] > pooled_to:
            pooled_to = pool_both_ways(&batch, violators[i], lam)
    depth[0] = start + pack(&batch, batch.top)


cdef Py_ssize_t pool_in_turn(
    BlockArrays blocks, Py_ssize_t depth, Py_ssize_t k, Py_ssize_t n, double lam
) noexcept nogil:
    # Pushes blocks k..n, for k < n. Looking back only after a run of merges to the
    # right saves a fifth of the time.
    cdef PooledBlock top, ahead
    depth = push_block(blocks, depth, get_block(blocks, k), lam)
    top = get_block(blocks, depth - 1)
    k += 1
    while k < n:
        ahead = get_block(blocks, k)
        if blocks_pool(top, ahead, lam):
            while True:
                top = joined(top, ahead)
                k += 1
                if k == n:
                    break
                ahead = get_block(blocks, k)
                if not blocks_pool(top, ahead, lam):
                    break
            depth = push_block(blocks, depth - 1, top, lam)
            top = get_block(blocks, depth - 1)
        else:
            put_block(blocks, depth, ahead)
            top = ahead
            depth += 1
            k += 1
    return depth


cdef Py_ssize_t pool_blocks(
    BlockArrays blocks, Py_ssize_t depth, Py_ssize_t n, double lam
) noexcept nogil:
    cdef Py_ssize_t k = depth, size
    while AVX2 and n - k >= MIN_BATCH:
        size = min(n - k, POOL_BATCH)
        pool_batch(blocks, &depth, k, size, lam)
        k += size
    return pool_in_turn(blocks, depth, k, n, lam) if k < n else depth


cdef Py_ssize_t spread_blocks(
    const double* values,
    const int64_t* ends,
    Py_ssize_t block,
    Py_ssize_t start,
    Py_ssize_t stop,
    double* out,
) noexcept nogil:
    # A running sum of marks numbers the blocks, with no branch to mispredict.
    cdef uint8_t[SPREAD_BATCH] is_last
    cdef const double* value
    cdef Py_ssize_t size, done, k
    while start < stop:
        size, value = min(stop - start, SPREAD_BATCH), values + block
        memset(is_last, 0, size)
        while ends[block] < start + size:
            is_last[ends[block] - 1 - start] = 1
            block += 1
        block += ends[block] == start + size
        done = spread_avx512(&value, is_last, size, out) if AVX512 else 0
        for k in range(done, size):
            out[k] = value[0]
            value += is_last[k]
        start, out = start + size, out + size
    return block


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran


def ran_avx512():
    """Tell whether this module has run an AVX-512 loop."""
    return avx512_ran
