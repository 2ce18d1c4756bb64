"""A nearly optimal flow, by Gauss-Seidel sweeps with momentum, in single precision.

An update moves the flow on one edge so as to level its two ends, goes further by the
factor omega, and clips to the capacity. Each sweep starts from the last one's result,
carried on as in Nesterov's method. Nothing here affects the answer, only how much the
exact stage has left to do.
"""

from libc.math cimport fabsf, sqrt
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport arena_allocate, take
from fusedprox._kernels.graph_tv.problem cimport LATTICE, run_tasks
from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.graph_tv.warm_layout cimport (
    MIN_BAND, N_COLOURS, assign_coloured_slots, assign_lattice_slots, list_runs,
    place_of,
)
from fusedprox._kernels.graph_tv.warm_sweep cimport (
    AVX2, AVX512, PORTABLE, Step, Vectors, avx512_void, relax_chunk, use_avx512,
)
from fusedprox._kernels.graph_tv.warm_transfer cimport (
    RANGE, load, move_padding, padded_mass, store,
)

cdef enum:
    # The sweeps that one pass over memory makes.
    MAX_DEPTH = 16
    MAX_TILES = 32
    N_SURVEYED = 2048
    CALM_DEGREE = 24

cdef Vectors VECTORS = PORTABLE
if use_avx2():
    VECTORS = AVX512 if use_avx512() else AVX2

# Single precision can level values of about 1 no better than this.
cdef double FLOOR = 2e-6
# A full edge is clear if its step is so many times the noise.
cdef double CLEARANCE = 300


cdef struct Tuning:
    float omega
    # Sweeps end at this share of clear edges, or at this multiple of the root of the
    # number of nodes. Beyond either they cost more than they save the exact stage.
    double clear_share, patience


# With full momentum a lone edge diverges from an omega of 4/3 up. Irregular graphs bear
# less, and their sweeps cost five times as much.
cdef Tuning ON_LATTICE = Tuning(omega=1.25, clear_share=0.8, patience=2)
cdef Tuning ELSEWHERE = Tuning(omega=1.1, clear_share=0.5, patience=1)


# Some sweeps, with the chunks cut into tiles. Half-sweep h updates the chunks of its
# own parity, each after its two neighbours have had half-sweep h - 1. Every order that
# respects this gives the same bits.
cdef struct Pass:
    const Warm* warm
    Py_ssize_t depth, n_tiles
    Py_ssize_t start[MAX_TILES + 1]
    Step steps[MAX_DEPTH]


cdef struct Pace:
    Py_ssize_t age, max_age  # momentum grows with the sweeps since it was last dropped
    float omega


cdef struct Progress:
    double noise, room  # the mean step and room of the edges that are not full
    double clear  # the share of the full edges whose step is far above the noise


cdef avx2_void relax_chunk_avx2(
    const Warm* warm, Py_ssize_t chunk, Step step
) noexcept nogil:
    relax_chunk(warm, chunk, step, AVX2)


cdef avx512_void relax_chunk_avx512(
    const Warm* warm, Py_ssize_t chunk, Step step
) noexcept nogil:
    relax_chunk(warm, chunk, step, AVX512)


cdef int relax_tile(
    const Pass* sweeps, Py_ssize_t start, Py_ssize_t stop, Py_ssize_t start_slope,
    Py_ssize_t stop_slope, StopToken* token,
) noexcept nogil:
    # Half-sweep h covers start + h * start_slope..stop + h * stop_slope. Each
    # follows a chunk behind the last, so that a chunk stays in the cache for them all.
    cdef const Warm* warm = sweeps.warm
    cdef Py_ssize_t front, h, chunk, since_poll = 0
    for front in range(start, stop + 4 * sweeps.depth, 2):
        for h in range(2 * sweeps.depth):
            chunk = front - h
            if not start + h * start_slope <= chunk < stop + h * stop_slope:
                continue
            if VECTORS == AVX512 and warm.ends == NULL:
                relax_chunk_avx512(warm, chunk, sweeps.steps[h // 2])
            elif VECTORS != PORTABLE:
                relax_chunk_avx2(warm, chunk, sweeps.steps[h // 2])
            else:
                relax_chunk(warm, chunk, sweeps.steps[h // 2], PORTABLE)
            since_poll += warm.n_slots
            if since_poll > warm.n_chunks << 20:
                since_poll = 0
                if interrupted(token):
                    return INTERRUPTED
    return OK


cdef void cut_tiles(Pass* sweeps, Py_ssize_t n_threads) noexcept nogil:
    # Tiles start on even chunks, have about as many nodes each, and are so wide that
    # the triangles between them do not meet. Shallow passes keep the triangles small.
    cdef const Warm* warm = sweeps.warm
    cdef Py_ssize_t n_tiles = min(n_threads, MAX_TILES), chunk, width, count = 1
    cdef Py_ssize_t share = warm.node_start[(warm.n_chunks + 1) // 2] // n_tiles
    sweeps.depth = MAX_DEPTH
    if n_tiles > 1:
        sweeps.depth = max(2, min(MAX_DEPTH, warm.n_chunks // (16 * n_tiles)))
    width = 4 * sweeps.depth
    sweeps.start[0] = 0
    for chunk in range(0, warm.n_chunks - width, 2):
        if count < n_tiles and chunk >= sweeps.start[count - 1] + width:
            if warm.node_start[chunk // 2] >= count * share:
                sweeps.start[count] = chunk
                count += 1
    sweeps.start[count], sweeps.n_tiles = warm.n_chunks, count


cdef int relax_trapezoid(void* work, Py_ssize_t tile, StopToken* token) noexcept nogil:
    # All of a tile that does not depend on the tiles beside it.
    cdef const Pass* sweeps = <Pass*>work
    return relax_tile(
        sweeps, sweeps.start[tile], sweeps.start[tile + 1],
        tile > 0, -(tile + 1 < sweeps.n_tiles), token,
    )


cdef int relax_triangle(void* work, Py_ssize_t tile, StopToken* token) noexcept nogil:
    # What the trapezoids left between this tile and the next.
    cdef const Pass* sweeps = <Pass*>work
    cdef Py_ssize_t border = sweeps.start[tile + 1]
    return relax_tile(sweeps, border, border, -1, 1, token)


cdef int relax_all(
    Warm* warm, Py_ssize_t n_sweeps, Pace* pace, const Crew* crew
) noexcept nogil:
    cdef Pass sweeps
    cdef Py_ssize_t k
    cdef int status = OK
    sweeps.warm = warm
    cut_tiles(&sweeps, crew.size)
    while n_sweeps > 0 and status == OK:
        sweeps.depth = min(sweeps.depth, n_sweeps)
        for k in range(sweeps.depth):
            sweeps.steps[k] = Step(
                warm.n_sweeps & 1, pace.omega, pace.age / (pace.age + 3.5)
            )
            warm.n_sweeps += 1
            pace.age += pace.age < pace.max_age
        n_sweeps -= sweeps.depth
        status = run_tasks(crew, relax_trapezoid, &sweeps, sweeps.n_tiles)
        if status == OK:
            status = run_tasks(crew, relax_triangle, &sweeps, sweeps.n_tiles - 1)
    return status


cdef void lay_out(Warm* warm, const Problem* problem, bint has_hubs) noexcept nogil:
    # The arrays of the odd turn are dead between `store` and the end of `load`, and the
    # network's flow and excess are dead for the rest of the time. So they share memory.
    cdef Py_ssize_t max_chunks = warm.n_places // MIN_BAND + 2
    cdef Arena* arena = &warm.arena
    warm.x[0] = <float*>take(arena, warm.n_places, sizeof(float))
    warm.x[1] = <float*>problem.net.excess
    if warm.n_places > 2 * problem.net.n_nodes:
        warm.x[1] = <float*>take(arena, warm.n_places, sizeof(float))
    warm.flow[0] = <float*>take(arena, warm.n_slots, sizeof(float))
    warm.flow[1] = <float*>problem.net.flow
    if warm.n_slots > 2 * problem.net.n_edges:
        warm.flow[1] = <float*>take(arena, warm.n_slots, sizeof(float))
    warm.limit = <float*>take(arena, warm.n_slots, sizeof(float))
    warm.slot = <int32_t*>take(arena, problem.net.n_edges, sizeof(int32_t))
    warm.chunk_start = <int32_t*>take(arena, max_chunks + 1, sizeof(int32_t))
    warm.node_start = <int32_t*>take(arena, max_chunks + 1, sizeof(int32_t))
    if problem.mass != NULL:
        warm.lightness = <float*>take(arena, warm.n_places, sizeof(float))
    if problem.mass != NULL or has_hubs:
        warm.gain = <float*>take(arena, warm.n_slots, sizeof(float))
    if problem.shape == LATTICE:
        warm.runs = <Run*>take(arena, warm.max_runs, sizeof(Run))
    else:
        warm.runs = <Run*>take(arena, max_chunks * N_COLOURS, sizeof(Run))
        warm.ends = <int32_t*>take(arena, 2 * warm.n_slots, sizeof(int32_t))


cdef inline float stiffness(
    const Warm* warm, const Problem* problem, Py_ssize_t v
) noexcept nogil:
    # Full updates on all the edges of a hub, with momentum, would diverge.
    cdef Py_ssize_t degree = problem.net.first[v + 1] - problem.net.first[v]
    cdef float crowding = max(degree, CALM_DEGREE) * (1 / <float>CALM_DEGREE)
    if warm.lightness == NULL:
        return crowding
    return crowding * warm.lightness[place_of(warm.odd_start, v)]


cdef int warm_init(Warm* warm, Problem* problem) noexcept nogil:
    cdef Py_ssize_t e, v, n = problem.net.n_nodes
    cdef bint has_hubs = False
    warm.n_slots, warm.n_places = problem.net.n_edges, n
    if problem.shape == LATTICE:
        warm.odd_start = ((n + 1) // 2 + 15) // 16 * 16 + 80
        warm.n_places = 2 * warm.odd_start
        warm.n_slots = warm.n_places * problem.n_offsets
        warm.max_runs = list_runs(warm, problem)
    else:
        for v in range(n):
            has_hubs |= problem.net.first[v + 1] - problem.net.first[v] > CALM_DEGREE
    lay_out(warm, problem, has_hubs)
    if not arena_allocate(&warm.arena):
        return NO_MEMORY
    lay_out(warm, problem, has_hubs)
    warm.chunk_start[0] = warm.node_start[0] = 0
    if problem.shape == LATTICE:
        memset(warm.limit, 0, warm.n_slots * sizeof(float))
        list_runs(warm, problem)
        assign_lattice_slots(warm, problem)
    else:
        assign_coloured_slots(warm, problem)
    for v in range(n if problem.mass != NULL else 0):
        warm.has_light |= padded_mass(problem, v) > problem.mass[v]
        warm.lightness[place_of(warm.odd_start, v)] = <float>max(
            problem.mean_mass / padded_mass(problem, v), 1 / RANGE
        )
    if warm.gain != NULL:
        memset(warm.gain, 0, warm.n_slots * sizeof(float))
        for e in range(problem.net.n_edges):
            warm.gain[warm.slot[e]] = 1 / (
                stiffness(warm, problem, problem.ends[2 * e])
                + stiffness(warm, problem, problem.ends[2 * e + 1])
            )
    return OK


cdef Progress survey(const Warm* warm, const Problem* problem) noexcept nogil:
    # From a sample of evenly spaced edges. The full ones' steps are listed from the
    # start of an array and the others' from its end, since a branch would often miss.
    cdef const float* x = warm.x[0]
    cdef Py_ssize_t e = 0, m = problem.net.n_edges, n_open = 0, n_full = 0, n_clear = 0
    cdef Py_ssize_t k, stride = (m // N_SURVEYED + 4) | 1
    cdef double noise = 0, total_room = 0
    cdef float drop, room
    cdef float[N_SURVEYED + 1] drops
    while e < m:
        room = warm.limit[warm.slot[e]] - fabsf(warm.flow[0][warm.slot[e]])
        drops[n_full] = drops[N_SURVEYED - n_open] = fabsf(
            x[place_of(warm.odd_start, problem.ends[2 * e])]
            - x[place_of(warm.odd_start, problem.ends[2 * e + 1])]
        )
        n_full += room <= 0
        n_open += room > 0
        total_room += room
        e += stride
    for k in range(n_open):
        noise += drops[N_SURVEYED - k]
    noise /= max(n_open, 1)
    drop = <float>(CLEARANCE * noise)
    for k in range(n_full):
        n_clear += drops[k] > drop
    return Progress(noise, total_room / max(n_open, 1), n_clear / max(n_full, 1.0))


cdef int warm_up(
    Warm* warm, Problem* problem, double* value, bint cold, const Crew* crew
) noexcept nogil:
    cdef Py_ssize_t n = problem.net.n_nodes, n_sweeps = 4
    cdef double least_noise = RANGE
    cdef Progress progress
    cdef Tuning tuning = ON_LATTICE if problem.shape == LATTICE else ELSEWHERE
    cdef Pace pace = Pace(0, 2048, tuning.omega)
    # The exact stage slows as plateaus outgrow the cache, and the sweeps hardly do.
    cdef double clear_share = 1 - (1 - tuning.clear_share) * min(1, 512 / sqrt(n))
    cdef int status
    load(warm, problem, value, cold)
    while True:
        status = relax_all(warm, n_sweeps, &pace, crew)
        if status != OK:
            return status
        progress = survey(warm, problem)
        if (
            progress.clear >= clear_share
            or progress.noise < FLOOR
            or progress.noise * n < progress.room  # any spanning tree can level this
            or warm.n_sweeps > tuning.patience * sqrt(n)
        ):
            break
        if progress.noise > 2 * least_noise:
            # Momentum is not proven to converge here. With none, the sweeps do.
            pace, least_noise = Pace(0, pace.max_age // 8, 1), RANGE
        if warm.has_light:
            move_padding(warm, problem, value)
        least_noise = min(least_noise, progress.noise)
        # Always even, so that the latest turn is 0 between passes.
        n_sweeps = min(warm.n_sweeps, MAX_DEPTH)
    store(warm, problem, value)
    return OK
