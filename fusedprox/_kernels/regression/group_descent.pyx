"""Block coordinate descent for the group lasso, on a cross-product matrix.

The objective is ½ θ'·gram·θ − linear'θ + lam Σ_g weights_g ‖θ_g‖. Group g is
starts[g]:starts[g + 1], and its own block of `gram` is diagonal and positive. Anderson
extrapolation shortens the descent on correlated groups (Bertrand and Massias, 2021).
Unlike ADMM's, which mixes at every iteration through LAPACK, it starts afresh every few
sweeps, and is kept only if it lowers the objective.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, fabs, sqrt
from libc.string cimport memcpy

from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.status cimport OK

cdef enum:
    MAX_RADIUS_STEPS = 50  # Newton's method needs under ten; this is a safeguard.
    MIN_POLLED_SIZE = 100  # A sweep over fewer entries is not worth a poll.
    DEPTH = 5  # the sweeps between extrapolations


cdef struct Descent:
    Py_ssize_t n, n_groups
    const double* gram
    const double* linear
    const Py_ssize_t* starts
    const double* weights
    double* curvature  # the diagonal of `gram`
    double* descent  # Invariant: linear − gram·θ.
    double* target  # of `minimise_block`
    double* best
    double* steps  # the change of θ in each of the last DEPTH sweeps, a row each
    double* move  # to the extrapolated θ
    double* moved_descent  # `descent` there


cdef void minimise_block(
    const double* target, const double* curvature, Py_ssize_t size, double threshold,
    double* best,
) noexcept nogil:
    # Minimises Σ (½·curvature_i·θ_i² − target_i·θ_i) + threshold·‖θ‖. With r = ‖θ‖,
    # θ_i = r·target_i / (curvature_i·r + threshold).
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


cdef double sweep(Descent* d, double lam, double* theta, double* step) noexcept nogil:
    # Minimises over each group in turn. Returns the largest change of a gradient.
    cdef double largest = 0
    cdef Py_ssize_t g, i, first
    for g in range(d.n_groups):
        first = d.starts[g]
        for i in range(first, d.starts[g + 1]):
            d.target[i] = d.descent[i] + d.curvature[i] * theta[i]
        minimise_block(
            d.target + first, d.curvature + first, d.starts[g + 1] - first,
            lam * d.weights[g], d.best + first,
        )
        for i in range(first, d.starts[g + 1]):
            step[i] = d.best[i] - theta[i]
            if step[i] != 0:
                theta[i] = d.best[i]
                subtract_multiple(d.descent, d.gram + i * d.n, step[i], d.n)
                largest = max(largest, fabs(step[i]) * d.curvature[i])
    return largest


cdef bint find_shares(const Descent* d, double* shares) noexcept nogil:
    # Finds, up to a factor, the affine combination of the steps that is shortest: the
    # solution of (steps·steps') shares = 1. Tells whether that system is regular.
    cdef double products[DEPTH][DEPTH]
    cdef double factor
    cdef Py_ssize_t a, b, i
    for a in range(DEPTH):
        for b in range(a, DEPTH):
            factor = 0
            for i in range(d.n):
                factor += d.steps[a * d.n + i] * d.steps[b * d.n + i]
            products[a][b] = factor
        products[a][a] *= 1 + 1e-12
        shares[a] = 1
    for a in range(DEPTH):
        if not products[a][a] > 0:
            return False
        for b in range(a + 1, DEPTH):
            factor = products[a][b] / products[a][a]
            subtract_multiple(&products[b][b], &products[a][b], factor, DEPTH - b)
            shares[b] -= factor * shares[a]
    for a in range(DEPTH - 1, -1, -1):
        for b in range(a + 1, DEPTH):
            shares[a] -= products[a][b] * shares[b]
        shares[a] /= products[a][a]
    return True


cdef void extrapolate(Descent* d, double lam, double* theta) noexcept nogil:
    # Moves θ to that combination of the iterates, if this lowers the objective.
    cdef double shares[DEPTH]
    cdef double total = 0, earlier = 0, rise = 0, before, after, grown
    cdef Py_ssize_t a, g, i
    if not find_shares(d, shares):
        return
    for a in range(DEPTH):
        total += shares[a]
    for i in range(d.n):
        d.move[i], d.moved_descent[i] = 0, d.descent[i]
    for a in range(1, DEPTH):
        earlier += shares[a - 1] / total
        subtract_multiple(d.move, d.steps + a * d.n, earlier, d.n)
    for g in range(d.n_groups):
        before = after = grown = 0
        for i in range(d.starts[g], d.starts[g + 1]):
            if d.move[i] != 0:
                subtract_multiple(d.moved_descent, d.gram + i * d.n, d.move[i], d.n)
            before += theta[i] * theta[i]
            after += (theta[i] + d.move[i]) * (theta[i] + d.move[i])
            grown += d.move[i] * (2 * theta[i] + d.move[i])
        # The change of the norm, in a form that keeps its digits for a tiny move.
        if grown != 0:
            rise += lam * d.weights[g] * (grown / (sqrt(before) + sqrt(after)))
    for i in range(d.n):
        rise -= d.move[i] * (d.descent[i] + d.moved_descent[i]) / 2
    if -INFINITY < rise < 0:
        subtract_multiple(theta, d.move, -1, d.n)
        memcpy(d.descent, d.moved_descent, d.n * sizeof(double))


cdef bint solve(
    Descent* d, double lam, double* theta, double tol, Py_ssize_t max_sweeps,
    StopToken* token,
) noexcept nogil:
    # It always ends on a sweep, which is what makes a dropped group exactly zero.
    cdef Py_ssize_t i, k
    memcpy(d.descent, d.linear, d.n * sizeof(double))
    for i in range(d.n):
        if theta[i] != 0:
            subtract_multiple(d.descent, d.gram + i * d.n, theta[i], d.n)
    for k in range(max_sweeps):
        if d.n > MIN_POLLED_SIZE and interrupted(token):
            break
        if k and k % DEPTH == 0:
            extrapolate(d, lam, theta)
        if sweep(d, lam, theta, d.steps + k % DEPTH * d.n) <= tol:
            return True
    return False


cdef void predict(
    double[:, ::1] path, const double[::1] lams, Py_ssize_t k
) noexcept nogil:
    # Guesses row k. Between changes of the selection the path is straight, or nearly.
    cdef double stride
    cdef Py_ssize_t i
    memcpy(&path[k, 0], &path[k - 1, 0], path.shape[1] * sizeof(double))
    if k >= 2 and lams[k - 2] < INFINITY:
        stride = min((lams[k - 1] - lams[k]) / (lams[k - 2] - lams[k - 1]), 1.0)
        for i in range(path.shape[1]):
            if path[k - 1, i] != 0 and path[k - 2, i] != 0:
                path[k, i] += stride * (path[k - 1, i] - path[k - 2, i])


def descend(
    const double[:, ::1] gram,
    const double[::1] linear,
    const Py_ssize_t[::1] starts,
    const double[::1] weights,
    const double[::1] lams,
    double[:, ::1] path,
    Py_ssize_t first,
    double tol,
    Py_ssize_t max_sweeps,
):
    """Solve for the rows of `path` at the falling `lams`, going on from row `first`.

    A row is solved when a sweep changes no entry's gradient by more than `tol`. Returns
    the first row that `max_sweeps` did not solve, or else the number of rows.
    """
    cdef Py_ssize_t n = path.shape[1], k = first, i
    if n == 0:
        return lams.shape[0]
    cdef double[:, ::1] work = np.empty((6 + DEPTH, n))
    cdef Descent d = Descent(
        n=n, n_groups=weights.shape[0], gram=&gram[0, 0], linear=&linear[0],
        starts=&starts[0], weights=&weights[0], curvature=&work[0, 0],
        descent=&work[1, 0], target=&work[2, 0], best=&work[3, 0], move=&work[4, 0],
        moved_descent=&work[5, 0], steps=&work[6, 0],
    )
    cdef Interrupt interrupt = Interrupt()
    with nogil:
        for i in range(n):
            d.curvature[i] = gram[i, i]
        while k < lams.shape[0] and not interrupted(&interrupt.token):
            if k > first:
                predict(path, lams, k)
            if not solve(&d, lams[k], &path[k, 0], tol, max_sweeps, &interrupt.token):
                break
            k += 1
    interrupt.check(OK)  # This raises the exception of a Ctrl-C, if there was one.
    return k
