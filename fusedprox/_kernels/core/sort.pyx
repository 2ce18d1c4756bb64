"""The library's one sort: a radix sort on quantised keys, with an exact finish.

A round maps the values to integer keys that keep their order, and distributes them by
key. Only values that share a key can still be out of order: a few are put right by
insertion, and many get a round of their own, over their own narrower range. So does
each of the buckets into which a long input is split first.

Keys are linear in the value, which spreads most data evenly. Where an outlier or a
heavy tail crowds them, keys come from the bit patterns instead. Each such round
settles at least 8 of the 64 bits, which bounds the depth whatever the data.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, fabs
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
    FIRST_LEVEL_WORDS = 1 << 12  # and so do this many words
    # A bucket takes consecutive keys of this many bits, up to this many values.
    BUCKET_KEY_BITS = MAX_DIGIT_BITS + 1
    BUCKET_SIZE = 1 << 14
    # `list_in_buckets` spreads its keys over a sample, less a few values at each end.
    N_SAMPLES = 1024
    N_TRIMMED = 3
    LINEAR_ROUNDS = 3  # deeper rounds take their keys from the bit patterns
    # Keys are computed this many at a time, by a loop that vectorises.
    KEY_BATCH = 512
    # There are too many buckets for the processor to foresee their next cache lines.
    PREFETCH_BYTES = 64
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
    bint linear, by_magnitude
    double low, scale, top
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


cdef inline void prefetch_beyond(const void* address, size_t n_bytes) noexcept nogil:
    # In integers, since it may pass the end of the array, which does no harm.
    prefetch(<const void*>(<size_t>address + n_bytes))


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
    q.top, q.by_magnitude = (1 << key_bits) - 0.5, False
    q.scale = q.top / (from_ordered_bits(extent.high) - q.low)
    q.linear = linear and 0 < q.scale <= DBL_MAX
    q.low_bits = <uint64_t>extent.low
    q.shift = 0
    if not q.linear:
        q.shift = max(bit_length(<uint64_t>extent.high - q.low_bits) - key_bits, 0)
    return q


cdef inline uint32_t key_of(const Quantiser* q, double value) noexcept nogil:
    if not q.linear:
        return <uint32_t>((<uint64_t>ordered_bits(value) - q.low_bits) >> q.shift)
    value = ((-fabs(value) if q.by_magnitude else value) - q.low) * q.scale
    value = value if value > 0 else 0.0
    return <uint32_t><int32_t>(value if value < q.top else q.top)


cdef inline void fill_keys(
    Quantiser q, const double* values, Py_ssize_t n, int digit_bits, uint32_t* keys
) noexcept nogil:
    # Each half of a word gets one digit of the key.
    cdef uint32_t mask = (1 << digit_bits) - 1, key
    cdef Py_ssize_t i
    for i in range(n):
        key = key_of(&q, values[i])
        keys[i] = key >> digit_bits << INDEX_BITS | key & mask


cdef avx2_void fill_keys_avx2(
    Quantiser q, const double* values, Py_ssize_t n, int digit_bits, uint32_t* keys
) noexcept nogil:
    fill_keys(q, values, n, digit_bits, keys)


cdef inline void quantise(
    Quantiser q, const double* values, Py_ssize_t n, int digit_bits, uint32_t* keys
) noexcept nogil:
    if AVX2:
        fill_keys_avx2(q, values, n, digit_bits, keys)
    else:
        fill_keys(q, values, n, digit_bits, keys)


cdef inline void counts_to_starts(uint32_t* counts, Py_ssize_t n_bins) noexcept nogil:
    cdef uint32_t total = 0, count
    cdef Py_ssize_t b
    for b in range(n_bins):
        count = counts[b]
        counts[b] = total
        total += count


cdef inline Py_ssize_t insert(
    double* values, int32_t* tags, Py_ssize_t i
) noexcept nogil:
    # Moves entry i back among the sorted ones before it, and returns how far.
    cdef double value = values[i]
    cdef int32_t tag = tags[i]
    cdef Py_ssize_t hole = i
    while hole > 0 and values[hole - 1] > value:
        values[hole], tags[hole] = values[hole - 1], tags[hole - 1]
        hole -= 1
    values[hole], tags[hole] = value, tag
    return i - hole


cdef inline void insertion_sort(
    double* values, int32_t* tags, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(1, n):
        insert(values, tags, i)


cdef inline void sort_run(
    SortRound r, Py_ssize_t start, Py_ssize_t stop, const SortScratch* scratch
) noexcept nogil:
    # Sorts, in place, outputs that the round has left together. The round has read all
    # its input, so the scratch space is free.
    cdef Py_ssize_t n = stop - start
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


cdef void group_keys(uint32_t* counts, Py_ssize_t n, Buckets* buckets) noexcept nogil:
    # Replaces each key's count by its bucket. Only a lone key can exceed the limit, and
    # any two adjacent buckets do, which bounds their number.
    cdef Py_ssize_t limit = max(BUCKET_SIZE, n // (MAX_BUCKETS // 2 - 1)), key
    cdef Py_ssize_t b = 0, total = 0, size = 0
    buckets.starts[0] = 0
    for key in range(1 << BUCKET_KEY_BITS):
        if size > 0 and counts[key] > 0 and size + counts[key] > limit:
            b += 1
            buckets.starts[b], size = <int32_t>total, 0
        size += counts[key]
        total += counts[key]
        counts[key] = <uint32_t>b
    buckets.count, buckets.starts[b + 1] = b + 1, <int32_t>n


cdef int distribute(
    SortRound r, Quantiser q, int32_t* places, Buckets* buckets, const SortScratch* s
) noexcept nogil:
    # Moves the values to their buckets, and either writes `places` or moves the tags.
    cdef uint32_t* cursors = s.staged
    cdef uint32_t* bucket_of = s.counts
    cdef uint32_t* keys = s.keys
    cdef Py_ssize_t n_batches = (r.n + KEY_BATCH - 1) // KEY_BATCH
    cdef Py_ssize_t batch, start, size, i, b, place
    memset(s.counts, 0, sizeof(uint32_t) << BUCKET_KEY_BITS)
    for batch in range(n_batches):
        start = batch * KEY_BATCH
        if start % VALUES_BETWEEN_POLLS == 0 and interrupted(s.token):
            return INTERRUPTED
        size = min(r.n - start, KEY_BATCH)
        quantise(q, r.values + start, size, BUCKET_KEY_BITS, keys)
        for i in range(size):
            prefetch_beyond(&r.values[start + i], KEY_BATCH * sizeof(double))
            s.counts[keys[i]] += 1
    group_keys(s.counts, r.n, buckets)
    memcpy(cursors, buckets.starts, buckets.count * sizeof(int32_t))

    for batch in range(n_batches):
        start = batch * KEY_BATCH
        if start % VALUES_BETWEEN_POLLS == 0 and interrupted(s.token):
            return INTERRUPTED
        size = min(r.n - start, KEY_BATCH)
        quantise(q, r.values + start, size, BUCKET_KEY_BITS, keys)
        for i in range(start, start + size):
            b = bucket_of[keys[i - start]]
            place = cursors[b]
            cursors[b] += 1
            prefetch_beyond(&r.values[i], KEY_BATCH * sizeof(double))
            prefetch_beyond(&r.out_values[place], PREFETCH_BYTES)
            r.out_values[place] = r.values[i]
            if places:
                places[i] = <int32_t>place
            else:
                prefetch_beyond(&r.out_tags[place], PREFETCH_BYTES)
                r.out_tags[place] = r.tags[i] if r.tags else <int32_t>i
    return OK


cdef void sort_by_buckets(
    SortRound r, const Extent* extent, const SortScratch* scratch
) noexcept nogil:
    cdef Quantiser q = make_quantiser(extent, BUCKET_KEY_BITS, r.linear_rounds > 0)
    cdef Buckets buckets
    cdef Py_ssize_t b
    if distribute(r, q, NULL, &buckets, scratch) != OK:
        return
    for b in range(buckets.count):
        if interrupted(scratch.token):
            return
        sort_run(r, buckets.starts[b], buckets.starts[b + 1], scratch)


cdef inline bint fetch_values(SortRound r) noexcept nogil:
    # Replaces the indices in out_tags by their values and tags, and tells whether these
    # are sorted. It inserts a value that comes late, until that has cost n moves.
    cdef Py_ssize_t moves = 0, i = 0, source
    cdef double largest = -INFINITY, value
    while i < r.n:
        while i < r.n:
            source = r.out_tags[i]
            r.out_values[i] = value = r.values[source]
            if r.tags:
                r.out_tags[i] = r.tags[source]
            if value < largest:
                break
            largest = value
            i += 1
        if i < r.n and moves < r.n:
            moves += insert(r.out_values, r.out_tags, i)
        i += 1
    return moves < r.n


cdef void sort_in_cache(
    SortRound r, const Extent* extent, const SortScratch* scratch
) noexcept nogil:
    # At least 32 keys for each value, so that few values share one.
    cdef int digit_bits = min((bit_length(r.n) + 6) // 2, MAX_DIGIT_BITS)
    cdef Quantiser q = make_quantiser(extent, 2 * digit_bits, r.linear_rounds > 0)
    cdef Py_ssize_t n = r.n, n_bins = 1 << digit_bits, i, place, start, stop
    cdef uint32_t* low_starts = scratch.counts
    cdef uint32_t* high_starts = scratch.counts + n_bins
    cdef uint32_t* keys = scratch.keys
    cdef uint32_t* staged = scratch.staged
    cdef uint32_t mask = MAX_IN_CACHE - 1, key

    quantise(q, r.values, n, digit_bits, keys)
    memset(scratch.counts, 0, 2 * n_bins * sizeof(uint32_t))
    for i in range(n):
        key = keys[i]
        low_starts[key & mask] += 1
        high_starts[key >> INDEX_BITS] += 1
    counts_to_starts(low_starts, n_bins)
    counts_to_starts(high_starts, n_bins)

    # The passes move one word for each value: its index and, at first, its high digit.
    # Stores that miss the cache wait for one another, but their prefetches do not.
    for i in range(n):
        key = keys[i]
        place = low_starts[key & mask]
        low_starts[key & mask] += 1
        if n > FIRST_LEVEL_WORDS:
            prefetch(&staged[place])
        staged[place] = key & ~mask | <uint32_t>i
    for i in range(n):
        key = staged[i]
        place = high_starts[key >> INDEX_BITS]
        high_starts[key >> INDEX_BITS] += 1
        if n > FIRST_LEVEL_WORDS:
            prefetch(&r.out_tags[place])
        r.out_tags[place] = key & mask
    if fetch_values(r):
        return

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
            sort_run(r, start, stop, scratch)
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
        sort_by_buckets(r, &extent, scratch)


cdef size_t sort_workspace_bytes(Py_ssize_t n) noexcept nogil:
    cdef size_t words = n + 2 * min(n, MAX_IN_CACHE) + (2 << MAX_DIGIT_BITS)
    return (n + (words + 1) // 2) * sizeof(double)


cdef SortScratch scratch_in(
    void* workspace, Py_ssize_t n, StopToken* token
) noexcept nogil:
    cdef SortScratch scratch
    scratch.values = <double*>workspace
    scratch.tags = <int32_t*>(scratch.values + n)
    scratch.keys = <uint32_t*>(scratch.tags + n)
    scratch.staged = scratch.keys + min(n, MAX_IN_CACHE)
    scratch.counts = scratch.staged + min(n, MAX_IN_CACHE)
    scratch.token = token
    return scratch


cdef int sort_tagged(
    const double* values,
    const int32_t* tags,
    Py_ssize_t n,
    double* sorted_values,
    int32_t* sorted_tags,
    void* workspace,
    StopToken* token=NULL,
) noexcept nogil:
    cdef SortScratch scratch = scratch_in(workspace, n, token)
    run_round(
        SortRound(values, tags, n, sorted_values, sorted_tags, LINEAR_ROUNDS), &scratch
    )
    return INTERRUPTED if n > MAX_IN_CACHE and interrupted(token) else OK


cdef int list_in_buckets(
    const double* values,
    Py_ssize_t n,
    bint by_magnitude,
    double* listed,
    int32_t* places,
    Buckets* buckets,
    void* workspace,
    StopToken* token,
) noexcept nogil:
    cdef SortScratch scratch = scratch_in(workspace, MAX_BUCKETS, token)
    cdef double* sample = listed + N_SAMPLES  # the outputs are free as yet
    cdef double value
    cdef Py_ssize_t i
    for i in range(N_SAMPLES):
        value = values[i * (n // N_SAMPLES)]
        listed[i] = -fabs(value) if by_magnitude else value
    sort_tagged(listed, NULL, N_SAMPLES, sample, places, workspace)
    cdef Quantiser q = Quantiser(
        linear=True, by_magnitude=by_magnitude, low=sample[N_TRIMMED], scale=0,
        top=(1 << BUCKET_KEY_BITS) - 0.5, low_bits=0, shift=0,
    )
    q.scale = min(q.top / fabs(sample[N_SAMPLES - 1 - N_TRIMMED] - q.low), DBL_MAX)
    return distribute(
        SortRound(values, NULL, n, listed, NULL, 0), q, places, buckets, &scratch
    )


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
