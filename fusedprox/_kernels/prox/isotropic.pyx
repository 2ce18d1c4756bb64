"""Isotropic total variation, by accelerated projected gradient on the dual.

With D the forward differences, the dual is to minimise ½ ‖y − Dᵀp‖² over the p whose
norm is at most lam at each cell, and then x = y − Dᵀp (Beck and Teboulle 2009).

A slab is the cells that share their first index. An iteration at one slab needs the
last iteration only there and at the two slabs beside it. So several iterations cross
the array together, each a slab behind the last, while those slabs are in the cache.
The order of the slabs changes no bit, and nor therefore do the threads.
"""

from libc.math cimport fabs, frexp, ldexp, sqrt
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK

cdef enum:
    DEPTH = 12  # the most iterations in a pass: on 512 columns, they span 0.5 MB
    CHUNK = 256  # the cells whose norms are held at once

MOST_AXES = MAX_AXES
# Two threads' triangles, in `Team`, must not touch.
SLABS_A_THREAD = 2 * DEPTH + 4

# Any lam above this, in units of the data's range, makes the solution constant.
cdef double LARGEST_LAM = 1e100
cdef bint HAS_AVX2 = use_avx2()


# The arrays are made of planes, one for each channel, or for each axis and channel. A
# plane has a slab of zeros on either side, and the dual is zero at each far edge,
# so the loops need no case for a boundary.
cdef struct State:
    Arena arena
    Py_ssize_t n_axes, n_channels, n_cells, n_slabs, slab, plane
    Py_ssize_t strides[MAX_AXES]
    int exponent  # the working data is (y − its channel's mean) / 2**exponent
    double lam
    double* means
    double* y
    double* x  # y − Dᵀ of a dual point
    double* dual
    double* ahead[2]  # the extrapolated dual, for even and for odd iterations
    double* steps  # a slab of step sizes for each axis, 0 at its far edge; then zeros
    Py_ssize_t n_done, depth  # the iterations before this pass, and in it


cdef void lay_out(State* s) noexcept nogil:
    cdef Py_ssize_t size = s.n_channels * s.plane
    s.means = <double*>take(&s.arena, s.n_channels, sizeof(double))
    s.steps = <double*>take(&s.arena, (s.n_axes + 1) * s.slab, sizeof(double))
    s.y = take_planes(s, size)
    s.x = take_planes(s, size)
    s.dual = take_planes(s, s.n_axes * size)
    s.ahead[0] = take_planes(s, s.n_axes * size)
    s.ahead[1] = take_planes(s, s.n_axes * size)


cdef double* take_planes(State* s, Py_ssize_t size) noexcept nogil:
    cdef double* planes = <double*>take(&s.arena, size, sizeof(double))
    return NULL if planes == NULL else planes + s.slab


cdef inline const double* steps_of(
    const State* s, Py_ssize_t axis, Py_ssize_t slab
) noexcept nogil:
    cdef bint at_far_edge = axis == 0 and slab == s.n_slabs - 1
    return s.steps + (s.n_axes if at_far_edge else axis) * s.slab


cdef inline void find_primal(
    const State* s, const double* dual, Py_ssize_t slab
) noexcept nogil:
    cdef Py_ssize_t n = s.slab, channel, axis, i, start
    cdef const double* source
    cdef const double* here
    cdef const double* before
    cdef double* x
    for channel in range(s.n_channels):
        start = channel * s.plane + slab * n
        source, x = s.y + start, s.x + start
        for axis in range(s.n_axes):
            here = dual + axis * s.n_channels * s.plane + start
            before = here - s.strides[axis]
            for i in range(n):
                x[i] = source[i] + (here[i] - before[i])
            source = x


cdef inline void step_chunk(
    const State* s, Py_ssize_t k, Py_ssize_t slab, Py_ssize_t offset, Py_ssize_t n
) noexcept nogil:
    cdef double factors[CHUNK]  # first the squared norms
    cdef Py_ssize_t start = slab * s.slab + offset, axis, channel, at, i
    # Chambolle and Dossal (2015): with a constant above 3, the iterates converge too.
    cdef double momentum = k / (k + 5.0), lam = s.lam, value
    cdef const double* last
    cdef const double* x
    cdef const double* after
    cdef const double* steps
    cdef double* trial
    cdef double* dual
    for i in range(n):
        factors[i] = 0.0
    for axis in range(s.n_axes):
        steps = steps_of(s, axis, slab) + offset
        for channel in range(s.n_channels):
            at = (axis * s.n_channels + channel) * s.plane + start
            last, trial = s.ahead[k & 1] + at, s.ahead[~k & 1] + at
            x = s.x + channel * s.plane + start
            after = x + s.strides[axis]
            for i in range(n):
                value = last[i] + steps[i] * (after[i] - x[i])
                trial[i] = value
                factors[i] += value * value
    for i in range(n):
        factors[i] = lam / max(sqrt(factors[i]), lam)
    for at in range(s.n_axes * s.n_channels):
        trial = s.ahead[~k & 1] + at * s.plane + start
        dual = s.dual + at * s.plane + start
        for i in range(n):
            value = trial[i] * factors[i]
            trial[i] = value + momentum * (value - dual[i])
            dual[i] = value


cdef inline void step_slab(
    const State* s, Py_ssize_t k, Py_ssize_t slab, bint is_first
) noexcept nogil:
    # Iteration k at the slab before has left this slab's x, unless there was none.
    cdef Py_ssize_t offset = 0
    if is_first:
        find_primal(s, s.ahead[k & 1], slab)
    if slab + 1 < s.n_slabs:
        find_primal(s, s.ahead[k & 1], slab + 1)
    while offset < s.slab:
        step_chunk(s, k, slab, offset, min(<Py_ssize_t>CHUNK, s.slab - offset))
        offset += CHUNK


cdef avx2_void step_slab_avx2(
    const State* s, Py_ssize_t k, Py_ssize_t slab, bint is_first
) noexcept nogil:
    note_avx2()
    step_slab(s, k, slab, is_first)


# Iteration t of a pass covers slabs start + t·start_slope to stop + t·stop_slope.
cdef struct Trapezoid:
    Py_ssize_t start, start_slope, stop, stop_slope


cdef int advance(const State* s, Trapezoid tile, StopToken* token) noexcept nogil:
    cdef Py_ssize_t front, t, slab, first
    for front in range(tile.start, tile.stop + 2 * s.depth):
        if (s.slab >= CHUNK or front % CHUNK == 0) and interrupted(token):
            return INTERRUPTED
        for t in range(s.depth):
            slab, first = front - t, tile.start + t * tile.start_slope
            if not first <= slab < tile.stop + t * tile.stop_slope:
                continue
            if HAS_AVX2:
                step_slab_avx2(s, s.n_done + t, slab, slab == first)
            else:
                step_slab(s, s.n_done + t, slab, slab == first)
    return OK


cdef class Team:
    """Shares a pass among threads, none of which waits for another.

    Each advances a band of slabs, less one more at each inner end for each iteration.
    A second round of threads then fills in the triangles between the bands.
    """

    cdef const State* state
    cdef Py_ssize_t n_bands
    cdef bint between
    cdef object run_workers, error

    def work(self, Py_ssize_t k, Interrupt interrupt):
        cdef Py_ssize_t start = self.state.n_slabs * k // self.n_bands
        cdef Py_ssize_t stop = self.state.n_slabs * (k + 1) // self.n_bands
        cdef Py_ssize_t has_before = k > 0, has_after = k + 1 < self.n_bands
        cdef Trapezoid tile = Trapezoid(
            start + has_before, has_before, stop, -has_after
        )
        cdef int status
        if self.between:
            tile = Trapezoid(stop, -1, stop + 1, 1)
        with nogil:
            status = advance(self.state, tile, &interrupt.token)
        interrupt.check(status)


cdef int advance_together(const State* s, void* pointer) noexcept with gil:
    cdef Team team = <Team>pointer
    try:
        team.state, team.between = s, False
        team.run_workers(team.work, team.n_bands)
        team.between = True
        team.run_workers(team.work, team.n_bands - 1)
    except BaseException as error:
        team.error = error
        return INTERRUPTED
    return OK


cdef struct Certificate:
    double gap, objective
    bint is_constant  # whether they are those of the channels' means, and not of x


cdef int certify(const State* s, Certificate* result, StopToken* token) noexcept nogil:
    # Leaves x = y − Dᵀp, whose gap is lam Σ ‖Dx‖ − ⟨p, Dx⟩. The gap of the means is
    # ½ ‖x‖², and only that one closes if lam is huge.
    cdef double squares[CHUNK]
    cdef double pairing[CHUNK]
    cdef double gap = 0.0, penalty = 0.0, loss = 0.0, of_x = 0.0, of_y = 0.0, value
    cdef Py_ssize_t slab, offset, n, axis, channel, start, i
    cdef const double* x
    cdef const double* y
    cdef const double* after
    cdef const double* dual
    cdef const double* steps
    find_primal(s, s.dual, 0)
    for slab in range(s.n_slabs):
        if (s.slab >= CHUNK or slab % CHUNK == 0) and interrupted(token):
            return INTERRUPTED
        if slab + 1 < s.n_slabs:
            find_primal(s, s.dual, slab + 1)
        offset = 0
        while offset < s.slab:
            n = min(<Py_ssize_t>CHUNK, s.slab - offset)
            for i in range(n):
                squares[i] = pairing[i] = 0.0
            for channel in range(s.n_channels):
                start = channel * s.plane + slab * s.slab + offset
                x, y = s.x + start, s.y + start
                for i in range(n):
                    loss += (x[i] - y[i]) * (x[i] - y[i])
                    of_x += x[i] * x[i]
                    of_y += y[i] * y[i]
                for axis in range(s.n_axes):
                    steps, after = steps_of(s, axis, slab) + offset, x + s.strides[axis]
                    dual = s.dual + axis * s.n_channels * s.plane + start
                    for i in range(n):
                        value = after[i] - x[i]
                        value = value if steps[i] > 0 else 0.0
                        squares[i] += value * value
                        pairing[i] += value * dual[i]
            for i in range(n):
                value = s.lam * sqrt(squares[i])
                penalty += value
                gap += value - pairing[i]
            offset += CHUNK
    if of_x / 2 < gap:
        result[0] = Certificate(of_x / 2, of_y / 2, True)
    else:
        result[0] = Certificate(max(gap, 0.0), loss / 2 + penalty, False)
    return OK


cdef bint allocate(State* s, const IsotropicProblem* problem) noexcept nogil:
    cdef Py_ssize_t axis, i
    s.n_axes, s.n_channels, s.n_cells = problem.n_axes, problem.n_channels, 1
    for axis in reversed(range(s.n_axes)):
        s.strides[axis] = s.n_cells
        s.n_cells *= problem.shape[axis]
    s.n_slabs, s.slab, s.n_done = problem.shape[0], s.strides[0], 0
    # The 72 more keep the planes of a power-of-two image in different cache sets.
    s.plane = s.n_cells + 2 * s.slab + 72
    s.arena = Arena(NULL, 0)
    lay_out(s)
    if not arena_allocate(&s.arena):
        return False
    lay_out(s)
    memset(s.arena.memory, 0, s.arena.used - 64)
    # Each axis adds less than 4 to the squared norm of D.
    for axis in range(s.n_axes):
        for i in range(s.slab):
            if axis == 0 or (i // s.strides[axis] + 1) % problem.shape[axis]:
                s.steps[axis * s.slab + i] = 0.25 / s.n_axes
    return True


cdef void load_data(State* s, const IsotropicProblem* problem) noexcept nogil:
    # In these units no square overflows, and an offset in y costs no digits.
    cdef Py_ssize_t channel, i
    cdef const double* y
    cdef double total, largest = 0.0, unit
    for channel in range(s.n_channels):
        y, total = problem.y + channel * s.n_cells, 0.0
        for i in range(s.n_cells):
            total += y[i] - y[0]
            largest = max(largest, fabs(y[i] - y[0]))
        s.means[channel] = y[0] + total / s.n_cells
    frexp(max(largest, 1e-300), &s.exponent)
    unit = ldexp(1.0, -s.exponent)
    # Constant data is its own solution, which a warm start could only approach.
    s.lam = min(problem.lam * unit, LARGEST_LAM) if largest > 0 else 0.0
    for channel in range(s.n_channels):
        y = problem.y + channel * s.n_cells
        for i in range(s.n_cells):
            s.y[channel * s.plane + i] = (y[i] - s.means[channel]) * unit


cdef void load_dual(State* s, const double* given) noexcept nogil:
    # The start may come from another lam, so it is projected.
    cdef Py_ssize_t n_planes = s.n_axes * s.n_channels, slab, offset, i, k
    cdef double unit = ldexp(1.0, -s.exponent), value, square
    for slab in range(s.n_slabs):
        for offset in range(s.slab):
            i, square = slab * s.slab + offset, 0.0
            for k in range(n_planes):
                if steps_of(s, k // s.n_channels, slab)[offset] > 0:
                    value = given[k * s.n_cells + i] * unit
                    value = min(max(value, -LARGEST_LAM), LARGEST_LAM)
                    s.dual[k * s.plane + i] = value
                    square += value * value
            if square > s.lam * s.lam:
                value = s.lam / sqrt(square)
                for k in range(n_planes):
                    s.dual[k * s.plane + i] *= value
    memcpy(s.ahead[0], s.dual, (n_planes * s.plane - s.slab) * sizeof(double))


cdef void store(
    const State* s, Certificate certificate, IsotropicProblem* problem
) noexcept nogil:
    cdef double unit = ldexp(1.0, s.exponent), moved
    cdef Py_ssize_t k, i
    problem.gap = certificate.gap * unit * unit
    for k in range(s.n_channels):
        for i in range(s.n_cells):
            moved = (s.x[k * s.plane + i] - s.y[k * s.plane + i]) * unit
            problem.out[k * s.n_cells + i] = (
                s.means[k] if certificate.is_constant
                else problem.y[k * s.n_cells + i] + moved
            )
    if problem.dual != NULL:
        for k in range(s.n_axes * s.n_channels):
            for i in range(s.n_cells):
                problem.dual[k * s.n_cells + i] = s.dual[k * s.plane + i] * unit


cdef int solve(IsotropicProblem* problem, void* team, StopToken* token) noexcept nogil:
    cdef State s
    cdef Certificate certificate
    cdef Py_ssize_t next_check
    if not allocate(&s, problem):
        return NO_MEMORY
    load_data(&s, problem)
    if problem.dual != NULL and s.lam > 0:
        load_dual(&s, problem.dual)
    cdef int status = certify(&s, &certificate, token)
    while status == OK:
        problem.converged = certificate.gap <= problem.tol * certificate.objective
        if problem.converged or s.n_done == problem.max_iter:
            store(&s, certificate, problem)
            break
        # A certificate costs two or three iterations, so they grow rarer with time.
        next_check = min(s.n_done + DEPTH * (1 + s.n_done // 128), problem.max_iter)
        while status == OK and s.n_done < next_check:
            s.depth = min(<Py_ssize_t>DEPTH, next_check - s.n_done)
            if team == NULL:
                status = advance(&s, Trapezoid(0, 0, s.n_slabs, 0), token)
            else:
                status = advance_together(&s, team)
            s.n_done += s.depth
        if status == OK:
            status = certify(&s, &certificate, token)
    arena_free(&s.arena)
    return status


cdef int solve_isotropic(IsotropicProblem* problem, StopToken* token) noexcept nogil:
    return solve(problem, NULL, token)


def solve_in_place(
    double[::1] x,
    const Py_ssize_t[::1] shape,
    Py_ssize_t n_channels,
    double lam,
    double tol,
    Py_ssize_t max_iter,
    double[::1] dual,
    Py_ssize_t n_threads,
    run_workers,
    Interrupt interrupt,
):
    """Replace `x` by its minimiser. Return the gap, and whether that meets `tol`."""
    cdef IsotropicProblem problem = IsotropicProblem(
        &x[0], &shape[0], shape.shape[0], n_channels, lam, tol, max_iter,
        NULL, &x[0], 0.0, False,
    )
    cdef Team team = Team()
    cdef void* shared = <void*>team if n_threads > 1 else NULL
    cdef int status
    if dual is not None:
        problem.dual = &dual[0]
    team.n_bands, team.run_workers = n_threads, run_workers
    with nogil:
        status = solve(&problem, shared, &interrupt.token)
    if team.error is not None:
        try:
            raise team.error
        finally:
            team.error = None
    interrupt.check(status)
    return problem.gap, problem.converged


def ran_avx2():
    """Tell whether the AVX2 loops have been used, for the tests."""
    return avx2_ran
