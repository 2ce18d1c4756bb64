"""Exact total variation on a graph: the engine that joins the stages.

A solve sets up the problem (problem.pyx), finds a nearly optimal flow (warm_*.pyx), and
makes that flow exact (exact_*.pyx). Only the last stage decides the answer.
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport copysign
from libc.stdlib cimport calloc, free
from libc.string cimport memcpy, memset

from fusedprox._kernels.core.arena cimport arena_free
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK, TOO_LARGE
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Network, arc_capacity, arc_sign, network_free,
)
from fusedprox._kernels.graph_tv.exact_part cimport ExactStage
from fusedprox._kernels.graph_tv.exact_stage cimport (
    MIN_LEVEL_SET_SIZE, exact_init, find_regions, join_ties, lower_unweighted,
    raise_bound,
)
from fusedprox._kernels.graph_tv.problem cimport (
    FAR_DATA, FOREST, SAME_DATA, DataChange, Problem, Workers, problem_init,
    rescale_flow, set_capacities, set_data, source_arc, source_node, weight_of,
)
from fusedprox._kernels.graph_tv.threads cimport run_job
from fusedprox._kernels.graph_tv.warm_copy cimport sweeps_init
from fusedprox._kernels.graph_tv.warm_forest cimport (
    Forest, find_full_edges, forest_init,
)
from fusedprox._kernels.graph_tv.warm_start cimport (
    FLOW, ROUGH_VALUES, VALUES, Aim, Start, sweep_to_near_optimum,
)
from fusedprox._kernels.graph_tv.warm_sweeps cimport BY_LINES, Sweeps

cdef enum:
    MAX_SIZE = (1 << 30) - 1  # arcs are numbered in 31 bits

# With capacities this far below the data's, a solve gives the limit as lam falls to 0.
cdef double VANISHING = 1e-40
# With this share of full edges the regions are tiny, and a step in lam changes few.
cdef double MOSTLY_FULL = 0.75
# While the bound on lam_max grows by the first factor, a few sweeps find the next set.
# Below the second, sweeps no longer pay, and minimum cuts alone do.
cdef double MIN_ROUGH_GROWTH = 1.5, MIN_GROWTH = 1.05
# Sweeps aim at this share of the bound. At lam_max itself no step is left to hold the
# cut full, and a maximum flow is slow to fill it again.
cdef double SWEEP_MARGIN = 0.96


cdef struct Engine:
    Problem problem
    Forest forest
    Sweeps sweeps
    ExactStage exact
    bint cold  # whether the problem's flow is of no use as a start


cdef int engine_create(
    Engine** engine, Py_ssize_t n_nodes, Py_ssize_t n_edges, const int32_t* edges,
    const double* weights, const double* sample_weight,
) noexcept nogil:
    cdef int status
    engine[0] = NULL
    # With a 32-bit size_t, the arrays' sizes would overflow sooner.
    if <size_t>max(n_nodes, n_edges) > min(<size_t>MAX_SIZE, <size_t>-1 // 256):
        return TOO_LARGE
    engine[0] = <Engine*>calloc(1, sizeof(Engine))
    if engine[0] == NULL:
        return NO_MEMORY
    engine[0].cold = True
    cdef Problem* problem = &engine[0].problem
    status = problem_init(problem, n_nodes, n_edges, edges, weights, sample_weight)
    if status == OK:
        status = exact_init(&engine[0].exact, problem)
    if status == OK and problem.shape == FOREST:
        status = forest_init(&engine[0].forest, n_nodes)
    elif status == OK:
        status = sweeps_init(&engine[0].sweeps, problem)
    if status != OK:
        engine_free(engine[0])
        engine[0] = NULL
    return status


cdef void engine_free(Engine* engine) noexcept nogil:
    if engine != NULL:
        network_free(&engine.problem.net)
        arena_free(&engine.sweeps.arena)
        arena_free(&engine.forest.arena)
        arena_free(&engine.exact.arena)
        arena_free(&engine.problem.arena)
        free(engine)


cdef void engine_forget(Engine* engine) noexcept nogil:
    engine.cold = True


cdef int abandon(Engine* engine) noexcept nogil:
    # Cleans up after an interrupted stage.
    for v in range(engine.problem.net.n_nodes):
        engine.problem.net.label[v] = OUTSIDE
    engine.cold = True
    return INTERRUPTED


cdef Start start_for(Engine* engine, double lam, DataChange change) noexcept nogil:
    # Describes the present flow as a start for lam, once `rescale_flow` has fitted it.
    cdef double last = engine.problem.lam
    if engine.cold or not (last < 2 * lam and lam < 2 * last):
        return Start(engine.cold, 0)
    return Start(False, last / lam if change == SAME_DATA else 1)


cdef int warm_start(
    Engine* engine, Start start, Aim aim, const Workers* workers
) noexcept nogil:
    # Finds a flow near the optimum, and returns a Status.
    cdef Problem* problem = &engine.problem
    cdef double* value = engine.exact.value
    if interrupted(workers.token):
        return INTERRUPTED
    if problem.shape == FOREST:
        return find_full_edges(&engine.forest, problem, value, workers.token)
    return sweep_to_near_optimum(&engine.sweeps, problem, value, start, aim, workers)


cdef int solve_with(
    Engine* engine, const double* y, double lam, double* x, const Workers* workers
) noexcept nogil:
    cdef Problem* problem = &engine.problem
    cdef ExactStage* exact = &engine.exact
    cdef Py_ssize_t v, n = problem.net.n_nodes
    cdef bint unpenalised = lam == 0, is_warm = False
    cdef Aim aim = VALUES if problem.has_zero_weights else FLOW
    cdef DataChange change = set_data(problem, y)
    engine.cold |= change == FAR_DATA
    if unpenalised:
        # Nodes of weight zero get their limits as lam falls to zero.
        lam = VANISHING * problem.max_capacity / max(problem.max_edge_weight, DBL_MIN)
    cdef Start start = start_for(engine, lam, change)
    if not engine.cold:
        is_warm = rescale_flow(problem, lam) > MOSTLY_FULL * problem.net.n_edges
        is_warm &= change == SAME_DATA and 2 * lam > problem.lam
    set_capacities(&engine.problem, lam)

    if problem.has_zero_weights or not unpenalised:
        # Ctrl-C is polled between the stages too: on a large graph, even one pass over
        # the arrays takes a tenth of a second.
        if not is_warm and warm_start(engine, start, aim, workers) != OK:
            return abandon(engine)
        if interrupted(workers.token) or find_regions(exact, workers) != OK:
            return abandon(engine)
    for v in range(n if unpenalised else 0):
        if weight_of(problem, v) > 0:
            exact.value[v] = problem.y[v]
    if problem.has_zero_weights:
        if interrupted(workers.token):
            return abandon(engine)
        lower_unweighted(exact)
        if interrupted(workers.token):
            return abandon(engine)
        if not unpenalised:
            join_ties(exact)
    if unpenalised:
        memset(problem.net.flow, 0, problem.net.n_edges * sizeof(double))
        engine.problem.lam = 0
    engine.cold = unpenalised
    for v in range(n):
        x[source_node(&engine.problem, v)] = exact.value[v]
    return OK


cdef int engine_solve(
    Engine* engine, const double* y, double lam, double* x, StopToken* token
) noexcept nogil:
    cdef Workers workers = Workers(1, token, NULL, NULL)
    return solve_with(engine, y, lam, x, &workers)


cdef int find_lam_max(
    Engine* engine, const double* y, double* lam_max, const Workers* workers
) noexcept nogil:
    # Dinkelbach's method: each step finds a set with a higher ratio, and there are
    # finitely many. It ends when the minimum cut at the bound itself finds none.
    cdef Problem* problem = &engine.problem
    cdef Py_ssize_t n = problem.net.n_nodes
    cdef double bound = 0, last_bound, lam = 0
    cdef bint has_sweeps = problem.shape != FOREST, is_far = False
    # On a large graph, the set that follows sweeps is a level set of their values.
    cdef bint is_large = has_sweeps and n >= MIN_LEVEL_SET_SIZE
    cdef bint roughly = is_large, by_level = is_large
    cdef Start start
    cdef Aim aim
    set_data(problem, y)
    engine.cold = True
    memset(problem.net.flow, 0, problem.net.n_edges * sizeof(double))
    memcpy(engine.exact.value, problem.y, n * sizeof(double))
    while True:
        start = start_for(engine, lam, SAME_DATA)
        if not engine.cold:
            rescale_flow(problem, lam)
        set_capacities(problem, lam)
        if is_far:
            aim = ROUGH_VALUES if roughly else VALUES
            if warm_start(engine, start, aim, workers) != OK:
                return abandon(engine)
            engine.cold = False
        last_bound = bound
        if raise_bound(&engine.exact, &bound, by_level, workers.token) != OK:
            return abandon(engine)
        if bound <= lam and not by_level:
            break
        is_far = has_sweeps and bound > (0 if roughly else MIN_GROWTH * last_bound)
        roughly &= bound > MIN_ROUGH_GROWTH * lam
        by_level = is_far and is_large
        lam = bound * SWEEP_MARGIN if by_level else bound
    engine.cold = True
    lam_max[0] = bound
    return OK


cdef void engine_dual(const Engine* engine, double* dual) noexcept nogil:
    cdef Py_ssize_t e, arc
    memset(dual, 0, engine.problem.n_given_edges * sizeof(double))
    for e in range(engine.problem.net.n_edges):
        arc = source_arc(&engine.problem, e)
        dual[arc >> 1] = arc_sign(arc) * engine.problem.net.flow[e] + 0.0


cdef Py_ssize_t engine_labels(Engine* engine, Py_ssize_t* labels) noexcept nogil:
    cdef const int32_t* ends = engine.problem.ends
    cdef ExactStage* exact = &engine.exact
    cdef Py_ssize_t e, v, n = engine.problem.net.n_nodes
    cdef int32_t* number = exact.cursor
    cdef int32_t count = 0
    reset_sets(exact.sets, n)
    for e in range(engine.problem.net.n_edges):
        if exact.value[ends[2 * e]] == exact.value[ends[2 * e + 1]]:
            unite(exact.sets, ends[2 * e], ends[2 * e + 1])
    for v in range(n):
        labels[source_node(&engine.problem, v)] = find_root(exact.sets, <int32_t>v)
        number[v] = -1
    for v in range(n):
        if number[labels[v]] < 0:
            number[labels[v]] = count
            count += 1
        labels[v] = number[labels[v]]
    return count


cdef double engine_gap(Engine* engine) noexcept nogil:
    # Primal less dual objective, as a sum of terms that are never negative.
    cdef const Problem* problem = &engine.problem
    cdef Network net = problem.net
    cdef const double* x = engine.exact.value
    cdef Py_ssize_t e, v
    cdef double gap = 0, drop
    if engine.problem.lam == 0:
        return 0
    for v in range(net.n_nodes):
        net.excess[v] = weight_of(problem, v) * (problem.y[v] - x[v])
    for e in range(net.n_edges):
        net.excess[problem.ends[2 * e]] -= net.flow[e]
        net.excess[problem.ends[2 * e + 1]] += net.flow[e]
        drop = x[problem.ends[2 * e]] - x[problem.ends[2 * e + 1]]
        gap += (copysign(arc_capacity(&net, 2 * e), drop) - net.flow[e]) * drop
    for v in range(net.n_nodes):
        if weight_of(problem, v) > 0:
            gap += 0.5 * net.excess[v] * (net.excess[v] / weight_of(problem, v))
    return gap


cdef struct Arguments:
    Engine* engine
    const double* y
    double lam  # the result, for lam_max
    double* x


cdef int solve_job(void* arguments, const Workers* workers) noexcept nogil:
    cdef Arguments* given = <Arguments*>arguments
    return solve_with(given.engine, given.y, given.lam, given.x, workers)


cdef int lam_max_job(void* arguments, const Workers* workers) noexcept nogil:
    cdef Arguments* given = <Arguments*>arguments
    return find_lam_max(given.engine, given.y, &given.lam, workers)


cdef class GraphEngine:
    """The engine of engine.pxd, for checked arrays and one thread at a time.

    `n_threads` above 1 needs `run_workers`, the threading helper.
    """

    def __cinit__(
        self, Py_ssize_t n_nodes, const int32_t[:, ::1] edges not None,
        const double[::1] weights, const double[::1] sample_weight,
    ):
        cdef Py_ssize_t n = n_nodes, m = edges.shape[0]
        cdef const double* w = &weights[0] if weights is not None and m else NULL
        cdef const double* s = NULL
        if sample_weight is not None and n:
            s = &sample_weight[0]
        cdef const int32_t* ends = &edges[0, 0] if m else NULL
        self.n_nodes = n
        with nogil:
            status = engine_create(&self.engine, n, m, ends, w, s)
        if status == TOO_LARGE:
            raise ValueError(
                f"the graph has {n_nodes:,} nodes and {m:,} edges, where the limit for "
                f"each is {MAX_SIZE:,}"
            )
        Interrupt().check(status)

    def __dealloc__(self):
        engine_free(self.engine)

    def solve(
        self, const double[::1] y not None, double lam, double[::1] x not None,
        Py_ssize_t n_threads=1, run_workers=None, Interrupt interrupt=None,
    ):
        """Write the minimiser to `x`, starting from the last flow."""
        if self.n_nodes == 0:
            return
        cdef Arguments arguments = Arguments(self.engine, &y[0], lam, &x[0])
        run_job(solve_job, &arguments, n_threads, run_workers, interrupt)

    def solve_rows(
        self, double[:, ::1] rows not None, double lam, Interrupt interrupt not None
    ):
        """Replace each row by its minimiser, each from a cold start."""
        cdef StopToken* token = &interrupt.token
        cdef Py_ssize_t k
        cdef int status = OK
        with nogil:
            for k in range(rows.shape[0] if self.n_nodes else 0):
                engine_forget(self.engine)
                status = engine_solve(self.engine, &rows[k, 0], lam, &rows[k, 0], token)
                if interrupted(token):
                    status = INTERRUPTED
                    break
        interrupt.check(status)

    def limit_rounds(self, Py_ssize_t max_rounds):
        """Solve whole components after so many rounds of guesses, at least one."""
        self.engine.exact.max_rounds = max_rounds

    def widest_loop(self):
        """Name the widest vector instructions that the sweeps have run so far."""
        return ("portable", "AVX2", "AVX512")[<int>self.engine.sweeps.widest_loop]

    def swept_lines(self):
        """Return whether the last sweeps were of whole lines."""
        return self.engine.sweeps.layout == BY_LINES

    def forget(self):
        """Make the next solve start cold."""
        engine_forget(self.engine)

    def lam_max(
        self, const double[::1] y not None, Py_ssize_t n_threads=1, run_workers=None,
        Interrupt interrupt=None,
    ):
        """Return the smallest lam at which each component has one value."""
        if self.n_nodes == 0:
            return 0.0
        cdef Arguments arguments = Arguments(self.engine, &y[0], 0, NULL)
        run_job(lam_max_job, &arguments, n_threads, run_workers, interrupt)
        return arguments.lam

    def dual(self):
        """Return the last solve's flow along each edge."""
        dual = np.empty(self.engine.problem.n_given_edges)
        cdef double[::1] view = dual
        if view.shape[0]:
            with nogil:
                engine_dual(self.engine, &view[0])
        return dual

    def labels(self):
        """Return the region of each node in the last solve, and their number."""
        labels = np.empty(self.n_nodes, np.intp)
        cdef Py_ssize_t[::1] view = labels
        cdef Py_ssize_t count = 0
        if self.n_nodes:
            with nogil:
                count = engine_labels(self.engine, &view[0])
        return labels, count

    def gap(self):
        """Return the last solve's duality gap."""
        with nogil:
            gap = engine_gap(self.engine)
        return gap
