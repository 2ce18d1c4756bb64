# Gives an engine the data and the capacities of one solve.
from libc.float cimport DBL_MAX, DBL_MIN
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.graph_tv.engine cimport Engine
from fusedprox._kernels.graph_tv.problem cimport LATTICE, Problem, mass_of
from fusedprox._kernels.flow.maxflow cimport PER_EDGE, Network, arc_capacity
from fusedprox._kernels.core.sort cimport sort_tagged

cdef enum:
    N_SAMPLES = 31
    # The flow of data that were so many spreads away could drown the new data's digits.
    MAX_JUMP = 1000


cdef inline Py_ssize_t source_node(const Engine* engine, Py_ssize_t v) noexcept nogil:
    return v if engine.problem.shape == LATTICE else engine.node_source[v]


cdef inline Py_ssize_t source_arc(const Engine* engine, Py_ssize_t e) noexcept nogil:
    cdef bint all_kept = engine.problem.net.n_edges == engine.n_given_edges
    if engine.problem.shape == LATTICE and all_kept:
        return 2 * e
    return engine.arc_source[e]


cdef inline bint take_data(Engine* engine, const double* y) noexcept nogil:
    # Returns whether they are the same as the last.
    cdef Problem* problem = &engine.problem
    cdef Py_ssize_t n = problem.net.n_nodes, m = problem.net.n_edges, k, v, count = 0
    cdef double[N_SAMPLES] sample
    cdef int32_t[N_SAMPLES] places
    cdef double centre = 0, spread = 0, deviation = 0, jump = 0, value
    # The median and quartiles of a sample of the nodes that have edges and mass.
    for k in range(2 * m * problem.has_massless + N_SAMPLES if m else 0):
        v = problem.ends[(k * <long long>2654435761) % (2 * m)]
        if mass_of(problem, v) > 0:
            sample[count] = y[source_node(engine, v)]
            count += 1
            if count == N_SAMPLES:
                break
    if count:
        sort_tagged(
            sample, NULL, count, engine.sorted_values, places, engine.sort_workspace
        )
        centre = engine.sorted_values[count // 2]
        spread = engine.sorted_values[3 * count // 4] - engine.sorted_values[count // 4]
    for v in range(n):
        value = y[source_node(engine, v)] if mass_of(problem, v) > 0 else centre
        deviation += mass_of(problem, v) * fabs(value - centre)
        jump = max(jump, fabs(value - problem.y[v]))
        problem.y[v] = value
    # No cut of the solution carries more than `deviation`, so a capacity above that
    # changes nothing. This makes an infinite lam finite.
    engine.max_capacity = min(2 * deviation, DBL_MAX / 4) if deviation > 0 else 1
    engine.cold |= jump > MAX_JUMP * spread
    if spread == 0 and deviation > 0:
        spread = deviation / engine.total_mass
    problem.centre, problem.spread = centre, spread if spread > 1e-290 else 1
    return jump == 0


cdef inline double capacity_at(
    const Engine* engine, double lam, Py_ssize_t k
) noexcept nogil:
    # Never zero, so that a full edge has a direction.
    return max(min(lam * engine.weight[k], engine.max_capacity), DBL_MIN)


cdef inline void set_capacities(Engine* engine, double lam) noexcept nogil:
    cdef Network* net = &engine.problem.net
    cdef Py_ssize_t k
    for k in range(net.n_edges if net.capacity_shift == PER_EDGE else 1):
        net.capacity[k] = capacity_at(engine, lam, k)
    engine.lam = engine.plateaus.lam = lam


cdef inline Py_ssize_t carry_flow(Engine* engine, double lam) noexcept nogil:
    # Fits the last flow to the capacities that lam will give. Unless lam has doubled,
    # full edges stay full. Returns how many do.
    cdef Network net = engine.problem.net
    cdef bint near = lam < 2 * engine.lam, full
    cdef double growth = lam / engine.lam if near else 1, capacity, amount
    cdef Py_ssize_t e, n_full = 0
    for e in range(net.n_edges):
        capacity = capacity_at(engine, lam, (2 * e) >> net.capacity_shift)
        amount = fabs(net.flow[e])
        full = near & (amount == arc_capacity(&net, 2 * e))
        amount = min(amount * growth + capacity * full, capacity)
        net.flow[e] = copysign(amount, net.flow[e])
        n_full += full
    return n_full
