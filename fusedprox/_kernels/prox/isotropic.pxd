from fusedprox._kernels.core.interrupt cimport StopToken

cdef enum:
    MAX_AXES = 32


# Isotropic total variation on one C-ordered array for each channel, one after another.
cdef struct IsotropicProblem:
    const double* y
    const Py_ssize_t* shape  # of 1 to MAX_AXES positive lengths
    Py_ssize_t n_axes, n_channels
    double lam, tol
    Py_ssize_t max_iter
    double* dual  # NULL, or an array like y for each axis: the start, and then the end
    double* out  # may be y itself
    double gap  # set by the solve, as is the next
    bint converged


# Returns OK, NO_MEMORY or INTERRUPTED, and writes to the arrays only with OK.
cdef int solve_isotropic(IsotropicProblem* problem, StopToken* token) noexcept nogil
