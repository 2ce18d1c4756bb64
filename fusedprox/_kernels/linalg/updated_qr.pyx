"""The factorisation A = Q R of a matrix that gains and loses columns.

Givens rotations keep it up to date (Golub and Van Loan, Matrix Computations, section
6.5). A has `rank` independent columns of length n, and Q is square, so its last
n - rank vectors span the null space of A'. A right-hand side b is kept as Q' b.
"""

import numpy as np

from libc.math cimport hypot
from libc.string cimport memmove, memset
from scipy.linalg.cython_blas cimport daxpy, ddot, drot


cdef inline void rotate(
    double* a, double* b, blas_int size, double cosine, double sine
) noexcept nogil:
    cdef blas_int one = 1
    drot(&size, a, &one, b, &one, &cosine, &sine)


cdef class UpdatedQR:
    def __init__(self, b, max_rank):
        q = np.eye(len(b), len(b) + 1)
        q[:, len(b)] = b
        self.n, self.q, self.r = len(b), q, np.empty((max_rank, max_rank))

    cdef void set_right_side(self, double* b) noexcept nogil:
        cdef blas_int one = 1, j
        for j in range(self.n):
            self.q[j, self.n] = ddot(&self.n, &self.q[j, 0], &one, b, &one)

    cdef double project(self, SparseVector column, double* coordinates) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.n):
            coordinates[j] = sparse_dot(column, &self.q[j, 0])
        return norm(coordinates + self.rank, self.n - self.rank)

    cdef void append(self, double* coordinates) noexcept nogil:
        cdef Py_ssize_t last = self.rank, j
        cdef double length, cosine, sine
        for j in range(last + 1, self.n):
            if coordinates[j] != 0:
                length = hypot(coordinates[last], coordinates[j])
                cosine, sine = coordinates[last] / length, coordinates[j] / length
                coordinates[last] = length
                rotate(&self.q[last, 0], &self.q[j, 0], self.n + 1, cosine, sine)
        for j in range(last + 1):
            self.r[j, last] = coordinates[j]
        self.rank += 1

    cdef void remove(self, blas_int column) noexcept nogil:
        # Later columns move left one place, and rotations clear the new subdiagonal.
        cdef blas_int j, start
        cdef double length, cosine, sine
        cdef double* row
        self.rank -= 1
        for j in range(self.rank + 1):
            start = max(column, j - 1)
            row = &self.r[j, start]
            memmove(row, row + 1, (self.rank - start) * sizeof(double))
            if j > column:
                length = hypot(self.r[j - 1, start], row[0])
                cosine, sine = self.r[j - 1, start] / length, row[0] / length
                rotate(&self.r[j - 1, start], row, self.rank - start, cosine, sine)
                rotate(&self.q[j - 1, 0], &self.q[j, 0], self.n + 1, cosine, sine)

    cdef void back_substitute(self, double* vector) noexcept nogil:
        cdef blas_int one = 1, j, rest
        for j in range(self.rank - 1, -1, -1):
            rest = self.rank - j - 1
            vector[j] -= ddot(&rest, &self.r[j, j] + 1, &one, vector + j + 1, &one)
            vector[j] /= self.r[j, j]

    cdef void fit(self, double* coefficients) noexcept nogil:
        cdef Py_ssize_t j
        for j in range(self.rank):
            coefficients[j] = self.q[j, self.n]
        self.back_substitute(coefficients)

    cdef void residual(self, double* out) noexcept nogil:
        cdef blas_int one = 1, j
        memset(out, 0, self.n * sizeof(double))
        for j in range(self.rank, self.n):
            daxpy(&self.n, &self.q[j, self.n], &self.q[j, 0], &one, out, &one)
