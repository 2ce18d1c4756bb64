# Proximal gradient for the graphical model, with Barzilai–Borwein steps.
#
# An iteration costs one inverse, a fraction of ADMM's eigendecomposition. Where Θ is
# sparse, the gradient step only picks the non-zeros and a Newton step moves them, so a
# well-conditioned problem needs about five. An ill-conditioned one needs too many, so
# the solver watches its own progress and gives up in time for ADMM to take over.

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, log

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

cdef enum:
    # Each window of iterations must cut the squared step by the factor below.
    WINDOW = 8
    LEAST_PROGRESS = 10
    GRADIENT_SWEEPS = 200

# The operator's gap, as a share of the last squared step.
cdef double GRADIENT_INEXACTNESS = 0.01
# A shorter one shows a Hessian too ill-conditioned for gradient steps alone.
cdef double LEAST_FIRST_STEP = 0.2


cdef inline double copies(Py_ssize_t i, Py_ssize_t j) noexcept nogil:
    return 1 if i == j else 2


cdef class GradientSolver:
    """Improves `problem` from the positive definite `start`, which it moves along."""

    cdef PrecisionProblem problem
    cdef Support support
    cdef double[:, ::1] x, inverse
    cdef double log_det, penalty  # at x; the penalty is infinite until it is known
    cdef double step, newton_step  # the sizes of the next ones
    cdef double move  # the last gradient step's squared length over its size
    cdef bint is_newton  # whether the candidate came from a Newton step

    def __init__(self, PrecisionProblem problem, double[:, ::1] start):
        self.problem = problem
        self.support = Support(problem.p)
        self.x = start
        self.inverse = problem.inverse

    def run(self, Py_ssize_t max_iter, Interrupt interrupt):
        """Iterate until convergence, slow progress or `max_iter`."""
        cdef int status
        with nogil:
            status = self.iterate(max_iter, &interrupt.token)
        interrupt.check(status)

    cdef int iterate(self, Py_ssize_t max_iter, StopToken* token) noexcept nogil:
        cdef double log_det, shortfall
        cdef double least_move = INFINITY, least_before = INFINITY
        cdef double check_below = 30 * self.problem.target
        cdef bint is_last
        self.start()
        while True:
            if self.search(&log_det, token) != OK:
                return INTERRUPTED
            if log_det == -INFINITY:
                return OK
            self.problem.n_iter += 1
            least_move = min(least_move, self.move)
            is_last = self.problem.n_iter >= max_iter
            if self.problem.n_iter % WINDOW == 0:
                is_last |= LEAST_PROGRESS * least_move >= least_before
                least_before = least_move
            if is_last:
                self.problem.certify(log_det)
                return OK
            invert_factor(self.problem.factor)
            self.accept(log_det)
            if self.move <= check_below:
                if self.problem.certify(log_det):
                    self.problem.has_inverse = self.problem.is_solved()
                if self.problem.is_solved():
                    return OK
                shortfall = self.problem.target / self.problem.gap()
                check_below = self.move * max(shortfall, 0.1)

    cdef void start(self) noexcept nogil:
        cdef Py_ssize_t i, j
        cdef bint is_diagonal = True
        for i in range(self.problem.p):
            for j in range(i + 1, self.problem.p):
                is_diagonal &= self.x[i, j] == 0
                self.inverse[i, j] = 0
        self.step = self.newton_step = 1
        self.move = 0.01 * self.problem.p
        self.penalty = 0 if is_diagonal else INFINITY
        if is_diagonal:
            self.log_det = 0
            for i in range(self.problem.p):
                self.inverse[i, i] = 1 / self.x[i, i]
                self.log_det += log(self.x[i, i] * self.problem.mass[i])
        else:
            self.log_det = self.problem.log_det(self.x)
            invert_factor(self.problem.factor)
            copy_upper(self.problem.factor, self.inverse)

    cdef int search(self, double* log_det, StopToken* token) noexcept nogil:
        # Finds a candidate that descends, and its log determinant, which is -inf if
        # the step would have to be too short.
        cdef double tolerance = GRADIENT_INEXACTNESS * self.move, rise
        cdef double least_step = 1e-12
        cdef double slack = 64 * DBL_EPSILON * (self.problem.p + fabs(self.log_det))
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
            rise = self.log_det - log_det[0]
            if self.is_newton:
                rise += self.slope(self.problem.S)
                rise += self.problem.prox.penalty - self.penalty
            else:
                # The step descends if the curvature along it is at most 2 / step.
                rise += self.slope(self.inverse) - self.move
            if rise <= slack:
                return OK
            if not self.is_newton:
                self.step *= 0.4
                if self.problem.n_iter == 0 and not self.support.is_sparse:
                    least_step = LEAST_FIRST_STEP
            may_refine = False
        log_det[0] = -INFINITY
        return OK

    cdef int propose(self, double tolerance, StopToken* token) noexcept nogil:
        # The proximal gradient step.
        cdef Py_ssize_t i, j, k
        cdef const double* mass = &self.problem.mass[0]
        cdef double row_step, change, squares = 0
        # Local views let the compiler vectorise the loop.
        cdef const double[:, ::1] S = self.problem.S, x = self.x, inverse = self.inverse
        cdef double[:, ::1] z = self.problem.shrinkage
        for i in range(self.problem.p):
            row_step = self.step / mass[i]
            for j in range(i, self.problem.p):
                z[i, j] = x[i, j] - row_step * ((S[i, j] - inverse[i, j]) / mass[j])
        if self.shrink(tolerance, token) != OK:
            return INTERRUPTED
        self.support.find(self.x, self.problem.candidate)
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = self.problem.candidate[i, j] - self.x[i, j]
            squares += copies(i, j) * (mass[i] * change) * (mass[j] * change)
        self.move = squares / self.step
        return OK

    cdef int refine(self, double tolerance, StopToken* token) noexcept nogil:
        # Replaces it by a Newton step on its non-zeros. The operator takes the same
        # shrinkage off again, and so restores the ties and stops entries at zero.
        cdef Py_ssize_t i, j, k
        cdef const double* mass = &self.problem.mass[0]
        cdef double[:, ::1] candidate = self.problem.candidate
        cdef double change
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = candidate[i, j] - self.x[i, j] if candidate[i, j] != 0 else 0.0
            self.support.descent[k] = change * mass[i] * mass[j] / self.step
        if self.penalty == 0:  # x is diagonal
            self.support.lift_diagonal(self.x, candidate)
            return OK
        return self.support.add_newton_step(
            self.x, self.newton_step, candidate, self.problem.shrinkage, token
        ) or self.shrink(tolerance, token)

    cdef int shrink(self, double tolerance, StopToken* token) noexcept nogil:
        return self.problem.prox.solve(
            self.problem.shrinkage, self.step, self.problem.candidate,
            tolerance * self.step, GRADIENT_SWEEPS, token,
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
        # Moves to the candidate, whose inverse is in `factor`, and sizes the next
        # steps. Entries that the penalty holds at zero do not count.
        cdef Py_ssize_t i, j, k
        cdef const double* mass = &self.problem.mass[0]
        cdef double change, turn, products = 0, squares = 0, descent = 0
        for k in range(self.support.size):
            i, j = self.support.rows[k], self.support.columns[k]
            change = copies(i, j) * (self.problem.candidate[i, j] - self.x[i, j])
            turn = self.inverse[i, j] - self.problem.factor[i, j]
            products += change * turn
            squares += copies(i, j) * (turn / mass[i]) * (turn / mass[j])
            if self.is_newton:
                descent += change * self.support.descent[k]
        # All of it: where the operator is inexact, `refine` can add a tiny entry.
        copy_upper(self.problem.candidate, self.x)
        copy_upper(self.problem.factor, self.inverse)
        self.log_det, self.penalty = log_det, self.problem.prox.penalty
        if products > 0 and squares > 0:
            self.step = products / squares
            if descent > 0:
                self.newton_step = min(self.newton_step * descent / products, 2.0)
