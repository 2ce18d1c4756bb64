"""The linear maps of which the operators' Jacobians are made, and their transposes.

Each depends on the solution only through which entries are equal and which is the
larger, and takes linear time. Equal entries count as fused wherever a penalty joins
them, which picks one element of the generalised Jacobian at a kink.
"""

cimport numpy as cnp
from libc.math cimport fabs, isfinite
from libc.string cimport memset

from fusedprox._kernels.core.arena cimport Arena, arena_allocate, arena_free, take
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

cnp.import_array()

cdef enum Map:
    REGION_MEAN  # Σ v / Σ s over each connected set of equal entries
    TIE_MEAN  # the same over each set of equal entries
    SIGNED_MEAN  # sign(x) times the mean of sign(x) v over each set of equal magnitudes
    BOUNDARY  # Σ v_e sign(x_i − x_j) over the edges e = (i, j) of node i
    BALANCE  # Σ v_j sign(x_i − x_j) over all j
    RANK  # v at the rank of |x_i|, the largest first
    GROUP  # v at the group of entry i

# The names by which Python asks for them, in the same order.
MAPS = (
    "region_mean", "tie_mean", "signed_mean", "boundary", "balance", "rank", "group"
)


cdef struct RegionTotal:
    double value, weight


cdef struct Workspace:
    Arena arena
    int32_t* labels  # each entry's region, below n
    RegionTotal* totals  # by label
    int32_t* parent  # the disjoint sets of a graph's nodes
    double* values
    double* keys  # what was sorted, in rising order
    int32_t* order  # the entry at each place of `keys`
    void* sort


cdef void lay_out(Workspace* work, Py_ssize_t n, bint sorts) noexcept nogil:
    cdef Arena* arena = &work.arena
    work.labels = <int32_t*>take(arena, n, sizeof(int32_t))
    work.totals = <RegionTotal*>take(arena, n, sizeof(RegionTotal))
    work.parent = <int32_t*>take(arena, n, sizeof(int32_t))
    work.values = <double*>take(arena, n, sizeof(double))
    if sorts:
        work.keys = <double*>take(arena, n, sizeof(double))
        work.order = <int32_t*>take(arena, n, sizeof(int32_t))
        work.sort = take(arena, sort_workspace_bytes(n), 1)


cdef bint allocate(Workspace* work, Py_ssize_t n, bint sorts) noexcept nogil:
    work.arena = Arena(NULL, 0)
    lay_out(work, n, sorts)
    if not arena_allocate(&work.arena):
        return False
    lay_out(work, n, sorts)
    return True


cdef inline double sign(double value) noexcept nogil:
    return <int>(value > 0) - <int>(value < 0)


cdef inline double or_one(const double* weights, Py_ssize_t i) noexcept nogil:
    return 1.0 if weights == NULL else weights[i]


cdef inline Py_ssize_t end(const Solution* at, Py_ssize_t e, int side) noexcept nogil:
    return e + side if at.index == NULL else at.index[2 * e + side]


cdef inline bint fuses(const Solution* at, Py_ssize_t e) noexcept nogil:
    cdef bint equal = at.x[end(at, e, 0)] == at.x[end(at, e, 1)]
    return equal & (at.lam > 0) & (or_one(at.weights, e) > 0)


cdef inline double slope(const Solution* at, Py_ssize_t e) noexcept nogil:
    return sign(at.x[end(at, e, 0)] - at.x[end(at, e, 1)])


cdef Py_ssize_t label_regions(Solution at, Workspace* work) noexcept nogil:
    # Returns a bound on the labels, as the other labelling functions do.
    cdef int32_t* labels = work.labels
    cdef int32_t label = 0
    cdef Py_ssize_t i, e
    if at.index == NULL:
        # The arena has room for this entry even if n is 0.
        labels[0] = 0
        for e in range(at.n - 1):
            label += not fuses(&at, e)
            labels[e + 1] = label
        return label + 1
    reset_sets(work.parent, at.n)
    for e in range(at.n_edges):
        if fuses(&at, e):
            unite(work.parent, at.index[2 * e], at.index[2 * e + 1])
    for i in range(at.n):
        labels[i] = find_root(work.parent, <int32_t>i)
    return at.n


cdef void sort_entries(Solution at, bint magnitudes, Workspace* work) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(at.n):
        work.values[i] = fabs(at.x[i]) if magnitudes else at.x[i]
    sort_tagged(work.values, NULL, at.n, work.keys, work.order, work.sort)


cdef inline Py_ssize_t end_of_tie(
    const double* keys, Py_ssize_t start, Py_ssize_t n
) noexcept nogil:
    cdef Py_ssize_t stop = start + 1
    while stop < n and keys[stop] == keys[start]:
        stop += 1
    return stop


cdef Py_ssize_t label_ties(Solution at, Workspace* work) noexcept nogil:
    cdef int32_t label = 0
    cdef Py_ssize_t k
    for k in range(at.n):
        label += k > 0 and (work.keys[k] != work.keys[k - 1] or at.lam == 0)
        work.labels[work.order[k]] = label
    return label + 1


cdef void average(
    Solution at, Py_ssize_t n_labels, const double* v, double* out, Workspace* work
) noexcept nogil:
    # A region with no data gets 0. `out` may be `v`.
    cdef RegionTotal* totals = work.totals
    cdef const int32_t* labels = work.labels
    cdef Py_ssize_t i
    memset(totals, 0, n_labels * sizeof(RegionTotal))
    for i in range(at.n):
        totals[labels[i]].value += v[i]
        totals[labels[i]].weight += or_one(at.sample_weight, i)
    for i in range(n_labels):
        totals[i].value = (
            totals[i].value / totals[i].weight if totals[i].weight > 0 else 0.0
        )
    for i in range(at.n):
        out[i] = totals[labels[i]].value


cdef void signed_mean(
    Solution at, const double* v, double* out, const Workspace* work
) noexcept nogil:
    cdef Py_ssize_t n = at.n, start = 0, stop, k, i
    cdef double total, largest, smallest
    cdef bint pooled
    while start < n:
        stop = end_of_tie(work.keys, start, n)
        # Equal weights do not pool a tie, and weights of zero do not hold it at zero.
        largest = at.weights[n - stop]
        smallest = at.weights[n - 1 - start] if work.keys[start] > 0 else 0.0
        pooled, total = largest > smallest, 0.0
        for k in range(start, stop):
            i = work.order[k]
            total += sign(at.x[i]) * v[i]
        total /= stop - start
        for k in range(start, stop):
            i = work.order[k]
            out[i] = sign(at.x[i]) * total if pooled else v[i]
        start = stop


cdef void balance(
    Py_ssize_t n, double factor, const double* v, double* out, const Workspace* work
) noexcept nogil:
    cdef Py_ssize_t start = 0, stop, k
    cdef double below = 0.0, above = 0.0, tied
    for k in range(n):
        above += v[k]
    while start < n:
        stop, tied = end_of_tie(work.keys, start, n), 0.0
        for k in range(start, stop):
            tied += v[work.order[k]]
        above -= tied
        for k in range(start, stop):
            out[work.order[k]] = factor * (below - above)
        below += tied
        start = stop


cdef inline void add_edge(
    const Solution* at, Py_ssize_t e, double value, double* out
) noexcept nogil:
    value *= slope(at, e)
    out[end(at, e, 0)] += value
    out[end(at, e, 1)] -= value


cdef inline double across_edge(
    const Solution* at, Py_ssize_t e, const double* v
) noexcept nogil:
    return slope(at, e) * (v[end(at, e, 0)] - v[end(at, e, 1)])


cdef void apply_to_line(
    Map kind,
    bint transposed,
    Solution at,
    const double* v,
    double* out,
    Py_ssize_t size,
    Workspace* work,
) noexcept nogil:
    cdef Py_ssize_t n = at.n, i
    if kind in (TIE_MEAN, SIGNED_MEAN, BALANCE, RANK):
        sort_entries(at, kind in (SIGNED_MEAN, RANK), work)
    if kind == REGION_MEAN:
        average(at, label_regions(at, work), v, out, work)
    elif kind == TIE_MEAN:
        average(at, label_ties(at, work), v, out, work)
    elif kind == SIGNED_MEAN:
        signed_mean(at, v, out, work)
    elif kind == BALANCE:
        balance(n, -1.0 if transposed else 1.0, v, out, work)
    elif kind == BOUNDARY and transposed:
        for i in range(at.n_edges):
            out[i] = across_edge(&at, i, v)
    elif kind == BOUNDARY:
        memset(out, 0, size * sizeof(double))
        for i in range(at.n_edges):
            add_edge(&at, i, v[i], out)
    elif kind == RANK and transposed:
        for i in range(n):
            out[n - 1 - i] = v[work.order[i]]
    elif kind == RANK:
        for i in range(n):
            out[work.order[i]] = v[n - 1 - i]
    elif transposed:
        memset(out, 0, size * sizeof(double))
        for i in range(n):
            out[at.index[i]] += v[i]
    else:
        for i in range(n):
            out[i] = v[at.index[i]]


cdef inline double residual(double y, double x) noexcept nogil:
    return y - x if isfinite(y) else 0.0


cdef int tv_jvp(
    const Solution* at, const double* y, const Variation* change, double* out
) noexcept nogil:
    cdef Workspace work
    cdef Py_ssize_t i, e
    if not allocate(&work, at.n, False):
        return NO_MEMORY
    cdef double* v = work.values
    for i in range(at.n):
        v[i] = 0.0 if change.y == NULL else or_one(at.sample_weight, i) * change.y[i]
        if change.sample_weight != NULL:
            v[i] += change.sample_weight[i] * residual(y[i], at.x[i])
    for e in range(at.n_edges):
        # An infinite lam or weight must not meet the zero slope of its edge.
        if slope(at, e) != 0:
            add_edge(at, e, -change.lam * or_one(at.weights, e), v)
            if change.weights != NULL:
                add_edge(at, e, -at.lam * change.weights[e], v)
    average(at[0], label_regions(at[0], &work), v, out, &work)
    arena_free(&work.arena)
    return OK


cdef int tv_vjp(
    const Solution* at, const double* y, const double* grad_x, Variation* grad
) noexcept nogil:
    cdef Workspace work
    cdef Py_ssize_t i, e
    cdef double step
    if not allocate(&work, at.n, False):
        return NO_MEMORY
    cdef double* mean = work.values
    average(at[0], label_regions(at[0], &work), grad_x, mean, &work)
    for i in range(at.n):
        if grad.y != NULL:
            grad.y[i] = or_one(at.sample_weight, i) * mean[i]
        if grad.sample_weight != NULL:
            grad.sample_weight[i] = residual(y[i], at.x[i]) * mean[i]
    grad.lam = 0.0
    for e in range(at.n_edges):
        step = across_edge(at, e, mean)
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


cdef Rows rows_of(cnp.ndarray array, list buffers):
    if array is None:
        return Rows(NULL, 0, 0, False, NULL)
    cdef Py_ssize_t length = array.shape[1]
    cdef Py_ssize_t stride = length * array.itemsize if array.shape[0] > 1 else 0
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT32
    cdef cnp.npy_intp size = length if single else 0
    cdef cnp.ndarray buffer = cnp.PyArray_EMPTY(1, &size, cnp.NPY_FLOAT64, 0)
    buffers.append(buffer)
    return Rows(array.data, length, stride, single, <double*>buffer.data)


cdef double* load_row(Rows rows, Py_ssize_t k) noexcept nogil:
    cdef Py_ssize_t i
    if rows.data == NULL:
        return NULL
    if not rows.single:
        return <double*>(rows.data + k * rows.stride)
    for i in range(rows.length):
        rows.buffer[i] = (<float*>(rows.data + k * rows.stride))[i]
    return rows.buffer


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
    """Apply one of `MAPS`, or its transpose, to rows start..stop of `v`."""
    cdef Map kind = <Map><int>MAPS.index(name)
    cdef list buffers = []
    cdef Rows xs = rows_of(x, buffers), lams = rows_of(lam, buffers)
    cdef Rows ws = rows_of(weights, buffers), ss = rows_of(sample_weight, buffers)
    cdef Rows vs = rows_of(v, buffers), outs = rows_of(out, buffers)
    cdef Solution at = Solution(xs.length, xs.length - 1, NULL, NULL, 1.0, NULL, NULL)
    cdef Workspace work
    cdef Py_ssize_t k, i
    cdef char* target
    cdef double* result
    cdef int status = OK
    if index is not None:
        at.index, at.n_edges = <int32_t*>index.data, index.shape[0]
    if not allocate(&work, at.n, kind in (TIE_MEAN, SIGNED_MEAN, BALANCE, RANK)):
        interrupt.check(NO_MEMORY)
    with nogil:
        for k in range(start, stop):
            if interrupted(&interrupt.token):
                status = INTERRUPTED
                break
            at.x, at.weights = load_row(xs, k), load_row(ws, k)
            at.sample_weight = load_row(ss, k)
            if lams.data != NULL:
                at.lam = load_row(lams, k)[0]
            target = outs.data + k * outs.stride
            result = outs.buffer if outs.single else <double*>target
            apply_to_line(
                kind, transposed, at, load_row(vs, k), result, outs.length, &work
            )
            if outs.single:
                for i in range(outs.length):
                    (<float*>target)[i] = <float>result[i]
    arena_free(&work.arena)
    interrupt.check(status)
