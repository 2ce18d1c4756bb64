"""Proximal gradient for the graphical model, with Barzilai–Borwein steps.

An iteration costs one inverse, a fraction of ADMM's eigendecomposition. Where Θ is
sparse, the gradient step only picks the non-zeros and a Newton step moves them, so a
well-conditioned problem needs about five. An ill-conditioned one needs too many, so
the solver watches its own progress and gives up in time for ADMM to take over.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, log, sqrt
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.covariance.cholesky cimport copy_upper
from fusedprox._kernels.covariance.precision cimport PrecisionProblem, Solver

cdef enum:
    WINDOW = 8  # This many iterations must cut the decrement by the next factor.
    LEAST_PROGRESS = 10
    MAX_SWEEPS = 200  # of the operator, which goes on from there in the next step
    FIRST_CHECK = 30  # The gap is far below the decrement, so check this early.

# The operator's gap, as a share of the last decrement, and a guess at the first.
cdef double INEXACTNESS = 0.01, FIRST_DECREMENT = 0.01
# A step that fails is cut by the first factor, until it is lost in rounding error.
cdef double BACKTRACK = 0.4, LEAST_STEP = 1e-12
# A shorter one shows a Hessian too ill-conditioned for gradient steps alone.
cdef double LEAST_FIRST_STEP = 0.2


cdef inline double sparse_limit(Py_ssize_t p) noexcept nogil:
    # Beyond this mean square of the degrees, a Newton step costs more than it saves.
    return 0.04 * p * p + 100


cdef inline double copies(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return 1 if i == j else 2


@cython.final
@cython.internal
cdef class Support:
    """The entries that are non-zero in Θ or in a candidate for the next Θ.

    The inverse Hessian of −log det Θ maps R to Θ R Θ. Kept to these entries it is still
    right to first order in the partial correlations, and costs much less.
    """

    cdef Py_ssize_t p, size
    cdef bint is_sparse
    # The upper triangle's entries, row by row. The pages of the rest are never touched.
    cdef int32_t[::1] rows, columns
    cdef double[::1] descent  # R at each of them

    # Both triangles, if it is sparse: row i is from first[i] to first[i + 1].
    cdef Py_ssize_t[::1] first, degree
    cdef int32_t[::1] neighbours
    cdef double[::1] theta_values, descent_values, row_product

    def __init__(self, Py_ssize_t p):
        cdef Py_ssize_t most = <Py_ssize_t>(p * sqrt(sparse_limit(p))) + 1
        self.p = p
        self.rows, self.columns = np.empty((2, p * (p + 1) // 2), np.int32)
        self.first, self.degree = np.empty((2, p + 1), np.intp)
        self.neighbours = np.empty(most, np.int32)
        self.descent, self.theta_values, self.descent_values = np.empty((3, most))
        self.row_product = np.empty(p)

    cdef void find(
        self, const double[:, ::1] theta, const double[:, ::1] candidate
    ) noexcept nogil:
        cdef Py_ssize_t i, j, size = 0, p = self.p
        cdef double squares = 0
        self.degree[:] = 0
        for i in range(p):
            for j in range(i, p):
                if candidate[i, j] != 0 or theta[i, j] != 0:
                    self.rows[size], self.columns[size] = <int32_t>i, <int32_t>j
                    size += 1
                    self.degree[i] += 1
                    self.degree[j] += j > i
            squares += self.degree[i] * self.degree[i]
        self.size = size
        self.is_sparse = squares <= p * sparse_limit(p)

    cdef void fill_rows(self, const double[:, ::1] theta) noexcept nogil:
        cdef Py_ssize_t i, j, k, place, _
        self.first[0] = 0
        for i in range(self.p):
            self.first[i + 1] = self.first[i] + self.degree[i]
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            for _ in range(1 if i == j else 2):
                self.degree[i] -= 1
                place = self.first[i] + self.degree[i]
                self.neighbours[place] = <int32_t>j
                self.theta_values[place] = theta[self.rows[k], self.columns[k]]
                self.descent_values[place] = self.descent[k]
                i, j = j, i

    cdef int add_newton_step(
        self, const double[:, ::1] theta, double size, const double[:, ::1] candidate,
        double[:, ::1] target, StopToken* token,
    ) noexcept nogil:
        # Adds Θ + size Θ R Θ to `target`, at the non-zeros of `candidate`.
        cdef const Py_ssize_t* first = &self.first[0]
        cdef const int32_t* neighbours = &self.neighbours[0]
        cdef const double* values = &self.theta_values[0]
        cdef const double* descent = &self.descent_values[0]
        cdef double* product = &self.row_product[0]
        cdef Py_ssize_t i, j, k, a, b
        cdef double value, total
        self.fill_rows(theta)
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            if i == j:  # A row begins, so form that row of Θ R.
                if interrupted(token):
                    return INTERRUPTED
                self.row_product[:] = 0
                for a in range(first[i], first[i + 1]):
                    value = values[a]
                    for b in range(first[neighbours[a]], first[neighbours[a] + 1]):
                        product[neighbours[b]] += value * descent[b]
            if candidate[i, j] != 0:
                total = 0
                for b in range(first[j], first[j + 1]):
                    total += product[neighbours[b]] * values[b]
                target[i, j] += theta[i, j] + size * total
        return OK

    cdef void correct_diagonal(
        self, const double[:, ::1] theta, double[:, ::1] candidate
    ) noexcept nogil:
        # From a diagonal Θ, Newton's step is the gradient's. This adds the second-order
        # term, with which the new edges leave the variances as they were.
        cdef Py_ssize_t i, j, k
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            if i != j:
                candidate[i, i] += candidate[i, j] * (candidate[i, j] / theta[j, j])
                candidate[j, j] += candidate[i, j] * (candidate[i, j] / theta[i, i])


cdef class GradientSolver(Solver):
    """Improves `problem` from the positive definite `start`, which it moves along."""

    cdef PrecisionProblem problem
    cdef Support support
    cdef double[:, ::1] x, inverse
    cdef double[::1] last_inverse  # on the support
    cdef double log_det, penalty  # at x; the penalty is infinite until it is known
    cdef double step, newton_step  # the sizes of the next ones
    cdef double decrement  # the last gradient step's squared length over its size
    cdef bint is_newton  # whether the candidate came from a Newton step

    def __init__(self, PrecisionProblem problem, double[:, ::1] start):
        self.problem, self.x, self.inverse = problem, start, problem.inverse
        self.support = Support(problem.p)
        self.last_inverse = np.empty(self.support.rows.shape[0])

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef double log_det, ratio, least = INFINITY, least_before = INFINITY
        cdef double check_below = FIRST_CHECK * self.problem.target
        cdef bint is_last
        self.start()
        while True:
            if self.search(&log_det, token) != OK:
                return INTERRUPTED
            if log_det == -INFINITY:
                return OK
            self.problem.n_iter += 1
            least = min(least, self.decrement)
            is_last = self.problem.n_iter >= max_iter
            if self.problem.n_iter % WINDOW == 0:
                is_last |= LEAST_PROGRESS * least >= least_before
                least_before = least
            if is_last:
                self.problem.certify(log_det)
                return OK
            self.accept(log_det)
            if self.decrement <= check_below:
                if self.problem.certify(log_det):
                    self.problem.has_inverse = self.problem.is_solved()
                if self.problem.is_solved():
                    return OK
                ratio = self.problem.target / self.problem.gap()
                check_below = self.decrement * max(ratio, 0.1)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef bint is_diagonal = True
        for i in range(self.problem.p):
            for j in range(i + 1, self.problem.p):
                is_diagonal &= self.x[i, j] == 0
                self.inverse[i, j] = 0
        self.step = self.newton_step = 1
        self.decrement = FIRST_DECREMENT * self.problem.p
        self.penalty = 0 if is_diagonal else INFINITY
        if is_diagonal:
            self.log_det = 0
            for i in range(self.problem.p):
                self.inverse[i, i] = 1 / self.x[i, i]
                self.log_det += log(self.x[i, i] * self.problem.metric[i])
        else:
            self.log_det = self.problem.log_det(self.x)
            self.problem.cholesky.invert(self.inverse, False)

    cdef int search(self, double* log_det, StopToken* token) noexcept nogil:
        # Finds a candidate that descends, and its log determinant, which is -inf if
        # the step would have to be too short.
        cdef double tolerance = INEXACTNESS * self.decrement, least_step = LEAST_STEP
        cdef double slack = 64 * DBL_EPSILON * (self.problem.p + fabs(self.log_det))
        cdef double increase
        cdef bint may_refine = self.penalty < INFINITY
        while self.step >= least_step:
            if self.propose(tolerance, token) != OK:
                return INTERRUPTED
            self.is_newton = may_refine and self.support.is_sparse
            if self.is_newton and self.refine(tolerance, token) != OK:
                return INTERRUPTED
            log_det[0] = self.problem.log_det(self.problem.candidate)
            if interrupted(token):
                return INTERRUPTED
            increase = self.log_det - log_det[0]
            if self.is_newton:
                increase += self.slope(self.problem.S)
                increase += self.problem.prox.penalty - self.penalty
            else:
                # The step descends if the curvature along it is at most 2 / step.
                increase += self.slope(self.inverse) - self.decrement
            if increase <= slack:
                return OK
            if not self.is_newton:
                self.step *= BACKTRACK
                if self.problem.n_iter == 0 and not self.support.is_sparse:
                    least_step = LEAST_FIRST_STEP
            may_refine = False
        log_det[0] = -INFINITY
        return OK

    cdef int propose(self, double tolerance, StopToken* token) noexcept nogil:
        # The proximal gradient step.
        cdef Py_ssize_t i, j, k
        cdef const double* metric = &self.problem.metric[0]
        cdef double row_step, change, squares = 0
        # Local views let the compiler vectorise the loop.
        cdef const double[:, ::1] S = self.problem.S, x = self.x, inverse = self.inverse
        cdef double[:, ::1] z = self.problem.prox_input
        for i in range(self.problem.p):
            row_step = self.step / metric[i]
            for j in range(i, self.problem.p):
                z[i, j] = x[i, j] - row_step * ((S[i, j] - inverse[i, j]) / metric[j])
        if self.shrink(tolerance, token) != OK:
            return INTERRUPTED
        self.support.find(self.x, self.problem.candidate)
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = self.problem.candidate[i, j] - self.x[i, j]
            squares += copies(i, j) * (metric[i] * change) * (metric[j] * change)
        self.decrement = squares / self.step
        return OK

    cdef int refine(self, double tolerance, StopToken* token) noexcept nogil:
        # Replaces the candidate by a Newton step on its non-zeros. The same shrinkage
        # is added and taken off again, which restores ties and stops entries at zero.
        cdef Py_ssize_t i, j, k
        cdef const double* metric = &self.problem.metric[0]
        cdef double[:, ::1] candidate = self.problem.candidate
        cdef double change
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = candidate[i, j] - self.x[i, j] if candidate[i, j] != 0 else 0.0
            self.support.descent[k] = change * metric[i] * metric[j] / self.step
        if self.penalty == 0:  # x is diagonal
            self.support.correct_diagonal(self.x, candidate)
            return OK
        return self.support.add_newton_step(
            self.x, self.newton_step, candidate, self.problem.prox_input, token
        ) or self.shrink(tolerance, token)

    cdef int shrink(self, double tolerance, StopToken* token) noexcept nogil:
        return self.problem.prox.solve(
            self.problem.prox_input, self.step, self.problem.candidate,
            tolerance * self.step, MAX_SWEEPS, token,
        )

    cdef double slope(self, const double[:, ::1] matrix) noexcept nogil:
        # The inner product of `matrix` with the move to the candidate.
        cdef Py_ssize_t i, j, k
        cdef double change, total = 0
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = self.problem.candidate[i, j] - self.x[i, j]
            total += copies(i, j) * change * matrix[i, j]
        return total

    cdef void accept(self, double log_det) noexcept nogil:
        # Moves to the candidate, which has just been factored, and sizes the next
        # steps. Entries that the penalty holds at zero do not count.
        cdef Py_ssize_t i, j, k
        cdef const double* metric = &self.problem.metric[0]
        cdef double change, secant, products = 0, squares = 0, descent = 0
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            self.last_inverse[k] = self.inverse[i, j]
        self.problem.cholesky.invert(self.inverse, False)
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = copies(i, j) * (self.problem.candidate[i, j] - self.x[i, j])
            secant = self.last_inverse[k] - self.inverse[i, j]
            products += change * secant
            squares += copies(i, j) * (secant / metric[i]) * (secant / metric[j])
            if self.is_newton:
                descent += change * self.support.descent[k]
        # An inexact operator can add a tiny entry outside the support, so copy all.
        copy_upper(self.problem.candidate, self.x)
        self.log_det, self.penalty = log_det, self.problem.prox.penalty
        if products > 0 and squares > 0:
            self.step = products / squares
            if descent > 0:
                self.newton_step = min(self.newton_step * descent / products, 2.0)
