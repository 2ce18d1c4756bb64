"""The path of L1 convex clustering with equal weights, a column at a time.

Blocks never split as lam grows. So a column is sorted once, and each lam pools the
blocks that the one before it left. Each function does the columns start..stop.
"""

import numpy as np

cimport numpy as cnp
from cython cimport floating
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from fusedprox._kernels.core.arena cimport Arena, take
from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK,
    Interrupt,
    StopToken,
    interrupted,
)
from fusedprox._kernels.core.pooling cimport (
    SPREAD_OVERRUN,
    BlockArrays,
    PooledBlock,
    blocks_bytes,
    blocks_in,
    get_block,
    joined,
    pool_blocks,
    put_block,
    single_block,
    spread_blocks,
)
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.sort cimport (
    MAX_BUCKETS,
    MIN_BUCKETED,
    Buckets,
    list_in_buckets,
    sort_tagged,
    sort_workspace_bytes,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.vector cimport data_or_null
from fusedprox._kernels.prox.complete cimport (
    ScaledWeights,
    block_values,
    make_weights,
    pool_sorted,
    weight_of,
    with_slack,
)

cnp.import_array()

cdef enum:
    # Tables of this many cells stay in the first and the second level of cache.
    FEW_CELLS = 1 << 11
    CACHED_CELLS = 1 << 16
    MIN_BUCKET_BITS = 14  # of the ranks in a bucket of a column that is sorted already
    # How many rows ahead a load is requested, to cover the latency of memory.
    PREFETCH_DISTANCE = 96
    OUT_PREFETCH_DISTANCE = 256
    CACHE_LINE = 8  # doubles
    # Renumbering costs a pass over the rows. It waits for this many cells a block, and
    # is done only if the lams to come would spread this many cells a row.
    CELLS_A_BLOCK = 8
    CELLS_A_ROW = 3
    LAMS_BETWEEN_POLLS = 64  # on a short column

# The table gives each row its centroid, or its new cell.
ctypedef fused Entry:
    float
    double
    int32_t


# Output is written in row order, by looking up each row's cell in a table of values.
# The cells are the ranks at first, and later the blocks of some earlier lam. So each
# lies within one block, and a block's `end` counts cells.
#
# A long column's table would miss the cache at every row. Its rows are therefore listed
# in buckets of adjacent ranks, as by `list_in_buckets`. Each bucket looks up its values
# in a table of its own, and the rows then read that list through `places`.
cdef struct Column:
    Py_ssize_t n, n_blocks, n_cells
    ScaledWeights weights
    BlockArrays blocks
    const double* heights  # FUSION's, from each cell to the next, or NULL to pool
    double* renumbered_heights
    double* table
    int32_t* cells  # of each row; with buckets, of each place, counted from its bucket
    Buckets buckets  # none if its count is 0
    int32_t* places
    double* bucket_table


# Where a column is sorted. The blocks and the tables take this memory over.
cdef struct SortViews:
    double* unsorted
    void* scratch
    double* values
    int32_t* order


cdef void read_column(
    const char* first, Py_ssize_t stride, bint single, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    if single:
        for i in range(n):
            out[i] = (<const float*>(first + i * stride))[0]
    else:
        for i in range(n):
            out[i] = (<const double*>(first + i * stride))[0]


def sort_columns(
    cnp.ndarray X not None,
    double[:, ::1] values,
    int32_t[:, ::1] order,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt not None,
):
    """Write column j of `X`, sorted, to `values[j]`, and its argsort to `order[j]`."""
    cdef Py_ssize_t n = X.shape[0], j
    cdef const char* data = <char*>cnp.PyArray_DATA(X)
    cdef bint single = cnp.PyArray_TYPE(X) == cnp.NPY_FLOAT
    cdef double[::1] memory = np.empty(n + sort_workspace_bytes(n) // sizeof(double))
    cdef int status = OK
    with nogil:
        for j in range(start, stop):
            read_column(data + j * X.strides[1], X.strides[0], single, n, &memory[0])
            status = sort_tagged(
                &memory[0], NULL, n, &values[j, 0], &order[j, 0], &memory[n],
                &interrupt.token,
            )
            if interrupted(&interrupt.token):
                status = INTERRUPTED
                break
    interrupt.check(status)


cdef inline Py_ssize_t push_fused(
    BlockArrays stack, Py_ssize_t depth, PooledBlock block, bint fused
) noexcept nogil:
    if fused:
        depth -= 1
        block = joined(get_block(stack, depth), block)
    put_block(stack, depth, block)
    return depth + 1


cdef int first_blocks(
    Column* c, const double* values, const int32_t* order, double lam, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t depth = 0, k
    cdef PooledBlock block
    if c.heights == NULL:
        depth = pool_sorted(values, order, c.n, c.weights, lam, c.blocks, token)
    else:
        for k in range(c.n):
            if k & POLL_MASK == POLL_MASK and interrupted(token):
                return INTERRUPTED
            block = single_block(values[k], weight_of(c.weights, order[k]), k)
            depth = push_fused(
                c.blocks, depth, block, k > 0 and c.heights[k - 1] <= with_slack(lam)
            )
    c.n_blocks, c.n_cells = depth, c.n
    return INTERRUPTED if depth < 0 else OK


cdef void advance_blocks(Column* c, double lam) noexcept nogil:
    cdef BlockArrays blocks = c.blocks
    cdef Py_ssize_t depth = 1, b
    cdef bint fused
    if c.heights == NULL:
        depth = pool_blocks(blocks, 0, c.n_blocks, with_slack(lam * c.weights.unit))
    else:
        for b in range(1, c.n_blocks):
            fused = c.heights[blocks.end[depth - 1] - 1] <= with_slack(lam)
            depth = push_fused(blocks, depth, get_block(blocks, b), fused)
    c.n_blocks = depth


cdef inline double* values_of_blocks(const Column* c) noexcept nogil:
    # They lie at the table's far end, so that filling it overwrites none unread.
    return c.table + c.n_cells - c.n_blocks


cdef void look_up(
    const double* table, Py_ssize_t size, const int32_t* cells, Py_ssize_t n, Entry* out
) noexcept nogil:
    cdef Py_ssize_t start = 0, i
    cdef Entry[CACHE_LINE] line
    # Stores to memory that is not in the cache queue up, so they go a line at a time.
    while start + OUT_PREFETCH_DISTANCE < n:
        if size > CACHED_CELLS:
            for i in range(CACHE_LINE):
                prefetch(&table[cells[start + PREFETCH_DISTANCE + i]])
        prefetch(&out[start + OUT_PREFETCH_DISTANCE])
        for i in range(CACHE_LINE):
            line[i] = <Entry>table[cells[start + i]]
        for i in range(CACHE_LINE):
            out[start + i] = line[i]
        start += CACHE_LINE
    for i in range(start, n):
        out[i] = <Entry>table[cells[i]]


cdef void write_rows(const Column* c, Entry* out) noexcept nogil:
    # Gives each row its block's entry of `values_of_blocks`.
    cdef const double* values = values_of_blocks(c)
    cdef const int64_t* ends = c.blocks.end
    cdef Py_ssize_t block = 0, b, start, size
    if c.buckets.count == 0:
        spread_blocks(values, ends, 0, 0, c.n_cells, c.table)
        look_up(c.table, c.n_cells, c.cells, c.n, out)
        return
    for b in range(c.buckets.count):
        start, size = c.buckets.starts[b], c.buckets.starts[b + 1] - c.buckets.starts[b]
        block = spread_blocks(values, ends, block, start, start + size, c.bucket_table)
        look_up(c.bucket_table, size, c.cells + start, size, c.table + start)
    look_up(c.table, c.n, c.places, c.n, out)


cdef void make_blocks_the_cells(Column* c) noexcept nogil:
    cdef double* numbers = values_of_blocks(c)
    cdef Py_ssize_t b
    for b in range(c.n_blocks):
        numbers[b] = b
    write_rows(c, c.cells)
    c.n_cells, c.buckets.count = c.n_blocks, 0
    if c.heights:
        for b in range(c.n_blocks - 1):
            c.renumbered_heights[b] = c.heights[c.blocks.end[b] - 1]
        c.heights = c.renumbered_heights
    for b in range(c.n_blocks):
        c.blocks.end[b] = b + 1


cdef inline bint renumbering_pays(const Column* c, Py_ssize_t n_lams) noexcept nogil:
    return (
        c.n_cells > FEW_CELLS
        and 1 < c.n_blocks <= min(c.n_cells // CELLS_A_BLOCK, CACHED_CELLS)
        and c.n_cells * n_lams >= CELLS_A_ROW * c.n
    )


cdef void write_column(const Column* c, double lam, floating* out) noexcept nogil:
    cdef double* values = values_of_blocks(c)
    cdef Py_ssize_t start = 0, i
    block_values(c.blocks, c.n_blocks, c.weights, lam, values)
    if c.n_blocks > 1:
        write_rows(c, out)
        return
    cdef floating value = <floating>values[0]
    while start + OUT_PREFETCH_DISTANCE < c.n:
        prefetch(&out[start + OUT_PREFETCH_DISTANCE])
        for i in range(CACHE_LINE):
            out[start + i] = value
        start += CACHE_LINE
    for i in range(start, c.n):
        out[i] = value


cdef int find_ranks(
    const int32_t* order, Py_ssize_t n, int32_t* ranks, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t start = 0, stop, k
    while start < n:
        if start > 0 and interrupted(token):
            return INTERRUPTED
        stop = min(start + POLL_MASK, n)
        for k in range(start, stop):
            prefetch(&ranks[order[k]])  # or stores that miss would wait in turn
            ranks[order[k]] = <int32_t>k
        start = stop
    return OK


cdef void list_by_rank(Column* c) noexcept nogil:
    # Makes buckets of equal size, given each row's rank in `places`.
    cdef int32_t[MAX_BUCKETS] cursors
    cdef int bits = MIN_BUCKET_BITS
    cdef Py_ssize_t b, i, rank, place
    while c.n >> bits >= MAX_BUCKETS:
        bits += 1
    c.buckets.count = ((c.n - 1) >> bits) + 1
    for b in range(c.buckets.count):
        c.buckets.starts[b] = cursors[b] = <int32_t>(b << bits)
    c.buckets.starts[c.buckets.count] = <int32_t>c.n
    for i in range(c.n):
        rank = c.places[i]
        place = cursors[rank >> bits]
        cursors[rank >> bits] += 1
        prefetch(&c.cells[min(place + 2 * CACHE_LINE, c.n - 1)])
        c.places[i], c.cells[place] = <int32_t>place, <int32_t>(rank & (1 << bits) - 1)


cdef int sort_bucket_by_bucket(Column* c, SortViews v, StopToken* token) noexcept nogil:
    # The sort's own buckets serve for the output, and no full order is ever formed.
    cdef Py_ssize_t b, start, size
    if list_in_buckets(
        v.unsorted, c.n, False, v.values, c.places, &c.buckets, v.scratch, token
    ) != OK:
        return INTERRUPTED
    for b in range(c.buckets.count):
        start, size = c.buckets.starts[b], c.buckets.starts[b + 1] - c.buckets.starts[b]
        memcpy(v.unsorted, v.values + start, size * sizeof(double))
        sort_tagged(v.unsorted, NULL, size, v.values + start, v.order, v.scratch, token)
        if interrupted(token):
            return INTERRUPTED
        if find_ranks(v.order, size, c.cells + start, token) != OK:
            return INTERRUPTED
    return OK


cdef struct PathRequest:
    # Column j has its i-th entry at data + j * column_stride + i * row_stride.
    const char* data
    Py_ssize_t row_stride, column_stride
    bint single_data, single_out
    const int32_t* order  # NULL unless the data is sorted already
    const double* heights
    const double* lams
    const int32_t* rising  # the argsort of lams
    Py_ssize_t n_lams, p
    void* out
    SortViews sort


cdef int start_column(
    Column* c, const PathRequest* request, Py_ssize_t j, StopToken* token
) noexcept nogil:
    # Ranks the rows, and finds the blocks of the smallest lam.
    cdef const char* first = request.data + j * request.column_stride
    cdef double lam = request.lams[request.rising[0]]
    cdef SortViews v = request.sort
    cdef const double* values = v.values
    cdef const int32_t* order = v.order
    # Listing ranked rows pays from the second lam that uses the lists.
    cdef bint listed = c.n > MIN_BUCKETED and request.n_lams > 1
    c.heights = request.heights + j * (c.n - 1) if request.heights else NULL
    c.buckets.count = 0
    if request.order:
        values, order = <const double*>first, request.order + j * c.n
    else:
        read_column(first, request.row_stride, request.single_data, c.n, v.unsorted)
        if c.n > MIN_BUCKETED and c.weights.values == NULL:
            if sort_bucket_by_bucket(c, v, token) != OK:
                return INTERRUPTED
            return first_blocks(c, values, NULL, lam, token)
        if sort_tagged(
            v.unsorted, NULL, c.n, v.values, v.order, v.scratch, token
        ) != OK:
            return INTERRUPTED
    if find_ranks(order, c.n, c.places if listed else c.cells, token) != OK:
        return INTERRUPTED
    if listed:
        list_by_rank(c)
    return first_blocks(c, values, order, lam, token)


cdef int trace_column(
    Column* c, const PathRequest* request, Py_ssize_t j, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t step, offset
    cdef double lam
    if start_column(c, request, j, token) != OK:
        return INTERRUPTED
    for step in range(request.n_lams):
        lam = request.lams[request.rising[step]]
        if step > 0:
            advance_blocks(c, lam)
        if (step % LAMS_BETWEEN_POLLS == 0 or c.n > FEW_CELLS) and interrupted(token):
            return INTERRUPTED
        if renumbering_pays(c, request.n_lams - step):
            make_blocks_the_cells(c)
        offset = (request.rising[step] * request.p + j) * c.n
        if request.single_out:
            write_column(c, lam, <float*>request.out + offset)
        else:
            write_column(c, lam, <double*>request.out + offset)
    return OK


cdef double* lay_out(Column* c, Arena* arena) noexcept nogil:
    # Returns the memory that the sort and the blocks share.
    cdef Py_ssize_t n = c.n, n_listed = n if n > MIN_BUCKETED else 0
    cdef size_t sort_bytes = n * sizeof(double) + sort_workspace_bytes(n)
    cdef double* shared = <double*>take(
        arena, 1, max(blocks_bytes(n + CACHE_LINE), sort_bytes)
    )
    c.table = <double*>take(arena, n + SPREAD_OVERRUN, sizeof(double))
    c.cells = <int32_t*>take(arena, n, sizeof(int32_t))
    c.places = <int32_t*>take(arena, n_listed, sizeof(int32_t))
    c.bucket_table = <double*>take(arena, n, sizeof(double))
    c.renumbered_heights = <double*>take(arena, n // CELLS_A_BLOCK, sizeof(double))
    return shared


def trace_columns(
    cnp.ndarray X not None,
    cnp.ndarray order,
    cnp.ndarray sample_weight,
    cnp.ndarray heights,
    cnp.ndarray lams not None,
    cnp.ndarray out not None,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt not None,
):
    """Write the solution for column j of `X` at `lams[k]` to `out[k, j]`.

    With an `order`, `X` is the transpose of the values from `sort_columns`. With
    `heights` from FUSION, neighbours fuse where these say, and otherwise by pooling.
    All but `X` are C-contiguous. They come as arrays, because memoryviews and a fused
    signature would cost as much as a column of a hundred rows.
    """
    cdef cnp.ndarray rising = lams.argsort().astype(np.int32)
    cdef Arena arena = Arena(NULL, 0)
    cdef Py_ssize_t j
    cdef int status = OK
    cdef Column c
    c.n = X.shape[0]
    c.weights = make_weights(<double*>data_or_null(sample_weight), c.n)
    lay_out(&c, &arena)
    cdef cnp.ndarray memory = np.empty(arena.used + 64, np.uint8)
    arena = Arena(<char*>data_or_null(memory), 0)
    cdef double* shared = lay_out(&c, &arena)
    # Each array of the blocks starts on a cache line.
    c.blocks = blocks_in(shared, (c.n + CACHE_LINE - 1) // CACHE_LINE * CACHE_LINE)
    cdef PathRequest request = PathRequest(
        data=<char*>data_or_null(X),
        row_stride=X.strides[0], column_stride=X.strides[1],
        single_data=cnp.PyArray_TYPE(X) == cnp.NPY_FLOAT,
        single_out=cnp.PyArray_TYPE(out) == cnp.NPY_FLOAT,
        order=<int32_t*>data_or_null(order), heights=<double*>data_or_null(heights),
        lams=<double*>data_or_null(lams), rising=<int32_t*>data_or_null(rising),
        n_lams=lams.shape[0], p=X.shape[1], out=data_or_null(out),
        sort=SortViews(shared, shared + c.n, c.table, <int32_t*>c.bucket_table),
    )
    with nogil:
        for j in range(start, stop):
            status = trace_column(&c, &request, j, &interrupt.token)
            if status != OK:
                break
    interrupt.check(status)
