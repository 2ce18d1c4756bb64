"""The warm start: a nearly optimal flow, from the sweeps of warm_sweeps.pyx.

Nothing here affects the answer, only how much the exact stage has left to do.

At a large lam, plain sweeps spend most of their time on filling the cuts between large
regions. At a small lam the cuts fill at once, and they stay full as lam and the flow
grow in proportion. So the sweeps follow lam up to its target (continuation). Dividing
lam by a factor is the same as multiplying the data by it, which is the cheaper step.

A correction from a contracted graph, as in multigrid, does not work here. It overrates
what nearly full edges can carry, and the flow that does not fit reopens the cuts.
"""

from libc.math cimport INFINITY, fabs, sqrt

from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.problem cimport LATTICE
from fusedprox._kernels.graph_tv.warm_copy cimport (
    SweepSurvey, amplify, load, load_data, move_padding, store, survey_of,
)
from fusedprox._kernels.graph_tv.warm_sweeps cimport MAX_DEPTH, Momentum, run_sweeps

cdef enum:
    FIRST_BATCH = 4  # of sweeps; each next one doubles their number, up to MAX_DEPTH
    MIN_CONTINUATION = 48  # sweeps: a shorter one gains nothing
    ROUGH_SWEEPS = 24  # after continuation: enough to smooth out what its steps added
    MIN_PATIENCE = 64  # sweeps
    MAX_AGE = 2048

cdef extern from *:
    # Single precision can level values of about 1 no better than this.
    const double FLOOR "2e-6"
    # The sweeps that continuation takes to raise the mean capacity by one unit.
    const double PACE "14.0"
    # With this share of the capacity unused, lam has passed lam_max.
    const double IDLE "0.94"


cdef struct Tuning:
    float omega
    # Sweeps end at this share of clear edges, or at this multiple of the root of the
    # number of nodes. Beyond either they cost more than they save the exact stage.
    double clear_share, patience
    double max_growth  # of the noise, before it is taken for divergence


# Irregular graphs bear less over-relaxation, and their sweeps cost four times as much.
cdef Tuning ON_LATTICE = Tuning(1.25, 0.8, 2, 2)
cdef Tuning ELSEWHERE = Tuning(1.1, 0.5, 1, 2)
# At a large lam those omegas make short waves grow beside the full edges, and long
# waves make the noise rise and fall.
cdef Tuning ON_LATTICE_AT_LARGE_LAM = Tuning(1.13, 0.8, 2.5, 4)
cdef Tuning ELSEWHERE_AT_LARGE_LAM = Tuning(0.99, 0.5, 1.1, 4)


cdef double continuation_length(Sweeps* sweeps, const Problem* problem) noexcept nogil:
    # The sweeps that continuation would take from lam = 0, or 0 if lam is small. They
    # need be no more than a wave takes to cross a map or an image.
    cdef double crossing = sqrt(problem.net.n_nodes)
    crossing *= 1.25 if problem.shape == LATTICE else 0.9
    if crossing < MIN_CONTINUATION:
        return 0
    cdef double length = min(crossing, PACE * survey_of(sweeps, problem).limit)
    return length if length >= MIN_CONTINUATION else 0


cdef int follow_lam(
    Sweeps* sweeps, const Problem* problem, double* anchor, double first_share,
    double length, Momentum* momentum, const Workers* workers,
) noexcept nogil:
    # Takes lam from that share of its target to all of it, and slows towards the end.
    cdef double factor = 1, last_factor, left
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
        if left > 0 and survey.n_full == 0 and survey.slack > IDLE * survey.limit:
            # There are no cuts to follow, and plain sweeps from no flow are quicker.
            load(sweeps, problem, anchor, True)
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


cdef int sweep_to_near_optimum(
    Sweeps* sweeps, Problem* problem, double* value, Start start, bint roughly,
    const Workers* workers,
) noexcept nogil:
    cdef Py_ssize_t n = problem.net.n_nodes, n_sweeps = FIRST_BATCH
    cdef double least_noise = INFINITY, step = fabs(1 - start.share)
    cdef SweepSurvey survey
    cdef bint on_lattice = problem.shape == LATTICE
    load(sweeps, problem, value, start.cold)
    cdef double length = continuation_length(sweeps, problem)
    cdef Tuning tuning = ON_LATTICE if on_lattice else ELSEWHERE
    if length > 0:
        tuning = ON_LATTICE_AT_LARGE_LAM if on_lattice else ELSEWHERE_AT_LARGE_LAM
    cdef Momentum momentum = Momentum(0, MAX_AGE, tuning.omega)
    cdef double max_sweeps = tuning.patience * sqrt(n)
    if length * step >= MIN_CONTINUATION:
        if follow_lam(
            sweeps, problem, value, start.share, length * step, &momentum, workers
        ) != OK:
            return INTERRUPTED
    if roughly:
        max_sweeps = sweeps.n_sweeps + ROUGH_SWEEPS
    elif step > 0 and max_sweeps > MIN_PATIENCE:
        # After a short step in lam, most cuts are still in place.
        max_sweeps = max(max_sweeps * sqrt(step), MIN_PATIENCE)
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
            move_padding(sweeps, problem, value)
        least_noise = min(least_noise, survey.noise)
        # Always even, so that x[0] and flow[0] hold the latest sweep.
        n_sweeps = min(sweeps.n_sweeps, MAX_DEPTH)
    store(sweeps, problem, value if roughly or problem.has_zero_weights else NULL)
    return OK
