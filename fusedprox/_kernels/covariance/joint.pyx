"""Minimises Σ_k c_k (tr(S_k Θ_k) − log det Θ_k) plus the penalty of a pair operator.

As for one network, proximal gradient steps go first, and ADMM takes over if they are
slow. For U in the penalty's subdifferential at zero, Σ_k c_k (log det(S_k + U_k / c_k)
+ p) bounds the objective from below, and what the operator takes off its input is such
a U. Of each matrix only the upper triangle is read or written.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.covariance.admm cimport (
    CHECK_EVERY, MAX_GROWTH, Anderson, LogDetOperator, rho_factor,
)
from fusedprox._kernels.covariance.cholesky cimport Cholesky, copy_upper, mirror
from fusedprox._kernels.covariance.joint_penalty cimport PairOperator
from fusedprox._kernels.covariance.precision cimport proves_unbounded

cdef enum:
    WINDOW = 8  # This many gradient steps must cut the decrement by the next factor.
    LEAST_PROGRESS = 4

# A step that fails is cut by the first factor, until it is lost in rounding error.
cdef double BACKTRACK = 0.4, LEAST_STEP = 1e-12
cdef double RELAXATION = 1.7  # ADMM's; Eckstein and Bertsekas advise 1.5 to 1.8.


cdef class JointProblem:
    """A block of variables, and the best answer to it so far."""

    cdef Py_ssize_t n_classes, p
    cdef const double[:, :, ::1] S
    cdef const double[::1] c
    cdef const double[:, ::1] metric
    cdef PairOperator prox
    cdef Cholesky cholesky
    cdef double target  # for the gap

    cdef double[:, :, ::1] best  # positive definite
    cdef double objective, rounding  # at `best`, and the error it may have
    cdef double lower_bound
    cdef readonly Py_ssize_t n_iter
    # Whether to look for proof that there is no minimum, and whether it has been found.
    cdef public bint may_be_unbounded
    cdef readonly bint is_unbounded

    # The operator's last input, step and answer.
    cdef double[:, :, ::1] prox_input, candidate
    cdef double step

    def __init__(self, S, c, PairOperator prox, double tol):
        self.S, self.c, self.prox, self.metric = S, c, prox, prox.metric
        self.n_classes, self.p = prox.n_classes, prox.p
        self.cholesky = Cholesky(self.p)
        self.target = tol * self.p * self.n_classes
        variances = np.diagonal(S, axis1=1, axis2=2)
        self.best = np.eye(self.p) / variances[:, None]
        self.objective = c @ (1 + np.log(variances / self.metric)).sum(axis=1)
        self.rounding = 4 * DBL_EPSILON * self.p * self.n_classes
        self.lower_bound = -INFINITY
        self.prox_input, self.candidate = np.empty((2, *S.shape))

    cdef int shrink(self, double step, StopToken* token) noexcept nogil:
        self.step = step
        return self.prox.solve(self.prox_input, step, self.candidate, token)

    cdef double log_det(
        self, const double[:, :, ::1] x, double[:, :, ::1] inverse
    ) noexcept nogil:
        # Σ_k c_k log det x_k, scaled by the metric; -inf unless all are definite.
        # Writes their inverses too, unless that is None.
        cdef Py_ssize_t k
        cdef double total = 0
        for k in range(self.n_classes):
            if not self.cholesky.factorize(x[k]):
                return -INFINITY
            total += self.c[k] * self.cholesky.log_det(&self.metric[k, 0], 1)
            if inverse is not None:
                self.cholesky.invert(inverse[k], False)
        return total

    cdef void certify(self, double log_det) noexcept nogil:
        # Takes the operator's last step as a primal and a dual point, and keeps what
        # improves on the best.
        cdef Py_ssize_t i, j, k
        cdef double term, row_trace, to_dual, bound = 0, magnitude = 0
        cdef double linear_part = self.prox.penalty
        for k in range(self.n_classes):
            for i in range(self.p):
                row_trace = 0
                to_dual = self.metric[k, i] / (self.step * self.c[k])
                for j in range(i, self.p):
                    term = self.c[k] * self.S[k, i, j] * self.candidate[k, i, j]
                    row_trace += term if i == j else 2 * term
                    magnitude += fabs(term)
                    term = self.prox_input[k, i, j] - self.candidate[k, i, j]
                    self.cholesky.work[i, j] = (
                        self.S[k, i, j] + to_dual * (self.metric[k, j] * term)
                    )
                linear_part += row_trace
            bound += self.class_bound(k)
        self.lower_bound = max(self.lower_bound, bound)
        if linear_part - log_det < self.objective:
            self.objective = linear_part - log_det
            self.rounding = 8 * DBL_EPSILON * (magnitude + fabs(log_det))
            for k in range(self.n_classes):
                copy_upper(self.candidate[k], self.best[k])

    cdef double class_bound(self, Py_ssize_t k) noexcept nogil:
        # Class k's term, for the dual point that is in the factor's workspace.
        if not self.cholesky.factorize_work():
            return -INFINITY
        return self.c[k] * (self.cholesky.log_det(&self.metric[k, 0], -1) + self.p)

    cdef void bound_by_shrinking(self) noexcept nogil:
        # Far from the solution the dual point may be indefinite. Shrinking each S
        # toward its diagonal by the L1 term gives one that is definite if S is
        # semidefinite.
        cdef Py_ssize_t i, j, k
        cdef double kept, largest, bound = 0
        for k in range(self.n_classes):
            largest = 0
            for i in range(self.p):
                for j in range(i + 1, self.p):
                    largest = max(largest, self.c[k] * fabs(self.S[k, i, j]))
            kept = 1 - self.prox.lam / largest if largest > self.prox.lam else 0.0
            for i in range(self.p):
                for j in range(i, self.p):
                    self.cholesky.work[i, j] = self.S[k, i, j] * (kept if j > i else 1)
            bound += self.class_bound(k)
        self.lower_bound = max(self.lower_bound, bound)

    cdef double gap(self) noexcept nogil:
        return max(self.objective - self.lower_bound, 0.0) + self.rounding

    cdef bint is_solved(self) noexcept nogil:
        return self.is_unbounded or self.gap() <= max(self.target, 2 * self.rounding)

    @property
    def solved(self):
        """Whether the gap has met its target or rounding error, or nothing can."""
        return self.is_solved()

    def result(self):
        """Return the best answer, whole, and its gap."""
        cdef Py_ssize_t k
        with nogil:
            if not self.is_solved():
                self.bound_by_shrinking()
            for k in range(self.n_classes):
                mirror(&self.best[k, 0, 0], self.p, self.p)
        return np.asarray(self.best), self.gap()


cdef class JointSolver:
    """Improves `problem` from the positive definite `start`."""

    cdef JointProblem problem
    cdef Py_ssize_t n_classes, p
    cdef double[:, :, ::1] x, inverse

    def __init__(self, JointProblem problem, start):
        self.problem, self.n_classes, self.p = problem, problem.n_classes, problem.p
        self.x, self.inverse = start, np.empty_like(start)

    def run(self, Py_ssize_t max_iter, Interrupt interrupt):
        """Iterate until the solver stops, or the problem has had `max_iter`."""
        cdef int status
        with nogil:
            status = self.iterate(max_iter, &interrupt.token)
        interrupt.check(status)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        return OK


cdef class JointGradient(JointSolver):
    """Proximal gradient with Barzilai–Borwein steps. It moves `start` along."""

    cdef double[:, :, ::1] next_inverse
    # Of the move to the candidate: its squared length over the step, and its product
    # with the gradient of log det.
    cdef double decrement, slope

    def __init__(self, problem, start):
        super().__init__(problem, start)
        self.next_inverse = np.empty_like(start)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef double step = 1, least = INFINITY, least_before = INFINITY, next_log_det
        cdef double check_below = 10 * self.problem.target, slack
        cdef double log_det = self.problem.log_det(self.x, self.inverse)
        cdef bint is_last = False
        while step >= LEAST_STEP and not (is_last or self.problem.is_solved()):
            if self.propose(step, token) != OK:
                return INTERRUPTED
            next_log_det = self.problem.log_det(
                self.problem.candidate, self.next_inverse
            )
            # The step descends if the curvature along it is at most 2 / step.
            slack = 64 * DBL_EPSILON * (self.n_classes * self.p + fabs(log_det))
            if not log_det - next_log_det + self.slope <= self.decrement + slack:
                step *= BACKTRACK
                continue
            log_det, step = next_log_det, self.accept(step)
            self.problem.n_iter += 1
            least = min(least, self.decrement)
            is_last = self.problem.n_iter >= max_iter
            if self.problem.n_iter % WINDOW == 0:
                is_last |= LEAST_PROGRESS * least >= least_before
                least_before = least
            if is_last or self.decrement <= check_below:
                self.problem.certify(log_det)
                check_below = self.decrement * max(
                    self.problem.target / self.problem.gap(), 0.1
                )
        return OK

    cdef int propose(self, double step, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef const double[:, ::1] metric = self.problem.metric
        cdef const double[:, :, ::1] S = self.problem.S, x = self.x, W = self.inverse
        cdef double[:, :, ::1] z = self.problem.prox_input, new = self.problem.candidate
        cdef double factor, change, squares = 0, slope = 0
        for k in range(self.n_classes):
            for i in range(self.p):
                factor = step * self.problem.c[k] / metric[k, i]
                for j in range(i, self.p):
                    change = (S[k, i, j] - W[k, i, j]) / metric[k, j]
                    z[k, i, j] = x[k, i, j] - factor * change
        if self.problem.shrink(step, token) != OK:
            return INTERRUPTED
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    change = new[k, i, j] - x[k, i, j]
                    if change != 0:
                        factor = change if i == j else 2 * change
                        squares += (factor * metric[k, i]) * (change * metric[k, j])
                        slope += factor * self.problem.c[k] * W[k, i, j]
        self.decrement, self.slope = squares / step, slope
        return OK

    cdef double accept(self, double step) noexcept nogil:
        # Moves to the candidate, and returns the next step. Entries that the penalty
        # holds at zero do not count.
        cdef Py_ssize_t i, j, k
        cdef const double[:, ::1] metric = self.problem.metric
        cdef const double[:, :, ::1] new = self.problem.candidate
        cdef double secant, both, products = 0, squares = 0
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    if new[k, i, j] != 0 or self.x[k, i, j] != 0:
                        secant = self.inverse[k, i, j] - self.next_inverse[k, i, j]
                        secant *= self.problem.c[k]
                        both = secant if i == j else 2 * secant
                        products += both * (new[k, i, j] - self.x[k, i, j])
                        squares += (both / metric[k, i]) * (secant / metric[k, j])
                        self.x[k, i, j] = new[k, i, j]
            copy_upper(self.next_inverse[k], self.inverse[k])
        return products / squares if products > 0 and squares > 0 else step


cdef class JointAdmm(JointSolver):
    """The scheme of `AdmmSolver`, on V = Y + U in units where the metric is 1."""

    cdef LogDetOperator likelihood
    cdef Anderson anderson
    cdef double rho
    cdef double[:, :, ::1] v, y, residual, units
    cdef double[:, :, ::1] theta  # the likelihood's answer, in the units of S

    def __init__(self, JointProblem problem, start):
        super().__init__(problem, start)
        self.likelihood = LogDetOperator(problem.cholesky.work)
        self.anderson = Anderson(start.size)
        self.v, self.y, self.residual = np.zeros((3, *start.shape))
        roots = np.sqrt(problem.metric)
        self.units = roots[:, :, None] * roots[:, None]
        self.theta = np.empty_like(start)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef Py_ssize_t count = 0, next_balance = 1
        cdef double latest, ratio, squares = INFINITY, check_below = self.problem.target
        cdef bint is_kept, is_due, is_extrapolated = False
        self.begin()
        while self.problem.n_iter < max_iter:
            self.problem.n_iter += 1
            count += 1
            if self.penalty_step(token) != OK:
                return INTERRUPTED
            is_due = count % CHECK_EVERY == 0 or self.problem.n_iter == max_iter
            if is_due or self.rho * squares <= check_below:
                self.problem.certify(self.problem.log_det(self.problem.candidate, None))
                if self.problem.is_solved():
                    return OK
                ratio = self.problem.target / self.problem.gap()
                check_below = self.rho * squares * min(max(ratio, 1e-3), 0.5)
            # Changes of rho grow rarer, so that ADMM converges at a fixed one.
            if count == next_balance:
                next_balance += 2 + count // 4
                self.balance()
            latest = self.advance()
            if not latest < INFINITY:
                return OK
            if self.problem.may_be_unbounded and self.is_unbounded():
                self.problem.is_unbounded = True
                return OK
            is_kept = not is_extrapolated or latest <= MAX_GROWTH * squares
            if is_kept:
                squares = latest
            else:
                self.anderson.undo(&self.v[0, 0, 0])
            is_extrapolated = (
                is_kept
                and count + 1 != next_balance
                and self.anderson.extrapolate(&self.v[0, 0, 0], &self.residual[0, 0, 0])
            )
        return OK

    cdef void begin(self) noexcept nogil:
        # Y is the start, and U its gradient.
        cdef Py_ssize_t i, j, k
        cdef double units, gradient
        self.problem.log_det(self.x, self.inverse)
        self.rho = 1
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    units = self.units[k, i, j]
                    gradient = (self.problem.S[k, i, j] - self.inverse[k, i, j]) / units
                    gradient *= self.problem.c[k]
                    self.v[k, i, j] = self.x[k, i, j] * units - gradient

    cdef int penalty_step(self, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double[:, :, ::1] z = self.problem.prox_input, x = self.problem.candidate
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    z[k, i, j] = self.v[k, i, j] / self.units[k, i, j]
        if self.problem.shrink(1 / self.rho, token) != OK:
            return INTERRUPTED
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    self.y[k, i, j] = x[k, i, j] * self.units[k, i, j]
        return OK

    cdef void balance(self) noexcept nogil:
        # Changes rho so that ‖U‖ and ‖Y‖ are alike, and keeps the multiplier rho U.
        cdef Py_ssize_t i, size = self.n_classes * self.p * self.p
        cdef double* v = &self.v[0, 0, 0]
        cdef const double* y = &self.y[0, 0, 0]
        cdef double ratio, dual = 0, primal = 0
        for i in range(size):
            dual += (v[i] - y[i]) * (v[i] - y[i])
            primal += y[i] * y[i]
        ratio = rho_factor(sqrt(dual / primal))
        if ratio != 1:
            for i in range(size):
                v[i] = y[i] + (v[i] - y[i]) / ratio
            self.rho *= ratio
            self.anderson.n_seen = 0

    cdef bint is_unbounded(self) noexcept nogil:
        # Where there is no minimum, Θ grows along a direction that proves it.
        cdef Py_ssize_t i, j, k
        cdef double term, magnitude = 0
        cdef double linear_part = self.problem.prox.value(self.theta)
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    term = self.problem.S[k, i, j] * self.theta[k, i, j]
                    term *= self.problem.c[k]
                    linear_part += term if i == j else 2 * term
                    magnitude += fabs(term)
        return proves_unbounded(linear_part, magnitude)

    cdef double advance(self) noexcept nogil:
        # Takes the likelihood's step and moves V by the relaxed residual. Returns that
        # residual's squared length, or infinity if LAPACK fails.
        cdef Py_ssize_t i, j, k
        cdef double rho, residual, squares = 0
        for k in range(self.n_classes):
            rho = self.rho / self.problem.c[k]
            for i in range(self.p):
                for j in range(i, self.p):
                    self.likelihood.matrix[i, j] = rho * (
                        2 * self.y[k, i, j] - self.v[k, i, j]
                    ) - self.problem.S[k, i, j] / self.units[k, i, j]
            if not self.likelihood.solve(rho, &self.theta[k, 0, 0]):
                return INFINITY
            for i in range(self.p):
                for j in range(i, self.p):
                    residual = RELAXATION * (self.theta[k, i, j] - self.y[k, i, j])
                    self.theta[k, i, j] /= self.units[k, i, j]
                    self.residual[k, i, j] = residual
                    self.v[k, i, j] += residual
                    squares += residual * residual
        return 2 * squares
