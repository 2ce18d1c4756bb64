"""The proximal operator of the group lasso: block soft thresholding."""

cimport numpy as cnp
from libc.float cimport DBL_MAX
from libc.math cimport hypot, sqrt
from libc.string cimport memset

from fusedprox._kernels.core.batch cimport LineOperator
from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.status cimport OK
from fusedprox._kernels.core.vector cimport data_or_null, is_plain_vector

cnp.import_array()

# A smaller norm may have lost squares to underflow.
cdef double MIN_NORM = 1e-140


cdef void solve_group_l2(
    const double* y,
    const Py_ssize_t* groups,
    Py_ssize_t n,
    double lam,
    const double* lams,
    Py_ssize_t n_groups,
    double* out,
    double* factors,
) noexcept nogil:
    cdef double* norms = factors  # each norm gives way to its factor at the end
    cdef bint out_of_range = False
    cdef Py_ssize_t i, g
    memset(norms, 0, n_groups * sizeof(double))
    for i in range(n):
        norms[groups[i]] += y[i] * y[i]
    for g in range(n_groups):
        if lams != NULL:
            lam = lams[g]
        norms[g] = sqrt(norms[g])
        if norms[g] > DBL_MAX or (0 < lam < MIN_NORM and norms[g] < MIN_NORM):
            out_of_range = True
    if out_of_range:
        memset(norms, 0, n_groups * sizeof(double))
        for i in range(n):
            norms[groups[i]] = hypot(norms[groups[i]], y[i])

    for g in range(n_groups):
        if lams != NULL:
            lam = lams[g]
        factors[g] = (norms[g] - lam) / norms[g] if norms[g] > lam else lam == 0
    for i in range(n):
        out[i] = y[i] * factors[groups[i]] + 0.0  # the sum turns -0.0 into 0.0


def count_codes(groups, Py_ssize_t n):
    """Return a bound on the labels if they are n small indices, or else 0."""
    cdef const size_t* codes
    cdef size_t bits = 0
    cdef Py_ssize_t i
    if not (is_plain_vector(groups, cnp.NPY_INTP) and cnp.PyArray_SIZE(groups) == n):
        return 0
    codes = <const size_t*>cnp.PyArray_DATA(groups)
    for i in range(n):
        bits |= codes[i]
    return bits + 1 if bits < <size_t>(2 * n) else 0


cdef class GroupL2Operator(LineOperator):
    """Block soft thresholding, for `apply_lines`. The arrays are contiguous."""

    cdef const Py_ssize_t* groups
    cdef Py_ssize_t n_groups
    cdef double lam
    cdef const double* lams
    cdef tuple arrays

    def __init__(
        self, cnp.ndarray groups, Py_ssize_t n_groups, double lam, cnp.ndarray lams
    ):
        self.nanoseconds_an_entry = 3
        self.arrays = groups, lams
        self.groups = <const Py_ssize_t*>data_or_null(groups)
        self.n_groups, self.lam = n_groups, lam
        self.lams = <const double*>data_or_null(lams)

    cdef size_t workspace_bytes(self, Py_ssize_t n) noexcept nogil:
        return self.n_groups * sizeof(double)

    cdef int apply(
        self, const double* y, double* out, Py_ssize_t n,
        void* workspace, StopToken* token
    ) noexcept nogil:
        solve_group_l2(
            y, self.groups, n, self.lam, self.lams, self.n_groups, out,
            <double*>workspace,
        )
        return OK
