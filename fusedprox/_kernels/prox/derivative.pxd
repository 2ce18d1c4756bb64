from libc.stdint cimport int32_t


# A minimiser of total variation, with the arguments that gave it.
cdef struct Solution:
    Py_ssize_t n
    Py_ssize_t n_edges
    const int32_t* index  # each edge's ends, NULL for a chain; or each entry's group
    const double* x
    double lam
    const double* weights  # of the edges or the ranks; NULL for weights of 1
    const double* sample_weight  # NULL for weights of 1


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
