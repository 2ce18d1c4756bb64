"""Any loss with any penalty, by proximal Newton steps (Lee, Sun and Saunders, 2014).

Each step expands the loss to second order at the present predictor, solves that
weighted least-squares problem with the penalty, and searches along the line to its
solution. The residual of that problem is orthogonal to all that is not penalised, so it
also gives a feasible dual point, and with it the duality gap on which the method stops.
"""

import numpy as np

cimport cython
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport (
    POLL_MASK, Interrupt, StopToken, interrupted
)
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.glm.design cimport Design, add_product, dot
from fusedprox._kernels.glm.least_squares cimport LeastSquares
from fusedprox._kernels.glm.loss cimport Derivatives, Loss
from fusedprox._kernels.glm.penalty cimport Penalty

cdef enum:
    MAX_HALVINGS = 40

# A step has to gain this share of what its slope promises (Armijo's rule).
cdef double SUFFICIENT_GAIN = 1e-4
# The relative rounding error that a sum of losses may have.
cdef double ROUNDING = 1e-13
# A model is solved to a gap of this share of what the last step promised to gain.
cdef double FORCING = 0.1
# The damping is the share of its safe curvature that each row has at least. It falls by
# this ratio after a full step, and rises by it after a shortened one.
cdef double DAMPING_RATIO = 5, MIN_DAMPING = 1e-6
# No row has less than this share of the largest curvature, so that the weighted basis
# keeps its rank.
cdef double MIN_CURVATURE = 1e-16


@cython.final
cdef class ProximalNewton:
    """Minimises Σ_i roots_i² loss(y_i, η_i) + penalty(β), where roots η = X β + F c.

    F is the basis that the design has now, and c is free. The roots must be positive.
    `predictor` is η: it must belong to the β that `solve` is given, and is kept so.
    `slopes` is the last dual point, before it was scaled to be feasible.
    """

    cdef LeastSquares model
    cdef Design design
    cdef Penalty penalty
    cdef Loss loss
    cdef StopToken* token
    cdef const double[::1] y, roots, free_basis, row_squares
    cdef readonly double[::1] predictor, slopes
    cdef double[::1] row_scale  # the root of each row's curvature
    cdef double[::1] working_y  # the model's response, before it is projected
    cdef double[::1] model_predictor, trial_predictor, trial_beta, free_coefficients
    cdef double damping, objective, gap
    cdef Py_ssize_t n_iter

    def __init__(self, Design design, Penalty penalty, Loss loss, y, roots, eta):
        self.design, self.penalty, self.loss = design, penalty, loss
        self.y, self.roots, self.predictor = y, roots, np.array(eta)
        self.model = LeastSquares(design, penalty, np.empty(design.n))
        self.free_basis, self.row_squares = np.array(design.basis), design.row_squares()
        self.slopes, self.row_scale, self.working_y = np.zeros((3, design.n))
        self.model_predictor, self.trial_predictor = np.empty((2, design.n))
        self.trial_beta, self.free_coefficients = np.empty(design.p), np.empty(design.q)
        design.row_scale, self.damping = &self.row_scale[0], 1

    def solve(self, double[::1] beta, double tol, Py_ssize_t max_iter):
        """Improve `beta` in place until the gap is at most `tol`, for max_iter > 0.

        Returns the gap and the number of proximal-gradient steps.
        """
        cdef Interrupt interrupt = Interrupt()
        cdef int status
        self.token = self.model.token = &interrupt.token
        with nogil:
            status = self.run(&beta[0], tol, max_iter)
        interrupt.check(status)
        return self.gap, self.n_iter

    def correlation(self):
        """Return minus the gradient of the last model's loss, at its solution."""
        return self.model.correlation()

    cdef int run(self, double* beta, double tol, Py_ssize_t max_iter) noexcept nogil:
        cdef int status
        self.objective = self.total(&self.predictor[0], INFINITY)
        cdef double promised = self.objective
        self.objective += self.penalty.value(beta)
        self.n_iter = 0
        while True:
            status = self.build_model() or self.model.run(
                beta, max(FORCING * promised, tol / 2), max_iter - self.n_iter
            )
            if status != OK:
                return status
            self.n_iter += self.model.n_iter
            self.predict()
            promised = self.search_line(beta)
            # The gap falls with the fourth power of a step's length. Waiting for a
            # short step as well makes the coefficients as accurate as the objective.
            if promised <= tol or self.n_iter >= max_iter:
                status = self.find_gap(beta)
                if status != OK or self.gap <= tol or self.n_iter >= max_iter:
                    return status

    cdef inline bint stops_at(self, Py_ssize_t row) noexcept nogil:
        return row & POLL_MASK == POLL_MASK and interrupted(self.token)

    cdef double total(self, const double* eta, double dual_scale) noexcept nogil:
        # The weighted divergence from slopes / dual_scale. At infinity it is the loss.
        cdef double total = 0, share = 1 / dual_scale
        cdef Py_ssize_t i
        for i in range(self.design.n):
            total += self.roots[i] * self.roots[i] * self.loss.divergence(
                self.y[i], eta[i], share * self.slopes[i] if share else 0
            )
            if self.stops_at(i):
                break
        return total

    cdef int build_model(self) noexcept nogil:
        # Sets the design's weights and basis, the model's response, and `slopes`.
        cdef Py_ssize_t n = self.design.n, i
        cdef double* scale = &self.row_scale[0]
        cdef double largest = 1e-250, squared_norm = 0
        cdef Derivatives at
        for i in range(n):
            at = self.loss.derivatives(self.y[i], self.predictor[i])
            self.slopes[i] = at.slope
            scale[i] = sqrt(max(at.curvature, self.damping * at.safe_curvature))
            largest = max(largest, scale[i] * scale[i])
            if self.stops_at(i):
                return INTERRUPTED
        for i in range(n):
            scale[i] = max(scale[i], sqrt(MIN_CURVATURE * largest))
            squared_norm += scale[i] * scale[i] * self.row_squares[i]
            self.model.y[i] = self.working_y[i] = self.roots[i] * (
                scale[i] * self.predictor[i] - self.slopes[i] / scale[i]
            )
        squared_norm = squared_norm or largest
        self.model.curvature *= squared_norm / self.design.squared_norm
        self.design.squared_norm = squared_norm
        if self.orthonormalise() != OK:
            return INTERRUPTED
        self.design.project(&self.model.y[0], self.design.q)
        return OK

    cdef int orthonormalise(self) noexcept nogil:
        # Makes the design's basis span the weighted F, by Gram–Schmidt done twice.
        cdef Py_ssize_t n = self.design.n, c, i
        cdef double* column
        cdef double length
        for c in range(self.design.q):
            column = &self.design.basis[c * n]
            for i in range(n):
                column[i] = self.row_scale[i] * self.free_basis[c * n + i]
            self.design.project(column, c)
            self.design.project(column, c)
            length = sqrt(dot(column, column, n))
            for i in range(n):
                column[i] /= length
            if interrupted(self.token):
                return INTERRUPTED
        return OK

    cdef void predict(self) noexcept nogil:
        # Sets `model_predictor` from the model's β, with the c that is best for it.
        cdef Py_ssize_t n = self.design.n, q = self.design.q, c, i
        cdef double* eta = &self.model_predictor[0]
        self.design.multiply(self.model.now.beta, eta)
        for i in range(n):
            eta[i] *= self.row_scale[i]
            self.working_y[i] -= eta[i]
        for c in range(q):
            self.free_coefficients[c] = dot(
                &self.design.basis[c * n], &self.working_y[0], n
            )
        if q:
            add_product(
                "N", &self.design.basis[0], n, q, 1, &self.free_coefficients[0], eta
            )
        for i in range(n):
            eta[i] /= self.row_scale[i] * self.roots[i]

    cdef double search_line(self, double* beta) noexcept nogil:
        # Moves toward the model's solution. Returns the gain that its slope promises.
        cdef Py_ssize_t n = self.design.n, p = self.design.p, i
        cdef const double* goal = self.model.now.beta
        cdef double* eta = &self.predictor[0]
        cdef double promised = self.penalty.value(beta) - self.penalty.value(goal)
        cdef double length = 1, objective
        for i in range(n):
            promised += self.roots[i] * self.roots[i] * self.slopes[i] * (
                eta[i] - self.model_predictor[i]
            )
        promised = max(promised, 0)
        for _ in range(MAX_HALVINGS):
            # A full step keeps the exact ties and zeros of the model's solution.
            for i in range(p):
                self.trial_beta[i] = goal[i] + (1 - length) * (beta[i] - goal[i])
            for i in range(n):
                self.trial_predictor[i] = self.model_predictor[i] + (1 - length) * (
                    eta[i] - self.model_predictor[i]
                )
            objective = self.total(&self.trial_predictor[0], INFINITY)
            objective += self.penalty.value(&self.trial_beta[0])
            if objective < INFINITY and (
                objective + SUFFICIENT_GAIN * length * promised
                <= self.objective * (1 + ROUNDING)
            ):
                self.objective = objective
                memcpy(beta, &self.trial_beta[0], p * sizeof(double))
                memcpy(eta, &self.trial_predictor[0], n * sizeof(double))
                break
            length /= 2
        if length == 1:
            self.damping = max(self.damping / DAMPING_RATIO, MIN_DAMPING)
        else:
            self.damping = min(self.damping * DAMPING_RATIO, 1)
        return promised

    cdef int find_gap(self, const double* beta) noexcept nogil:
        cdef Py_ssize_t i
        cdef double dual_scale
        if self.model.find_gap(INFINITY, &dual_scale) != OK:
            return INTERRUPTED
        for i in range(self.design.n):
            self.slopes[i] = (
                -self.row_scale[i] * self.model.now.residual[i] / self.roots[i]
            )
            dual_scale = max(dual_scale, fabs(self.slopes[i]) / self.loss.max_slope)
        self.gap = (
            self.total(&self.predictor[0], dual_scale)
            + self.penalty.value(beta)
            - dot(self.model.now.correlation, beta, self.design.p) / dual_scale
        )
        # Zero is a feasible dual point too, and its gap is the objective.
        self.gap = max(self.gap, 0) if self.gap < self.objective else self.objective
        return INTERRUPTED if interrupted(self.token) else OK
