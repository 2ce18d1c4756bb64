"""Penalised least squares by accelerated proximal gradient, stopped on a duality gap.

The method is FISTA (Beck and Teboulle, 2009) with the gradient restart of O'Donoghue
and Candès (2015). The step follows the curvature along the moves that are really made:
on sparse or piecewise-constant β that is far below the largest. Between rounds of such
steps, Newton's method finishes the present face, as often as its cost allows.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.glm.design cimport dot
from fusedprox._kernels.glm.face cimport Constraint, descend_face, face_work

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


cdef class LeastSquares:
    """Minimises ½ ‖y − A β‖² + penalty(β), for a y orthogonal to the design's basis."""

    def __init__(self, Design design not None, Penalty penalty not None, y):
        cdef Py_ssize_t p = design.p
        self.design, self.penalty, self.y, self.owned = design, penalty, y, []
        self.curvature, self.budget = design.squared_norm / p, INITIAL_BUDGET
        self.now, self.before = new_iterate(self), new_iterate(self)
        self.trial, self.certified = new_iterate(self), np.zeros(p)
        self.ahead, self.excess = allocate(self, p), allocate(self, p)
        self.face.region = <int32_t*>allocate(self, p, sizeof(int32_t))
        self.face.sign = allocate(self, p, sizeof(double), fill=1)
        self.face.descent = allocate(self, p)
        self.face.values = allocate(self, p + 1) + 1
        self.face.constraints = <Constraint*>allocate(
            self, penalty.max_constraints, sizeof(Constraint)
        )

    cdef int find_gap(self, double enough, double* dual_scale) noexcept nogil:
        cdef Py_ssize_t p = self.design.p
        find_correlation(self)
        cdef double loss = dot(self.now.residual, self.now.residual, self.design.n) / 2
        cdef double penalty = self.penalty.value(self.now.beta)
        cdef double overlap = dot(self.now.correlation, self.now.beta, p)
        cdef double t = max(overlap / penalty, 1.0) if penalty > 0 else 1.0, increase
        memcpy(&self.certified[0], self.now.beta, p * sizeof(double))
        dual_scale[0] = INFINITY
        for _ in range(MAX_DUAL_NORM_STEPS):
            self.gap = max(loss * (1 - 1 / t)**2 + penalty - overlap / t, 0.0)
            if self.gap > enough:
                return OK
            if dual_norm_step(self, t, &increase) != OK:
                return INTERRUPTED
            if increase <= 4 * DBL_EPSILON * t:
                dual_scale[0] = t
                return OK
            t += OVERSHOOT * increase
        self.gap = loss + penalty
        return OK

    cdef int run(
        self, const double* start, double tol, Py_ssize_t max_iter
    ) noexcept nogil:
        cdef double dual_scale
        cdef Py_ssize_t next_check = 0
        cdef int status = OK
        memcpy(self.trial.beta, start, self.design.p * sizeof(double))
        self.design.residual(&self.y[0], self.trial.beta, self.trial.residual)
        accept_trial(self)
        self.momentum, self.gap, self.n_iter = 1.0, INFINITY, 0
        if dot(self.now.beta, self.now.beta, self.design.p) == 0:
            status = continuation(self, max_iter // 2)
        while status == OK and self.n_iter < max_iter:
            status = finish_face(self) or take_steps(self, 1, max_iter)
            # The gap costs a step to compute, and is at least the last step's gain.
            if self.gain <= tol and self.n_iter >= next_check:
                next_check = self.n_iter + self.n_iter // 10
                status = status or self.find_gap(tol, &dual_scale)
                if self.gap <= tol:
                    # Newton's method adds digits, and the gap holds for a better point.
                    if self.gap > 1e-12 * objective(self, &self.now):
                        return status or finish_face(self)
                    return status
            status = status or take_steps(self, STEPS_A_ROUND - 1, max_iter)
        return status or self.find_gap(INFINITY, &dual_scale)

    def solve(self, double[::1] beta, double tol, Py_ssize_t max_iter):
        """Improve `beta` in place until the gap is at most `tol`, for max_iter > 0.

        Returns the gap and the number of steps.
        """
        cdef Interrupt interrupt = Interrupt()
        cdef int status
        self.token, self.budget = &interrupt.token, INITIAL_BUDGET
        with nogil:
            status = self.run(&beta[0], tol, max_iter)
            memcpy(&beta[0], self.now.beta, self.design.p * sizeof(double))
        interrupt.check(status)
        return self.gap, self.n_iter

    def correlation(self):
        """Return Aᵀ (y − A β) at the last solution."""
        find_correlation(self)
        return np.array(<double[:self.design.p]>self.now.correlation)


cdef double* allocate(
    LeastSquares self, Py_ssize_t count, size_t size=sizeof(double), double fill=0
) except NULL:
    cdef double[::1] block = np.full(count * size // sizeof(double) + 1, fill)
    self.owned.append(block)
    return &block[0]


cdef Iterate new_iterate(LeastSquares self) except *:
    cdef Py_ssize_t n = self.design.n, p = self.design.p
    return Iterate(allocate(self, p), allocate(self, n), allocate(self, p))


cdef double objective(LeastSquares self, const Iterate* point) noexcept nogil:
    cdef double loss = dot(point.residual, point.residual, self.design.n) / 2
    return loss + self.penalty.value(point.beta)


cdef void accept_trial(LeastSquares self) noexcept nogil:
    self.before, self.now, self.trial = self.now, self.trial, self.before
    self.has_correlation = False


cdef void find_correlation(LeastSquares self) noexcept nogil:
    if not self.has_correlation:
        self.design.correlate(self.now.residual, self.now.correlation)
        self.has_correlation = True


cdef int step(LeastSquares self) noexcept nogil:
    # The residual and the correlation are affine in β, so they extrapolate with it.
    cdef Iterate now = self.now, before = self.before, trial = self.trial
    cdef Py_ssize_t n = self.design.n, p = self.design.p, i
    cdef double next_momentum = (1 + sqrt(1 + 4 * self.momentum**2)) / 2
    cdef double inertia = (self.momentum - 1) / next_momentum
    cdef double* ahead = self.ahead
    cdef int status
    cdef double size, moved, changed, along, delta
    cdef double rounding = (16 * DBL_EPSILON)**2 * (
        dot(&self.y[0], &self.y[0], n)
        + self.design.squared_norm / p * dot(now.beta, now.beta, p)
    )
    find_correlation(self)
    for i in range(p):
        ahead[i] = now.beta[i] + inertia * (now.beta[i] - before.beta[i])
    while True:
        size = 1 / self.curvature
        for i in range(p):
            delta = now.correlation[i] - before.correlation[i]
            trial.beta[i] = ahead[i] + size * (now.correlation[i] + inertia * delta)
        status = self.penalty.prox(trial.beta, size, self.token)
        if status or interrupted(self.token):
            return INTERRUPTED
        self.design.residual(&self.y[0], trial.beta, trial.residual)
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
    accept_trial(self)
    return OK


cdef bint can_afford_face(LeastSquares self) noexcept nogil:
    cdef Face* face = &self.face
    cdef Py_ssize_t n = self.design.n
    # Each step merges two regions. At most n can remain, and an eighth more merge.
    cdef double n_steps = 1 + max(face.size - n, 0) + face.size / 8.0
    return (
        face.size <= MAX_FACE_SIZE
        and n * face.size <= max(2 * self.design.values.shape[0], FREE_FACE_VALUES)
        and face_work(face, self.design, n_steps) <= self.budget
    )


cdef int finish_face(LeastSquares self) noexcept nogil:
    cdef Face* face = &self.face
    cdef Py_ssize_t n = self.design.n, p = self.design.p
    face.size, face.n_constraints = 0, 0
    memset(face.descent, 0, p * sizeof(double))
    self.penalty.find_face(self.now.beta, face)
    self.skipped_face = face.size > 0 and not can_afford_face(self)
    if self.skipped_face or face.size == 0:
        return OK
    memcpy(self.trial.beta, self.now.beta, p * sizeof(double))
    memcpy(self.trial.residual, self.now.residual, n * sizeof(double))
    cdef int n_active = descend_face(
        face, self.design, self.trial.beta, self.trial.residual, self.token
    )
    if n_active < 0:
        return n_active
    self.budget -= face_work(face, self.design, n_active)
    # Near the optimum the gain is below the objective's rounding, yet worth having.
    if objective(self, &self.trial) <= objective(self, &self.now) * (1 + 1e-14):
        accept_trial(self)
        self.momentum = 1.0
    return OK


cdef int dual_norm_step(LeastSquares self, double t, double* increase) noexcept nogil:
    # The correlation is scaled as in a proximal step, so that an operator which
    # starts from its last solution starts well.
    cdef double step = 1 / self.curvature
    cdef Py_ssize_t i
    find_correlation(self)
    for i in range(self.design.p):
        self.excess[i] = step * self.now.correlation[i]
    if self.penalty.dual_shortfall(self.excess, step, t, increase, self.token):
        return INTERRUPTED
    return INTERRUPTED if interrupted(self.token) else OK


cdef int take_steps(LeastSquares self, int count, Py_ssize_t max_iter) noexcept nogil:
    # Each step adds about twice its own nanoseconds to the budget.
    cdef double work = self.penalty.prox_work
    work += self.design.values.shape[0] * (2.0 if self.design.is_dense else 6.0)
    for _ in range(min(count, max_iter - self.n_iter)):
        if step(self) != OK:
            return INTERRUPTED
        self.n_iter += 1
        self.budget += work
    return OK


cdef int continuation(LeastSquares self, Py_ssize_t max_iter) noexcept nogil:
    # From zero, a weak penalty splits β into many regions that are slow to fuse
    # again. So begin with the penalty that holds β at zero, and relax it in stages.
    # Newton's method goes first in each, so that the steps split few regions.
    cdef double factor = 1.0, increase = 0.0
    cdef int status = OK
    for _ in range(MAX_DUAL_NORM_STEPS):
        status = dual_norm_step(self, factor, &increase)
        factor = min(factor + increase, 1 / DBL_EPSILON)
        if status != OK or increase < factor / 4:
            break
    while status == OK and factor > 1.5 * STAGE_RATIO and self.n_iter < max_iter:
        factor /= STAGE_RATIO
        self.penalty.factor = factor
        for _ in range(MAX_STAGE_ROUNDS):
            status = finish_face(self) or take_steps(self, STEPS_A_ROUND, max_iter)
            if status != OK or not self.skipped_face:
                break
    self.penalty.factor = 1
    return status
