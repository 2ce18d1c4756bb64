"""Block coordinate descent for the group lasso, on a cross-product matrix."""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport fabs, sqrt

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport OK


cdef void minimise_block(
    const double* pull,
    const double* curvature,
    Py_ssize_t size,
    double threshold,
    double* best,
) noexcept nogil:
    # Minimises Σ (½·curvature_i·θ_i² − pull_i·θ_i) + threshold·‖θ‖. With r = ‖θ‖,
    # θ_i = r·pull_i / (curvature_i·r + threshold).
    cdef double norm = 0, steepest = 0, radius, total, slope, divisor, term, step
    cdef Py_ssize_t i
    cdef int _iteration
    for i in range(size):
        norm += pull[i] * pull[i]
        steepest = max(steepest, curvature[i])
    norm = sqrt(norm)
    if norm <= threshold:
        for i in range(size):
            best[i] = 0
        return
    # This radius is exact on an orthonormal block, and else too small. Newton's method
    # on the concave (Σ (θ_i / r)²)^−½ = 1 then rises to the root.
    radius = (norm - threshold) / steepest
    for _iteration in range(50 if size > 1 else 0):
        total = slope = 0
        for i in range(size):
            divisor = curvature[i] * radius + threshold
            term = pull[i] / divisor
            total += term * term
            slope += term * term * (curvature[i] / divisor)
        step = (sqrt(total) - 1) * total / slope
        if not step > 4 * DBL_EPSILON * radius:
            break
        radius += step
    for i in range(size):
        best[i] = pull[i] * (radius / (curvature[i] * radius + threshold))


cdef inline void subtract_multiple(
    double* target, const double* row, double factor, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        target[i] -= factor * row[i]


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
    cdef Py_ssize_t n = theta.shape[0], i, g, _sweep
    cdef double[:, ::1] work = np.empty((4, n + 1))
    cdef double* descent = &work[0, 0]  # Invariant: linear − gram·θ.
    cdef double* curvature = &work[1, 0]
    cdef double* pull = &work[2, 0]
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
        for _sweep in range(max_sweeps):
            largest = 0
            for g in range(thresholds.shape[0]):
                for i in range(starts[g], starts[g + 1]):
                    pull[i] = descent[i] + curvature[i] * theta[i]
                i = starts[g]
                minimise_block(
                    pull + i, curvature + i, starts[g + 1] - i, thresholds[g], best + i
                )
                for i in range(starts[g], starts[g + 1]):
                    change = best[i] - theta[i]
                    if change != 0:
                        theta[i] = best[i]
                        subtract_multiple(descent, &gram[i, 0], change, n)
                        largest = max(largest, fabs(change) * curvature[i])
            # Ctrl-C's exception is raised below. A short sweep is not worth a poll.
            if largest <= tol or (n > 100 and interrupted(&interrupt.token)):
                break
    interrupt.check(OK)
    return largest <= tol
