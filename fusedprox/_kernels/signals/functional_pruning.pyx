"""Optimal partitioning of one column, with functional pruning.

The least cost of the data so far, as a function of the last segment's level, is the
lower envelope of one function for each start of that segment. A start that is nowhere
on the envelope can never return to it, and few are (Johnson 2013; Maidstone et al.
2017). The biweight loss, min(r², cap²), also cuts the envelope where an observation
becomes an outlier (Fearnhead and Rigaill 2019).

With a least size m, the envelope lags m − 1 observations behind. Those belong to the
last segment whatever its start, so they are added only to find the minimum.
"""

import numpy as np

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport INFINITY, exp, fabs, sqrt
from libc.stdint cimport int32_t, uint8_t
from libc.stdlib cimport free, realloc

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.signals.deviance cimport (
    BINOMIAL, BIWEIGHT, POISSON, SQUARED, Summary, deviance, pooled,
)

cdef enum:
    INTERVALS_BETWEEN_POLLS = 1 << 18
    # Newton's method needs about five.
    MAX_ROOT_STEPS = 50


# The envelope from the last interval's `high` to this one's. Outside those, the same
# formula is still the cost of some partition, or above it.
cdef struct Interval:
    Summary fit
    double high
    Py_ssize_t start


cdef struct Envelope:
    Interval* intervals
    Interval* spare
    Py_ssize_t size, capacity
    double low


cdef struct Chain:
    int loss
    double cap
    Py_ssize_t n, min_size
    const double* y
    const double* weights  # positive
    const uint8_t* may_start  # whether a segment may start at each observation
    # The `min_size` − 1 observations ahead of the envelope. For the biweight they are
    # in order of value. Otherwise entry j pools those from j to the end of a block of
    # that many, and `next_block` pools the rest.
    Summary* window
    Summary next_block


# The best partition of the observations before some index: its cost, and the start and
# level of its last segment.
cdef struct Optimum:
    double cost, level
    Py_ssize_t start


cdef bint reserve(Envelope* envelope) noexcept nogil:
    # A step can turn each interval into two, add one, and then cut two.
    cdef Py_ssize_t capacity = 4 * envelope.size + 64
    cdef void* grown
    if 2 * envelope.size + 3 <= envelope.capacity:
        return True
    grown = realloc(envelope.intervals, capacity * sizeof(Interval))
    if grown == NULL:
        return False
    envelope.intervals = <Interval*>grown
    grown = realloc(envelope.spare, capacity * sizeof(Interval))
    if grown == NULL:
        return False
    envelope.spare, envelope.capacity = <Interval*>grown, capacity
    return True


cdef double root_below(int loss, double mean, double target) noexcept nogil:
    # The level below a positive mean at which the deviance is `target`. The deviance is
    # convex in the level's logarithm, so Newton's method converges there.
    cdef double variance = mean * (1 - mean) if loss == BINOMIAL else mean
    cdef double step = max(sqrt(target * variance), 0.5 * target) / mean, level = mean
    cdef int _
    for _ in range(MAX_ROOT_STEPS):
        level = max(level * exp(-step), DBL_MIN)
        if fabs(step) < 1e-13 or level == DBL_MIN or level >= mean:
            break
        step = (deviance(loss, mean, level) - target) / (2 * (level - mean))
        step *= 1 - level if loss == BINOMIAL else 1
    return min(level, mean)


cdef double root_above(int loss, double mean, double target) noexcept nogil:
    cdef double level, step
    cdef int _
    if loss == BINOMIAL:
        # Leaves the level 1 to a start that has seen no failure.
        return min(1 - root_below(loss, 1 - mean, target), 1 - DBL_EPSILON / 2)
    level = mean + sqrt(target * mean) + 0.5 * target
    for _ in range(MAX_ROOT_STEPS):
        if level <= mean:
            return mean
        step = (deviance(loss, mean, level) - target) * level / (2 * (level - mean))
        level -= step
        if step < 1e-13 * level:
            break
    return level


cdef void narrow(
    int loss, const Summary* fit, double cost, double* low, double* high
) noexcept nogil:
    # Keeps of [low, high] the levels at which a fit to counts is below `cost`.
    cdef double slack = (cost - fit.cost) / fit.weight
    if deviance(loss, fit.mean, low[0]) > slack:
        low[0] = (
            max(low[0], root_below(loss, fit.mean, slack))
            if low[0] < fit.mean else INFINITY
        )
    if deviance(loss, fit.mean, high[0]) > slack:
        high[0] = (
            min(high[0], root_above(loss, fit.mean, slack))
            if high[0] > fit.mean else -INFINITY
        )


cdef inline void set_interval(
    Interval* interval, Summary fit, double high, Py_ssize_t start
) noexcept nogil:
    interval.fit, interval.high, interval.start = fit, high, start


cdef inline void admit_start(
    Envelope* envelope, int loss, Py_ssize_t start, double cost
) noexcept nogil:
    # Lowers the envelope to the constant `cost` of a segment that starts here.
    cdef Interval* kept = envelope.spare
    cdef const Interval* old
    cdef Summary constant = Summary(0, 0, cost)
    cdef Py_ssize_t i, count = 0
    cdef double low, high, radius, end = envelope.low, covered = envelope.low
    for i in range(envelope.size):
        old = &envelope.intervals[i]
        low = end
        high = end = old.high
        if not old.fit.cost < cost:
            continue
        # Each function is convex, so it is below the constant on one interval.
        if loss == SQUARED:
            radius = max(old.fit.mean - low, high - old.fit.mean)
            if old.fit.cost + old.fit.weight * radius * radius > cost:
                radius = sqrt((cost - old.fit.cost) / old.fit.weight)
                low = max(low, old.fit.mean - radius)
                high = min(high, old.fit.mean + radius)
        else:
            narrow(loss, &old.fit, cost, &low, &high)
        # An interval that has shrunk to a point stays only if the minimum is there.
        if low < high or low == high == old.fit.mean:
            if covered < low:
                set_interval(&kept[count], constant, low, start)
                count += 1
            set_interval(&kept[count], old.fit, high, old.start)
            count += 1
            covered = high
    if covered < end or count == 0:
        set_interval(&kept[count], constant, end, start)
        count += 1
    envelope.spare, envelope.intervals, envelope.size = envelope.intervals, kept, count


cdef inline void add_observation(
    Envelope* envelope, int loss, Summary observation
) noexcept nogil:
    cdef Interval* intervals = envelope.intervals
    cdef Py_ssize_t i
    for i in range(envelope.size):
        intervals[i].fit = pooled(loss, intervals[i].fit, observation)


cdef void add_capped_observation(
    Envelope* envelope, Summary observation, double cap
) noexcept nogil:
    cdef Interval* cut = envelope.spare
    cdef Interval old
    cdef Py_ssize_t i, count = 0
    cdef double low, high = envelope.low
    cdef double first = observation.mean - cap, last = observation.mean + cap
    cdef Summary inlier, outlier
    for i in range(envelope.size):
        old = envelope.intervals[i]
        low, high, outlier = high, old.high, old.fit
        outlier.cost += observation.weight * cap * cap
        if high < first or low > last:
            set_interval(&cut[count], outlier, high, old.start)
            count += 1
            continue
        if low < first:
            set_interval(&cut[count], outlier, first, old.start)
            count += 1
        inlier = pooled(SQUARED, old.fit, observation)
        set_interval(&cut[count], inlier, min(high, last), old.start)
        count += 1
        if last < high:
            set_interval(&cut[count], outlier, high, old.start)
            count += 1
    envelope.spare, envelope.intervals, envelope.size = envelope.intervals, cut, count


cdef inline Summary observation_at(const Chain* chain, Py_ssize_t i) noexcept nogil:
    return Summary(chain.weights[i], chain.y[i], 0)


cdef inline void consider(Optimum* best, Summary fit, Py_ssize_t start) noexcept nogil:
    if fit.cost < best.cost:
        best[0] = Optimum(fit.cost, fit.mean, start)


cdef Summary pool_window(Chain* chain, Py_ssize_t first) noexcept nogil:
    # Pools observations first..first+lag−1. Call it for each `first` in turn.
    cdef Py_ssize_t j, lag = chain.min_size - 1, offset = (first - 1) % lag
    cdef Summary suffix = Summary(0, 0, 0)
    if offset > 0:
        chain.next_block = pooled(
            chain.loss, chain.next_block, observation_at(chain, first + lag - 1)
        )
    else:
        chain.next_block = suffix
        for j in range(lag - 1, -1, -1):
            suffix = pooled(chain.loss, suffix, observation_at(chain, first + j))
            chain.window[j] = suffix
    return pooled(chain.loss, chain.window[offset], chain.next_block)


cdef void slide_sorted_window(Chain* chain, Py_ssize_t leaving) noexcept nogil:
    # Replaces one observation of the window by the next after it, in order of value.
    cdef Summary* window = chain.window
    cdef Py_ssize_t j = 0, lag = chain.min_size - 1
    cdef Summary old = observation_at(chain, leaving)
    cdef Summary new = observation_at(chain, leaving + lag)
    while window[j].mean != old.mean or window[j].weight != old.weight:
        j += 1
    while j + 1 < lag and window[j + 1].mean < new.mean:
        window[j] = window[j + 1]
        j += 1
    while j > 0 and window[j - 1].mean > new.mean:
        window[j] = window[j - 1]
        j -= 1
    window[j] = new


cdef void minimise_capped(
    const Envelope* envelope, const Chain* chain, Optimum* best
) noexcept nogil:
    # Sweeps the level upward. The window's inliers are window[left:right], and their
    # sums are taken about a value that is near them all.
    cdef const Summary* window = chain.window
    cdef Py_ssize_t i = 0, left = 0, right = 0, lag = chain.min_size - 1
    cdef double total = 0, weight = 0, first = 0, second = 0, anchor = 0
    cdef double enters, leaves, sign, offset
    cdef Summary fit, moved
    for i in range(lag):
        total += window[i].weight
    i = 0
    while i < envelope.size:
        fit = Summary(0, 0, (total - weight) * chain.cap * chain.cap)
        if weight > 0:
            fit.weight, fit.mean = weight, anchor + first / weight
            fit.cost += second - first * (first / weight)
        fit = pooled(SQUARED, envelope.intervals[i].fit, fit)
        if fit.weight > 0:
            consider(best, fit, envelope.intervals[i].start)
        enters = window[right].mean - chain.cap if right < lag else INFINITY
        leaves = window[left].mean + chain.cap if left < right else INFINITY
        if envelope.intervals[i].high < min(enters, leaves):
            i += 1
            continue
        if enters <= leaves:
            if left == right:
                anchor = window[right].mean
            moved, sign, right = window[right], 1, right + 1
        else:
            moved, sign, left = window[left], -1, left + 1
        offset = moved.mean - anchor
        weight += sign * moved.weight
        first += sign * moved.weight * offset
        second += sign * moved.weight * offset * offset
        if left == right:
            weight = first = second = 0


cdef inline Optimum advance(
    Envelope* envelope, Chain* chain, Py_ssize_t i, double entry_cost
) noexcept nogil:
    # Admits a start at observation i, and returns the optimum before i + min_size.
    cdef Optimum best = Optimum(INFINITY, 0, 0)
    cdef Summary ahead
    cdef Py_ssize_t k
    if entry_cost < INFINITY:
        # The constant lets the compiler drop the other losses from the common case.
        if chain.loss == POISSON or chain.loss == BINOMIAL:
            admit_start(envelope, chain.loss, i, entry_cost)
        else:
            admit_start(envelope, SQUARED, i, entry_cost)
    if chain.loss == SQUARED:
        add_observation(envelope, SQUARED, observation_at(chain, i))
    elif chain.loss == BIWEIGHT:
        add_capped_observation(envelope, observation_at(chain, i), chain.cap)
    else:
        add_observation(envelope, chain.loss, observation_at(chain, i))

    if chain.min_size == 1:
        for k in range(envelope.size):
            if envelope.intervals[k].fit.weight > 0:
                consider(&best, envelope.intervals[k].fit, envelope.intervals[k].start)
    elif chain.loss == BIWEIGHT:
        slide_sorted_window(chain, i)
        minimise_capped(envelope, chain, &best)
    else:
        ahead = pool_window(chain, i + 1)
        for k in range(envelope.size):
            consider(
                &best,
                pooled(chain.loss, envelope.intervals[k].fit, ahead),
                envelope.intervals[k].start,
            )
    return best


cdef int sweep(
    Envelope* envelope, Chain* chain, const double* before, double penalty,
    double* costs, int32_t* starts, double* levels, StopToken* token,
) noexcept nogil:
    # For each t from 1 to n, finds the least of before[s] + penalty + the cost of one
    # segment s..t−1, with no penalty at s = 0. `before` may be `costs`.
    cdef Py_ssize_t i, work = 0
    cdef double entry_cost, high = chain.y[0]
    cdef Optimum best
    envelope.low, envelope.size = high, 1
    for i in range(chain.n):
        envelope.low, high = min(envelope.low, chain.y[i]), max(high, chain.y[i])
    if not reserve(envelope):
        return NO_MEMORY
    set_interval(envelope.intervals, Summary(0, 0, INFINITY), high, 0)
    for i in range(1, chain.min_size):
        costs[i] = INFINITY
    for i in range(chain.n - chain.min_size + 1):
        entry_cost = before[i] + penalty if chain.may_start[i] else INFINITY
        best = advance(envelope, chain, i, entry_cost if i > 0 else before[0])
        costs[i + chain.min_size] = best.cost
        starts[i + chain.min_size] = <int32_t>best.start
        levels[i + chain.min_size] = best.level
        if not reserve(envelope):
            return NO_MEMORY
        work += envelope.size + (chain.min_size if chain.loss == BIWEIGHT else 0)
        if work > INTERVALS_BETWEEN_POLLS:
            work = 0
            if interrupted(token):
                return INTERRUPTED
    return OK


def extend_partitions(
    const double[::1] y not None,
    const double[::1] weights not None,
    const uint8_t[::1] may_start not None,
    int loss,
    double cap,
    Py_ssize_t min_size,
    const double[::1] before not None,
    double penalty,
    double[::1] costs not None,
    int32_t[::1] starts not None,
    double[::1] levels not None,
    Interrupt interrupt not None,
):
    """Add a last segment to the partitions of y[:s] that cost ``before[s]``.

    Entry t > 0 of the three outputs gets the least cost of y[:t], and the start and the
    level of its last segment. If `before` is `costs`, any number of segments is added,
    at `penalty` for each change. There are at least `min_size` observations.
    """
    summaries = np.zeros((min_size, 3))
    if loss == BIWEIGHT:
        order = np.argsort(y[: min_size - 1])
        summaries[: min_size - 1, 0] = np.asarray(weights)[order]
        summaries[: min_size - 1, 1] = np.asarray(y)[order]
    cdef double[:, ::1] window = summaries
    cdef Envelope envelope = Envelope(NULL, NULL, 0, 0, 0)
    cdef Chain chain
    cdef int status
    chain.loss, chain.cap, chain.n, chain.min_size = loss, cap, y.shape[0], min_size
    chain.y, chain.weights, chain.may_start = &y[0], &weights[0], &may_start[0]
    chain.window = <Summary*>&window[0, 0]
    with nogil:
        status = sweep(
            &envelope, &chain, &before[0], penalty, &costs[0], &starts[0], &levels[0],
            &interrupt.token,
        )
        free(envelope.intervals)
        free(envelope.spare)
    interrupt.check(status)
