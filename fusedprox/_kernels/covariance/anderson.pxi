# Anderson acceleration: mix the last few iterates so that their residuals cancel.

import numpy as np

from scipy.linalg.cython_blas cimport dgemv
from scipy.linalg.cython_lapack cimport dposv


cdef class Anderson:
    """The last `memory` steps of x → g(x), for vectors of length n < 2**31."""

    cdef double[::1] last_image, last_residual, products, coefficients
    cdef double[:, ::1] image_changes, residual_changes, gram, system
    cdef Py_ssize_t n_seen

    def __init__(self, Py_ssize_t n, Py_ssize_t memory):
        self.last_image, self.last_residual = np.empty((2, n))
        self.image_changes, self.residual_changes = np.empty((2, memory, n))
        self.gram, self.system = np.empty((2, memory, memory))
        self.products, self.coefficients = np.empty((2, memory))

    cdef void forget(self) noexcept nogil:
        self.n_seen = 0

    cdef void retreat(self, double* image) noexcept nogil:
        # Writes the g(x) that the last extrapolation replaced.
        cdef Py_ssize_t i
        for i in range(self.last_image.shape[0]):
            image[i] = self.last_image[i]
        self.forget()

    cdef bint extrapolate(self, double* image, double* residual) noexcept nogil:
        # Given g(x) in `image` and g(x) − x, replaces `image` by the next x. Returns
        # whether that is an extrapolation.
        cdef int n = <int>self.last_image.shape[0], memory = <int>self.gram.shape[0]
        cdef int used = <int>min(self.n_seen, memory), unit = 1, info, i, j
        cdef int newest = <int>((self.n_seen + memory - 1) % memory)
        cdef double one = 1, zero = 0, minus_one = -1
        self.n_seen += 1
        if used:
            for i in range(n):
                self.image_changes[newest, i] = image[i] - self.last_image[i]
                self.residual_changes[newest, i] = residual[i] - self.last_residual[i]
        for i in range(n):
            self.last_image[i] = image[i]
            self.last_residual[i] = residual[i]
        if not used:
            return False

        dgemv(
            "T", &n, &used, &one, &self.residual_changes[0, 0], &n,
            &self.residual_changes[newest, 0], &unit, &zero, &self.products[0], &unit,
        )
        dgemv(
            "T", &n, &used, &one, &self.residual_changes[0, 0], &n,
            residual, &unit, &zero, &self.coefficients[0], &unit,
        )
        for i in range(used):
            self.gram[i, newest] = self.gram[newest, i] = self.products[i]
        for i in range(used):
            for j in range(used):
                self.system[i, j] = self.gram[i, j]
            # Steps that are nearly parallel must not get huge coefficients.
            self.system[i, i] *= 1 + 1e-9
        dposv(
            "L", &used, &unit, &self.system[0, 0], &memory,
            &self.coefficients[0], &memory, &info,
        )
        for i in range(used):
            info |= not -1e6 < self.coefficients[i] < 1e6
        if info != 0:
            self.forget()
            return False
        dgemv(
            "N", &n, &used, &minus_one, &self.image_changes[0, 0], &n,
            &self.coefficients[0], &unit, &one, image, &unit,
        )
        return True
