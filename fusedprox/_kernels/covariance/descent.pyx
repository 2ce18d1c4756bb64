"""The graphical lasso, and the refit of a set of edges, one column at a time.

Both maximise log det W over the W that agree with S: to within lam for the lasso, and
exactly but only on the edges for the refit. With the other columns fixed, column j is
W β, where β regresses variable j on its neighbours (Friedman, Hastie and Tibshirani,
2008). So a sweep costs p for each edge, and needs no inverse. Row j of Θ is −β Θ_jj.

W and Θ are held whole. Θ is symmetric only once a certificate has made it so.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, copysign, fabs, sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy
from scipy.linalg.cython_lapack cimport dpotrf, dpotrs

from blas_integer cimport blas_int
from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.covariance.cholesky cimport (
    COLUMNS_A_COPY, Cholesky, Span, combine_rows, copy_transposed,
)
from fusedprox._kernels.covariance.precision cimport Solver

cdef enum:
    WINDOW = 4  # sweeps over which the rate of convergence is measured
    CHECK_EVERY = 32  # sweeps, which must lower the gap or else are the last
    # With fewer than one non-zero in this many, a product with Θ beats a factor of W.
    SPARSITY = 60
    LEAST_ADDED = 16  # A column's neighbours may double at once, or grow by this many.
    MAX_ROUNDS = 50  # of a column's lasso; the next sweep goes on from there
    MAX_INFEASIBLE_SWEEPS = 40  # A refit that exists is reached in a handful.

cdef double MAX_RELAXATION = 1.7  # At 2, over-relaxation stops converging.
# A column's error as a share of the sweep's expected decrement, and a guess at the
# first decrement for each variable.
cdef double INEXACTNESS = 1e-3, FIRST_DECREMENT = 1e-3
# A refit's column moves only so far as keeps this share of its residual variance.
cdef double LEAST_KEPT = 0.25
# A residual variance below this share of the variance is taken for zero.
cdef double SINGULAR = 1e-10
# The lasso leaves the problem to ADMM after the arithmetic of this many of its steps.
cdef double PATIENCE = 200

cdef bint has_avx2 = use_avx2()


cdef inline void relax(
    double* w, const double* fitted, const double* s, double lam, double relaxation,
    Py_ssize_t n,
) noexcept nogil:
    # Moves w toward `fitted`, and keeps it within lam of s.
    cdef Py_ssize_t i
    for i in range(n):
        w[i] = min(max(w[i] + relaxation * (fitted[i] - w[i]), s[i] - lam), s[i] + lam)


cdef avx2_void relax_avx2(
    double* w, const double* fitted, const double* s, double lam, double relaxation,
    Py_ssize_t n,
) noexcept nogil:
    relax(w, fitted, s, lam, relaxation, n)


cdef class ColumnDescent(Solver):
    """Improves the positive definite `covariance`, and `precision`, in place."""

    cdef Py_ssize_t p
    cdef const double[:, ::1] S
    cdef double[:, ::1] W, theta
    cdef double[::1] variances
    cdef Cholesky cholesky
    cdef double lam, limit  # the penalty, and how far from S a non-edge of W may be
    cdef double target, relaxation, tolerance
    cdef double decrement  # about twice what the last sweep gained
    cdef double work, max_work  # in multiplications
    cdef double max_degree  # A sweep gives up if the mean degree is above this.
    cdef bint is_feasible
    #: Infinite unless `precision` is symmetric and positive definite.
    cdef readonly double gap
    cdef readonly Py_ssize_t n_iter
    cdef readonly bint solved

    # The column in hand has n neighbours. W's columns in `stale` are up to date only in
    # the rows of the same span.
    cdef Py_ssize_t n
    cdef Span stale
    cdef int32_t[::1] neighbours
    cdef double[::1] beta, agreed  # by neighbour: the coefficient, and W's new entry
    cdef double[::1] gram, factor  # n × n: W over the neighbours, and its factor
    cdef double[::1] fitted  # W β

    def __init__(
        self, const double[:, ::1] S, double[:, ::1] covariance,
        double[:, ::1] precision, double tol,
    ):
        cdef Py_ssize_t p = S.shape[0]
        self.p, self.S, self.W, self.theta = p, S, covariance, precision
        self.variances = np.diagonal(S).copy()
        self.cholesky = Cholesky(p)
        self.target, self.gap = tol * p, INFINITY
        self.limit = self.max_work = self.max_degree = INFINITY
        self.neighbours = np.empty(p, np.int32)
        self.beta, self.agreed, self.fitted = np.empty((3, p))
        # Only the first n² entries of each are ever touched.
        self.gram, self.factor = np.empty((2, p * p))

    def invert(self):
        """Replace `covariance` by the inverse of `precision`, if the gap is finite."""
        if self.gap < INFINITY:
            with nogil:
                self.cholesky.invert(self.W, True)

    cdef double regress(self, Py_ssize_t j) noexcept nogil:
        # Sets `neighbours`, `beta`, `agreed` and `fitted` for column j, and returns its
        # residual variance, which is not positive if that fails.
        return 0

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef double previous = 0, window_start = 0, check_below = self.target
        cdef double expected = FIRST_DECREMENT * self.p  # of the next sweep's decrement
        cdef double last_gap = INFINITY
        cdef bint is_last = False
        self.relaxation = 1
        while not (is_last or self.solved):
            self.tolerance = INEXACTNESS * max(expected / self.p, DBL_EPSILON ** 2)
            self.n_iter += 1
            self.gap = INFINITY
            if not self.sweep(token):
                return INTERRUPTED if interrupted(token) else OK
            is_last = self.n_iter >= max_iter or self.work > self.max_work
            if not self.is_feasible:
                is_last |= self.n_iter >= MAX_INFEASIBLE_SWEEPS
                continue
            expected = self.decrement
            if self.decrement < previous:
                expected *= self.decrement / previous
            previous = self.decrement
            if is_last or expected <= check_below or self.n_iter % CHECK_EVERY == 0:
                self.certify()
                check_below = expected * min(max(self.target / self.gap, 1e-3), 0.5)
            if self.n_iter % CHECK_EVERY == 0:
                is_last |= last_gap <= self.gap < INFINITY
                last_gap = self.gap
            if self.n_iter % WINDOW == 0:
                if 0 < self.decrement < window_start:
                    self.adapt((self.decrement / window_start) ** (0.5 / WINDOW))
                window_start = self.decrement
        return OK

    cdef void adapt(self, double rate) noexcept nogil:
        # Young's best over-relaxation, given the rate of convergence at this one.
        cdef double omega = self.relaxation
        cdef double plain_rate = (rate + omega - 1) ** 2 / (rate * omega * omega)
        if rate > omega - 1 and plain_rate < 1:
            self.relaxation = min(2 / (1 + sqrt(1 - plain_rate)), MAX_RELAXATION)

    cdef bint sweep(self, StopToken* token) noexcept nogil:
        cdef Py_ssize_t j, p = self.p, start = 0, stop, n_entries = 0
        cdef double* W = &self.W[0, 0]
        cdef double variance
        self.decrement, self.is_feasible = 0, True
        while start < p:
            stop = min(start + COLUMNS_A_COPY, p)
            for j in range(start, stop):
                self.stale = Span(start, j)
                variance = self.regress(j)
                if not variance > SINGULAR * self.variances[j] or interrupted(token):
                    return False
                n_entries += self.store(j, variance)
                copy_transposed(W, p, Span(start, stop), Span(j, j + 1))
            copy_transposed(W, p, Span(0, start), Span(start, stop))
            copy_transposed(W, p, Span(stop, p), Span(start, stop))
            if n_entries > self.max_degree * stop:
                return False
            start = stop
        return True

    cdef Py_ssize_t store(self, Py_ssize_t j, double variance) noexcept nogil:
        # Writes row j of W and of Θ, and counts the neighbours whose β is not zero.
        cdef Py_ssize_t a, i, p = self.p, degree = 0
        cdef double* w = &self.W[j, 0]
        cdef double* theta = &self.theta[j, 0]
        cdef double change, relaxation = self.relaxation if self.is_feasible else 1.0
        if has_avx2:
            relax_avx2(w, &self.fitted[0], &self.S[j, 0], self.limit, relaxation, p)
        else:
            relax(w, &self.fitted[0], &self.S[j, 0], self.limit, relaxation, p)
        for a in range(self.n):
            i = self.neighbours[a]
            w[i] = self.agreed[a]
            change = self.beta[a] + theta[i] / theta[j]
            self.decrement += change * (change * self.variances[i] / variance)
            theta[i] = 0.0 - self.beta[a] / variance
            degree += theta[i] != 0
        w[j], theta[j] = self.variances[j], 1 / variance
        return degree

    cdef void list_neighbours(self, const double* row, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t i, n = 0
        cdef int32_t* neighbours = &self.neighbours[0]
        for i in range(self.p):
            if row[i] != 0 and i != j:
                neighbours[n] = <int32_t>i
                n += 1
        self.n = n

    cdef void gather(self) noexcept nogil:
        # Brings the neighbours' rows of W up to date, and fills `gram`.
        cdef Py_ssize_t a, b, i, n = self.n
        cdef const int32_t* neighbours = &self.neighbours[0]
        cdef double* gram = &self.gram[0]
        cdef const double* row
        for a in range(n):
            i = neighbours[a]
            copy_transposed(&self.W[0, 0], self.p, Span(i, i + 1), self.stale)
            row = &self.W[i, 0]
            for b in range(n):
                gram[a * n + b] = row[neighbours[b]]
        self.work += 4 * n * n

    cdef void predict(self) noexcept nogil:
        combine_rows(
            &self.W[0, 0], self.p, &self.neighbours[0], &self.beta[0], self.n,
            &self.fitted[0], self.p,
        )
        self.work += self.n * self.p

    cdef bint solve(self, Py_ssize_t size, double* b, blas_int n_sides) noexcept nogil:
        # Solves with the matrix in `factor`. The right-hand sides are p apart.
        cdef blas_int n = <blas_int>size, p = <blas_int>self.p, info = 0
        if n:
            dpotrf("L", &n, &self.factor[0], &n, &info)
        if n and info == 0:
            dpotrs("L", &n, &n_sides, &self.factor[0], &n, b, &p, &info)
        self.work += size * size * (size / 6.0 + 20)
        return info == 0

    cdef void certify(self) noexcept nogil:
        # Makes Θ symmetric and sets its gap. Leaves its factor in `cholesky`.
        cdef Py_ssize_t i, j, a, n_entries = 0
        cdef double entry, term, objective = 0, magnitude = 0, log_det, bound = 0
        for i in range(self.p):
            self.list_neighbours(&self.theta[i, 0], i)
            term = self.variances[i] * self.theta[i, i]
            magnitude += term
            for a in range(self.n):
                j = self.neighbours[a]
                entry = self.theta[j, i]
                entry = 0.5 * (self.theta[i, j] + entry) if entry != 0 else 0.0
                self.theta[i, j] = self.theta[j, i] = entry
                term += self.S[i, j] * entry + self.lam * fabs(entry)
                magnitude += fabs(self.S[i, j] * entry)
            objective += term - 1
            n_entries += self.n
        cdef bint is_sparse = SPARSITY * n_entries < self.p * self.p
        if not is_sparse:
            if not self.cholesky.factorize(self.W):
                return
            bound = self.cholesky.log_det(&self.variances[0], -1)
        if not self.cholesky.factorize(self.theta):
            return
        log_det = self.cholesky.log_det(&self.variances[0], 1)
        bound = self.bound_log_det() if is_sparse else bound + log_det
        cdef double rounding = 8 * DBL_EPSILON * (magnitude + fabs(log_det))
        self.gap = max(objective - bound, 0.0) + rounding
        self.solved = self.gap <= max(self.target, 2 * rounding)

    cdef double bound_log_det(self) noexcept nogil:
        # A lower bound on log det(ΘW). The eigenvalues of M = ΘW − I are real, and
        # their squares sum to at most r² = ‖M‖², whatever the variables' units. If r <
        # 1, W is definite, and each has log(1 + μ) ≥ μ − μ² / (2 (1 − r)).
        cdef Py_ssize_t i, a
        cdef double* product = &self.fitted[0]
        cdef const double* variances = &self.variances[0]
        cdef double trace = 0, squares = 0
        cdef double* column_squares = &self.agreed[0]
        self.agreed[:] = 0
        for i in range(self.p):
            self.list_neighbours(&self.theta[i, 0], -1)
            for a in range(self.n):
                self.beta[a] = self.theta[i, self.neighbours[a]]
            self.predict()
            product[i] -= 1
            trace += product[i]
            for a in range(self.p):
                column_squares[a] += product[a] * (product[a] * variances[i])
        for i in range(self.p):
            squares += column_squares[i] / variances[i]
        return trace - squares / (2 - 2 * sqrt(squares)) if squares < 1 else -INFINITY


cdef class LassoDescent(ColumnDescent):
    """`covariance` must be within lam of S. `precision` is only a guess."""

    cdef double[::1] residual, step  # by neighbour: S − W β, and Newton's step
    cdef int32_t[::1] moving  # the neighbours whose β is not zero

    def __init__(self, S, covariance, precision, double tol, double lam):
        super().__init__(S, covariance, precision, tol)
        self.lam = self.limit = lam
        # An eigendecomposition takes as long as about 2p³ + 200p² multiplications.
        self.max_work = PATIENCE * self.p * self.p * (2.0 * self.p + 200)
        # A column costs the square of its degree, so dense graphs suit whole matrices.
        self.max_degree = max(self.p / 3.0, 64)
        self.residual, self.step = np.empty((2, self.p))
        self.moving = np.empty(self.p, np.int32)

    def start_from_thresholds(self):
        """Set `covariance` to S soft-thresholded, and tell whether that is definite."""
        cdef Py_ssize_t i, j
        cdef const double* s
        cdef double* w
        cdef double lam = self.lam
        cdef bint is_definite
        with nogil:
            for i in range(self.p):
                s, w = &self.S[i, 0], &self.W[i, 0]
                for j in range(self.p):
                    w[j] = s[j] - min(max(s[j], -lam), lam)
                w[i] = s[i]
            is_definite = self.cholesky.factorize(self.W)
        return is_definite

    cdef double regress(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t a, i
        cdef const double* s = &self.S[j, 0]
        cdef double variance = s[j]
        self.list_neighbours(&self.theta[j, 0], j)
        for a in range(self.n):
            self.beta[a] = -self.theta[j, self.neighbours[a]] / self.theta[j, j]
        while True:
            self.gather()
            if not self.fit_neighbours(s, self.tolerance / self.theta[j, j]):
                return 0
            self.predict()
            if not self.add_violators(j):
                break
        for a in range(self.n):
            i = self.neighbours[a]
            if self.beta[a] != 0:
                self.agreed[a] = s[i] - copysign(self.lam, self.beta[a])
            else:
                self.agreed[a] = s[i] - min(max(self.residual[a], -self.lam), self.lam)
            # In this form an error in β changes the variance only by its square.
            variance -= self.beta[a] * (2 * self.agreed[a] - s[i] + self.residual[a])
        return variance

    cdef bint add_violators(self, Py_ssize_t j) noexcept nogil:
        # Adds the variables whose residuals exceed lam, or the worst if they are many.
        cdef Py_ssize_t i, a, end, n = self.n, _
        cdef const double* s = &self.S[j, 0]
        cdef double* fitted = &self.fitted[0]
        cdef int32_t* neighbours = &self.neighbours[0]
        cdef double lam = self.lam, worst = 0
        for a in range(n):
            fitted[neighbours[a]] = s[neighbours[a]]
        fitted[j] = s[j]
        end = n
        for i in range(self.p):
            if fabs(s[i] - fitted[i]) > lam:
                worst = max(worst, fabs(s[i] - fitted[i]))
                neighbours[end] = <int32_t>i
                self.beta[end] = 0
                end += 1
        self.n = end
        for _ in range(8):  # halvings of the range, which ties may never thin out
            if self.n <= 2 * n + LEAST_ADDED:
                break
            lam, end, self.n = 0.5 * (lam + worst), self.n, n
            for a in range(n, end):
                i = neighbours[self.n] = neighbours[a]
                self.n += fabs(s[i] - fitted[i]) >= lam
        return self.n > n

    cdef bint fit_neighbours(self, const double* s, double tolerance) noexcept nogil:
        # The lasso on the neighbours. Coordinate descent finds the signs, and if it has
        # not ended after about the cost of a Newton step, it takes one.
        cdef Py_ssize_t a, _, __, n = self.n
        for a in range(n):
            self.residual[a] = s[self.neighbours[a]]
        for a in range(n):
            self.subtract(a, self.beta[a])
        for _ in range(MAX_ROUNDS):
            for __ in range(6 + n // 8):
                if self.cycle() <= tolerance:
                    return True
            if not self.newton_step():
                return False
        return True

    cdef inline void subtract(self, Py_ssize_t a, double change) noexcept nogil:
        cdef Py_ssize_t b, n = self.n
        cdef const double* column = &self.gram[a * n]
        cdef double* residual = &self.residual[0]
        if change != 0:
            for b in range(n):
                residual[b] -= change * column[b]

    cdef double cycle(self) noexcept nogil:
        # Minimises over each coefficient in turn, and returns the squared move, less
        # what rounding error explains.
        cdef Py_ssize_t a, n = self.n
        cdef double curvature, value, change, squares = 0, size = 0
        for a in range(n):
            curvature = self.gram[a * n + a]
            value = self.residual[a] + curvature * self.beta[a]
            value = (value - min(max(value, -self.lam), self.lam)) / curvature
            change, self.beta[a] = value - self.beta[a], value
            self.subtract(a, change)
            squares += change * (change * curvature)
            size += value * (value * curvature)
        self.work += n * (n + 20)
        return squares - (8 * DBL_EPSILON) ** 2 * size

    cdef bint newton_step(self) noexcept nogil:
        # Goes toward the minimum for the present signs, as far as the first zero.
        cdef Py_ssize_t a, b, k, m = 0, n = self.n, blocking = -1
        cdef double length = 1, change
        for a in range(n):
            if self.beta[a] != 0:
                self.moving[m] = <int32_t>a
                self.step[m] = self.residual[a] - copysign(self.lam, self.beta[a])
                m += 1
        for k in range(m):
            for b in range(k, m):
                self.factor[k * m + b] = self.gram[self.moving[k] * n + self.moving[b]]
        if not self.solve(m, &self.step[0], 1):
            return False
        for k in range(m):
            a = self.moving[k]
            if length * self.step[k] / self.beta[a] < -1:
                length, blocking = -self.beta[a] / self.step[k], k
        for k in range(m):
            a = self.moving[k]
            change = -self.beta[a] if k == blocking else length * self.step[k]
            self.beta[a] += change
            self.subtract(a, change)
        return True


cdef class RefitDescent(ColumnDescent):
    """The edges are the non-zeros of `pattern`. `precision` must have no others.

    `covariance` need agree with S only on the diagonal. Each column goes as far toward
    agreement on its edges as leaves W safely definite, and if they never all arrive the
    likelihood is taken to have no maximum.
    """

    cdef const double[:, ::1] pattern
    cdef double[:, ::1] sides  # the regressions of S's column and of W's

    def __init__(self, S, covariance, precision, double tol, pattern):
        super().__init__(S, covariance, precision, tol)
        self.pattern = pattern
        self.sides = np.empty((2, self.p))

    cdef double regress(self, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t a, i
        cdef const double* s = &self.S[j, 0]
        cdef const double* w = &self.W[j, 0]
        cdef double variance, present = s[j], shortfall = 0
        self.list_neighbours(&self.pattern[j, 0], j)
        self.gather()
        memcpy(&self.factor[0], &self.gram[0], self.n * self.n * sizeof(double))
        for a in range(self.n):
            i = self.neighbours[a]
            self.sides[0, a], self.sides[1, a] = s[i], w[i]
        if not self.solve(self.n, &self.sides[0, 0], 2):
            return 0
        for a in range(self.n):
            present -= self.sides[1, a] * w[self.neighbours[a]]
        while True:
            variance = s[j]
            for a in range(self.n):
                i = self.neighbours[a]
                self.agreed[a] = s[i] + shortfall * (w[i] - s[i])
                self.beta[a] = self.sides[0, a] + shortfall * (
                    self.sides[1, a] - self.sides[0, a]
                )
                variance -= self.beta[a] * self.agreed[a]
            if variance >= LEAST_KEPT * present or shortfall == 1:
                break
            shortfall = 0.5 * (1 + shortfall)
        self.is_feasible &= shortfall == 0
        self.predict()
        return variance
