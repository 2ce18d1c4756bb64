"""Huber's loss, which is robust to outliers in y."""

from libc.math cimport fabs

from fusedprox._kernels.glm.loss cimport Derivatives, Loss


cdef class HuberLoss(Loss):
    """r² / 2 while r = |y − η| is at most delta, and delta (r − delta / 2) beyond."""

    def __init__(self, double delta):
        self.max_slope = delta

    cdef Derivatives derivatives(self, double y, double eta) noexcept nogil:
        cdef double error = eta - y, delta = self.max_slope
        if fabs(error) <= delta:
            return Derivatives(error, 1, 1)
        # The safe curvature is that of the tightest parabola above the loss.
        return Derivatives(delta if error > 0 else -delta, 0, delta / fabs(error))

    cdef double divergence(self, double y, double eta, double slope) noexcept nogil:
        cdef double error = eta - y
        cdef double clipped = min(max(error, -self.max_slope), self.max_slope)
        return (clipped - slope) * (error - (clipped + slope) / 2)
