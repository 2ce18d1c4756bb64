"""Isotropic total variation, by the accelerated primal-dual method.

With D the forward differences, the dual p has a norm of at most lam at each cell. An
iteration moves p along D of an extrapolated x and projects it, and then moves x toward
y − Dᵀp: Algorithm 2 of Chambolle and Pock, "A first-order primal-dual algorithm for
convex problems with applications to imaging", 2011.

A slab is the cells of one or more consecutive values of the first index. The dual step
at a slab reads x there and at the next, and the primal step reads p there and at the
one before. So several iterations cross the array together, each a slab behind the last,
while those slabs are in the cache. That order changes no bit, and nor do the threads.
"""

from libc.math cimport fabs, frexp, ldexp, sqrt
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK

cdef enum:
    DEPTH = 12  # the most iterations in a pass: on 512 columns, they span 0.3 MB
    CHUNK = 256  # the cells whose sums are held at once, and the fewest in a slab
    SLABS_A_THREAD = 2 * DEPTH + 4  # so that two triangles, in `Team`, do not touch

MOST_AXES = MAX_AXES

# The method converges for any value up to 1, the loss's modulus of convexity. On
# photographs this one takes the fewest iterations over a wide range of lam.
cdef double ACCELERATION = 0.35
# Any lam above this, in units of the data's range, makes the solution constant.
cdef double LARGEST_LAM = 1e100
cdef bint HAS_AVX2 = use_avx2()


cdef struct Steps:
    double dual, primal, extrapolation


# The arrays are made of planes, one for each channel, or for each axis and channel. The
# planes have zeros between them, and the dual is zero at each far edge, so the loops
# need no case for a boundary.
cdef struct State:
    Arena arena
    Py_ssize_t n_axes, n_channels, n_cells, n_slabs, slab, plane
    Py_ssize_t* strides
    int exponent  # the working data is (y − its channel's mean) / 2**exponent
    double lam
    double constant_objective  # that of the channels' means
    double* means
    double* y
    double* x
    double* ahead  # the extrapolated x
    double* dual
    double* masks  # read through `mask_of`
    double tau  # the paper's primal step size, which falls with each iteration
    Py_ssize_t depth  # the iterations in this pass
    Steps steps[DEPTH]


cdef inline const double* mask_of(
    const State* s, Py_ssize_t axis, Py_ssize_t cell
) noexcept nogil:
    # From `cell` to its slab's end, 1 where a next cell lies along `axis`, and else 0.
    # The first axis has a slab of ones and then one of zeros, which its far edge meets.
    if axis == 0:
        return s.masks + s.slab - min(s.n_cells - s.strides[0] - cell, s.slab)
    return s.masks + (axis + 1) * s.slab + cell % s.slab


cdef inline Py_ssize_t chunk_at(const State* s, Py_ssize_t cell) noexcept nogil:
    return min(<Py_ssize_t>CHUNK, s.slab - cell % s.slab, s.n_cells - cell)


cdef inline double shrinkage(double square, double lam) noexcept nogil:
    return lam / max(sqrt(square), lam)


cdef inline void step_dual(
    const State* s, double step, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double squares[CHUNK]
    cdef double factors[CHUNK]
    cdef Py_ssize_t axis, channel, k, i
    cdef double lam = s.lam
    memset(squares, 0, n * sizeof(double))
    for axis in range(s.n_axes):
        mask = mask_of(s, axis, cell)
        for channel in range(s.n_channels):
            dual = s.dual + (axis * s.n_channels + channel) * s.plane + cell
            x = s.ahead + channel * s.plane + cell
            after = x + s.strides[axis]
            for i in range(n):
                dual[i] += step * mask[i] * (after[i] - x[i])
                squares[i] += dual[i] * dual[i]
    for i in range(n):
        factors[i] = shrinkage(squares[i], lam)
    for k in range(s.n_axes * s.n_channels):
        dual = s.dual + k * s.plane + cell
        for i in range(n):
            dual[i] *= factors[i]


cdef inline void step_image_dual(
    const State* s, double step, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    # For two axes and one channel. In one loop, the roots' latency hides all the rest.
    cdef double lam = s.lam, down, right, factor
    cdef Py_ssize_t i
    x, below = s.ahead + cell, s.ahead + cell + s.strides[0]
    downs, rights = s.dual + cell, s.dual + cell + s.plane
    has_below, has_right = mask_of(s, 0, cell), mask_of(s, 1, cell)
    for i in range(n):
        down = downs[i] + step * has_below[i] * (below[i] - x[i])
        right = rights[i] + step * has_right[i] * (x[i + 1] - x[i])
        factor = shrinkage(down * down + right * right, lam)
        downs[i], rights[i] = down * factor, right * factor


cdef inline void find_residual(
    const State* s, Py_ssize_t channel, Py_ssize_t cell, Py_ssize_t n, double* out
) noexcept nogil:
    # Writes y − Dᵀp − x, which is zero at the solution.
    cdef Py_ssize_t start = channel * s.plane + cell, axis, i
    x, y, dual = s.x + start, s.y + start, s.dual + start
    before = dual - s.strides[0]
    for i in range(n):
        out[i] = (y[i] - x[i]) + (dual[i] - before[i])
    for axis in range(1, s.n_axes):
        dual = s.dual + axis * s.n_channels * s.plane + start
        before = dual - s.strides[axis]
        for i in range(n):
            out[i] += dual[i] - before[i]


cdef inline void step_primal(
    const State* s, Steps steps, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double residual[CHUNK]
    cdef double move
    cdef Py_ssize_t channel, i
    for channel in range(s.n_channels):
        find_residual(s, channel, cell, n, residual)
        x, ahead = s.x + channel * s.plane + cell, s.ahead + channel * s.plane + cell
        for i in range(n):
            move = steps.primal * residual[i]
            x[i] += move
            ahead[i] = x[i] + steps.extrapolation * move


cdef inline void step_image_primal(
    const State* s, Steps steps, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double move
    cdef Py_ssize_t i
    x, ahead, y = s.x + cell, s.ahead + cell, s.y + cell
    downs, rights = s.dual + cell, s.dual + cell + s.plane
    above = downs - s.strides[0]
    for i in range(n):
        move = (y[i] - x[i]) + (downs[i] - above[i]) + (rights[i] - rights[i - 1])
        move *= steps.primal
        x[i] += move
        ahead[i] = x[i] + steps.extrapolation * move


# Sums over the cells, kept apart by place in the chunk so that the loops vectorise.
cdef struct Sums:
    double gap[CHUNK]
    double objective[CHUNK]
    double constant_gap[CHUNK]


cdef inline void add_chunk(
    const State* s, Py_ssize_t cell, Py_ssize_t n, Sums* sums
) noexcept nogil:
    # The gap of x is Σ (lam ‖Dx‖ − ⟨p, Dx⟩) + ½ ‖y − Dᵀp − x‖², of which no term is
    # negative. That of the means is ½ ‖y − Dᵀp‖², and only it closes if lam is huge.
    cdef double residual[CHUNK]
    cdef double squares[CHUNK]
    cdef double pairing[CHUNK]
    cdef double lam = s.lam, value
    cdef Py_ssize_t axis, channel, i
    for i in range(n):
        squares[i] = pairing[i] = 0.0
    for channel in range(s.n_channels):
        x, y = s.x + channel * s.plane + cell, s.y + channel * s.plane + cell
        find_residual(s, channel, cell, n, residual)
        for i in range(n):
            sums.objective[i] += (x[i] - y[i]) * (x[i] - y[i]) / 2
            sums.gap[i] += residual[i] * residual[i] / 2
            sums.constant_gap[i] += (residual[i] + x[i]) * (residual[i] + x[i]) / 2
        for axis in range(s.n_axes):
            mask, after = mask_of(s, axis, cell), x + s.strides[axis]
            dual = s.dual + (axis * s.n_channels + channel) * s.plane + cell
            for i in range(n):
                value = mask[i] * (after[i] - x[i])
                squares[i] += value * value
                pairing[i] += value * dual[i]
    for i in range(n):
        value = lam * sqrt(squares[i])
        sums.objective[i] += value
        sums.gap[i] += value - pairing[i]


cdef void lay_out(State* s) noexcept nogil:
    s.means = <double*>take(&s.arena, s.n_channels, sizeof(double))
    s.masks = <double*>take(&s.arena, (s.n_axes + 1) * s.slab, sizeof(double))
    s.y = take_planes(s, s.n_channels)
    s.x = take_planes(s, s.n_channels)
    s.ahead = take_planes(s, s.n_channels)
    s.dual = take_planes(s, s.n_axes * s.n_channels)


cdef double* take_planes(State* s, Py_ssize_t count) noexcept nogil:
    cdef Py_ssize_t size = s.strides[0] + count * s.plane
    cdef double* planes = <double*>take(&s.arena, size, sizeof(double))
    return NULL if planes == NULL else planes + s.strides[0]


cdef inline void step_slab(
    const State* s, Steps steps, Py_ssize_t slab, bint in_dual, bint in_primal
) noexcept nogil:
    # Differences look forward and their transpose back, so chunks can go one by one.
    cdef Py_ssize_t cell = slab * s.slab, stop = min(cell + s.slab, s.n_cells), n
    cdef bint is_image = s.n_axes == 2 and s.n_channels == 1
    while cell < stop:
        n = min(<Py_ssize_t>CHUNK, stop - cell)
        if in_dual and is_image:
            step_image_dual(s, steps.dual, cell, n)
        elif in_dual:
            step_dual(s, steps.dual, cell, n)
        if in_primal and is_image:
            step_image_primal(s, steps, cell, n)
        elif in_primal:
            step_primal(s, steps, cell, n)
        cell += n


cdef avx2_void step_slab_avx2(
    const State* s, Steps steps, Py_ssize_t slab, bint in_dual, bint in_primal
) noexcept nogil:
    note_avx2()
    step_slab(s, steps, slab, in_dual, in_primal)


# Iteration t of a pass covers slabs start + t·start_slope to stop + t·stop_slope. Where
# the start moves inward, the first slab has no primal step. Where the stop moves
# outward, the last slab has no dual step. Those steps belong to the neighbour.
cdef struct Trapezoid:
    Py_ssize_t start, start_slope, stop, stop_slope


cdef int advance(const State* s, Trapezoid tile, StopToken* token) noexcept nogil:
    cdef Py_ssize_t front, t, slab, start, stop
    cdef bint in_dual, in_primal
    for front in range(tile.start, tile.stop + 2 * s.depth):
        if front < tile.stop and interrupted(token):
            return INTERRUPTED
        for t in range(s.depth):
            start = tile.start + t * tile.start_slope
            slab, stop = front - t, tile.stop + t * tile.stop_slope
            if not start <= slab < stop:
                continue
            in_dual = slab + 1 < stop or tile.stop_slope <= 0
            in_primal = slab > start or tile.start_slope <= 0
            if HAS_AVX2:
                step_slab_avx2(s, s.steps[t], slab, in_dual, in_primal)
            else:
                step_slab(s, s.steps[t], slab, in_dual, in_primal)
    return OK


cdef class Team:
    """Shares a pass among threads, none of which waits for another.

    Each advances a band of slabs, less one more at each inner end for each iteration.
    A second round of threads then fills in the triangles between the bands.
    """

    cdef const State* state
    cdef Py_ssize_t n_threads, n_bands
    cdef bint between
    cdef object run_workers, error

    def work(self, Py_ssize_t k, Interrupt interrupt):
        cdef Py_ssize_t start = self.state.n_slabs * k // self.n_bands
        cdef Py_ssize_t stop = self.state.n_slabs * (k + 1) // self.n_bands
        cdef Py_ssize_t has_after = k + 1 < self.n_bands
        cdef Trapezoid tile = Trapezoid(start, k > 0, stop - has_after, -has_after)
        cdef int status
        if self.between:
            tile = Trapezoid(stop - 1, -1, stop + 1, 1)
        with nogil:
            status = advance(self.state, tile, &interrupt.token)
        interrupt.check(status)


cdef int advance_together(const State* s, void* pointer) noexcept with gil:
    cdef Team team = <Team>pointer
    try:
        team.state, team.between = s, False
        team.n_bands = min(team.n_threads, s.n_slabs // SLABS_A_THREAD)
        team.run_workers(team.work, team.n_bands)
        team.between = True
        team.run_workers(team.work, team.n_bands - 1)
    except BaseException as error:
        team.error = error
        return INTERRUPTED
    return OK


cdef int run_pass(State* s, void* team, StopToken* token) noexcept nogil:
    cdef Py_ssize_t t
    cdef double ratio
    for t in range(s.depth):
        # Each axis adds less than 4 to the squared norm of D.
        ratio = 1 / sqrt(1 + 2 * ACCELERATION * s.tau)
        s.steps[t] = Steps(1 / (4 * s.n_axes * s.tau), s.tau / (1 + s.tau), ratio)
        s.tau *= ratio
    if team == NULL or s.n_slabs < 2 * SLABS_A_THREAD:
        return advance(s, Trapezoid(0, 0, s.n_slabs, 0), token)
    return advance_together(s, team)


cdef struct Certificate:
    double gap, objective
    bint is_constant  # whether they are those of the channels' means, and not of x


cdef int certify(const State* s, Certificate* result, StopToken* token) noexcept nogil:
    cdef Sums sums
    cdef Certificate of_x = Certificate(0.0, 0.0, False)
    cdef Certificate of_means = Certificate(0.0, s.constant_objective, True)
    cdef Py_ssize_t cell = 0, n, i
    memset(&sums, 0, sizeof(Sums))
    while cell < s.n_cells:
        if cell % s.slab == 0 and interrupted(token):
            return INTERRUPTED
        n = chunk_at(s, cell)
        add_chunk(s, cell, n, &sums)
        cell += n
    for i in range(CHUNK):
        of_x.gap += max(sums.gap[i], 0.0)
        of_x.objective += sums.objective[i]
        of_means.gap += sums.constant_gap[i]
    result[0] = of_means if of_means.gap < of_x.gap else of_x
    return OK


cdef bint allocate(State* s, const IsotropicProblem* problem) noexcept nogil:
    cdef Py_ssize_t axis, i
    s.n_axes, s.n_channels, s.n_cells = problem.n_axes, problem.n_channels, 1
    for axis in reversed(range(s.n_axes)):
        s.strides[axis] = s.n_cells
        s.n_cells *= problem.shape[axis]
    s.slab = s.strides[0] * min((CHUNK - 1) // s.strides[0] + 1, problem.shape[0])
    s.n_slabs = (s.n_cells - 1) // s.slab + 1
    # The 72 more keep the planes of a power-of-two image in different cache sets.
    s.plane = s.n_cells + s.strides[0] + 72
    s.arena = Arena(NULL, 0)
    lay_out(s)
    if not arena_allocate(&s.arena):
        return False
    lay_out(s)
    memset(s.arena.memory, 0, s.arena.used - 64)
    for i in range(s.slab):
        s.masks[i] = 1.0
        for axis in range(1, s.n_axes):
            if (i // s.strides[axis] + 1) % problem.shape[axis]:
                s.masks[(axis + 1) * s.slab + i] = 1.0
    return True


cdef void load_data(State* s, const IsotropicProblem* problem) noexcept nogil:
    # In these units no square overflows, and an offset in y costs no digits.
    cdef Py_ssize_t channel, i
    cdef const double* y
    cdef double total, largest = 0.0, squares = 0.0, unit, value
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
            value = (y[i] - s.means[channel]) * unit
            s.y[channel * s.plane + i] = s.x[channel * s.plane + i] = value
            squares += value * value
    s.constant_objective = squares / 2


cdef void load_dual(State* s, const double* given) noexcept nogil:
    # The start may come from another lam, so it is projected. Then x = y − Dᵀp.
    cdef double residual[CHUNK]
    cdef double unit = ldexp(1.0, -s.exponent), value
    cdef Py_ssize_t cell = 0, n, k, i
    while cell < s.n_cells:
        n = chunk_at(s, cell)
        for k in range(s.n_axes * s.n_channels):
            mask = mask_of(s, k // s.n_channels, cell)
            for i in range(n):
                value = given[k * s.n_cells + cell + i] * unit
                value = min(max(value, -LARGEST_LAM), LARGEST_LAM)
                s.dual[k * s.plane + cell + i] = mask[i] * value
        step_dual(s, 0.0, cell, n)
        for k in range(s.n_channels):
            find_residual(s, k, cell, n, residual)
            for i in range(n):
                s.x[k * s.plane + cell + i] += residual[i]
        cell += n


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
    cdef Py_ssize_t n_done = 0, next_check
    cdef Py_ssize_t strides[MAX_AXES]
    cdef double allowed, growth
    s.strides = strides
    if not allocate(&s, problem):
        return NO_MEMORY
    load_data(&s, problem)
    if problem.dual != NULL and s.lam > 0:
        load_dual(&s, problem.dual)
    memcpy(s.ahead, s.x, s.n_channels * s.plane * sizeof(double))
    s.tau = 1.0
    cdef int status = certify(&s, &certificate, token)
    while status == OK:
        allowed = problem.tol * certificate.objective
        problem.converged = certificate.gap <= allowed
        if problem.converged or n_done == problem.max_iter:
            store(&s, certificate, problem)
            break
        # The gap seldom falls faster than the fourth power of the iterations rises.
        growth = min(sqrt(sqrt(certificate.gap / allowed)), 2.0)
        next_check = min(<Py_ssize_t>(n_done * growth) + DEPTH, problem.max_iter)
        while status == OK and n_done < next_check:
            s.depth = min(<Py_ssize_t>DEPTH, next_check - n_done)
            status = run_pass(&s, team, token)
            n_done += s.depth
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
    team.n_threads, team.run_workers = n_threads, run_workers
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
