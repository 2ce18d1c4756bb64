# Moves a flow between the problem and its single-precision copy, whose units are the
# data's spread and the mean mass.
from libc.float cimport DBL_MIN
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.graph_tv.problem cimport Problem, mass_of
from fusedprox._kernels.flow.maxflow cimport arc_capacity
from fusedprox._kernels.graph_tv.warm_flow cimport Warm
from fusedprox._kernels.graph_tv.warm_layout cimport place_of
from fusedprox._kernels.graph_tv.warm_sweep cimport clipped


cdef extern from *:
    # Values and limits are held to this range and its inverse, which keeps overflow and
    # slow subnormal numbers away.
    const double RANGE "1e12"


cdef inline double padded_mass(const Problem* problem, Py_ssize_t v) noexcept nogil:
    # Flow passes slowly through very light nodes, so they are padded. The padding
    # follows the node's value, and so has no pull in the end.
    return max(mass_of(problem, v), 0.3 * problem.mean_mass)


cdef inline double held_capacity(const Problem* problem, Py_ssize_t e) noexcept nogil:
    # The flow that an edge's limit stands for.
    return min(
        arc_capacity(&problem.net, 2 * e), RANGE * problem.spread * problem.mean_mass
    )


cdef inline float scaled(const Problem* problem, double value) noexcept nogil:
    # About 1 rather than 0, where differences could decay into subnormal numbers.
    return <float>max(min(1 + (value - problem.centre) / problem.spread, RANGE), -RANGE)


cdef inline double padding_of(const Problem* problem, Py_ssize_t v) noexcept nogil:
    return 1 - problem.mass[v] / padded_mass(problem, v)


cdef inline void load(
    Warm* warm, const Problem* problem, double* value, bint cold
) noexcept nogil:
    # Leaves in `value` where each node's padding is anchored.
    cdef const int32_t* ends = problem.ends
    cdef const double* flow = problem.net.flow
    cdef Py_ssize_t e, v, place, odd_start = warm.odd_start, m = problem.net.n_edges
    cdef double scale = 1 / max(problem.spread * problem.mean_mass, DBL_MIN), capacity
    cdef float share, limit, y
    cdef float* x = warm.x[0]
    warm.n_sweeps = 0
    memset(warm.flow[0], 0, warm.n_slots * sizeof(float))
    memset(x, 0, warm.n_places * sizeof(float))
    for e in range(m):
        capacity = held_capacity(problem, e)
        warm.limit[warm.slot[e]] = limit = <float>max(capacity * scale, 1 / RANGE)
        if not cold:
            # As a share, so that a full edge stays full whatever became of its limit.
            share = clipped(<float>(flow[e] / capacity) * limit, limit)
            warm.flow[0][warm.slot[e]] = share
            x[place_of(odd_start, ends[2 * e])] += share
            x[place_of(odd_start, ends[2 * e + 1])] -= share
    for v in range(problem.net.n_nodes):
        place, y = place_of(odd_start, v), scaled(problem, problem.y[v])
        if warm.has_light:
            value[v] = y if cold else scaled(problem, value[v])
            y += <float>(padding_of(problem, v) * (value[v] - y))
        if warm.lightness != NULL:
            x[place] *= warm.lightness[place]
        x[place] = y - x[place]
    memcpy(warm.x[1], x, warm.n_places * sizeof(float))
    memcpy(warm.flow[1], warm.flow[0], warm.n_slots * sizeof(float))


cdef inline void move_padding(
    Warm* warm, const Problem* problem, double* anchor
) noexcept nogil:
    cdef Py_ssize_t v, place
    cdef float x, shift
    for v in range(problem.net.n_nodes):
        place = place_of(warm.odd_start, v)
        x = warm.x[0][place]
        shift = <float>(padding_of(problem, v) * (x - anchor[v]))
        anchor[v] = x
        warm.x[0][place] += shift
        warm.x[1][place] += shift


cdef inline void store(
    const Warm* warm, Problem* problem, double* value
) noexcept nogil:
    # An edge stays full only if it also runs downhill.
    cdef const int32_t* ends = problem.ends
    cdef const float* x = warm.x[0]
    cdef const float* flow = warm.flow[0]
    cdef Py_ssize_t e, v, odd_start = warm.odd_start
    cdef float share, limit, drop
    cdef double capacity
    cdef double[2] backing = [1 - 1e-9, 1.0]
    for e in range(problem.net.n_edges):
        limit = warm.limit[warm.slot[e]]
        share = clipped(flow[warm.slot[e]], limit) / limit
        drop = x[place_of(odd_start, ends[2 * e])]
        drop -= x[place_of(odd_start, ends[2 * e + 1])]
        capacity = held_capacity(problem, e)
        problem.net.flow[e] = share * backing[share * drop > 0] * capacity
    for v in range(problem.net.n_nodes if problem.has_massless else 0):
        value[v] = problem.centre + problem.spread * (
            clipped(x[place_of(odd_start, v)], RANGE) - 1
        )
