"""The dendrogram of convex clustering on a graph, where clusters may not split.

Each step raises lam, solves the problem on the graph of the present clusters, and
contracts the edges whose ends have fused. The centroids' velocities predict when each
edge will close. That chooses the next lam, and orders the merges within a step. On a
small graph a safeguarded Newton search finds the lam of every merge instead.

Hocking, Joulin, Bach and Vert, "Clusterpath: an algorithm for clustering using convex
fusion penalties", International Conference on Machine Learning, 2011.
"""

import numpy as np

from libc.float cimport DBL_MAX
from libc.math cimport INFINITY, sqrt
from libc.stdint cimport int32_t, uint8_t

from fusedprox._kernels.clustering.cluster_graph cimport (
    Centroids, ClusterGraph, contract, mark_fused, solve_l1_columns, solve_l2,
)
from fusedprox._kernels.core.interrupt cimport Interrupt, StopToken, interrupted
from fusedprox._kernels.core.sort cimport sort_tagged, sort_workspace_bytes
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite

# The size of a graph is (nodes + edges) * columns, and a solve takes about 0.1 µs for
# each unit. A step raises lam by the share size / SIZE_A_DOUBLING, between the two
# limits, so that until the upper one a graph of any size takes the same time.
cdef double SIZE_A_DOUBLING = 1e5, FINEST_STEP = 0.01, COARSEST_STEP = 0.3
# Finding every merge takes a few solves a node. Up to this nodes * size, it is done.
cdef double L1_SEARCHED_WORK = 2e5, L2_SEARCHED_WORK = 4e4
# The relative error that the search leaves in a height. L2 solves are iterative.
cdef double L1_RESOLUTION = 1e-9, L2_RESOLUTION = 1e-4
# From this size, a thread for some of the columns repays its start.
cdef double THREADED_SIZE = 2e4
# An L2 solve stops when the flows change by this share of the step in lam. It may make
# FEWEST_SWEEPS over the edges, or more while sweeps * size is below SWEEP_WORK.
cdef double SWEEP_TOLERANCE = 0.01, FEWEST_SWEEPS = 30, SWEEP_WORK = 1e5
# The lam to try where distances are so small that their squares have underflowed.
cdef double SMALLEST_LAM = 1e-150


cdef class GraphArrays:
    """The memory of a graph of clusters, and of one set of centroids on it."""

    cdef double[::1] weight, edge_weight
    cdef double[:, ::1] mean, position, velocity, flow
    cdef int32_t[:, ::1] ends

    def __init__(self, Py_ssize_t n, Py_ssize_t m, Py_ssize_t p, bint has_flow):
        self.weight, self.edge_weight = np.empty(n), np.empty(m + 1)
        self.mean, self.position, self.velocity = np.zeros((3, n, p))
        self.ends = np.empty((m + 1, 2), np.int32)
        self.flow = np.zeros((m + 1, p)) if has_flow else None

    cdef ClusterGraph graph(self):
        cdef double* flow = NULL
        if self.flow is not None:
            flow = &self.flow[0, 0]
        return ClusterGraph(
            self.mean.shape[0], self.ends.shape[0] - 1, self.mean.shape[1],
            &self.weight[0], &self.mean[0, 0], &self.ends[0, 0], &self.edge_weight[0],
            flow,
        )

    cdef Centroids centroids(self):
        return Centroids(&self.position[0, 0], &self.velocity[0, 0])


cdef class Agglomeration:
    """Builds the linkage of two or more rows. Data and weights are of order one.

    Edge weights are positive, and sample weights may be zero. `share_columns(solve)`
    runs ``solve(start, stop, interrupt)`` over the columns, on several threads.
    """

    # Contraction writes the next graph into `spare`, and the two then change places.
    cdef ClusterGraph graph, spare
    cdef Centroids now, trial  # at `lam` and at `trial_lam`
    cdef double lam, trial_lam
    cdef double merged_by  # a lam at which some edge was seen to fuse, or infinity
    cdef double resolution
    cdef object arrays, share_columns
    cdef Interrupt interrupt
    cdef StopToken* token
    cdef double[:, ::1] linkage
    cdef Py_ssize_t n_merges
    # For each node: its number in the linkage, its rows, and its place in the merges.
    cdef int32_t[::1] cluster, n_rows, sets, group
    # For each edge: the predicted rise in lam until it closes, and whether it has.
    cdef double[::1] delay
    cdef uint8_t[::1] fused
    # Nodes or edges to be sorted by a key.
    cdef double[::1] keys, sorted_keys, sort_workspace
    cdef int32_t[::1] items, sorted_items

    def __init__(self, X, sample_weight, ends, edge_weight, int norm, share_columns):
        cdef Py_ssize_t n = len(X), m = len(ends), most = max(n, m)
        cdef GraphArrays first = GraphArrays(n, m, X.shape[1], norm == 2)
        cdef GraphArrays second = GraphArrays(n, m, X.shape[1], norm == 2)
        np.asarray(first.mean)[:], np.asarray(first.weight)[:] = X, sample_weight
        np.asarray(first.ends)[:m] = ends
        np.asarray(first.edge_weight)[:m] = edge_weight
        self.arrays, self.share_columns = (first, second), share_columns
        self.graph, self.now = first.graph(), first.centroids()
        self.spare, self.trial = second.graph(), second.centroids()
        self.interrupt = Interrupt()
        self.token = &self.interrupt.token
        self.linkage = np.empty((n - 1, 4))
        self.cluster, self.n_rows = np.arange(n, dtype=np.int32), np.ones(n, np.int32)
        self.sets, self.group = np.full((2, n), -1, np.int32)
        self.delay, self.fused = np.zeros(m + 1), np.empty(m + 1, np.uint8)
        self.keys, self.sorted_keys = np.empty((2, most))
        self.items, self.sorted_items = np.empty((2, most), np.int32)
        self.sort_workspace = np.empty(sort_workspace_bytes(most) // sizeof(double) + 1)
        cdef bint has_weightless = not sample_weight.all()
        with nogil:
            if has_weightless:
                self.merge_weightless()
            if self.solve(0, 0):
                self.merge_fused()
            else:
                self.accept()

    def advance(self, Py_ssize_t n_merges):
        """Raise lam until there are at least so many merges, or no edges are left."""
        cdef bint is_l1 = self.graph.flow == NULL
        cdef double searched_work = L1_SEARCHED_WORK if is_l1 else L2_SEARCHED_WORK
        with nogil:
            while self.graph.m and self.n_merges < n_merges:
                if self.graph.n * self.size() <= searched_work:
                    self.search_step()
                else:
                    self.coarse_step()

    def finish(self):
        """Join the components at infinity, the smallest first; return the linkage."""
        cdef Py_ssize_t v
        with nogil:
            for v in range(self.graph.n):
                self.keys[v], self.items[v] = self.n_rows[v], <int32_t>v
            self.sort(self.graph.n)
            for v in range(1, self.graph.n):
                self.merge(self.sorted_items[0], self.sorted_items[v], INFINITY)
        return np.asarray(self.linkage)

    def solve_columns(self, Py_ssize_t start, Py_ssize_t stop, Interrupt interrupt):
        """Solve some columns of the L1 problem at the lam that is being tried."""
        cdef int status
        with nogil:
            status = solve_l1_columns(
                &self.graph, self.trial_lam, start, stop, self.trial, &interrupt.token
            )
        interrupt.check(status)

    cdef double size(self) noexcept nogil:
        return <double>(self.graph.n + self.graph.m) * self.graph.p

    cdef int check(self, int status) except -1 nogil:
        if status != OK or interrupted(self.token):
            with gil:
                self.interrupt.check(INTERRUPTED if self.token.stopped else status)
        return 0

    cdef int sort(self, Py_ssize_t count) except -1 nogil:
        return count and self.check(sort_tagged(
            &self.keys[0], &self.items[0], count, &self.sorted_keys[0],
            &self.sorted_items[0], &self.sort_workspace[0], self.token,
        ))

    cdef int coarse_step(self) except -1 nogil:
        # Raises lam by a share. Where few nodes would merge in that, it goes further,
        # up to a doubling or to the first predicted merge.
        cdef double share = self.size() / SIZE_A_DOUBLING, rise
        cdef Py_ssize_t count = 0, e, v
        share = min(max(share, FINEST_STEP), COARSEST_STEP)
        for v in range(self.graph.n):
            self.keys[v] = INFINITY
        for e in range(2 * self.graph.m):
            v = self.graph.ends[e]
            self.keys[v] = min(self.keys[v], self.delay[e // 2])
        for v in range(self.graph.n):
            self.keys[count] = self.keys[v]
            count += self.keys[v] < INFINITY
        self.sort(count)
        if count:
            rise = self.sorted_keys[<Py_ssize_t>(share * count)]
            if self.lam > 0:
                rise = min(rise, max(self.lam, self.sorted_keys[0]))
        else:
            rise = max(self.lam, SMALLEST_LAM)
        if self.solve(self.lam + max(rise, share * self.lam), share):
            return self.merge_fused()
        return self.accept()

    cdef int search_step(self) except -1 nogil:
        # Approaches the next merge from below, and passes it only by a short step.
        cdef double finest = L1_RESOLUTION if self.graph.flow == NULL else L2_RESOLUTION
        cdef double delay = INFINITY, lam
        cdef Py_ssize_t e
        for e in range(self.graph.m):
            delay = min(delay, self.delay[e])
        if delay == INFINITY:
            delay = max(self.lam, SMALLEST_LAM)
        self.resolution = max(self.resolution, finest)
        if min(delay, self.merged_by - self.lam) <= self.resolution * self.lam:
            if self.solve(self.lam * (1 + 2 * self.resolution), finest):
                return self.merge_fused()
            # Rounding or an unfinished solve can hide a merge from short steps.
            self.resolution, self.merged_by = min(2 * self.resolution, 1), INFINITY
            return self.accept()
        lam = (self.lam + delay) / (1 + self.resolution / 2)
        if lam >= self.merged_by:
            lam = (self.lam + self.merged_by) / 2
        if not self.solve(lam, finest):
            return self.accept()
        if lam <= SMALLEST_LAM:
            return self.merge_fused()
        self.merged_by = lam
        return 0

    cdef Py_ssize_t solve(self, double lam, double share) except -1 nogil:
        # Finds the trial centroids, and counts the edges that they fuse.
        cdef Py_ssize_t max_sweeps
        if not lam < DBL_MAX:
            with gil:
                raise OverflowError("lam overflows before the rows have fused")
        self.trial_lam = lam
        if self.graph.flow != NULL:
            max_sweeps = <Py_ssize_t>max(FEWEST_SWEEPS, SWEEP_WORK / self.size())
            solve_l2(
                &self.graph, lam, SWEEP_TOLERANCE * share, max_sweeps, self.trial,
                self.token,
            )
            self.check(OK)
        elif self.size() < THREADED_SIZE:
            self.check(solve_l1_columns(
                &self.graph, lam, 0, self.graph.p, self.trial, self.token
            ))
        else:
            with gil:
                self.share_columns(self.solve_columns)
        return mark_fused(&self.graph, lam, self.trial.position, &self.fused[0])

    cdef int accept(self) except -1 nogil:
        self.now, self.trial, self.lam = self.trial, self.now, self.trial_lam
        return self.predict()

    cdef int predict(self) except -1 nogil:
        # One step of Newton's method on each edge's length. It is exact for an L1 edge
        # that is open in one column, until something else fuses or splits.
        cdef Py_ssize_t p = self.graph.p, e, k, tail, head
        cdef double difference, square, closing
        for e in range(self.graph.m):
            tail, head = self.graph.ends[2 * e] * p, self.graph.ends[2 * e + 1] * p
            square = closing = 0
            for k in range(p):
                difference = self.now.position[tail + k] - self.now.position[head + k]
                square += difference * difference
                closing += difference * (
                    self.now.velocity[head + k] - self.now.velocity[tail + k]
                )
            self.delay[e] = square / closing if closing > 0 and square > 0 else INFINITY
        if not self.merged_by > self.lam:
            self.merged_by = INFINITY
        return self.check(OK)

    cdef double order_of_fusion(self, Py_ssize_t e, double rise) noexcept nogil:
        # A key from 0 to 2. An edge that was not closing goes after all that were, by
        # the time that it would take if no other edge acted on its ends.
        cdef Py_ssize_t p = self.graph.p, k
        cdef int32_t tail = self.graph.ends[2 * e], head = self.graph.ends[2 * e + 1]
        cdef double square = 0, rate
        if rise == 0:
            return 0
        if self.delay[e] < INFINITY:
            return self.delay[e] / (self.delay[e] + rise)
        for k in range(p):
            square += (
                self.now.position[tail * p + k] - self.now.position[head * p + k]
            ) ** 2
        rate = 1 / self.graph.weight[tail] + 1 / self.graph.weight[head]
        return 2 - 1 / (1 + sqrt(square) / rise / rate / self.graph.edge_weight[e])

    cdef int merge_fused(self) except -1 nogil:
        # Kruskal's algorithm on the fused edges. A merge gets its predicted height if
        # that lies within the step, and the others are spread over the rest of it.
        cdef double rise = self.trial_lam - self.lam, last = self.lam
        cdef Py_ssize_t count = 0, first_late = self.n_merges, e, i
        for e in range(self.graph.m):
            if self.fused[e]:
                self.keys[count], self.items[count] = self.order_of_fusion(e, rise), e
                count += 1
        self.sort(count)
        for i in range(count):
            e = self.sorted_items[i]
            if self.delay[e] <= rise:
                last = max(last, min(self.lam + self.delay[e], self.trial_lam))
            self.merge(self.graph.ends[2 * e], self.graph.ends[2 * e + 1], last)
            if self.delay[e] <= rise:
                first_late = self.n_merges
        for i in range(first_late, self.n_merges):
            self.linkage[i, 2] = min(self.trial_lam, last + (self.trial_lam - last) * (
                <double>(i + 1 - first_late) / (self.n_merges - first_late)
            ))
        self.lam, self.merged_by, self.resolution = self.trial_lam, INFINITY, 0
        self.contract_sets()
        return self.predict()

    cdef int merge_weightless(self) except -1 nogil:
        # Rows without weight follow their heaviest edges, but join no two rows that
        # have weight. `group` marks the sets that have some.
        cdef Py_ssize_t count = 0, e, i
        cdef const int32_t* ends = self.graph.ends
        cdef int32_t a, b
        for i in range(self.graph.n):
            self.group[i] = self.graph.weight[i] > 0
        for e in range(self.graph.m):
            self.keys[count], self.items[count] = -self.graph.edge_weight[e], <int32_t>e
            count += not (self.group[ends[2 * e]] and self.group[ends[2 * e + 1]])
        self.sort(count)
        for i in range(count):
            a = find_root(&self.sets[0], ends[2 * self.sorted_items[i]])
            b = find_root(&self.sets[0], ends[2 * self.sorted_items[i] + 1])
            if not (self.group[a] and self.group[b]):
                self.group[a] = self.group[b] = self.group[a] | self.group[b]
                self.merge(a, b, 0)
        return self.contract_sets()

    cdef void merge(self, int32_t a, int32_t b, double height) noexcept nogil:
        a, b = find_root(&self.sets[0], a), find_root(&self.sets[0], b)
        if a == b:
            return
        cdef int32_t root = unite(&self.sets[0], a, b)
        cdef double* row = &self.linkage[self.n_merges, 0]
        row[0] = min(self.cluster[a], self.cluster[b])
        row[1] = max(self.cluster[a], self.cluster[b])
        self.n_rows[root] = self.n_rows[a] + self.n_rows[b]
        row[2], row[3] = height, self.n_rows[root]
        self.cluster[root] = <int32_t>(self.linkage.shape[0] + 1 + self.n_merges)
        self.n_merges += 1

    cdef int contract_sets(self) except -1 nogil:
        # Makes each set one node. Its centroid at `lam` comes from the trial ones.
        cdef Py_ssize_t v, count = 0
        for v in range(self.graph.n):
            if self.sets[v] < 0:
                self.cluster[count] = self.cluster[v]
                self.n_rows[count] = self.n_rows[v]
                self.group[v] = <int32_t>count
                count += 1
        for v in range(self.graph.n):
            self.group[v] = self.group[find_root(&self.sets[0], <int32_t>v)]
        self.spare.n = count
        self.check(contract(
            &self.graph, &self.group[0], &self.spare, self.trial, self.now, self.token
        ))
        self.graph, self.spare = self.spare, self.graph
        reset_sets(&self.sets[0], count)
        return 0


def cluster_totals(const double[:, :] linkage, const double[::1] values):
    """Sum the rows' values over each cluster: the rows, and then each merge's."""
    cdef Py_ssize_t n = values.shape[0], k
    cdef double[::1] totals = np.append(values, np.empty(linkage.shape[0]))
    with nogil:
        for k in range(linkage.shape[0]):
            totals[n + k] = (
                totals[<Py_ssize_t>linkage[k, 0]] + totals[<Py_ssize_t>linkage[k, 1]]
            )
    return np.asarray(totals)
