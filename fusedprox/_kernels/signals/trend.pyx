"""Trend filtering of orders 1 to 3, by an active-set method on the knots.

A round adds a knot at each peak of the dual variable above the penalty, solves with the
signs fixed, and removes knots until every jump has its sign. This is the support
reduction of Groeneboom, Jongbloed and Wellner (2008). A knot nears its place as in a
bisection, so the rounds, which each read the data twice, grow like log n.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, isfinite, sqrt
from libc.stdlib cimport free, malloc

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.signals.spline cimport (
    DualScan,
    Factor,
    Knot,
    Peak,
    Piece,
    Spline,
    correct_and_scan,
    solve_pieces,
    summarise_pieces,
)

cdef enum:
    # Knots further apart in the list than the reach are taken not to interact. It grows
    # after each round without progress, and beyond MAX_REACH it takes in all knots.
    FIRST_REACH = 2
    REACH_GROWTH = 4
    MAX_REACH = 512
    # After so many rounds in a row without progress, only rounding is left.
    MAX_STALLS = 12

# The data has magnitude 1. A jump that moves the fit by less than this is rounding.
cdef double NEGLIGIBLE = 16 * DBL_EPSILON


cdef struct ActiveSet:
    Spline spline
    DualScan scan
    Py_ssize_t piece_capacity
    Knot* spare_knots
    # For each knot, while knots are being removed: a jump of the right sign, the share
    # of the way from there to its trial at which it vanishes, and the least such share
    # within reach.
    double* feasible
    double* crossing
    double* step
    double total_jump
    double excess  # a bound on the dual's magnitude, less the penalty
    Arena arena


cdef void lay_out(ActiveSet* active) noexcept nogil:
    cdef Arena* arena = &active.arena
    cdef Py_ssize_t count = active.spline.n + 1
    active.spline.knots = <Knot*>take(arena, count, sizeof(Knot))
    active.spare_knots = <Knot*>take(arena, count, sizeof(Knot))
    active.scan.peaks = <Peak*>take(arena, count, sizeof(Peak))
    active.feasible = <double*>take(arena, count, sizeof(double))
    active.crossing = <double*>take(arena, count, sizeof(double))
    active.step = <double*>take(arena, count, sizeof(double))


cdef bint reserve_pieces(ActiveSet* active) noexcept nogil:
    # Pieces are large and usually few, so they are allocated as they are needed.
    cdef Spline* spline = &active.spline
    cdef Py_ssize_t capacity = min(2 * spline.n_pieces, spline.n)
    if spline.n_pieces > active.piece_capacity:
        free(spline.pieces)
        spline.pieces = <Piece*>malloc(capacity * sizeof(Piece))
        active.piece_capacity = 0 if spline.pieces == NULL else capacity
    return spline.pieces != NULL


cdef inline double crossing_of(const ActiveSet* active, Py_ssize_t p) noexcept nogil:
    # Infinite if the trial has the knot's sign.
    cdef const Knot* knot = &active.spline.knots[p]
    cdef const Factor* cost = &active.spline.pieces[p].onward
    cdef double before = knot.sign * active.feasible[p], after = knot.sign * knot.trial
    if knot.sign == 0:
        return INFINITY
    if after <= 0:
        return before / (before - after) if before > 0 else 0
    if after * sqrt(cost.weight[active.spline.order] / cost.weight[0]) <= NEGLIGIBLE:
        return 1
    return INFINITY


cdef void start_jumps(ActiveSet* active, Py_ssize_t reach) noexcept nogil:
    # A new knot starts from the jump that it would take alone. From zero it would be
    # the first to go whenever a nearly dependent set of knots made the trial wild.
    cdef Spline* spline = &active.spline
    cdef Py_ssize_t p
    for p in range(1, spline.n_pieces):
        active.feasible[p] = spline.knots[p].jump
        if spline.knots[p].jump == 0 and reach <= MAX_REACH:
            active.feasible[p] = (
                spline.knots[p].excess / spline.pieces[p].onward.weight[spline.order]
            )


cdef bint remove_knots(ActiveSet* active, Py_ssize_t reach) noexcept nogil:
    # Moves the jumps toward their trials until one vanishes, and returns whether any
    # did. Each neighbourhood takes a step of its own, so that many knots go at once.
    # With one step for all, this is the rule of Lawson and Hanson, which cannot cycle.
    cdef Knot* knots = active.spline.knots
    cdef Py_ssize_t p, q, count = active.spline.n_pieces
    cdef double least = INFINITY
    for p in range(1, count):
        active.crossing[p] = crossing_of(active, p)
        least = min(least, active.crossing[p])
    if least == INFINITY:
        return False
    for p in range(1, count):
        active.step[p] = least if reach > MAX_REACH else 1
    for p in range(1, count if reach <= MAX_REACH else 0):
        if active.crossing[p] < 1:
            for q in range(max(p - reach, 1), min(p + reach + 1, count)):
                active.step[q] = min(active.step[q], active.crossing[p])
    for p in range(1, count):
        if active.crossing[p] <= active.step[p]:
            knots[p].sign = 0
        active.feasible[p] += active.step[p] * (knots[p].trial - active.feasible[p])
    return True


cdef int refit(
    ActiveSet* active, double penalty, Py_ssize_t reach, StopToken* token
) noexcept nogil:
    # Moves to the best fit on some of the knots, with the right signs, and drops the
    # other knots.
    cdef Spline* spline = &active.spline
    cdef Knot* knots = spline.knots
    cdef Py_ssize_t p, kept = 1
    cdef bint first_solve = True
    if not reserve_pieces(active):
        return NO_MEMORY
    summarise_pieces(spline)
    while True:
        if interrupted(token):
            return INTERRUPTED
        solve_pieces(spline, penalty)
        if first_solve:
            start_jumps(active, reach)
            first_solve = False
        if not remove_knots(active, reach):
            break
    correct_and_scan(spline, penalty, &active.scan)

    active.total_jump = 0
    for p in range(1, spline.n_pieces):
        if knots[p].sign != 0:
            knots[kept] = knots[p]
            knots[kept].jump = knots[p].trial
            active.total_jump += fabs(knots[p].trial)
            kept += 1
    knots[kept] = knots[spline.n_pieces]
    spline.n_pieces = kept
    active.excess = active.scan.error
    for p in range(active.scan.n_peaks):
        active.excess = max(active.excess, fabs(active.scan.peaks[p].dual) - penalty)
    return OK


cdef bint add_knots(ActiveSet* active, double penalty, double tol) noexcept nogil:
    # Puts a knot at each peak that rounding cannot explain. Returns whether it did.
    cdef Spline* spline = &active.spline
    cdef Knot* merged = active.spare_knots
    cdef Py_ssize_t i, p = 0, count = 0, old_count = spline.n_pieces
    cdef Peak peak
    cdef double sign, threshold = penalty * (1 + tol) + 2 * active.scan.error
    for i in range(active.scan.n_peaks - 1, -1, -1):
        peak = active.scan.peaks[i]
        while spline.knots[p].start <= peak.start:
            merged[count] = spline.knots[p]
            count, p = count + 1, p + 1
        if fabs(peak.dual) > threshold and merged[count - 1].start < peak.start:
            sign = copysign(1, peak.dual)
            merged[count] = Knot(peak.start, sign, 0, 0, peak.dual - sign * penalty)
            count += 1
    for i in range(p, old_count + 1):
        merged[count] = spline.knots[i]
        count += 1
    active.spare_knots, spline.knots, spline.n_pieces = spline.knots, merged, count - 1
    return spline.n_pieces > old_count


cdef int minimise(
    ActiveSet* active, double penalty, double tol, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t reach = FIRST_REACH, stalls = 0
    cdef double objective, least_objective = INFINITY, least_excess = INFINITY
    cdef bint progressed
    cdef int status
    while True:
        status = refit(active, penalty, reach, token)
        objective = 0.5 * active.scan.rss + penalty * active.total_jump
        if status != OK or active.excess <= tol * penalty or not isfinite(objective):
            return status
        progressed = (
            objective < least_objective * (1 - 64 * DBL_EPSILON)
            or active.excess < 0.9 * least_excess
        )
        least_objective = min(least_objective, objective)
        least_excess = min(least_excess, active.excess)
        stalls = 0 if progressed else stalls + 1
        if stalls == MAX_STALLS:
            return OK
        if stalls > 0 and reach <= MAX_REACH:
            # The last round may have lost ground, which is no fault of the next.
            reach *= REACH_GROWTH
            least_objective, least_excess = objective, active.excess
        # A round that adds no knot is a step of iterative refinement.
        if not add_knots(active, penalty, tol) and not progressed:
            return OK


cdef class TrendSolver:
    """Minimises ½ Σ s_i (x_i − y_i)² + penalty ‖D x‖₁ / order!, for falling penalties.

    The positions rise strictly, and are more than `order`. The weights are positive.
    They, `y` and the spacing have been scaled to about 1. A solve starts from the last.
    """

    cdef ActiveSet active
    cdef tuple arrays
    cdef readonly object residuals

    def __cinit__(self, positions, y, const double[::1] weights not None, int order):
        cdef const double[::1] padded = np.pad(positions, (0, order), "edge")
        self.residuals = np.array(y, np.float64)
        cdef double[::1] residuals = self.residuals
        cdef Spline* spline = &self.active.spline
        self.arrays = padded, weights
        spline.order, spline.n, spline.n_pieces = order, residuals.shape[0], 1
        spline.positions, spline.weights = &padded[0], &weights[0]
        spline.residuals = &residuals[0]
        lay_out(&self.active)
        if not arena_allocate(&self.active.arena):
            Interrupt().check(NO_MEMORY)
        lay_out(&self.active)
        spline.knots[0] = Knot(0, 0, 0, 0, 0)
        spline.knots[1] = Knot(spline.n, 0, 0, 0, 0)

    def __dealloc__(self):
        free(self.active.spline.pieces)
        arena_free(&self.active.arena)

    def fit_polynomial(self, Interrupt interrupt not None):
        """Fit without knots, and return the least penalty at which that is optimal.

        It must come before any solve.
        """
        cdef int status
        with nogil:
            # The second fit refines the first. With no penalty, the excess is the dual.
            status = refit(&self.active, INFINITY, FIRST_REACH, &interrupt.token)
            if status == OK:
                status = refit(&self.active, 0, FIRST_REACH, &interrupt.token)
        interrupt.check(status)
        return self.active.excess

    def solve(self, double penalty, double tol, Interrupt interrupt not None):
        """Return the residual sum of squares, the penalty's term and the duality gap.

        The penalty is positive and finite. The solve ends when the dual exceeds it by
        at most the share `tol`, or by rounding.
        """
        cdef ActiveSet* active = &self.active
        cdef int status
        with nogil:
            status = minimise(active, penalty, tol, &interrupt.token)
        interrupt.check(status)
        # Shrinking the dual by this share makes it feasible.
        cdef double share = active.excess / (penalty + active.excess)
        cdef double gap = 0.5 * share * share * active.scan.rss + active.total_jump * (
            share * penalty + (1 - share) * active.scan.error
        )
        return active.scan.rss, penalty * active.total_jump, gap

    def knot_rows(self):
        """Return the rows of D at which D x is not zero."""
        rows = np.empty(self.active.spline.n_pieces - 1, np.intp)
        cdef Py_ssize_t[::1] view = rows
        cdef Py_ssize_t p
        for p in range(view.shape[0]):
            view[p] = self.active.spline.knots[p + 1].start - 1
        return rows
