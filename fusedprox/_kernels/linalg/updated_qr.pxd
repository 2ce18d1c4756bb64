cimport cython
from blas_integer cimport blas_int
from libc.stdint cimport int32_t
from scipy.linalg.cython_blas cimport dnrm2


cdef struct SparseVector:
    const int32_t* index
    const double* value
    Py_ssize_t size


cdef inline double sparse_dot(SparseVector vector, const double* dense) noexcept nogil:
    cdef Py_ssize_t k
    cdef double total = 0
    for k in range(vector.size):
        total += vector.value[k] * dense[vector.index[k]]
    return total


cdef inline double norm(double* vector, blas_int size) noexcept nogil:
    cdef blas_int one = 1
    return dnrm2(&size, vector, &one)


@cython.final
cdef class UpdatedQR:
    cdef blas_int n, rank
    # Row j is vector j of Q, followed by entry j of Q' b, so that a rotation of two
    # rows updates both.
    cdef double[:, ::1] q
    cdef double[:, ::1] r  # What lies below the diagonal is undefined.

    cdef void set_right_side(self, double* b) noexcept nogil
    # Writes Q' column, and returns the column's distance from the range of A.
    cdef double project(self, SparseVector column, double* coordinates) noexcept nogil
    # Gives A a last column, which `project` must have found to be independent.
    cdef void append(self, double* coordinates) noexcept nogil
    cdef void remove(self, blas_int column) noexcept nogil
    cdef void back_substitute(self, double* vector) noexcept nogil
    # These two write the least-squares coefficients of b on A, and their residual.
    cdef void fit(self, double* coefficients) noexcept nogil
    cdef void residual(self, double* out) noexcept nogil
