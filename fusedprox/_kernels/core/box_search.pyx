"""The shortest pairs of points, by a k-d tree of bounding boxes.

The points of one leaf descend the tree together, so that each distance is computed for
all of them in a vector loop.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_MAX
from libc.math cimport INFINITY
from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.nearest_pairs cimport NearestPairs, PairHeaps, push_pair
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef bint AVX2 = use_avx2()

cdef enum:
    LEAF_SIZE = 16
    MAX_DEPTH = 32
    MIXED = -1  # the group of a box that holds several
    N_SAMPLES = 32  # at least this many points, or all, choose the axis of a split


# Node 1 holds all the points, and node v gives half of its own to 2v and to 2v + 1.
cdef struct Node:
    Py_ssize_t index, start, stop


cdef struct BoxTree:
    Py_ssize_t n, p
    const double* points
    const Py_ssize_t* groups
    double* boxes  # of each node: its p least coordinates, and then its p greatest
    Py_ssize_t* box_groups


# The points of one leaf, a lane for each. Spare lanes have a limit of zero.
cdef struct Seekers:
    Py_ssize_t start
    # Of four lanes. GCC would unroll a loop of constant length, and not vectorise it.
    Py_ssize_t n_vectors
    double[LEAF_SIZE] groups  # doubles, like all that the vector loops compare
    double[LEAF_SIZE] limits  # finite; only a shorter pair can enter the lane's heap
    double[LEAF_SIZE] squared  # to the point or box that was measured last


cdef inline bint is_leaf(Node node) noexcept nogil:
    return node.stop - node.start <= LEAF_SIZE


cdef inline Node half_of(Node node, bint second) noexcept nogil:
    cdef Py_ssize_t middle = (node.start + node.stop) >> 1
    if second:
        return Node(2 * node.index + 1, middle, node.stop)
    return Node(2 * node.index, node.start, middle)


cdef Py_ssize_t widest_axis(
    const double* points, Py_ssize_t p, const int32_t* rows, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t step = max(n // N_SAMPLES, 1), n_samples = n // step
    cdef Py_ssize_t widest = 0, axis, i
    cdef double width = 0.0, low, high, x
    for axis in range(p):
        low, high = INFINITY, -INFINITY
        for i in range(n_samples):
            x = points[rows[i * step] * p + axis]
            low, high = min(low, x), max(high, x)
        if high - low > width:
            widest, width = axis, high - low
    return widest


cdef int order_node(
    const double* points, Py_ssize_t p, Node node, int32_t* order, double* workspace,
    StopToken* token,
) noexcept nogil:
    if is_leaf(node):
        return OK
    cdef Py_ssize_t n = node.stop - node.start, i
    cdef int32_t* rows = order + node.start
    cdef int32_t* unsorted = <int32_t*>(workspace + 2 * n)
    cdef Py_ssize_t axis = widest_axis(points, p, rows, n)
    for i in range(n):
        workspace[i], unsorted[i] = points[rows[i] * p + axis], rows[i]
    sort_tagged(workspace, unsorted, n, workspace + n, rows, workspace + 3 * n, token)
    for i in range(2):
        if interrupted(token) or order_node(
            points, p, half_of(node, i), order, workspace, token
        ) != OK:
            return INTERRUPTED
    return OK


def box_order(const double[:, ::1] points):
    """Return the order in which each node's halves lie apart along its widest axis."""
    cdef Py_ssize_t n = points.shape[0]
    cdef int32_t[::1] order = np.arange(n, dtype=np.int32)
    cdef double[::1] work = np.empty(3 * n + sort_workspace_bytes(n) // sizeof(double))
    cdef Interrupt interrupt = Interrupt()
    cdef int status
    with nogil:
        status = order_node(
            &points[0, 0], points.shape[1], Node(1, 0, n), &order[0], &work[0],
            &interrupt.token,
        )
    interrupt.check(status)
    return np.asarray(order, np.intp)


cdef inline double* box_of(const BoxTree* tree, Py_ssize_t index) noexcept nogil:
    return tree.boxes + 2 * tree.p * index


cdef inline void enclose(
    BoxTree* tree, Py_ssize_t index, const double* low, const double* high,
    Py_ssize_t group, bint first,
) noexcept nogil:
    cdef double* box = box_of(tree, index)
    cdef Py_ssize_t p = tree.p, axis
    for axis in range(p):
        box[axis] = low[axis] if first else min(box[axis], low[axis])
        box[p + axis] = high[axis] if first else max(box[p + axis], high[axis])
    cdef bint same = first or tree.box_groups[index] == group
    tree.box_groups[index] = group if same else MIXED


cdef void find_boxes(BoxTree* tree, Node node) noexcept nogil:
    cdef const double* low
    cdef Py_ssize_t i, child
    if is_leaf(node):
        for i in range(node.start, node.stop):
            low = tree.points + i * tree.p
            enclose(tree, node.index, low, low, tree.groups[i], i == node.start)
        return
    for i in range(2):
        find_boxes(tree, half_of(node, i))
        child = 2 * node.index + i
        low = box_of(tree, child)
        enclose(tree, node.index, low, low + tree.p, tree.box_groups[child], i == 0)


cdef inline double beyond(double x, double low, double high) noexcept nogil:
    return x - min(max(x, low), high)


cdef inline double squared_to_box(
    const double* point, const double* box, Py_ssize_t p
) noexcept nogil:
    cdef double squared = 0.0, gap
    cdef Py_ssize_t axis
    for axis in range(p):
        gap = beyond(point[axis], box[axis], box[p + axis])
        squared += gap * gap
    return squared


cdef inline bint is_sought(
    Seekers* seekers, const double* coordinates, const double* low, const double* high,
    Py_ssize_t p, double group,
) noexcept nogil:
    # Measures from each lane to a box, or to the point `low` if `high` is NULL, and
    # tells whether any is within its limit. The sums are alike in the two cases, so
    # rounding never puts a box further away than a point inside it.
    cdef double* squared = seekers.squared
    cdef double gap
    cdef int64_t signs = 0, bits
    cdef Py_ssize_t n_lanes = 4 * seekers.n_vectors, axis, lane
    for lane in range(n_lanes):
        squared[lane] = INFINITY if seekers.groups[lane] == group else 0.0
    for axis in range(p):
        for lane in range(n_lanes):
            gap = coordinates[axis * LEAF_SIZE + lane]
            gap = beyond(gap, low[axis], high[axis]) if high else gap - low[axis]
            squared[lane] += gap * gap
    for lane in range(n_lanes):
        gap = squared[lane] - seekers.limits[lane]
        memcpy(&bits, &gap, sizeof(double))
        signs |= bits
    return signs < 0


cdef inline void offer_point(
    const BoxTree* tree, PairHeaps heaps, Seekers* seekers, Py_ssize_t outside
) noexcept nogil:
    # The lanes are listed first, since a branch on each would be mispredicted.
    cdef Py_ssize_t[LEAF_SIZE] lanes
    cdef Py_ssize_t n_lanes = 4 * seekers.n_vectors, count = 0, lane, inside, i
    cdef double longest
    for lane in range(n_lanes):
        lanes[count] = lane
        count += seekers.squared[lane] < seekers.limits[lane]
    for i in range(count):
        lane, inside = lanes[i], seekers.start + lanes[i]
        longest = push_pair(
            heaps, tree.groups[inside], inside, outside, seekers.squared[lane]
        )
        seekers.limits[lane] = min(longest, DBL_MAX)


cdef inline void search_from(
    const BoxTree* tree, PairHeaps heaps, Node leaf, double* coordinates
) noexcept nogil:
    cdef Py_ssize_t p = tree.p, depth = 1, lane, axis, i
    cdef const double* centre = tree.points + (leaf.start + leaf.stop) // 2 * p
    cdef const double* box
    cdef Node[MAX_DEPTH] stack
    cdef Node node
    cdef Seekers seekers
    cdef bint nearer
    seekers.start, seekers.n_vectors = leaf.start, (leaf.stop - leaf.start + 3) // 4
    for lane in range(LEAF_SIZE):
        i = min(leaf.start + lane, leaf.stop - 1)
        seekers.groups[lane] = tree.groups[i]
        seekers.limits[lane] = min(heaps.squared[tree.groups[i] * heaps.k], DBL_MAX)
        if leaf.start + lane > i:
            seekers.limits[lane] = 0.0
        for axis in range(p):
            coordinates[axis * LEAF_SIZE + lane] = tree.points[i * p + axis]

    stack[0] = Node(1, 0, tree.n)
    while depth > 0:
        depth -= 1
        node = stack[depth]
        box = box_of(tree, node.index)
        if not is_sought(
            &seekers, coordinates, box, box + p, p, tree.box_groups[node.index]
        ):
            continue
        if is_leaf(node):
            for i in range(node.start, node.stop):
                if is_sought(
                    &seekers, coordinates, tree.points + i * p, NULL, p, tree.groups[i]
                ):
                    offer_point(tree, heaps, &seekers, i)
        else:
            box = box_of(tree, 2 * node.index)
            nearer = squared_to_box(centre, box + 2 * p, p) < squared_to_box(
                centre, box, p
            )
            stack[depth] = half_of(node, not nearer)
            stack[depth + 1] = half_of(node, nearer)
            depth += 2


cdef avx2_void search_from_avx2(
    const BoxTree* tree, PairHeaps heaps, Node leaf, double* coordinates
) noexcept nogil:
    note_avx2()
    search_from(tree, heaps, leaf, coordinates)


@cython.final
cdef class PairsByBoxes(NearestPairs):
    """The search by boxes: right for points in any order, and quick in `box_order`."""

    cdef double[:, ::1] boxes
    cdef Py_ssize_t[::1] box_groups
    cdef BoxTree tree

    def __init__(self, points, groups, Py_ssize_t k):
        NearestPairs.__init__(self, points, groups, k)
        cdef Py_ssize_t n = self.points.shape[0], p = self.points.shape[1], n_leaves = 1
        while n_leaves * LEAF_SIZE < n:
            n_leaves *= 2
        self.boxes = np.empty((2 * n_leaves, 2 * p))
        self.box_groups = np.empty(2 * n_leaves, np.intp)
        self.tree = BoxTree(
            n, p, &self.points[0, 0], &self.groups[0], &self.boxes[0, 0],
            &self.box_groups[0],
        )
        with nogil:
            find_boxes(&self.tree, Node(1, 0, n))

    def search(self, Py_ssize_t start, Py_ssize_t stop):
        """Take in the pairs that lead from the leaves of the points start..stop.

        No leaf may be searched twice.
        """
        cdef double[::1] coordinates = np.empty(self.tree.p * LEAF_SIZE)
        cdef Interrupt interrupt = Interrupt()
        cdef int status = OK
        cdef Node leaf
        with nogil:
            while start < stop and status == OK:
                leaf = Node(1, 0, self.tree.n)
                while not is_leaf(leaf):
                    leaf = half_of(leaf, start >= half_of(leaf, True).start)
                if AVX2:
                    search_from_avx2(&self.tree, self.heaps, leaf, &coordinates[0])
                else:
                    search_from(&self.tree, self.heaps, leaf, &coordinates[0])
                start = leaf.stop
                status = INTERRUPTED if interrupted(&interrupt.token) else OK
        interrupt.check(status)


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran
