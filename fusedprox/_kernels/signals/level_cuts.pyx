"""Total variation on a graph under the quantile and Huber losses, by minimum cuts.

The nodes whose values lie above a level are one side of a minimum cut, in which each
node's supply is its loss's negated slope at that level (Hochbaum 2001; Chambolle and
Darbon 2009). The edges across the cut stay full, so each connected part of each side is
then a problem of its own. It inherits the flow, and is cut at a new level.
"""

from libc.math cimport INFINITY, NAN
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK, Interrupt, StopToken, interrupted,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.flow.maxflow cimport (
    PER_EDGE, SHARED, Network, max_flow, network_free, network_init,
)

# The side of the last cut, for a node that is not yet in a new part.
cdef enum:
    NEITHER = 0
    LOWER = 1
    UPPER = 2

# The quantile's slopes are raised by this share, which is well above the rounding of a
# flow. So a tie between two cuts goes to the lower values.
cdef double TILT = 2.0 ** -40


# The connected nodes order[start:stop], whose values are known to lie in [low, high].
cdef struct Part:
    int32_t start, stop
    double low, high


cdef struct LevelCuts:
    Network net
    const double* y
    const double* weights
    # The loss's slope is the residual, clipped to [least_slope, most_slope], for Huber.
    # For the quantile it is one of those two.
    bint huber
    double least_slope, most_slope
    double* x
    double* slope  # of each node's loss, at the level of its last cut
    int32_t* order
    int32_t* scratch  # some nodes, in any order
    char* side
    int32_t* part_of  # each node's place on the stack, while a part is being split
    Part* stack
    Py_ssize_t n_parts
    Arena arena


cdef void lay_out(LevelCuts* cuts, Py_ssize_t n) noexcept nogil:
    cuts.slope = <double*>take(&cuts.arena, n, sizeof(double))
    cuts.order = <int32_t*>take(&cuts.arena, n, sizeof(int32_t))
    cuts.scratch = <int32_t*>take(&cuts.arena, n + 1, sizeof(int32_t))
    cuts.side = <char*>take(&cuts.arena, n, sizeof(char))
    cuts.part_of = <int32_t*>take(&cuts.arena, n, sizeof(int32_t))
    cuts.stack = <Part*>take(&cuts.arena, n, sizeof(Part))


cdef inline void copy_nodes(LevelCuts* cuts, Part part) noexcept nogil:
    cdef size_t n_bytes = (part.stop - part.start) * sizeof(int32_t)
    memcpy(cuts.scratch, cuts.order + part.start, n_bytes)


cdef void split_part(LevelCuts* cuts, Part whole, double level) noexcept nogil:
    # Pushes the connected parts of each side of a cut. They keep their nodes in rising
    # order, in which the flow's passes over them read memory fastest.
    cdef const int32_t* first = cuts.net.first
    cdef int32_t* queue = cuts.scratch
    cdef char* side = cuts.side
    cdef Py_ssize_t i, k, done, count
    cdef int32_t v, w, start = whole.start
    cdef char own
    cdef bint fresh
    cdef Part* part
    for i in range(whole.start, whole.stop):
        v = cuts.order[i]
        own = side[v]
        if own == NEITHER:
            continue
        side[v], queue[0], done, count = NEITHER, v, 0, 1
        while done < count:
            v = queue[done]
            cuts.part_of[v] = <int32_t>cuts.n_parts
            done += 1
            for k in range(first[v], first[v + 1]):
                # The write counts only if the counter then moves: a branch would miss.
                w = cuts.net.links[k].head
                fresh = side[w] == own
                queue[count] = w
                count += fresh
                side[w] -= own * fresh
        # The part is empty until the nodes are dealt out below.
        cuts.stack[cuts.n_parts] = Part(
            start,
            start,
            level if own == UPPER else whole.low,
            whole.high if own == UPPER else level,
        )
        cuts.n_parts += 1
        start += <int32_t>count
    copy_nodes(cuts, whole)
    for i in range(whole.stop - whole.start):
        part = &cuts.stack[cuts.part_of[cuts.scratch[i]]]
        cuts.order[part.stop] = cuts.scratch[i]
        part.stop += 1


cdef bint quantile_level(
    const LevelCuts* cuts, Part part, double* level
) noexcept nogil:
    # The values are among the part's own data in (low, high]. Finds a level that
    # divides those, or else the part's one value, and returns whether it is the latter.
    cdef Py_ssize_t i, count = 0
    cdef double least = INFINITY, most = -INFINITY, total = 0, value
    cdef bint inside
    for i in range(part.start, part.stop):
        value = cuts.y[cuts.order[i]]
        inside = (
            (part.low < value) & (value <= part.high)
            & (cuts.weights[cuts.order[i]] > 0)
        )
        least = min(least, value if inside else INFINITY)
        most = max(most, value if inside else -INFINITY)
        total += value if inside else 0
        count += inside
    if count == 0:
        level[0] = part.low
    else:
        value = total / count
        level[0] = value if least <= value < most else least
    return not least < most


cdef double huber_level(const LevelCuts* cuts, Part part) noexcept nogil:
    # The best single value for the part: where its slopes sum to what flows in. The sum
    # is piecewise linear, so Newton's method ends once it stays on one piece. Bisection
    # keeps it within the bracket.
    cdef Py_ssize_t i, n_below, n_above, last_below = -1, last_above = -1
    cdef double inflow = 0, low = part.low, high = part.high
    cdef double level = 0.5 * (low + high), surplus, curvature, residual, slope, newton
    cdef int32_t v
    for i in range(part.start, part.stop):
        inflow += cuts.net.excess[cuts.order[i]] + cuts.slope[cuts.order[i]]
    while True:
        surplus, curvature, n_below, n_above = -inflow, 0, 0, 0
        for i in range(part.start, part.stop):
            v = cuts.order[i]
            residual = level - cuts.y[v]
            slope = min(max(residual, cuts.least_slope), cuts.most_slope)
            surplus += cuts.weights[v] * slope
            curvature += cuts.weights[v] if slope == residual else 0
            n_below += residual < slope
            n_above += residual > slope
        newton = level - surplus / curvature if curvature > 0 else NAN
        if surplus == 0 or newton == level:
            return level
        if n_below == last_below and n_above == last_above:
            return newton if low <= newton <= high else level
        if surplus > 0:
            high = level
        else:
            low = level
        if low < newton < high:
            level, last_below, last_above = newton, n_below, n_above
        else:
            level, last_below = 0.5 * (low + high), -1
            if not low < level < high:
                return level


cdef void set_supplies(LevelCuts* cuts, Part part, double level) noexcept nogil:
    cdef Py_ssize_t i
    cdef double slope, residual
    cdef double[2] sides = [cuts.least_slope, cuts.most_slope]
    cdef int32_t v
    for i in range(part.start, part.stop):
        v = cuts.order[i]
        residual = level - cuts.y[v]
        if cuts.huber:
            slope = min(max(residual, cuts.least_slope), cuts.most_slope)
        else:
            slope = sides[residual >= 0]
        slope *= cuts.weights[v]
        cuts.net.excess[v] += cuts.slope[v] - slope
        cuts.slope[v] = slope


cdef int cut_part(LevelCuts* cuts, Part part, StopToken* token) noexcept nogil:
    # Gives the part its value, or replaces it by the parts on the two sides of a cut.
    cdef Py_ssize_t i, n_lower, size = part.stop - part.start
    cdef double level
    cdef bint settled
    while True:
        if cuts.huber:
            level, settled = huber_level(cuts, part), size == 1
        else:
            settled = quantile_level(cuts, part, &level)
        if settled:
            break
        set_supplies(cuts, part, level)
        copy_nodes(cuts, part)
        n_lower = max_flow(&cuts.net, cuts.scratch, size, token)
        if n_lower < 0:
            return INTERRUPTED
        if 0 < n_lower < size:
            for i in range(size):
                cuts.side[cuts.scratch[i]] = LOWER if i < n_lower else UPPER
            split_part(cuts, part, level)
            return OK
        if cuts.huber:
            break
        if n_lower == 0:
            part.low = level
        else:
            part.high = level
    for i in range(part.start, part.stop):
        cuts.x[cuts.order[i]] = level
    return OK


cdef int cut_all(LevelCuts* cuts, StopToken* token) noexcept nogil:
    cdef Py_ssize_t v, n = cuts.net.n_nodes, work = 0
    cdef Part part = Part(0, <int32_t>n, INFINITY, -INFINITY)
    lay_out(cuts, n)
    if not arena_allocate(&cuts.arena):
        return NO_MEMORY
    lay_out(cuts, n)
    for v in range(n):
        cuts.order[v], cuts.slope[v], cuts.net.excess[v] = <int32_t>v, 0, 0
        cuts.side[v] = LOWER
        if cuts.weights[v] > 0:
            part.low, part.high = min(part.low, cuts.y[v]), max(part.high, cuts.y[v])
    if not cuts.huber:
        part.low = -INFINITY
    split_part(cuts, part, part.high)
    while cuts.n_parts > 0:
        cuts.n_parts -= 1
        part = cuts.stack[cuts.n_parts]
        work += part.stop - part.start
        if work > POLL_MASK:
            work = 0
            if interrupted(token):
                return INTERRUPTED
        if cut_part(cuts, part, token) != OK:
            return INTERRUPTED
    return OK


def fit_by_cuts(
    const int32_t[:, ::1] edges not None,
    const double[::1] capacities not None,
    const double[::1] y not None,
    const double[::1] weights not None,
    bint huber,
    double parameter,
    double[::1] x not None,
    Interrupt interrupt not None,
):
    """Write to `x` a minimiser of Σ s_i loss(y_i − x_i) + Σ capacity_e |x_i − x_j|.

    The loss is Huber's, with `parameter` for delta, or else twice the check loss at
    that quantile. There is an edge, and one finite capacity for each or for all. `y` is
    finite, and some weight is positive. A component without weight gets one value.
    """
    cdef LevelCuts cuts
    cdef int status
    cuts.arena, cuts.n_parts, cuts.huber = Arena(NULL, 0), 0, huber
    cuts.y, cuts.weights, cuts.x = &y[0], &weights[0], &x[0]
    if huber:
        cuts.least_slope, cuts.most_slope = -parameter, parameter
    else:
        cuts.least_slope = -2 * parameter * (1 - TILT)
        cuts.most_slope = 2 * (1 - parameter) * (1 + TILT)
    with nogil:
        status = network_init(&cuts.net, y.shape[0], edges.shape[0], &edges[0, 0])
        if status == OK:
            cuts.net.capacity = <double*>&capacities[0]
            cuts.net.capacity_shift = SHARED if capacities.shape[0] == 1 else PER_EDGE
            status = cut_all(&cuts, &interrupt.token)
        network_free(&cuts.net)
        arena_free(&cuts.arena)
    interrupt.check(status)
