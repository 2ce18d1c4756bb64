"""Products with the design matrix of a penalised regression."""

import numpy as np

from libc.string cimport memset


cdef class Design:
    """The matrix A = (I − Q Qᵀ) D X, with orthonormal Q and diagonal D.

    The factors are not multiplied out, so that X can stay sparse and D can change. X is
    a float64 array, or a CSC matrix without duplicates. Q spans what is not penalised.
    """

    def __init__(self, X, basis):
        (self.n, self.p), self.q = X.shape, basis.shape[1]
        self.is_dense = isinstance(X, np.ndarray)
        self.values = values = X.ravel("F") if self.is_dense else X.data
        if not self.is_dense:
            self.starts, self.rows = X.indptr.astype(np.intp), X.indices.astype(np.intp)
        self.basis, self.scaled = basis.flatten("F"), np.empty(self.n)
        # NumPy's BLAS is avoided, since its threads would then spin beside SciPy's. The
        # floor gives a matrix of zeros a finite step size.
        self.squared_norm = max(np.einsum("i,i", values, values), 1e-100)

    def row_squares(self):
        """Return the squared norm of each row of X."""
        if not self.is_dense:
            return np.bincount(self.rows, np.square(self.values), self.n).astype(float)
        columns = np.reshape(self.values, (self.p, self.n))
        return np.einsum("ji,ji->i", columns, columns)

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

    cdef void project(self, double* vector, Py_ssize_t count) noexcept nogil:
        cdef const double* column
        cdef double overlap
        cdef Py_ssize_t c, i
        for c in range(count):
            column = &self.basis[c * self.n]
            overlap = dot(column, vector, self.n)
            for i in range(self.n):
                vector[i] -= overlap * column[i]

    cdef void scale_and_project(self, double* vector) noexcept nogil:
        cdef Py_ssize_t i
        for i in range(self.n if self.row_scale else 0):
            vector[i] *= self.row_scale[i]
        self.project(vector, self.q)

    cdef void multiply(self, const double* beta, double* out) noexcept nogil:
        cdef Py_ssize_t start = 0, stop
        memset(out, 0, self.n * sizeof(double))
        # Only the columns whose coefficients are not zero are read.
        while start < self.p:
            stop = start
            while stop < self.p and beta[stop] != 0:
                stop += 1
            if stop > start:
                self.add_columns(start, stop, beta + start, out)
            start = stop + 1

    cdef void residual(
        self, const double* y, const double* beta, double* out
    ) noexcept nogil:
        cdef Py_ssize_t i
        self.multiply(beta, out)
        self.scale_and_project(out)
        for i in range(self.n):
            out[i] = y[i] - out[i]

    cdef void correlate(self, const double* residual, double* out) noexcept nogil:
        cdef double total
        cdef Py_ssize_t j, k
        if self.row_scale:
            for k in range(self.n):
                self.scaled[k] = self.row_scale[k] * residual[k]
            residual = &self.scaled[0]
        if self.is_dense:
            memset(out, 0, self.p * sizeof(double))
            add_product("T", &self.values[0], self.n, self.p, 1, residual, out)
            return
        for j in range(self.p):
            total = 0.0
            for k in range(self.starts[j], self.starts[j + 1]):
                total += self.values[k] * residual[self.rows[k]]
            out[j] = total
