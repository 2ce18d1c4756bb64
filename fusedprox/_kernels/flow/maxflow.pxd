# The library's one maximum flow, on a graph with a signed supply at each node.
from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.core.interrupt cimport StopToken

# Values of `Network.capacity_shift`.
cdef enum:
    PER_ARC = 0
    PER_EDGE = 1
    SHARED = 31

cdef enum:
    # The label of every node that no call is working on.
    OUTSIDE = 0x7FFFFFFF


# Arc 2e runs along edge e and arc 2e + 1 against it, so the reverse of a is a ^ 1.
cdef struct Link:
    int32_t head
    int32_t arc


cdef struct Network:
    Py_ssize_t n_nodes, n_edges
    int32_t* first  # the arcs out of v are links[first[v]:first[v + 1]]
    Link* links
    double* flow  # of each edge, along it
    double* capacity  # the caller's array; arc a has capacity[a >> capacity_shift]
    int capacity_shift
    double* excess  # of each node: its supply less its outflow
    int32_t* label  # base + the distance to a deficit in a flow; OUTSIDE between calls
    int32_t* queue  # of a maximum flow; scratch space for the caller between flows
    Arena arena


cdef inline Py_ssize_t degree(const Network* net, Py_ssize_t v) noexcept nogil:
    return net.first[v + 1] - net.first[v]


cdef inline double arc_sign(Py_ssize_t arc) noexcept nogil:
    return 1 - 2 * (arc & 1)


cdef inline double arc_flow(const Network* net, Py_ssize_t arc) noexcept nogil:
    return arc_sign(arc) * net.flow[arc >> 1]


cdef inline double arc_capacity(const Network* net, Py_ssize_t arc) noexcept nogil:
    return net.capacity[arc >> net.capacity_shift]


cdef inline double arc_residual(const Network* net, Py_ssize_t arc) noexcept nogil:
    return arc_capacity(net, arc) - arc_flow(net, arc)


cdef inline double push(Network* net, Py_ssize_t arc, double amount) noexcept nogil:
    # Sends what fits of a positive amount, and returns that. Either it is the whole
    # amount, or the arc's residual is now exactly zero.
    cdef double capacity = arc_capacity(net, arc), flow = arc_flow(net, arc)
    if amount < capacity - flow:
        net.flow[arc >> 1] = arc_sign(arc) * min(flow + amount, capacity)
        return amount
    net.flow[arc >> 1] = arc_sign(arc) * capacity
    return capacity - flow


# Builds a network with no flow from fewer than 2**30 pairs of nodes; a self-loop gets
# no arcs. Returns a Status. Call `network_free` whatever it is.
cdef int network_init(
    Network* net, Py_ssize_t n_nodes, Py_ssize_t n_edges, const int32_t* edges
) noexcept nogil

# Replaces the edges by at most as many others.
cdef void network_link(
    Network* net, Py_ssize_t n_edges, const int32_t* edges
) noexcept nogil

cdef void network_free(Network* net) noexcept nogil

# Moves as much excess as can go to the deficits, within the subgraph of `nodes`, from
# the present flow. Reorders `nodes` and returns k, or INTERRUPTED: nodes[:k] have no
# excess, nodes[k:] have no deficit, and no arc from the latter to the former has any
# residual. k is `size` if no excess is left, else 0 if no deficit is. Allocates
# nothing.
cdef Py_ssize_t max_flow(
    Network* net, int32_t* nodes, Py_ssize_t size, StopToken* token
) noexcept nogil

# The same, using only the labels and queue places from `base` to `base + size`. Threads
# may work at once on disjoint nodes with disjoint ranges. One may then read another's
# labels as they change, but only tests that they are outside its own range.
cdef Py_ssize_t max_flow_at(
    Network* net, int32_t* nodes, Py_ssize_t size, Py_ssize_t base, StopToken* token
) noexcept nogil
