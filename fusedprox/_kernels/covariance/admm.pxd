# What the ADMM of one network shares with that of several.
from blas_integer cimport blas_int


cdef class Anderson:
    cdef double[::1] last_image, last_residual, products, coefficients
    cdef double[:, ::1] image_changes, residual_changes, gram, system
    cdef Py_ssize_t n_seen  # Zero forgets the earlier steps.

    # Given g(x) in `image` and g(x) − x, replaces `image` by the next x. Returns
    # whether that is an extrapolation.
    cdef bint extrapolate(self, double* image, double* residual) noexcept nogil
    # Writes the g(x) that the last extrapolation replaced.
    cdef void undo(self, double* image) noexcept nogil


cdef class LogDetOperator:
    cdef double[:, ::1] matrix  # The caller fills the upper triangle with A.
    cdef double[::1] eigenvalues, work
    cdef blas_int[::1] integer_work

    # Writes the upper triangle of the definite Θ that has rho Θ − inv(Θ) = A, and
    # returns whether LAPACK found A's eigenvectors, which overwrite it.
    cdef bint solve(self, double rho, double* theta) noexcept nogil


cdef enum:
    MAX_GROWTH = 4  # Beyond this factor in the squared residual, a mix is undone.
    CHECK_EVERY = 25  # iterations, in case the residual overstates the gap


# The factor by which to change rho, given ‖U‖ / ‖Y‖.
cdef double rho_factor(double imbalance) noexcept nogil
