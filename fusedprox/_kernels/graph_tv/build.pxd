# Allocates an engine's arrays, and copies the graph into them.
from libc.stdint cimport int32_t
from libc.string cimport memset

from fusedprox._kernels.graph_tv.forest cimport forest_init
from fusedprox._kernels.core.arena cimport Arena, arena_allocate, take
from fusedprox._kernels.graph_tv.data cimport N_SAMPLES, source_arc, source_node
from fusedprox._kernels.graph_tv.engine cimport Engine
from fusedprox._kernels.graph_tv.layout cimport lay_out_graph
from fusedprox._kernels.graph_tv.plateaus cimport MAX_ROUNDS
from fusedprox._kernels.graph_tv.problem cimport FOREST, Problem
from fusedprox._kernels.flow.maxflow cimport PER_EDGE, SHARED
from fusedprox._kernels.core.sort cimport sort_workspace_bytes
from fusedprox._kernels.core.status cimport NO_MEMORY, OK
from fusedprox._kernels.graph_tv.warm_flow cimport warm_init


cdef inline double* lay_out(
    Engine* engine, Py_ssize_t n, Py_ssize_t n_weights, bint has_masses
) noexcept nogil:
    # Returns the array for the capacities.
    cdef Arena* arena = &engine.arena
    cdef double* capacity
    cdef Py_ssize_t m = engine.n_given_edges
    cdef Py_ssize_t n_sorted = max(n * engine.problem.has_massless, N_SAMPLES)
    engine.problem.ends = <int32_t*>take(arena, 2 * m, sizeof(int32_t))
    engine.problem.y = <double*>take(arena, n, sizeof(double))
    if has_masses:
        engine.problem.mass = <double*>take(arena, n, sizeof(double))
    engine.plateaus.value = <double*>take(arena, n, sizeof(double))
    engine.plateaus.sets = <int32_t*>take(arena, n, sizeof(int32_t))
    engine.plateaus.order = <int32_t*>take(arena, n, sizeof(int32_t))
    engine.plateaus.stop = <int32_t*>take(arena, n, sizeof(int32_t))
    engine.plateaus.visit = <int32_t*>take(arena, n, sizeof(int32_t))
    engine.sorted_values = <double*>take(arena, 2 * n_sorted, sizeof(double))
    engine.sort_workspace = take(arena, sort_workspace_bytes(n_sorted), 1)
    engine.weight = <double*>take(arena, n_weights, sizeof(double))
    capacity = <double*>take(arena, n_weights, sizeof(double))
    # Last, since a lattice seldom touches them, and they then take no memory.
    engine.node_source = <int32_t*>take(arena, n, sizeof(int32_t))
    engine.arc_source = <int32_t*>take(arena, m, sizeof(int32_t))
    return capacity


cdef inline int build(
    Engine* engine, Py_ssize_t n, const int32_t* edges, const double* weights,
    const double* masses,
) noexcept nogil:
    cdef Problem* problem = &engine.problem
    cdef Py_ssize_t m = engine.n_given_edges, e, v, n_massive = n
    cdef bint weights_vary = False, masses_vary = False
    cdef double* capacity
    cdef int status
    engine.max_weight, engine.total_mass = 1, n
    if weights != NULL and m > 0:
        engine.max_weight = weights[0]
        for e in range(m):
            weights_vary |= weights[e] != weights[0]
            engine.max_weight = max(engine.max_weight, weights[e])
        if not weights_vary and weights[0] > 0:
            weights = NULL
    if masses != NULL:
        engine.total_mass = 0
        for v in range(n):
            masses_vary |= masses[v] != 1
            engine.total_mass += masses[v]
            n_massive -= masses[v] == 0
    problem.has_massless = n_massive < n
    problem.mean_mass = engine.total_mass / n_massive if n_massive else 1

    lay_out(engine, n, m if weights_vary else 1, masses_vary)
    if not arena_allocate(&engine.arena):
        return NO_MEMORY
    capacity = lay_out(engine, n, m if weights_vary else 1, masses_vary)
    status = lay_out_graph(
        problem, n, m, edges, weights, engine.node_source, engine.arc_source
    )
    if status != OK:
        return status
    problem.net.capacity = capacity
    problem.net.capacity_shift = PER_EDGE if weights_vary else SHARED
    engine.weight[0] = engine.max_weight
    for e in range(problem.net.n_edges if weights_vary else 0):
        engine.weight[e] = weights[source_arc(engine, e) >> 1]
    for v in range(n if masses_vary else 0):
        problem.mass[v] = masses[source_node(engine, v)]
    memset(problem.y, 0, n * sizeof(double))
    engine.plateaus.problem, engine.plateaus.weight = problem, engine.weight
    engine.plateaus.max_rounds = MAX_ROUNDS
    engine.cold = True
    if problem.shape == FOREST:
        return forest_init(&engine.forest, n)
    return warm_init(&engine.warm, problem)
