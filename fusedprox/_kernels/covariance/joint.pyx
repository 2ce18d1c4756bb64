"""Minimises Σ_k c_k (tr(S_k Θ_k) − log det Θ_k) plus the penalty of a pair operator.

As for one network, proximal gradient steps go first, and ADMM takes over if they are
slow. For U in the penalty's subdifferential at zero, Σ_k c_k (log det(S_k + U_k / c_k)
+ p) bounds the objective from below, and what the operator takes off its input is such
a U. Outside ADMM, only the upper triangle of a matrix is read or written.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs
from libc.string cimport memset

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.covariance.admm cimport Admm
from fusedprox._kernels.covariance.cholesky cimport Cholesky, copy_upper, mirror
from fusedprox._kernels.covariance.joint_penalty cimport PairOperator
from fusedprox._kernels.covariance.precision cimport Problem, Solver, shrink_to_diagonal

cdef enum:
    WINDOW = 8  # This many gradient steps must cut the decrement by the next factor.
    LEAST_PROGRESS = 4
    LANES = 64  # Sums are kept in this many parts, so that they can be vectorised.

# A step that fails is cut by the first factor, until it is lost in rounding error.
cdef double BACKTRACK = 0.4, LEAST_STEP = 1e-12

cdef bint has_avx2 = use_avx2()


cdef class JointProblem(Problem):
    """A block of variables, and the best answer to it so far."""

    cdef Py_ssize_t n_classes, p
    cdef const double[:, :, ::1] S
    cdef const double[::1] c
    cdef const double[:, ::1] metric
    cdef PairOperator prox
    cdef Cholesky cholesky
    cdef double[:, :, ::1] best  # positive definite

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

    cdef double trace(
        self, const double[:, :, ::1] x, double* magnitude
    ) noexcept nogil:
        # Returns Σ_k c_k tr(S_k x_k), and adds the sizes of its terms to `magnitude`.
        cdef Py_ssize_t i, j, k
        cdef double term, row_trace, row_size, total = 0
        for k in range(self.n_classes):
            for i in range(self.p):
                row_trace = row_size = 0
                for j in range(i, self.p):
                    term = self.S[k, i, j] * x[k, i, j]
                    row_trace += term if i == j else 2 * term
                    row_size += fabs(term)
                total += self.c[k] * row_trace
                magnitude[0] += self.c[k] * row_size
        return total

    cdef void certify(self, double log_det) noexcept nogil:
        # Takes the operator's last step as a primal and a dual point, and keeps what
        # improves on the best.
        cdef Py_ssize_t i, j, k
        cdef double term, to_dual, bound = 0, magnitude = 0
        cdef double linear_part = self.trace(self.candidate, &magnitude)
        linear_part += self.prox.value(self.candidate)
        for k in range(self.n_classes):
            for i in range(self.p):
                to_dual = self.metric[k, i] / (self.step * self.c[k])
                for j in range(i, self.p):
                    term = self.prox_input[k, i, j] - self.candidate[k, i, j]
                    self.cholesky.work[i, j] = (
                        self.S[k, i, j] + to_dual * (self.metric[k, j] * term)
                    )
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

    def result(self):
        """Return the best answer, whole, and its gap."""
        cdef Py_ssize_t k
        cdef double limit, bound = 0
        with nogil:
            if not self.is_solved():
                for k in range(self.n_classes):
                    limit = self.prox.lam / self.c[k]
                    shrink_to_diagonal(self.S[k], limit, self.cholesky.work)
                    bound += self.class_bound(k)
                self.lower_bound = max(self.lower_bound, bound)
            for k in range(self.n_classes):
                mirror(&self.best[k, 0, 0], self.p, self.p)
        return np.asarray(self.best), self.gap()


cdef struct Move:
    # Sums over the entries of a change D in Θ, where the gradient changes by E.
    double length  # ‖D‖², in the metric
    double slope  # the product of D with the gradient of log det
    double curvature  # the product of D with E
    double response  # ‖E‖², in the dual metric, where Θ is not held at zero


cdef struct Change:
    # One class's matrices before and after a move, its metric and its weight.
    Py_ssize_t p
    const double* x
    const double* next_x
    const double* inverse
    const double* next_inverse
    const double* metric
    const double* reciprocals
    double c


cdef inline void add_class(Change of, Move* move) noexcept nogil:
    cdef double sums[4][LANES]
    cdef Py_ssize_t a, i, j, n, place
    cdef double copies, change, secant, response, own, own_reciprocal
    memset(sums, 0, sizeof(sums))
    for i in range(of.p):
        j, own, own_reciprocal = i, of.metric[i], of.reciprocals[i]
        while j < of.p:
            # The diagonal entry goes alone, as it has no mirror image.
            n = 1 if j == i else min(<Py_ssize_t>LANES, of.p - j)
            copies = 1 if j == i else 2
            place = i * of.p + j
            for a in range(n):
                change = of.next_x[place + a] - of.x[place + a]
                secant = of.inverse[place + a] - of.next_inverse[place + a]
                response = (secant * own_reciprocal) * (secant * of.reciprocals[j + a])
                if fabs(of.x[place + a]) + fabs(of.next_x[place + a]) == 0:
                    response = 0
                sums[0][a] += copies * (change * own) * (change * of.metric[j + a])
                sums[1][a] += copies * change * of.inverse[place + a]
                sums[2][a] += copies * change * secant
                sums[3][a] += copies * response
            j += n
    for a in range(LANES):
        move.length += sums[0][a]
        move.slope += of.c * sums[1][a]
        move.curvature += of.c * sums[2][a]
        move.response += of.c * of.c * sums[3][a]


cdef avx2_void add_class_avx2(Change of, Move* move) noexcept nogil:
    add_class(of, move)


cdef class JointGradient(Solver):
    """Proximal gradient with Barzilai–Borwein steps. It uses up `start`."""

    cdef JointProblem problem
    cdef Py_ssize_t n_classes, p
    cdef double[:, :, ::1] x, inverse, next_inverse
    cdef double[:, ::1] reciprocals  # of the metric

    def __init__(self, JointProblem problem, start):
        self.problem, self.n_classes, self.p = problem, problem.n_classes, problem.p
        self.x = start
        self.inverse, self.next_inverse = np.empty((2, *start.shape))
        self.reciprocals = np.reciprocal(problem.metric)

    @property
    def position(self):
        """Where the steps have arrived, which is positive definite."""
        return np.asarray(self.x)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef double step = 1, least = INFINITY, least_before = INFINITY, next_log_det
        cdef double check_below = 10 * self.problem.target, slack, decrement
        cdef double log_det = self.problem.log_det(self.x, self.inverse)
        cdef bint is_last = False
        cdef Move move
        while step >= LEAST_STEP and not (is_last or self.problem.is_solved()):
            if self.propose(step, token) != OK:
                return INTERRUPTED
            next_log_det = self.problem.log_det(
                self.problem.candidate, self.next_inverse
            )
            if next_log_det == -INFINITY:
                step *= BACKTRACK
                continue
            move = self.measure()
            decrement = move.length / step
            # The step descends if the curvature along it is at most 2 / step.
            slack = 64 * DBL_EPSILON * (self.n_classes * self.p + fabs(log_det))
            if not log_det - next_log_det + move.slope <= decrement + slack:
                step *= BACKTRACK
                continue
            log_det = next_log_det
            if move.curvature > 0 and move.response > 0:
                step = move.curvature / move.response

            self.problem.n_iter += 1
            least = min(least, decrement)
            is_last = self.problem.n_iter >= max_iter
            if self.problem.n_iter % WINDOW == 0:
                is_last |= LEAST_PROGRESS * least >= least_before
                least_before = least
            if is_last or decrement <= check_below:
                self.problem.certify(log_det)
                check_below = decrement * max(
                    self.problem.target / self.problem.gap(), 0.1
                )
            self.x, self.problem.candidate = self.problem.candidate, self.x
            self.inverse, self.next_inverse = self.next_inverse, self.inverse
        return OK

    cdef int propose(self, double step, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j, k, p = self.p
        # Local views let the compiler vectorise the loop.
        cdef const double[:, ::1] scale = self.reciprocals
        cdef const double[:, :, ::1] S = self.problem.S, x = self.x, W = self.inverse
        cdef double[:, :, ::1] z = self.problem.prox_input
        cdef double factor, gradient
        for k in range(self.n_classes):
            for i in range(p):
                factor = step * self.problem.c[k] * scale[k, i]
                for j in range(i, p):
                    gradient = (S[k, i, j] - W[k, i, j]) * scale[k, j]
                    z[k, i, j] = x[k, i, j] - factor * gradient
        return self.problem.shrink(step, token)

    cdef Move measure(self) noexcept nogil:
        cdef Py_ssize_t k
        cdef Move move = Move(0, 0, 0, 0)
        cdef Change change
        for k in range(self.n_classes):
            change = Change(
                self.p, &self.x[k, 0, 0], &self.problem.candidate[k, 0, 0],
                &self.inverse[k, 0, 0], &self.next_inverse[k, 0, 0],
                &self.problem.metric[k, 0], &self.reciprocals[k, 0], self.problem.c[k],
            )
            if has_avx2:
                add_class_avx2(change, &move)
            else:
                add_class(change, &move)
        return move


cdef class JointAdmm(Admm):
    """Improves `problem` from the positive definite `start`."""

    cdef JointProblem problem
    cdef Py_ssize_t n_classes, p
    cdef const double[:, :, ::1] start, units

    def __init__(self, JointProblem problem, start):
        super().__init__(problem, problem.n_classes, problem.cholesky.work)
        self.problem, self.n_classes, self.p = problem, problem.n_classes, problem.p
        roots = np.sqrt(problem.metric)
        self.start, self.units = start, roots[:, :, None] * roots[:, None]

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double[:, :, ::1] inverse = self.problem.candidate  # which is free for now
        cdef double entry, gradient
        self.problem.log_det(self.start, inverse)
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    gradient = self.problem.S[k, i, j] - inverse[k, i, j]
                    gradient *= self.problem.c[k] / self.units[k, i, j]
                    entry = self.start[k, i, j] * self.units[k, i, j]
                    self.theta[k, i, j] = self.theta[k, j, i] = entry
                    self.v[k, i, j] = self.v[k, j, i] = entry - gradient

    cdef void unscale(self, const double[:, :, ::1] matrices) noexcept nogil:
        # Makes them the operator's input, in the units of S.
        cdef Py_ssize_t i, j, k
        cdef double[:, :, ::1] z = self.problem.prox_input
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    z[k, i, j] = matrices[k, i, j] / self.units[k, i, j]

    cdef int penalty_step(self, double tolerance, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef const double[:, :, ::1] x = self.problem.candidate
        self.unscale(self.v)
        if self.problem.shrink(1 / self.rho, token) != OK:
            return INTERRUPTED
        for k in range(self.n_classes):
            for i in range(self.p):
                for j in range(i, self.p):
                    self.y[k, i, j] = x[k, i, j] * self.units[k, i, j]
            mirror(&self.y[k, 0, 0], self.p, self.p)
        return OK

    cdef bint likelihood_step(self) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double rho
        for k in range(self.n_classes):
            rho = self.rho / self.problem.c[k]
            for i in range(self.p):
                for j in range(i, self.p):
                    self.likelihood.matrix[i, j] = rho * (
                        2 * self.y[k, i, j] - self.v[k, i, j]
                    ) - self.problem.S[k, i, j] / self.units[k, i, j]
            if not self.likelihood.solve(rho, &self.theta[k, 0, 0]):
                return False
        return True

    cdef double linear_part(self, double* magnitude) noexcept nogil:
        self.unscale(self.theta)
        return self.problem.trace(self.problem.prox_input, magnitude) + (
            self.problem.prox.value(self.problem.prox_input)
        )

    cdef int certify(self, double tolerance, StopToken* token) noexcept nogil:
        if self.penalty_step(tolerance, token) != OK:
            return INTERRUPTED
        self.problem.certify(self.problem.log_det(self.problem.candidate, None))
        return OK
