"""FUSION: the lam at which each pair of neighbours in a sorted column fuses.

A heap holds, for each boundary between two blocks, the lam at which they would meet.
The least is taken, its blocks are joined, and the two boundaries beside it move.

A heap of a whole column would miss the cache at every step. But the merges below any
lam take place within the blocks that pooling at that lam leaves. So a long run is first
cut that way, at a typical lam, and the heap works on each piece, then on the pieces.

Hocking, Joulin, Bach and Vert, "Clusterpath: an algorithm for clustering using convex
fusion penalties", ICML 2011.
"""

import numpy as np

from libc.stdint cimport int32_t
from libc.string cimport memset

from fusedprox._kernels.core.heap cimport (
    Heap,
    HeapEntry,
    heap_clear,
    heap_remove,
    heap_set,
)
from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK,
    Interrupt,
    StopToken,
    interrupted,
)
from fusedprox._kernels.core.pooling cimport (
    PooledBlock,
    BlockArrays,
    block_gap,
    closing_rate,
    blocks_bytes,
    blocks_in,
    joined,
    push_block,
    single_block,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.prox.complete cimport ScaledWeights, make_weights, weight_of

cdef enum:
    # Runs of more blocks than this are cut, at most MAX_CUTS times over.
    SHORT_RUN = 32
    MAX_CUTS = 24
    N_SAMPLES = 9  # the typical lam is the median at this many boundaries

# Marks, in `heights`, the boundary at the end of a piece.
cdef double CUT = -1.0


cdef struct FusionWorkspace:
    double* heights  # of the boundary after each place
    void* pieces  # the blocks that a cut leaves, read before any heap is built
    Heap heap  # its entries take over the memory of `pieces`
    int32_t* other_end
    StopToken* token


cdef inline double meeting_lam(PooledBlock left, PooledBlock right) noexcept nogil:
    return max(block_gap(left, right) / closing_rate(left, right), 0.0)


cdef int fuse_by_heap(
    PooledBlock* blocks, Py_ssize_t n, FusionWorkspace* work
) noexcept nogil:
    # Boundary k lies between blocks k and k + 1. A run of joined blocks is stored at
    # its first, and each of its two ends knows the other.
    cdef Heap* heap = &work.heap
    cdef int32_t* other_end = work.other_end
    cdef int32_t k, first, last, before
    cdef Py_ssize_t step
    heap_clear(heap, n - 1)
    other_end[n - 1] = <int32_t>(n - 1)
    for k in range(n - 1):
        if k & POLL_MASK == POLL_MASK and interrupted(work.token):
            return INTERRUPTED
        other_end[k] = k
        heap_set(heap, k, meeting_lam(blocks[k], blocks[k + 1]))
    for step in range(n - 1):
        if step & POLL_MASK == POLL_MASK and interrupted(work.token):
            return INTERRUPTED
        k = heap.entries[0].item
        first, last = other_end[k], other_end[k + 1]
        other_end[first], other_end[last] = last, first
        work.heights[blocks[first].end - 1] = heap.entries[0].key
        heap_remove(heap, k)
        blocks[first] = joined(blocks[first], blocks[k + 1])
        if first > 0:
            before = other_end[first - 1]
            heap_set(heap, first - 1, meeting_lam(blocks[before], blocks[first]))
        if last < n - 1:
            heap_set(heap, last, meeting_lam(blocks[first], blocks[last + 1]))
    return OK


cdef double sampled_lam(PooledBlock* blocks, Py_ssize_t n, int rank) noexcept nogil:
    # The meeting lam of that rank, from 0, among a few evenly spaced boundaries.
    cdef double[N_SAMPLES] lams
    cdef Py_ssize_t i, j, k, n_below
    for i in range(N_SAMPLES):
        k = (n - 1) * (2 * i + 1) // (2 * N_SAMPLES)
        lams[i] = meeting_lam(blocks[k], blocks[k + 1])
    for i in range(N_SAMPLES):
        n_below = 0
        for j in range(N_SAMPLES):
            n_below += lams[j] < lams[i] or (lams[j] == lams[i] and j < i)
        if n_below == rank:
            break
    return lams[i]


cdef int fuse_run(
    PooledBlock* blocks, Py_ssize_t n, int cuts_left, FusionWorkspace* work
) noexcept nogil:
    # Finds the heights within n blocks, and leaves their union in blocks[0].
    cdef Py_ssize_t n_pieces, piece, start, k
    cdef BlockArrays pieces
    cdef double lam
    cdef int rank = N_SAMPLES // 2
    while n > SHORT_RUN and cuts_left > 0:
        pieces = blocks_in(work.pieces, n)
        lam = sampled_lam(blocks, n, rank)
        n_pieces = 0
        for k in range(n):
            n_pieces = push_block(pieces, n_pieces, blocks[k], lam)
        if interrupted(work.token):
            return INTERRUPTED
        if n_pieces == 1:
            # One block absorbed all the others before they met, so try a lower lam.
            if rank == 0:
                break
            rank //= 2
            continue
        # Only a cut that keeps over 7/8 of the blocks counts, so passes sum to O(n).
        cuts_left -= n_pieces > n - n // 8
        for piece in range(n_pieces - 1):
            work.heights[pieces.end[piece] - 1] = CUT
        start = piece = 0
        for k in range(n):
            if k == n - 1 or work.heights[blocks[k].end - 1] == CUT:
                if k < n - 1:
                    work.heights[blocks[k].end - 1] = 0.0
                if k > start:
                    if fuse_run(blocks + start, k + 1 - start, cuts_left - 1, work):
                        return INTERRUPTED
                blocks[piece] = blocks[start]
                piece += 1
                start = k + 1
        n = n_pieces
    if n == 2:
        work.heights[blocks[0].end - 1] = meeting_lam(blocks[0], blocks[1])
        blocks[0] = joined(blocks[0], blocks[1])
        return OK
    return fuse_by_heap(blocks, n, work)


def fuse_columns(
    const double[:, ::1] values,
    const int32_t[:, ::1] order,
    const double[::1] sample_weight,
    double[:, ::1] heights,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt not None,
):
    """Write to `heights[j, k]` the lam at which places k and k + 1 of column j fuse.

    It does the columns start..stop, which have two rows or more.
    """
    cdef Py_ssize_t n = values.shape[1], j, k
    cdef ScaledWeights weights = make_weights(
        &sample_weight[0] if sample_weight is not None else NULL, n
    )
    cdef char[::1] memory = np.empty(
        n * (sizeof(PooledBlock) + 2 * sizeof(int32_t)) + blocks_bytes(n), np.int8
    )
    cdef PooledBlock* blocks = <PooledBlock*>&memory[0]
    cdef double weight
    cdef int status = OK
    cdef FusionWorkspace work
    work.pieces = blocks + n
    work.heap.entries = <HeapEntry*>work.pieces
    work.heap.place = <int32_t*>(<char*>work.pieces + blocks_bytes(n))
    work.other_end = work.heap.place + n
    work.token = &interrupt.token
    with nogil:
        for j in range(start, stop):
            for k in range(n):
                weight = weight_of(weights, order[j, k])
                blocks[k] = single_block(values[j, k], weight, k)
            work.heights = &heights[j, 0]
            memset(work.heights, 0, (n - 1) * sizeof(double))
            if fuse_run(blocks, n, MAX_CUTS, &work) != OK or interrupted(work.token):
                status = INTERRUPTED
                break
            for k in range(n - 1):
                heights[j, k] /= weights.unit
    interrupt.check(status)


def largest_lam(
    const double[:, ::1] values,
    const int32_t[:, ::1] order,
    const double[::1] sample_weight,
    Interrupt interrupt not None,
):
    """Return the lam of the last merge in any column, without finding the others.

    That is the widest gap between the means above and below a cut, over the total
    weight. Each side is summed from its own end, so that nothing cancels.
    """
    cdef Py_ssize_t n = values.shape[1], j, k
    cdef ScaledWeights weights = make_weights(
        &sample_weight[0] if sample_weight is not None else NULL, n
    )
    cdef double[::1] mean_above = np.empty(n)
    cdef double centre, weight, total, side_weight, lam_max = 0.0, widest
    cdef int status = OK
    with nogil:
        for j in range(values.shape[0]):
            if interrupted(&interrupt.token):
                status = INTERRUPTED
                break
            centre = values[j, n // 2]
            total = side_weight = 0.0
            for k in range(n - 1, 0, -1):
                weight = weight_of(weights, order[j, k])
                total += weight * (values[j, k] - centre)
                side_weight += weight
                mean_above[k] = total / side_weight
            total = side_weight = widest = 0.0
            for k in range(n - 1):
                weight = weight_of(weights, order[j, k])
                total += weight * (values[j, k] - centre)
                side_weight += weight
                widest = max(widest, mean_above[k + 1] - total / side_weight)
            side_weight += weight_of(weights, order[j, n - 1])
            lam_max = max(lam_max, widest / side_weight / weights.unit)
    interrupt.check(status)
    return lam_max
