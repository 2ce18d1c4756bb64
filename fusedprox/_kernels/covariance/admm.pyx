"""ADMM for the graphical model, split as Θ (for the likelihood) = Y (for the penalty).

In the single loop Y is any square matrix, so its step is the row operator. In the
paper's nested scheme Y is symmetric, and its step is the degree operator. Either way
the answer is read by one step of the degree operator, which has exact ties and zeros.

The whole state is V = Y + U, for the scaled multiplier U, and an iteration is a map
of V that Anderson acceleration speeds up. V, Y and Θ are held whole, and in units
where the metric is 1.
"""

import numpy as np

cimport cython
from libc.math cimport copysign, fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dposv, dsyevd

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.prox.degree cimport RowOperator
from fusedprox._kernels.covariance.cholesky cimport mirror
from fusedprox._kernels.covariance.precision cimport (
    PrecisionProblem, Solver, proves_unbounded,
)

cdef enum:
    MEMORY = 6  # Anderson's steps; each holds two matrices.
    MAX_SWEEPS = 200  # of the degree operator, whose next call goes on from there

# These keep steps that are nearly parallel from getting huge coefficients.
cdef double RIDGE = 1e-9, MAX_COEFFICIENT = 1e6
cdef double RELAXATION = 1.7  # Eckstein and Bertsekas advise 1.5 to 1.8.
# The degree operator's gap, as a share of the last squared residual, and a guess at
# the first squared residual for each variable.
cdef double INEXACTNESS = 0.01, FIRST_RESIDUAL = 0.01
# A change of rho restarts the acceleration, so rho stays while ‖U‖ / ‖Y‖ is in here.
cdef double LEAST_RATIO = 0.6, GREATEST_RATIO = 1.6


@cython.final
cdef class Anderson:
    """Accelerates x → g(x) by the mix of its last steps whose residual is least."""

    def __init__(self, Py_ssize_t n):
        self.last_image, self.last_residual = np.empty((2, n))
        self.image_changes, self.residual_changes = np.empty((2, MEMORY, n))
        self.gram, self.system = np.empty((2, MEMORY, MEMORY))
        self.products, self.coefficients = np.empty((2, MEMORY))

    cdef void undo(self, double* image) noexcept nogil:
        memcpy(image, &self.last_image[0], self.last_image.shape[0] * sizeof(double))
        self.n_seen = 0

    cdef bint extrapolate(self, double* image, double* residual) noexcept nogil:
        cdef blas_int n = <blas_int>self.last_image.shape[0], memory = MEMORY, info
        cdef blas_int used = <blas_int>min(self.n_seen, memory), unit = 1
        cdef Py_ssize_t i, newest = (self.n_seen + memory - 1) % memory
        cdef double one = 1, zero = 0, minus_one = -1
        self.n_seen += 1
        if used:
            for i in range(n):
                self.image_changes[newest, i] = image[i] - self.last_image[i]
                self.residual_changes[newest, i] = residual[i] - self.last_residual[i]
        memcpy(&self.last_image[0], image, n * sizeof(double))
        memcpy(&self.last_residual[0], residual, n * sizeof(double))
        if not used:
            return False

        dgemv(
            "T", &n, &used, &one, &self.residual_changes[0, 0], &n,
            &self.residual_changes[newest, 0], &unit, &zero, &self.products[0], &unit,
        )
        dgemv(
            "T", &n, &used, &one, &self.residual_changes[0, 0], &n,
            residual, &unit, &zero, &self.coefficients[0], &unit,
        )
        for i in range(used):
            self.gram[i, newest] = self.gram[newest, i] = self.products[i]
        memcpy(&self.system[0, 0], &self.gram[0, 0], memory * memory * sizeof(double))
        for i in range(used):
            self.system[i, i] *= 1 + RIDGE
        dposv(
            "L", &used, &unit, &self.system[0, 0], &memory,
            &self.coefficients[0], &memory, &info,
        )
        for i in range(used):
            info |= not fabs(self.coefficients[i]) < MAX_COEFFICIENT
        if info != 0:
            self.n_seen = 0
            return False
        dgemv(
            "N", &n, &used, &minus_one, &self.image_changes[0, 0], &n,
            &self.coefficients[0], &unit, &one, image, &unit,
        )
        return True


@cython.final
cdef class LogDetOperator:
    """The proximal operator of −log det, which works in the p × p `matrix`."""

    def __init__(self, double[:, ::1] matrix):
        cdef Py_ssize_t p = matrix.shape[0]
        self.matrix = matrix
        self.eigenvalues = np.empty(p)
        # LAPACK's minimum, and space for its blocked reflections.
        self.work = np.empty(2 * p * p + 70 * p + 4200)
        self.integer_work = np.empty(5 * p + 3, f"i{sizeof(blas_int)}")

    cdef bint solve(self, double rho, double* theta) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef blas_int p = <blas_int>self.matrix.shape[0], info
        cdef blas_int n_work = <blas_int>self.work.shape[0]
        cdef blas_int n_integers = <blas_int>self.integer_work.shape[0]
        cdef double e, root, one = 1, zero = 0
        cdef double* vectors = &self.matrix[0, 0]
        dsyevd(
            "V", "L", &p, vectors, &p, &self.eigenvalues[0],
            &self.work[0], &n_work, &self.integer_work[0], &n_integers, &info,
        )
        if info != 0:
            return False
        for i in range(p):
            e = self.eigenvalues[i]
            root = sqrt(e * e + 4 * rho)
            # Of the two forms of the positive root, this picks one that cannot cancel.
            root = sqrt((root + e) / (2 * rho) if e > 0 else 2 / (root - e))
            for j in range(p):
                vectors[i * p + j] *= root
        dsyrk("L", "N", &p, &p, &one, vectors, &p, &zero, theta, &p)
        return True


cdef double rho_factor(double imbalance) noexcept nogil:
    if imbalance > GREATEST_RATIO or 0 < imbalance < LEAST_RATIO:
        return min(max(imbalance, 0.1), 10.0)
    return 1


cdef class AdmmSolver(Solver):
    """Improves `problem` from the positive definite `start`."""

    cdef RowOperator row
    cdef LogDetOperator likelihood
    cdef Anderson anderson
    cdef bint is_nested
    cdef Py_ssize_t p
    cdef double rho
    cdef const double[:, ::1] start
    cdef double[:, ::1] v, y, theta, residual
    cdef double[::1] unit

    def __init__(
        self, PrecisionProblem problem, const double[:, ::1] start, bint is_nested
    ):
        cdef Py_ssize_t p = problem.p
        self.problem, self.start, self.is_nested, self.p = problem, start, is_nested, p
        self.row = problem.prox.row
        self.anderson = Anderson(p * p)
        self.v, self.y, self.theta, self.residual = np.empty((4, p, p))
        # The factor's workspace is free between certificates.
        self.likelihood = LogDetOperator(problem.cholesky.work)
        self.unit = np.sqrt(problem.metric)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef Py_ssize_t count = 0, next_balance = 3
        cdef double latest, ratio, squares = FIRST_RESIDUAL * self.p
        cdef double check_below = self.problem.target
        cdef bint is_kept, is_due, is_extrapolated = False
        if self.begin(token) != OK:
            return INTERRUPTED
        while self.problem.n_iter < max_iter:
            self.problem.n_iter += 1
            count += 1
            if self.penalty_step(INEXACTNESS * squares, token) != OK:
                return INTERRUPTED
            # Changes of rho grow rarer, so that ADMM converges at a fixed one.
            if count == next_balance:
                next_balance += 2 + count // 4
                self.balance()
            if not self.likelihood_step():
                return OK
            if interrupted(token):
                return INTERRUPTED
            if self.problem.is_indefinite and self.is_unbounded():
                self.problem.is_unbounded = True
                return OK

            latest = self.advance()
            is_kept = not is_extrapolated or latest <= MAX_GROWTH * squares
            if is_kept:
                squares = latest
            else:
                self.anderson.undo(&self.v[0, 0])

            is_due = count % CHECK_EVERY == 0 or self.problem.n_iter == max_iter
            if is_due or self.rho * squares <= check_below:
                if self.symmetric_step(INEXACTNESS * squares, token) != OK:
                    return INTERRUPTED
                self.problem.certify(self.problem.log_det(self.problem.candidate))
                if self.problem.is_solved():
                    return OK
                ratio = self.problem.target / self.problem.gap()
                check_below = self.rho * squares * min(max(ratio, 1e-3), 0.5)

            is_extrapolated = (
                is_kept
                and count + 1 != next_balance
                and self.anderson.extrapolate(&self.v[0, 0], &self.residual[0, 0])
            )
        return OK

    cdef int begin(self, StopToken* token) noexcept nogil:
        # Y is the start, and U its gradient, made feasible by one penalty step.
        cdef Py_ssize_t i, j
        cdef double units, gradient, ratio
        self.problem.log_det(self.start)
        self.problem.cholesky.invert(self.problem.inverse, False)
        for i in range(self.p):
            for j in range(i, self.p):
                units = self.unit[i] * self.unit[j]
                gradient = self.problem.S[i, j] - self.problem.inverse[i, j]
                self.theta[i, j] = self.theta[j, i] = self.start[i, j] * units
                self.v[i, j] = self.v[j, i] = self.theta[i, j] - gradient / units
        self.rho = 1
        if self.penalty_step(INEXACTNESS * FIRST_RESIDUAL * self.p, token) != OK:
            return INTERRUPTED
        ratio = self.imbalance()
        self.rescale(ratio if ratio > 0 else 1.0, self.theta)
        return OK

    cdef double imbalance(self) noexcept nogil:
        # ‖U‖ / ‖Y‖. Rho is best about where the two are alike.
        cdef Py_ssize_t i, j
        cdef double dual = 0, primal = 0
        for i in range(self.p):
            for j in range(self.p):
                dual += (self.v[i, j] - self.y[i, j]) * (self.v[i, j] - self.y[i, j])
                primal += self.y[i, j] * self.y[i, j]
        return sqrt(dual / primal)

    cdef void balance(self) noexcept nogil:
        cdef double ratio = rho_factor(self.imbalance())
        if ratio != 1:
            self.rescale(ratio, self.y)

    cdef void rescale(self, double ratio, double[:, ::1] primal) noexcept nogil:
        # Multiplies rho by `ratio`, and keeps the unscaled multiplier rho U.
        cdef Py_ssize_t i, j
        for i in range(self.p):
            for j in range(self.p):
                self.v[i, j] = primal[i, j] + (self.v[i, j] - self.y[i, j]) / ratio
        self.rho *= ratio
        self.anderson.n_seen = 0

    cdef int penalty_step(self, double tolerance, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j
        if not self.is_nested:
            for i in range(self.p):
                if interrupted(token):
                    return INTERRUPTED
                self.row_step(i)
            return OK
        if self.symmetric_step(tolerance, token) != OK:
            return INTERRUPTED
        for i in range(self.p):
            for j in range(i, self.p):
                self.y[i, j] = self.y[j, i] = (
                    self.problem.candidate[i, j] * self.unit[i] * self.unit[j]
                )
        return OK

    cdef void row_step(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef double units, kept
        for k in range(self.p - 1):
            j = k + (k >= i)
            self.row.y[k] = fabs(self.v[i, j]) / (self.unit[i] * self.unit[j])
            self.row.s[k] = self.problem.metric[j]
        self.row.apply(self.p - 1, 1 / (self.rho * self.problem.metric[i]))
        self.y[i, i] = self.v[i, i]
        for k in range(self.p - 1):
            j = k + (k >= i)
            units = self.unit[i] * self.unit[j]
            kept = self.row.x[k] * units
            self.y[i, j] = copysign(kept, self.v[i, j])
            # The degree operator will start from the rows' multipliers.
            self.problem.prox.multipliers[i, j] = (
                self.rho * units * max(fabs(self.v[i, j]) - kept, 0.0)
            )

    cdef int symmetric_step(self, double tolerance, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.p):
            for j in range(i, self.p):
                self.problem.prox_input[i, j] = (self.v[i, j] + self.v[j, i]) / (
                    2 * self.unit[i] * self.unit[j]
                )
        return self.problem.prox.solve(
            self.problem.prox_input, 1 / self.rho, self.problem.candidate,
            tolerance, MAX_SWEEPS, token,
        )

    cdef bint likelihood_step(self) noexcept nogil:
        # Solves rho Θ − inv(Θ) = rho sym(Y − U) − S, and returns whether it could.
        cdef Py_ssize_t i, j
        for i in range(self.p):
            for j in range(i, self.p):
                self.likelihood.matrix[i, j] = self.rho * (
                    self.y[i, j] + self.y[j, i] - 0.5 * (self.v[i, j] + self.v[j, i])
                ) - self.problem.S[i, j] / (self.unit[i] * self.unit[j])
        if not self.likelihood.solve(self.rho, &self.theta[0, 0]):
            return False
        mirror(&self.theta[0, 0], self.p, self.p)
        return True

    cdef bint is_unbounded(self) noexcept nogil:
        # Where there is no minimum, Θ grows along a direction that proves it.
        cdef Py_ssize_t i, j
        cdef double entry, linear_part = 0, magnitude = 0
        for i in range(self.p):
            for j in range(self.p):
                entry = self.theta[i, j] / (self.unit[i] * self.unit[j])
                linear_part += self.problem.S[i, j] * entry
                magnitude += fabs(self.problem.S[i, j] * entry)
                if j != i:
                    self.row.y[j - (j > i)] = fabs(entry)
            linear_part += self.row.penalty(self.p - 1)
        return proves_unbounded(linear_part, magnitude)

    cdef double advance(self) noexcept nogil:
        # Moves V by the relaxed residual, whose squared length it returns.
        cdef Py_ssize_t i, j
        cdef double residual, squares = 0
        for i in range(self.p):
            for j in range(self.p):
                residual = RELAXATION * (self.theta[i, j] - self.y[i, j])
                self.residual[i, j] = residual
                self.v[i, j] += residual
                squares += residual * residual
        return squares
