from fusedprox._kernels.core.interrupt cimport StopToken


# Whether the weights are non-negative and never rise. NaN fails.
cdef bint weights_fall(const double* weights, Py_ssize_t n) noexcept nogil

cdef size_t sorted_l1_workspace_bytes(Py_ssize_t n) noexcept nogil

# The proximal operator of the sorted L1 norm, for 0 < n < 2**31 and weights that fall.
# They may be infinite, and `out` may be `y`. Returns OK, unless a token stops it.
cdef int solve_sorted_l1(
    const double* y,
    const double* weights,
    Py_ssize_t n,
    double* out,
    void* workspace,
    StopToken* token=*,
) noexcept nogil
