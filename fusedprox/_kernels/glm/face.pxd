from blas_integer cimport blas_int
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.glm.design cimport Design


# alpha Σ w_e |β_i − β_j| + l1 ‖β‖₁, with positive weights. alpha may be infinite.
cdef struct Penalty:
    double alpha, l1
    Py_ssize_t n_edges
    const int32_t* edges
    const double* weights


# On the face, sign * (values[a] - values[b] - level) >= 0. Only b may be FIXED.
cdef struct Constraint:
    int32_t a, b
    double sign, level


cdef struct Face:
    blas_int size  # the number of regions that move
    int32_t* region  # of each feature
    int32_t* parent  # of each feature, in the union-find that forms the regions
    const double* ones  # one for each feature
    # Without the L1 term a component can shift at no cost, so these features are fixed.
    const int32_t* anchors
    Py_ssize_t n_anchors
    double work  # roughly the nanoseconds that the last descent took

    # The rest lasts for one descent. `values`, `step` and `follows` start at FIXED.
    double* columns  # of A, summed over each region
    double* factor  # L
    double* normals  # of the active constraints, as orthonormal columns
    double* overlaps  # of a new normal with those
    double* descent  # L⁻¹ times minus the gradient, without its part along the normals
    double* values
    double* step
    int32_t* follows  # the region whose step each one takes
    Constraint* constraints
    Py_ssize_t n_constraints


# Rough nanoseconds to factorise and to take one step.
cdef inline double setup_work(const Face* face, Design design) noexcept nogil:
    cdef double size = face.size
    return design.values.shape[0] + size * size * (0.05 * design.n + 0.03 * size)


cdef inline double step_work(const Face* face) noexcept nogil:
    return face.size * (20.0 + face.size)


cdef void find_regions(
    Face* face, const Penalty* penalty, const double* beta, int p
) noexcept nogil

# Moves β and its residual, after `find_regions` has found at least one region.
cdef int descend_face(
    Face* face, Design design, const Penalty* penalty, double* beta, double* residual,
    StopToken* token,
) noexcept nogil
