"""The kernels for other Cython modules to cimport: see ``cython_api.pxd``."""

from libc.math cimport INFINITY, fabs
from libc.stdint cimport INT32_MAX
from libc.stdlib cimport calloc, free, malloc

from fusedprox._kernels.core.finite cimport MAX_MAGNITUDE, doubles_within
from fusedprox._kernels.graph_tv.engine cimport (
    Engine,
    engine_create,
    engine_free,
    engine_solve,
)
from fusedprox._kernels.prox.complete cimport complete_workspace_bytes, solve_complete
from fusedprox._kernels.prox.derivative cimport Solution, Variation, tv_jvp, tv_vjp
from fusedprox._kernels.prox.group_l2 cimport solve_group_l2
from fusedprox._kernels.prox.isotropic cimport (
    MAX_AXES,
    IsotropicProblem,
    solve_isotropic,
)
from fusedprox._kernels.prox.sorted_l1 cimport (
    solve_sorted_l1,
    sorted_l1_workspace_bytes,
    weights_fall,
)
from fusedprox._kernels.prox.tv1d cimport solve_tv1d, tv1d_workspace_bytes

cdef enum Operator:
    CHAIN
    COMPLETE
    SORTED_L1
    GROUP_L2

cdef enum:
    ABSENT = -1  # the length of a Vector that was given as None
    ALLOCATE = -2  # the length of the workspace of a call that brings none


# A memoryview of either precision. One routine then serves every exported function.
cdef struct Vector:
    void* data
    Py_ssize_t n
    bint single


cdef struct Call:
    Operator kind
    Vector y, out
    double lam
    Vector penalties  # edge weights, sorted-L1 weights or the groups' lams
    Vector sample_weight
    Vector groups


# What the opaque GraphSolver points to.
cdef struct Handle:
    Engine* engine
    Py_ssize_t n_nodes
    double* line
    double* sample_weight  # NULL for weights of 1


cdef inline Vector vector(const floating[::1] view) noexcept nogil:
    cdef Vector result = Vector(NULL, ABSENT, floating is float)
    if view is not None:
        result.n = view.shape[0]
    if result.n > 0:
        result.data = <void*>&view[0]
    return result


cdef inline Vector indices(const Py_ssize_t[::1] view) noexcept nogil:
    cdef Py_ssize_t n = ABSENT if view is None else view.shape[0]
    cdef void* data = <void*>&view[0] if n > 0 else NULL
    return Vector(data, n, False)


cdef Vector NONE = Vector(NULL, ABSENT, False)
cdef Vector NO_WORKSPACE = Vector(NULL, ALLOCATE, False)


cdef void load(Vector source, double* target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(source.n):
        if source.single:
            target[i] = (<float*>source.data)[i]
        else:
            target[i] = (<double*>source.data)[i]


cdef void store(const double* source, Vector target) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(target.n):
        if target.single:
            (<float*>target.data)[i] = <float>source[i]
        else:
            (<double*>target.data)[i] = source[i]


cdef const double* as_doubles(Vector source, double* buffer) noexcept nogil:
    if source.data == NULL or not source.single:
        return <const double*>source.data
    load(source, buffer)
    return buffer


cdef bint are_weights(const double* x, Py_ssize_t n, double limit) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        if not 0 <= x[i] <= limit:
            return False
    return True


cdef int load_data(Vector y, const double* weights, double* line) noexcept nogil:
    # As in Python, a missing entry of weight zero becomes the weighted mean.
    cdef double total = 0.0, mean = 0.0
    cdef Py_ssize_t i
    load(y, line)
    if doubles_within(line, y.n, MAX_MAGNITUDE):
        return FUSEDPROX_OK
    if weights == NULL:
        return FUSEDPROX_NOT_FINITE
    for i in range(y.n):
        if weights[i] > 0:
            if not fabs(line[i]) <= MAX_MAGNITUDE:
                return FUSEDPROX_NOT_FINITE
            total += weights[i]
            mean += (line[i] - mean) * (weights[i] / total)
    for i in range(y.n):
        if not fabs(line[i]) <= MAX_MAGNITUDE:
            line[i] = mean
    return FUSEDPROX_OK


cdef int check_lengths(const Call* call) noexcept nogil:
    cdef Py_ssize_t n = call.y.n, n_penalties = call.penalties.n
    if (
        n == ABSENT
        or call.out.n != n
        or call.sample_weight.n not in (n, ABSENT)
        or (call.kind == CHAIN and n_penalties not in (max(n - 1, 0), ABSENT))
        or (call.kind == SORTED_L1 and n_penalties != n)
        or (call.kind == GROUP_L2 and (n_penalties == ABSENT or call.groups.n != n))
    ):
        return FUSEDPROX_LENGTH_MISMATCH
    return FUSEDPROX_TOO_LARGE if max(n, n_penalties) > INT32_MAX else FUSEDPROX_OK


cdef int solve(const Call* call, double* workspace) noexcept nogil:
    # The workspace holds the line, then any weights that came as floats, then the
    # kernel's own. `out` is written last, so it may overlap anything.
    cdef Py_ssize_t n = call.y.n, size = max(n, call.penalties.n), i
    cdef const Py_ssize_t* groups = <Py_ssize_t*>call.groups.data
    cdef double* line = workspace
    cdef double* scratch = workspace + 3 * size
    cdef const double* penalties = as_doubles(call.penalties, workspace + size)
    cdef const double* weights = as_doubles(call.sample_weight, workspace + 2 * size)
    if not (
        call.lam >= 0
        and are_weights(weights, call.sample_weight.n, MAX_MAGNITUDE)
        and (
            weights_fall(penalties, n) if call.kind == SORTED_L1
            else are_weights(penalties, call.penalties.n, INFINITY)
        )
    ):
        return FUSEDPROX_BAD_PENALTY
    if call.kind == GROUP_L2:
        for i in range(n):
            if not 0 <= groups[i] < call.penalties.n:
                return FUSEDPROX_BAD_INDEX
    cdef int status = load_data(call.y, weights, line)
    if status != FUSEDPROX_OK or n == 0:
        return status

    if call.kind == CHAIN:
        solve_tv1d(line, weights, penalties, n, call.lam, line, scratch, NULL)
    elif call.kind == COMPLETE:
        solve_complete(line, weights, n, call.lam, line, scratch)
    elif call.kind == SORTED_L1:
        solve_sorted_l1(line, penalties, n, line, scratch)
    else:
        solve_group_l2(line, groups, n, 0.0, penalties, call.penalties.n, line, scratch)
    store(line, call.out)
    return FUSEDPROX_OK


cdef int run(Call call, Vector workspace) noexcept nogil:
    cdef int status = check_lengths(&call)
    if status != FUSEDPROX_OK:
        return status
    cdef Py_ssize_t size = workspace_size(max(call.y.n, call.penalties.n))
    if workspace.n != ALLOCATE:
        if workspace.n < size:
            return FUSEDPROX_LENGTH_MISMATCH
        return solve(&call, <double*>workspace.data)
    cdef double* memory = <double*>malloc(size * sizeof(double))
    if memory == NULL:
        return FUSEDPROX_NO_MEMORY
    status = solve(&call, memory)
    free(memory)
    return status


cdef Py_ssize_t workspace_size(Py_ssize_t n) noexcept nogil:
    n = max(n, 0)
    cdef size_t kernel_bytes = max(
        tv1d_workspace_bytes(n, True),
        complete_workspace_bytes(n),
        sorted_l1_workspace_bytes(n),
    )
    return 3 * n + kernel_bytes // sizeof(double) + 1


cdef int prox_tv1d(
    const floating[::1] y, double lam, floating[::1] out
) noexcept nogil:
    return run(Call(CHAIN, vector(y), vector(out), lam, NONE, NONE, NONE), NO_WORKSPACE)


cdef int prox_tv1d_work(
    const floating[::1] y, double lam, floating[::1] out, double[::1] workspace
) noexcept nogil:
    cdef Call call = Call(CHAIN, vector(y), vector(out), lam, NONE, NONE, NONE)
    return run(call, vector[double](workspace))


cdef int prox_tv1d_weighted(
    const floating[::1] y,
    double lam,
    const floating[::1] edge_weight,
    const floating[::1] sample_weight,
    floating[::1] out,
) noexcept nogil:
    cdef Vector w = vector(edge_weight), s = vector(sample_weight)
    cdef Call call = Call(CHAIN, vector(y), vector(out), lam, w, s, NONE)
    return run(call, NO_WORKSPACE)


cdef int prox_tv1d_weighted_work(
    const floating[::1] y,
    double lam,
    const floating[::1] edge_weight,
    const floating[::1] sample_weight,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil:
    cdef Vector w = vector(edge_weight), s = vector(sample_weight)
    cdef Call call = Call(CHAIN, vector(y), vector(out), lam, w, s, NONE)
    return run(call, vector[double](workspace))


cdef int prox_tv_complete(
    const floating[::1] y, double lam, floating[::1] out
) noexcept nogil:
    cdef Call call = Call(COMPLETE, vector(y), vector(out), lam, NONE, NONE, NONE)
    return run(call, NO_WORKSPACE)


cdef int prox_tv_complete_work(
    const floating[::1] y, double lam, floating[::1] out, double[::1] workspace
) noexcept nogil:
    cdef Call call = Call(COMPLETE, vector(y), vector(out), lam, NONE, NONE, NONE)
    return run(call, vector[double](workspace))


cdef int prox_tv_complete_weighted(
    const floating[::1] y,
    double lam,
    const floating[::1] sample_weight,
    floating[::1] out,
) noexcept nogil:
    cdef Vector s = vector(sample_weight)
    cdef Call call = Call(COMPLETE, vector(y), vector(out), lam, NONE, s, NONE)
    return run(call, NO_WORKSPACE)


cdef int prox_tv_complete_weighted_work(
    const floating[::1] y,
    double lam,
    const floating[::1] sample_weight,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil:
    cdef Vector s = vector(sample_weight)
    cdef Call call = Call(COMPLETE, vector(y), vector(out), lam, NONE, s, NONE)
    return run(call, vector[double](workspace))


cdef int prox_sorted_l1(
    const floating[::1] y, const floating[::1] weights, floating[::1] out
) noexcept nogil:
    cdef Vector w = vector(weights)
    cdef Call call = Call(SORTED_L1, vector(y), vector(out), 0.0, w, NONE, NONE)
    return run(call, NO_WORKSPACE)


cdef int prox_sorted_l1_work(
    const floating[::1] y,
    const floating[::1] weights,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil:
    cdef Vector w = vector(weights)
    cdef Call call = Call(SORTED_L1, vector(y), vector(out), 0.0, w, NONE, NONE)
    return run(call, vector[double](workspace))


cdef int prox_group_l2(
    const floating[::1] y,
    const Py_ssize_t[::1] groups,
    const floating[::1] lams,
    floating[::1] out,
) noexcept nogil:
    cdef Vector codes = indices(groups), w = vector(lams)
    cdef Call call = Call(GROUP_L2, vector(y), vector(out), 0.0, w, NONE, codes)
    return run(call, NO_WORKSPACE)


cdef int prox_group_l2_work(
    const floating[::1] y,
    const Py_ssize_t[::1] groups,
    const floating[::1] lams,
    floating[::1] out,
    double[::1] workspace,
) noexcept nogil:
    cdef Vector codes = indices(groups), w = vector(lams)
    cdef Call call = Call(GROUP_L2, vector(y), vector(out), 0.0, w, NONE, codes)
    return run(call, vector[double](workspace))


cdef int graph_solver_create(
    GraphSolver** solver,
    Py_ssize_t n_nodes,
    const int32_t[:, ::1] edges,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
) noexcept nogil:
    solver[0] = NULL
    if n_nodes < 0 or edges is None or edges.shape[1] != 2:
        return FUSEDPROX_LENGTH_MISMATCH
    cdef Py_ssize_t n_edges = edges.shape[0], i
    cdef const int32_t* ends = &edges[0, 0] if n_edges else NULL
    cdef Vector w = vector(edge_weight), s = vector(sample_weight)
    if w.n not in (n_edges, ABSENT) or s.n not in (n_nodes, ABSENT):
        return FUSEDPROX_LENGTH_MISMATCH
    if not (
        are_weights(<double*>w.data, w.n, MAX_MAGNITUDE)
        and are_weights(<double*>s.data, s.n, MAX_MAGNITUDE)
    ):
        return FUSEDPROX_BAD_PENALTY
    for i in range(2 * n_edges):
        if not 0 <= ends[i] < n_nodes:
            return FUSEDPROX_BAD_INDEX

    cdef Engine* engine
    cdef int status = engine_create(
        &engine, n_nodes, n_edges, ends, <double*>w.data, <double*>s.data
    )
    if status != FUSEDPROX_OK:
        return status
    cdef Handle* handle = <Handle*>calloc(
        1, sizeof(Handle) + (n_nodes + max(s.n, 0)) * sizeof(double)
    )
    if handle == NULL:
        engine_free(engine)
        return FUSEDPROX_NO_MEMORY
    handle.engine, handle.n_nodes, handle.line = engine, n_nodes, <double*>(handle + 1)
    if s.n > 0:
        handle.sample_weight = handle.line + n_nodes
        load(s, handle.sample_weight)
    solver[0] = <GraphSolver*>handle
    return FUSEDPROX_OK


cdef int graph_solver_solve(
    GraphSolver* solver, const floating[::1] y, double lam, floating[::1] out
) noexcept nogil:
    cdef Handle* handle = <Handle*>solver
    cdef Vector data = vector(y), result = vector(out)
    if handle == NULL or data.n != handle.n_nodes or result.n != data.n:
        return FUSEDPROX_LENGTH_MISMATCH
    if not lam >= 0:
        return FUSEDPROX_BAD_PENALTY
    cdef int status = load_data(data, handle.sample_weight, handle.line)
    if status == FUSEDPROX_OK:
        engine_solve(handle.engine, handle.line, lam, handle.line, NULL)
        store(handle.line, result)
    return status


cdef void graph_solver_free(GraphSolver* solver) noexcept nogil:
    if solver != NULL:
        engine_free((<Handle*>solver).engine)
        free(solver)


cdef inline double* doubles(const double[::1] view) noexcept nogil:
    return <double*>vector(view).data


cdef inline bint has_length(const double[::1] view, Py_ssize_t n) noexcept nogil:
    return vector(view).n == n


cdef inline bint fits(const double[::1] view, Py_ssize_t n) noexcept nogil:
    return view is None or view.shape[0] == n


cdef int read_solution(
    Solution* at,
    const double[::1] y,
    const double[::1] x,
    const int32_t[:, ::1] edges,
    double lam,
    const double[::1] w,
    const double[::1] s,
) noexcept nogil:
    cdef Py_ssize_t n = vector(x).n, i
    cdef Py_ssize_t m = max(n - 1, 0) if edges is None else edges.shape[0]
    if n == ABSENT or not (has_length(y, n) and fits(w, m) and fits(s, n)):
        return FUSEDPROX_LENGTH_MISMATCH
    if max(n, m) > INT32_MAX:
        return FUSEDPROX_TOO_LARGE
    at[0] = Solution(n, m, NULL, doubles(x), lam, doubles(w), doubles(s))
    if edges is not None:
        if edges.shape[1] != 2:
            return FUSEDPROX_LENGTH_MISMATCH
        # Without edges, an address that is never read still tells it from a chain.
        at.index = &edges[0, 0] if m else <int32_t*>at
        for i in range(2 * m):
            if not 0 <= at.index[i] < n:
                return FUSEDPROX_BAD_INDEX
    if not (
        lam >= 0
        and are_weights(at.weights, vector(w).n, INFINITY)
        and are_weights(at.sample_weight, vector(s).n, MAX_MAGNITUDE)
    ):
        return FUSEDPROX_BAD_PENALTY
    if not doubles_within(at.x, n, MAX_MAGNITUDE):
        return FUSEDPROX_NOT_FINITE
    return FUSEDPROX_OK


cdef int prox_tv_graph_jvp(
    const double[::1] y,
    const double[::1] x,
    const int32_t[:, ::1] edges,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] d_y,
    double d_lam,
    const double[::1] d_edge_weight,
    const double[::1] d_sample_weight,
    double[::1] out,
) noexcept nogil:
    cdef Solution at
    cdef int status = read_solution(&at, y, x, edges, lam, edge_weight, sample_weight)
    if status != FUSEDPROX_OK:
        return status
    if not (
        has_length(out, at.n)
        and fits(d_y, at.n)
        and fits(d_edge_weight, at.n_edges)
        and fits(d_sample_weight, at.n)
    ):
        return FUSEDPROX_LENGTH_MISMATCH
    cdef Variation change = Variation(
        doubles(d_y), d_lam, doubles(d_edge_weight), doubles(d_sample_weight)
    )
    return tv_jvp(&at, doubles(y), &change, doubles(out))


cdef int prox_tv_graph_vjp(
    const double[::1] y,
    const double[::1] x,
    const int32_t[:, ::1] edges,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] grad_x,
    double[::1] grad_y,
    double* grad_lam,
    double[::1] grad_edge_weight,
    double[::1] grad_sample_weight,
) noexcept nogil:
    cdef Solution at
    cdef int status = read_solution(&at, y, x, edges, lam, edge_weight, sample_weight)
    if status != FUSEDPROX_OK:
        return status
    if not (
        has_length(grad_x, at.n)
        and fits(grad_y, at.n)
        and fits(grad_edge_weight, at.n_edges)
        and fits(grad_sample_weight, at.n)
    ):
        return FUSEDPROX_LENGTH_MISMATCH
    cdef Variation grad = Variation(
        doubles(grad_y), 0.0, doubles(grad_edge_weight), doubles(grad_sample_weight)
    )
    status = tv_vjp(&at, doubles(y), doubles(grad_x), &grad)
    if status == FUSEDPROX_OK and grad_lam != NULL:
        grad_lam[0] = grad.lam
    return status


cdef int prox_tv1d_jvp(
    const double[::1] y,
    const double[::1] x,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] d_y,
    double d_lam,
    const double[::1] d_edge_weight,
    const double[::1] d_sample_weight,
    double[::1] out,
) noexcept nogil:
    return prox_tv_graph_jvp(
        y, x, None, lam, edge_weight, sample_weight,
        d_y, d_lam, d_edge_weight, d_sample_weight, out,
    )


cdef int prox_tv1d_vjp(
    const double[::1] y,
    const double[::1] x,
    double lam,
    const double[::1] edge_weight,
    const double[::1] sample_weight,
    const double[::1] grad_x,
    double[::1] grad_y,
    double* grad_lam,
    double[::1] grad_edge_weight,
    double[::1] grad_sample_weight,
) noexcept nogil:
    return prox_tv_graph_vjp(
        y, x, None, lam, edge_weight, sample_weight,
        grad_x, grad_y, grad_lam, grad_edge_weight, grad_sample_weight,
    )


cdef int prox_tv_isotropic(
    const double[::1] y,
    const Py_ssize_t[::1] shape,
    Py_ssize_t n_channels,
    double lam,
    double tol,
    Py_ssize_t max_iter,
    double[::1] dual,
    double[::1] out,
    double* gap,
) noexcept nogil:
    cdef Py_ssize_t n = vector(y).n, n_axes = indices(shape).n, axis
    cdef double size = n_channels  # a product of any lengths is safe as a double
    if not 1 <= n_axes <= MAX_AXES or n_channels < 0:
        return FUSEDPROX_LENGTH_MISMATCH
    for axis in range(n_axes):
        if shape[axis] < 0:
            return FUSEDPROX_LENGTH_MISMATCH
        size *= shape[axis]
    if size != n or not (has_length(out, n) and fits(dual, n_axes * n)):
        return FUSEDPROX_LENGTH_MISMATCH
    if not (lam >= 0 and 0 <= tol < INFINITY and max_iter >= 0):
        return FUSEDPROX_BAD_PENALTY
    if not (
        doubles_within(doubles(y), n, MAX_MAGNITUDE)
        and (dual is None or doubles_within(doubles(dual), n_axes * n, MAX_MAGNITUDE))
    ):
        return FUSEDPROX_NOT_FINITE
    cdef IsotropicProblem problem = IsotropicProblem(
        doubles(y), &shape[0], n_axes, n_channels, lam, tol, max_iter,
        doubles(dual), doubles(out), 0.0, True,
    )
    if n > 0 and solve_isotropic(&problem, NULL) != FUSEDPROX_OK:
        return FUSEDPROX_NO_MEMORY
    if gap != NULL:
        gap[0] = problem.gap
    return FUSEDPROX_OK if problem.converged else FUSEDPROX_NOT_CONVERGED
