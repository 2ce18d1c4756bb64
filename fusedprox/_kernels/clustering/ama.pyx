"""Convex clustering by AMA: accelerated projected gradient on the dual.

A step is a pass over the edges and then one over the nodes. Both are cut into parts for
threads to share. The parts depend on the problem alone, and so does the answer.
"""

import numpy as np

cimport cython
from cpython.pythread cimport (
    NOWAIT_LOCK, WAIT_LOCK, PyThread_acquire_lock, PyThread_allocate_lock,
    PyThread_free_lock, PyThread_release_lock, PyThread_type_lock,
)
from libc.math cimport sqrt
from libc.stdint cimport int32_t
from libc.string cimport memcpy, memset

from fusedprox._kernels.clustering.edge_passes cimport (
    AMA_STEP, EdgePass, Edges, EdgeSums, edge_pass,
)
from fusedprox._kernels.clustering.row_passes cimport (
    LANES, align_flows, can_route, row_pass,
)
from fusedprox._kernels.clustering.splitting cimport (
    UNSATURATED, Certificate, Splitting,
)
from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.union_find cimport find_root


cdef extern from "pythread.h" nogil:
    int PyThread_acquire_lock_timed(PyThread_type_lock, long long microseconds, int)

cdef enum:
    MAX_PARTS = 8  # each has an outflow of its own, which the nodes' pass must read
    VALUES_A_PART = 100_000  # enough work to repay waking a thread
    WAIT_MICROSECONDS = 20_000  # how long an idle thread goes without polling its token
    # A thread polls a lock for a millisecond or two before it sleeps. One that sleeps
    # at every step tends to be woken on the core of its waker, and the two take turns.
    POLLS = 30_000
    NODES_A_TILE = 32  # their outflow stays in the first-level cache while it is summed
    LARGE_CLUSTER = 10  # the mean size from which a better flow is worth looking for
    ALIGNMENT_GAIN = 10  # by which it must cut the edges' gap to repay a restart
    # A longer extrapolation, in the last step of lam, would magnify the flows' errors.
    LONGEST_EXTRAPOLATION = 3

#: Listed edges run fastest if the columns are a multiple of this.
ROW_MULTIPLE = LANES


cdef aligned_zeros(Py_ssize_t n_rows, Py_ssize_t n_columns):
    # A row of eight doubles then lies in one cache line of 64 bytes, not two.
    memory = np.zeros(n_rows * n_columns + 8)
    start = -memory.ctypes.data % 64 // 8
    return memory[start : start + n_rows * n_columns].reshape(n_rows, n_columns)


@cython.final
cdef class Helper:
    """The signals between the solving thread and one that helps it."""

    cdef PyThread_type_lock start, done

    def __cinit__(self):
        self.start, self.done = PyThread_allocate_lock(), PyThread_allocate_lock()
        if self.start == NULL or self.done == NULL:
            raise MemoryError
        PyThread_acquire_lock(self.start, WAIT_LOCK)
        PyThread_acquire_lock(self.done, WAIT_LOCK)

    def __dealloc__(self):
        if self.start != NULL:
            PyThread_free_lock(self.start)
        if self.done != NULL:
            PyThread_free_lock(self.done)


cdef bint acquire(PyThread_type_lock lock) noexcept nogil:
    # Returns False if the wait has timed out.
    cdef int _
    for _ in range(POLLS):
        if PyThread_acquire_lock(lock, NOWAIT_LOCK):
            return True
    return PyThread_acquire_lock_timed(lock, WAIT_MICROSECONDS, 0)


cdef enum Phase:
    EDGES
    NODES
    FINISHED


cdef struct Part:
    Py_ssize_t first_edge, stop_edge
    Py_ssize_t first_node, stop_node  # a range that holds the ends of its edges
    double loss  # by how much the dual worsened, on the part's share of the nodes


@cython.final
cdef class AMA(Splitting):
    """Restarts when the dual worsens, and starts each lam from the last two.

    The conductances are the step lengths: the Laplacian that they make must not exceed
    the sample weights. No cell may be missing.
    """

    # The centroids that the flow implies, and what they and it were at `earlier_lam`.
    cdef double[::1] current, earlier, earlier_flow, previous_flow
    cdef double lam, earlier_lam, acceleration, momentum, next_momentum
    cdef bint by_rows
    cdef readonly int n_parts
    cdef Part[MAX_PARTS] parts
    cdef double[:, ::1] part_outflow  # zero between steps
    cdef int32_t[::1] forest
    cdef Phase phase
    cdef int n_threads
    cdef list helpers
    cdef PyThread_type_lock[MAX_PARTS] start, done

    def __init__(self, *problem):
        super().__init__(*problem)
        cdef Py_ssize_t n = self.edges.n, m = self.edges.m, first, stop, k
        cdef Py_ssize_t p = self.edges.p
        self.current, self.earlier = np.array(self.data), np.array(self.data)
        self.flow, self.previous_flow, self.earlier_flow = aligned_zeros(3, m * p)
        self.edges.flow = &self.flow[0]
        self.edges.previous_flow = &self.previous_flow[0]
        self.iterate = aligned_zeros(1, n * p)[0]
        self.forest = np.empty(3 * n, np.int32)
        self.by_rows = self.edges.ends != NULL and self.edges.p % LANES == 0
        self.n_parts = self.n_threads = 1
        while self.by_rows and 2 * self.n_parts <= min(
            <Py_ssize_t>MAX_PARTS, n, m, m * self.edges.p // VALUES_A_PART
        ):
            self.n_parts *= 2
        self.part_outflow = aligned_zeros(self.n_parts, n * p)
        self.parts[0] = Part(0, m, 0, n, 0)
        for k in range(self.n_parts if self.by_rows else 0):
            first, stop = m * k // self.n_parts, m * (k + 1) // self.n_parts
            ends = np.asarray(self.ends)[first:stop]
            self.parts[k] = Part(first, stop, ends.min(), ends.max() + 1, 0)

    def shared(self, work, int n_threads):
        """Return a worker for `run_workers`: 0 calls `work`, and the rest help it.

        There may be as many threads as parts. The solver is of no use afterwards.
        """
        cdef Helper helper
        self.helpers, self.n_threads = [Helper() for _ in range(n_threads)], n_threads
        for k, helper in enumerate(self.helpers):
            self.start[k], self.done[k] = helper.start, helper.done

        def worker(int index, Interrupt interrupt):
            if index:
                with nogil:
                    self.help(index, interrupt)
                return
            try:
                work()
            finally:
                self.phase = FINISHED
                for index in range(1, n_threads):
                    PyThread_release_lock(self.start[index])

        return worker

    cdef void help(self, int index, Interrupt interrupt) noexcept nogil:
        while not interrupted(&interrupt.token):
            if acquire(self.start[index]):
                if self.phase == FINISHED:
                    return
                self.do_share(index)
                PyThread_release_lock(self.done[index])

    cdef void do_phase(self, Phase phase) noexcept nogil:
        # A share that no thread has begun is taken back, so none is ever waited for.
        cdef int index
        self.phase = phase
        for index in range(1, self.n_threads):
            PyThread_release_lock(self.start[index])
        self.do_share(0)
        for index in range(1, self.n_threads):
            if PyThread_acquire_lock(self.start[index], NOWAIT_LOCK):
                self.do_share(index)
            else:
                while not acquire(self.done[index]):
                    pass

    cdef void do_share(self, int index) noexcept nogil:
        cdef int count = self.n_parts, k
        for k in range(
            count * index // self.n_threads, count * (index + 1) // self.n_threads
        ):
            if self.phase == EDGES:
                self.step_edges(k)
            else:
                self.step_nodes(k)

    cdef EdgeSums run(
        self, EdgePass kind, const double* nodes, double parameter
    ) noexcept nogil:
        if self.by_rows:
            return row_pass(&self.edges, kind, nodes, parameter)
        return edge_pass(&self.edges, kind, nodes, parameter)

    cdef void certify(self) noexcept nogil:
        # Once the clusters are large, their means are right long before the flow is. A
        # better flow then certifies them. Between clusters it follows their
        # differences, and within them spanning trees carry what that leaves over.
        cdef Py_ssize_t n = self.edges.n, p = self.edges.p, n_clusters = 0, i, j
        cdef double* excess = &self.outflow[0]
        Splitting.certify(self)
        for i in range(n):
            n_clusters += self.clusters[i] < 0
        if not self.by_rows or n_clusters * LARGE_CLUSTER > n:
            return
        if self.relative(self.best) <= self.tol:
            return
        for i in range(n):
            for j in range(i * p, i * p + p):
                excess[j] = self.weight[i] * (self.implied[j] - self.answer[j])
        align_flows(&self.edges, &self.answer[0], excess, False)
        cdef double gap = self.balance(excess)
        cdef double edge_gap = self.best.gap - self.best.node_gap
        cdef Certificate better = Certificate(gap, self.best.objective, gap)
        if self.relative(better) <= self.tol and can_route(
            &self.edges, UNSATURATED, excess, &self.forest[0]
        ):
            self.best = better
        elif self.relative(better) > self.tol and gap * ALIGNMENT_GAIN < edge_gap:
            # A gradient step turns a flow only by its edge's length over its bound.
            align_flows(&self.edges, &self.answer[0], excess, True)
            self.read_flow()
            memcpy(&self.current[0], &self.implied[0], n * p * sizeof(double))
            self.restart()

    cdef void restart(self) noexcept nogil:
        memcpy(&self.iterate[0], &self.current[0], self.data.shape[0] * sizeof(double))
        self.acceleration, self.momentum = 1, 0

    cdef double balance(self, double* excess) noexcept nogil:
        # No flow within a cluster can carry off its total excess. That is taken out, in
        # proportion to the weights, and the gap that it leaves is returned.
        cdef Py_ssize_t p = self.edges.p, i, k, root
        cdef double* shift = &self.candidate[0]
        cdef double gap = 0
        memset(shift, 0, self.edges.n * p * sizeof(double))
        for i in range(self.edges.n):
            root = find_root(&self.clusters[0], <int32_t>i) * p
            for k in range(p):
                shift[root + k] += excess[i * p + k] / self.cluster_weight[root]
        for i in range(self.edges.n):
            root = find_root(&self.clusters[0], <int32_t>i) * p
            for k in range(p):
                excess[i * p + k] -= self.weight[i] * shift[root + k]
                gap += self.weight[i] * shift[root + k] ** 2 / 2
        return gap

    cdef void set_lam(self, double lam) noexcept nogil:
        # The flow is linear in lam for as long as the clusters and directions last.
        cdef double ahead = (lam - self.lam) / (self.lam - self.earlier_lam)
        if not 0 < ahead <= LONGEST_EXTRAPOLATION:
            ahead = 0
        Splitting.set_lam(self, lam)
        extrapolate(self.edges.flow, self.earlier_flow, ahead)
        extrapolate(&self.current[0], self.earlier, ahead)
        self.earlier_lam, self.lam = self.lam, lam
        self.restart()

    cdef void step(self, bint relax) noexcept nogil:
        # The nodes' pass already extrapolates for the next step, so a restart takes
        # effect one step later.
        cdef double acceleration = (1 + sqrt(1 + 4 * self.acceleration ** 2)) / 2
        cdef double loss = 0
        cdef int k
        self.next_momentum = (self.acceleration - 1) / acceleration
        self.do_phase(EDGES)
        self.edges.flow, self.edges.previous_flow = (
            self.edges.previous_flow, self.edges.flow
        )
        self.do_phase(NODES)
        for k in range(self.n_parts):
            loss += self.parts[k].loss
        if loss > 0 and self.momentum > 0 and self.next_momentum > 0:
            acceleration = 1
        self.acceleration, self.momentum = acceleration, self.next_momentum

    cdef void step_edges(self, int k) noexcept nogil:
        cdef Edges edges = self.edges
        cdef Part part = self.parts[k]
        cdef Py_ssize_t first = part.first_edge, p = edges.p
        edges.outflow = &self.part_outflow[k, 0]
        if not self.by_rows:
            edge_pass(&edges, AMA_STEP, &self.iterate[0], self.momentum)
            return
        edges.m, edges.ends = part.stop_edge - first, edges.ends + 2 * first
        edges.conductance += first
        edges.bounds += first
        edges.flow += first * p
        edges.previous_flow += first * p
        row_pass(&edges, AMA_STEP, &self.iterate[0], self.momentum)

    cdef void step_nodes(self, int k) noexcept nogil:
        cdef Py_ssize_t first = self.edges.n * k // self.n_parts
        cdef Py_ssize_t stop = self.edges.n * (k + 1) // self.n_parts
        cdef double* tile = &self.outflow[first * self.edges.p]
        cdef double loss = 0
        while first < stop:
            loss += self.step_tile(first, min(first + NODES_A_TILE, stop), tile)
            first += NODES_A_TILE
        self.parts[k].loss = loss

    cdef double step_tile(
        self, Py_ssize_t first, Py_ssize_t stop, double* outflow
    ) noexcept nogil:
        # Sums these nodes' outflow, moves their centroids, and returns the loss.
        cdef Py_ssize_t p = self.edges.p, i, j, k
        cdef double* current = &self.current[first * p]
        cdef double* iterate = &self.iterate[first * p]
        cdef const double* data = &self.data[first * p]
        cdef double* addend
        cdef double momentum = self.next_momentum, loss = 0, row_loss, rate, new
        memset(outflow, 0, (stop - first) * p * sizeof(double))
        for k in range(self.n_parts):
            if first < self.parts[k].stop_node and self.parts[k].first_node < stop:
                addend = &self.part_outflow[k, first * p]
                for j in range((stop - first) * p):
                    outflow[j], addend[j] = outflow[j] + addend[j], 0
        for i in range(stop - first):
            rate, row_loss = 1 / self.weight[first + i], 0
            for j in range(i * p, i * p + p):
                new = data[j] - rate * outflow[j]
                row_loss += (new - current[j]) * (new + current[j])
                iterate[j], current[j] = new + momentum * (new - current[j]), new
            loss += self.weight[first + i] * row_loss
        return loss


cdef void extrapolate(double* values, double[::1] earlier, double ahead) noexcept nogil:
    # Goes on along the line from `earlier`, which then becomes the values as they were.
    cdef Py_ssize_t j
    for j in range(earlier.shape[0]):
        values[j], earlier[j] = values[j] + ahead * (values[j] - earlier[j]), values[j]
