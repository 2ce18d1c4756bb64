"""The warm start on a forest, by dynamic programming in O(n log n) time.

After Kolmogorov, Pock and Rolínek (2016). The derivative of a subtree's least cost, in
the value of its root, is piecewise linear and rising. The parent receives it clipped to
the capacity of their edge, and the child's value is then the parent's, clipped to the
two places where that happened.
"""

from libc.math cimport NAN, isnan

from fusedprox._kernels.core.arena cimport arena_allocate, take
from fusedprox._kernels.graph_tv.problem cimport weight_of
from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.flow.maxflow cimport Network, arc_capacity
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK

cdef enum:
    NONE = -1
    LOW = 0
    HIGH = 1
    NODES_BETWEEN_POLLS = 1 << 14

# A node with less than this share of the mean weight is given it, so that slopes are
# never zero. The exact stage corrects what that changes.
cdef double MIN_WEIGHT = 1e-9


cdef void lay_out(Forest* forest, Py_ssize_t n) noexcept nogil:
    forest.knots = <Knot*>take(&forest.arena, 2 * n, sizeof(Knot))
    forest.top = <int32_t*>take(&forest.arena, 2 * n, sizeof(int32_t))


cdef int forest_init(Forest* forest, Py_ssize_t n_nodes) noexcept nogil:
    lay_out(forest, n_nodes)
    if not arena_allocate(&forest.arena):
        return NO_MEMORY
    lay_out(forest, n_nodes)
    return OK


cdef inline int32_t meld(Knot* knots, int side, int32_t a, int32_t b) noexcept nogil:
    if a == NONE or b == NONE:
        return max(a, b)
    if (knots[a].place < knots[b].place) == side:
        a, b = b, a
    knots[b].sibling[side] = knots[a].child[side]
    knots[a].child[side] = b
    return a


cdef inline int32_t without_top(Knot* knots, int side, int32_t top) noexcept nogil:
    # Melds the children in pairs, and then the pairs in reverse.
    cdef int32_t a = knots[top].child[side], b, rest, pairs = NONE
    while a != NONE:
        b = knots[a].sibling[side]
        rest = NONE if b == NONE else knots[b].sibling[side]
        a = meld(knots, side, a, b)
        knots[a].sibling[side] = pairs
        pairs, a = a, rest
    while pairs != NONE:
        rest = knots[pairs].sibling[side]
        a = meld(knots, side, a, pairs)
        pairs = rest
    return a


cdef inline void clip(
    Forest* forest, int side, Py_ssize_t v, double weight, double y, double rise
) noexcept nogil:
    # Walks in from one end, where the derivative is weight (x - y) but for a constant,
    # to the place where it has changed by `rise` from that constant.
    cdef Knot* knots = forest.knots
    cdef int32_t top = forest.top[2 * v + side]
    cdef double inward = 1 - 2 * side, slope = weight, place = y, step
    while top != NONE:
        if not isnan(knots[top].bend):
            step = inward * slope * (knots[top].place - place)
            if not step < rise:
                break
            rise -= step
            place = knots[top].place
            slope = max(slope + inward * knots[top].bend, weight)
            knots[top].bend = NAN
        top = without_top(knots, side, top)
    forest.top[2 * v + side] = top
    knots[2 * v + side].place = place + inward * rise / slope
    knots[2 * v + side].bend = inward * slope


cdef int find_full_edges(
    Forest* forest, Problem* problem, double* value, StopToken* token
) noexcept nogil:
    cdef Network net = problem.net
    cdef const int32_t* ends = problem.ends
    cdef Knot* knots = forest.knots
    cdef int32_t* top = forest.top
    cdef Py_ssize_t v, e = net.n_edges - 1, parent
    cdef int32_t knot
    cdef int side
    cdef double weight, y, capacity, above
    cdef bint is_root
    # The capacity of a node's edges to its children is dead once its value is known.
    cdef double* child_capacity = value
    for v in range(net.n_nodes):
        child_capacity[v] = 0
        top[2 * v] = top[2 * v + 1] = NONE

    for v in range(net.n_nodes - 1, -1, -1):
        if v % NODES_BETWEEN_POLLS == 1 and interrupted(token):
            return INTERRUPTED
        weight = max(weight_of(problem, v), MIN_WEIGHT * problem.mean_weight)
        y = problem.y[v] - problem.centre
        is_root = e < 0 or ends[2 * e + 1] != v
        capacity = 0 if is_root else arc_capacity(&net, 2 * e)
        clip(forest, LOW, v, weight, y, child_capacity[v] - capacity)
        if is_root:
            value[v] = knots[2 * v].place
            continue
        clip(forest, HIGH, v, weight, y, child_capacity[v] - capacity)
        parent = ends[2 * e]
        child_capacity[parent] += capacity
        for side in range(2):
            for knot in range(2 * v, 2 * v + 2):
                knots[knot].child[side] = NONE
                top[2 * v + side] = meld(knots, side, top[2 * v + side], knot)
            top[2 * parent + side] = meld(
                knots, side, top[2 * parent + side], top[2 * v + side]
            )
        e -= 1

    for e in range(net.n_edges):
        above, v = value[ends[2 * e]], ends[2 * e + 1]
        value[v] = min(max(above, knots[2 * v].place), knots[2 * v + 1].place)
        net.flow[e] = arc_capacity(&net, 2 * e) * (
            (above > value[v]) - (above < value[v])
        )
    for v in range(net.n_nodes):
        value[v] += problem.centre
    return OK
