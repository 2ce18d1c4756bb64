"""The library's one sort: a radix sort on quantised keys, with an exact finish.

A round maps the values to integer keys that keep their order, and distributes them by
key. Only values that share a key can still be out of order: a few are put right by
insertion, and many get a round of their own, over their own narrower range.

Keys are linear in the value, which spreads most data evenly. Where an outlier or a
heavy tail crowds them, keys come from the bit patterns instead. Each such round
settles at least 8 of the 64 bits, which bounds the depth whatever the data.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.stdint cimport int64_t, uint32_t, uint64_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, prefetch, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef bint AVX2 = use_avx2()

cdef enum:
    # Up to this many values are sorted by insertion.
    MAX_INSERTION = 24
    # Up to this many, with their scratch space, fit the cache and take one round of two
    # digits. More are first split into buckets that do.
    INDEX_BITS = 16
    MAX_IN_CACHE = 1 << INDEX_BITS
    MAX_DIGIT_BITS = 11  # two histograms of this size fit the first level of cache
    # Buckets aim at 2**12 values each. More than 2**10 of them would thrash the TLB.
    BUCKET_SIZE_BITS = 12
    MIN_BUCKET_BITS = 8
    MAX_BUCKET_BITS = 10
    LINEAR_ROUNDS = 3  # deeper rounds take their keys from the bit patterns
    # Keys are computed this many at a time, by a loop that vectorises.
    KEY_BATCH = 512
    # There are too many buckets for the processor to foresee their next cache lines.
    PREFETCH_DISTANCE = 16
    VALUES_BETWEEN_POLLS = 1 << 20


cdef struct SortScratch:
    double* values  # n
    int32_t* tags  # n
    uint32_t* keys  # min(n, MAX_IN_CACHE)
    uint32_t* staged  # min(n, MAX_IN_CACHE)
    uint32_t* counts  # two histograms
    StopToken* token


# One round sorts n values and their tags into the two outputs.
cdef struct SortRound:
    const double* values
    const int32_t* tags  # NULL stands for 0..n-1
    Py_ssize_t n
    double* out_values
    int32_t* out_tags
    int linear_rounds  # how many more rounds may use linear keys


cdef struct Quantiser:
    bint linear
    double low, scale
    uint64_t low_bits
    int shift


cdef struct Extent:
    int64_t low, high  # as `ordered_bits`
    bint is_sorted


cdef inline int64_t ordered_bits(double value) noexcept nogil:
    # An integer that orders like the value, and is the same for both zeros.
    cdef int64_t bits, sign
    memcpy(&bits, &value, sizeof(double))
    sign = -<int64_t>(bits < 0)
    return ((bits & 0x7FFFFFFFFFFFFFFFLL) ^ sign) - sign


cdef inline double from_ordered_bits(int64_t ordered) noexcept nogil:
    cdef int64_t bits = -ordered if ordered < 0 else ordered
    cdef double magnitude
    memcpy(&magnitude, &bits, sizeof(double))
    return -magnitude if ordered < 0 else magnitude


cdef inline int bit_length(uint64_t number) noexcept nogil:
    cdef int length = 0
    while number:
        number >>= 1
        length += 1
    return length


cdef inline void find_extent(
    const double* values, Py_ssize_t n, Extent* extent
) noexcept nogil:
    # In integers, because a floating-point minimum does not vectorise.
    cdef int64_t low = ordered_bits(values[0]), high = low, bits
    cdef Py_ssize_t i = 1
    while i < n and values[i - 1] <= values[i]:
        i += 1
    extent.is_sorted = i == n
    if extent.is_sorted:
        return
    for i in range(n):
        bits = ordered_bits(values[i])
        low = bits if bits < low else low
        high = bits if bits > high else high
    extent.low = low
    extent.high = high


cdef avx2_void find_extent_avx2(
    const double* values, Py_ssize_t n, Extent* extent
) noexcept nogil:
    note_avx2()
    find_extent(values, n, extent)


cdef inline Quantiser make_quantiser(
    const Extent* extent, int key_bits, bint linear
) noexcept nogil:
    cdef Quantiser q
    q.low = from_ordered_bits(extent.low)
    q.scale = ((1 << key_bits) - 0.5) / (from_ordered_bits(extent.high) - q.low)
    q.linear = linear and 0 < q.scale <= DBL_MAX
    q.low_bits = <uint64_t>extent.low
    q.shift = 0
    if not q.linear:
        q.shift = max(bit_length(<uint64_t>extent.high - q.low_bits) - key_bits, 0)
    return q


cdef inline uint32_t key_of(const Quantiser* q, double value) noexcept nogil:
    if q.linear:
        return <uint32_t><int32_t>((value - q.low) * q.scale)
    return <uint32_t>((<uint64_t>ordered_bits(value) - q.low_bits) >> q.shift)


cdef inline void fill_keys(
    Quantiser q, const double* values, Py_ssize_t n, uint32_t* keys
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        keys[i] = key_of(&q, values[i])


cdef avx2_void fill_keys_avx2(
    Quantiser q, const double* values, Py_ssize_t n, uint32_t* keys
) noexcept nogil:
    fill_keys(q, values, n, keys)


cdef inline void quantise(
    Quantiser q, const double* values, Py_ssize_t n, uint32_t* keys
) noexcept nogil:
    if AVX2:
        fill_keys_avx2(q, values, n, keys)
    else:
        fill_keys(q, values, n, keys)


cdef inline void counts_to_starts(uint32_t* counts, Py_ssize_t n_bins) noexcept nogil:
    cdef uint32_t total = 0, count
    cdef Py_ssize_t b
    for b in range(n_bins):
        count = counts[b]
        counts[b] = total
        total += count


cdef inline void insertion_sort(
    double* values, int32_t* tags, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i, hole
    cdef double value
    cdef int32_t tag
    for i in range(1, n):
        value = values[i]
        tag = tags[i]
        hole = i
        while hole > 0 and values[hole - 1] > value:
            values[hole] = values[hole - 1]
            tags[hole] = tags[hole - 1]
            hole -= 1
        values[hole] = value
        tags[hole] = tag


cdef inline void sort_equal_keys(
    SortRound r, Py_ssize_t start, Py_ssize_t n, const SortScratch* scratch
) noexcept nogil:
    # Sorts, in place, the n outputs from `start` to which the round gave one key. The
    # round has read all its input, so the scratch space is free.
    cdef double* values = r.out_values + start
    cdef int32_t* tags = r.out_tags + start
    if n <= MAX_INSERTION:
        insertion_sort(values, tags, n)
        return
    memcpy(scratch.values, values, n * sizeof(double))
    memcpy(scratch.tags, tags, n * sizeof(int32_t))
    # Linear keys that left most of the values together are not tried again.
    cdef int linear = 0 if 2 * n > r.n else r.linear_rounds - 1
    run_round(SortRound(scratch.values, scratch.tags, n, values, tags, linear), scratch)


cdef void split_into_buckets(
    SortRound r, const Extent* extent, const SortScratch* scratch
) noexcept nogil:
    cdef int key_bits = bit_length(r.n >> BUCKET_SIZE_BITS)
    key_bits = min(max(key_bits, MIN_BUCKET_BITS), MAX_BUCKET_BITS)
    cdef Quantiser q = make_quantiser(extent, key_bits, r.linear_rounds > 0)
    cdef uint32_t[1 << MAX_BUCKET_BITS] ends
    cdef uint32_t* keys = scratch.keys
    cdef Py_ssize_t n_buckets = 1 << key_bits, start = 0, size, i, place, ahead, b

    memset(ends, 0, n_buckets * sizeof(uint32_t))
    while start < r.n:
        if start % VALUES_BETWEEN_POLLS == 0 and interrupted(scratch.token):
            return
        size = min(r.n - start, KEY_BATCH)
        quantise(q, r.values + start, size, keys)
        for i in range(size):
            ends[keys[i]] += 1
        start += size
    counts_to_starts(ends, n_buckets)

    start = 0
    while start < r.n:
        if start % VALUES_BETWEEN_POLLS == 0 and interrupted(scratch.token):
            return
        size = min(r.n - start, KEY_BATCH)
        quantise(q, r.values + start, size, keys)
        for i in range(size):
            place = ends[keys[i]]
            ends[keys[i]] += 1
            ahead = min(place + PREFETCH_DISTANCE, r.n - 1)
            prefetch(&r.out_values[ahead])
            prefetch(&r.out_tags[ahead])
            r.out_values[place] = r.values[start + i]
            r.out_tags[place] = r.tags[start + i] if r.tags else <int32_t>(start + i)
        start += size

    start = 0
    for b in range(n_buckets):
        if ends[b] - start > MAX_INSERTION and interrupted(scratch.token):
            return
        sort_equal_keys(r, start, ends[b] - start, scratch)
        start = ends[b]


cdef void sort_in_cache(
    SortRound r, const Extent* extent, const SortScratch* scratch
) noexcept nogil:
    # At least 32 keys for each value, so that few values share one.
    cdef int digit_bits = min((bit_length(r.n) + 6) // 2, MAX_DIGIT_BITS)
    cdef Quantiser q = make_quantiser(extent, 2 * digit_bits, r.linear_rounds > 0)
    cdef Py_ssize_t n = r.n, n_bins = 1 << digit_bits, i, source, place, start, stop
    cdef uint32_t* low_starts = scratch.counts
    cdef uint32_t* high_starts = scratch.counts + n_bins
    cdef uint32_t* keys = scratch.keys
    cdef uint32_t* staged = scratch.staged
    cdef uint32_t mask = <uint32_t>(n_bins - 1), key

    quantise(q, r.values, n, keys)
    memset(scratch.counts, 0, 2 * n_bins * sizeof(uint32_t))
    for i in range(n):
        key = keys[i]
        low_starts[key & mask] += 1
        high_starts[key >> digit_bits] += 1
    counts_to_starts(low_starts, n_bins)
    counts_to_starts(high_starts, n_bins)

    # The passes move one word for each value: its index and, at first, its high digit.
    for i in range(n):
        key = keys[i]
        place = low_starts[key & mask]
        low_starts[key & mask] += 1
        staged[place] = (key >> digit_bits << INDEX_BITS) | <uint32_t>i
    for i in range(n):
        key = staged[i] >> INDEX_BITS
        place = high_starts[key]
        high_starts[key] += 1
        r.out_tags[place] = staged[i] & (MAX_IN_CACHE - 1)
    for i in range(n):
        source = r.out_tags[i]
        r.out_values[i] = r.values[source]
        if r.tags:
            r.out_tags[i] = r.tags[source]

    # Invariant: out_values[:i] is sorted. A descent lies inside a run of one key.
    i = 1
    while i < n:
        if r.out_values[i - 1] > r.out_values[i]:
            key = key_of(&q, r.out_values[i])
            start, stop = i - 1, i + 1
            while start > 0 and key_of(&q, r.out_values[start - 1]) == key:
                start -= 1
            while stop < n and key_of(&q, r.out_values[stop]) == key:
                stop += 1
            sort_equal_keys(r, start, stop - start, scratch)
            i = stop
        i += 1


cdef void run_round(SortRound r, const SortScratch* scratch) noexcept nogil:
    cdef Extent extent
    cdef Py_ssize_t i
    if r.n > MAX_INSERTION:
        if AVX2:
            find_extent_avx2(r.values, r.n, &extent)
        else:
            find_extent(r.values, r.n, &extent)
    if r.n <= MAX_INSERTION or extent.is_sorted:
        for i in range(r.n):
            r.out_values[i] = r.values[i]
            r.out_tags[i] = r.tags[i] if r.tags else <int32_t>i
        if r.n <= MAX_INSERTION:
            insertion_sort(r.out_values, r.out_tags, r.n)
    elif r.n <= MAX_IN_CACHE:
        sort_in_cache(r, &extent, scratch)
    else:
        split_into_buckets(r, &extent, scratch)


cdef size_t sort_workspace_bytes(Py_ssize_t n) noexcept nogil:
    cdef size_t words = n + 2 * min(n, MAX_IN_CACHE) + (2 << MAX_DIGIT_BITS)
    return (n + (words + 1) // 2) * sizeof(double)


cdef int sort_tagged(
    const double* values,
    const int32_t* tags,
    Py_ssize_t n,
    double* sorted_values,
    int32_t* sorted_tags,
    void* workspace,
    StopToken* token=NULL,
) noexcept nogil:
    cdef SortScratch scratch
    scratch.values = <double*>workspace
    scratch.tags = <int32_t*>(scratch.values + n)
    scratch.keys = <uint32_t*>(scratch.tags + n)
    scratch.staged = scratch.keys + min(n, MAX_IN_CACHE)
    scratch.counts = scratch.staged + min(n, MAX_IN_CACHE)
    scratch.token = token
    run_round(
        SortRound(values, tags, n, sorted_values, sorted_tags, LINEAR_ROUNDS), &scratch
    )
    return INTERRUPTED if n > MAX_IN_CACHE and interrupted(token) else OK


def sort(const double[::1] values):
    """Return finite `values` in rising order, and the stable order as int32."""
    cdef Py_ssize_t n = values.shape[0]
    sorted_array = np.empty(n)
    order_array = np.empty(n, np.int32)
    cdef double[::1] sorted_values = sorted_array
    cdef int32_t[::1] order = order_array
    cdef double[::1] workspace = np.empty(sort_workspace_bytes(n) // sizeof(double))
    cdef Interrupt interrupt = Interrupt()
    cdef int status = OK
    if n > 0:
        with nogil:
            status = sort_tagged(
                &values[0], NULL, n, &sorted_values[0], &order[0], &workspace[0],
                &interrupt.token,
            )
    interrupt.check(status)
    return sorted_array, order_array


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran
