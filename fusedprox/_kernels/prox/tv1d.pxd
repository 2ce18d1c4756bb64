from fusedprox._kernels.core.interrupt cimport StopToken


# `weighted` says whether either kind of weight will be given.
cdef size_t tv1d_workspace_bytes(Py_ssize_t n, bint weighted) noexcept nogil

# Total variation on a chain of n > 0 nodes, whose edge k costs lam * edge_weight[k].
# Either factor may be infinite, and zero times infinity is zero. Either array of
# weights may be NULL, and `out` may be `y`. Returns OK or INTERRUPTED.
#
# Where a node's weight is zero y is not read. The node gets the lowest value that is
# optimal, or 0 if edges of zero cost cut it off from all data.
cdef int solve_tv1d(
    const double* y,
    const double* sample_weight,
    const double* edge_weight,
    Py_ssize_t n,
    double lam,
    double* out,
    void* workspace,
    StopToken* token,
) noexcept nogil


cdef inline double shrunk(double value, double threshold) noexcept nogil:
    return value - min(max(value, -threshold), threshold)


cdef inline void soft_threshold(double* x, Py_ssize_t n, double l1) noexcept nogil:
    # Turns the solution without the L1 term, on any graph, into the one with it.
    cdef Py_ssize_t i
    if l1 > 0:
        for i in range(n):
            x[i] = shrunk(x[i], l1)
