cimport cython
from blas_integer cimport blas_int
from scipy.linalg.cython_blas cimport ddot, dgemv


cdef inline double dot(const double* a, const double* b, blas_int n) noexcept nogil:
    cdef blas_int unit = 1
    return ddot(&n, <double*>a, &unit, <double*>b, &unit)


cdef inline void add_product(
    char* transpose, const double* matrix, blas_int height, blas_int width,
    double factor, const double* vector, double* out,
) noexcept nogil:
    # out += factor * matrix @ vector, with the matrix stored column by column.
    cdef blas_int unit = 1
    cdef double one = 1.0
    dgemv(
        transpose, &height, &width, &factor, <double*>matrix, &height,
        <double*>vector, &unit, &one, out, &unit,
    )


@cython.final
cdef class Design:
    cdef Py_ssize_t n, p, q
    cdef bint is_dense
    cdef const double[::1] values  # of X, column by column
    cdef const Py_ssize_t[::1] starts, rows  # the other two arrays of a CSC matrix
    cdef double[::1] basis  # the q columns of Q, one after another
    cdef const double* row_scale  # the diagonal of D, or NULL for the identity
    cdef double[::1] scaled  # D times a residual
    cdef double squared_norm  # Frobenius; it bounds every curvature

    # out += X[:, start:stop] @ factors
    cdef void add_columns(
        self, Py_ssize_t start, Py_ssize_t stop, const double* factors, double* out
    ) noexcept nogil
    # Subtracts the part along the first `count` columns of Q.
    cdef void project(self, double* vector, Py_ssize_t count) noexcept nogil
    # Turns X β into A β.
    cdef void scale_and_project(self, double* vector) noexcept nogil
    # out = X β
    cdef void multiply(self, const double* beta, double* out) noexcept nogil
    # out = y − A β, for a y that is orthogonal to Q.
    cdef void residual(
        self, const double* y, const double* beta, double* out
    ) noexcept nogil
    # out = Aᵀ residual, which is minus the gradient of the loss.
    cdef void correlate(self, const double* residual, double* out) noexcept nogil
