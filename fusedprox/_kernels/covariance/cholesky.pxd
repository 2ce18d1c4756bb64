# Of a symmetric matrix only the upper triangle is read or written, unless it is called
# whole. In C order, that is what LAPACK calls the lower one.
from libc.stdint cimport int32_t, uint64_t


cdef struct Span:
    Py_ssize_t start, stop


cdef void copy_upper(const double[:, ::1] source, double[:, ::1] target) noexcept nogil
cdef void mirror(double* matrix, Py_ssize_t n, Py_ssize_t stride) noexcept nogil

# matrix[i, j] = matrix[j, i], for i in `rows` and j in `columns`.
cdef void copy_transposed(
    double* matrix, Py_ssize_t stride, Span rows, Span columns
) noexcept nogil

# out[:n] = Σ_k factors[k] * matrix[rows[k], :n], over k < count.
cdef void combine_rows(
    const double* matrix, Py_ssize_t stride, const int32_t* rows, const double* factors,
    Py_ssize_t count, double* out, Py_ssize_t n,
) noexcept nogil


# Whole symmetric matrices are written by rows, and then this many columns at once. A
# single column would touch a cache line for each entry.
cdef enum:
    COLUMNS_A_COPY = 16


# Factors and inverts matrices of order p, at a cost that follows their non-zeros.
cdef class Cholesky:
    cdef Py_ssize_t p
    cdef double[::1] pivots  # by variable; their product is the determinant

    # Variables are eliminated in `order`, of which `place` is the inverse. The first
    # `n_sparse` go one at a time, and LAPACK factors the dense rest in `work`.
    cdef Py_ssize_t n_sparse
    cdef int32_t[::1] order, place, degree
    cdef uint64_t[:, ::1] adjacency  # a bit for each entry, fill included
    cdef double[:, ::1] work
    # Pivot k's multipliers, negated, and their places: from first[k] to first[k + 1].
    cdef Py_ssize_t[::1] first
    cdef int32_t[::1] rows
    cdef double[::1] multipliers

    # Returns whether `matrix` is positive definite.
    cdef bint factorize(self, const double[:, ::1] matrix) noexcept nogil
    # The same for the matrix that the caller has put in `work`.
    cdef bint factorize_work(self) noexcept nogil
    # The log determinant of the factored matrix times diag(scale) ** sign, for sign ±1.
    cdef double log_det(self, const double* scale, int sign) noexcept nogil
    # Uses up the factor. `out` may be the matrix that was factored.
    cdef void invert(self, double[:, ::1] out, bint is_whole) noexcept nogil

    cdef bint read_pattern(self, const double[:, ::1] matrix) noexcept nogil
    cdef void choose_order(self) noexcept nogil
    cdef void eliminate_pattern(self, Py_ssize_t node) noexcept nogil
    cdef bint eliminate(self, const double[:, ::1] matrix) noexcept nogil
    cdef bint factorize_rest(self) noexcept nogil
    cdef void extend_inverse(self, Span pivots) noexcept nogil
