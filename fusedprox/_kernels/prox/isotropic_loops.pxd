# The arrays of isotropic.pyx, and its loops over a chunk of n cells that starts at
# `cell`. They are inline so that each is compiled both for AVX2 and portably.
from libc.math cimport sqrt
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport Arena

cdef enum:
    DEPTH = 12  # the most iterations in a pass: on 512 columns, they span 0.3 MB
    CHUNK = 256  # the cells whose sums are held at once, and the fewest in a slab


cdef struct Steps:
    double dual, primal, extrapolation


# The arrays are made of planes, one for each channel, or for each axis and channel. The
# planes have zeros between them, and the dual is zero at each far edge, so the loops
# need no case for a boundary.
cdef struct State:
    Arena arena
    Py_ssize_t n_axes, n_channels, n_cells, n_slabs, slab, plane
    Py_ssize_t* strides
    int exponent  # the working data is (y − its channel's mean) / 2**exponent
    double lam
    double constant_objective  # that of the channels' means
    double* means
    double* y
    double* x
    double* ahead  # the extrapolated x
    double* dual
    double* masks  # read through `mask_of`
    double tau  # the paper's primal step size, which falls with each iteration
    Py_ssize_t depth  # the iterations in this pass
    Steps steps[DEPTH]


cdef inline const double* mask_of(
    const State* s, Py_ssize_t axis, Py_ssize_t cell
) noexcept nogil:
    # From `cell` to its slab's end, 1 where a next cell lies along `axis`, and else 0.
    # The first axis has a slab of ones and then one of zeros, which its far edge meets.
    if axis == 0:
        return s.masks + s.slab - min(s.n_cells - s.strides[0] - cell, s.slab)
    return s.masks + (axis + 1) * s.slab + cell % s.slab


cdef inline Py_ssize_t chunk_at(const State* s, Py_ssize_t cell) noexcept nogil:
    return min(<Py_ssize_t>CHUNK, s.slab - cell % s.slab, s.n_cells - cell)


cdef inline double shrinkage(double square, double lam) noexcept nogil:
    return lam / max(sqrt(square), lam)


cdef inline void step_dual(
    const State* s, double step, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double squares[CHUNK]
    cdef double factors[CHUNK]
    cdef Py_ssize_t axis, channel, k, i
    cdef double lam = s.lam
    memset(squares, 0, n * sizeof(double))
    for axis in range(s.n_axes):
        mask = mask_of(s, axis, cell)
        for channel in range(s.n_channels):
            dual = s.dual + (axis * s.n_channels + channel) * s.plane + cell
            x = s.ahead + channel * s.plane + cell
            after = x + s.strides[axis]
            for i in range(n):
                dual[i] += step * mask[i] * (after[i] - x[i])
                squares[i] += dual[i] * dual[i]
    for i in range(n):
        factors[i] = shrinkage(squares[i], lam)
    for k in range(s.n_axes * s.n_channels):
        dual = s.dual + k * s.plane + cell
        for i in range(n):
            dual[i] *= factors[i]


cdef inline void step_image_dual(
    const State* s, double step, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    # For two axes and one channel. In one loop, the roots' latency hides all the rest.
    cdef double lam = s.lam, down, right, factor
    cdef Py_ssize_t i
    x, below = s.ahead + cell, s.ahead + cell + s.strides[0]
    downs, rights = s.dual + cell, s.dual + cell + s.plane
    has_below, has_right = mask_of(s, 0, cell), mask_of(s, 1, cell)
    for i in range(n):
        down = downs[i] + step * has_below[i] * (below[i] - x[i])
        right = rights[i] + step * has_right[i] * (x[i + 1] - x[i])
        factor = shrinkage(down * down + right * right, lam)
        downs[i], rights[i] = down * factor, right * factor


cdef inline void find_residual(
    const State* s, Py_ssize_t channel, Py_ssize_t cell, Py_ssize_t n, double* out
) noexcept nogil:
    # Writes y − Dᵀp − x, which is zero at the solution.
    cdef Py_ssize_t start = channel * s.plane + cell, axis, i
    x, y, dual = s.x + start, s.y + start, s.dual + start
    before = dual - s.strides[0]
    for i in range(n):
        out[i] = (y[i] - x[i]) + (dual[i] - before[i])
    for axis in range(1, s.n_axes):
        dual = s.dual + axis * s.n_channels * s.plane + start
        before = dual - s.strides[axis]
        for i in range(n):
            out[i] += dual[i] - before[i]


cdef inline void step_primal(
    const State* s, Steps steps, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double residual[CHUNK]
    cdef double move
    cdef Py_ssize_t channel, i
    for channel in range(s.n_channels):
        find_residual(s, channel, cell, n, residual)
        x, ahead = s.x + channel * s.plane + cell, s.ahead + channel * s.plane + cell
        for i in range(n):
            move = steps.primal * residual[i]
            x[i] += move
            ahead[i] = x[i] + steps.extrapolation * move


cdef inline void step_image_primal(
    const State* s, Steps steps, Py_ssize_t cell, Py_ssize_t n
) noexcept nogil:
    cdef double move
    cdef Py_ssize_t i
    x, ahead, y = s.x + cell, s.ahead + cell, s.y + cell
    downs, rights = s.dual + cell, s.dual + cell + s.plane
    above = downs - s.strides[0]
    for i in range(n):
        move = (y[i] - x[i]) + (downs[i] - above[i]) + (rights[i] - rights[i - 1])
        move *= steps.primal
        x[i] += move
        ahead[i] = x[i] + steps.extrapolation * move


# Sums over the cells, kept apart by place in the chunk so that the loops vectorise.
cdef struct Sums:
    double gap[CHUNK]
    double objective[CHUNK]
    double constant_gap[CHUNK]


cdef inline void add_chunk(
    const State* s, Py_ssize_t cell, Py_ssize_t n, Sums* sums
) noexcept nogil:
    # The gap of x is Σ (lam ‖Dx‖ − ⟨p, Dx⟩) + ½ ‖y − Dᵀp − x‖², of which no term is
    # negative. That of the means is ½ ‖y − Dᵀp‖², and only it closes if lam is huge.
    cdef double residual[CHUNK]
    cdef double squares[CHUNK]
    cdef double pairing[CHUNK]
    cdef double lam = s.lam, value
    cdef Py_ssize_t axis, channel, i
    for i in range(n):
        squares[i] = pairing[i] = 0.0
    for channel in range(s.n_channels):
        x, y = s.x + channel * s.plane + cell, s.y + channel * s.plane + cell
        find_residual(s, channel, cell, n, residual)
        for i in range(n):
            sums.objective[i] += (x[i] - y[i]) * (x[i] - y[i]) / 2
            sums.gap[i] += residual[i] * residual[i] / 2
            sums.constant_gap[i] += (residual[i] + x[i]) * (residual[i] + x[i]) / 2
        for axis in range(s.n_axes):
            mask, after = mask_of(s, axis, cell), x + s.strides[axis]
            dual = s.dual + (axis * s.n_channels + channel) * s.plane + cell
            for i in range(n):
                value = mask[i] * (after[i] - x[i])
                squares[i] += value * value
                pairing[i] += value * dual[i]
    for i in range(n):
        value = lam * sqrt(squares[i])
        sums.objective[i] += value
        sums.gap[i] += value - pairing[i]
