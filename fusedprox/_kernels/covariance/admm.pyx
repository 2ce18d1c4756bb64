"""ADMM for the graphical model, split as Θ (for the likelihood) = Y (for the penalty).

The whole state is V = Y + U, for the scaled multiplier U, and an iteration is a map
of V that Anderson acceleration speeds up.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.string cimport memcpy
from scipy.linalg.cython_blas cimport dgemv, dsyrk
from scipy.linalg.cython_lapack cimport dposv, dsyevd

from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.covariance.cholesky cimport mirror
from fusedprox._kernels.covariance.precision cimport PrecisionProblem
from fusedprox._kernels.prox.degree cimport RowOperator

cdef enum:
    MEMORY = 6  # Anderson's steps; each holds two matrices.
    MAX_GROWTH = 4  # Beyond this factor in the squared residual, a mix is undone.
    CHECK_EVERY = 25  # iterations, in case the residual overstates the gap
    SLOW = 50  # iterations, which are enough for most problems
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
        # These become the eigenvalues of Θ, still in rising order.
        for i in range(p):
            e = self.eigenvalues[i]
            root = sqrt(e * e + 4 * rho)
            # Of the two forms of the positive root, this picks one that cannot cancel.
            self.eigenvalues[i] = (root + e) / (2 * rho) if e > 0 else 2 / (root - e)
            root = sqrt(self.eigenvalues[i])
            for j in range(p):
                vectors[i * p + j] *= root
        self.curvature = min(
            self.curvature, 1 / (self.eigenvalues[0] * self.eigenvalues[p - 1])
        )
        dsyrk("L", "N", &p, &p, &one, vectors, &p, &zero, theta, &p)
        mirror(theta, p, p)
        return True


cdef class Admm(Solver):
    """`workspace` is p × p, and need be free only between certificates."""

    def __init__(self, Problem problem, Py_ssize_t n_classes, double[:, ::1] workspace):
        cdef Py_ssize_t p = workspace.shape[0]
        self.progress = problem
        self.likelihood = LogDetOperator(workspace)
        self.anderson = Anderson(n_classes * p * p)
        self.v, self.y, self.theta, self.residual = np.empty((4, n_classes, p, p))

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef Py_ssize_t count = 0, next_balance = 3
        cdef double squares = FIRST_RESIDUAL * self.v.shape[0] * self.v.shape[1]
        cdef double latest, ratio, check_below = self.progress.target
        cdef bint is_kept, is_due, is_extrapolated = False
        # Y is the start, and U its gradient, made feasible by one penalty step.
        self.begin()
        self.rho = 1
        if self.penalty_step(INEXACTNESS * squares, token) != OK:
            return INTERRUPTED
        ratio = self.imbalance()
        self.rescale(ratio if ratio > 0 else 1.0, &self.theta[0, 0, 0])

        while self.progress.n_iter < max_iter:
            self.progress.n_iter += 1
            count += 1
            if self.penalty_step(INEXACTNESS * squares, token) != OK:
                return INTERRUPTED
            # Changes of rho grow rarer, so that ADMM converges at a fixed one.
            if count == next_balance:
                next_balance += 2 + count // 4
                self.balance(count > SLOW)
            self.likelihood.curvature = INFINITY
            if not self.likelihood_step():
                return OK
            if interrupted(token):
                return INTERRUPTED
            if self.progress.may_be_unbounded and self.is_unbounded():
                self.progress.is_unbounded = True
                return OK

            latest = self.advance()
            is_kept = not is_extrapolated or latest <= MAX_GROWTH * squares
            if is_kept:
                squares = latest
            else:
                self.anderson.undo(&self.v[0, 0, 0])

            is_due = count % CHECK_EVERY == 0 or self.progress.n_iter == max_iter
            if is_due or self.rho * squares <= check_below:
                if self.certify(INEXACTNESS * squares, token) != OK:
                    return INTERRUPTED
                if self.progress.is_solved():
                    return OK
                ratio = self.progress.target / self.progress.gap()
                check_below = self.rho * squares * min(max(ratio, 1e-3), 0.5)

            is_extrapolated = (
                is_kept
                and count + 1 != next_balance
                and self.anderson.extrapolate(&self.v[0, 0, 0], &self.residual[0, 0, 0])
            )
        return OK

    cdef double imbalance(self) noexcept nogil:
        # ‖U‖ / ‖Y‖. Rho is best about where the two are alike.
        cdef Py_ssize_t i
        cdef const double* v = &self.v[0, 0, 0]
        cdef const double* y = &self.y[0, 0, 0]
        cdef double dual = 0, primal = 0
        for i in range(n_entries(self.v)):
            dual += (v[i] - y[i]) * (v[i] - y[i])
            primal += y[i] * y[i]
        return sqrt(dual / primal)

    cdef void balance(self, bint is_slow) noexcept nogil:
        # A few huge entries of Θ, as variables that are nearly copies have, make ‖Y‖
        # call for far too small a rho. So once progress is slow, rho is kept above the
        # likelihood's mean curvature, near which the worst rate of convergence is best.
        cdef double ratio = self.imbalance()
        if is_slow:
            ratio = max(ratio, 2 * self.likelihood.curvature / self.rho)
        if ratio > GREATEST_RATIO or 0 < ratio < LEAST_RATIO:
            self.rescale(min(max(ratio, 0.1), 10.0), &self.y[0, 0, 0])

    cdef void rescale(self, double ratio, const double* primal) noexcept nogil:
        # Multiplies rho by `ratio`, and keeps the unscaled multiplier rho U.
        cdef Py_ssize_t i
        cdef double* v = &self.v[0, 0, 0]
        cdef const double* y = &self.y[0, 0, 0]
        for i in range(n_entries(self.v)):
            v[i] = primal[i] + (v[i] - y[i]) / ratio
        self.rho *= ratio
        self.anderson.n_seen = 0

    cdef double advance(self) noexcept nogil:
        # Moves V by the relaxed residual, whose squared length it returns.
        cdef Py_ssize_t i
        cdef double* v = &self.v[0, 0, 0]
        cdef double* residual = &self.residual[0, 0, 0]
        cdef const double* y = &self.y[0, 0, 0]
        cdef const double* theta = &self.theta[0, 0, 0]
        cdef double squares = 0
        for i in range(n_entries(self.v)):
            residual[i] = RELAXATION * (theta[i] - y[i])
            v[i] += residual[i]
            squares += residual[i] * residual[i]
        return squares

    cdef bint is_unbounded(self) noexcept nogil:
        # If tr(SΘ) + penalty is not positive at a definite Θ, the objective falls
        # without bound along its multiples. At the greatest lam that has no minimum it
        # only tends to zero, so a value that is this small beside its terms counts too.
        cdef double magnitude = 0
        cdef double linear_part = self.linear_part(&magnitude)
        return linear_part <= 1e-9 * magnitude

    cdef void begin(self) noexcept nogil:
        pass

    cdef int penalty_step(self, double tolerance, StopToken* token) noexcept nogil:
        return OK

    cdef bint likelihood_step(self) noexcept nogil:
        return False

    cdef double linear_part(self, double* magnitude) noexcept nogil:
        return 0

    cdef int certify(self, double tolerance, StopToken* token) noexcept nogil:
        return OK


cdef inline Py_ssize_t n_entries(const double[:, :, ::1] matrices) noexcept nogil:
    return matrices.shape[0] * matrices.shape[1] * matrices.shape[2]


cdef class AdmmSolver(Admm):
    """Improves one network's `problem` from the positive definite `start`.

    In the single loop Y is any square matrix, so its step is the row operator. In the
    paper's nested scheme Y is symmetric, and its step is the degree operator. Either
    way the answer is read by the degree operator, which has exact ties and zeros.
    """

    cdef PrecisionProblem problem
    cdef RowOperator row
    cdef bint is_nested
    cdef Py_ssize_t p
    cdef const double[:, ::1] start
    cdef double[::1] unit

    def __init__(
        self, PrecisionProblem problem, const double[:, ::1] start, bint is_nested
    ):
        super().__init__(problem, 1, problem.cholesky.work)
        self.problem, self.start, self.is_nested = problem, start, is_nested
        self.p, self.row = problem.p, problem.prox.row
        self.unit = np.sqrt(problem.metric)

    cdef void begin(self) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double units, gradient, entry
        self.problem.log_det(self.start)
        self.problem.cholesky.invert(self.problem.inverse, False)
        for i in range(self.p):
            for j in range(i, self.p):
                units = self.unit[i] * self.unit[j]
                gradient = self.problem.S[i, j] - self.problem.inverse[i, j]
                entry = self.start[i, j] * units
                self.theta[0, i, j] = self.theta[0, j, i] = entry
                self.v[0, i, j] = self.v[0, j, i] = entry - gradient / units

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
                self.y[0, i, j] = self.y[0, j, i] = (
                    self.problem.candidate[i, j] * self.unit[i] * self.unit[j]
                )
        return OK

    cdef void row_step(self, Py_ssize_t i) noexcept nogil:
        cdef Py_ssize_t j, k
        cdef const double* v = &self.v[0, i, 0]
        cdef double* y = &self.y[0, i, 0]
        cdef double units, kept
        for k in range(self.p - 1):
            j = k + (k >= i)
            self.row.y[k] = fabs(v[j]) / (self.unit[i] * self.unit[j])
            self.row.s[k] = self.problem.metric[j]
        self.row.apply(self.p - 1, 1 / (self.rho * self.problem.metric[i]))
        y[i] = v[i]
        for k in range(self.p - 1):
            j = k + (k >= i)
            units = self.unit[i] * self.unit[j]
            kept = self.row.x[k] * units
            y[j] = copysign(kept, v[j])
            # The degree operator will start from the rows' multipliers.
            self.problem.prox.multipliers[i, j] = (
                self.rho * units * max(fabs(v[j]) - kept, 0.0)
            )

    cdef int symmetric_step(self, double tolerance, StopToken* token) noexcept nogil:
        cdef Py_ssize_t i, j
        for i in range(self.p):
            for j in range(i, self.p):
                self.problem.prox_input[i, j] = (self.v[0, i, j] + self.v[0, j, i]) / (
                    2 * self.unit[i] * self.unit[j]
                )
        return self.problem.prox.solve(
            self.problem.prox_input, 1 / self.rho, self.problem.candidate,
            tolerance, MAX_SWEEPS, token,
        )

    cdef bint likelihood_step(self) noexcept nogil:
        # Solves rho Θ − inv(Θ) = rho sym(Y − U) − S.
        cdef Py_ssize_t i, j
        cdef const double[:, ::1] y = self.y[0], v = self.v[0]
        for i in range(self.p):
            for j in range(i, self.p):
                self.likelihood.matrix[i, j] = self.rho * (
                    y[i, j] + y[j, i] - 0.5 * (v[i, j] + v[j, i])
                ) - self.problem.S[i, j] / (self.unit[i] * self.unit[j])
        return self.likelihood.solve(self.rho, &self.theta[0, 0, 0])

    cdef double linear_part(self, double* magnitude) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef double entry, total = 0
        for i in range(self.p):
            for j in range(self.p):
                entry = self.theta[0, i, j] / (self.unit[i] * self.unit[j])
                total += self.problem.S[i, j] * entry
                magnitude[0] += fabs(self.problem.S[i, j] * entry)
                if j != i:
                    self.row.y[j - (j > i)] = fabs(entry)
            total += self.row.penalty(self.p - 1)
        return total

    cdef int certify(self, double tolerance, StopToken* token) noexcept nogil:
        if self.symmetric_step(tolerance, token) != OK:
            return INTERRUPTED
        self.problem.certify(self.problem.log_det(self.problem.candidate))
        return OK
