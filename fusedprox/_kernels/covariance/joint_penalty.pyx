"""The penalty that fuses the networks of several classes, and its proximal operator.

For each pair of variables this is a fused lasso along the classes. Their weights s in
the metric differ, so soft thresholding after total variation would not be exact.
"""

import numpy as np

from libc.math cimport INFINITY, fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.simd cimport avx2_void, use_avx2
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.engine cimport (
    Engine, engine_create, engine_forget, engine_free, engine_solve,
)
from fusedprox._kernels.prox.degree cimport RowOperator
from fusedprox._kernels.prox.tv1d cimport shrunk, solve_tv1d, tv1d_workspace_bytes

cdef enum:
    MAX_CLASSES = 5  # of `SubsetFusion`, which takes 3^K steps for a pair
    BATCH = 32  # pairs at once, so that the sums over all subsets stay in the cache

MAX_SUBSET_CLASSES = MAX_CLASSES

cdef bint has_avx2 = use_avx2()


cdef class PairOperator:
    def __init__(self, const double[:, ::1] metric):
        self.metric, self.n_classes, self.p = metric, metric.shape[0], metric.shape[1]
        self.columns, self.sizes = np.empty(self.p, np.intp), np.empty(self.p)
        # The last batch of a row may run past its pairs, into values that are harmless.
        self.y, self.s, self.x = np.ones((3, self.n_classes, self.p + BATCH))

    def apply(self, const double[:, :, ::1] z, Interrupt interrupt):
        """Return the upper triangles of the answer for a step of 1."""
        result = np.zeros((self.n_classes, self.p, self.p))
        cdef double[:, :, ::1] out = result
        cdef int status
        with nogil:
            status = self.solve(z, 1, out, &interrupt.token)
        interrupt.check(status)
        return result

    cdef int solve(
        self, const double[:, :, ::1] z, double step, double[:, :, ::1] out,
        StopToken* token,
    ) noexcept nogil:
        cdef Py_ssize_t a, i, k, n, p = self.p
        cdef const Py_ssize_t* columns = &self.columns[0]
        cdef const double* x
        cdef double* row
        for i in range(p):
            if interrupted(token):
                return INTERRUPTED
            # Most pairs are zero by the L1 term alone.
            n = self.gather(z, i, step * self.lam)
            self.solve_pairs(i, n, step)
            for k in range(self.n_classes):
                row, x = &out[k, i, 0], &self.x[k, 0]
                row[i] = z[k, i, i]
                for a in range(i + 1, p):
                    row[a] = 0
                for a in range(n):
                    row[columns[a]] = x[a]
        return OK

    cdef Py_ssize_t gather(
        self, const double[:, :, ::1] z, Py_ssize_t i, double threshold
    ) noexcept nogil:
        cdef Py_ssize_t a, j, k, n = 0, p = self.p
        cdef Py_ssize_t* columns = &self.columns[0]
        cdef double* sizes = &self.sizes[0]
        cdef const double* row
        cdef const double* metric
        cdef double* y
        cdef double* s
        cdef double own
        for j in range(i + 1, p):
            sizes[j] = 0
        for k in range(self.n_classes):
            row, metric, own = &z[k, i, 0], &self.metric[k, 0], self.metric[k, i]
            for j in range(i + 1, p):
                sizes[j] = max(sizes[j], fabs(row[j]) * own * metric[j])
        for j in range(i + 1, p):
            columns[n] = j
            n += sizes[j] > threshold
        for k in range(self.n_classes):
            row, metric, own = &z[k, i, 0], &self.metric[k, 0], self.metric[k, i]
            y, s = &self.y[k, 0], &self.s[k, 0]
            for a in range(n):
                y[a], s[a] = row[columns[a]], own * metric[columns[a]]
        return n

    cdef double value(self, const double[:, :, ::1] matrices) noexcept nogil:
        return 0

    cdef void solve_pairs(self, Py_ssize_t i, Py_ssize_t n, double step) noexcept nogil:
        pass


cdef class TieProjection(PairOperator):
    """The projection on the matrices that have the zeros and ties of `pattern`."""

    cdef const double[:, :, ::1] pattern

    def __init__(self, metric, const double[:, :, ::1] pattern):
        super().__init__(metric)
        self.pattern = pattern

    cdef void solve_pairs(self, Py_ssize_t i, Py_ssize_t n, double step) noexcept nogil:
        cdef Py_ssize_t a, j, k, other
        cdef double total, weight
        for a in range(n):
            j = self.columns[a]
            for k in range(self.n_classes):
                self.x[k, a] = total = weight = 0
                if self.pattern[k, i, j] != 0:
                    for other in range(self.n_classes):
                        if self.pattern[other, i, j] == self.pattern[k, i, j]:
                            total += self.s[other, a] * self.y[other, a]
                            weight += self.s[other, a]
                    self.x[k, a] = total / weight


cdef class Fusion(PairOperator):
    """lam Σ_k |x_k| + lam_fuse Σ_(k, l) weight_kl |x_k − x_l|, both finite."""

    cdef const int32_t[:, ::1] edges
    cdef const double[::1] weights

    def __init__(self, metric, double lam, double lam_fuse, edges, weights):
        super().__init__(metric)
        self.lam, self.lam_fuse = lam, lam_fuse
        self.edges, self.weights = edges, weights

    cdef double value(self, const double[:, :, ::1] matrices) noexcept nogil:
        cdef Py_ssize_t i, j, k, e, p = self.p
        cdef double* sizes = &self.sizes[0]
        cdef const double* first
        cdef const double* second
        cdef double weight, total = 0
        self.sizes[:] = 0
        for i in range(p):
            for k in range(self.n_classes):
                first, weight = &matrices[k, i, 0], self.lam
                for j in range(i + 1, p):
                    sizes[j] += weight * fabs(first[j])
            for e in range(self.edges.shape[0]):
                first = &matrices[self.edges[e, 0], i, 0]
                second = &matrices[self.edges[e, 1], i, 0]
                weight = self.lam_fuse * self.weights[e]
                for j in range(i + 1, p):
                    sizes[j] += weight * fabs(first[j] - second[j])
            total += sizes[i]
        return 2 * total


cdef struct Subsets:
    # A set of classes is a mask of bits. These are by set, and then by pair of a batch.
    double totals[1 << MAX_CLASSES][BATCH]  # of s y
    double weights[1 << MAX_CLASSES][BATCH]  # the total of s
    double reciprocals[1 << MAX_CLASSES][BATCH]  # of `weights`
    double thresholds[1 << MAX_CLASSES]  # lam times the size of the set
    double cuts[1 << MAX_CLASSES][1 << MAX_CLASSES]  # cut(A) − cut(B), times lam_fuse


cdef inline void solve_batch(
    Subsets* sets, int n_classes, const double* y, const double* s, double* x,
    Py_ssize_t stride, double step,
) noexcept nogil:
    cdef int k, A, B, G
    cdef Py_ssize_t a
    cdef double level[BATCH]
    cdef double least[MAX_CLASSES][BATCH]
    cdef double cut, threshold
    for k in range(n_classes):
        for B in range(1 << k):
            G = B | 1 << k
            for a in range(BATCH):
                level[a] = s[k * stride + a] * y[k * stride + a]
            for a in range(BATCH):
                sets.totals[G][a] = sets.totals[B][a] + level[a]
                sets.weights[G][a] = sets.weights[B][a] + s[k * stride + a]
                sets.reciprocals[G][a] = 1 / sets.weights[G][a]
        for a in range(BATCH):
            x[k * stride + a] = -INFINITY
    for A in range(1, 1 << n_classes):
        # G runs over the subsets of A that are not empty, from A itself down.
        G = A
        while G:
            cut, threshold = step * sets.cuts[A][A ^ G], step * sets.thresholds[G]
            for a in range(BATCH):
                level[a] = shrunk(sets.totals[G][a] - cut, threshold)
                level[a] *= sets.reciprocals[G][a]
            for k in range(n_classes):
                if G >> k & 1:
                    for a in range(BATCH):
                        least[k][a] = level[a] if G == A else min(least[k][a], level[a])
            G = (G - 1) & A
        for k in range(n_classes):
            if A >> k & 1:
                for a in range(BATCH):
                    x[k * stride + a] = max(x[k * stride + a], least[k][a])


cdef avx2_void solve_batch_avx2(
    Subsets* sets, int n_classes, const double* y, const double* s, double* x,
    Py_ssize_t stride, double step,
) noexcept nogil:
    solve_batch(sets, n_classes, y, s, x, stride, step)


cdef class SubsetFusion(Fusion):
    """Any graph on a few classes, by a formula that has no branches.

    Suppose that the classes of a set G share one level, those of B lie above it, and
    the rest lie below. With A = B ∪ G, that level is Σ_G s y − (cut(A) − cut(B)),
    soft-thresholded by lam |G| and divided by Σ_G s. As a cut is submodular, x_k is the
    greatest, over the A that hold k, of the least level of any such G that holds k.
    """

    cdef Subsets sets

    def __init__(self, *arguments):
        super().__init__(*arguments)
        cdef int A, B, e, first, second
        if self.n_classes > MAX_CLASSES:
            raise ValueError(f"at most {MAX_CLASSES} classes, got {self.n_classes}")
        for A in range(1, 1 << self.n_classes):
            self.sets.thresholds[A] = self.sets.thresholds[A & (A - 1)] + self.lam
            # Edge by edge, so that one that both sets cut leaves no rounding error.
            for e in range(self.edges.shape[0]):
                first, second = self.edges[e, 0], self.edges[e, 1]
                for B in range(A):
                    self.sets.cuts[A][B] += self.lam_fuse * self.weights[e] * (
                        ((A >> first ^ A >> second) & 1)
                        - ((B >> first ^ B >> second) & 1)
                    )

    cdef void solve_pairs(self, Py_ssize_t i, Py_ssize_t n, double step) noexcept nogil:
        cdef Py_ssize_t a = 0, stride = self.x.shape[1]
        cdef int n_classes = <int>self.n_classes
        while a < n:
            if has_avx2:
                solve_batch_avx2(
                    &self.sets, n_classes, &self.y[0, a], &self.s[0, a], &self.x[0, a],
                    stride, step,
                )
            else:
                solve_batch(
                    &self.sets, n_classes, &self.y[0, a], &self.s[0, a], &self.x[0, a],
                    stride, step,
                )
            a += BATCH


cdef class PairwiseFusion(Fusion):
    """Solves one pair at a time, by an operator for total variation.

    Above zero the L1 term is linear, so the answer's positive part is that of total
    variation at y − lam / s, and likewise for its negative part.
    """

    # For one sign of one pair: the data, the weights over the first's, and the answer.
    cdef double[::1] part_input, part_weights, part

    def __init__(self, *arguments):
        super().__init__(*arguments)
        self.part_input, self.part_weights, self.part = np.empty((3, self.n_classes))

    cdef void solve_pairs(self, Py_ssize_t i, Py_ssize_t n, double step) noexcept nogil:
        cdef Py_ssize_t a, k
        for a in range(n):
            for k in range(self.n_classes):
                self.x[k, a], self.part_weights[k] = 0, self.s[k, a] / self.s[0, a]
            self.add_part(a, 1, step)
            self.add_part(a, -1, step)

    cdef void add_part(self, Py_ssize_t a, double sign, double step) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint has_part = False
        for k in range(self.n_classes):
            self.part_input[k] = sign * self.y[k, a] - step * self.lam / self.s[k, a]
            has_part |= self.part_input[k] > 0
        if has_part:
            self.fuse(step * self.lam_fuse / self.s[0, a])
            for k in range(self.n_classes):
                if self.part[k] > 0:
                    self.x[k, a] = sign * self.part[k]

    cdef void fuse(self, double lam) noexcept nogil:
        # Total variation from `part_input` to `part`, right wherever that is positive.
        pass


cdef class ChainFusion(PairwiseFusion):
    """The edges are (k, k + 1), in that order."""

    cdef double[::1] workspace

    def __init__(self, *arguments):
        super().__init__(*arguments)
        n_bytes = tv1d_workspace_bytes(self.n_classes, True)
        self.workspace = np.empty(n_bytes // sizeof(double) + 1)

    cdef void fuse(self, double lam) noexcept nogil:
        solve_tv1d(
            &self.part_input[0], &self.part_weights[0], &self.weights[0],
            self.n_classes, lam, &self.part[0], &self.workspace[0], NULL,
        )


cdef class CompleteFusion(PairwiseFusion):
    """Every two classes are linked with weight 1, so the penalty is linear by rank."""

    cdef RowOperator row

    def __init__(self, *arguments):
        super().__init__(*arguments)
        ranks = self.n_classes - 1.0 - 2 * np.arange(self.n_classes)
        self.row = RowOperator(ranks, True)
        self.row.y, self.row.s = self.part_input, self.part_weights
        self.row.x = self.part

    cdef void fuse(self, double lam) noexcept nogil:
        # A greater lam than fuses everything would only cost digits.
        cdef Py_ssize_t k
        cdef double enough = 0
        for k in range(self.n_classes):
            enough += self.part_weights[k] * fabs(self.part_input[k])
        self.row.apply(self.n_classes, min(lam, 2 * enough))


cdef class GraphFusion(PairwiseFusion):
    """Any graph. The metric must be a class's factor times a variable's."""

    cdef Engine* engine

    def __init__(self, *arguments):
        super().__init__(*arguments)
        factors = np.asarray(self.metric)[:, 0]
        cdef const double[::1] s = (factors / factors[0]) ** 2
        Interrupt().check(
            engine_create(
                &self.engine, self.n_classes, self.edges.shape[0], &self.edges[0, 0],
                &self.weights[0], &s[0],
            )
        )

    def __dealloc__(self):
        engine_free(self.engine)

    cdef void fuse(self, double lam) noexcept nogil:
        engine_forget(self.engine)
        engine_solve(self.engine, &self.part_input[0], lam, &self.part[0], NULL)
