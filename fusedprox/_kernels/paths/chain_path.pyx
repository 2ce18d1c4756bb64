"""The total-variation path on a chain whose edges weigh the same (Hoefling, 2010).

Fused runs never split there, so a heap of the lams at which neighbours meet gives the
whole path in O(n log n). One heap of the whole chain would miss the cache at each step,
so lam advances in rounds. A gap too wide to close within the round is a wall: the
stretches between walls are independent, and each has a small heap of its own.
"""

import numpy as np

from libc.math cimport INFINITY
from libc.stdint cimport int8_t, int32_t

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.heap cimport (
    Heap,
    HeapEntry,
    heap_clear,
    heap_remove,
    heap_set,
)
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.paths.path_history cimport (
    Group,
    Line,
    are_apart,
    crossing,
    gap_at,
    record_group,
    rounding,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK

from fusedprox._kernels.paths.path_history import GROUP


cdef enum:
    # So few runs share one heap.
    FEW_RUNS = 512
    STEPS_BETWEEN_POLLS = 1 << 16


# A run keeps the place of its first part, and is in the heap for its meeting with the
# next. Between rounds the runs are packed, without holes.
cdef struct Run:
    Line line
    int32_t previous
    int32_t next
    int32_t group
    # The sign of the step into the run and out of it; 0 at an end of the chain.
    int8_t step_in
    int8_t step_out


cdef struct Chain:
    Run* runs
    int32_t n_runs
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
    neighbour, such that each run of equal values has some weight.
    """
    cdef Py_ssize_t n = y.shape[0]
    cdef const double* weights = NULL if sample_weight is None else &sample_weight[0]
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
    if chain.n_runs > 1:
        raise ValueError("the path's knots overflow: rescale y or the weights")
    knots[:chain.n_meetings].sort()
    n = keep_distinct(chain.meetings, chain.n_meetings)
    return knots[:n], groups[:chain.n_groups]


cdef void lay_out(Chain* chain, Arena* arena, Py_ssize_t n) noexcept nogil:
    chain.runs = <Run*>take(arena, n, sizeof(Run))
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
    # Makes a run of each stretch of equal values.
    cdef int32_t first = 0, stop, i
    cdef Run* run = chain.runs
    heap_clear(&chain.heap, n)
    chain.n_runs, chain.n_groups, chain.n_meetings = 0, n, 0
    while first < n:
        run.line = Line(y[first], 0, 0, 0)
        stop = first
        while stop < n and y[stop] == y[first]:
            run.line.weight += weights[stop] if weights else 1
            stop += 1
        run.group = first
        run.step_in = (run - 1).step_out if first else 0
        run.step_out = 0 if stop == n else 2 * (y[stop] > y[first]) - 1
        set_slope(chain, run)
        for i in range(first, stop):
            record_group(&chain.groups[i], &run.line, 0)
        if stop > first + 1:
            run.group = add_group(chain, &run.line, 0)
            for i in range(first, stop):
                chain.groups[i].successor = run.group
        first, run = stop, run + 1
        chain.n_runs += 1
        if chain.n_runs % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
            return INTERRUPTED
    return OK


cdef int fuse_all(Chain* chain) noexcept nogil:
    cdef int32_t first, stop, before
    cdef bint shrinking = True
    chain.round_end = 0
    while chain.round_end < INFINITY:
        chain.round_start, before = chain.round_end, chain.n_runs
        chain.round_end = INFINITY
        if shrinking and before > FEW_RUNS:
            chain.round_end = max(choose_round_end(chain), chain.round_start)
        first = chain.n_runs = 0
        for stop in range(1, before + 1):
            if stop == before or earliest_meeting(chain, stop - 1) > chain.round_end:
                if fuse_stretch(chain, first, stop) != OK:
                    return INTERRUPTED
                first = stop
            if stop % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
                return INTERRUPTED
        # The rounds' sizes fall geometrically, or the next is the last.
        shrinking = chain.n_runs < before - before // 8
    return OK


cdef inline double earliest_meeting(Chain* chain, int32_t place) noexcept nogil:
    # A bound, whatever else happens: a run's weight only grows, and two edges pull it.
    cdef Run* run = &chain.runs[place]
    cdef double a = run.line.weight, b = run[1].line.weight
    cdef double gap = run.step_out * gap_at(&run[1].line, &run.line, chain.round_start)
    return chain.round_start + gap * (b / (a + b) * a / (2 * chain.edge_weight))


cdef double choose_round_end(Chain* chain) noexcept nogil:
    # The least of 8 maxima of 24 samples leaves about one gap in ten as a wall.
    cdef double largest, least = INFINITY
    cdef int32_t i, j, stride = (chain.n_runs - 1) // (8 * 24)
    for i in range(8):
        largest = 0
        for j in range(24):
            largest = max(largest, earliest_meeting(chain, (8 * j + i) * stride))
        least = min(least, largest)
    return least


cdef int fuse_stretch(Chain* chain, int32_t first, int32_t stop) noexcept nogil:
    # Takes runs[first:stop] to the end of the round, and packs those that are left.
    cdef Run* runs = chain.runs
    cdef double now = chain.round_start
    cdef int32_t place
    for place in range(first, stop):
        runs[place].previous, runs[place].next = place - 1, place + 1
        if place + 1 < stop:
            schedule(chain, place, now)
    while chain.heap.size:
        place = chain.heap.entries[0].item
        if chain.heap.entries[0].key * (1 - rounding()) > now:
            now = chain.heap.entries[0].key
        fuse_with_next(chain, place, now)
        if runs[place].next < stop:
            runs[runs[place].next].previous = place
            schedule(chain, place, now)
        else:
            heap_remove(&chain.heap, place)
        if place > first:
            schedule(chain, runs[place].previous, now)
        if chain.n_groups % STEPS_BETWEEN_POLLS == 0 and interrupted(chain.token):
            return INTERRUPTED
    while first < stop:
        runs[chain.n_runs] = runs[first]
        chain.n_runs += 1
        first = runs[first].next
    return OK


cdef inline void fuse_with_next(Chain* chain, int32_t place, double now) noexcept nogil:
    cdef Run* run = &chain.runs[place]
    cdef Run* absorbed = &chain.runs[run.next]
    cdef Line heavy = run.line, light = absorbed.line
    cdef int32_t group
    if heavy.weight < light.weight:
        heavy, light = light, heavy
    heavy.weight += light.weight
    heavy.offset += (light.weight / heavy.weight) * (
        (light.anchor - heavy.anchor) + (light.offset - heavy.offset)
    )
    heap_remove(&chain.heap, run.next)
    run.line, run.next, run.step_out = heavy, absorbed.next, absorbed.step_out
    set_slope(chain, run)
    group = add_group(chain, &run.line, now * (1 - rounding()))
    chain.groups[run.group].successor = chain.groups[absorbed.group].successor = group
    run.group = group
    chain.meetings[chain.n_meetings] = now
    chain.n_meetings += 1


cdef inline void set_slope(Chain* chain, Run* run) noexcept nogil:
    run.line.slope = (run.step_out - run.step_in) * chain.edge_weight / run.line.weight


cdef inline int32_t add_group(Chain* chain, Line* line, double born) noexcept nogil:
    record_group(&chain.groups[chain.n_groups], line, born)
    chain.n_groups += 1
    return chain.n_groups - 1


cdef inline void schedule(Chain* chain, int32_t place, double now) noexcept nogil:
    # Neighbours never move apart, but they may stand still, touching or not.
    cdef Line* lower = &chain.runs[place].line
    cdef Line* upper = &chain.runs[chain.runs[place].next].line
    cdef double lam = now
    if chain.runs[place].step_out < 0:
        lower, upper = upper, lower
    if are_apart(upper, lower, now):
        lam = crossing(upper, lower) if lower.slope > upper.slope else INFINITY
    if lam <= chain.round_end and lam < INFINITY:
        heap_set(&chain.heap, place, lam)
    else:
        heap_remove(&chain.heap, place)
