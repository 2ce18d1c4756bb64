"""An order of a graph's nodes in which its Laplacian factors with little fill.

An eliminated node becomes an *element*, which stands for the clique of its remaining
neighbours, the *variables*. Indistinguishable variables, which have the same
neighbours, merge into one supervariable and are eliminated together.

Amestoy, Davis and Duff, "An approximate minimum degree ordering algorithm", SIAM
Journal on Matrix Analysis and Applications, 1996.
"""

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t, int64_t, uint32_t
from libc.stdlib cimport free, malloc, realloc
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK, TOO_LARGE


cdef enum:
    NONE = -1
    DENSE_ROW = 10  # times √n neighbours make a row dense


cdef struct Node:
    # Its list in the pool: a variable's elements and then its variables, or an
    # element's variables. Dead entries are dropped when they are next met.
    int64_t start
    int32_t length, n_elements
    int32_t weight  # the nodes that a live variable stands for, else 0
    int32_t degree  # a variable's bound on its neighbours' weight; an element's weight
    int32_t parent  # the element that absorbed this one
    int32_t pivot  # the last pivot that met this node
    int32_t outside  # an element's weight outside that pivot's clique
    int32_t previous, next  # among the variables of one degree
    int32_t bucket, next_in_bucket  # among the variables of one hash
    int32_t next_member, last_member  # the nodes that a variable stands for
    int32_t size  # the nodes in an element's subtree


cdef struct QuotientGraph:
    Node* nodes
    int32_t* pool
    int32_t* by_degree
    int32_t* by_hash
    int32_t* marks  # the last variable whose list held this node, or NONE
    int32_t* children_end  # in the order, the end of an element's unplaced children
    int32_t* pivots
    int64_t used, capacity
    int32_t n, lowest_degree, remaining, n_pivots


cdef inline void insert_by_degree(QuotientGraph* graph, int32_t i) noexcept nogil:
    cdef Node* node = graph.nodes + i
    node.previous, node.next = NONE, graph.by_degree[node.degree]
    if node.next != NONE:
        graph.nodes[node.next].previous = i
    graph.by_degree[node.degree] = i
    graph.lowest_degree = min(graph.lowest_degree, node.degree)


cdef inline void remove_by_degree(QuotientGraph* graph, int32_t i) noexcept nogil:
    cdef Node* node = graph.nodes + i
    if node.next != NONE:
        graph.nodes[node.next].previous = node.previous
    if node.previous != NONE:
        graph.nodes[node.previous].next = node.next
    else:
        graph.by_degree[node.degree] = node.next


cdef void join_clique(
    QuotientGraph* graph, int32_t pivot, int64_t start, int64_t stop
) noexcept nogil:
    cdef int64_t k
    cdef int32_t i
    for k in range(start, stop):
        i = graph.pool[k]
        if graph.nodes[i].weight and graph.nodes[i].pivot != pivot:
            graph.nodes[i].pivot = pivot
            remove_by_degree(graph, i)
            graph.nodes[pivot].degree += graph.nodes[i].weight
            graph.pool[graph.used] = i
            graph.used += 1


cdef void make_element(QuotientGraph* graph, int32_t pivot) noexcept nogil:
    cdef Node* node = graph.nodes + pivot
    cdef Node* element
    cdef int64_t k, start = graph.used
    remove_by_degree(graph, pivot)
    graph.remaining -= node.weight
    node.size, node.weight, node.degree = node.weight, 0, 0
    for k in range(node.start, node.start + node.n_elements):
        element = graph.nodes + graph.pool[k]
        if element.parent == NONE:
            element.parent = pivot
            join_clique(graph, pivot, element.start, element.start + element.length)
    join_clique(graph, pivot, node.start + node.n_elements, node.start + node.length)
    node.start, node.length = start, <int32_t>(graph.used - start)


cdef void prune(QuotientGraph* graph, int32_t pivot, Node* node) noexcept nogil:
    # Replaces what the pivot's clique covers by the pivot. The list never grows.
    cdef int32_t* entries = graph.pool + node.start
    cdef Node* other
    cdef int32_t k, kept = 0, n_elements
    cdef int64_t outside = 0
    cdef uint32_t checksum = 0
    for k in range(node.n_elements):
        other = graph.nodes + entries[k]
        if other.parent == NONE and other.outside == 0:
            other.parent = pivot
        if other.parent == NONE:
            outside += other.outside
            checksum += entries[k]
            entries[kept] = entries[k]
            kept += 1
    n_elements = kept
    for k in range(node.n_elements, node.length):
        other = graph.nodes + entries[k]
        if other.weight and other.pivot != pivot:
            outside += other.weight
            checksum += entries[k]
            entries[kept] = entries[k]
            kept += 1
    entries[kept] = entries[n_elements]
    entries[n_elements] = pivot
    node.n_elements, node.length = n_elements + 1, kept + 1
    node.degree = <int32_t>min(<int64_t>node.degree, outside)
    node.bucket = checksum % <uint32_t>graph.n


cdef void merge_indistinguishable(QuotientGraph* graph, int32_t i) noexcept nogil:
    # Merges into variable i those of its bucket that have the same list.
    cdef Node* node = graph.nodes + i
    cdef Node* other
    cdef int32_t j = graph.by_hash[node.bucket], k
    node.next_in_bucket = j
    graph.by_hash[node.bucket] = i
    if j == NONE:
        return
    for k in range(node.length):
        graph.marks[graph.pool[node.start + k]] = i
    while j != NONE:
        other = graph.nodes + j
        if other.weight and other.length == node.length:
            for k in range(other.length):
                if graph.marks[graph.pool[other.start + k]] != i:
                    break
            else:
                node.weight, other.weight = node.weight + other.weight, 0
                graph.nodes[node.last_member].next_member = j
                node.last_member = other.last_member
                break
        j = other.next_in_bucket
    for k in range(node.length):
        graph.marks[graph.pool[node.start + k]] = NONE


cdef void update_degrees(QuotientGraph* graph, int32_t pivot) noexcept nogil:
    cdef const int32_t* clique = graph.pool + graph.nodes[pivot].start
    cdef int32_t c, length = graph.nodes[pivot].length
    cdef int64_t k, weight = graph.nodes[pivot].degree
    cdef Node* node
    cdef Node* element
    for c in range(length):
        node = graph.nodes + clique[c]
        for k in range(node.start, node.start + node.n_elements):
            element = graph.nodes + graph.pool[k]
            if element.pivot != pivot:
                element.pivot, element.outside = pivot, element.degree
            element.outside -= node.weight
    for c in range(length):
        prune(graph, pivot, graph.nodes + clique[c])
    for c in range(length):
        merge_indistinguishable(graph, clique[c])
    for c in range(length):
        node = graph.nodes + clique[c]
        graph.by_hash[node.bucket] = NONE
        if node.weight:
            node.degree = <int32_t>min(node.degree + weight, <int64_t>graph.remaining)
            node.degree -= node.weight
            insert_by_degree(graph, clique[c])


cdef void number_subtrees(QuotientGraph* graph, int32_t* order) noexcept nogil:
    # A postorder: each subtree of elements gets one range, with its root's nodes last.
    # That adds no fill, and keeps neighbours near one another in memory.
    cdef int32_t k, member, place, end = 0
    cdef Node* node
    for k in range(graph.n_pivots):
        node = graph.nodes + graph.pivots[k]
        if node.parent != NONE:
            graph.nodes[node.parent].size += node.size
    for k in range(graph.n_pivots - 1, -1, -1):
        node = graph.nodes + graph.pivots[k]
        if node.parent == NONE:
            end += node.size
            place = end
        else:
            place = graph.children_end[node.parent]
            graph.children_end[node.parent] -= node.size
        member = graph.pivots[k]
        while member != NONE:
            place -= 1
            order[place] = member
            member = graph.nodes[member].next_member
        graph.children_end[graph.pivots[k]] = place


cdef int eliminate(
    QuotientGraph* graph, double max_size, int32_t* order, StopToken* token
) noexcept nogil:
    cdef int32_t pivot
    cdef int32_t* pool
    cdef double size = 0, weight, degree
    while graph.remaining:
        if graph.capacity - graph.used < graph.remaining:
            graph.capacity = 2 * graph.used + graph.remaining
            pool = <int32_t*>realloc(graph.pool, graph.capacity * sizeof(int32_t))
            if pool == NULL:
                return NO_MEMORY
            graph.pool = pool
        while graph.by_degree[graph.lowest_degree] == NONE:
            graph.lowest_degree += 1
        pivot = graph.pivots[graph.n_pivots] = graph.by_degree[graph.lowest_degree]
        graph.n_pivots += 1
        make_element(graph, pivot)
        update_degrees(graph, pivot)
        weight, degree = graph.nodes[pivot].size, graph.nodes[pivot].degree
        size += weight * (degree + (weight - 1) / 2)
        # The new clique will be filled too, whatever the later pivots are.
        if size + degree * (degree - 1) / 2 > max_size:
            return TOO_LARGE
        if interrupted(token):
            return INTERRUPTED
    number_subtrees(graph, order)
    return OK


def minimum_degree_order(
    const int64_t[::1] starts, const int32_t[::1] neighbors, double max_size,
    Interrupt interrupt,
):
    """Order the nodes of a symmetric CSR pattern that has an edge and no diagonal.

    Gives up, and returns None, once the factor is sure to exceed `max_size` entries.
    """
    cdef int32_t n = <int32_t>(starts.shape[0] - 1), i, length, n_sparse = n
    cdef int32_t[::1] by_degree, by_hash, marks, children_end, pivots
    cdef int32_t[::1] order = np.empty(n, dtype=np.int32)
    by_degree, by_hash, marks, children_end, pivots = np.full((5, n), NONE, np.int32)
    cdef int status = NO_MEMORY
    cdef QuotientGraph graph = QuotientGraph(
        nodes=<Node*>malloc(n * sizeof(Node)),
        pool=<int32_t*>malloc(starts[n] * sizeof(int32_t)),
        by_degree=&by_degree[0], by_hash=&by_hash[0], marks=&marks[0],
        children_end=&children_end[0], pivots=&pivots[0], used=starts[n],
        capacity=starts[n], n=n, lowest_degree=0, remaining=0, n_pivots=0,
    )
    with nogil:
        if graph.nodes and graph.pool:
            memcpy(graph.pool, &neighbors[0], starts[n] * sizeof(int32_t))
            for i in range(n):
                length = <int32_t>(starts[i + 1] - starts[i])
                graph.nodes[i] = Node(
                    start=starts[i], length=length, n_elements=0, weight=1,
                    degree=length, parent=NONE, pivot=NONE, outside=0, previous=NONE,
                    next=NONE, bucket=0, next_in_bucket=NONE, next_member=NONE,
                    last_member=i, size=0,
                )
                # A dense row would be read once for each neighbour, so it goes last.
                if length > DENSE_ROW * sqrt(n):
                    n_sparse -= 1
                    order[n_sparse], graph.nodes[i].weight = i, 0
                else:
                    insert_by_degree(&graph, i)
            graph.remaining = n_sparse
            status = eliminate(&graph, max_size, &order[0], &interrupt.token)
        free(graph.nodes)
        free(graph.pool)
    interrupt.check(OK if status == TOO_LARGE else status)
    return None if status == TOO_LARGE else np.asarray(order)
