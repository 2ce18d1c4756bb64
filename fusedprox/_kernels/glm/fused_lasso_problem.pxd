# The problem ½ ‖y − A β‖² + alpha Σ w_e |β_i − β_j| + l1 ‖β‖₁, and its products.
from libc.math cimport fabs
from libc.stdint cimport int32_t
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dasum, ddot, dgemv


# A = (I − Q Qᵀ) X, where Q has orthonormal columns. The projection stays apart so that
# X can stay sparse. y is orthogonal to Q, and so is every residual.
cdef struct Design:
    int n, p, q
    const double* values  # of X, column by column
    const Py_ssize_t* starts  # of each column's values; NULL if X is dense
    const Py_ssize_t* rows
    const double* basis  # Q, column by column
    Py_ssize_t n_values
    double squared_norm  # Frobenius; it bounds every curvature


cdef struct Penalty:
    double alpha  # may be infinite
    double l1
    Py_ssize_t n_edges
    const int32_t* edges
    const double* weights  # positive


cdef inline double dot(const double* a, const double* b, int n) noexcept nogil:
    cdef int unit = 1
    return ddot(&n, <double*>a, &unit, <double*>b, &unit)


cdef inline void add_product(
    char* transpose,
    const double* matrix,
    int height,
    int width,
    double factor,
    const double* vector,
    double* target,
) noexcept nogil:
    # target += factor * matrix @ vector, with the matrix stored column by column
    cdef int unit = 1
    cdef double one = 1.0
    dgemv(
        transpose, &height, &width, &factor, <double*>matrix, &height,
        <double*>vector, &unit, &one, target, &unit,
    )


cdef inline void add_columns(
    const Design* design, int start, int stop, const double* factors, double* target
) noexcept nogil:
    # target += X[:, start:stop] @ factors
    cdef Py_ssize_t n = design.n, j, k
    if design.starts == NULL:
        add_product(
            "N", design.values + start * n, design.n, stop - start, 1, factors, target
        )
        return
    for j in range(start, stop):
        for k in range(design.starts[j], design.starts[j + 1]):
            target[design.rows[k]] += design.values[k] * factors[j - start]


cdef inline void project(const Design* design, double* vector) noexcept nogil:
    cdef const double* column
    cdef double overlap
    cdef Py_ssize_t c, i
    for c in range(design.q):
        column = design.basis + c * design.n
        overlap = dot(column, vector, design.n)
        for i in range(design.n):
            vector[i] -= overlap * column[i]


cdef inline void find_residual(
    const Design* design, const double* y, const double* beta, double* residual
) noexcept nogil:
    cdef int start = 0, stop, i
    for i in range(design.n):
        residual[i] = 0.0
    # Run by run, so that the columns of zeros are not read.
    while start < design.p:
        stop = start
        while stop < design.p and beta[stop] != 0:
            stop += 1
        if stop > start:
            add_columns(design, start, stop, beta + start, residual)
        start = stop + 1
    project(design, residual)
    for i in range(design.n):
        residual[i] = y[i] - residual[i]


cdef inline void correlate(
    const Design* design, const double* residual, double* pull
) noexcept nogil:
    # pull = Aᵀ residual, which is minus the gradient of the loss.
    cdef int n = design.n, p = design.p
    cdef double total
    cdef Py_ssize_t j, k
    if design.starts == NULL:
        memset(pull, 0, p * sizeof(double))
        add_product("T", design.values, n, p, 1, residual, pull)
        return
    for j in range(p):
        total = 0.0
        for k in range(design.starts[j], design.starts[j + 1]):
            total += design.values[k] * residual[design.rows[k]]
        pull[j] = total


cdef inline double penalty_of(
    const Penalty* penalty, const double* beta, int p
) noexcept nogil:
    cdef const int32_t* ends = penalty.edges
    cdef int unit = 1
    cdef double variation = 0.0, size = dasum(&p, <double*>beta, &unit)
    cdef Py_ssize_t k
    for k in range(penalty.n_edges):
        variation += penalty.weights[k] * fabs(beta[ends[0]] - beta[ends[1]])
        ends += 2
    return (
        (penalty.alpha * variation if variation > 0 else 0.0)
        + (penalty.l1 * size if size > 0 else 0.0)
    )
