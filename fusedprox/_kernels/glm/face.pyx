"""An active-set Newton method on the face of the penalty where β lies.

While the regions of tied β, their order and their signs stay as they are, the penalty
is linear and the problem is least squares in one value a region. A Newton step goes to
its minimum, or to the first constraint: two regions meet, or one reaches zero. That
constraint becomes active, and the descent goes on. Only proximal steps split regions,
but unlike them this method does not slow down on correlated or unscaled columns.

The Hessian L Lᵀ is factorised once. In the coordinates Lᵀ values the Newton step equals
the descent direction, so an active constraint only projects one direction out of it.
"""

from libc.math cimport sqrt
from libc.stdlib cimport calloc, free
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.glm.design cimport add_product, dot

cdef enum:
    ROWS_BETWEEN_POLLS = 1024

# With more regions than rows the Hessian is singular. This much ridge, relative to its
# diagonal and to the design, gives a long step in the null space, up to a constraint.
cdef double RIDGE = 1e-12, RIDGE_FLOOR = 1e-30


# What one descent holds. `step` and `follows` have an entry at index FIXED. The face's
# `descent` becomes L⁻¹ times minus the whole gradient, less its part along the normals.
cdef struct ActiveSet:
    Face* face
    double* columns  # of A, summed with their signs over each region
    double* factor  # L
    double* normals  # of the active constraints, as orthonormal columns
    double* overlaps  # of a new normal with those
    double* step
    int32_t* follows  # the region whose step each one takes


cdef int find_hessian(ActiveSet* work, Design design, StopToken* token) noexcept nogil:
    cdef Face* face = work.face
    cdef Py_ssize_t n = design.n, size = face.size, start = 0, a
    cdef double* columns = work.columns
    cdef double one = 1.0
    cdef blas_int first = 0, j, height, n_rows = design.n
    for j in range(design.p):
        a = face.region[j]
        if j + 1 == design.p or face.region[j + 1] != a:
            if a != FIXED:
                design.add_columns(first, j + 1, face.sign + first, columns + n * a)
            first = j + 1
    for a in range(size):
        design.scale_and_project(columns + n * a)
    while start < n and not interrupted(token):
        height = <blas_int>min(n - start, ROWS_BETWEEN_POLLS)
        dsyrk(
            "L", "T", &face.size, &height, &one, columns + start, &n_rows, &one,
            work.factor, &face.size,
        )
        start += height
    for a in range(size):
        work.factor[a * size + a] *= 1 + RIDGE
        work.factor[a * size + a] += RIDGE_FLOOR * design.squared_norm
    return OK if start == n else INTERRUPTED


cdef void solve_factor(
    ActiveSet* work, char* transpose, double* x, int start
) noexcept nogil:
    # With the rows and columns of L from `start` on.
    cdef Face* face = work.face
    cdef double* corner = work.factor + <Py_ssize_t>start * face.size + start
    cdef blas_int order = face.size - start, unit = 1
    dtrsv("L", transpose, "N", &order, corner, &face.size, x + start, &unit)


cdef Constraint* advance(ActiveSet* work) noexcept nogil:
    # Takes as much of the Newton step as is feasible. Returns what blocks it, or NULL.
    cdef Face* face = work.face
    cdef double* values = face.values
    cdef double* step = work.step
    cdef const int32_t* follows = work.follows
    cdef double length = 1.0, closing, slack
    cdef Constraint* blocking = NULL
    cdef Constraint* c
    cdef Py_ssize_t k
    for k in range(face.size):
        step[k] = face.descent[k]
    solve_factor(work, "T", step, 0)
    for k in range(face.n_constraints):
        c = &face.constraints[k]
        closing = c.sign * (step[follows[c.b]] - step[follows[c.a]])
        slack = max(c.sign * (values[c.a] - values[c.b] - c.level), 0.0)
        if slack < length * closing:
            length, blocking = slack / closing, c
    for k in range(face.size):
        values[k] += length * step[follows[k]]
        face.descent[k] *= 1 - length
    return blocking


cdef void activate(ActiveSet* work, Constraint c, int n_active) noexcept nogil:
    # Makes the constraint hold with equality for the rest of the descent.
    cdef Face* face = work.face
    cdef double* normal = work.normals + <Py_ssize_t>n_active * face.size
    cdef double value = face.values[c.b] + c.level, length, before, overlap
    cdef int32_t absorbed = work.follows[c.a], kept = work.follows[c.b]
    cdef Py_ssize_t size = face.size, k
    if absorbed == FIXED:
        absorbed, kept, value = kept, absorbed, face.values[c.a]
    for k in range(size):
        if work.follows[k] == absorbed:
            work.follows[k], face.values[k] = kept, value

    normal[absorbed] = 1.0
    if kept != FIXED:
        normal[kept] = -1.0
    solve_factor(work, "N", normal, absorbed if kept == FIXED else min(absorbed, kept))
    length = sqrt(dot(normal, normal, size))
    # Gram-Schmidt, and once more if that has cancelled digits.
    for _ in range(2 if n_active else 0):
        memset(work.overlaps, 0, n_active * sizeof(double))
        add_product("T", work.normals, size, n_active, 1, normal, work.overlaps)
        add_product("N", work.normals, size, n_active, -1, work.overlaps, normal)
        before, length = length, sqrt(dot(normal, normal, size))
        if 4 * length > before:
            break
    overlap = dot(normal, face.descent, size) / length
    for k in range(size):
        normal[k] /= length
        face.descent[k] -= overlap * normal[k]


cdef int descend_face(
    Face* face, Design design, double* beta, double* residual, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t size = face.size, k, a
    cdef int status = NO_MEMORY, n_active = 0
    cdef blas_int failed = 0
    cdef Constraint* blocking
    cdef ActiveSet work
    work.face = face
    work.columns = <double*>calloc(design.n * size, sizeof(double))
    work.factor = <double*>calloc((size + 1) * (2 * size + 3), sizeof(double))
    if work.columns != NULL and work.factor != NULL:
        status = find_hessian(&work, design, token)
    if status == OK:
        dpotrf("L", &face.size, work.factor, &face.size, &failed)
    if status == OK and not failed:
        work.normals = work.factor + size * size
        work.overlaps = work.normals + size * size
        work.step = work.overlaps + size + 1
        work.follows = <int32_t*>(work.step + size) + 1
        for k in range(FIXED, size):
            work.follows[k] = <int32_t>k
        add_product("T", work.columns, design.n, face.size, 1, residual, face.descent)
        solve_factor(&work, "N", face.descent, 0)
        while status == OK and n_active < size:
            blocking = advance(&work)
            if blocking == NULL:
                break
            activate(&work, blocking[0], n_active)
            n_active += 1
            if interrupted(token):
                status = INTERRUPTED
        for k in range(design.p):
            a = face.region[k]
            if a != FIXED:
                work.step[a] = face.values[a] - face.sign[k] * beta[k]
                beta[k] = face.sign[k] * face.values[a]
        add_product("N", work.columns, design.n, face.size, -1, work.step, residual)
    free(work.columns)
    free(work.factor)
    return status or n_active
