"""The warm start: a nearly optimal flow, from sweeps of edges or of lines.

Nothing here affects the answer, only how much the exact stage has left to do.

Wide regions of an image or a volume go to warm_lines.pyx. That needs capacities that
are even along a line: holes or rough weights stall it, and sweeps of edges take over.
A few places where regions meet settle late, and not for want of precision. More sweeps
for their sake cost about as much as they save the exact stage.

At a large lam, sweeps of edges spend most of their time on filling the cuts between
large regions. At a small lam the cuts fill at once, and they stay full as lam and the
flow grow in proportion. So the sweeps follow lam up to its target (continuation).
Dividing lam by a factor is the same as multiplying the data by it, which is cheaper.

On an irregular graph, a flow that nearly fills a cut must weave through the gaps that
are left, and no coarser model of the graph knows where those are. So multigrid on
cells, long paths in place of lines, and ADMM on the Laplacian all gain little there.
"""

from libc.math cimport INFINITY, fabs, pow, sqrt

from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.problem cimport LATTICE
from fusedprox._kernels.graph_tv.warm_copy cimport (
    SweepSurvey, amplify, load, load_data, mean_limit, move_padding, store, survey_of,
)
from fusedprox._kernels.graph_tv.warm_lines cimport run_line_sweeps
from fusedprox._kernels.graph_tv.warm_sweeps cimport (
    BY_EDGES, BY_LINES, MAX_DEPTH, Momentum, run_sweeps,
)

cdef enum:
    FIRST_BATCH = 4  # of sweeps; each next one doubles their number, up to MAX_DEPTH
    MIN_CONTINUATION = 48  # sweeps: a shorter one gains nothing
    ROUGH_SWEEPS = 24  # after continuation: enough to smooth out what its steps added
    MIN_PATIENCE = 64  # sweeps
    MAX_AGE = 2048
    MIN_LINE = 192  # nodes: sweeps of edges cross a shorter box soon enough
    LINE_BATCH = 8  # sweeps of lines between surveys
    ROUGH_LINE_SWEEPS = 16
    MAX_LINE_SWEEPS = 512  # a hundred is usual
    # After so many sweeps without gain, a noise this many times the floor will do.
    MAX_IDLE_SWEEPS = 24
    FLOOR_MARGIN = 16

cdef extern from *:
    # Single precision can level values of about 1 no better than this.
    const double FLOOR "2e-6"
    # The sweeps that continuation takes to raise the mean capacity by one unit.
    const double PACE "14.0"
    # With this share of the capacity unused, lam has passed lam_max.
    const double IDLE "0.94"
    # With a lower mean capacity, regions are too narrow to repay sweeps of lines.
    const double MIN_LINE_LIMIT "4.0"
    # Lines have stalled if the noise falls more slowly than this power of the sweeps.
    const double SLOWEST_DECAY "0.7"
    # A warm start is judged as if it had begun with this noise, as a cold one does.
    const double MIN_FIRST_NOISE "1e-3"
    # The rounding of a flow leaves a noise of about this share of the capacity.
    const double FLOW_ROUNDING "3e-8"


cdef struct Tuning:
    float omega
    # Sweeps end at this share of clear edges, or at this multiple of the root of the
    # number of nodes. Beyond either they cost more than they save the exact stage.
    double clear_share, patience
    double max_growth  # of the noise, before it is taken for divergence


# Irregular graphs bear less over-relaxation, and their sweeps cost far more.
cdef Tuning ON_LATTICE = Tuning(1.25, 0.8, 2, 2)
cdef Tuning ELSEWHERE = Tuning(1.1, 0.5, 1, 2)
# At a large lam those omegas make short waves grow beside the full edges, and long
# waves make the noise rise and fall.
cdef Tuning ON_LATTICE_AT_LARGE_LAM = Tuning(1.13, 0.8, 2.5, 4)
cdef Tuning ELSEWHERE_AT_LARGE_LAM = Tuning(0.99, 0.5, 1.1, 4)


cdef double continuation_length(const Problem* problem) noexcept nogil:
    # The sweeps that continuation would take from lam = 0, or 0 if lam is small. They
    # need be no more than a wave takes to cross a map or an image.
    cdef double crossing = sqrt(problem.net.n_nodes)
    crossing *= 1.25 if problem.shape == LATTICE else 0.9
    if crossing < MIN_CONTINUATION:
        return 0
    cdef double length = min(crossing, PACE * mean_limit(problem))
    return length if length >= MIN_CONTINUATION else 0


cdef int follow_lam(
    Sweeps* sweeps, const Problem* problem, double* anchor, double first_share,
    double length, Momentum* momentum, const Workers* workers,
) noexcept nogil:
    # Takes lam from that share of its target to all of it, and slows towards the end.
    cdef double factor = 1, last_factor, left, limit = mean_limit(problem)
    cdef SweepSurvey survey
    load_data(sweeps, problem)
    while sweeps.n_sweeps < length:
        left = max(1 - (sweeps.n_sweeps + MAX_DEPTH) / length, 0)
        last_factor = factor
        factor = 1 / (1 - (1 - first_share) * left * (1 + left) / 2)
        amplify(sweeps, factor - last_factor)
        if run_sweeps(sweeps, MAX_DEPTH, momentum, workers) != OK:
            return INTERRUPTED
        if sweeps.is_padded:
            move_padding(sweeps, problem, anchor)
        survey = survey_of(sweeps, problem)
        if left > 0 and survey.n_full == 0 and survey.slack > IDLE * limit:
            # There are no cuts to follow, and plain sweeps from no flow are quicker.
            load(sweeps, problem, BY_EDGES, anchor, True)
            momentum.age = 0
            break
    return OK


cdef bint is_near_optimum(SweepSurvey survey, double n, Tuning tuning) noexcept nogil:
    # The exact stage slows as regions outgrow the cache, and the sweeps hardly do.
    cdef double unclear = (1 - tuning.clear_share) * min(1, 512 / sqrt(n))
    # A spanning tree can level the noise if the sum of it fits an edge. Beside a long
    # cut, though, the edges have far less slack than their mean.
    cdef double crowding = max(1, sqrt(n) / 100) if survey.n_full else 1
    return (
        survey.clear >= 1 - unclear
        or survey.noise < FLOOR
        or survey.noise * n * crowding < survey.slack
    )


cdef bint suits_lines(const Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # Whether regions may be so wide that sweeps of lines cost less than those of edges.
    cdef Py_ssize_t k, longest = 0
    if sweeps.lines_stalled:
        return False
    for k in range(sweeps.n_axes):
        longest = max(longest, sweeps.axes[k].length)
    return longest >= MIN_LINE and mean_limit(problem) >= MIN_LINE_LIMIT


cdef bint are_lines_done(
    SweepSurvey survey, double n, double limit, Py_ssize_t n_idle_sweeps
) noexcept nogil:
    # They converge so fast that it pays to go on until single precision is spent.
    if survey.n_full == 0 and survey.noise * n < survey.slack:
        return True
    cdef double floor = max(FLOOR, FLOW_ROUNDING * limit)
    if n_idle_sweeps >= MAX_IDLE_SWEEPS:
        floor *= FLOOR_MARGIN
    return survey.noise < floor


cdef bint has_stalled(double share_of_noise, Py_ssize_t n_batches) noexcept nogil:
    # Where lines work, the noise falls about as the square of the number of sweeps.
    return n_batches >= 3 and share_of_noise > pow(n_batches, -SLOWEST_DECAY)


cdef int sweep_lines(
    Sweeps* sweeps, const Problem* problem, double* anchor, bint roughly,
    const Workers* workers,
) noexcept nogil:
    # Sets `lines_stalled` if it gives up.
    cdef Py_ssize_t n = problem.net.n_nodes
    cdef Momentum momentum = Momentum(0, MAX_AGE, 1)
    cdef SweepSurvey survey
    cdef double first_noise = 0, least_noise = INFINITY, limit = mean_limit(problem)
    cdef Py_ssize_t last_gain = 0  # the sweep at which the noise was least
    while sweeps.n_sweeps < (ROUGH_LINE_SWEEPS if roughly else MAX_LINE_SWEEPS):
        if run_line_sweeps(sweeps, LINE_BATCH, &momentum, workers) != OK:
            return INTERRUPTED
        survey = survey_of(sweeps, problem)
        if survey.noise < least_noise:
            least_noise, last_gain = survey.noise, sweeps.n_sweeps
        if are_lines_done(survey, n, limit, sweeps.n_sweeps - last_gain):
            break
        if sweeps.n_sweeps == LINE_BATCH:
            first_noise = max(survey.noise, MIN_FIRST_NOISE)
        elif has_stalled(survey.noise / first_noise, sweeps.n_sweeps // LINE_BATCH):
            sweeps.lines_stalled = True
            break
        if sweeps.is_padded:
            move_padding(sweeps, problem, anchor)
    return OK


cdef int sweep_edges(
    Sweeps* sweeps, const Problem* problem, double* anchor, Start start, bint roughly,
    const Workers* workers,
) noexcept nogil:
    cdef Py_ssize_t n = problem.net.n_nodes, n_sweeps = FIRST_BATCH
    cdef double least_noise = INFINITY, step = fabs(1 - start.share)
    cdef SweepSurvey survey
    cdef bint on_lattice = problem.shape == LATTICE
    cdef double length = continuation_length(problem)
    cdef Tuning tuning = ON_LATTICE if on_lattice else ELSEWHERE
    if length > 0:
        tuning = ON_LATTICE_AT_LARGE_LAM if on_lattice else ELSEWHERE_AT_LARGE_LAM
    cdef Momentum momentum = Momentum(0, MAX_AGE, tuning.omega)
    cdef double max_sweeps = tuning.patience * sqrt(n)
    if length * step >= MIN_CONTINUATION:
        if follow_lam(
            sweeps, problem, anchor, start.share, length * step, &momentum, workers
        ) != OK:
            return INTERRUPTED
    if roughly:
        max_sweeps = sweeps.n_sweeps + ROUGH_SWEEPS
    elif step > 0 and max_sweeps > MIN_PATIENCE:
        # After a short step in lam, most cuts are still in place.
        max_sweeps *= sqrt(step) if on_lattice else step
        max_sweeps = max(max_sweeps, MIN_PATIENCE)
    while True:
        if run_sweeps(sweeps, n_sweeps, &momentum, workers) != OK:
            return INTERRUPTED
        survey = survey_of(sweeps, problem)
        if is_near_optimum(survey, n, tuning) or sweeps.n_sweeps > max_sweeps:
            break
        if survey.noise > tuning.max_growth * least_noise:
            # Momentum is not proven to converge here. With none, the sweeps do.
            momentum, least_noise = Momentum(0, momentum.max_age // 8, 1), INFINITY
        if sweeps.is_padded:
            move_padding(sweeps, problem, anchor)
        least_noise = min(least_noise, survey.noise)
        # Always even, so that x[0] and flow[0] hold the latest sweep.
        n_sweeps = min(sweeps.n_sweeps, MAX_DEPTH)
    return OK


cdef int sweep_to_near_optimum(
    Sweeps* sweeps, Problem* problem, double* value, Start start, Aim aim,
    const Workers* workers,
) noexcept nogil:
    cdef bint needs_values = aim != FLOW, roughly = aim == ROUGH_VALUES
    sweeps.lines_stalled &= not start.cold
    if suits_lines(sweeps, problem):
        load(sweeps, problem, BY_LINES, value, start.cold)
        if sweep_lines(sweeps, problem, value, roughly, workers) != OK:
            return INTERRUPTED
        store(sweeps, problem, value if needs_values or sweeps.lines_stalled else NULL)
        if not sweeps.lines_stalled:
            return OK
    load(sweeps, problem, BY_EDGES, value, start.cold)
    if sweep_edges(sweeps, problem, value, start, roughly, workers) != OK:
        return INTERRUPTED
    store(sweeps, problem, value if needs_values else NULL)
    return OK
