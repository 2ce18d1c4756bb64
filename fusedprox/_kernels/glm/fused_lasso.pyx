"""Fused lasso regression by accelerated proximal gradient, stopped on a duality gap.

The method is FISTA (Beck and Teboulle, 2009) with the gradient restart of O'Donoghue
and Candès (2015). The step follows the curvature along the moves that are really made:
on piecewise-constant β that is far below the largest. Between rounds of such steps,
Newton's method finishes the present face, as often as its cost allows.
"""

import numpy as np

from blas_integer cimport blas_int
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dasum

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.glm.design cimport Design, dot
from fusedprox._kernels.glm.face cimport (
    Face, Penalty, descend_face, find_regions, setup_work, step_work
)
from fusedprox._kernels.graph_tv.engine cimport Engine, GraphEngine, engine_solve
from fusedprox._kernels.prox.tv1d cimport (
    soft_threshold, solve_tv1d, tv1d_workspace_bytes
)

cdef enum:
    STEPS_A_ROUND = 2  # A round is Newton's method and then this many proximal steps.
    MAX_STAGE_ROUNDS = 6
    MAX_DUAL_NORM_STEPS = 30
    # A face's factorisation cannot be interrupted, and its columns are held dense.
    MAX_FACE_SIZE = 2000
    FREE_FACE_VALUES = 1 << 22

# The nanoseconds that Newton's method may take before the first proximal step.
cdef double INITIAL_BUDGET = 1e5
# Each stage of the continuation divides the penalty by this ratio.
cdef double STAGE_RATIO = 2
# A step still descends at up to twice the curvature that it was sized for.
cdef double TOLERATED_CURVATURE = 1.5
# The estimate of the curvature falls at most this fast, so that few steps are redone.
cdef double CURVATURE_DECAY = 0.9
# Newton's steps toward the dual norm are stretched, so that they pass it and end.
cdef double OVERSHOOT = 1.25


cdef struct Iterate:
    double* beta
    double* residual  # y − A β
    double* correlation  # Aᵀ residual


cdef class FusedLassoSolver:
    """Minimises ½ ‖y − A β‖² + alpha Σ w_e |β_i − β_j| + l1 ‖β‖₁ for many alphas.

    A is the matrix of `values`, with the span of `basis` projected out: see `Design`.
    If l1 is zero, A must annul the indicator of each component, and `anchors` has a
    feature of each. `engine` is None for the plain chain.
    """

    cdef Design design
    cdef Penalty penalty
    cdef Face face
    cdef Iterate now, before, trial
    cdef const double* y
    cdef double* ahead  # the extrapolated β, from which a step starts
    cdef double* excess  # the part of a correlation outside the dual ball
    cdef void* chain_workspace
    cdef Engine* engine
    cdef StopToken* token
    cdef double curvature, momentum, gap
    cdef double budget  # the nanoseconds that Newton's method may still take
    cdef double gain  # roughly, how far the last step lowered the objective
    cdef bint skipped_face  # whether Newton's method was over budget when last tried
    cdef bint has_correlation  # whether `now.correlation` is up to date
    cdef Py_ssize_t n_iter
    cdef list owned

    def __init__(
        self,
        values, starts, rows, basis,
        const double[::1] y,
        int p,
        const int32_t[::1] edges,
        const double[::1] weights,
        const int32_t[::1] anchors,
        GraphEngine engine,
        double l1,
    ):
        cdef int32_t[::1] labels = np.empty(2 * <Py_ssize_t>p, np.int32)
        self.owned = [y, edges, weights, anchors, labels, engine]
        self.y, self.design = &y[0], Design(values, starts, rows, basis, len(y), p)
        self.penalty.l1, self.penalty.n_edges = l1, weights.shape[0]
        if weights.shape[0]:
            self.penalty.edges, self.penalty.weights = &edges[0], &weights[0]
        self.face.region, self.face.parent = &labels[0], &labels[p]
        cdef double[::1] ones = np.ones(p)
        self.owned.append(ones)
        self.face.ones = &ones[0]
        if anchors.shape[0]:
            self.face.anchors, self.face.n_anchors = &anchors[0], anchors.shape[0]
        if engine is None:
            self.chain_workspace = self.allocate(tv1d_workspace_bytes(p, False) // 8)
        else:
            self.engine = engine.engine
        self.allocate_iterate(&self.now)
        self.allocate_iterate(&self.before)
        self.allocate_iterate(&self.trial)
        self.ahead, self.excess = self.allocate(p), self.allocate(p)
        self.curvature = self.design.squared_norm / p

    cdef double* allocate(self, Py_ssize_t n) except NULL:
        cdef double[::1] block = np.zeros(n)
        self.owned.append(block)
        return &block[0]

    cdef int allocate_iterate(self, Iterate* point) except -1:
        point.beta = self.allocate(self.design.p)
        point.residual = self.allocate(self.design.n)
        point.correlation = self.allocate(self.design.p)
        return 0

    cdef int prox(self, double* x, double scale) noexcept nogil:
        cdef double lam = scale * self.penalty.alpha
        cdef int status
        if self.engine == NULL:
            status = solve_tv1d(
                x, NULL, NULL, self.design.p, lam, x, self.chain_workspace, self.token
            )
        else:
            status = engine_solve(self.engine, x, lam, x, self.token)
        soft_threshold(x, self.design.p, scale * self.penalty.l1)
        return status

    cdef double penalty_at(self, const double* beta) noexcept nogil:
        cdef const int32_t* ends = self.penalty.edges
        cdef blas_int unit = 1, p = self.design.p
        cdef double variation = 0.0, size = dasum(&p, <double*>beta, &unit)
        cdef Py_ssize_t k
        for k in range(self.penalty.n_edges):
            variation += self.penalty.weights[k] * fabs(beta[ends[0]] - beta[ends[1]])
            ends += 2
        return (
            (self.penalty.alpha * variation if variation > 0 else 0.0)
            + (self.penalty.l1 * size if size > 0 else 0.0)
        )

    cdef double objective(self, const Iterate* point) noexcept nogil:
        cdef double loss = dot(point.residual, point.residual, self.design.n) / 2
        return loss + self.penalty_at(point.beta)

    cdef void accept_trial(self) noexcept nogil:
        self.before, self.now, self.trial = self.now, self.trial, self.before
        self.has_correlation = False

    cdef void find_correlation(self) noexcept nogil:
        if not self.has_correlation:
            self.design.correlate(self.now.residual, self.now.correlation)
            self.has_correlation = True

    cdef int step(self) noexcept nogil:
        # The residual and the correlation are affine in β, so they extrapolate with it.
        cdef Iterate now = self.now, before = self.before, trial = self.trial
        cdef Py_ssize_t n = self.design.n, p = self.design.p, i
        cdef double next_momentum = (1 + sqrt(1 + 4 * self.momentum**2)) / 2
        cdef double inertia = (self.momentum - 1) / next_momentum
        cdef double* ahead = self.ahead
        cdef double size, moved, changed, along, delta
        cdef double rounding = (16 * DBL_EPSILON)**2 * (
            dot(self.y, self.y, n)
            + self.design.squared_norm / p * dot(now.beta, now.beta, p)
        )
        self.find_correlation()
        for i in range(p):
            ahead[i] = now.beta[i] + inertia * (now.beta[i] - before.beta[i])
        while True:
            size = 1 / self.curvature
            for i in range(p):
                delta = now.correlation[i] - before.correlation[i]
                trial.beta[i] = ahead[i] + size * (now.correlation[i] + inertia * delta)
            if self.prox(trial.beta, size) or interrupted(self.token):
                return INTERRUPTED
            self.design.residual(self.y, trial.beta, trial.residual)
            moved = changed = along = 0.0
            for i in range(p):
                delta = trial.beta[i] - ahead[i]
                moved += delta * delta
                along += delta * (trial.beta[i] - now.beta[i])
            for i in range(n):
                delta = trial.residual[i] - now.residual[i]
                delta -= inertia * (now.residual[i] - before.residual[i])
                changed += delta * delta
            if not (
                changed > TOLERATED_CURVATURE * self.curvature * moved + rounding
                and self.curvature < self.design.squared_norm
            ):
                break
            self.curvature = min(changed / moved, self.design.squared_norm)
        self.gain = 0.0
        if changed > rounding:
            self.gain = self.curvature * moved / 2
            self.curvature = max(CURVATURE_DECAY * self.curvature, changed / moved)
            self.curvature = min(self.curvature, self.design.squared_norm)
        self.momentum = 1.0 if along < 0 else next_momentum
        self.accept_trial()
        return OK

    cdef bint can_afford_face(self) noexcept nogil:
        cdef Face* face = &self.face
        cdef Py_ssize_t n = self.design.n
        # Each step merges two regions. At most n can remain, and an eighth more merge.
        cdef double n_steps = 1 + max(face.size - n, 0) + face.size / 8.0
        return (
            face.size <= MAX_FACE_SIZE
            and n * face.size <= max(2 * self.design.values.shape[0], FREE_FACE_VALUES)
            and setup_work(face, self.design) + n_steps * step_work(face)
            <= self.budget
        )

    cdef int finish_face(self) noexcept nogil:
        cdef Face* face = &self.face
        cdef Py_ssize_t n = self.design.n, p = self.design.p
        find_regions(face, &self.penalty, self.now.beta, self.design.p)
        self.skipped_face = face.size > 0 and not self.can_afford_face()
        if self.skipped_face or face.size == 0:
            return OK
        memcpy(self.trial.beta, self.now.beta, p * sizeof(double))
        memcpy(self.trial.residual, self.now.residual, n * sizeof(double))
        cdef int status = descend_face(
            face, self.design, &self.penalty, self.trial.beta, self.trial.residual,
            self.token,
        )
        self.budget -= face.work
        # Near the optimum the gain is below the objective's rounding, yet worth having.
        if self.objective(&self.trial) <= self.objective(&self.now) * (1 + 1e-14):
            self.accept_trial()
            self.momentum = 1.0
        return status

    cdef int dual_norm_step(self, double t, double* increase) noexcept nogil:
        # The dual norm of v is the least t with prox(v, t) = 0. This is a step of
        # Newton's method toward it from below, for the correlation. That is scaled as
        # in a proximal step, so that the engine's last flow is a good start.
        cdef Py_ssize_t i, p = self.design.p
        cdef double* excess = self.excess
        cdef double scale = 1 / self.curvature, size
        self.find_correlation()
        for i in range(p):
            excess[i] = scale * self.now.correlation[i]
        if self.prox(excess, scale * t) or interrupted(self.token):
            return INTERRUPTED
        size = scale * self.penalty_at(excess)
        increase[0] = dot(excess, excess, p) / size if size > 0 else 0.0
        return OK

    cdef int find_gap(self, double enough) noexcept nogil:
        # residual / t is dual feasible once t reaches the dual norm. The search gives
        # up as soon as the gap exceeds `enough`.
        cdef Py_ssize_t p = self.design.p
        self.find_correlation()
        cdef double loss = dot(self.now.residual, self.now.residual, self.design.n) / 2
        cdef double penalty = self.penalty_at(self.now.beta)
        cdef double overlap = dot(self.now.correlation, self.now.beta, p)
        cdef double t = max(overlap / penalty, 1.0) if penalty > 0 else 1.0, increase
        for _ in range(MAX_DUAL_NORM_STEPS):
            self.gap = max(loss * (1 - 1 / t)**2 + penalty - overlap / t, 0.0)
            if self.gap > enough:
                return OK
            if self.dual_norm_step(t, &increase) != OK:
                return INTERRUPTED
            if increase <= 4 * DBL_EPSILON * t:
                return OK
            t += OVERSHOOT * increase
        self.gap = loss + penalty
        return OK

    cdef int take_steps(self, int count, Py_ssize_t max_iter) noexcept nogil:
        # Each step adds about twice its own nanoseconds to the budget.
        cdef double work = (
            self.design.values.shape[0] * (2.0 if self.design.is_dense else 6.0)
            + (80.0 if self.engine == NULL else 200.0) * self.penalty.n_edges
        )
        for _ in range(min(count, max_iter - self.n_iter)):
            if self.step() != OK:
                return INTERRUPTED
            self.n_iter += 1
            self.budget += work
        return OK

    cdef int continuation(self, Py_ssize_t max_iter) noexcept nogil:
        # From zero, a weak penalty splits β into many regions that are slow to fuse
        # again. So begin with the penalty that holds β at zero, and relax it in stages.
        # Newton's method goes first in each, so that the steps split few regions.
        cdef Penalty goal = self.penalty
        cdef double factor = 1.0, increase = 0.0
        cdef int status = OK
        for _ in range(MAX_DUAL_NORM_STEPS):
            status = self.dual_norm_step(factor, &increase)
            factor = min(factor + increase, 1 / DBL_EPSILON)
            if status != OK or increase < factor / 4:
                break
        while status == OK and factor > 1.5 * STAGE_RATIO and self.n_iter < max_iter:
            factor /= STAGE_RATIO
            self.penalty.alpha, self.penalty.l1 = factor * goal.alpha, factor * goal.l1
            for _ in range(MAX_STAGE_ROUNDS):
                status = self.finish_face() or self.take_steps(STEPS_A_ROUND, max_iter)
                if status != OK or not self.skipped_face:
                    break
        self.penalty = goal
        return status

    cdef int run(self, double tol, Py_ssize_t max_iter) noexcept nogil:
        cdef Py_ssize_t next_check = 0
        cdef int status = OK
        self.design.residual(self.y, self.trial.beta, self.trial.residual)
        self.accept_trial()
        self.momentum, self.budget = 1.0, INITIAL_BUDGET
        self.gap, self.n_iter = INFINITY, 0
        if dot(self.now.beta, self.now.beta, self.design.p) == 0:
            status = self.continuation(max_iter // 2)
        while status == OK and self.n_iter < max_iter:
            status = self.finish_face() or self.take_steps(1, max_iter)
            # The gap costs a step to compute, and is at least the last step's gain.
            if self.gain <= tol and self.n_iter >= next_check:
                next_check = self.n_iter + self.n_iter // 10
                status = status or self.find_gap(tol)
                if self.gap <= tol:
                    # Newton's method adds digits, and the gap holds for a better point.
                    if self.gap > 1e-12 * self.objective(&self.now):
                        return status or self.finish_face()
                    return status
            status = status or self.take_steps(STEPS_A_ROUND - 1, max_iter)
        return status or self.find_gap(INFINITY)

    def solve(self, double alpha, double[::1] beta, double tol, Py_ssize_t max_iter):
        """Improve `beta` in place until the gap is at most `tol`, for max_iter > 0.

        Returns the gap and the number of steps.
        """
        cdef Interrupt interrupt = Interrupt()
        cdef size_t n_bytes = self.design.p * sizeof(double)
        cdef int status
        self.token, self.penalty.alpha = &interrupt.token, alpha
        with nogil:
            memcpy(self.trial.beta, &beta[0], n_bytes)
            status = self.run(tol, max_iter)
            memcpy(&beta[0], self.now.beta, n_bytes)
        interrupt.check(status)
        return self.gap, self.n_iter

    def correlation(self):
        """Return Aᵀ (y − A β) at the last solution."""
        self.find_correlation()
        return np.array(<double[:self.design.p]>self.now.correlation)
