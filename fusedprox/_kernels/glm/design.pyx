"""Products with the design matrix of a penalised regression."""

import numpy as np

from libc.string cimport memset


cdef class Design:
    """The matrix A = (I − Q Qᵀ) X, where Q has orthonormal columns.

    The projection is not multiplied out, so that X can stay sparse.
    """

    def __init__(self, values, starts, rows, basis, n, p):
        self.n, self.p, self.q, self.is_dense = n, p, len(basis) // n, starts is None
        self.values, self.starts, self.rows, self.basis = values, starts, rows, basis
        # NumPy's BLAS is avoided, since its threads would then spin beside SciPy's. The
        # floor gives a matrix of zeros a finite step size.
        self.squared_norm = max(np.einsum("i,i", values, values), 1e-100)

    cdef void add_columns(
        self, Py_ssize_t start, Py_ssize_t stop, const double* factors, double* out
    ) noexcept nogil:
        cdef Py_ssize_t n = self.n, j, k
        if self.is_dense:
            add_product("N", &self.values[start * n], n, stop - start, 1, factors, out)
            return
        for j in range(start, stop):
            for k in range(self.starts[j], self.starts[j + 1]):
                out[self.rows[k]] += self.values[k] * factors[j - start]

    cdef void project(self, double* vector) noexcept nogil:
        cdef const double* column
        cdef double overlap
        cdef Py_ssize_t c, i
        for c in range(self.q):
            column = &self.basis[c * self.n]
            overlap = dot(column, vector, self.n)
            for i in range(self.n):
                vector[i] -= overlap * column[i]

    cdef void residual(
        self, const double* y, const double* beta, double* out
    ) noexcept nogil:
        cdef Py_ssize_t start = 0, stop, i
        memset(out, 0, self.n * sizeof(double))
        # Only the columns whose coefficients are not zero are read.
        while start < self.p:
            stop = start
            while stop < self.p and beta[stop] != 0:
                stop += 1
            if stop > start:
                self.add_columns(start, stop, beta + start, out)
            start = stop + 1
        self.project(out)
        for i in range(self.n):
            out[i] = y[i] - out[i]

    cdef void correlate(self, const double* residual, double* out) noexcept nogil:
        cdef double total
        cdef Py_ssize_t j, k
        if self.is_dense:
            memset(out, 0, self.p * sizeof(double))
            add_product("T", &self.values[0], self.n, self.p, 1, residual, out)
            return
        for j in range(self.p):
            total = 0.0
            for k in range(self.starts[j], self.starts[j + 1]):
                total += self.values[k] * residual[self.rows[k]]
            out[j] = total
