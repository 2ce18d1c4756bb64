from blas_integer cimport blas_int
from libc.math cimport copysign
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.glm.design cimport Design

cdef enum:
    FIXED = -1  # the region of a feature that does not move


# On the face, sign * (values[a] - values[b] - level) >= 0. Only b may be FIXED.
cdef struct Constraint:
    int32_t a, b
    double sign, level


# The points near β at which a penalty is linear. Unless feature j is FIXED, they have
# β[j] = sign[j] * values[region[j]]. The penalty fills this in.
cdef struct Face:
    blas_int size  # the number of regions
    int32_t* region
    double* sign
    double* values  # It has a zero at index FIXED.
    double* descent  # minus the penalty's gradient in `values`
    Constraint* constraints
    Py_ssize_t n_constraints


cdef inline void add_kink(
    Face* face, int32_t a, int32_t b, double level, double weight
) noexcept nogil:
    # Adds the term weight * |values[a] - values[b] - level| to the face's penalty.
    cdef double sign = copysign(1.0, face.values[a] - face.values[b] - level)
    face.constraints[face.n_constraints] = Constraint(a, b, sign, level)
    face.n_constraints += 1
    face.descent[a] -= sign * weight
    if b != FIXED:
        face.descent[b] += sign * weight


cdef inline double face_work(
    const Face* face, Design design, double n_steps
) noexcept nogil:
    # Roughly, the nanoseconds that a factorisation and so many steps take.
    cdef double size = face.size
    return (
        design.values.shape[0] + size * size * (0.05 * design.n + 0.03 * size)
        + n_steps * (size * (20.0 + size))
    )


# Moves β and its residual toward the least-squares minimum on a face that has regions.
# Returns the number of constraints that became active, or a Status that is not OK.
cdef int descend_face(
    Face* face, Design design, double* beta, double* residual, StopToken* token
) noexcept nogil
