"""Fused lasso regression by accelerated proximal gradient, stopped on a duality gap.

The method is FISTA (Beck and Teboulle, 2009) with the gradient restart of O'Donoghue
and Candès (2015). The step follows the curvature along the moves that are really made:
on piecewise-constant β that is far below the largest. Between rounds of such steps,
Newton's method finishes the present face, as often as its cost allows.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy

from fusedprox._kernels.glm.fused_lasso_face cimport (
    Face,
    descend_face,
    find_regions,
    setup_work,
    step_work,
)
from fusedprox._kernels.glm.fused_lasso_problem cimport (
    Design,
    Penalty,
    correlate,
    dot,
    find_residual,
    penalty_of,
)
from fusedprox._kernels.graph_tv.engine cimport Engine, GraphEngine, engine_solve
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.prox.tv1d cimport (
    soft_threshold,
    solve_tv1d,
    tv1d_workspace_bytes,
)

cdef enum:
    STEPS_A_ROUND = 2
    MAX_STAGE_ROUNDS = 6
    MAX_DUAL_NORM_STEPS = 30
    # A face's factorisation cannot be interrupted, and its columns are held dense.
    MAX_FACE_SIZE = 2000
    FREE_FACE_VALUES = 1 << 22

# Nanoseconds that Newton's method may spend before any step has earned them.
cdef double FREE_WORK = 1e5
# Each stage divides the penalty by this ratio.
cdef double STAGE_RATIO = 2
# A step still descends at up to twice the curvature that it was sized for.
cdef double TOLERATED_CURVATURE = 1.5


cdef struct Point:
    double* beta
    double* residual  # y − A β
    double* pull  # Aᵀ residual


cdef class FusedLassoSolver:
    """Minimises ½ ‖y − A β‖² + alpha Σ w_e |β_i − β_j| + l1 ‖β‖₁ for many alphas.

    A is the matrix of `values`, with the span of `basis` projected out: see `Design`.
    If l1 is zero, A must annul the indicator of each component, and `anchors` has a
    feature of each. `engine` is None for the plain chain.
    """

    cdef Design design
    cdef Penalty penalty
    cdef Face face
    cdef Point now, before, trial
    cdef const double* y
    cdef double* scratch
    cdef void* chain_workspace
    cdef Engine* engine
    cdef StopToken* token
    cdef double curvature, momentum, credit, gap
    cdef double gain  # roughly, how far the last step lowered the objective
    cdef bint skipped_face  # whether Newton's method was too dear, when last tried
    cdef bint has_pull  # whether `now.pull` is up to date
    cdef Py_ssize_t n_iter
    cdef list owned

    def __init__(
        self,
        const double[::1] values,
        const Py_ssize_t[::1] starts,
        const Py_ssize_t[::1] rows,
        const double[::1] basis,
        const double[::1] y,
        int p,
        const int32_t[::1] edges,
        const double[::1] weights,
        const int32_t[::1] anchors,
        GraphEngine engine,
        double l1,
    ):
        cdef int n = y.shape[0]
        cdef int32_t[::1] labels = np.empty(2 * <Py_ssize_t>p, np.int32)
        self.owned = [values, starts, rows, basis, y, edges, weights, anchors]
        self.owned += [labels, engine]
        self.y = &y[0]
        self.design.n, self.design.p, self.design.q = n, p, basis.shape[0] // n
        self.design.n_values = values.shape[0]
        if values.shape[0]:
            self.design.values = &values[0]
            # Not by NumPy's BLAS, whose threads would then spin beside SciPy's.
            self.design.squared_norm = np.einsum("i,i", values, values)
        if starts is not None:
            self.design.starts = &starts[0]
            self.design.rows = &rows[0] if rows.shape[0] else NULL
        if basis.shape[0]:
            self.design.basis = &basis[0]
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
        self.allocate_point(&self.now)
        self.allocate_point(&self.before)
        self.allocate_point(&self.trial)
        self.scratch = self.allocate(p)
        # Any step suits a matrix of zeros.
        self.design.squared_norm = max(self.design.squared_norm, 1e-100)
        self.curvature = self.design.squared_norm / p

    cdef double* allocate(self, Py_ssize_t n) except NULL:
        cdef double[::1] block = np.zeros(n)
        self.owned.append(block)
        return &block[0]

    cdef int allocate_point(self, Point* point) except -1:
        point.beta = self.allocate(self.design.p)
        point.residual = self.allocate(self.design.n)
        point.pull = self.allocate(self.design.p)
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

    cdef double objective(self, const Point* point) noexcept nogil:
        return (
            dot(point.residual, point.residual, self.design.n) / 2
            + penalty_of(&self.penalty, point.beta, self.design.p)
        )

    cdef void accept_trial(self) noexcept nogil:
        self.before, self.now, self.trial = self.now, self.trial, self.before
        self.has_pull = False

    cdef void find_pull(self) noexcept nogil:
        if not self.has_pull:
            correlate(&self.design, self.now.residual, self.now.pull)
            self.has_pull = True

    cdef int step(self) noexcept nogil:
        # The residual and the pull are linear in β, so they extrapolate with it.
        cdef Point now = self.now, before = self.before, trial = self.trial
        cdef Py_ssize_t n = self.design.n, p = self.design.p, i
        cdef double next_momentum = (1 + sqrt(1 + 4 * self.momentum**2)) / 2
        cdef double push = (self.momentum - 1) / next_momentum
        cdef double* ahead = self.scratch
        cdef double size, moved, changed, along, delta
        cdef double rounding = (16 * DBL_EPSILON)**2 * (
            dot(self.y, self.y, n)
            + self.design.squared_norm / p * dot(now.beta, now.beta, p)
        )
        self.find_pull()
        for i in range(p):
            ahead[i] = now.beta[i] + push * (now.beta[i] - before.beta[i])
        while True:
            size = 1 / self.curvature
            for i in range(p):
                trial.beta[i] = ahead[i] + size * (
                    now.pull[i] + push * (now.pull[i] - before.pull[i])
                )
            if self.prox(trial.beta, size) or interrupted(self.token):
                return INTERRUPTED
            find_residual(&self.design, self.y, trial.beta, trial.residual)
            moved = changed = along = 0.0
            for i in range(p):
                delta = trial.beta[i] - ahead[i]
                moved += delta * delta
                along += delta * (trial.beta[i] - now.beta[i])
            for i in range(n):
                delta = trial.residual[i] - now.residual[i]
                delta -= push * (now.residual[i] - before.residual[i])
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
            self.curvature = min(
                max(0.9 * self.curvature, changed / moved), self.design.squared_norm
            )
        self.momentum = 1.0 if along < 0 else next_momentum
        self.accept_trial()
        return OK

    cdef bint can_afford_face(self) noexcept nogil:
        cdef Face* face = &self.face
        cdef Py_ssize_t n = self.design.n
        # Regions beyond the number of rows must go, one a step, and some others will.
        cdef double n_steps = 1 + max(face.size - n, 0) + face.size / 8.0
        return (
            face.size <= MAX_FACE_SIZE
            and n * face.size <= max(2 * self.design.n_values, FREE_FACE_VALUES)
            and setup_work(face, &self.design) + n_steps * step_work(face)
            <= self.credit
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
            face, &self.design, &self.penalty, self.trial.beta, self.trial.residual,
            self.token,
        )
        self.credit -= face.work
        # Near the optimum the gain is below the objective's rounding, yet worth having.
        if self.objective(&self.trial) <= self.objective(&self.now) * (1 + 1e-14):
            self.accept_trial()
            self.momentum = 1.0
        return status

    cdef int find_rise(self, double t, double* rise) noexcept nogil:
        # The dual norm of the pull is the least t with prox(pull, t) = 0. This is a
        # step of Newton's method, which nears it from below. At the scale of a proximal
        # step, the engine's last flow is a good start.
        cdef Py_ssize_t i, p = self.design.p
        cdef double* excess = self.scratch
        cdef double scale = 1 / self.curvature, size
        self.find_pull()
        for i in range(p):
            excess[i] = scale * self.now.pull[i]
        if self.prox(excess, scale * t) or interrupted(self.token):
            return INTERRUPTED
        size = scale * penalty_of(&self.penalty, excess, p)
        rise[0] = dot(excess, excess, p) / size if size > 0 else 0.0
        return OK

    cdef int find_gap(self, double enough) noexcept nogil:
        # residual / t is dual feasible once t reaches the dual norm. The search gives
        # up as soon as the gap exceeds `enough`.
        cdef Py_ssize_t p = self.design.p
        self.find_pull()
        cdef double loss = dot(self.now.residual, self.now.residual, self.design.n) / 2
        cdef double penalty = penalty_of(&self.penalty, self.now.beta, p)
        cdef double overlap = dot(self.now.pull, self.now.beta, p)
        cdef double t = max(overlap / penalty, 1.0) if penalty > 0 else 1.0, rise
        for _ in range(MAX_DUAL_NORM_STEPS):
            self.gap = max(loss * (1 - 1 / t)**2 + penalty - overlap / t, 0.0)
            if self.gap > enough:
                return OK
            if self.find_rise(t, &rise) != OK:
                return INTERRUPTED
            if rise <= 4 * DBL_EPSILON * t:
                return OK
            t += 1.25 * rise  # to pass the root rather than creep up on it
        self.gap = loss + penalty
        return OK

    cdef int take_steps(self, int count, Py_ssize_t max_iter) noexcept nogil:
        # Each earns Newton's method about twice its own time.
        cdef double work = (
            self.design.n_values * (2.0 if self.design.starts == NULL else 6.0)
            + (80.0 if self.engine == NULL else 200.0) * self.penalty.n_edges
        )
        for _ in range(min(count, max_iter - self.n_iter)):
            if self.step() != OK:
                return INTERRUPTED
            self.n_iter += 1
            self.credit += work
        return OK

    cdef int approach(self, Py_ssize_t max_iter) noexcept nogil:
        # From zero, a weak penalty lets β shatter into regions that are slow to fuse
        # again. So begin with the penalty that holds β at zero, and relax it in stages.
        # Newton's method goes first: it takes up the slack, and the steps split little.
        cdef Penalty goal = self.penalty
        cdef double factor = 1.0, rise = 0.0
        cdef int status = OK
        for _ in range(MAX_DUAL_NORM_STEPS):
            status = self.find_rise(factor, &rise)
            factor = min(factor + rise, 1 / DBL_EPSILON)
            if status != OK or rise < factor / 4:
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
        find_residual(&self.design, self.y, self.trial.beta, self.trial.residual)
        self.accept_trial()
        self.momentum, self.credit, self.gap, self.n_iter = 1.0, FREE_WORK, INFINITY, 0
        if dot(self.now.beta, self.now.beta, self.design.p) == 0:
            status = self.approach(max_iter // 2)
        while status == OK and self.n_iter < max_iter:
            status = self.finish_face() or self.take_steps(1, max_iter)
            # The gap costs as much as a step, and is no less than a step can gain.
            if self.gain <= tol and self.n_iter >= next_check:
                next_check = self.n_iter + self.n_iter // 10
                status = status or self.find_gap(tol)
                if self.gap <= tol:
                    # Newton's method adds digits, and the gap bounds a lower point too.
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

    def pull(self):
        """Return Aᵀ (y − A β) at the last solution."""
        self.find_pull()
        return np.array(<double[:self.design.p]>self.now.pull)
