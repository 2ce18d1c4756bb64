"""The linear maps of which the operators' Jacobians are made, and their transposes.

Each depends on the solution only through which entries are equal, which is the larger,
or a binary exponent, so it is constant near almost any solution. Each takes linear
time. Equal entries count as fused wherever a penalty joins them, which picks one
element of the generalised Jacobian at a kink.
"""

from libc.math cimport INFINITY, copysign, fabs, frexp, isfinite, ldexp
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport arena_allocate, arena_free, take
from fusedprox._kernels.core.avx2_record cimport avx2_ran, note_avx2
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

# The names by which Python asks for them, in the order of `Map`.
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


cdef inline double sign(double value) noexcept nogil:
    return (1.0 if value > 0 else 0.0) - (1.0 if value < 0 else 0.0)


cdef inline double or_one(const double* weights, Py_ssize_t i) noexcept nogil:
    return 1.0 if weights == NULL else weights[i]


cdef inline double mean_of(double total, double weight) noexcept nogil:
    # A set with no data gets 0.
    return total / (weight if weight > 0 else INFINITY)


cdef inline Py_ssize_t end(Solution at, Py_ssize_t e, int side) noexcept nogil:
    return e + side if at.index == NULL else at.index[2 * e + side]


cdef inline bint fuses(Solution at, Py_ssize_t e) noexcept nogil:
    cdef bint equal = at.x[end(at, e, 0)] == at.x[end(at, e, 1)]
    return equal & (at.lam > 0) & (or_one(at.weights, e) > 0)


cdef inline double slope(Solution at, Py_ssize_t e) noexcept nogil:
    return sign(at.x[end(at, e, 0)] - at.x[end(at, e, 1)])


cdef inline void add_edge(
    Solution at, Py_ssize_t e, double value, double* out
) noexcept nogil:
    value *= slope(at, e)
    out[end(at, e, 0)] += value
    out[end(at, e, 1)] -= value


cdef inline double across_edge(
    Solution at, Py_ssize_t e, const double* v
) noexcept nogil:
    return slope(at, e) * (v[end(at, e, 0)] - v[end(at, e, 1)])


cdef inline void average(
    Solution at, Py_ssize_t n_ties, const double* v, double* out, Workspace* work
) noexcept nogil:
    # Σ v / Σ s over each of the sets that the ties make.
    cdef double* weights = work.totals
    cdef const Tie* ties = work.ties
    cdef Py_ssize_t i, k
    for i in range(at.n):
        out[i], weights[i] = v[i], or_one(at.sample_weight, i)
    for k in range(n_ties):
        out[ties[k].root] += out[ties[k].entry]
        weights[ties[k].root] += weights[ties[k].entry]
    for i in range(at.n):
        out[i] = mean_of(out[i], weights[i])
    for k in range(n_ties):
        out[ties[k].entry] = out[ties[k].root]


cdef inline void chain_mean(
    Solution at, const double* v, double* out, Workspace* work
) noexcept nogil:
    # Running sums restart at each region, whose last entry then holds its mean. Where
    # regions end cannot be foreseen, so the loops mask and index, and never branch.
    cdef double* totals = work.values
    cdef double* weights = work.totals
    cdef int32_t* labels = work.entries
    cdef double total = 0.0, weight = 0.0
    cdef Py_ssize_t i, label = 0
    cdef uint64_t joins
    for i in range(at.n - 1):
        labels[i] = fuses(at, i)
    labels[at.n - 1] = False
    for i in range(at.n):
        total, weight = total + v[i], weight + or_one(at.sample_weight, i)
        joins = labels[i]
        totals[label], weights[label], labels[i] = total, weight, <int32_t>label
        total, weight = masked(total, -joins), masked(weight, -joins)
        label += 1 - joins
    for i in range(label):
        totals[i] = mean_of(totals[i], weights[i])
    for i in range(at.n):
        out[i] = totals[labels[i]]


cdef inline double masked(double value, uint64_t mask) noexcept nogil:
    cdef uint64_t bits
    memcpy(&bits, &value, sizeof(double))
    bits &= mask
    memcpy(&value, &bits, sizeof(double))
    return value


cdef inline void region_mean(
    Solution at, const double* v, double* out, Workspace* work
) noexcept nogil:
    # Here alone, `out` may be `v`.
    cdef Py_ssize_t n_ties = 0, e
    cdef int32_t i, root
    if at.index == NULL and at.n > 0:
        chain_mean(at, v, out, work)
        return
    reset_sets(work.entries, at.n)
    for e in range(at.n_edges):
        if fuses(at, e):
            unite(work.entries, at.index[2 * e], at.index[2 * e + 1])
    for i in range(at.n):
        root = find_root(work.entries, i)
        work.ties[n_ties] = Tie(i, root)
        n_ties += root != i
    average(at, n_ties, v, out, work)


cdef inline Py_ssize_t find_ties(
    const double* values, Py_ssize_t n, Workspace* work
) noexcept nogil:
    # Ties each entry to the first that equals it, and returns the number of ties.
    cdef uint64_t last_slot = (<uint64_t>1 << work.table_bits) - 1, bits, slot
    cdef int shift = 64 - work.table_bits
    cdef int32_t* table = work.table
    cdef Py_ssize_t n_ties = 0, i
    cdef double value
    memset(table, -1, (last_slot + 1) * sizeof(int32_t))
    for i in range(n):
        value = values[i] + 0.0  # which turns −0 into 0
        memcpy(&bits, &value, sizeof(double))
        slot = (bits ^ bits >> 32) * 0x9E3779B97F4A7C15ULL >> shift
        while table[slot] >= 0 and values[table[slot]] != value:
            slot = (slot + 1) & last_slot
        if table[slot] < 0:
            table[slot] = <int32_t>i
        else:
            work.ties[n_ties] = Tie(<int32_t>i, table[slot])
            n_ties += 1
    return n_ties


cdef inline Py_ssize_t sort_magnitudes(Solution at, Workspace* work) noexcept nogil:
    # Sorts the entries that are not zero, the largest first. Returns their number, or
    # −1 if the token stops it.
    cdef double* keys = work.values
    cdef int32_t* entries = work.entries
    cdef Py_ssize_t count = 0, i
    for i in range(at.n):
        keys[count], entries[count] = -fabs(at.x[i]), <int32_t>i
        count += fabs(at.x[i]) > 0
    cdef int status = sort_tagged(
        keys, entries, count, work.keys, work.order, work.sort, work.token
    )
    return count if status == OK else -1


cdef inline int signed_mean(
    Solution at, const double* v, double* out, Workspace* work
) noexcept nogil:
    cdef double* values = work.values
    cdef Py_ssize_t n = at.n, n_nonzero = 0, n_repeats = 0, start = 0, stop, k, i
    for i in range(n):
        values[i] = fabs(at.x[i])
        n_nonzero += at.x[i] != 0
    cdef Py_ssize_t n_ties = find_ties(values, n, work)
    for i in range(n):
        values[i] = sign(at.x[i]) * v[i]
    average(at, n_ties, values, out, work)
    for i in range(n):
        out[i] *= sign(at.x[i])
    # Weights of zero do not hold an entry at zero.
    if n_nonzero < n and at.weights[n_nonzero] == 0:
        for i in range(n):
            out[i] = v[i] if at.x[i] == 0 else out[i]
    # Nor do equal weights pool a tie, and only that needs the ranks.
    for k in range(1, n_nonzero):
        n_repeats += at.weights[k] == at.weights[k - 1]
    if n_repeats == 0 or n_ties == max(n - n_nonzero - 1, 0):
        return OK
    if sort_magnitudes(at, work) < 0:
        return INTERRUPTED
    for stop in range(1, n_nonzero + 1):
        if stop < n_nonzero and work.keys[stop] == work.keys[start]:
            continue
        if at.weights[start] == at.weights[stop - 1]:
            for k in range(start, stop):
                out[work.order[k]] = v[work.order[k]]
        start = stop
    return OK


cdef inline int shrinkage(
    Solution at, bint transposed, const double* v, double* out, Workspace* work
) noexcept nogil:
    cdef Py_ssize_t n_nonzero = sort_magnitudes(at, work), k, i
    memset(out, 0, at.n * sizeof(double))
    for k in range(n_nonzero):
        i = work.order[k]
        if transposed:
            out[k] = copysign(1.0, -at.x[i]) * v[i]
        else:
            out[i] = copysign(1.0, -at.x[i]) * v[k]
    return INTERRUPTED if n_nonzero < 0 else OK


cdef inline int balance(
    Solution at, double factor, const double* v, double* out, Workspace* work
) noexcept nogil:
    # The sum below a tie less that above it, from the running sums at its two ends.
    cdef double* sums = work.values
    cdef const int32_t* order = work.order
    cdef Py_ssize_t start = 0, stop, k
    cdef double total = 0.0, below = 0.0
    if sort_tagged(at.x, NULL, at.n, work.keys, work.order, work.sort, work.token):
        return INTERRUPTED
    for k in range(at.n):
        total += v[order[k]]
        sums[k] = total
    while start < at.n:
        stop = start + 1
        while stop < at.n and work.keys[stop] == work.keys[start]:
            stop += 1
        while start < stop:
            out[order[start]] = factor * (below - (total - sums[stop - 1]))
            start += 1
        below = sums[stop - 1]
    return OK


cdef inline void sum_groups(
    Solution at, const double* v, double* sums, Py_ssize_t n_groups
) noexcept nogil:
    cdef Py_ssize_t i
    memset(sums, 0, n_groups * sizeof(double))
    for i in range(at.n):
        sums[at.index[i]] += v[i]


cdef inline void spread_groups(
    Solution at, const double* v, double* out
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(at.n):
        out[i] = v[at.index[i]]


cdef inline void scale_groups(
    Solution at, const double* v, double* out, Workspace* work
) noexcept nogil:
    cdef double* scales = work.totals
    cdef Py_ssize_t i
    cdef int exponent
    for i in range(at.n):
        out[i] = fabs(at.x[i])
    sum_groups(at, out, scales, at.n)
    for i in range(at.n):
        if scales[i] > 0:
            frexp(scales[i], &exponent)
            scales[i] = ldexp(1.0, min(-exponent, 1023))
    for i in range(at.n):
        out[i] = v[i] * scales[at.index[i]]


cdef inline int apply_chosen_map(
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


cdef avx2_void apply_chosen_map_avx2(
    Map kind, bint transposed, const Solution* at, const double* v, double* out,
    Py_ssize_t size, Workspace* work, int* status,
) noexcept nogil:
    note_avx2()
    status[0] = apply_chosen_map(kind, transposed, at[0], v, out, size, work)


cdef int apply_to_line(
    Map kind, bint transposed, const Solution* at, const double* v, double* out,
    Py_ssize_t size, Workspace* work,
) noexcept nogil:
    cdef int status = OK
    if not HAS_AVX2:
        return apply_chosen_map(kind, transposed, at[0], v, out, size, work)
    apply_chosen_map_avx2(kind, transposed, at, v, out, size, work, &status)
    return status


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


def ran_avx2():
    """Tell whether the AVX2 loops have been used, for the tests."""
    return avx2_ran
