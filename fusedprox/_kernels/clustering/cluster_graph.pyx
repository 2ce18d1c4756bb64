"""Solves convex clustering on a graph of clusters, and contracts that graph."""

from libc.float cimport DBL_EPSILON, DBL_MIN
from libc.math cimport fabs, sqrt
from libc.stdlib cimport calloc, free, malloc
from libc.string cimport memset

from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.graph_tv.engine cimport (
    Engine, engine_create, engine_forget, engine_free, engine_solve,
)

cdef enum:
    EDGES_A_POLL = 4096
    # An L2 edge has fused once its flow could absorb this many times the flow that
    # would make its ends equal. A mere overshoot of the iteration does not pass.
    FUSION_MARGIN = 20


cdef inline bint tied(double a, double b) noexcept nogil:
    # The means of equal data can differ in their last bits.
    return fabs(a - b) <= 2 * DBL_EPSILON * (fabs(a) + fabs(b))


cdef inline bint stopped_at(Py_ssize_t e, StopToken* token) noexcept nogil:
    return e % EDGES_A_POLL == EDGES_A_POLL - 1 and interrupted(token)


cdef struct Column:
    double* values
    # The connected regions of one value, with the weight and the outflow of each.
    int32_t* regions
    double* region_weight
    double* region_outflow


cdef int solve_l1_columns(
    const ClusterGraph* graph, double lam, Py_ssize_t start, Py_ssize_t stop,
    Centroids out, StopToken* token,
) noexcept nogil:
    cdef Py_ssize_t n = graph.n, j, v
    cdef double* memory = <double*>malloc(n * (3 * sizeof(double) + sizeof(int32_t)))
    cdef Engine* engine = NULL
    cdef int status = OK
    if memory == NULL:
        return NO_MEMORY
    cdef Column column = Column(
        memory, <int32_t*>(memory + 3 * n), memory + n, memory + 2 * n
    )
    if lam > 0:
        status = engine_create(
            &engine, n, graph.m, graph.ends, graph.edge_weight, graph.weight
        )
    for j in range(start, stop):
        for v in range(n):
            column.values[v] = graph.mean[v * graph.p + j]
        if engine != NULL:
            engine_forget(engine)
            status = engine_solve(engine, column.values, lam, column.values, token)
        if status != OK or interrupted(token):
            break
        write_column(graph, column, j, out)
    engine_free(engine)
    free(memory)
    return INTERRUPTED if token.stopped else status


cdef void write_column(
    const ClusterGraph* graph, Column column, Py_ssize_t j, Centroids out
) noexcept nogil:
    # The edges between regions are saturated, so a region moves at the signed sum of
    # their weights over its own weight.
    cdef Py_ssize_t e, v
    cdef int32_t tail, head, root
    cdef double flow
    reset_sets(column.regions, graph.n)
    memset(column.region_outflow, 0, graph.n * sizeof(double))
    for e in range(graph.m):
        tail, head = graph.ends[2 * e], graph.ends[2 * e + 1]
        if tied(column.values[tail], column.values[head]):
            unite(column.regions, tail, head)
        else:
            flow = 2 * (column.values[tail] > column.values[head]) - 1
            column.region_outflow[tail] += flow * graph.edge_weight[e]
            column.region_outflow[head] -= flow * graph.edge_weight[e]
    memset(column.region_weight, 0, graph.n * sizeof(double))
    for v in range(graph.n):
        root = find_root(column.regions, <int32_t>v)
        column.region_weight[root] += graph.weight[v]
        if root != v:
            column.region_outflow[root] += column.region_outflow[v]
    for v in range(graph.n):
        root = find_root(column.regions, <int32_t>v)
        out.position[v * graph.p + j] = column.values[v]
        out.velocity[v * graph.p + j] = (
            -column.region_outflow[root] / column.region_weight[root]
        )


cdef void solve_l2(
    ClusterGraph* graph, double lam, double tol, Py_ssize_t max_sweeps, Centroids out,
    StopToken* token,
) noexcept nogil:
    # Coordinate ascent on the dual, an edge at a time. It needs no step length, and
    # contraction keeps removing the short edges on which it would be slow.
    cdef Py_ssize_t _, k
    cdef bint settled
    if lam == 0:
        saturate_flows(graph)
    read_flows(graph, lam, out)
    if lam == 0:
        return
    for _ in range(max_sweeps):
        if graph.p == 2:
            settled = sweep_edges(graph, lam, tol, out.position, 2, token)
        else:
            settled = sweep_edges(graph, lam, tol, out.position, graph.p, token)
        if settled or interrupted(token):
            break
    for k in range(graph.n * graph.p):
        out.velocity[k] = (out.position[k] - graph.mean[k]) / lam


cdef inline double distance(
    const double* rows, const int32_t* ends, Py_ssize_t p
) noexcept nogil:
    cdef double total = 0
    cdef Py_ssize_t k
    for k in range(p):
        total += (rows[ends[0] * p + k] - rows[ends[1] * p + k]) ** 2
    return sqrt(total)


cdef void saturate_flows(ClusterGraph* graph) noexcept nogil:
    cdef Py_ssize_t p = graph.p, e, k
    cdef const int32_t* ends
    cdef double length
    for e in range(graph.m):
        ends = graph.ends + 2 * e
        length = distance(graph.mean, ends, p)
        for k in range(p):
            graph.flow[e * p + k] = 0 if length == 0 else graph.edge_weight[e] * (
                (graph.mean[ends[0] * p + k] - graph.mean[ends[1] * p + k]) / length
            )


cdef void read_flows(
    const ClusterGraph* graph, double lam, Centroids out
) noexcept nogil:
    cdef Py_ssize_t p = graph.p, e, v, k
    memset(out.velocity, 0, graph.n * p * sizeof(double))
    for e in range(graph.m):
        for k in range(p):
            out.velocity[graph.ends[2 * e] * p + k] -= graph.flow[e * p + k]
            out.velocity[graph.ends[2 * e + 1] * p + k] += graph.flow[e * p + k]
    for v in range(graph.n):
        for k in range(v * p, v * p + p):
            out.velocity[k] /= graph.weight[v]
            out.position[k] = graph.mean[k] + lam * out.velocity[k]


cdef inline bint sweep_edges(
    ClusterGraph* graph, double lam, double tol, double* position, Py_ssize_t p,
    StopToken* token,
) noexcept nogil:
    # Gives each edge the flow that makes its ends equal, projected on its ball. Returns
    # whether all the changes were small.
    cdef Py_ssize_t e, k
    cdef double* tail
    cdef double* head
    cdef double* flow
    cdef double tail_rate, head_rate, step, bound, square, shrink, change
    cdef bint settled = True
    for e in range(graph.m):
        if stopped_at(e, token):
            break
        tail = position + graph.ends[2 * e] * p
        head = position + graph.ends[2 * e + 1] * p
        tail_rate = lam / graph.weight[graph.ends[2 * e]]
        head_rate = lam / graph.weight[graph.ends[2 * e + 1]]
        flow, bound = graph.flow + e * p, graph.edge_weight[e]
        step, square = 1 / (tail_rate + head_rate), DBL_MIN
        for k in range(p):
            square += (flow[k] + step * (tail[k] - head[k])) ** 2
        shrink, square = min(bound / sqrt(square), 1), 0
        for k in range(p):
            change = shrink * (flow[k] + step * (tail[k] - head[k])) - flow[k]
            flow[k] += change
            tail[k] -= tail_rate * change
            head[k] += head_rate * change
            square += change * change
        settled &= square <= (tol * bound) ** 2
    return settled


cdef Py_ssize_t mark_fused(
    const ClusterGraph* graph, double lam, const double* position, uint8_t* fused
) noexcept nogil:
    cdef Py_ssize_t p = graph.p, count = 0, e, k
    cdef const int32_t* ends
    cdef double square, rate
    for e in range(graph.m):
        ends, fused[e] = graph.ends + 2 * e, True
        for k in range(p):
            if not tied(position[ends[0] * p + k], position[ends[1] * p + k]):
                fused[e] = False
                break
        if graph.flow != NULL and not fused[e]:
            square, rate = 0, lam / graph.weight[ends[0]] + lam / graph.weight[ends[1]]
            for k in range(e * p, e * p + p):
                square += (graph.flow[k] / graph.edge_weight[e]) ** 2
            fused[e] = FUSION_MARGIN * distance(position, ends, p) < (
                (1 - sqrt(square)) * graph.edge_weight[e] * rate
            )
        count += fused[e]
    return count


cdef int contract(
    const ClusterGraph* graph, const int32_t* group, ClusterGraph* out,
    Centroids centroids, Centroids out_centroids, StopToken* token,
) noexcept nogil:
    cdef int32_t* heaviest = <int32_t*>malloc(out.n * sizeof(int32_t))
    cdef Py_ssize_t v, g
    if heaviest == NULL:
        return NO_MEMORY
    memset(out.weight, 0, out.n * sizeof(double))
    for v in range(graph.n):
        g = group[v]
        if out.weight[g] == 0 or graph.weight[v] > graph.weight[heaviest[g]]:
            heaviest[g] = <int32_t>v
        out.weight[g] += graph.weight[v]
    for v in range(out.n):
        # Only a whole component can be left without weight, and then any weight serves.
        out.weight[v] = out.weight[v] or 1
    average(graph, group, heaviest, out, graph.mean, out.mean)
    average(graph, group, heaviest, out, centroids.position, out_centroids.position)
    average(graph, group, heaviest, out, centroids.velocity, out_centroids.velocity)
    free(heaviest)
    return contract_edges(graph, group, out, token)


cdef void average(
    const ClusterGraph* graph, const int32_t* group, const int32_t* heaviest,
    const ClusterGraph* out, const double* rows, double* out_rows,
) noexcept nogil:
    # The sums start from a member's value, so that equal values stay exactly equal.
    cdef Py_ssize_t p = graph.p, v, k
    cdef double share
    for v in range(out.n):
        for k in range(p):
            out_rows[v * p + k] = rows[heaviest[v] * p + k]
    for v in range(graph.n):
        share = graph.weight[v] / out.weight[group[v]]
        for k in range(p):
            out_rows[group[v] * p + k] += share * (
                rows[v * p + k] - rows[heaviest[group[v]] * p + k]
            )


cdef int contract_edges(
    const ClusterGraph* graph, const int32_t* group, ClusterGraph* out, StopToken* token
) noexcept nogil:
    # Sorts the edges between groups by their lower end, and sums those with one head.
    cdef int32_t* stops = <int32_t*>calloc(2 * out.n + 1 + graph.m, sizeof(int32_t))
    if stops == NULL:
        return NO_MEMORY
    cdef int32_t* last_to = stops + out.n + 1  # 1 + the last new edge to each node
    cdef int32_t* by_tail = last_to + out.n
    cdef Py_ssize_t p = graph.p, e, i, k, merged
    cdef int32_t tail, head
    cdef double sign
    for e in range(graph.m):
        tail, head = group[graph.ends[2 * e]], group[graph.ends[2 * e + 1]]
        stops[min(tail, head) + 1] += tail != head
    for i in range(out.n):
        stops[i + 1] += stops[i]
    for e in range(graph.m):
        tail, head = group[graph.ends[2 * e]], group[graph.ends[2 * e + 1]]
        if tail != head:
            by_tail[stops[min(tail, head)]] = <int32_t>e
            stops[min(tail, head)] += 1
    out.m = 0
    for i in range(stops[out.n]):
        if stopped_at(i, token):
            break
        e, sign = by_tail[i], 1
        tail, head = group[graph.ends[2 * e]], group[graph.ends[2 * e + 1]]
        if tail > head:
            tail, head, sign = head, tail, -1
        merged = last_to[head] - 1
        if merged < 0 or out.ends[2 * merged] != tail:
            merged, out.m = out.m, out.m + 1
            out.ends[2 * merged], out.ends[2 * merged + 1] = tail, head
            last_to[head], out.edge_weight[merged] = <int32_t>out.m, 0
            if out.flow != NULL:
                memset(out.flow + merged * p, 0, p * sizeof(double))
        out.edge_weight[merged] += graph.edge_weight[e]
        if out.flow != NULL:
            for k in range(p):
                out.flow[merged * p + k] += sign * graph.flow[e * p + k]
    free(stops)
    return INTERRUPTED if token.stopped else OK
