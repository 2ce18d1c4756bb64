"""What all penalties share: see penalty.pxd."""

from libc.math cimport NAN

from fusedprox._kernels.core.status cimport BAD_PENALTY, OK
from fusedprox._kernels.glm.design cimport dot


cdef class Penalty:
    def __cinit__(self):
        self.alpha = self.factor = 1

    cdef double value(self, const double* beta) noexcept nogil:
        return NAN

    cdef int prox(self, double* x, double step, StopToken* token) noexcept nogil:
        return BAD_PENALTY

    cdef int dual_shortfall(
        self, double* x, double step, double t, double* shortfall, StopToken* token
    ) noexcept nogil:
        # The dual norm is the least t at which the operator gives zero. The norm of
        # what it gives is convex in t, so Newton's method nears that t from below.
        cdef int status = self.prox(x, step * t, token)
        cdef double size = step * self.value(x) if status == OK else 0.0
        shortfall[0] = dot(x, x, self.p) / size if size > 0 else 0.0
        return status

    cdef void find_face(self, const double* beta, Face* face) noexcept nogil:
        pass
