# An approximate Newton step on the non-zeros of a sparse precision matrix.
#
# The inverse Hessian of −log det Θ maps R to Θ R Θ. Kept to the non-zeros it is still
# right to first order in the partial correlations, and costs far less than an inverse.

import numpy as np

from libc.math cimport sqrt
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK

# Beyond this mean square of the degrees, over p², the step costs more than it saves.
cdef double DENSEST = 0.04


cdef class Support:
    """The entries that are non-zero in Θ or in a candidate for the next Θ."""

    cdef Py_ssize_t p, size
    cdef bint is_sparse
    # The upper triangle's entries, row by row. The pages of the rest are never touched.
    cdef int32_t[::1] rows, columns
    cdef double[::1] descent  # R at each of them

    # Both triangles, if it is sparse: row i is from first[i] to first[i + 1].
    cdef Py_ssize_t[::1] first, degree
    cdef int32_t[::1] neighbours
    cdef double[::1] theta_values, descent_values, row_product

    def __init__(self, Py_ssize_t p):
        cdef Py_ssize_t most = <Py_ssize_t>(p * sqrt(DENSEST * p * p + 100)) + 1
        self.p = p
        self.rows, self.columns = np.empty((2, p * (p + 1) // 2), np.int32)
        self.first, self.degree = np.empty((2, p + 1), np.intp)
        self.neighbours = np.empty(most, np.int32)
        self.descent, self.theta_values, self.descent_values = np.empty((3, most))
        self.row_product = np.empty(p)

    cdef void find(
        self, const double[:, ::1] theta, const double[:, ::1] candidate
    ) noexcept nogil:
        cdef Py_ssize_t i, j, size = 0, p = self.p
        cdef double squares = 0
        self.degree[:] = 0
        for i in range(p):
            for j in range(i, p):
                if candidate[i, j] != 0 or theta[i, j] != 0:
                    self.rows[size], self.columns[size] = <int32_t>i, <int32_t>j
                    size += 1
                    self.degree[i] += 1
                    self.degree[j] += j > i
            squares += self.degree[i] * self.degree[i]
        self.size = size
        self.is_sparse = squares <= p * (DENSEST * p * p + 100)

    cdef void spread(self, const double[:, ::1] theta) noexcept nogil:
        cdef Py_ssize_t i, j, k, place, _
        self.first[0] = 0
        for i in range(self.p):
            self.first[i + 1] = self.first[i] + self.degree[i]
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            for _ in range(1 if i == j else 2):
                self.degree[i] -= 1
                place = self.first[i] + self.degree[i]
                self.neighbours[place] = <int32_t>j
                self.theta_values[place] = theta[self.rows[k], self.columns[k]]
                self.descent_values[place] = self.descent[k]
                i, j = j, i

    cdef int add_newton_step(
        self,
        const double[:, ::1] theta,
        double size,
        const double[:, ::1] candidate,
        double[:, ::1] target,
        StopToken* token,
    ) noexcept nogil:
        # Adds Θ + size Θ R Θ to `target`, at the non-zeros of `candidate`.
        cdef const Py_ssize_t* first = &self.first[0]
        cdef const int32_t* neighbours = &self.neighbours[0]
        cdef const double* values = &self.theta_values[0]
        cdef const double* descent = &self.descent_values[0]
        cdef double* product = &self.row_product[0]
        cdef Py_ssize_t i, j, k, a, b
        cdef double total
        self.spread(theta)
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            if i == j:  # a new row, of Θ R too
                if interrupted(token):
                    return INTERRUPTED
                self.row_product[:] = 0
                for a in range(first[i], first[i + 1]):
                    total = values[a]
                    for b in range(first[neighbours[a]], first[neighbours[a] + 1]):
                        product[neighbours[b]] += total * descent[b]
            if candidate[i, j] != 0:
                total = 0
                for b in range(first[j], first[j + 1]):
                    total += product[neighbours[b]] * values[b]
                target[i, j] += theta[i, j] + size * total
        return OK

    cdef void lift_diagonal(
        self, const double[:, ::1] theta, double[:, ::1] candidate
    ) noexcept nogil:
        # From a diagonal Θ, Newton's step is the gradient's. This adds the second-order
        # term, with which the new edges leave the variances as they were.
        cdef Py_ssize_t i, j, k
        for k in range(self.size):
            i, j = self.rows[k], self.columns[k]
            if i != j:
                candidate[i, i] += candidate[i, j] * (candidate[i, j] / theta[j, j])
                candidate[j, j] += candidate[i, j] * (candidate[i, j] / theta[i, i])
