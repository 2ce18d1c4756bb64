# Newton's method on the face of the fused lasso's penalty where β lies.
#
# While the regions of equal β, the order of neighbours and the signs stay as they are,
# the penalty is linear and the problem is least squares in one value a region. A Newton
# step goes to its minimum, or to where two regions meet or one reaches zero. That face
# has one value fewer, and the descent goes on. It never splits a region: proximal steps
# do that. Unlike them, it does not slow down when columns are correlated or unscaled.
#
# The Hessian L Lᵀ is factorised once. In the coordinates Lᵀ values the Newton step is
# the slope itself, so a meeting only projects one more direction out of it.
from libc.math cimport copysign, sqrt
from libc.stdint cimport int32_t
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset
from scipy.linalg.cython_blas cimport dsyrk, dtrsv
from scipy.linalg.cython_lapack cimport dpotrf

from fusedprox._kernels.glm.fused_lasso_problem cimport (
    Design,
    Penalty,
    add_columns,
    add_product,
    dot,
    project,
)
from fusedprox._kernels.core.interrupt cimport StopToken, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

cdef enum:
    HELD = -1  # the region of a feature that does not move
    ROWS_BETWEEN_POLLS = 1024


# On the face, sign * (values[a] - values[b] - level) >= 0. Only b may be HELD.
cdef struct Wall:
    int32_t a, b
    double sign, level


cdef struct Face:
    int size  # the number of regions that move
    int32_t* region  # of each feature
    int32_t* parent  # scratch
    const double* ones  # one for each feature
    # Without the L1 term a component can shift at no cost, so one region of each stays.
    const int32_t* anchors
    Py_ssize_t n_anchors
    double work  # roughly the nanoseconds that the last descent took

    # The rest lasts for one descent. `values`, `step` and `leader` have a slot at HELD.
    double* columns  # of A, summed over each region
    double* factor  # L
    double* normals  # of the walls that were met: orthonormal columns
    double* slope  # L⁻¹ times minus the gradient, without its part along the normals
    double* values
    double* step
    int32_t* leader  # the region whose step each one follows
    Wall* walls
    Py_ssize_t n_walls


cdef inline void find_regions(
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
        face.region[j] = HELD if penalty.l1 > 0 and beta[j] == 0 else 0
    for k in range(face.n_anchors):
        face.region[find_root(face.parent, face.anchors[k])] = HELD
    face.size = 0
    for j in range(p):
        if face.parent[j] < 0 and face.region[j] != HELD:
            face.region[j] = face.size
            face.size += 1
    for j in range(p):
        face.region[j] = face.region[find_root(face.parent, j)]


cdef inline double setup_work(const Face* face, const Design* design) noexcept nogil:
    cdef double size = face.size
    return design.n_values + size * size * (0.05 * design.n + 0.03 * size)


cdef inline double step_work(const Face* face) noexcept nogil:
    return face.size * (20.0 + face.size)


cdef inline int find_hessian(
    Face* face, const Design* design, StopToken* token
) noexcept nogil:
    cdef Py_ssize_t n = design.n, size = face.size, start = 0, a
    cdef double* columns = face.columns
    cdef double one = 1.0
    cdef int first = 0, j, height, n_rows = design.n
    for j in range(design.p):
        a = face.region[j]
        if j + 1 == design.p or face.region[j + 1] != a:
            if a != HELD:
                add_columns(design, first, j + 1, face.ones, columns + n * a)
            first = j + 1
    for a in range(size):
        project(design, columns + n * a)
    while start < n and not interrupted(token):
        height = <int>min(n - start, ROWS_BETWEEN_POLLS)
        dsyrk(
            "L", "T", &face.size, &height, &one, columns + start, &n_rows, &one,
            face.factor, &face.size,
        )
        start += height
    # With more regions than rows the matrix is singular. A trace of ridge then gives a
    # long step through the null space, which ends where two regions meet.
    for a in range(size):
        face.factor[a * size + a] *= 1 + 1e-12
        face.factor[a * size + a] += 1e-30 * design.squared_norm
    return OK if start == n else INTERRUPTED


cdef inline void add_wall(
    Face* face, int32_t a, int32_t b, double level, double strength
) noexcept nogil:
    # For the term strength * |values[a] - values[b] - level| of the penalty.
    cdef double sign = copysign(1.0, face.values[a] - face.values[b] - level)
    face.walls[face.n_walls] = Wall(a, b, sign, level)
    face.n_walls += 1
    face.slope[a] -= sign * strength
    if b != HELD:
        face.slope[b] += sign * strength


cdef inline void find_walls(
    Face* face, const Penalty* penalty, const double* beta, int p
) noexcept nogil:
    # Also sets the values, and adds the penalty's part to the slope.
    cdef const int32_t* region = face.region
    cdef Py_ssize_t k
    cdef int32_t i, j, a
    face.n_walls = 0
    for j in range(p):
        if region[j] != HELD:
            face.values[region[j]] = beta[j]
            face.slope[region[j]] -= copysign(penalty.l1, beta[j])
    for a in range(face.size if penalty.l1 > 0 else 0):
        add_wall(face, a, HELD, 0.0, 0.0)
    for k in range(penalty.n_edges if penalty.alpha > 0 else 0):
        i, j = penalty.edges[2 * k], penalty.edges[2 * k + 1]
        if region[i] != region[j]:
            if region[i] == HELD:
                i, j = j, i
            add_wall(
                face, region[i], region[j], beta[j] if region[j] == HELD else 0.0,
                penalty.alpha * penalty.weights[k],
            )


cdef inline void solve_factor(
    Face* face, char* transpose, double* x, int start
) noexcept nogil:
    # With the rows and columns of L from `start` on.
    cdef double* corner = face.factor + <Py_ssize_t>start * face.size + start
    cdef int order = face.size - start, unit = 1
    dtrsv("L", transpose, "N", &order, corner, &face.size, x + start, &unit)


cdef inline Wall* advance(Face* face) noexcept nogil:
    # Takes the Newton step, or as much as stays on the face. Returns the wall it meets.
    cdef double* values = face.values
    cdef double* step = face.step
    cdef const int32_t* leader = face.leader
    cdef double share = 1.0, closing, room
    cdef Wall* met = NULL
    cdef Wall* wall
    cdef Py_ssize_t k
    for k in range(face.size):
        step[k] = face.slope[k]
    solve_factor(face, "T", step, 0)
    for k in range(face.n_walls):
        wall = &face.walls[k]
        closing = wall.sign * (step[leader[wall.b]] - step[leader[wall.a]])
        room = max(wall.sign * (values[wall.a] - values[wall.b] - wall.level), 0.0)
        if room < share * closing:
            share, met = room / closing, wall
    for k in range(face.size):
        values[k] += share * step[leader[k]]
        face.slope[k] *= 1 - share
    return met


cdef inline void stick(Face* face, Wall wall, int n_met) noexcept nogil:
    # Ties the two sides of a wall together for the rest of the descent.
    cdef double* normal = face.normals + <Py_ssize_t>n_met * face.size
    cdef double value = face.values[wall.b] + wall.level, length, before, overlap
    cdef int32_t gone = face.leader[wall.a], kept = face.leader[wall.b]
    cdef int size = face.size, k
    if gone == HELD:
        gone, kept, value = kept, gone, face.values[wall.a]
    for k in range(size):
        if face.leader[k] == gone:
            face.leader[k], face.values[k] = kept, value

    normal[gone] = 1.0
    if kept != HELD:
        normal[kept] = -1.0
    solve_factor(face, "N", normal, gone if kept == HELD else min(gone, kept))
    length = sqrt(dot(normal, normal, size))
    # Gram-Schmidt, and once more if that has cancelled digits.
    for _ in range(2 if n_met else 0):
        memset(face.step, 0, n_met * sizeof(double))
        add_product("T", face.normals, size, n_met, 1, normal, face.step)
        add_product("N", face.normals, size, n_met, -1, face.step, normal)
        before, length = length, sqrt(dot(normal, normal, size))
        if 4 * length > before:
            break
    overlap = dot(normal, face.slope, size) / length
    for k in range(size):
        normal[k] /= length
        face.slope[k] -= overlap * normal[k]


cdef inline int descend_face(
    Face* face,
    const Design* design,
    const Penalty* penalty,
    double* beta,
    double* residual,
    StopToken* token,
) noexcept nogil:
    # Moves β and its residual, after `find_regions` has found at least one.
    cdef Py_ssize_t size = face.size
    cdef int status = NO_MEMORY, failed = 0, n_met = 0, k
    cdef Wall* wall
    face.columns = <double*>calloc(design.n * size, sizeof(double))
    face.factor = <double*>calloc((size + 1) * (2 * size + 4), sizeof(double))
    face.walls = <Wall*>malloc((size + penalty.n_edges) * sizeof(Wall))
    if face.columns != NULL and face.factor != NULL and face.walls != NULL:
        status = find_hessian(face, design, token)
    if status == OK:
        dpotrf("L", &face.size, face.factor, &face.size, &failed)
    if status == OK and not failed:
        face.normals = face.factor + size * size
        face.slope = face.normals + size * size
        face.values = face.slope + size + 1
        face.step = face.values + size + 1
        face.leader = <int32_t*>(face.step + size) + 1
        for k in range(HELD, face.size):
            face.leader[k] = k
        find_walls(face, penalty, beta, design.p)
        add_product("T", face.columns, design.n, face.size, 1, residual, face.slope)
        solve_factor(face, "N", face.slope, 0)
        while status == OK and n_met < size:
            wall = advance(face)
            if wall == NULL:
                break
            stick(face, wall[0], n_met)
            n_met += 1
            if interrupted(token):
                status = INTERRUPTED
        for k in range(design.p):
            face.step[face.region[k]] = face.values[face.region[k]] - beta[k]
            if face.region[k] != HELD:
                beta[k] = face.values[face.region[k]]
        add_product("N", face.columns, design.n, face.size, -1, face.step, residual)
    face.work = setup_work(face, design) + n_met * step_work(face)
    free(face.columns)
    free(face.factor)
    free(face.walls)
    return status
