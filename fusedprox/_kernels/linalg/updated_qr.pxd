# The factorisation A = Q R of a matrix that gains and loses columns, kept up to date by
# Givens rotations (Golub and Van Loan, Matrix Computations, section 6.5). A has
# `rank` independent columns of length n, and Q is square, so its last n - rank vectors
# span the null space of A'. A right-hand side is carried along, as Q' times it.
from libc.math cimport hypot
from libc.stdint cimport int32_t
from libc.string cimport memmove
from scipy.linalg.cython_blas cimport daxpy, ddot, dnrm2, drot


cdef struct UpdatedQR:
    int n
    int rank
    # n rows of n + 1: a vector of Q, then the right-hand side's coordinate along it. A
    # rotation of two rows thus rotates the coordinates too.
    double* q
    # Row-major, with rows of `capacity`. What lies below the diagonal is undefined.
    double* r
    Py_ssize_t capacity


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


cdef inline double norm(double* vector, int size) noexcept nogil:
    cdef int one = 1
    return dnrm2(&size, vector, &one)


cdef inline double* qr_vector(UpdatedQR* qr, Py_ssize_t j) noexcept nogil:
    return qr.q + j * (qr.n + 1)


cdef inline double* qr_carried(UpdatedQR* qr, Py_ssize_t j) noexcept nogil:
    return qr_vector(qr, j) + qr.n


cdef inline void qr_carry(UpdatedQR* qr, double* vector) noexcept nogil:
    # Makes `vector` the right-hand side.
    cdef int one = 1, j
    for j in range(qr.n):
        qr_carried(qr, j)[0] = ddot(&qr.n, qr_vector(qr, j), &one, vector, &one)


cdef inline double qr_project(
    UpdatedQR* qr, SparseVector column, double* coordinates
) noexcept nogil:
    # Writes Q' column, and returns the column's distance from the range of A.
    cdef Py_ssize_t j
    for j in range(qr.n):
        coordinates[j] = sparse_dot(column, qr_vector(qr, j))
    return norm(coordinates + qr.rank, qr.n - qr.rank)


cdef inline void qr_append(UpdatedQR* qr, double* coordinates) noexcept nogil:
    # Gives A a last column, from `qr_project`, which must have found it independent.
    cdef int last = qr.rank, width = qr.n + 1, one = 1
    cdef Py_ssize_t j
    cdef double length, cosine, sine
    for j in range(last + 1, qr.n):
        if coordinates[j] != 0:
            length = hypot(coordinates[last], coordinates[j])
            cosine, sine = coordinates[last] / length, coordinates[j] / length
            coordinates[last] = length
            drot(
                &width, qr_vector(qr, last), &one, qr_vector(qr, j), &one,
                &cosine, &sine,
            )
    for j in range(last + 1):
        qr.r[j * qr.capacity + last] = coordinates[j]
    qr.rank += 1


cdef inline void qr_remove(UpdatedQR* qr, int column) noexcept nogil:
    # Later columns move down one place, and rotations clear the subdiagonal so made.
    cdef int width = qr.n + 1, one = 1, j, start, rest
    cdef double length, cosine, sine
    cdef double* row
    cdef double* above
    qr.rank -= 1
    for j in range(qr.rank + 1):
        row = qr.r + j * qr.capacity
        start = max(column, j - 1)
        rest = qr.rank - start
        memmove(row + start, row + start + 1, rest * sizeof(double))
        if j > column:
            above = row - qr.capacity
            length = hypot(above[start], row[start])
            cosine, sine = above[start] / length, row[start] / length
            drot(&rest, above + start, &one, row + start, &one, &cosine, &sine)
            drot(
                &width, qr_vector(qr, j - 1), &one, qr_vector(qr, j), &one,
                &cosine, &sine,
            )


cdef inline void qr_back_substitute(UpdatedQR* qr, double* vector) noexcept nogil:
    # Turns Q' b into the least-squares coefficients of b on the columns of A.
    cdef int one = 1, j, rest
    cdef double* row
    for j in range(qr.rank - 1, -1, -1):
        row, rest = qr.r + j * qr.capacity + j, qr.rank - j - 1
        vector[j] -= ddot(&rest, row + 1, &one, vector + j + 1, &one)
        vector[j] /= row[0]


cdef inline void qr_fit(UpdatedQR* qr, double* coefficients) noexcept nogil:
    cdef Py_ssize_t j
    for j in range(qr.rank):
        coefficients[j] = qr_carried(qr, j)[0]
    qr_back_substitute(qr, coefficients)


cdef inline void qr_residual(UpdatedQR* qr, double* residual) noexcept nogil:
    cdef int one = 1, j
    for j in range(qr.n):
        residual[j] = 0
    for j in range(qr.rank, qr.n):
        daxpy(&qr.n, qr_carried(qr, j), qr_vector(qr, j), &one, residual, &one)
