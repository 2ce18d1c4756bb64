"""Segmentation of cells: sets of observations that are known to share a segment.

A cell has a weight and a mean in each column. Its own deviance is the same in every
partition, so it is left out.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK, Interrupt, StopToken, interrupted,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, unite
from fusedprox._kernels.signals.deviance cimport Summary, pooled

cdef enum:
    # When so few merges are left, each round makes only the cheapest.
    EXACT_MERGES = 32

# A round of merging takes the pairs whose ratio is within this factor of the last
# round's limit, or of the least ratio.
cdef double LIMIT_GROWTH = 1.25
# Ratios below this share of the final limit are not worth telling apart.
cdef double FIRST_LIMIT = 1e-3


cdef struct Cells:
    int loss
    Py_ssize_t n, n_columns
    double* weights  # (n, n_columns)
    double* means


cdef inline double pooling_cost(
    const Cells* cells, Py_ssize_t a, Py_ssize_t b, bint pool
) noexcept nogil:
    # The deviance that pooling two cells adds. With `pool`, cell a becomes their union.
    cdef Py_ssize_t j, i, k
    cdef double cost = 0
    cdef Summary both
    for j in range(cells.n_columns):
        i, k = a * cells.n_columns + j, b * cells.n_columns + j
        both = pooled(
            cells.loss,
            Summary(cells.weights[i], cells.means[i], 0),
            Summary(cells.weights[k], cells.means[k], 0),
        )
        cost += both.cost
        if pool:
            cells.weights[i], cells.means[i] = both.weight, both.mean
    return cost


# A start of the last segment that may yet be optimal.
cdef struct Candidate:
    double cost
    Py_ssize_t start
    Py_ssize_t expiry  # the size of data from which another start is known to be better


def extend_cell_partitions(
    weights,
    means,
    const Py_ssize_t[::1] bounds not None,
    int loss,
    Py_ssize_t min_size,
    const double[::1] before not None,
    double penalty,
    double[::1] costs not None,
    int32_t[::1] starts not None,
    Interrupt interrupt not None,
):
    """Do what `extend_partitions` does, for a chain of cells with several columns.

    Cell i holds the observations from ``bounds[i]`` to ``bounds[i + 1]``. Starts are
    pruned as in PELT (Killick, Fearnhead and Eckley 2012), so the time is quadratic in
    the cells of a segment.
    """
    # Row i of the copies grows into the segment that starts at cell i.
    cdef double[:, ::1] grown_weights = np.array(weights, order="C")
    cdef double[:, ::1] grown_means = np.array(means, order="C")
    cdef Cells cells = Cells(
        loss, grown_means.shape[0], grown_means.shape[1],
        &grown_weights[0, 0], &grown_means[0, 0],
    )
    cdef double[::1] memory = np.empty(cells.n * sizeof(Candidate) // sizeof(double))
    cdef Candidate* live = <Candidate*>&memory[0]
    cdef Candidate candidate
    cdef Py_ssize_t t, k, kept, stop, n_live = 0, work = 0, never = bounds[cells.n] + 1
    cdef double entry_cost
    cdef int status = OK
    with nogil:
        for t in range(cells.n):
            entry_cost = before[t] + penalty if t > 0 else before[0]
            stop, kept = bounds[t + 1], 0
            for k in range(n_live):
                candidate = live[k]
                if candidate.cost >= entry_cost:
                    candidate.expiry = min(candidate.expiry, bounds[t] + min_size)
                if stop < candidate.expiry:
                    candidate.cost += pooling_cost(&cells, candidate.start, t, True)
                    live[kept] = candidate
                    kept += 1
            live[kept] = Candidate(entry_cost, t, never)
            n_live = kept + (entry_cost < INFINITY)
            costs[t + 1], starts[t + 1] = INFINITY, 0
            for k in range(n_live):
                if stop - bounds[live[k].start] < min_size:
                    break
                if live[k].cost < costs[t + 1]:
                    costs[t + 1], starts[t + 1] = live[k].cost, <int32_t>live[k].start
            work += n_live * cells.n_columns
            if work > POLL_MASK:
                work = 0
                if interrupted(&interrupt.token):
                    status = INTERRUPTED
                    break
    interrupt.check(status)


# Regions are sets of cells. A region's totals are kept at its root.
cdef struct Regions:
    Cells cells
    Py_ssize_t count, n_borders
    int32_t* parent
    Py_ssize_t* sizes
    int32_t* ends  # two for each border
    double* lengths
    double length_cost
    # While borders are being combined: those of each root, as a linked list, and the
    # one that leads from the present root to each other root.
    int32_t* first_border
    int32_t* next_border
    int32_t* border_to


cdef void combine_borders(Regions* regions) noexcept nogil:
    # Leaves one border between any two neighbouring regions, with roots at its ends.
    cdef int32_t* ends = regions.ends
    cdef Py_ssize_t e, kept = 0
    cdef int32_t a, b, border
    for e in range(regions.n_borders):
        a = find_root(regions.parent, ends[2 * e])
        b = find_root(regions.parent, ends[2 * e + 1])
        a, b = min(a, b), max(a, b)
        ends[2 * e], ends[2 * e + 1] = a, b
        if a != b:
            regions.next_border[e] = regions.first_border[a]
            regions.first_border[a] = <int32_t>e
    for e in range(regions.n_borders):
        a = ends[2 * e]
        border, regions.first_border[a] = regions.first_border[a], -1
        while border >= 0:
            b = ends[2 * border + 1]
            if regions.border_to[b] >= 0 and ends[2 * regions.border_to[b]] == a:
                regions.lengths[regions.border_to[b]] += regions.lengths[border]
                ends[2 * border + 1] = a
            else:
                regions.border_to[b] = border
            border = regions.next_border[border]
    for e in range(regions.n_borders):
        a, b = ends[2 * e], ends[2 * e + 1]
        if a != b:
            ends[2 * kept], ends[2 * kept + 1] = a, b
            regions.lengths[kept], regions.border_to[b] = regions.lengths[e], -1
            kept += 1
    regions.n_borders = kept


cdef double merge_round(
    Regions* regions, double limit, Py_ssize_t fewest, Py_ssize_t small
) noexcept nogil:
    # Merges across each border whose ratio, of the deviance added to the penalties
    # saved, is at most the limit. If `small` is positive, one side must be smaller than
    # that. Returns the least ratio among the borders that it left.
    cdef Py_ssize_t e
    cdef int32_t a, b, root
    cdef double ratio, least = INFINITY
    for e in range(regions.n_borders):
        a = find_root(regions.parent, regions.ends[2 * e])
        b = find_root(regions.parent, regions.ends[2 * e + 1])
        if a == b or 0 < small <= min(regions.sizes[a], regions.sizes[b]):
            continue
        ratio = pooling_cost(&regions.cells, a, b, False) / (
            1 + regions.length_cost * max(regions.lengths[e] - 1, 0)
        )
        if ratio > limit or regions.count <= fewest:
            least = min(least, ratio)
            continue
        root = unite(regions.parent, a, b)
        pooling_cost(&regions.cells, root, a + b - root, True)
        regions.sizes[root] = regions.sizes[a] + regions.sizes[b]
        regions.count -= 1
    return least


cdef int merge_while_cheap(
    Regions* regions, double final_limit, Py_ssize_t fewest, Py_ssize_t small,
    StopToken* token,
) noexcept nogil:
    # Rounds with a rising limit stand in for a priority queue, which would be quadratic
    # where one large region absorbs many small ones.
    cdef double limit = FIRST_LIMIT * final_limit if final_limit < INFINITY else 0
    cdef double least
    cdef Py_ssize_t count
    while regions.count > fewest:
        if interrupted(token):
            return INTERRUPTED
        count = regions.count
        least = merge_round(regions, limit, fewest, small)
        if regions.count < count:
            combine_borders(regions)
        elif least > final_limit or least == INFINITY:
            break
        if regions.count - fewest <= EXACT_MERGES:
            limit = least if regions.count == count else 0
        elif least < INFINITY:
            limit = LIMIT_GROWTH * max(limit, least)
        limit = min(limit, final_limit)
    return OK


def merge_regions(
    weights,
    means,
    sizes,
    edges,
    lengths,
    int loss,
    double penalty,
    double length_cost,
    Py_ssize_t fewest,
    Py_ssize_t min_size,
    Interrupt interrupt not None,
):
    """Merge neighbouring cells, the cheapest first, and return the root of each.

    Regions below `min_size` go first. Then two regions merge while more than `fewest`
    are left, and the deviance rises by at most ``penalty`` times
    ``1 + length_cost · (length of their border − 1)``. Edges may repeat, or be loops.
    """
    cdef double[:, ::1] total_weights = np.array(weights, order="C")
    cdef double[:, ::1] total_means = np.array(means, order="C")
    cdef Py_ssize_t[::1] total_sizes = np.array(sizes, np.intp)
    cdef Py_ssize_t v, n = total_sizes.shape[0]
    roots = np.arange(n, dtype=np.int32)
    if len(edges) == 0:
        return roots
    cdef int32_t[::1] root_view = roots
    cdef int32_t[:, ::1] ends = np.array(edges, np.int32, order="C")
    cdef double[::1] total_lengths = np.array(lengths, np.float64)
    cdef int32_t[:, ::1] by_cell = np.full((3, n), -1, np.int32)
    cdef int32_t[::1] next_border = np.empty(ends.shape[0], np.int32)
    cdef Regions regions = Regions(
        Cells(loss, n, total_means.shape[1], &total_weights[0, 0], &total_means[0, 0]),
        n, ends.shape[0], &by_cell[0, 0], &total_sizes[0], &ends[0, 0],
        &total_lengths[0], length_cost, &by_cell[1, 0], &next_border[0], &by_cell[2, 0],
    )
    cdef StopToken* token = &interrupt.token
    cdef int status = OK
    with nogil:
        combine_borders(&regions)
        if min_size > 1:
            status = merge_while_cheap(&regions, INFINITY, 1, min_size, token)
        if status == OK:
            status = merge_while_cheap(&regions, penalty, fewest, 0, token)
        for v in range(n):
            root_view[v] = find_root(regions.parent, <int32_t>v)
    interrupt.check(status)
    return roots
