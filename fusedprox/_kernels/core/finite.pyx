"""Scans that check input in one pass: for NaN and infinity, signs, and order."""

cimport numpy as cnp
from libc.float cimport FLT_MAX
from libc.stdint cimport int32_t, int64_t, uint32_t, uint64_t
from libc.string cimport memcpy

from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2

cnp.import_array()

cdef bint AVX2 = use_avx2()

# Below this many entries the scan is quicker than handing over the GIL.
cdef Py_ssize_t NOGIL_SIZE = 100_000

ctypedef fused Index:
    int32_t
    int64_t


# As integers, magnitudes keep their order, and NaN comes after infinity. So the top bit
# of `limit - magnitude` is set just for a bad entry, and an OR of these vectorises.
cdef inline void scan_doubles(
    const double* x, Py_ssize_t n, double limit, uint64_t* borrows
) noexcept nogil:
    cdef uint64_t bits, limit_bits, found = 0
    cdef Py_ssize_t i
    memcpy(&limit_bits, &limit, sizeof(double))
    for i in range(n):
        memcpy(&bits, &x[i], sizeof(double))
        found |= limit_bits - (bits & 0x7FFFFFFFFFFFFFFFULL)
    borrows[0] = found


cdef avx2_void scan_doubles_avx2(
    const double* x, Py_ssize_t n, double limit, uint64_t* borrows
) noexcept nogil:
    note_avx2()
    scan_doubles(x, n, limit, borrows)


cdef bint doubles_within(const double* x, Py_ssize_t n, double limit) noexcept nogil:
    cdef uint64_t borrows
    if AVX2:
        scan_doubles_avx2(x, n, limit, &borrows)
    else:
        scan_doubles(x, n, limit, &borrows)
    return borrows >> 63 == 0


cdef bint floats_finite(const float* x, Py_ssize_t n) noexcept nogil:
    cdef float limit = FLT_MAX
    cdef uint32_t bits, limit_bits, borrows = 0
    cdef Py_ssize_t i
    memcpy(&limit_bits, &limit, sizeof(float))
    for i in range(n):
        memcpy(&bits, &x[i], sizeof(float))
        borrows |= limit_bits - (bits & 0x7FFFFFFFU)
    return borrows >> 31 == 0


cdef inline bint scan(
    const void* x, Py_ssize_t n, bint single, double limit
) noexcept nogil:
    if single:
        return floats_finite(<const float*>x, n)
    return doubles_within(<const double*>x, n, limit)


def all_within(cnp.ndarray array not None, double limit):
    """Tell whether a float32 or float64 array has no NaN and nothing above `limit`.

    `limit` is finite and beyond float32's range.
    """
    cdef Py_ssize_t n = cnp.PyArray_SIZE(array)
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT, within
    cdef const void* x = cnp.PyArray_DATA(array)
    if not cnp.PyArray_ISONESEGMENT(array):
        return -limit <= float(array.min()) and float(array.max()) <= limit
    if n < NOGIL_SIZE:
        return scan(x, n, single, limit)
    with nogil:
        within = scan(x, n, single, limit)
    return within


def all_non_negative(cnp.ndarray array not None):
    """Tell whether a contiguous float64 array has no NaN and nothing below zero."""
    cdef const double* x = <double*>cnp.PyArray_DATA(array)
    cdef Py_ssize_t i
    cdef bint found = False
    for i in range(cnp.PyArray_SIZE(array)):
        found |= not x[i] >= 0
    return not found


def copy_if_ordered(const Index[:] tails, const Index[:] heads, int32_t[:, ::1] edges):
    """Copy valid pairs to `edges` as i < j; tell whether they rise and have no loop.

    It stops at the first pair that does not.
    """
    cdef int64_t low, high, key, last = -1
    cdef Py_ssize_t e = 0
    with nogil:
        while e < edges.shape[0]:
            low, high = min(tails[e], heads[e]), max(tails[e], heads[e])
            key = (low << 32) + high
            if low == high or key <= last:
                break
            edges[e, 0], edges[e, 1], last = <int32_t>low, <int32_t>high, key
            e += 1
    return e == edges.shape[0]


def ran_avx2():
    """Tell whether this module has run an AVX2 loop."""
    return avx2_ran
