"""The path of L1 convex clustering with equal weights, a column at a time.

Blocks never split as lam grows. So a column is sorted once, and each lam pools the
blocks that the one before it left. Each function does the columns start..stop.
"""

import numpy as np

cimport numpy as cnp
from cython cimport floating
from libc.stdint cimport int32_t, int64_t, uint8_t, uint16_t, uint32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK,
    Interrupt,
    StopToken,
    interrupted,
)
from fusedprox._kernels.core.pooling cimport (
    PooledBlock,
    BlockArrays,
    blocks_bytes,
    blocks_in,
    get_block,
    joined,
    pool_blocks,
    put_block,
    single_block,
)
from fusedprox._kernels.core.simd cimport prefetch
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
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
    # A table of more cells is read in slices that fit the second level: see `Slices`.
    MIN_SLICED_CELLS = 1 << 18
    SLICE_BITS = 15
    SLICE = 1 << SLICE_BITS
    # How many rows ahead a load is requested, to cover the latency of memory.
    PREFETCH_DISTANCE = 48
    OUT_PREFETCH_DISTANCE = 256
    CACHE_LINE = 8  # doubles
    # Renumbering costs a pass over the rows, so it waits for this many cells a block.
    CELLS_A_BLOCK = 8
    LAMS_BETWEEN_POLLS = 64  # on a short column

# The table gives each row its centroid, or its new cell.
ctypedef fused Entry:
    float
    double
    int32_t


# Looking up rows in a large table would miss the cache at each. So the rows are listed
# by the slice of the table that holds their cell, and in their own order within it. A
# first pass turns each slice into its rows' values, and a second merges those lists.
cdef struct Slices:
    Py_ssize_t n  # 0 if the table is read directly
    uint16_t* cells  # of the listed rows, within their slice
    int32_t* starts  # of each slice's list, and the end of the last
    int32_t* cursors
    double* copy  # of the slice at hand


# Output is written in row order, by looking up each row's cell in a table of values.
# The cells are the blocks of some earlier lam, so each lies within one block, and a
# block's `end` counts cells.
cdef struct Column:
    Py_ssize_t n, n_blocks, n_cells
    const double* values
    const int32_t* order
    const double* heights  # FUSION's, or NULL to pool
    ScaledWeights weights
    BlockArrays blocks
    double* table
    int32_t* cell_of_row
    int32_t* cell_ends  # in sorted places; kept only to look up `heights`
    uint8_t* ends_block  # whether each cell is the last of its block
    Slices slices


# Where a column is sorted. The blocks, cells and table take this memory over.
cdef struct SortViews:
    double* unsorted
    void* scratch
    double* values
    int32_t* order


cdef void read_column(
    const char* first, Py_ssize_t stride, bint single, Py_ssize_t n, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if single:
            out[i] = (<const float*>(first + i * stride))[0]
        else:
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


def largest_lam(
    const double[:, ::1] values,
    const int32_t[:, ::1] order,
    const double[::1] sample_weight,
    Interrupt interrupt not None,
):
    """Return the smallest lam at which every sorted column is one value.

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


cdef inline Py_ssize_t push_fused(
    BlockArrays stack, Py_ssize_t depth, PooledBlock block, bint fused
) noexcept nogil:
    if fused:
        depth -= 1
        block = joined(get_block(stack, depth), block)
    put_block(stack, depth, block)
    return depth + 1


cdef inline void mark_block_ends(const Column* c, uint32_t size) noexcept nogil:
    # A running sum of these marks numbers the blocks, with no branch to mispredict.
    cdef uint8_t* ends_block = c.ends_block
    cdef const int64_t* ends = c.blocks.end
    cdef Py_ssize_t b
    memset(ends_block, 0, size)
    for b in range(c.n_blocks):
        ends_block[ends[b] - 1] = 1


cdef int start_column(Column* c, double lam, StopToken* token) noexcept nogil:
    # Finds the blocks of the smallest lam, and makes them the cells.
    cdef Py_ssize_t n = c.n, depth = 0, k
    cdef int32_t* cell_of_row = c.cell_of_row
    cdef const int32_t* order = c.order
    cdef int32_t b = 0
    cdef PooledBlock block
    if c.heights == NULL:
        depth = pool_sorted(c.values, order, n, c.weights, lam, c.blocks, token)
        if depth < 0:
            return INTERRUPTED
    else:
        for k in range(n):
            if k & POLL_MASK == POLL_MASK and interrupted(token):
                return INTERRUPTED
            block = single_block(c.values[k], weight_of(c.weights, order[k]), k)
            depth = push_fused(
                c.blocks, depth, block, k > 0 and c.heights[k - 1] <= with_slack(lam)
            )
    c.n_blocks = c.n_cells = depth
    mark_block_ends(c, <uint32_t>n)
    for k in range(n):
        if k & POLL_MASK == POLL_MASK and interrupted(token):
            return INTERRUPTED
        if k + PREFETCH_DISTANCE < n:
            prefetch(&cell_of_row[order[k + PREFETCH_DISTANCE]])
        cell_of_row[order[k]] = b
        b += c.ends_block[k]
    for k in range(depth):
        if c.heights:
            c.cell_ends[k] = <int32_t>c.blocks.end[k]
        c.blocks.end[k] = k + 1
    return OK


cdef void advance_column(Column* c, double lam) noexcept nogil:
    cdef BlockArrays blocks = c.blocks
    cdef Py_ssize_t depth = 1, b, place
    if c.heights == NULL:
        depth = pool_blocks(blocks, 0, c.n_blocks, with_slack(lam * c.weights.unit))
    else:
        for b in range(1, c.n_blocks):
            place = c.cell_ends[blocks.end[depth - 1] - 1] - 1
            depth = push_fused(
                blocks, depth, get_block(blocks, b), c.heights[place] <= with_slack(lam)
            )
    c.n_blocks = depth


cdef void slice_table(Column* c) noexcept nogil:
    cdef Slices s = c.slices
    cdef const int32_t* cells = c.cell_of_row
    cdef Py_ssize_t n_slices = (c.n_cells + SLICE - 1) >> SLICE_BITS, n_jumps = 0, i
    memset(s.starts, 0, (n_slices + 1) * sizeof(int32_t))
    for i in range(c.n):
        s.starts[(cells[i] >> SLICE_BITS) + 1] += 1
        n_jumps += (cells[i] ^ cells[max(i - 1, 0)]) >= SLICE
    if 2 * n_jumps < c.n:
        return  # the rows are so nearly sorted that they stay in one slice
    for i in range(n_slices):
        s.cursors[i] = s.starts[i]
        s.starts[i + 1] += s.starts[i]
    for i in range(c.n):
        s.cells[s.cursors[cells[i] >> SLICE_BITS]] = cells[i] & (SLICE - 1)
        s.cursors[cells[i] >> SLICE_BITS] += 1
    c.slices.n = n_slices


cdef void look_up_by_slices(const Column* c, Entry* out) noexcept nogil:
    cdef Slices s = c.slices
    cdef double* table = c.table
    cdef const int32_t* cells = c.cell_of_row
    cdef Py_ssize_t last = c.n - 1, k, size, i, place
    # Every cell has a row, so from the back a list overwrites no unread slice.
    for k in range(s.n - 1, -1, -1):
        size = min(SLICE, c.n_cells - k * SLICE)
        memcpy(s.copy, table + k * SLICE, size * sizeof(double))
        for i in range(s.starts[k], s.starts[k + 1]):
            table[i] = s.copy[s.cells[i]]
        s.cursors[k] = s.starts[k]
    for i in range(last + 1):
        place = s.cursors[cells[i] >> SLICE_BITS]
        s.cursors[cells[i] >> SLICE_BITS] += 1
        prefetch(&table[min(place + 2 * CACHE_LINE, last)])
        out[i] = <Entry>table[place]


cdef void look_up(const Column* c, Entry* out) noexcept nogil:
    cdef const double* table = c.table
    cdef const int32_t* cells = c.cell_of_row
    cdef Py_ssize_t n = c.n, start = 0, i
    cdef bint large = c.n_cells > CACHED_CELLS
    cdef Entry[CACHE_LINE] line
    if c.slices.n:
        look_up_by_slices(c, out)
        return
    # Stores to memory that is not in the cache queue up, so they go a line at a time.
    while start + CACHE_LINE + PREFETCH_DISTANCE <= n:
        if large:
            for i in range(CACHE_LINE):
                prefetch(&table[cells[start + PREFETCH_DISTANCE + i]])
        prefetch(&out[min(start + OUT_PREFETCH_DISTANCE, n - 1)])
        for i in range(CACHE_LINE):
            line[i] = <Entry>table[cells[start + i]]
        for i in range(CACHE_LINE):
            out[start + i] = line[i]
        start += CACHE_LINE
    for i in range(start, n):
        out[i] = <Entry>table[cells[i]]


cdef void make_blocks_the_cells(Column* c) noexcept nogil:
    cdef Py_ssize_t b = 0, i
    mark_block_ends(c, <uint32_t>c.n_cells)
    for i in range(c.n_cells):
        c.table[i] = b
        b += c.ends_block[i]
    look_up(c, c.cell_of_row)
    c.n_cells = c.n_blocks
    for i in range(c.n_blocks):
        if c.heights:
            c.cell_ends[i] = c.cell_ends[c.blocks.end[i] - 1]
        c.blocks.end[i] = i + 1


cdef void write_column(const Column* c, double lam, floating* out) noexcept nogil:
    cdef double* table = c.table
    cdef const uint8_t* ends_block = c.ends_block
    cdef Py_ssize_t b = c.n_blocks, cell, i
    cdef double value
    block_values(c.blocks, c.n_blocks, c.weights, lam, table)
    if c.n_blocks == 1:
        value = table[0]
        for i in range(c.n):
            out[i] = <floating>value
        return
    if c.n_blocks < c.n_cells:
        mark_block_ends(c, <uint32_t>c.n_cells)
        # From the back, a block's value is read before any cell overwrites it.
        for cell in range(c.n_cells - 1, -1, -1):
            b -= ends_block[cell]
            table[cell] = table[b]
    look_up(c, out)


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


cdef int load_column(
    Column* c, const PathRequest* request, Py_ssize_t j, StopToken* token
) noexcept nogil:
    cdef const char* first = request.data + j * request.column_stride
    cdef SortViews v = request.sort
    c.heights = request.heights + j * (c.n - 1) if request.heights else NULL
    if request.order:
        c.values, c.order = <const double*>first, request.order + j * c.n
        return OK
    c.values, c.order = v.values, v.order
    read_column(first, request.row_stride, request.single_data, c.n, v.unsorted)
    return sort_tagged(v.unsorted, NULL, c.n, v.values, v.order, v.scratch, token)


cdef int trace_column(
    Column* c, const PathRequest* request, Py_ssize_t j, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t step, offset, n_cells = 0
    cdef double lam
    c.slices.n = 0
    if load_column(c, request, j, token) != OK:
        return INTERRUPTED
    for step in range(request.n_lams):
        lam = request.lams[request.rising[step]]
        if step > 0:
            advance_column(c, lam)
        elif start_column(c, lam, token) != OK:
            return INTERRUPTED
        if (step % LAMS_BETWEEN_POLLS == 0 or c.n > FEW_CELLS) and interrupted(token):
            return INTERRUPTED
        if c.n_cells > FEW_CELLS and 1 < c.n_blocks <= c.n_cells // CELLS_A_BLOCK:
            make_blocks_the_cells(c)
        if c.n_cells != n_cells:
            n_cells, c.slices.n = c.n_cells, 0
            # Listing the rows pays from the second lam that uses the lists.
            if n_cells > MIN_SLICED_CELLS and step + 1 < request.n_lams:
                slice_table(c)
        offset = (request.rising[step] * request.p + j) * c.n
        if request.single_out:
            write_column(c, lam, <float*>request.out + offset)
        else:
            write_column(c, lam, <double*>request.out + offset)
    return OK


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
    cdef Py_ssize_t n = X.shape[0], n_lams = lams.shape[0], padded = n + n % 2, j
    cdef size_t shared_bytes = max(
        blocks_bytes(n), n * sizeof(double) + sort_workspace_bytes(n)
    )
    cdef Py_ssize_t per_row = 3 * sizeof(int32_t) + 1
    if heights is not None:
        per_row += sizeof(int32_t)
    cdef cnp.ndarray memory = np.empty(shared_bytes + padded * per_row, np.uint8)
    cdef cnp.ndarray rising = lams.argsort().astype(np.int32)
    cdef int status = OK
    cdef Column c
    cdef double* first = <double*>data_or_null(memory)
    cdef double* second = first + shared_bytes // sizeof(double)
    cdef PathRequest request = PathRequest(
        data=<char*>data_or_null(X),
        row_stride=X.strides[0], column_stride=X.strides[1],
        single_data=cnp.PyArray_TYPE(X) == cnp.NPY_FLOAT,
        single_out=cnp.PyArray_TYPE(out) == cnp.NPY_FLOAT,
        order=<int32_t*>data_or_null(order), heights=<double*>data_or_null(heights),
        lams=<double*>data_or_null(lams), rising=<int32_t*>data_or_null(rising),
        n_lams=n_lams, p=X.shape[1], out=data_or_null(out),
        sort=SortViews(first, first + n, second, <int32_t*>(second + n)),
    )
    c.n, c.weights = n, make_weights(<double*>data_or_null(sample_weight), n)
    c.blocks, c.cell_of_row = blocks_in(first, n), <int32_t*>second
    c.table = <double*>(c.cell_of_row + padded)
    c.cell_ends = <int32_t*>(c.table + padded) if request.heights else NULL
    c.ends_block = <uint8_t*>second + padded * (per_row - 1)
    if n > MIN_SLICED_CELLS:
        cells, copy = np.empty(n, np.uint16), np.empty(SLICE)
        starts, cursors = np.empty((2, n // SLICE + 2), np.int32)
        c.slices = Slices(
            0, <uint16_t*>data_or_null(cells), <int32_t*>data_or_null(starts),
            <int32_t*>data_or_null(cursors), <double*>data_or_null(copy),
        )
    with nogil:
        for j in range(start, stop):
            status = trace_column(&c, &request, j, &interrupt.token)
            if status != OK:
                break
    interrupt.check(status)
