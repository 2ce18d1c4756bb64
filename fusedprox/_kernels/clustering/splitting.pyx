"""Convex clustering by splitting methods: what they share, and ADMM with CARP.

Each minimises ½ Σ s_i ‖a_i − x_i‖² + Σ_e conductance_e bound_e ‖a_i − a_j‖₂, where
bound = lam * unit_bound. With one column that is the L1 problem. X is of order one.

The iterates never fuse exactly. But the ends of an edge whose flow is within its bound
are equal at the optimum, so the answer is the iterate averaged over the clusters that
such edges join, and the duality gap is that answer's own.

A missing cell has no term in the first sum. Its optimal centroid lies within the range
of its column, which keeps the dual objective finite at any flow.

Chi and Lange, "Splitting methods for convex clustering", 2015. Weylandt, Nagorski and
Allen, "Dynamic visualization and fast computation for convex clustering via algorithmic
regularization", 2020. Both in the Journal of Computational and Graphical Statistics.
"""

import numpy as np

from libc.float cimport DBL_EPSILON
from libc.math cimport INFINITY, sqrt
from libc.string cimport memcpy, memset

from fusedprox._kernels.clustering.edge_passes cimport (
    ADMM_STEP, EDGE_BLOCK, JOIN_CLOSE, MEASURE, READ_FLOW, RhoLimits,
    adapt_edge_rho, add_edge_rho, edge_pass, start_splits,
)
from fusedprox._kernels.core.interrupt cimport interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.core.union_find cimport find_root, reset_sets
from fusedprox._kernels.linalg.laplacian cimport LaplacianFactor

# No flow comes near this bound, and its square is finite.
cdef double UNBOUNDED = 1e100
UNSATURATED = 1 - 5e-13
# ADMM converges for any relaxation below 2, and is fastest a little below it.
cdef double RELAXATION = 1.8
# The steps between two certificates, each of which costs about three.
cdef Py_ssize_t FEWEST_STEPS = 10
# In an average, a missing cell counts only where its cluster has no observed one.
cdef double MISSING_SHARE = 1e-30


cdef class Splitting:
    """What the methods share: the problem, its flow, and the answer that it certifies.

    `ends` and `conductance` are None for the complete graph, which has one unit bound.
    Sample weights are positive, and a cell that is not `observed` holds a value within
    its column's range. Each solve starts where the last ended.
    """

    def __init__(
        self, const double[:, ::1] X, const double[::1] sample_weight,
        const int32_t[:, ::1] ends, const double[::1] conductance,
        const double[::1] unit_bounds, Interrupt interrupt, observed=None,
    ):
        cdef Py_ssize_t n = X.shape[0], p = X.shape[1], m = n * (n - 1) // 2
        self.data, self.weight, self.interrupt = np.ravel(X), sample_weight, interrupt
        self.ends, self.conductance, self.unit_bounds = ends, conductance, unit_bounds
        if ends is None:
            self.unit_bounds = np.full(EDGE_BLOCK, unit_bounds[0])
        else:
            m = ends.shape[0]
            self.edges.ends, self.edges.conductance = &ends[0, 0], &conductance[0]
        self.bounds, self.flow = np.ones(self.unit_bounds.shape[0]), np.zeros(m * p)
        self.scratch, self.iterate = np.empty(2 * EDGE_BLOCK * p), np.array(self.data)
        self.outflow, self.implied, self.candidate, self.answer = np.empty((4, n * p))
        self.cluster_weight, self.clusters = np.empty(n * p), np.empty(n, np.int32)
        self.total_weight = np.sum(sample_weight)
        self.rounding = (8 * DBL_EPSILON) ** 2 * np.einsum("i,ij,ij", self.weight, X, X)
        self.has_missing = observed is not None
        self.observed = np.ones(n * p, np.uint8)
        if self.has_missing:
            self.observed = observed.astype(np.uint8).ravel()
            self.lowest, self.highest = np.min(X, axis=0), np.max(X, axis=0)
            # The gap of a missing cell is of first order in the flow's rounding.
            self.rounding += 8 * DBL_EPSILON * np.dot(self.weight, ~observed).sum()
        self.edges.n, self.edges.p, self.edges.m = n, p, m
        self.edges.sample_weight, self.edges.bounds = &self.weight[0], &self.bounds[0]
        self.edges.flow, self.edges.scratch = &self.flow[0], &self.scratch[0]
        self.edges.outflow, self.edges.clusters = &self.outflow[0], &self.clusters[0]
        self.edges.token = &interrupt.token

    @property
    def centroids(self):
        """The last answer. The next solve overwrites it."""
        return np.asarray(self.answer).reshape(self.edges.n, self.edges.p)

    @property
    def gaps(self):
        """The last answer's duality gap, and its relative gap, net of rounding."""
        return max(self.best.gap, 0), self.relative(self.best)

    def solve(self, double lam, double tol, Py_ssize_t max_iter, Py_ssize_t n_iter=0):
        """Iterate until the relative gap is at most `tol`; return the iterations.

        A solve that goes on from another starts its count at `n_iter`.
        """
        cdef Py_ssize_t start, stop
        self.tol = tol
        with nogil:
            self.set_lam(lam)
            while not interrupted(self.edges.token):
                start = n_iter
                stop = min(n_iter + max(FEWEST_STEPS, n_iter // 8), max_iter)
                while n_iter < stop and not interrupted(self.edges.token):
                    self.step(start < n_iter < stop - 1)
                    n_iter += 1
                self.certify()
                if self.relative(self.best) <= tol:
                    self.fuse_close_clusters()
                    break
                self.adapt()
                if n_iter == max_iter:
                    break
        self.check_interrupt()
        return n_iter

    def fuse_components(self):
        """Make the answer that of an infinite lam, where `gaps` does not apply."""
        with nogil:
            reset_sets(&self.clusters[0], self.edges.n)
            self.run(JOIN_CLOSE, &self.data[0], INFINITY)
            self.keep(self.fuse(&self.data[0]))
        self.check_interrupt()

    cdef EdgeSums run(
        self, EdgePass kind, const double* nodes, double parameter
    ) noexcept nogil:
        return edge_pass(&self.edges, kind, nodes, parameter)

    cdef int check_interrupt(self) except -1:
        return self.interrupt.check(INTERRUPTED if self.edges.token.stopped else OK)

    cdef void step(self, bint relax) noexcept nogil:
        # Over-relaxation makes edges of large rho oscillate. A plain step damps
        # that, so on a graph ADMM takes one on each side of a certificate.
        pass

    cdef void adapt(self) noexcept nogil:
        # Tunes the method to the flow that `read_flow` last saw.
        pass

    cdef void set_lam(self, double lam) noexcept nogil:
        cdef Py_ssize_t e
        cdef double bound
        for e in range(self.bounds.shape[0]):
            bound = lam * self.unit_bounds[e]
            self.bounds[e] = bound if bound < UNBOUNDED else UNBOUNDED

    cdef double relative(self, Certificate certificate) noexcept nogil:
        cdef double excess = certificate.gap - self.rounding
        return 0 if excess <= 0 else excess / certificate.objective

    cdef void certify(self) noexcept nogil:
        self.read_flow()
        self.keep(self.fuse(&self.implied[0]))

    cdef void keep(self, Certificate certificate) noexcept nogil:
        self.best = certificate
        memcpy(&self.answer[0], &self.candidate[0], self.data.shape[0] * sizeof(double))

    cdef void read_flow(self) noexcept nogil:
        # Finds the clusters, the centroids and the energies that the flow implies.
        cdef Py_ssize_t p = self.edges.p, i, j
        cdef double shift, energy = 0
        reset_sets(&self.clusters[0], self.edges.n)
        memset(&self.outflow[0], 0, self.data.shape[0] * sizeof(double))
        self.flow_energy = self.run(READ_FLOW, NULL, UNSATURATED).energy
        for i in range(self.edges.n):
            for j in range(i * p, i * p + p):
                shift = self.outflow[j] / self.weight[i]
                energy += shift * self.outflow[j]
                self.implied[j] = (
                    self.data[j] - shift if self.observed[j] else self.iterate[j]
                )
        self.outflow_energy = energy

    cdef Certificate fuse(self, const double* source) noexcept nogil:
        # Makes the candidate: `source`, averaged over each cluster. The sums are taken
        # from the root's value, so that equal values average to themselves exactly.
        cdef Py_ssize_t n = self.edges.n, p = self.edges.p, i, k, root
        cdef double* candidate = &self.candidate[0]
        cdef double weight
        memset(candidate, 0, n * p * sizeof(double))
        memset(&self.cluster_weight[0], 0, n * p * sizeof(double))
        for i in range(n):
            root = find_root(&self.clusters[0], <int32_t>i)
            for k in range(p):
                weight = self.weight[i]
                if not self.observed[i * p + k]:
                    weight *= MISSING_SHARE
                self.cluster_weight[root * p + k] += weight
                candidate[root * p + k] += weight * (
                    source[i * p + k] - source[root * p + k]
                )
        for i in range(n):
            if self.clusters[i] < 0:
                for k in range(i * p, i * p + p):
                    candidate[k] = source[k] + candidate[k] / self.cluster_weight[k]
        for i in range(n):
            root = find_root(&self.clusters[0], <int32_t>i)
            for k in range(p):
                candidate[i * p + k] = candidate[root * p + k]
        return self.measure(candidate)

    cdef Certificate measure(self, const double* centroids) noexcept nogil:
        # The gap is summed from terms that are each non-negative, so little cancels.
        cdef Py_ssize_t p = self.edges.p, i, j, k
        cdef EdgeSums edges = self.run(MEASURE, centroids, 0)
        cdef double node_gap = 0, fit = 0, end
        for i in range(self.edges.n):
            for j in range(i * p, i * p + p):
                if not self.observed[j]:
                    k = j - i * p
                    end = self.lowest[k] if self.outflow[j] > 0 else self.highest[k]
                    node_gap += self.outflow[j] * (centroids[j] - end)
                    continue
                node_gap += self.weight[i] * (centroids[j] - self.implied[j]) ** 2 / 2
                fit += self.weight[i] * (centroids[j] - self.data[j]) ** 2 / 2
        return Certificate(node_gap + edges.gap, fit + edges.penalty, node_gap)

    cdef void fuse_close_clusters(self) noexcept nogil:
        # Clusters that meet at this very lam, or nearly, have saturated flows between
        # them and become equal only in the limit. Fuse those that are ten times closer
        # than the gap can tell apart, if the result still meets the tolerance.
        cdef double close = max(self.best.gap, 0) / 100 + self.rounding
        self.run(JOIN_CLOSE, &self.answer[0], close / self.total_weight)
        cdef Certificate certificate = self.fuse(&self.answer[0])
        if self.relative(certificate) <= self.tol:
            self.keep(certificate)


cdef class ADMM(Splitting):
    """ADMM on the edges' differences.

    `factor` has a row for each node, or for each cell. The complete graph needs none.
    On another graph None gives linearised ADMM, in which a diagonal matrix stands for
    the Laplacian: that is AMA with a proximal term, which missing cells need.
    """

    cdef LaplacianFactor factor
    cdef double[::1] split, rho
    cdef double[::1] degree  # each node's Σ conductance * rho, if linearised
    cdef double boost  # the factor by which rho exceeds `suited_rho`
    cdef Py_ssize_t age  # the steps since rho was last adapted edge by edge
    cdef Certificate of_iterate
    cdef bint factored

    def __init__(self, LaplacianFactor factor, *problem):
        super().__init__(*problem)
        self.factor, self.boost, self.degree = factor, 1, np.empty(self.edges.n)
        self.split, self.rho = np.empty_like(self.flow), np.ones_like(self.bounds)
        self.edges.split, self.edges.rho = &self.split[0], &self.rho[0]
        with nogil:
            start_splits(&self.edges, &self.data[0])
            self.set_rho(8 if factor is None else 32)
        self.check_interrupt()

    def sweep(self, const double[::1] lams):
        """Take one step at each lam, as CARP does, and certify the last."""
        cdef Py_ssize_t k
        with nogil:
            for k in range(lams.shape[0]):
                if interrupted(self.edges.token):
                    break
                if k % (4 * FEWEST_STEPS) == FEWEST_STEPS:
                    self.read_flow()
                    self.set_rho(self.suited_rho())
                self.set_lam(lams[k])
                self.step(True)
            self.certify()
        self.check_interrupt()

    def groups(self, double share):
        """Join nodes by the flows below `share` of their bounds; return their roots."""
        cdef int32_t[::1] roots = np.empty(self.edges.n, dtype=np.int32)
        cdef int32_t i
        with nogil:
            reset_sets(&self.clusters[0], self.edges.n)
            self.run(READ_FLOW, NULL, share)
            for i in range(<int32_t>self.edges.n):
                roots[i] = find_root(&self.clusters[0], i)
        self.check_interrupt()
        return np.asarray(roots)

    def read_state(self, edges):
        """Return the iterate, and these edges' flows, split differences and rhos."""
        places, rho = self.places(edges), np.asarray(self.rho)[edges]
        flow, split = np.asarray(self.flow)[places], np.asarray(self.split)[places]
        iterate = np.reshape(self.iterate, (self.edges.n, self.edges.p))
        return iterate, flow, split / rho[:, None], rho

    def write_state(self, edges, iterate, flow, split, rho):
        """Set what `read_state` returns. The other edges' splits become zero."""
        places = self.places(edges)
        self.split[:], self.factored = 0, False
        np.asarray(self.iterate)[:], np.asarray(self.rho)[edges] = iterate.ravel(), rho
        np.asarray(self.flow)[places] = flow
        np.asarray(self.split)[places] = split * rho[:, None]

    cdef places(self, edges):
        # Where the values of these listed edges lie among the blocks.
        offset = edges[:, None] % EDGE_BLOCK
        first = edges[:, None] - offset
        size = np.minimum(EDGE_BLOCK, self.edges.m - first)
        return first * self.edges.p + offset + size * np.arange(self.edges.p)

    cdef void certify(self) noexcept nogil:
        # The flow gives the better centroids if rho is small, and the iterate if not.
        Splitting.certify(self)
        self.of_iterate = self.fuse(&self.iterate[0])
        if self.of_iterate.gap < self.best.gap:
            self.keep(self.of_iterate)

    cdef void adapt(self) noexcept nogil:
        # Clusters that are about to meet turn slowly toward each other unless rho is
        # larger. That shows as a gap on the edges, while too large a rho shows as a gap
        # on the nodes. The thresholds and the factors are empirical.
        cdef double edge_gap = self.of_iterate.gap - self.of_iterate.node_gap
        if edge_gap > 3 * self.of_iterate.node_gap:
            self.boost = min(self.boost * 1.6, 64)
        elif edge_gap < 0.03 * self.of_iterate.node_gap:
            self.boost = max(self.boost / 1.6, 1)
        cdef double rho = self.boost * self.suited_rho(), ceiling
        cdef RhoLimits limits
        if self.edges.ends == NULL:
            self.set_rho(rho)
        elif self.age >= FEWEST_STEPS:
            # Rho magnifies the iterate's rounding, which must stay well below the gap.
            ceiling = sqrt(max(self.best.gap, 0) / (self.rounding + 1e-300))
            rho *= 4
            limits = RhoLimits(rho / 1e5, rho, min(1000 * rho, ceiling / 10, 1e10), 0)
            if self.has_missing:
                # A missing cell moves by bound / rho a step, however small the bound.
                limits.floor = 1e-30
            if self.factor is None:
                # With the diagonal, an edge's rho holds back its whole cluster.
                limits.inner, limits.extra, limits.per_bound = rho / 8, 0, 100
            adapt_edge_rho(&self.edges, limits)
            self.factored, self.age = False, 0

    cdef double suited_rho(self) noexcept nogil:
        # The best rho is about 1/√(λ_min λ_max) of the clusters' Laplacians. Here
        # λ_max is near one, and the flow's Rayleigh quotient estimates λ_min.
        cdef double rho = 4
        if self.outflow_energy > 0:
            rho *= sqrt(max(self.flow_energy / self.outflow_energy, 1))
        if self.has_missing and self.edges.ends == NULL:
            # Missing cells need a rho near the penalty's curvature, bound over length.
            return min(rho, max(3 * self.bounds[0], 1e-30))
        return rho

    cdef void set_rho(self, double rho) noexcept nogil:
        # Gives all edges one rho, unless the change is too small to repay a new factor.
        cdef double change = rho / self.rho[0]
        cdef Py_ssize_t e
        if 1 / 1.5 < change < 1.5:
            return
        for e in range(self.split.shape[0]):
            self.split[e] *= change
        self.rho[:] = rho
        self.factored = False

    cdef void step(self, bint relax) noexcept nogil:
        # The linear system is solved for the iterate's correction, so that its rounding
        # does not move the fixed point. The gradient is the nodes' term plus an
        # outflow, and the solve turns it into the correction in place.
        cdef Py_ssize_t n = self.edges.n, p = self.edges.p, i, j
        cdef double* gradient = &self.outflow[0]
        for i in range(n):
            for j in range(i * p, i * p + p):
                gradient[j] = self.weight[i] * (self.iterate[j] - self.data[j])
                gradient[j] *= self.observed[j]
        relax |= self.edges.ends == NULL
        self.run(ADMM_STEP, &self.iterate[0], RELAXATION if relax else 1)
        self.age += 1
        if self.edges.ends == NULL:
            self.solve_complete(gradient)
        elif self.factor is None:
            self.solve_diagonal(gradient)
        else:
            if not self.factored:
                self.factor.factor(
                    self.edges.conductance, &self.rho[0], self.edges.token
                )
            self.factor.solve(
                gradient, n * p // self.factor.diagonal.shape[0], self.edges.token
            )
        self.factored = True
        for j in range(n * p):
            self.iterate[j] -= gradient[j]

    cdef void solve_complete(self, double* b) noexcept nogil:
        # Sherman and Morrison's formula for diag(s (observed + rho)) − rho s sᵀ.
        cdef Py_ssize_t p = self.edges.p, i, j, k
        cdef double rho = self.rho[0], total, observed_weight
        for k in range(p):
            total = observed_weight = 0
            for i in range(self.edges.n):
                j = i * p + k
                total += b[j] if self.observed[j] else b[j] * (1 + rho) / rho
                observed_weight += self.weight[i] * self.observed[j]
            total /= observed_weight
            for i in range(self.edges.n):
                j = i * p + k
                b[j] = (b[j] / self.weight[i] + rho * total) / (self.observed[j] + rho)

    cdef void solve_diagonal(self, double* b) noexcept nogil:
        # No Laplacian exceeds twice its own diagonal.
        cdef Py_ssize_t p = self.edges.p, i, j
        if not self.factored:
            self.degree[:] = 1e-300  # for a node with neither edges nor data
            add_edge_rho(&self.edges, &self.degree[0])
        for i in range(self.edges.n):
            for j in range(i * p, i * p + p):
                b[j] /= self.weight[i] * self.observed[j] + 2 * self.degree[i]
