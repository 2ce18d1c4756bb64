"""Sixteen scans of one chain side by side, in the lanes of AVX-512 vectors.

Where plateaus are short, the scan of tv1d.pyx mispredicts a branch at the end of each.
But no node moves by more than 2 lam, so where the data jumps by more than 4 lam the
solution steps the same way, and the dual there is known. Such jumps cut the chain into
independent stretches. Each gets a lane, which runs the scan with masks in place of
branches, and gives the same bits.
"""

from libc.math cimport copysign, fabs
from libc.stdint cimport int64_t
from libc.string cimport memset

from fusedprox._kernels.core.avx512 cimport avx512_ran, use_avx512


cdef extern from "prox/tv1d_lanes.h" nogil:
    # Lane j scans from bounds[j] to bounds[j + 1], and updates duals[j] on its way to
    # reached[j]. It lists each plateau's start and level, and returns their number.
    Py_ssize_t run_lanes "fusedprox_run_lanes" (
        const double* y, double lam, const int64_t* bounds, Py_ssize_t max_steps,
        int64_t* reached, double* duals, int64_t* starts, double* levels,
    )
    # Copies `levels` to x, with each NaN replaced by the last number before it.
    void fill_forward "fusedprox_fill_forward" (
        const double* levels, Py_ssize_t n, double* x
    )


cdef bint AVX512 = use_avx512()

cdef enum:
    N_LANES = 16
    # Longer stretches finish closer together, but these about fit the first level of
    # cache. Their length is no power of two, which would put them in the same sets.
    MAX_STRETCH = 232
    MIN_STRETCH = 16
    # A lane that reads each node more often than this is on a smooth rise, where the
    # scan is quadratic. It stops, and the caller goes on from there.
    MAX_READS_A_NODE = 6

# A jump counts if it passes 4 lam by more than the scan's rounding and underflow.
cdef double JUMP_IN_LAMS = 4.001, MIN_JUMP = 1e-300


cdef bint find_jumps(
    const double* y, double lam, Py_ssize_t stretch, int64_t* bounds, double* duals
) noexcept nogil:
    # Puts bound j at the first jump in stretch j. It fails if a stretch has none.
    cdef double least = JUMP_IN_LAMS * lam + MIN_JUMP
    cdef Py_ssize_t j, k
    for j in range(1, N_LANES + 1):
        k = j * stretch
        while fabs(y[k] - y[k - 1]) <= least:
            k += 1
            if k == (j + 1) * stretch:
                return False
        bounds[j], duals[j] = k, copysign(lam, y[k] - y[k - 1])
    return True


cdef Py_ssize_t scan_in_lanes(
    const double* y,
    Py_ssize_t n,
    double lam,
    double* x,
    Py_ssize_t start,
    Py_ssize_t stop,
    double* dual,
    double* workspace,
) noexcept nogil:
    cdef int64_t[N_LANES + 1] bounds
    cdef int64_t[N_LANES] reached
    cdef double[N_LANES + 1] duals
    cdef Py_ssize_t stretch, n_plateaus, j
    # The lists are written a vector at a time, and so need a little to spare.
    cdef Py_ssize_t capacity = min(n, (N_LANES + 1) * MAX_STRETCH) + N_LANES
    cdef int64_t* starts = <int64_t*>workspace
    cdef double* levels = workspace + capacity
    cdef double* level_at = workspace + 2 * capacity
    while AVX512 and start < stop:
        stretch = min((n - 1 - start) // (N_LANES + 1), MAX_STRETCH)
        bounds[0], duals[0] = 0, dual[0]
        if stretch < MIN_STRETCH or not find_jumps(
            y + start, lam, stretch, bounds, duals
        ):
            break
        n_plateaus = run_lanes(
            y + start, lam, bounds, MAX_READS_A_NODE * stretch, reached, duals, starts,
            levels,
        )
        memset(level_at, 0xFF, bounds[N_LANES] * sizeof(double))  # NaN
        for j in range(n_plateaus):
            level_at[starts[j]] = levels[j]
        j = 0
        while j < N_LANES - 1 and reached[j] == bounds[j + 1]:
            j += 1
        fill_forward(level_at, reached[j], x + start)
        start, dual[0] = start + reached[j], duals[j]
        if reached[j] < bounds[N_LANES]:
            break
    return start


def ran_avx512():
    """Tell whether this module has run an AVX-512 loop."""
    return avx512_ran
