# What the stages of the graph engine share: the problem, in the engine's own numbering
# of nodes and edges, and the threads that work on it.
from libc.stdint cimport int32_t

from fusedprox._kernels.core.arena cimport Arena
from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.flow.maxflow cimport Network

cdef enum:
    MAX_OFFSETS = 13  # a volume with all 26 neighbours

cdef enum Shape:
    LATTICE  # head - tail takes only a few values, the offsets
    FOREST  # each edge runs from a parent to its child
    IRREGULAR


# Minimise ½ Σ s_v (x_v − y_v)² + Σ capacity_e |x_tail − x_head|. At the optimum
# s_v (y_v − x_v) is the flow out of v, and an edge whose ends differ is full, from the
# higher to the lower. Every stage keeps the flow within the capacities.
cdef struct Problem:
    Network net
    # Tail and head of each edge, so that ends[a] is the tail of arc a. Tails never
    # fall from one edge to the next, and each is below its head.
    int32_t* ends
    Shape shape
    Py_ssize_t n_given_edges, n_offsets
    int32_t offsets[MAX_OFFSETS]  # rising
    int32_t* node_source  # read through `source_node`
    int32_t* arc_source  # read through `source_arc`
    double* sample_weight  # s, or NULL where each is 1
    double total_weight, mean_weight  # of the positive s
    bint has_zero_weights  # among the s
    double* edge_weight  # indexed as the capacities, which are lam times these
    double lam, max_edge_weight
    double max_capacity  # more than the present y can fill
    double* y
    double centre, spread  # of the bulk of y, whatever its outliers; spread > 0
    double* sort_keys  # if some s is zero, two places for each node
    void* sort_workspace
    Arena arena


cdef inline double weight_of(const Problem* problem, Py_ssize_t v) noexcept nogil:
    return 1.0 if problem.sample_weight == NULL else problem.sample_weight[v]


cdef inline Py_ssize_t source_node(const Problem* problem, Py_ssize_t v) noexcept nogil:
    # The caller's number for node v.
    return v if problem.shape == LATTICE else problem.node_source[v]


cdef inline Py_ssize_t source_arc(const Problem* problem, Py_ssize_t e) noexcept nogil:
    # The caller's arc that runs along edge e.
    if problem.shape == LATTICE and problem.net.n_edges == problem.n_given_edges:
        return 2 * e
    return problem.arc_source[e]


# Copies the graph into a zeroed problem, and returns a Status. The caller frees its
# network and its arena.
cdef int problem_init(
    Problem* problem, Py_ssize_t n_nodes, Py_ssize_t n_edges, const int32_t* edges,
    const double* edge_weight, const double* sample_weight,
) noexcept nogil

# How new data compare with the last.
cdef enum DataChange:
    SAME_DATA
    NEAR_DATA
    FAR_DATA  # the last flow would drown their digits

cdef DataChange set_data(Problem* problem, const double* y) noexcept nogil

cdef void set_capacities(Problem* problem, double lam) noexcept nogil

# Fits the last flow to the capacities that lam will give. Unless lam has doubled, full
# edges stay full. Returns how many do.
cdef Py_ssize_t rescale_flow(Problem* problem, double lam) noexcept nogil


# A sum that carries its own rounding error (Knuth's two-sum).
cdef struct Sum:
    double high, low


cdef inline void add_to(Sum* total, double term) noexcept nogil:
    cdef double high = total.high + term, taken = high - total.high
    total.low += (total.high - (high - taken)) + (term - taken)
    total.high = high


cdef inline double sum_of(Sum total) noexcept nogil:
    return total.high + total.low


# Does task `index` of a set whose tasks are independent. Returns OK or INTERRUPTED.
ctypedef int (*Task)(void* work, Py_ssize_t index, StopToken* token) noexcept nogil


cdef struct Workers:
    Py_ssize_t size  # threads; `share` and `threads` are needed only for more than one
    StopToken* token
    void* threads
    int (*share)(void* threads, Task task, void* work, Py_ssize_t count) noexcept nogil


# Does tasks 0..n_tasks, on several threads if there are any, and returns a Status.
cdef int run_tasks(
    const Workers* workers, Task task, void* work, Py_ssize_t n_tasks
) noexcept nogil
