"""The single-precision copy of a problem, on which the sweeps work.

The copy's units are the data's spread and the mean sample weight.

For sweeps of edges, the nodes are cut into bands such that no edge skips one. On a
lattice, an even chunk c has the edges within bands c and c + 1, and an odd chunk those
that join band c to band c + 1. warm_diagonals.pyx has the chunks of other graphs.
"""

from libc.float cimport DBL_MIN
from libc.math cimport fabsf
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, take
from fusedprox._kernels.core.status cimport NO_MEMORY, OK
from fusedprox._kernels.flow.maxflow cimport Network, arc_capacity, degree
from fusedprox._kernels.graph_tv.problem cimport LATTICE, weight_of
from fusedprox._kernels.graph_tv.warm_diagonals cimport assign_diagonals
from fusedprox._kernels.graph_tv.warm_lines cimport assign_line_slots, find_axes
from fusedprox._kernels.graph_tv.warm_sweeps cimport (
    BY_EDGES, BY_LINES, EdgeRun, Places, clipped, place_of,
)

cdef enum:
    MIN_BAND = 256  # with fewer nodes, runs are too short for vector instructions
    N_SURVEYED = 2048
    # With momentum, full updates on all the edges of a node of higher degree diverge.
    MAX_STABLE_DEGREE = 24

cdef extern from *:
    # Values and limits are held to this range and its inverse, which keeps overflow and
    # slow subnormal numbers away.
    const double RANGE "1e12"
    # A full edge is clear if its step is so many times the noise.
    const double CLEARANCE "300.0"
    # Flow passes slowly through a node with less than this share of the mean weight.
    const double MIN_WEIGHT "0.3"


cdef inline Py_ssize_t lattice_band(const Problem* problem) noexcept nogil:
    cdef Py_ssize_t widest = problem.offsets[problem.n_offsets - 1]
    return widest * ((MIN_BAND + widest - 1) // widest)


cdef inline Py_ssize_t add_runs(
    Sweeps* sweeps, Py_ssize_t count, const Problem* problem, Py_ssize_t k,
    Py_ssize_t start, Py_ssize_t stop,
) noexcept nogil:
    # Adds the edges at offset k whose tails are start..stop, or just counts them.
    cdef Py_ssize_t tail, place
    for tail in range(start, min(start + 2, stop)):
        if sweeps.runs != NULL:
            place = place_of(sweeps.places, tail)
            sweeps.runs[count] = EdgeRun(
                <int32_t>(sweeps.n_places * k + place),
                <int32_t>place,
                <int32_t>place_of(sweeps.places, tail + problem.offsets[k]),
                <int32_t>((stop - tail + 1) // 2),
                1,
            )
        count += 1
    return count


cdef Py_ssize_t list_runs(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # One axis after another, and along each the even steps before the odd ones. In this
    # order a sweep is a product of one-dimensional sweeps, which is more stable.
    cdef Py_ssize_t n = problem.net.n_nodes, band = lattice_band(problem), count = 0
    cdef Py_ssize_t chunk, k, offset, start, stop, tail, phase
    sweeps.n_chunks = (n + band - 1) // band
    for chunk in range(sweeps.n_chunks):
        start = (chunk & ~1) * band
        stop = min(start + 2 * band, n)
        for k in range(problem.n_offsets):
            offset = problem.offsets[k]
            if chunk & 1:
                count = add_runs(
                    sweeps, count, problem, k, stop - offset, min(stop, n - offset)
                )
            elif offset == 1:
                count = add_runs(sweeps, count, problem, k, start, stop - 1)
            else:
                for phase in range(2):
                    tail = start + phase * offset
                    while tail < stop - offset:
                        count = add_runs(
                            sweeps, count, problem, k, tail,
                            min(tail + offset, stop - offset),
                        )
                        tail += 2 * offset
        if sweeps.runs != NULL:
            sweeps.chunk_start[chunk + 1] = <int32_t>count
            sweeps.node_start[chunk // 2 + 1] = <int32_t>stop
    return count


cdef void assign_lattice_slots(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # A slot that gets no edge keeps the limit zero.
    cdef const int32_t* ends = problem.ends
    cdef Places places = sweeps.places
    cdef Py_ssize_t e, k
    for e in range(problem.net.n_edges):
        k = 0
        while problem.offsets[k] != ends[2 * e + 1] - ends[2 * e]:
            k += 1
        sweeps.slot[e] = <int32_t>(sweeps.n_places * k + place_of(places, ends[2 * e]))


cdef void lay_out(
    Sweeps* sweeps, Problem* problem, bint is_damped, Py_ssize_t line_bytes
) noexcept nogil:
    # The odd sweeps' arrays are dead between `store` and the end of `load`, and the
    # network's flow and excess are dead for the rest of the time. So they share memory.
    cdef Py_ssize_t max_chunks = sweeps.n_places // MIN_BAND + 2
    cdef Arena* arena = &sweeps.arena
    sweeps.x[0] = <float*>take(arena, sweeps.n_places, sizeof(float))
    sweeps.x[1] = <float*>problem.net.excess
    if sweeps.n_places > 2 * problem.net.n_nodes:
        sweeps.x[1] = <float*>take(arena, sweeps.n_places, sizeof(float))
    sweeps.flow[0] = <float*>take(arena, sweeps.n_slots, sizeof(float))
    sweeps.flow[1] = <float*>problem.net.flow
    if sweeps.n_slots > 2 * problem.net.n_edges:
        sweeps.flow[1] = <float*>take(arena, sweeps.n_slots, sizeof(float))
    sweeps.limit = <float*>take(arena, sweeps.n_slots, sizeof(float))
    sweeps.slot = <int32_t*>take(arena, problem.net.n_edges, sizeof(int32_t))
    sweeps.chunk_start = <int32_t*>take(arena, max_chunks + 1, sizeof(int32_t))
    sweeps.node_start = <int32_t*>take(arena, max_chunks + 1, sizeof(int32_t))
    if problem.sample_weight != NULL or sweeps.is_padded:
        sweeps.inverse_weight = <float*>take(arena, sweeps.n_places, sizeof(float))
    if problem.sample_weight != NULL or is_damped:
        sweeps.gain = <float*>take(arena, sweeps.n_slots, sizeof(float))
    sweeps.data = <float*>take(arena, sweeps.n_places, sizeof(float))
    if problem.shape == LATTICE:
        sweeps.line_workspace = take(arena, line_bytes, 1)
    else:
        sweeps.heads = <int32_t*>take(arena, sweeps.n_slots, sizeof(int32_t))
        sweeps.places.table = <int32_t*>take(arena, sweeps.n_places, sizeof(int32_t))
    sweeps.runs = <EdgeRun*>take(arena, sweeps.max_runs, sizeof(EdgeRun))


cdef inline float curvature(
    const Sweeps* sweeps, const Problem* problem, Py_ssize_t v
) noexcept nogil:
    cdef float damping = max(degree(&problem.net, v), MAX_STABLE_DEGREE)
    damping *= 1 / <float>MAX_STABLE_DEGREE
    if sweeps.inverse_weight == NULL:
        return damping
    return damping * sweeps.inverse_weight[place_of(sweeps.places, v)]


cdef void assign_weights(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    cdef Py_ssize_t v
    for v in range(problem.net.n_nodes if sweeps.inverse_weight != NULL else 0):
        sweeps.is_padded |= padded_weight(problem, v) > weight_of(problem, v)
        sweeps.inverse_weight[place_of(sweeps.places, v)] = <float>max(
            problem.mean_weight / padded_weight(problem, v), 1 / RANGE
        )


cdef void assign_gains(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    cdef Py_ssize_t e
    if sweeps.gain != NULL:
        memset(sweeps.gain, 0, sweeps.n_slots * sizeof(float))
        for e in range(problem.net.n_edges):
            sweeps.gain[sweeps.slot[e]] = 1 / (
                curvature(sweeps, problem, problem.ends[2 * e])
                + curvature(sweeps, problem, problem.ends[2 * e + 1])
            )


cdef int sweeps_init(Sweeps* sweeps, Problem* problem) noexcept nogil:
    cdef Py_ssize_t v, n = problem.net.n_nodes, line_bytes = 0
    cdef bint is_damped = False
    sweeps.n_slots, sweeps.n_places, sweeps.max_runs = problem.net.n_edges, n, n
    if problem.shape == LATTICE:
        sweeps.places.odd_start = ((n + 1) // 2 + 15) // 16 * 16 + 80
        sweeps.n_places = 2 * sweeps.places.odd_start
        sweeps.n_slots = sweeps.n_places * problem.n_offsets
        sweeps.max_runs = list_runs(sweeps, problem)
        line_bytes = find_axes(sweeps, problem)
    else:
        for v in range(n):
            is_damped |= degree(&problem.net, v) > MAX_STABLE_DEGREE
            sweeps.is_padded |= is_hub(&problem.net, v)
    lay_out(sweeps, problem, is_damped, line_bytes)
    if not arena_allocate(&sweeps.arena):
        return NO_MEMORY
    lay_out(sweeps, problem, is_damped, line_bytes)
    sweeps.chunk_start[0] = sweeps.node_start[0] = 0
    if problem.shape == LATTICE:
        list_runs(sweeps, problem)
    else:
        assign_diagonals(sweeps, problem)
        assign_weights(sweeps, problem)
        assign_gains(sweeps, problem)
        sweeps.layout = BY_EDGES
    return OK


cdef void choose_layout(
    Sweeps* sweeps, const Problem* problem, Layout layout
) noexcept nogil:
    if layout == sweeps.layout:
        return
    sweeps.layout = layout
    sweeps.places.odd_start = 0 if layout == BY_LINES else sweeps.n_places // 2
    memset(sweeps.limit, 0, sweeps.n_slots * sizeof(float))
    assign_weights(sweeps, problem)
    if layout == BY_LINES:
        assign_line_slots(sweeps, problem)
    else:
        assign_lattice_slots(sweeps, problem)
        assign_gains(sweeps, problem)


cdef inline bint is_hub(const Network* net, Py_ssize_t v) noexcept nogil:
    # Whether its degree is over twice the stable one, and twice the mean.
    cdef double own = degree(net, v)
    return own > 2 * MAX_STABLE_DEGREE and own * net.n_nodes > 4.0 * net.n_edges


cdef inline double padded_weight(const Problem* problem, Py_ssize_t v) noexcept nogil:
    # The added weight is a proximal term, whose anchor follows the node's value. So it
    # vanishes as the sweeps converge.
    # A hub gets so much that its edges can take full steps, where they would be damped.
    cdef double least = MIN_WEIGHT
    if is_hub(&problem.net, v):
        least = degree(&problem.net, v) / <double>MAX_STABLE_DEGREE
    return max(weight_of(problem, v), least * problem.mean_weight)


cdef inline double capacity_of(const Problem* problem, Py_ssize_t e) noexcept nogil:
    # The flow that an edge's limit stands for.
    return min(
        arc_capacity(&problem.net, 2 * e), RANGE * problem.spread * problem.mean_weight
    )


cdef inline float scaled(const Problem* problem, double value) noexcept nogil:
    # The centre goes to 1, since differences near 0 could decay into subnormal numbers.
    return <float>max(min(1 + (value - problem.centre) / problem.spread, RANGE), -RANGE)


cdef inline double padding_of(const Problem* problem, Py_ssize_t v) noexcept nogil:
    return 1 - weight_of(problem, v) / padded_weight(problem, v)


cdef void load(
    Sweeps* sweeps, const Problem* problem, Layout layout, double* value, bint cold
) noexcept nogil:
    # Leaves in `value` where each node's padding is anchored.
    cdef const int32_t* ends = problem.ends
    cdef const double* flow = problem.net.flow
    choose_layout(sweeps, problem, layout)
    cdef Places places = sweeps.places
    cdef Py_ssize_t e, v, place, m = problem.net.n_edges
    cdef double scale = 1 / max(problem.spread * problem.mean_weight, DBL_MIN), capacity
    cdef float share, limit, y
    cdef float* x = sweeps.x[0]
    sweeps.n_sweeps = 0
    memset(sweeps.flow[0], 0, sweeps.n_slots * sizeof(float))
    memset(x, 0, sweeps.n_places * sizeof(float))
    for e in range(m):
        capacity = capacity_of(problem, e)
        sweeps.limit[sweeps.slot[e]] = limit = <float>max(capacity * scale, 1 / RANGE)
        if not cold:
            # As a share, so that a full edge stays full whatever became of its limit.
            share = clipped(<float>(flow[e] / capacity) * limit, limit)
            sweeps.flow[0][sweeps.slot[e]] = share
            x[place_of(places, ends[2 * e])] += share
            x[place_of(places, ends[2 * e + 1])] -= share
    for v in range(problem.net.n_nodes):
        place, y = place_of(places, v), scaled(problem, problem.y[v])
        if sweeps.is_padded:
            value[v] = y if cold else scaled(problem, value[v])
            y += <float>(padding_of(problem, v) * (value[v] - y))
        if sweeps.inverse_weight != NULL:
            x[place] *= sweeps.inverse_weight[place]
        x[place] = y - x[place]
    memcpy(sweeps.x[1], x, sweeps.n_places * sizeof(float))
    memcpy(sweeps.flow[1], sweeps.flow[0], sweeps.n_slots * sizeof(float))


cdef void move_padding(
    Sweeps* sweeps, const Problem* problem, double* anchor
) noexcept nogil:
    cdef Py_ssize_t v, place
    cdef float x, shift
    for v in range(problem.net.n_nodes):
        place = place_of(sweeps.places, v)
        x = sweeps.x[0][place]
        shift = <float>(padding_of(problem, v) * (x - anchor[v]))
        anchor[v] = x
        sweeps.x[0][place] += shift
        sweeps.x[1][place] += shift


cdef void load_data(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    cdef Py_ssize_t v
    cdef double own
    memset(sweeps.data, 0, sweeps.n_places * sizeof(float))
    for v in range(problem.net.n_nodes):
        own = 1 - padding_of(problem, v) if sweeps.is_padded else 1
        sweeps.data[place_of(sweeps.places, v)] = <float>(
            own * (scaled(problem, problem.y[v]) - 1)
        )


cdef void amplify(Sweeps* sweeps, double amount) noexcept nogil:
    cdef Py_ssize_t parity, place
    for parity in range(2):
        for place in range(sweeps.n_places):
            sweeps.x[parity][place] += <float>amount * sweeps.data[place]


cdef void store(const Sweeps* sweeps, Problem* problem, double* value) noexcept nogil:
    # An edge stays full only if it also runs downhill. The others back off a little.
    cdef const int32_t* ends = problem.ends
    cdef const float* x = sweeps.x[0]
    cdef const float* flow = sweeps.flow[0]
    cdef Places places = sweeps.places
    cdef Py_ssize_t e, v
    cdef float share, limit, drop
    cdef double capacity
    cdef double[2] backing = [1 - 1e-9, 1.0]
    for e in range(problem.net.n_edges):
        limit = sweeps.limit[sweeps.slot[e]]
        share = clipped(flow[sweeps.slot[e]], limit) / limit
        drop = x[place_of(places, ends[2 * e])]
        drop -= x[place_of(places, ends[2 * e + 1])]
        capacity = capacity_of(problem, e)
        problem.net.flow[e] = share * backing[share * drop > 0] * capacity
    for v in range(problem.net.n_nodes if value != NULL else 0):
        value[v] = problem.centre + problem.spread * (
            clipped(x[place_of(places, v)], RANGE) - 1
        )


cdef inline Py_ssize_t survey_stride(const Problem* problem) noexcept nogil:
    return (problem.net.n_edges // N_SURVEYED + 4) | 1


cdef double mean_limit(const Problem* problem) noexcept nogil:
    cdef Py_ssize_t e = 0, count = 0
    cdef double total = 0
    while e < problem.net.n_edges:
        total += capacity_of(problem, e)
        e, count = e + survey_stride(problem), count + 1
    return total / max(count * problem.spread * problem.mean_weight, DBL_MIN)


cdef SweepSurvey survey_of(const Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # Samples evenly spaced edges. To avoid a branch, the full ones' steps are listed
    # from the start of an array and the others' from its end.
    cdef const float* x = sweeps.x[0]
    cdef Py_ssize_t e = 0, m = problem.net.n_edges, n_open = 0, n_full = 0, n_clear = 0
    cdef Py_ssize_t k, stride = survey_stride(problem)
    cdef double noise = 0, total_slack = 0
    cdef float drop, slack
    cdef float[N_SURVEYED + 1] drops
    while e < m:
        slack = sweeps.limit[sweeps.slot[e]] - fabsf(sweeps.flow[0][sweeps.slot[e]])
        drops[n_full] = drops[N_SURVEYED - n_open] = fabsf(
            x[place_of(sweeps.places, problem.ends[2 * e])]
            - x[place_of(sweeps.places, problem.ends[2 * e + 1])]
        )
        n_full += slack <= 0
        n_open += slack > 0
        total_slack += slack
        e += stride
    for k in range(n_open):
        noise += drops[N_SURVEYED - k]
    noise /= max(n_open, 1)
    drop = <float>(CLEARANCE * noise)
    for k in range(n_full):
        n_clear += drops[k] > drop
    return SweepSurvey(
        n_full=n_full,
        noise=noise,
        slack=total_slack / max(n_open, 1),
        clear=n_clear / max(n_full, 1.0),
    )
