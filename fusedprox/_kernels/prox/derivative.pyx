"""The linear maps of which the operators' Jacobians are made, and their transposes.

Each depends on the solution only through which entries are equal, which is the larger,
or a binary exponent, so it is constant near almost any solution. Each takes linear
time. Equal entries count as fused wherever a penalty joins them, which picks one
element of the generalised Jacobian at a kink.
"""

cimport numpy as cnp
from libc.math cimport isfinite
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.sort cimport sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.prox.derivative_maps cimport (
    Tie,
    Workspace,
    across_edge,
    add_edge,
    average,
    balance,
    find_ties,
    or_one,
    region_mean,
    scale_groups,
    shrinkage,
    signed_mean,
    slope,
    spread_groups,
    sum_groups,
)

cnp.import_array()

cdef enum Map:
    REGION_MEAN  # Σ v / Σ s over each connected set of equal entries
    TIE_MEAN  # the same over each set of equal entries
    SIGNED_MEAN  # sign(x) times the mean of sign(x) v over each set of equal magnitudes
    BOUNDARY  # Σ v_e sign(x_i − x_j) over the edges e = (i, j) of node i
    BALANCE  # Σ v_j sign(x_i − x_j) over all j
    SHRINKAGE  # −sign(x_i) times v at the rank of |x_i|, the largest first
    GROUP  # v at the group of entry i
    GROUP_SUM  # Σ v over the group of entry i
    GROUP_SCALE  # v times the power of 2 that brings its group's Σ |x| into [½, 1)

# The names by which Python asks for them, in the same order.
MAPS = (
    "region_mean", "tie_mean", "signed_mean", "boundary", "balance", "shrinkage",
    "group", "group_sum", "group_scale",
)

cdef bint HAS_AVX2 = use_avx2()


cdef void lay_out(Workspace* work, Py_ssize_t n, Map kind) noexcept nogil:
    cdef Arena* arena = &work.arena
    work.values = <double*>take(arena, n, sizeof(double))
    work.totals = <double*>take(arena, n, sizeof(double))
    work.terms = <double*>take(arena, n, sizeof(double))
    work.ties = <Tie*>take(arena, n, sizeof(Tie))
    work.entries = <int32_t*>take(arena, n, sizeof(int32_t))
    if kind in (TIE_MEAN, SIGNED_MEAN):
        # A table that is at most a quarter full seldom needs a second probe.
        work.table_bits = 2
        while <Py_ssize_t>1 << work.table_bits < 4 * n:
            work.table_bits += 1
        work.table = <int32_t*>take(arena, <Py_ssize_t>1 << work.table_bits, 4)
    if kind in (SIGNED_MEAN, BALANCE, SHRINKAGE):
        work.keys = <double*>take(arena, n, sizeof(double))
        work.order = <int32_t*>take(arena, n, sizeof(int32_t))
        work.sort = take(arena, sort_workspace_bytes(n), 1)


cdef bint allocate(Workspace* work, Py_ssize_t n, Map kind) noexcept nogil:
    work.arena = Arena(NULL, 0)
    lay_out(work, n, kind)
    if not arena_allocate(&work.arena):
        return False
    lay_out(work, n, kind)
    return True


cdef inline int apply_to_line(
    Map kind,
    bint transposed,
    Solution at,
    const double* v,
    double* out,
    Py_ssize_t size,
    Workspace* work,
) noexcept nogil:
    cdef Py_ssize_t e
    if kind == SIGNED_MEAN:
        return signed_mean(at, v, out, work)
    if kind == BALANCE:
        return balance(at, -1.0 if transposed else 1.0, v, out, work)
    if kind == SHRINKAGE:
        return shrinkage(at, transposed, v, out, work)
    if kind == REGION_MEAN:
        region_mean(at, v, out, work)
    elif kind == TIE_MEAN:
        average(at, find_ties(at.x, at.n, work) if at.lam > 0 else 0, v, out, work)
    elif kind == BOUNDARY and transposed:
        for e in range(at.n_edges):
            out[e] = across_edge(at, e, v)
    elif kind == BOUNDARY:
        memset(out, 0, at.n * sizeof(double))
        for e in range(at.n_edges):
            add_edge(at, e, v[e], out)
    elif kind == GROUP_SCALE:
        scale_groups(at, v, out, work)
    elif kind == GROUP_SUM:
        sum_groups(at, v, work.totals, at.n)
        spread_groups(at, work.totals, out)
    elif transposed:
        sum_groups(at, v, out, size)
    else:
        spread_groups(at, v, out)
    return OK


cdef inline double residual(double y, double x) noexcept nogil:
    return y - x if isfinite(y) else 0.0


cdef int tv_jvp(
    const Solution* at, const double* y, const Variation* change, double* out
) noexcept nogil:
    cdef Workspace work
    cdef Py_ssize_t i, e
    if not allocate(&work, at.n, REGION_MEAN):
        return NO_MEMORY
    cdef double* v = work.terms
    for i in range(at.n):
        v[i] = 0.0 if change.y == NULL else or_one(at.sample_weight, i) * change.y[i]
        if change.sample_weight != NULL:
            v[i] += change.sample_weight[i] * residual(y[i], at.x[i])
    for e in range(at.n_edges):
        # An infinite lam or weight must not meet the zero slope of its edge.
        if slope(at[0], e) != 0:
            add_edge(at[0], e, -change.lam * or_one(at.weights, e), v)
            if change.weights != NULL:
                add_edge(at[0], e, -at.lam * change.weights[e], v)
    region_mean(at[0], v, v, &work)
    memcpy(out, v, at.n * sizeof(double))
    arena_free(&work.arena)
    return OK


cdef int tv_vjp(
    const Solution* at, const double* y, const double* grad_x, Variation* grad
) noexcept nogil:
    cdef Workspace work
    cdef Py_ssize_t i, e
    cdef double step
    if not allocate(&work, at.n, REGION_MEAN):
        return NO_MEMORY
    cdef double* mean = work.terms
    region_mean(at[0], grad_x, mean, &work)
    for i in range(at.n):
        if grad.y != NULL:
            grad.y[i] = or_one(at.sample_weight, i) * mean[i]
        if grad.sample_weight != NULL:
            grad.sample_weight[i] = residual(y[i], at.x[i]) * mean[i]
    grad.lam = 0.0
    for e in range(at.n_edges):
        step = across_edge(at[0], e, mean)
        if step != 0:
            grad.lam -= or_one(at.weights, e) * step
        if grad.weights != NULL:
            grad.weights[e] = -at.lam * step if step != 0 else 0.0
    arena_free(&work.arena)
    return OK


# A C-ordered matrix of either precision, with a row for each line or one for all.
cdef struct Rows:
    char* data  # NULL if the operand is absent
    Py_ssize_t length, stride
    bint single
    double* buffer  # for one row of floats, as doubles


cdef double* new_buffer(cnp.npy_intp size, list owners) except NULL:
    cdef cnp.ndarray buffer = cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)
    owners.append(buffer)
    return <double*>buffer.data


cdef Rows rows_of(cnp.ndarray array, list buffers):
    if array is None:
        return Rows(NULL, 0, 0, False, NULL)
    cdef Py_ssize_t length = array.shape[1]
    cdef Py_ssize_t stride = length * array.itemsize if array.shape[0] > 1 else 0
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32
    cdef double* buffer = new_buffer(length if single else 0, buffers)
    return Rows(array.data, length, stride, single, buffer)


cdef inline double* load_row(Rows rows, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i
    if rows.data == NULL:
        return NULL
    if not rows.single:
        return <double*>(rows.data + k * rows.stride)
    for i in range(rows.length):
        rows.buffer[i] = (<float*>(rows.data + k * rows.stride))[i]
    return rows.buffer


cdef inline double sum_of(const double* v, Py_ssize_t n) noexcept nogil:
    cdef double[4] sums = [0.0, 0.0, 0.0, 0.0]  # apart, so that additions overlap
    cdef Py_ssize_t i, k
    for i in range(0, n - 3, 4):
        for k in range(4):
            sums[k] += v[i + k]
    for i in range(n - n % 4, n):
        sums[0] += v[i]
    return (sums[0] + sums[1]) + (sums[2] + sums[3])


cdef struct Batch:
    Map kind
    bint transposed
    Solution at
    Rows x, lam, weights, sample_weight, v, out
    Workspace work
    double* terms  # NULL, unless one value of `v` or `out` stands for n_terms
    Py_ssize_t n_terms
    int status


cdef inline void apply_to_row(Batch* b, Py_ssize_t k) noexcept nogil:
    cdef char* target = b.out.data + k * b.out.stride
    cdef double* result = b.out.buffer if b.out.single else <double*>target
    cdef double* source = load_row(b.v, k)
    cdef bint sums = b.terms != NULL and b.transposed
    cdef Py_ssize_t i
    b.at.x, b.at.weights = load_row(b.x, k), load_row(b.weights, k)
    b.at.sample_weight = load_row(b.sample_weight, k)
    if b.lam.data != NULL:
        b.at.lam = load_row(b.lam, k)[0]
    if b.terms != NULL and not b.transposed:
        for i in range(b.n_terms):
            b.terms[i] = source[0]
        source = b.terms
    b.status = apply_to_line(
        b.kind, b.transposed, b.at, source, b.terms if sums else result, b.out.length,
        &b.work,
    )
    if sums:
        result[0] = sum_of(b.terms, b.n_terms)
    if b.out.single:
        for i in range(b.out.length):
            (<float*>target)[i] = <float>result[i]


cdef avx2_void apply_to_row_avx2(Batch* b, Py_ssize_t k) noexcept nogil:
    note_avx2()
    apply_to_row(b, k)


def apply_map(
    str name,
    bint transposed,
    cnp.ndarray index,
    cnp.ndarray x,
    cnp.ndarray lam,
    cnp.ndarray weights,
    cnp.ndarray sample_weight,
    cnp.ndarray v,
    cnp.ndarray out,
    Py_ssize_t start,
    Py_ssize_t stop,
    Interrupt interrupt,
):
    """Apply one of `MAPS`, or its transpose, to rows start..stop of `v`.

    For "boundary" and "balance", a `v` of one column stands for that value throughout.
    Likewise an `out` of one column gets the sum of what their transposes give.
    """
    cdef Batch b
    cdef list buffers = []
    cdef Py_ssize_t n = x.shape[1], k
    b.kind, b.transposed, b.status = <Map><int>MAPS.index(name), transposed, OK
    b.x, b.v, b.out = rows_of(x, buffers), rows_of(v, buffers), rows_of(out, buffers)
    b.lam, b.weights = rows_of(lam, buffers), rows_of(weights, buffers)
    b.sample_weight = rows_of(sample_weight, buffers)
    b.at = Solution(n, n - 1, NULL, NULL, 1.0, NULL, NULL)
    if index is not None:
        b.at.index, b.at.n_edges = <int32_t*>index.data, index.shape[0]
    b.terms, b.n_terms = NULL, b.at.n_edges if b.kind == BOUNDARY else n
    if b.kind in (BOUNDARY, BALANCE) and (b.out if transposed else b.v).length == 1:
        b.terms = new_buffer(b.n_terms, buffers)
    if not allocate(&b.work, n, b.kind):
        interrupt.check(NO_MEMORY)
    b.work.token = &interrupt.token
    with nogil:
        for k in range(start, stop):
            if interrupted(b.work.token):
                b.status = INTERRUPTED
            elif HAS_AVX2:
                apply_to_row_avx2(&b, k)
            else:
                apply_to_row(&b, k)
            if b.status != OK:
                break
    arena_free(&b.work.arena)
    interrupt.check(b.status)


def ran_avx2():
    """Tell whether the AVX2 loops have been used, for the tests."""
    return avx2_ran
