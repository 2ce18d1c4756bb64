# ADMM for the graphical model, split as Θ (for the likelihood) = Y (for the penalty).
#
# In the single loop Y is any square matrix, so its step is the row operator. In the
# paper's nested scheme Y is symmetric, and its step is the degree operator. Either way
# the answer is read by one step of the degree operator, which has exact ties and zeros.
#
# The whole state is V = Y + U, for the scaled multiplier U, and an iteration is a map
# of V that Anderson acceleration speeds up. V, Y and Θ are held whole, and in units
# where every mass is 1.

import numpy as np

from libc.math cimport copysign, fabs, sqrt
from scipy.linalg.cython_blas cimport dsyrk
from scipy.linalg.cython_lapack cimport dsyevd

from fusedprox._kernels.prox.degree_rows cimport RowOperator
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

include "anderson.pxi"

cdef enum:
    MEMORY = 6
    MAX_SWEEPS = 200
    CHECK_EVERY = 25

cdef double RELAXATION = 1.7
# The degree operator's gap, as a share of the last squared residual.
cdef double INEXACTNESS = 0.01


cdef class AdmmSolver:
    """Improves `problem` from the positive definite `start`."""

    cdef PrecisionProblem problem
    cdef RowOperator row
    cdef Anderson anderson
    cdef bint is_nested
    cdef Py_ssize_t p
    cdef double rho
    cdef const double[:, ::1] start
    cdef double[:, ::1] v, y, theta, residual
    cdef double[::1] unit, eigenvalues, work
    cdef int[::1] integer_work

    def __init__(
        self, PrecisionProblem problem, const double[:, ::1] start, bint is_nested
    ):
        cdef Py_ssize_t p = problem.p
        self.problem = problem
        self.row = problem.prox.row
        self.anderson = Anderson(p * p, MEMORY)
        self.is_nested = is_nested
        self.p = p
        self.start = start
        self.v, self.y, self.theta, self.residual = np.empty((4, p, p))
        self.unit = np.sqrt(problem.mass)
        self.eigenvalues = np.empty(p)
        # LAPACK's minimum, and room for its blocked reflections.
        self.work = np.empty(2 * p * p + 70 * p + 4200)
        self.integer_work = np.empty(5 * p + 3, np.intc)

    def run(self, Py_ssize_t max_iter, Interrupt interrupt):
        """Iterate until convergence or `max_iter`."""
        cdef int status
        with nogil:
            status = self.iterate(max_iter, &interrupt.token)
        interrupt.check(status)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef Py_ssize_t count = 0, next_balance = 3
        cdef double latest, shortfall, squares = 0.01 * self.p
        cdef double check_below = self.problem.target
        cdef bint is_sound, is_extrapolated = False
        if self.begin(token) != OK:
            return INTERRUPTED
        while self.problem.n_iter < max_iter:
            self.problem.n_iter += 1
            count += 1
            if self.penalty_step(INEXACTNESS * squares, token) != OK:
                return INTERRUPTED
            # Changes of rho grow rarer, so that the runs at a fixed one grow longer.
            if count == next_balance:
                next_balance += 2 + count // 4
                self.balance()
            if not self.likelihood_step():
                return OK
            if interrupted(token):
                return INTERRUPTED

            latest = self.advance()
            is_sound = not is_extrapolated or latest <= 4 * squares
            if is_sound:
                squares = latest
            else:
                self.anderson.retreat(&self.v[0, 0])

            if (
                self.rho * squares <= check_below
                or count % CHECK_EVERY == 0
                or self.problem.n_iter == max_iter
            ):
                if self.symmetric_step(INEXACTNESS * squares, token) != OK:
                    return INTERRUPTED
                self.problem.certify(self.problem.log_det(self.problem.candidate))
                if self.problem.is_solved():
                    return OK
                shortfall = self.problem.target / self.problem.gap()
                check_below = self.rho * squares * min(max(shortfall, 1e-3), 0.5)

            is_extrapolated = (
                is_sound
                and count + 1 != next_balance
                and self.anderson.extrapolate(&self.v[0, 0], &self.residual[0, 0])
            )
        return OK

    cdef int begin(self, StopToken* token) noexcept nogil:
        # Y is the start, and U its gradient, made feasible by one penalty step.
        cdef Py_ssize_t i, j
        cdef double units, gradient, ratio
        self.problem.log_det(self.start)
        invert_factor(self.problem.factor)
        for i in range(self.p):
            for j in range(i, self.p):
                units = self.unit[i] * self.unit[j]
                gradient = (self.problem.S[i, j] - self.problem.factor[i, j]) / units
                self.theta[i, j] = self.theta[j, i] = self.start[i, j] * units
                self.v[i, j] = self.v[j, i] = self.theta[i, j] - gradient
        self.rho = 1
        if self.penalty_step(1e-4 * self.p, token) != OK:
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
        cdef double ratio = self.imbalance()
        if ratio > 1.6 or 0 < ratio < 0.6:
            self.rescale(min(max(ratio, 0.1), 10.0), self.y)

    cdef void rescale(self, double ratio, double[:, ::1] primal) noexcept nogil:
        # Multiplies rho by `ratio`, and keeps the unscaled multiplier rho U.
        cdef Py_ssize_t i, j
        for i in range(self.p):
            for j in range(self.p):
                self.v[i, j] = primal[i, j] + (self.v[i, j] - self.y[i, j]) / ratio
        self.rho *= ratio
        self.anderson.forget()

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
            self.row.mass[k] = self.problem.mass[j]
        self.row.apply(self.p - 1, 1 / (self.rho * self.problem.mass[i]))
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
                self.problem.shrinkage[i, j] = (self.v[i, j] + self.v[j, i]) / (
                    2 * self.unit[i] * self.unit[j]
                )
        return self.problem.prox.solve(
            self.problem.shrinkage, 1 / self.rho, self.problem.candidate,
            tolerance, MAX_SWEEPS, token,
        )

    cdef bint likelihood_step(self) noexcept nogil:
        # Solves rho Θ − inv(Θ) = rho sym(Y − U) − S in the right side's eigenvectors,
        # and returns whether LAPACK found them.
        cdef Py_ssize_t i, j
        cdef int p = <int>self.p, info
        cdef int n_work = <int>self.work.shape[0]
        cdef int n_integers = <int>self.integer_work.shape[0]
        cdef double e, root, one = 1, zero = 0
        cdef double[:, ::1] vectors = self.problem.factor
        for i in range(p):
            for j in range(i, p):
                vectors[i, j] = self.rho * (
                    self.y[i, j] + self.y[j, i] - 0.5 * (self.v[i, j] + self.v[j, i])
                ) - self.problem.S[i, j] / (self.unit[i] * self.unit[j])
        dsyevd(
            "V", "L", &p, &vectors[0, 0], &p, &self.eigenvalues[0],
            &self.work[0], &n_work, &self.integer_work[0], &n_integers, &info,
        )
        if info != 0:
            return False
        for i in range(p):
            e = self.eigenvalues[i]
            root = sqrt(e * e + 4 * self.rho)
            # Of the two forms, the one without cancellation.
            root = sqrt((root + e) / (2 * self.rho) if e > 0 else 2 / (root - e))
            for j in range(p):
                vectors[i, j] *= root
        dsyrk("L", "N", &p, &p, &one, &vectors[0, 0], &p, &zero, &self.theta[0, 0], &p)
        mirror(self.theta)
        return True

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
