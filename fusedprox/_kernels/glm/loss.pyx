"""The interface of a loss, and the losses of the exponential families.

Each of those is half its family's deviance, with the log or the logit as its link.
"""

import numpy as np

from libc.math cimport INFINITY, NAN, exp, expm1, fabs, log, log1p

# The solver's dual point can imply a mean that is negative by a little. Beyond this
# predictor a mean underflows, so the conjugate is taken over predictors within it.
cdef double MAX_PREDICTOR = 750
# How far a cautious step moves a predictor on the scale of logarithms.
cdef double SAFE_STEP = 4


cdef class Loss:
    def __cinit__(self):
        self.max_slope = INFINITY

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil:
        return Derivatives(NAN, NAN, NAN)

    cdef double divergence(self, double y, double eta, double slope) noexcept nogil:
        return NAN

    def values(
        self, const double[::1] y, const double[::1] eta, const double[::1] slopes=None
    ):
        """Return the loss of each row, or with `slopes`, its Fenchel–Young gap."""
        cdef double[::1] out = np.empty(y.shape[0])
        cdef Py_ssize_t i
        with nogil:
            for i in range(y.shape[0]):
                out[i] = self.divergence(
                    y[i], eta[i], 0 if slopes is None else slopes[i]
                )
        return out.base

    def expand(self, const double[::1] y, const double[::1] eta):
        """Return the slope, the curvature and the safe curvature of each row."""
        cdef double[:, ::1] out = np.empty((3, y.shape[0]))
        cdef Derivatives at
        cdef Py_ssize_t i
        with nogil:
            for i in range(y.shape[0]):
                at = self.derivatives(y[i], eta[i])
                out[0, i], out[1, i] = at.slope, at.curvature
                out[2, i] = at.safe_curvature
        return out.base


cdef inline Derivatives on_log_scale(double slope, double curvature) noexcept nogil:
    return Derivatives(slope, curvature, fabs(slope) / SAFE_STEP)


cdef inline double relative_entropy(double a, double log_b) noexcept nogil:
    # a log(a / b) − a + b, in a form that keeps its digits where a is near b.
    if a <= 0:
        return exp(log_b) - a * max(MAX_PREDICTOR + log_b, 0)
    cdef double excess = log_b - log(a)
    return a * (expm1(excess) - excess) if excess < 1 else exp(log_b) - a * (1 + excess)


cdef class PoissonLoss(Loss):
    """y log(y / μ) − y + μ with μ = exp(η), for y ≥ 0."""

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil:
        cdef double mean = exp(eta)
        return on_log_scale(mean - y, mean)

    cdef double divergence(self, double y, double eta, double slope) noexcept nogil:
        return relative_entropy(y + slope, eta)


cdef class GammaLoss(Loss):
    """y / μ − log(y / μ) − 1 with μ = exp(η), for y > 0."""

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil:
        cdef double ratio = exp(log(y) - eta)
        return on_log_scale(1 - ratio, ratio)

    cdef double divergence(self, double y, double eta, double slope) noexcept nogil:
        return relative_entropy(1 - slope, log(y) - eta)


cdef class LogisticLoss(Loss):
    """y log(y / μ) + (1 − y) log((1 − y) / (1 − μ)) with logit μ = η, 0 ≤ y ≤ 1."""

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil:
        cdef double odds = exp(-fabs(eta)), rare = odds / (1 + odds)
        cdef double slope = (1 - y) - rare if eta > 0 else rare - y
        return on_log_scale(slope, rare * (1 - rare))

    cdef double divergence(self, double y, double eta, double slope) noexcept nogil:
        cdef double log_common = -log1p(exp(-fabs(eta)))
        cdef double log_one = log_common + min(eta, 0)
        cdef double log_zero = log_common - max(eta, 0)
        if slope == 0 and (y == 0 or y == 1):
            return -log_one if y else -log_zero
        return (
            relative_entropy(y + slope, log_one)
            + relative_entropy((1 - y) - slope, log_zero)
        )
