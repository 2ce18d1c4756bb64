from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.glm.face cimport Face


# A norm or seminorm of p coefficients. A subclass must define `value` and `prox`. Each
# method that takes a token returns OK or INTERRUPTED.
cdef class Penalty:
    cdef Py_ssize_t p
    cdef public double alpha  # the strength that a path varies; it may be infinite
    cdef double factor  # multiplies the whole penalty during the solver's continuation
    cdef double prox_work  # about twice the nanoseconds of `prox`
    cdef Py_ssize_t max_constraints  # of a face

    cdef double value(self, const double* beta) noexcept nogil

    # Replaces x by the minimiser of ½ ‖β − x‖² + step * penalty(β).
    cdef int prox(self, double* x, double step, StopToken* token) noexcept nogil

    # Writes an amount by which t falls short of the dual norm of x / step: zero if it
    # does not, and otherwise at most the difference. Overwrites x. The default is a
    # step of Newton's method, which needs no formula for the dual norm.
    cdef int dual_shortfall(
        self, double* x, double step, double t, double* shortfall, StopToken* token
    ) noexcept nogil

    # Fills in an empty face, whose signs are 1 unless this method has changed them. The
    # default leaves it empty, and the solver then takes proximal steps alone.
    cdef void find_face(self, const double* beta, Face* face) noexcept nogil
