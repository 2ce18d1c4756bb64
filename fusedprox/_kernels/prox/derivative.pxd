from fusedprox._kernels.prox.derivative_maps cimport Solution


# A change in each argument, or a gradient with respect to each. Any array may be NULL.
cdef struct Variation:
    double* y
    double lam
    double* weights
    double* sample_weight


# The Jacobian of total variation times `change`. Returns OK or NO_MEMORY. `out` is
# written last, so it may overlap anything.
cdef int tv_jvp(
    const Solution* at, const double* y, const Variation* change, double* out
) noexcept nogil

# The transposed Jacobian times `grad_x`. Returns OK or NO_MEMORY. The arrays of `grad`
# may overlap `grad_x`, and nothing else.
cdef int tv_vjp(
    const Solution* at, const double* y, const double* grad_x, Variation* grad
) noexcept nogil
