"""The proximal operator of the sorted L1 norm.

Sort the magnitudes, subtract the weights, pool the violators and clip at zero: Bogdan
et al., "SLOPE: adaptive variable selection via convex optimization", 2015, and Defazio
and Caetano, "A convex formulation for learning scale-free networks via submodular
relaxation", 2012.

If every magnitude from some rank down is at most its weight, all those end at zero and
move no other. A histogram finds such a rank, so that only the rest need sorting.
Where that would save little, a long vector is sorted in buckets that fit the cache.
"""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t, uint8_t, uint32_t
from libc.string cimport memchr, memcpy, memset

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport POLL_MASK, StopToken, interrupted
from fusedprox._kernels.core.pooling cimport (
    PooledBlock,
    block_gap,
    block_mean,
    joined,
    single_block,
)
from fusedprox._kernels.core.simd cimport avx2_void, prefetch, use_avx2
from fusedprox._kernels.core.sort cimport (
    MIN_BUCKETED,
    Buckets,
    list_in_buckets,
    sort_tagged,
    sort_workspace_bytes,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.vector cimport is_plain_vector
from fusedprox._kernels.prox.tv1d cimport shrunk

cnp.import_array()

cdef bint AVX2 = use_avx2()

cdef enum:
    MAX_BINS = 1024  # the counts stay in the first level of cache
    ENTRIES_A_BIN = 4  # finer bins would cost more than the sorting that they save
    # Fewer entries than this are sorted without a histogram.
    MIN_SCREENED = 32
    # So are any, if under a quarter of this many samples are below the first weight,
    # or under half where buckets make the full sort cheaper.
    N_SAMPLES = 32
    PREFETCH_DISTANCE = 32  # entries ahead, to cover the latency of memory
    CACHE_LINE = 8  # doubles
    DESCENT_BATCH = 2048  # entries, which stay in the first level of cache
    SIGN_BATCH = 64  # so few that the processor overlaps the loops which take turns

# A first weight above this outweighs the sum of any data.
cdef double MAX_WEIGHT = 1e160


# A key is minus a magnitude, so that keys rise as magnitudes fall. While they are
# pooled, the last two arrays hold the stack, of at most n / 2 blocks.
cdef struct SortViews:
    double* keys
    int32_t* tags
    double* unsorted
    void* scratch


cdef bint weights_fall(const double* weights, Py_ssize_t n) noexcept nogil:
    cdef double verdict = 1.0  # a double, so that the loop vectorises
    cdef Py_ssize_t k
    for k in range(1, n):
        verdict = verdict if weights[k - 1] >= weights[k] else 0.0
    return n == 0 or (verdict == 1.0 and weights[n - 1] >= 0)


cdef double zero_threshold(
    const double* y, const double* weights, Py_ssize_t n
) noexcept nogil:
    # Returns a magnitude at or below which every entry ends at zero, or -1 where so few
    # do that they are not worth setting aside.
    cdef int32_t[MAX_BINS + 2] counts
    cdef Py_ssize_t n_bins = min(n // ENTRIES_A_BIN, MAX_BINS), rank = n, b = 0, i
    cdef Py_ssize_t n_small = 0
    cdef double lowest = weights[n - 1], width, scale, place
    if n < MIN_SCREENED:
        return lowest
    for i in range(N_SAMPLES):
        n_small += fabs(y[(2 * i + 1) * n // (2 * N_SAMPLES)]) <= weights[0]
    if (2 if n > MIN_BUCKETED else 4) * n_small < N_SAMPLES:
        return -1.0
    width = (weights[0] - lowest) / n_bins
    scale = 1.0 / width
    if scale > DBL_MAX:
        return lowest

    # Bin b has the magnitudes below lowest + b * width that no earlier bin has.
    memset(counts, 0, (n_bins + 2) * sizeof(int32_t))
    for i in range(n):
        place = (fabs(y[i]) - lowest) * scale + 1.0
        counts[<int32_t>min(max(place, 0.0), n_bins + 1.0)] += 1
    # Invariant: `rank` entries are in bin b or above, and all below end at zero.
    while b <= n_bins and (counts[b] == 0 or lowest + b * width <= weights[rank - 1]):
        rank -= counts[b]
        b += 1
    # Half a bin short, since rounding decides the bin of an entry on an edge.
    return lowest + max(b - 1.5, 0.0) * width


cdef inline Py_ssize_t start_of(PooledBlock block) noexcept nogil:
    return block.end - <Py_ssize_t>block.weight


cdef int make_rising(
    double* x, Py_ssize_t n, PooledBlock* stack, StopToken* token
) noexcept nogil:
    # Isotonic regression in place. Most entries often stay alone, so the stack holds
    # only blocks of two or more, and an entry between those is read where it stands.
    cdef Py_ssize_t depth = 0, k = 0, start, stop, b
    cdef uint8_t[DESCENT_BATCH] descends
    cdef const uint8_t* found
    cdef PooledBlock block, left
    cdef bint stacked
    cdef double mean
    while k < n - 1:
        if k > 0 and interrupted(token):
            return INTERRUPTED
        # A loop that stopped at each descent would mispredict its branch there.
        start, stop = k, min(k + DESCENT_BATCH, n - 1)
        for b in range(stop - start):
            descends[b] = x[start + b] > x[start + b + 1]
        while k < stop:
            found = <const uint8_t*>memchr(&descends[k - start], 1, stop - k)
            if found == NULL:
                k = stop
                break
            k = start + (found - &descends[0])
            block = PooledBlock(x[k], x[k + 1] - x[k], 2.0, k + 2)
            while True:
                # Entries on the right have unit weight, so they need no full join.
                while block.end < n and (
                    (x[block.end] - block.anchor) * block.weight <= block.excess
                ):
                    block.excess += x[block.end] - block.anchor
                    block.weight += 1.0
                    block.end += 1
                if k == 0:
                    break
                stacked = depth > 0 and stack[depth - 1].end == k
                if stacked:
                    left = stack[depth - 1]
                else:
                    left = single_block(x[k - 1], 1.0, k - 1)
                if block_gap(left, block) > 0:
                    break
                block, k, depth = joined(left, block), start_of(left), depth - stacked
            stack[depth], k = block, block.end
            depth += 1
    for b in range(depth):
        k, mean = start_of(stack[b]), block_mean(stack[b])
        x[k] = x[k + 1] = x[stack[b].end - 1] = mean  # most blocks need no loop
        for k in range(k + 2, stack[b].end - 1):
            x[k] = mean
    return OK


cdef inline int32_t tag_of(Py_ssize_t i, double value) noexcept nogil:
    # Twice the index, plus 1 for a negative entry.
    return <int32_t>(2 * <uint32_t>i + (value < 0))


cdef int write_entries(
    const double* keys, uint32_t* tags, Py_ssize_t n, double* out, StopToken* token
) noexcept nogil:
    cdef double[2] signs = [-1.0, 1.0]
    cdef Py_ssize_t k = 0, stop
    while k < n - PREFETCH_DISTANCE:
        if k > 0 and interrupted(token):
            return INTERRUPTED
        stop = min(k + POLL_MASK, n - PREFETCH_DISTANCE)
        while k < stop:
            prefetch(&out[tags[k + PREFETCH_DISTANCE] >> 1])
            out[tags[k] >> 1] = keys[k] * signs[tags[k] & 1]
            k += 1
    for k in range(k, n):
        out[tags[k] >> 1] = keys[k] * signs[tags[k] & 1]
    return OK


cdef size_t sorted_l1_workspace_bytes(Py_ssize_t n) noexcept nogil:
    return (2 * n + (n + 1) // 2) * sizeof(double) + sort_workspace_bytes(n)


cdef inline SortViews views_in(void* workspace, Py_ssize_t n) noexcept nogil:
    cdef double* keys = <double*>workspace
    cdef double* unsorted = keys + n + (n + 1) // 2
    return SortViews(keys, <int32_t*>(keys + n), unsorted, unsorted + n)


cdef int solve_screened(
    const double* y,
    const double* weights,
    Py_ssize_t n,
    double threshold,
    double* out,
    SortViews v,
    StopToken* token,
) noexcept nogil:
    # Sorts only the magnitudes above the threshold.
    cdef int32_t* tags = <int32_t*>v.unsorted
    cdef Py_ssize_t kept = 0, i, k
    cdef double value
    for i in range(n):
        tags[kept] = <int32_t>i
        kept += fabs(y[i]) > threshold
    # The sort reads its keys from `out`, to spare fresh memory.
    for k in range(kept):
        value = y[tags[k]]
        out[k], tags[k] = -fabs(value), tag_of(tags[k], value)
    if sort_tagged(out, tags, kept, v.keys, v.tags, v.scratch, token) != OK:
        return INTERRUPTED
    for k in range(kept):
        v.keys[k] += weights[k]
    if make_rising(v.keys, kept, <PooledBlock*>v.unsorted, token) != OK:
        return INTERRUPTED
    while kept > 0 and v.keys[kept - 1] >= 0:
        kept -= 1
    memset(out, 0, n * sizeof(double))
    return write_entries(v.keys, <uint32_t*>v.tags, kept, out, token)


cdef inline int sort_and_shrink(
    const double* y,
    const double* weights,
    Py_ssize_t start,
    Py_ssize_t stop,
    SortViews v,
    StopToken* token,
) noexcept nogil:
    # For entries that have the ranks start..stop among them. Tags count from `start`.
    cdef Py_ssize_t n = stop - start, k
    for k in range(n):
        v.unsorted[k] = -fabs(y[start + k])
    cdef int status = sort_tagged(
        v.unsorted, NULL, n, v.keys + start, v.tags + start, v.scratch, token
    )
    for k in range(start, stop):
        v.keys[k] += weights[k]
    return status


cdef inline void unsort(SortViews v, Py_ssize_t start, Py_ssize_t stop) noexcept nogil:
    cdef Py_ssize_t k
    for k in range(start, stop):
        prefetch(&v.unsorted[v.tags[k]])  # or stores that miss would wait in turn
        v.unsorted[v.tags[k]] = v.keys[k]


cdef inline void give_signs(
    const double* keys, const double* y, Py_ssize_t n, double* out
) noexcept nogil:
    # Adding zero turns a negative zero into a positive one.
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = copysign(keys[i] if keys[i] < 0 else 0.0, y[i]) + 0.0


cdef int solve_whole(
    const double* y, const double* weights, Py_ssize_t n, double* out, SortViews v,
    StopToken* token,
) noexcept nogil:
    if sort_and_shrink(y, weights, 0, n, v, token) != OK:
        return INTERRUPTED
    if make_rising(v.keys, n, <PooledBlock*>v.unsorted, token) != OK:
        return INTERRUPTED
    unsort(v, 0, n)
    give_signs(v.unsorted, y, n, out)
    return OK


cdef int solve_by_buckets(
    const double* y, const double* weights, Py_ssize_t n, double* out, SortViews v,
    StopToken* token,
) noexcept nogil:
    # Each bucket is sorted, and later unsorted, in its place within `v.keys`. The
    # stack, and the sort of up to n / 2 entries, leave the end of the scratch free.
    cdef int32_t* places = <int32_t*>(<char*>v.scratch + sort_workspace_bytes(n)) - n
    cdef Buckets buckets
    cdef const int32_t* starts = buckets.starts
    cdef Py_ssize_t start = 0, size, b, i
    if list_in_buckets(y, n, True, v.keys, places, &buckets, v.scratch, token) != OK:
        return INTERRUPTED
    for b in range(buckets.count):
        if starts[b + 1] - starts[b] > n // 2:
            return solve_whole(y, weights, n, out, v, token)
        sort_and_shrink(v.keys, weights, starts[b], starts[b + 1], v, token)
        if interrupted(token):
            return INTERRUPTED
    if make_rising(v.keys, n, <PooledBlock*>v.unsorted, token) != OK:
        return INTERRUPTED
    for b in range(buckets.count):
        if interrupted(token):
            return INTERRUPTED
        unsort(v, starts[b], starts[b + 1])
        memcpy(
            v.keys + starts[b], v.unsorted, (starts[b + 1] - starts[b]) * sizeof(double)
        )
    while start < n:
        if start & POLL_MASK == 0 and interrupted(token):
            return INTERRUPTED
        size = min(n - start, SIGN_BATCH)
        for i in range(size):
            prefetch(&v.keys[places[start + i] + CACHE_LINE])
            v.unsorted[i] = v.keys[places[start + i]]
        give_signs(v.unsorted, y + start, size, out + start)
        start += size
    return OK


cdef inline int solve(
    const double* y, const double* weights, Py_ssize_t n, double* out, void* workspace,
    StopToken* token,
) noexcept nogil:
    cdef double threshold = weights[0]
    cdef Py_ssize_t i
    if threshold == weights[n - 1] or threshold > MAX_WEIGHT:
        for i in range(n):
            out[i] = shrunk(y[i], threshold)
        return OK
    cdef SortViews v = views_in(workspace, n)
    threshold = zero_threshold(y, weights, n)
    if threshold >= 0:
        return solve_screened(y, weights, n, threshold, out, v, token)
    if n > MIN_BUCKETED:
        return solve_by_buckets(y, weights, n, out, v, token)
    return solve_whole(y, weights, n, out, v, token)


cdef avx2_void solve_avx2(
    const double* y, const double* weights, Py_ssize_t n, double* out, void* workspace,
    StopToken* token, int* status,
) noexcept nogil:
    note_avx2()
    status[0] = solve(y, weights, n, out, workspace, token)


cdef int solve_sorted_l1(
    const double* y,
    const double* weights,
    Py_ssize_t n,
    double* out,
    void* workspace,
    StopToken* token=NULL,
) noexcept nogil:
    cdef int status
    if not AVX2:
        return solve(y, weights, n, out, workspace, token)
    solve_avx2(y, weights, n, out, workspace, token, &status)
    return status


def are_falling_weights(weights, Py_ssize_t n):
    """Tell whether `SortedL1Operator` can take `weights` with no conversion."""
    return (
        is_plain_vector(weights, cnp.NPY_DOUBLE)
        and cnp.PyArray_SIZE(weights) == n
        and weights_fall(<const double*>cnp.PyArray_DATA(weights), n)
    )


cdef class SortedL1Operator(LineOperator):
    """The sorted L1 operator, for `apply_lines`. Weights are contiguous float64."""

    cdef const double* weights
    cdef object array

    def __init__(self, cnp.ndarray weights not None):
        self.nanoseconds_an_entry = 15
        self.array = weights
        self.weights = <const double*>cnp.PyArray_DATA(weights)

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return sorted_l1_workspace_bytes(n)

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        return solve_sorted_l1(y, self.weights, n, out, workspace, token)


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran
