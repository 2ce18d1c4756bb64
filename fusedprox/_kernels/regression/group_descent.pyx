"""Block coordinate descent for the group lasso, on a cross-product matrix."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport OK

cdef enum:
    MAX_RADIUS_STEPS = 50  # Newton's method needs under ten; this is a safeguard.
    MIN_POLLED_SIZE = 100  # A sweep over fewer entries is not worth a poll.


cdef void minimise_block(
    const double* target, const double* curvature, Py_ssize_t size, double threshold,
    double* best,
) noexcept nogil:
    # Minimises Σ (½·curvature_i·θ_i² − pull_i·θ_i) + threshold·‖θ‖. With r = ‖θ‖,
    # θ_i = r·pull_i / (curvature_i·r + threshold).
    cdef double norm = 0, max_curvature = 0, radius, total, slope, divisor, term, step
    cdef Py_ssize_t i
    for i in range(size):
        norm += target[i] * target[i]
        max_curvature = max(max_curvature, curvature[i])
    norm = sqrt(norm)
    if norm <= threshold:
        for i in range(size):
            best[i] = 0
        return
    # This radius is exact on an orthonormal block, and else too small. Newton's method
    # on the concave (Σ (θ_i / r)²)^−½ = 1 then rises to the root.
    radius = (norm - threshold) / max_curvature
    for _ in range(MAX_RADIUS_STEPS if size > 1 else 0):
        total = slope = 0
        for i in range(size):
            divisor = curvature[i] * radius + threshold
            term = target[i] / divisor
            total += term * term
            slope += term * term * (curvature[i] / divisor)
        step = (sqrt(total) - 1) * total / slope
        if not step > 4 * DBL_EPSILON * radius:
            break
        radius += step
    for i in range(size):
        best[i] = target[i] * (radius / (curvature[i] * radius + threshold))


cdef inline void subtract_multiple(
    double* vector, const double* row, double factor, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        vector[i] -= factor * row[i]


def descend(
    const double[:, ::1] gram,
    const double[::1] linear,
    const Py_ssize_t[::1] starts,
    const double[::1] thresholds,
    double[::1] theta,
    double tol,
    Py_ssize_t max_sweeps,
):
    """Improve `theta` for ½ θ'·gram·θ − linear'θ + Σ_g thresholds_g ‖θ_g‖.

    Group g is starts[g]:starts[g + 1], and its own block of `gram` is diagonal and
    positive. Tells whether a sweep changed no entry's gradient by more than `tol`.
    """
    cdef Py_ssize_t n = theta.shape[0], i, g, size
    cdef double[:, ::1] work = np.empty((4, n + 1))
    cdef double* descent = &work[0, 0]  # Invariant: linear − gram·θ.
    cdef double* curvature = &work[1, 0]
    cdef double* target = &work[2, 0]
    cdef double* best = &work[3, 0]
    cdef double largest = 0, change
    cdef Interrupt interrupt = Interrupt()
    with nogil:
        for i in range(n):
            descent[i] = linear[i]
            curvature[i] = gram[i, i]
        for i in range(n):
            if theta[i] != 0:
                subtract_multiple(descent, &gram[i, 0], theta[i], n)
        for _ in range(max_sweeps):
            largest = 0
            for g in range(thresholds.shape[0]):
                for i in range(starts[g], starts[g + 1]):
                    target[i] = descent[i] + curvature[i] * theta[i]
                i, size = starts[g], starts[g + 1] - starts[g]
                minimise_block(
                    target + i, curvature + i, size, thresholds[g], best + i
                )
                for i in range(starts[g], starts[g + 1]):
                    change = best[i] - theta[i]
                    if change != 0:
                        theta[i] = best[i]
                        subtract_multiple(descent, &gram[i, 0], change, n)
                        largest = max(largest, fabs(change) * curvature[i])
            if largest <= tol or n > MIN_POLLED_SIZE and interrupted(&interrupt.token):
                break
    interrupt.check(OK)  # This raises the exception of a Ctrl-C, if there was one.
    return largest <= tol
