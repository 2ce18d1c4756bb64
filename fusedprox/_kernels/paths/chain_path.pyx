"""The total-variation path on a chain whose edges weigh the same (Hoefling, 2010).

Regions never split there, so a heap of the lams at which neighbours meet gives the
whole path in O(n log n). One heap of the whole chain would miss the cache at each step,
so lam advances in rounds. Gaps too wide to close within a round divide the chain into
independent stretches, and each stretch has a small heap of its own.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int32_t

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.heap cimport (
    Heap, HeapEntry, heap_clear, heap_remove, heap_set
)
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.paths.path_history cimport (
    Group, Line, are_apart, crossing, gap_at, record_group, rounding
)

from fusedprox._kernels.paths.path_history import GROUP

cdef enum:
    # One heap of this many regions fits the cache, so they need no further rounds.
    FEW_REGIONS = 512
    STEPS_BETWEEN_POLLS = 1 << 16
    # A round ends at the least of some maxima of sampled meeting times. These counts
    # leave about one gap in ten too wide to close.
    N_MAXIMA = 8
    SAMPLES_A_MAXIMUM = 24


# A region stays at the index of its first part, and its key in the heap is the lam at
# which it meets the next. Between rounds the regions are packed, without holes.
cdef struct ChainRegion:
    Line line
    int32_t previous
    int32_t next
    int32_t group
    # The sign of the step into the region and out of it; 0 at an end of the chain.
    int8_t step_in
    int8_t step_out


cdef struct Chain:
    ChainRegion* regions
    int32_t n_regions
    Heap heap
    double edge_weight
    double round_start, round_end
    Group* groups
    int32_t n_groups
    double* meetings
    Py_ssize_t n_meetings
    StopToken* token


def trace_chain(
    const double[::1] y,
    const double[::1] sample_weight,
    double edge_weight,
    Interrupt interrupt,
):
    """Return the knots and the groups of the path of two or more values.

    `sample_weight` may be None. A node of weight zero must have the value of a
    neighbour, such that each region of equal values has some weight.
    """
    cdef Py_ssize_t n = y.shape[0]
    cdef const double* weights = NULL
    if sample_weight is not None:
        weights = &sample_weight[0]
    groups, knots = np.empty(2 * n - 1, GROUP), np.empty(n - 1)
    cdef Group[::1] group_view = groups
    cdef double[::1] meetings = knots
    cdef Chain chain
    cdef Arena arena = Arena(NULL, 0)
    cdef int status = NO_MEMORY
    with nogil:
        chain.edge_weight, chain.token = edge_weight, &interrupt.token
        chain.groups, chain.meetings = &group_view[0], &meetings[0]
        lay_out(&chain, &arena, n)
        if arena_allocate(&arena):
            lay_out(&chain, &arena, n)
            status = start(&chain, &y[0], weights, <int32_t>n)
        if status == OK:
            status = fuse_all(&chain)
        arena_free(&arena)
    interrupt.check(status)
    if chain.n_regions > 1:
        raise ValueError("the path's knots overflow: rescale y or the weights")
    knots[:chain.n_meetings].sort()
    n = keep_distinct(chain.meetings, chain.n_meetings)
    return knots[:n], groups[:chain.n_groups]


cdef void lay_out(Chain* chain, Arena* arena, Py_ssize_t n) noexcept nogil:
    chain.regions = <ChainRegion*>take(arena, n, sizeof(ChainRegion))
    chain.heap.entries = <HeapEntry*>take(arena, n, sizeof(HeapEntry))
    chain.heap.place = <int32_t*>take(arena, n, sizeof(int32_t))


cdef Py_ssize_t keep_distinct(double* lams, Py_ssize_t size) noexcept nogil:
    cdef Py_ssize_t i, count = 0
    for i in range(size):
        if lams[i] * (1 - rounding()) > (lams[count - 1] if count else 0):
            lams[count] = lams[i]
            count += 1
    return count


cdef int start(
    Chain* chain, const double* y, const double* weights, int32_t n
) noexcept nogil:
    # Makes a region of each stretch of equal values.
    cdef int32_t first = 0, stop, i
    cdef ChainRegion* region = chain.regions
    heap_clear(&chain.heap, n)
    chain.n_regions, chain.n_groups, chain.n_meetings = 0, n, 0
    while first < n:
        region.line = Line(y[first], 0, 0, 0)
        stop = first
        while stop < n and y[stop] == y[first]:
            region.line.weight += weights[stop] if weights else 1
            stop += 1
        region.group = first
        region.step_in = (region - 1).step_out if first else 0
        region.step_out = 0 if stop == n else 2 * (y[stop] > y[first]) - 1
        set_slope(chain, region)
        for i in range(first, stop):
            record_group(&chain.groups[i], &region.line, 0)
        if stop > first + 1:
            region.group = add_group(chain, &region.line, 0)
            for i in range(first, stop):
                chain.groups[i].successor = region.group
        first, region = stop, region + 1
        chain.n_regions += 1
        if chain.n_regions % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
            return INTERRUPTED
    return OK


cdef int fuse_all(Chain* chain) noexcept nogil:
    cdef int32_t first, stop, before
    cdef bint shrinking = True
    chain.round_end = 0
    while chain.round_end < INFINITY:
        chain.round_start, before = chain.round_end, chain.n_regions
        chain.round_end = INFINITY
        if shrinking and before > FEW_REGIONS:
            chain.round_end = max(choose_round_end(chain), chain.round_start)
        first = chain.n_regions = 0
        for stop in range(1, before + 1):
            if stop == before or earliest_meeting(chain, stop - 1) > chain.round_end:
                if fuse_stretch(chain, first, stop) != OK:
                    return INTERRUPTED
                first = stop
            if stop % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
                return INTERRUPTED
        # A round that removes under an eighth of the regions is followed by the last.
        shrinking = chain.n_regions < before - before // 8
    return OK


cdef inline double earliest_meeting(Chain* chain, int32_t place) noexcept nogil:
    # A lower bound, since a region's speed is at most two edge weights over its own
    # weight, which can only grow.
    cdef ChainRegion* region = &chain.regions[place]
    cdef double a = region.line.weight, b = region[1].line.weight
    cdef double now = chain.round_start
    cdef double gap = region.step_out * gap_at(&region[1].line, &region.line, now)
    return now + gap * (b / (a + b) * a / (2 * chain.edge_weight))


cdef double choose_round_end(Chain* chain) noexcept nogil:
    cdef double largest, least = INFINITY
    cdef int32_t i, j
    cdef int32_t stride = (chain.n_regions - 1) // (N_MAXIMA * SAMPLES_A_MAXIMUM)
    for i in range(N_MAXIMA):
        largest = 0
        for j in range(SAMPLES_A_MAXIMUM):
            largest = max(largest, earliest_meeting(chain, (N_MAXIMA * j + i) * stride))
        least = min(least, largest)
    return least


cdef int fuse_stretch(Chain* chain, int32_t first, int32_t stop) noexcept nogil:
    # Takes regions[first:stop] to the end of the round, and packs those that are left.
    cdef ChainRegion* regions = chain.regions
    cdef double now = chain.round_start
    cdef int32_t place
    for place in range(first, stop):
        regions[place].previous, regions[place].next = place - 1, place + 1
        if place + 1 < stop:
            schedule(chain, place, now)
    while chain.heap.size:
        place = chain.heap.entries[0].item
        if chain.heap.entries[0].key * (1 - rounding()) > now:
            now = chain.heap.entries[0].key
        fuse_with_next(chain, place, now)
        if regions[place].next < stop:
            regions[regions[place].next].previous = place
            schedule(chain, place, now)
        else:
            heap_remove(&chain.heap, place)
        if place > first:
            schedule(chain, regions[place].previous, now)
        if chain.n_groups % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
            return INTERRUPTED
    while first < stop:
        regions[chain.n_regions] = regions[first]
        chain.n_regions += 1
        first = regions[first].next
    return OK


cdef inline void fuse_with_next(Chain* chain, int32_t place, double now) noexcept nogil:
    cdef ChainRegion* region = &chain.regions[place]
    cdef ChainRegion* absorbed = &chain.regions[region.next]
    cdef Line heavy = region.line, light = absorbed.line
    cdef int32_t group
    if heavy.weight < light.weight:
        heavy, light = light, heavy
    heavy.weight += light.weight
    heavy.offset += (light.weight / heavy.weight) * (
        (light.anchor - heavy.anchor) + (light.offset - heavy.offset)
    )
    heap_remove(&chain.heap, region.next)
    region.line, region.next, region.step_out = heavy, absorbed.next, absorbed.step_out
    set_slope(chain, region)
    group = add_group(chain, &region.line, now * (1 - rounding()))
    chain.groups[region.group].successor = group
    chain.groups[absorbed.group].successor = region.group = group
    chain.meetings[chain.n_meetings] = now
    chain.n_meetings += 1


cdef inline void set_slope(Chain* chain, ChainRegion* region) noexcept nogil:
    cdef int net_step = region.step_out - region.step_in
    region.line.slope = net_step * chain.edge_weight / region.line.weight


cdef inline int32_t add_group(Chain* chain, Line* line, double born) noexcept nogil:
    record_group(&chain.groups[chain.n_groups], line, born)
    chain.n_groups += 1
    return chain.n_groups - 1


cdef inline void schedule(Chain* chain, int32_t place, double now) noexcept nogil:
    # Neighbours never move apart, but they may stand still, touching or not.
    cdef Line* lower = &chain.regions[place].line
    cdef Line* upper = &chain.regions[chain.regions[place].next].line
    cdef double lam = now
    if chain.regions[place].step_out < 0:
        lower, upper = upper, lower
    if are_apart(upper, lower, now):
        lam = crossing(upper, lower) if lower.slope > upper.slope else INFINITY
    if lam <= chain.round_end and lam < INFINITY:
        heap_set(&chain.heap, place, lam)
    else:
        heap_remove(&chain.heap, place)
