# What the ADMM of one network shares with that of several.
from blas_integer cimport blas_int
from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.covariance.precision cimport Problem, Solver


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
    # The likelihood's curvatures run from 1 / λ_max² to 1 / λ_min², for the eigenvalues
    # λ of Θ. Each solve lowers this to their geometric mean, if that is less.
    cdef double curvature

    # Writes the whole of the definite Θ that has rho Θ − inv(Θ) = A, and
    # returns whether LAPACK found A's eigenvectors, which overwrite it.
    cdef bint solve(self, double rho, double* theta) noexcept nogil


# The iteration. A subclass supplies the five steps that depend on its model.
cdef class Admm(Solver):
    cdef Problem progress
    cdef LogDetOperator likelihood
    cdef Anderson anderson
    cdef double rho
    # K whole matrices each, in units where the metric is 1.
    cdef double[:, :, ::1] v, y, theta, residual

    # Sets Θ to the start, and V to the start less its gradient.
    cdef void begin(self) noexcept nogil
    # Sets Y from V, to a gap of `tolerance`. Returns OK or INTERRUPTED.
    cdef int penalty_step(self, double tolerance, StopToken* token) noexcept nogil
    # Sets Θ from Y and V, and returns whether LAPACK could.
    cdef bint likelihood_step(self) noexcept nogil
    # Returns tr(SΘ) + penalty, and adds the sizes of the trace's terms to `magnitude`.
    cdef double linear_part(self, double* magnitude) noexcept nogil
    # Offers the problem the answer that V stands for. Returns OK or INTERRUPTED.
    cdef int certify(self, double tolerance, StopToken* token) noexcept nogil

    cdef double imbalance(self) noexcept nogil
    cdef void balance(self, bint is_slow) noexcept nogil
    cdef void rescale(self, double ratio, const double* primal) noexcept nogil
    cdef double advance(self) noexcept nogil
    cdef bint is_unbounded(self) noexcept nogil
