"""An active-set Newton method on the face of the penalty where β lies.

While the regions of equal β, their order and their signs stay as they are, the penalty
is linear and the problem is least squares in one value a region. A Newton step goes to
its minimum, or to the first constraint: two regions meet, or one reaches zero. That
constraint becomes active, and the descent goes on. Only proximal steps split regions,
but unlike them this method does not slow down on correlated or unscaled columns.

The Hessian L Lᵀ is factorised once. In the coordinates Lᵀ values the Newton step equals
the descent direction, so an active constraint only projects one direction out of it.
"""

from blas_integer cimport blas_int
from libc.math cimport copysign, sqrt
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.glm.design cimport add_product, dot

cdef enum:
    FIXED = -1  # the region of a feature that does not move
    ROWS_BETWEEN_POLLS = 1024

# With more regions than rows the Hessian is singular. This much ridge, relative to its
# diagonal and to the design, gives a long step in the null space, up to a constraint.
cdef double RIDGE = 1e-12, RIDGE_FLOOR = 1e-30


cdef void find_regions(
    Face* face, const Penalty* penalty, const double* beta, int p
) noexcept nogil:
    cdef Py_ssize_t k
    cdef int32_t i, j
    reset_sets(face.parent, p)
    for k in range(penalty.n_edges if penalty.alpha > 0 else 0):
        i, j = penalty.edges[2 * k], penalty.edges[2 * k + 1]
        if beta[i] == beta[j]:
            unite(face.parent, i, j)
    for j in range(p):
        face.region[j] = FIXED if penalty.l1 > 0 and beta[j] == 0 else 0
    for k in range(face.n_anchors):
        face.region[find_root(face.parent, face.anchors[k])] = FIXED
    face.size = 0
    for j in range(p):
        if face.parent[j] < 0 and face.region[j] != FIXED:
            face.region[j] = face.size
            face.size += 1
    for j in range(p):
        face.region[j] = face.region[find_root(face.parent, j)]


cdef int find_hessian(Face* face, Design design, StopToken* token) noexcept nogil:
    cdef Py_ssize_t n = design.n, size = face.size, start = 0, a
    cdef double* columns = face.columns
    cdef double one = 1.0
    cdef blas_int first = 0, j, height, n_rows = design.n
    for j in range(design.p):
        a = face.region[j]
        if j + 1 == design.p or face.region[j + 1] != a:
            if a != FIXED:
                design.add_columns(first, j + 1, face.ones, columns + n * a)
            first = j + 1
    for a in range(size):
        design.project(columns + n * a)
    while start < n and not interrupted(token):
        height = <blas_int>min(n - start, ROWS_BETWEEN_POLLS)
        dsyrk(
            "L", "T", &face.size, &height, &one, columns + start, &n_rows, &one,
            face.factor, &face.size,
        )
        start += height
    for a in range(size):
        face.factor[a * size + a] *= 1 + RIDGE
        face.factor[a * size + a] += RIDGE_FLOOR * design.squared_norm
    return OK if start == n else INTERRUPTED


cdef void add_constraint(
    Face* face, int32_t a, int32_t b, double level, double strength
) noexcept nogil:
    # For the term strength * |values[a] - values[b] - level| of the penalty.
    cdef double sign = copysign(1.0, face.values[a] - face.values[b] - level)
    face.constraints[face.n_constraints] = Constraint(a, b, sign, level)
    face.n_constraints += 1
    face.descent[a] -= sign * strength
    if b != FIXED:
        face.descent[b] += sign * strength


cdef void find_constraints(
    Face* face, const Penalty* penalty, const double* beta, int p
) noexcept nogil:
    # Also sets the values, and subtracts the penalty's gradient from `descent`.
    cdef const int32_t* region = face.region
    cdef Py_ssize_t k
    cdef int32_t i, j, a
    face.n_constraints = 0
    for j in range(p):
        if region[j] != FIXED:
            face.values[region[j]] = beta[j]
            face.descent[region[j]] -= copysign(penalty.l1, beta[j])
    for a in range(face.size if penalty.l1 > 0 else 0):
        add_constraint(face, a, FIXED, 0.0, 0.0)
    for k in range(penalty.n_edges if penalty.alpha > 0 else 0):
        i, j = penalty.edges[2 * k], penalty.edges[2 * k + 1]
        if region[i] != region[j]:
            if region[i] == FIXED:
                i, j = j, i
            add_constraint(
                face, region[i], region[j], beta[j] if region[j] == FIXED else 0.0,
                penalty.alpha * penalty.weights[k],
            )


cdef void solve_factor(
    Face* face, char* transpose, double* x, int start
) noexcept nogil:
    # With the rows and columns of L from `start` on.
    cdef double* corner = face.factor + <Py_ssize_t>start * face.size + start
    cdef blas_int order = face.size - start, unit = 1
    dtrsv("L", transpose, "N", &order, corner, &face.size, x + start, &unit)


cdef Constraint* advance(Face* face) noexcept nogil:
    # Takes as much of the Newton step as is feasible. Returns what blocks it, or NULL.
    cdef double* values = face.values
    cdef double* step = face.step
    cdef const int32_t* follows = face.follows
    cdef double length = 1.0, closing, slack
    cdef Constraint* blocking = NULL
    cdef Constraint* c
    cdef Py_ssize_t k
    for k in range(face.size):
        step[k] = face.descent[k]
    solve_factor(face, "T", step, 0)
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


cdef void activate(Face* face, Constraint c, int n_active) noexcept nogil:
    # Makes the constraint hold with equality for the rest of the descent.
    cdef double* normal = face.normals + <Py_ssize_t>n_active * face.size
    cdef double value = face.values[c.b] + c.level, length, before, overlap
    cdef int32_t absorbed = face.follows[c.a], kept = face.follows[c.b]
    cdef Py_ssize_t size = face.size, k
    if absorbed == FIXED:
        absorbed, kept, value = kept, absorbed, face.values[c.a]
    for k in range(size):
        if face.follows[k] == absorbed:
            face.follows[k], face.values[k] = kept, value

    normal[absorbed] = 1.0
    if kept != FIXED:
        normal[kept] = -1.0
    solve_factor(face, "N", normal, absorbed if kept == FIXED else min(absorbed, kept))
    length = sqrt(dot(normal, normal, size))
    # Gram-Schmidt, and once more if that has cancelled digits.
    for _ in range(2 if n_active else 0):
        memset(face.overlaps, 0, n_active * sizeof(double))
        add_product("T", face.normals, size, n_active, 1, normal, face.overlaps)
        add_product("N", face.normals, size, n_active, -1, face.overlaps, normal)
        before, length = length, sqrt(dot(normal, normal, size))
        if 4 * length > before:
            break
    overlap = dot(normal, face.descent, size) / length
    for k in range(size):
        normal[k] /= length
        face.descent[k] -= overlap * normal[k]


cdef int descend_face(
    Face* face, Design design, const Penalty* penalty, double* beta, double* residual,
    StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t size = face.size, max_constraints = size + penalty.n_edges
    cdef int status = NO_MEMORY, n_active = 0, k
    cdef blas_int failed = 0
    cdef Constraint* blocking
    face.columns = <double*>calloc(design.n * size, sizeof(double))
    face.factor = <double*>calloc((size + 1) * (2 * size + 5), sizeof(double))
    face.constraints = <Constraint*>malloc(max_constraints * sizeof(Constraint))
    if face.columns != NULL and face.factor != NULL and face.constraints != NULL:
        status = find_hessian(face, design, token)
    if status == OK:
        dpotrf("L", &face.size, face.factor, &face.size, &failed)
    if status == OK and not failed:
        face.normals = face.factor + size * size
        face.descent = face.normals + size * size
        face.overlaps = face.descent + size
        face.values = face.overlaps + size + 1
        face.step = face.values + size + 1
        face.follows = <int32_t*>(face.step + size) + 1
        for k in range(FIXED, face.size):
            face.follows[k] = k
        find_constraints(face, penalty, beta, design.p)
        add_product("T", face.columns, design.n, face.size, 1, residual, face.descent)
        solve_factor(face, "N", face.descent, 0)
        while status == OK and n_active < size:
            blocking = advance(face)
            if blocking == NULL:
                break
            activate(face, blocking[0], n_active)
            n_active += 1
            if interrupted(token):
                status = INTERRUPTED
        for k in range(design.p):
            face.step[face.region[k]] = face.values[face.region[k]] - beta[k]
            if face.region[k] != FIXED:
                beta[k] = face.values[face.region[k]]
        add_product("N", face.columns, design.n, face.size, -1, face.step, residual)
    face.work = setup_work(face, design) + n_active * step_work(face)
    free(face.columns)
    free(face.factor)
    free(face.constraints)
    return status
