# What the stages of the graph engine share: the problem, in the engine's own numbering
# of nodes and edges, and the threads that work on it.
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.flow.maxflow cimport Network
from fusedprox._kernels.core.status cimport OK

cdef enum:
    MAX_OFFSETS = 13  # a volume with all 26 neighbours

cdef enum Shape:
    LATTICE  # head - tail takes only a few values, the offsets
    FOREST  # each edge runs from a parent to its child
    IRREGULAR


# Minimise ½ Σ mass_v (x_v − y_v)² + Σ capacity_e |x_tail − x_head|. At the optimum
# mass_v (y_v − x_v) is the flow out of v, and an edge whose ends differ is full,
# downhill. Every stage keeps the flow within the capacities.
cdef struct Problem:
    Network net
    # Tail and head of each edge, so that ends[a] is the tail of arc a. Tails never
    # fall from one edge to the next, and each is below its head.
    int32_t* ends
    Shape shape
    int n_offsets
    int32_t offsets[MAX_OFFSETS]  # rising
    double* mass  # NULL for unit masses
    double mean_mass  # of those that are positive
    bint has_massless
    double* y
    double centre, spread  # of the bulk of y, whatever its outliers; spread > 0


cdef inline double mass_of(const Problem* problem, Py_ssize_t v) noexcept nogil:
    return 1.0 if problem.mass == NULL else problem.mass[v]


# A sum that carries its own rounding error (Knuth's two-sum).
cdef struct Sum:
    double high, low


cdef inline void add_to(Sum* total, double term) noexcept nogil:
    cdef double high = total.high + term, taken = high - total.high
    total.low += (total.high - (high - taken)) + (term - taken)
    total.high = high


cdef inline double sum_of(Sum total) noexcept nogil:
    return total.high + total.low


# Does task `index` of a set whose tasks are independent, and returns a Status.
ctypedef int (*Task)(void* work, Py_ssize_t index, StopToken* token) noexcept nogil


cdef struct Crew:
    Py_ssize_t size  # threads; `share` and `team` are needed only for more than one
    StopToken* token
    void* team
    int (*share)(void* team, Task task, void* work, Py_ssize_t n_tasks) noexcept nogil


cdef inline int run_tasks(
    const Crew* crew, Task task, void* work, Py_ssize_t n_tasks
) noexcept nogil:
    cdef Py_ssize_t index
    cdef int status
    if crew.size > 1 and n_tasks > 1:
        return crew.share(crew.team, task, work, n_tasks)
    for index in range(n_tasks):
        status = task(work, index, crew.token)
        if status != OK:
            return status
    return OK
