"""Partitions of rows: the dendrogram that the columns' merges make, and labels.

Labels count from 0 in the order of each cluster's first row.
"""

import numpy as np

from cython cimport floating
from libc.stdint cimport int32_t, uint8_t, uint32_t, uint64_t
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK,
    Interrupt,
    StopToken,
    interrupted,
)
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.prox.complete cimport LAM_SLACK, with_slack

cdef enum:
    PREFETCH_DISTANCE = 16  # merges ahead, to cover the latency of memory


# Some places of one sorted column, as an index range into the flattened `order`.
cdef struct Span:
    int32_t start, stop


# A cluster of rows while the dendrogram is built from the root down.
cdef struct Cluster:
    int32_t size
    int32_t n_leaving  # of its rows in the span at hand
    int32_t successor  # the cluster that those rows join
    uint32_t slot  # where `children` names it: twice its parent's merge, plus a side


cdef struct Refinement:
    Py_ssize_t n, n_clusters
    Cluster* clusters
    int32_t* cluster_of_row
    int32_t* rows  # of the span at hand, less those that are alone
    int32_t* touched  # the clusters of those rows
    uint8_t* is_leaf  # a bit for each row, set once it is alone and named
    uint32_t* children
    double* linkage


cdef int find_smaller_halves(
    const int32_t[::1] boundaries,
    Py_ssize_t n,
    int32_t[::1] other_end,
    Span* spans,
    StopToken* token,
) noexcept nogil:
    # Replays the merges. Each end of a run of fused places knows the other end.
    cdef Py_ssize_t n_merges = boundaries.shape[0], t, place
    cdef int32_t first, last, left
    for place in range(other_end.shape[0]):
        other_end[place] = <int32_t>place
    for t in range(n_merges):
        if t & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        if t + PREFETCH_DISTANCE < n_merges:
            left = boundaries[t + PREFETCH_DISTANCE]
            prefetch(&other_end[left + left // <int32_t>(n - 1)])
        left = boundaries[t] + boundaries[t] // <int32_t>(n - 1)
        first = other_end[left]
        last = other_end[left + 1]
        other_end[first] = last
        other_end[last] = first
        if left + 1 - first <= last - left:
            spans[t].start, spans[t].stop = first, left + 1
        else:
            spans[t].start, spans[t].stop = left + 1, last + 1
    return OK


cdef inline bint is_leaf(const Refinement* r, int32_t row) noexcept nogil:
    return r.is_leaf[row >> 3] >> (row & 7) & 1


cdef inline void split_off(
    Refinement* r, const int32_t* span, Py_ssize_t size, double height
) noexcept nogil:
    # Splits the span's rows off their clusters. The linkage fills from its last row.
    cdef Py_ssize_t n_rows = 0, n_touched = 0, i, merge
    cdef Cluster* cluster
    cdef Cluster* fresh
    cdef int32_t row
    # Most rows are soon alone. The bits that say so fit the cache; the clusters do not.
    for i in range(size):
        r.rows[n_rows] = span[i]
        n_rows += not is_leaf(r, span[i])
    for i in range(n_rows):
        cluster = &r.clusters[r.cluster_of_row[r.rows[i]]]
        if cluster.n_leaving == 0:
            r.touched[n_touched] = cluster.successor = r.cluster_of_row[r.rows[i]]
            n_touched += 1
        cluster.n_leaving += 1
    for i in range(n_touched):
        cluster = &r.clusters[r.touched[i]]
        if cluster.n_leaving < cluster.size:
            merge = r.n - 1 - r.n_clusters
            r.linkage[4 * merge + 2], r.linkage[4 * merge + 3] = height, cluster.size
            r.children[cluster.slot] = <uint32_t>(r.n + merge)
            fresh = &r.clusters[r.n_clusters]
            fresh.size, fresh.n_leaving = cluster.n_leaving, 0
            cluster.slot, fresh.slot = <uint32_t>(2 * merge), <uint32_t>(2 * merge + 1)
            cluster.size -= cluster.n_leaving
            cluster.successor = <int32_t>r.n_clusters
            r.n_clusters += 1
        cluster.n_leaving = 0
    for i in range(n_rows):
        row = r.rows[i]
        r.cluster_of_row[row] = r.clusters[r.cluster_of_row[row]].successor
        cluster = &r.clusters[r.cluster_of_row[row]]
        if cluster.size == 1:
            r.children[cluster.slot] = <uint32_t>row
            r.is_leaf[row >> 3] |= 1 << (row & 7)


cdef int refine_from_the_top(
    Refinement* r,
    const int32_t* order,
    const Span* spans,
    const double[::1] heights,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t t = heights.shape[0], size, since_poll = 0, i
    # The root has no parent, so it gets the spare slot at the end of `children`.
    r.clusters[0] = Cluster(<int32_t>r.n, 0, 0, <uint32_t>(2 * r.n - 2))
    while r.n_clusters < r.n:
        t -= 1
        if t >= 3 * PREFETCH_DISTANCE:
            # Three dependent loads, each asked for in time for the next.
            prefetch(&order[spans[t - 3 * PREFETCH_DISTANCE].start])
            prefetch(&r.cluster_of_row[order[spans[t - 2 * PREFETCH_DISTANCE].start]])
            i = r.cluster_of_row[order[spans[t - PREFETCH_DISTANCE].start]]
            prefetch(&r.clusters[i])
        size = spans[t].stop - spans[t].start
        split_off(r, order + spans[t].start, size, heights[t])
        since_poll += size
        if since_poll > POLL_MASK:
            since_poll = 0
            if interrupted(token):
                return INTERRUPTED
    for i in range(r.n):
        if i & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        if not is_leaf(r, <int32_t>i):
            r.children[r.clusters[r.cluster_of_row[i]].slot] = <uint32_t>i
    for i in range(r.n - 1):
        r.linkage[4 * i] = min(r.children[2 * i], r.children[2 * i + 1])
        r.linkage[4 * i + 1] = max(r.children[2 * i], r.children[2 * i + 1])
    return OK


def join_columns(
    const int32_t[:, ::1] order,
    double[::1] heights,
    double[::1] sorted_heights,
    const int32_t[::1] boundaries,
):
    """Return the SciPy linkage in which rows join when all their columns have.

    `heights` is FUSION's, flattened, for two rows or more; `boundaries` is its argsort.
    Heights that differ by rounding alone are made equal, in both arrays.

    Going down in lam, each merge of a column is undone by moving the rows of its
    smaller half to new clusters. A row moves O(log n) times in each column.
    """
    cdef Py_ssize_t p = order.shape[0], n = order.shape[1], t
    linkage_array = np.empty((n - 1, 4))
    cdef double[:, ::1] linkage = linkage_array
    cdef int32_t[:, ::1] spans = np.empty((heights.shape[0], 2), np.int32)
    cdef int32_t[::1] other_end = np.empty(p * n, np.int32)
    cdef int32_t[::1] touched = other_end  # which is free once the spans are found
    cdef int32_t[:, ::1] clusters = np.empty((n, 4), np.int32)
    cdef int32_t[::1] cluster_of_row = np.full(n, 0, np.int32)
    cdef int32_t[::1] rows = np.empty(n, np.int32)
    cdef uint8_t[::1] leaf_bits = np.zeros(n // 8 + 1, np.uint8)
    cdef uint32_t[::1] children = np.empty(2 * n - 1, np.uint32)
    cdef Interrupt interrupt = Interrupt()
    cdef int status
    cdef Refinement r = Refinement(
        n, 1, <Cluster*>&clusters[0, 0], &cluster_of_row[0], &rows[0], &touched[0],
        &leaf_bits[0], &children[0], &linkage[0, 0],
    )
    with nogil:
        for t in range(1, sorted_heights.shape[0]):
            if sorted_heights[t] <= with_slack(sorted_heights[t - 1]):
                sorted_heights[t] = heights[boundaries[t]] = sorted_heights[t - 1]
        status = find_smaller_halves(
            boundaries, n, other_end, <Span*>&spans[0, 0], &interrupt.token
        )
        if status == OK:
            status = refine_from_the_top(
                &r, &order[0, 0], <Span*>&spans[0, 0], sorted_heights, &interrupt.token
            )
    interrupt.check(status)
    return linkage_array


# Heights that are this close, relatively, count as one.
HEIGHT_SLACK = LAM_SLACK


def count_merges(const double[:, ::1] linkage, double lam):
    """Return how many of the linkage's merges have happened at `lam`."""
    return int(np.searchsorted(linkage[:, 2], with_slack(lam), "right"))


def cut_linkage(const double[:, ::1] linkage, Py_ssize_t n, Py_ssize_t n_merges):
    """Return the labels of the n rows after the linkage's first `n_merges` merges.

    The linkage, of shape (n - 1, 4), is the user's to write to, so it is not trusted.
    """
    labels_array = np.empty(n, np.intp)
    cdef Py_ssize_t[::1] labels = labels_array
    cdef Py_ssize_t[::1] root = np.arange(n + n_merges, dtype=np.intp)
    cdef int32_t[::1] label_of_root = np.full(n + n_merges, -1, np.int32)
    cdef Py_ssize_t merge, i
    cdef int32_t n_labels = 0
    cdef double child
    cdef bint is_tree = True
    with nogil:
        for merge in range(n_merges - 1, -1, -1):
            for i in range(2):
                child = linkage[merge, i]
                if 0 <= child < n + merge and root[<Py_ssize_t>child] == child:
                    root[<Py_ssize_t>child] = root[n + merge]
                else:
                    is_tree = False
        for i in range(n):
            if label_of_root[root[i]] < 0:
                label_of_root[root[i]] = n_labels
                n_labels += 1
            labels[i] = label_of_root[root[i]]
    if not is_tree:
        raise ValueError("linkage has been changed, and is no longer a tree")
    return labels_array


cdef inline uint64_t mix(uint64_t state, double value) noexcept nogil:
    # Adds a value to a hash. Multiplying by large odd numbers spreads its bits upward.
    cdef uint64_t bits
    value += 0.0  # turns -0.0 into 0.0
    memcpy(&bits, &value, sizeof(double))
    state ^= bits
    state = (state ^ (state >> 32)) * 0x9E3779B97F4A7C15ULL
    return (state ^ (state >> 29)) * 0xD6E8FEB86659FD93ULL


def label_equal_rows(const floating[:, :] rows):
    """Return labels that are equal exactly where the rows are."""
    cdef Py_ssize_t n = rows.shape[0], p = rows.shape[1], n_labels = 0, i, j, slot, seen
    cdef int table_bits = (2 * int(n) + 1).bit_length()
    labels_array = np.empty(n, np.intp)
    cdef Py_ssize_t[::1] labels = labels_array
    # A hash table of each cluster's first row, counted from 1.
    cdef int32_t[::1] first_rows = np.zeros(<Py_ssize_t>1 << table_bits, np.int32)
    cdef Interrupt interrupt = Interrupt()
    cdef int status = OK
    cdef uint64_t state
    with nogil:
        for i in range(n):
            if i & POLL_MASK == POLL_MASK and interrupted(&interrupt.token):
                status = INTERRUPTED
                break
            state = 0
            for j in range(p):
                state = mix(state, rows[i, j])
            slot = <Py_ssize_t>(state >> (64 - table_bits))
            while first_rows[slot] != 0:
                seen = first_rows[slot] - 1
                j = 0
                while j < p and rows[i, j] == rows[seen, j]:
                    j += 1
                if j == p:
                    labels[i] = labels[seen]
                    break
                slot = (slot + 1) & (first_rows.shape[0] - 1)
            else:
                first_rows[slot] = <int32_t>(i + 1)
                labels[i] = n_labels
                n_labels += 1
    interrupt.check(status)
    return labels_array
