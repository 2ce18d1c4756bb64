"""Exact total variation on a graph: the engine that joins the stages.

A solve finds a nearly optimal flow (forest.pyx or warm_flow.pyx), and makes it exact
(graph_plateaus.pyx).
"""

import numpy as np

from libc.float cimport DBL_MIN
from libc.math cimport copysign
from libc.stdlib cimport calloc, free
from libc.string cimport memset

from fusedprox._kernels.graph_tv.forest cimport find_full_edges
from fusedprox._kernels.core.arena cimport arena_free
from fusedprox._kernels.graph_tv.build cimport build
from fusedprox._kernels.graph_tv.data cimport (
    carry_flow, set_capacities, source_arc, source_node, take_data,
)
from fusedprox._kernels.graph_tv.lam_max cimport raise_bound
from fusedprox._kernels.graph_tv.massless cimport lower_massless
from fusedprox._kernels.graph_tv.plateaus cimport find_plateaus, join_ties
from fusedprox._kernels.graph_tv.problem cimport FOREST, Crew, Task, mass_of
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.flow.maxflow cimport (
    OUTSIDE, Network, arc_capacity, arc_sign, network_free,
)
from fusedprox._kernels.core.status cimport INTERRUPTED, NO_MEMORY, OK, TOO_LARGE
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.graph_tv.warm_flow cimport warm_up

cdef enum:
    MAX_SIZE = (1 << 30) - 1


cdef int engine_create(
    Engine** engine,
    Py_ssize_t n_nodes,
    Py_ssize_t n_edges,
    const int32_t* edges,
    const double* weights,
    const double* sample_weight,
) noexcept nogil:
    cdef int status
    engine[0] = NULL
    # With a 32-bit size_t, the arrays' sizes would overflow sooner.
    if <size_t>max(n_nodes, n_edges) > min(<size_t>MAX_SIZE, <size_t>-1 // 256):
        return TOO_LARGE
    engine[0] = <Engine*>calloc(1, sizeof(Engine))
    if engine[0] == NULL:
        return NO_MEMORY
    engine[0].n_given_edges = n_edges
    status = build(engine[0], n_nodes, edges, weights, sample_weight)
    if status != OK:
        engine_free(engine[0])
        engine[0] = NULL
    return status


cdef void engine_free(Engine* engine) noexcept nogil:
    if engine != NULL:
        network_free(&engine.problem.net)
        arena_free(&engine.warm.arena)
        arena_free(&engine.forest.arena)
        arena_free(&engine.arena)
        free(engine)


cdef void engine_forget(Engine* engine) noexcept nogil:
    engine.cold = True


cdef int abandon(Engine* engine) noexcept nogil:
    # Cleans up after an interrupted stage.
    cdef Py_ssize_t v
    for v in range(engine.problem.net.n_nodes):
        engine.problem.net.label[v] = OUTSIDE
    engine.cold = True
    return INTERRUPTED


cdef int approach(Engine* engine, const Crew* crew) noexcept nogil:
    # Finds a flow near the optimum, and returns a Status.
    cdef Problem* problem = &engine.problem
    cdef double* value = engine.plateaus.value
    if problem.shape == FOREST:
        return find_full_edges(&engine.forest, problem, value, crew.token)
    return warm_up(&engine.warm, problem, value, engine.cold, crew)


cdef int solve_with(
    Engine* engine, const double* y, double lam, double* x, const Crew* crew
) noexcept nogil:
    cdef Problem* problem = &engine.problem
    cdef Plateaus* plateaus = &engine.plateaus
    cdef Py_ssize_t v, n = problem.net.n_nodes
    cdef bint unpenalised = lam == 0, same_data = take_data(engine, y), close = False
    if unpenalised:
        # Nodes without mass get their limits as lam falls to zero.
        lam = 1e-40 * engine.max_capacity / max(engine.max_weight, DBL_MIN)
    if not engine.cold:
        # Where plateaus are tiny, a step in lam changes few of them.
        close = carry_flow(engine, lam) > 0.75 * problem.net.n_edges
        close &= same_data and 2 * lam > engine.lam
    set_capacities(engine, lam)

    if problem.has_massless or not unpenalised:
        # On a large graph each pass between two stages takes a tenth of a second.
        if interrupted(crew.token) or (not close and approach(engine, crew) != OK):
            return abandon(engine)
        if interrupted(crew.token) or find_plateaus(plateaus, crew) != OK:
            return abandon(engine)
    for v in range(n if unpenalised else 0):
        if mass_of(problem, v) > 0:
            plateaus.value[v] = problem.y[v]
    if problem.has_massless:
        if interrupted(crew.token):
            return abandon(engine)
        lower_massless(plateaus, engine.sorted_values, engine.sort_workspace)
        if interrupted(crew.token):
            return abandon(engine)
        if not unpenalised:
            join_ties(plateaus)
    if unpenalised:
        memset(problem.net.flow, 0, problem.net.n_edges * sizeof(double))
        engine.lam = 0
    engine.cold = unpenalised
    for v in range(n):
        x[source_node(engine, v)] = plateaus.value[v]
    return OK


cdef int engine_solve(
    Engine* engine, const double* y, double lam, double* x, StopToken* token
) noexcept nogil:
    cdef Crew crew = Crew(1, token, NULL, NULL)
    return solve_with(engine, y, lam, x, &crew)


cdef int engine_lam_max(
    Engine* engine, const double* y, double* lam_max, StopToken* token
) noexcept nogil:
    cdef Network* net = &engine.problem.net
    cdef double lam = 0, tried = -1
    cdef int status = OK
    cdef Crew crew = Crew(1, token, NULL, NULL)
    take_data(engine, y)
    engine.cold = True
    memset(net.flow, 0, net.n_edges * sizeof(double))
    memset(engine.plateaus.value, 0, net.n_nodes * sizeof(double))
    # Each turn finds a set with a higher ratio, and there are finitely many.
    while lam > tried:
        if not engine.cold:
            carry_flow(engine, lam)
        set_capacities(engine, lam)
        if lam > 0 and engine.problem.shape != FOREST:
            status = approach(engine, &crew)
            engine.cold = False
        tried = lam
        if status == OK:
            status = raise_bound(&engine.plateaus, engine.weight, &lam, token)
        if status != OK:
            return abandon(engine)
    engine.cold = True
    lam_max[0] = lam
    return OK


cdef void engine_dual(const Engine* engine, double* dual) noexcept nogil:
    cdef Py_ssize_t e, arc
    memset(dual, 0, engine.n_given_edges * sizeof(double))
    for e in range(engine.problem.net.n_edges):
        arc = source_arc(engine, e)
        dual[arc >> 1] = arc_sign(arc) * engine.problem.net.flow[e] + 0.0


cdef Py_ssize_t engine_labels(Engine* engine, Py_ssize_t* labels) noexcept nogil:
    cdef const int32_t* ends = engine.problem.ends
    cdef Plateaus* plateaus = &engine.plateaus
    cdef Py_ssize_t e, v, n = engine.problem.net.n_nodes
    cdef int32_t* number = plateaus.visit
    cdef int32_t count = 0
    reset_sets(plateaus.sets, n)
    for e in range(engine.problem.net.n_edges):
        if plateaus.value[ends[2 * e]] == plateaus.value[ends[2 * e + 1]]:
            unite(plateaus.sets, ends[2 * e], ends[2 * e + 1])
    for v in range(n):
        labels[source_node(engine, v)] = find_root(plateaus.sets, <int32_t>v)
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
    cdef const double* x = engine.plateaus.value
    cdef Py_ssize_t e, v
    cdef double gap = 0, drop
    if engine.lam == 0:
        return 0
    for v in range(net.n_nodes):
        net.excess[v] = mass_of(problem, v) * (problem.y[v] - x[v])
    for e in range(net.n_edges):
        net.excess[problem.ends[2 * e]] -= net.flow[e]
        net.excess[problem.ends[2 * e + 1]] += net.flow[e]
        drop = x[problem.ends[2 * e]] - x[problem.ends[2 * e + 1]]
        gap += (copysign(arc_capacity(&net, 2 * e), drop) - net.flow[e]) * drop
    for v in range(net.n_nodes):
        if mass_of(problem, v) > 0:
            gap += 0.5 * net.excess[v] * (net.excess[v] / mass_of(problem, v))
    return gap


cdef class _Team:
    """Shares the engine's tasks among the threads that `run_workers` starts."""

    cdef object run_workers, waiting
    cdef Interrupt interrupt
    cdef Crew crew
    cdef Task task
    cdef void* work

    def __cinit__(self, Py_ssize_t n_threads, run_workers, Interrupt interrupt):
        self.run_workers = run_workers
        self.interrupt = Interrupt() if interrupt is None else interrupt
        self.crew.size, self.crew.token = n_threads, &self.interrupt.token
        self.crew.team, self.crew.share = <void*>self, share

    def worker(self, _index, Interrupt interrupt):
        cdef Py_ssize_t index
        cdef int status
        for index in self.waiting:
            with nogil:
                status = self.task(self.work, index, &interrupt.token)
            interrupt.check(status)


cdef int share(
    void* owner, Task task, void* work, Py_ssize_t n_tasks
) noexcept with gil:
    cdef _Team team = <_Team>owner
    team.task, team.work = task, work
    try:
        team.waiting = iter(range(n_tasks))
        team.run_workers(team.worker, min(team.crew.size, n_tasks))
    except BaseException as error:
        team.interrupt.error = error
        return INTERRUPTED
    return OK


cdef class GraphEngine:
    """The engine of graph_engine.pxd, for checked arrays and one thread at a time.

    `n_threads` above 1 needs `run_workers`, the threading helper.
    """

    def __cinit__(
        self,
        Py_ssize_t n_nodes,
        const int32_t[:, ::1] edges not None,
        const double[::1] weights,
        const double[::1] sample_weight,
    ):
        cdef Py_ssize_t m = edges.shape[0]
        cdef const double* w = &weights[0] if weights is not None and m else NULL
        cdef const double* s = NULL
        cdef int status
        if sample_weight is not None and n_nodes:
            s = &sample_weight[0]
        self.n_nodes = n_nodes
        with nogil:
            status = engine_create(
                &self.engine, n_nodes, m, &edges[0, 0] if m else NULL, w, s
            )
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
        cdef _Team team = _Team(n_threads, run_workers, interrupt)
        cdef int status = OK
        if self.n_nodes:
            with nogil:
                status = solve_with(self.engine, &y[0], lam, &x[0], &team.crew)
        team.interrupt.check(status)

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
        self.engine.plateaus.max_rounds = max_rounds

    def forget(self):
        """Make the next solve start cold."""
        engine_forget(self.engine)

    def lam_max(self, const double[::1] y not None, Interrupt interrupt=None):
        """Return the smallest lam at which each component has one value."""
        cdef double lam = 0
        cdef int status = OK
        if interrupt is None:
            interrupt = Interrupt()
        if self.n_nodes:
            with nogil:
                status = engine_lam_max(self.engine, &y[0], &lam, &interrupt.token)
        interrupt.check(status)
        return lam

    def dual(self):
        """Return the last solve's flow along each edge."""
        dual = np.empty(self.engine.n_given_edges)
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
        cdef double gap
        with nogil:
            gap = engine_gap(self.engine)
        return gap
