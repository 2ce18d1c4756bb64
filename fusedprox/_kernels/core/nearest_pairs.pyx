"""The shortest pairs of points, and their search in tiles of inner products.

A matrix product gives ‖a‖² + ‖b‖² − 2 a·b quickly, but that loses the digits of close
points. So it serves only as a lower bound, and the few pairs that it cannot rule out
have their distances summed directly.
"""

import numpy as np

cimport cython
from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.stdint cimport int64_t
from libc.string cimport memcpy

cdef enum:
    # Columns are ruled out this many at a time, by a loop that vectorises.
    STRIDE = 32


cdef class NearestPairs:
    """For each group of points, the k shortest pairs that lead out of it.

    Row g of `squared` and `pairs` is a max-heap of group g's squared distances, and of
    the codes ``inside << 32 | outside`` of those pairs. An empty place has infinity.
    """

    def __init__(self, points, groups, Py_ssize_t k):
        self.points, self.groups = points, groups
        self.squared = np.full((groups.max() + 1, k), np.inf)
        self.pairs = np.zeros((groups.max() + 1, k), np.int64)
        self.heaps = PairHeaps(&self.squared[0, 0], &self.pairs[0, 0], k)


cdef inline double squared_distance(
    const double* a, const double* b, Py_ssize_t p
) noexcept nogil:
    # Four sums, so that each addition need not wait for the one before.
    cdef double[4] sums = [0.0, 0.0, 0.0, 0.0]
    cdef Py_ssize_t start, i
    for start in range(0, p - 3, 4):
        for i in range(4):
            sums[i] += (a[start + i] - b[start + i]) * (a[start + i] - b[start + i])
    for i in range(p - p % 4, p):
        sums[0] += (a[i] - b[i]) * (a[i] - b[i])
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


@cython.final
cdef class PairsByProducts(NearestPairs):
    """The search by products of the rows of `centred`: `points` less any one vector."""

    cdef double[::1] half_norms
    # A pair can enter a point's heap only if its product, less the other point's half
    # norm, is above this. It may lag behind the heap, since it only rises.
    cdef double[::1] least_product

    def __init__(self, points, centred, groups, Py_ssize_t k):
        NearestPairs.__init__(self, points, groups, k)
        # The norms are lowered by a bound on all the rounding, underflow included.
        rounding = 4 * (points.shape[1] + 4) * DBL_EPSILON
        norms = np.einsum("ij,ij->i", centred, centred)
        self.half_norms = norms * (0.5 - rounding) - DBL_MIN
        self.least_product = np.full(len(points), -np.inf)

    def scan(self, const double[:, ::1] products, Py_ssize_t row, Py_ssize_t column):
        """Take in the pairs i < j of the tile whose first entry is (row, column)."""
        cdef Py_ssize_t stop = column + products.shape[1], i
        with nogil:
            for i in range(row, row + products.shape[0]):
                self.scan_row(
                    i, max(column, i + 1), stop, &products[i - row, 0] - column
                )

    cdef void scan_row(
        self, Py_ssize_t i, Py_ssize_t start, Py_ssize_t stop, const double* products
    ) noexcept nogil:
        cdef const double* half_norms = &self.half_norms[0]
        cdef const double* least = &self.least_product[0]
        cdef Py_ssize_t end, j
        cdef double[STRIDE] shortfalls
        cdef int64_t signs, bits
        while start < stop:
            end, signs = min(start + STRIDE, stop), 0
            for j in range(start, end):
                shortfalls[j - start] = (
                    min(least[i] + half_norms[j], least[j] + half_norms[i])
                    - products[j]
                )
                memcpy(&bits, &shortfalls[j - start], sizeof(double))
                signs |= bits
            if signs < 0:
                for j in range(start, end):
                    if shortfalls[j - start] < 0 and self.groups[i] != self.groups[j]:
                        self.measure(i, j)
            start = end

    cdef inline void measure(self, Py_ssize_t i, Py_ssize_t j) noexcept nogil:
        cdef double squared = squared_distance(
            &self.points[i, 0], &self.points[j, 0], self.points.shape[1]
        )
        self.push(i, j, squared)
        self.push(j, i, squared)

    cdef inline void push(
        self, Py_ssize_t inside, Py_ssize_t outside, double squared
    ) noexcept nogil:
        self.least_product[inside] = self.half_norms[inside] - 0.5 * push_pair(
            self.heaps, self.groups[inside], inside, outside, squared
        )
