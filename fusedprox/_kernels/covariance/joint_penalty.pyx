"""The penalty that fuses the networks of several classes, and its proximal operator.

For each pair of variables this is a fused lasso along the classes. Their weights s in
the metric differ, so soft thresholding after total variation would not be exact. But
above zero the L1 term is linear, so the answer's positive part is that of the total
variation operator at y − lam / s, and likewise for its negative part.
"""

import numpy as np

from libc.math cimport fabs
from libc.stdint cimport int32_t

from fusedprox._kernels.core.interrupt cimport Interrupt, interrupted
from fusedprox._kernels.core.status cimport INTERRUPTED, OK
from fusedprox._kernels.graph_tv.engine cimport (
    Engine, engine_create, engine_forget, engine_free, engine_solve,
)
from fusedprox._kernels.prox.degree cimport RowOperator
from fusedprox._kernels.prox.tv1d cimport solve_tv1d, tv1d_workspace_bytes


cdef class PairOperator:
    def __init__(self, const double[:, ::1] metric):
        self.metric, self.n_classes, self.p = metric, metric.shape[0], metric.shape[1]
        self.y, self.s, self.x = np.empty((3, self.n_classes))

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
        cdef Py_ssize_t i, j, k
        cdef const double[:, ::1] metric = self.metric
        cdef double size, first, threshold = step * self.lam
        cdef bint is_beyond
        self.penalty = 0
        for i in range(self.p):
            if interrupted(token):
                return INTERRUPTED
            for k in range(self.n_classes):
                out[k, i, i] = z[k, i, i]
            for j in range(i + 1, self.p):
                # Most pairs are zero by the L1 term alone.
                is_beyond = False
                for k in range(self.n_classes):
                    out[k, i, j] = 0
                    size = fabs(z[k, i, j]) * metric[k, i] * metric[k, j]
                    is_beyond |= size > threshold
                if not is_beyond:
                    continue
                first = metric[0, i] * metric[0, j]
                for k in range(self.n_classes):
                    self.y[k] = z[k, i, j]
                    self.s[k] = metric[k, i] * metric[k, j] / first
                self.solve_pair(i, j, step / first)
                self.penalty += self.pair_value()
                for k in range(self.n_classes):
                    out[k, i, j] = self.x[k]
        return OK

    cdef double value(self, const double[:, :, ::1] matrices) noexcept nogil:
        cdef Py_ssize_t i, j, k
        cdef double total = 0
        for i in range(self.p):
            for j in range(i + 1, self.p):
                for k in range(self.n_classes):
                    self.x[k] = matrices[k, i, j]
                total += self.pair_value()
        return total

    cdef void solve_pair(self, Py_ssize_t i, Py_ssize_t j, double step) noexcept nogil:
        pass

    cdef double pair_value(self) noexcept nogil:
        return 0


cdef class TieProjection(PairOperator):
    """The projection on the matrices that have the zeros and ties of `pattern`."""

    cdef const double[:, :, ::1] pattern

    def __init__(self, metric, const double[:, :, ::1] pattern):
        super().__init__(metric)
        self.pattern = pattern

    cdef void solve_pair(self, Py_ssize_t i, Py_ssize_t j, double step) noexcept nogil:
        cdef Py_ssize_t k, other
        cdef double total, weight
        for k in range(self.n_classes):
            self.x[k] = total = weight = 0
            if self.pattern[k, i, j] != 0:
                for other in range(self.n_classes):
                    if self.pattern[other, i, j] == self.pattern[k, i, j]:
                        total += self.s[other] * self.y[other]
                        weight += self.s[other]
                self.x[k] = total / weight


cdef class Fusion(PairOperator):
    """lam Σ_k |x_k| + lam_fuse Σ_(k, l) weight_kl |x_k − x_l|, both finite."""

    cdef const int32_t[:, ::1] edges
    cdef const double[::1] weights
    cdef double[::1] part_input, part  # for one sign of the answer

    def __init__(self, metric, double lam, double lam_fuse, edges, weights):
        super().__init__(metric)
        self.lam, self.lam_fuse = lam, lam_fuse
        self.edges, self.weights = edges, weights
        self.part_input, self.part = np.empty((2, self.n_classes))

    cdef void solve_pair(self, Py_ssize_t i, Py_ssize_t j, double step) noexcept nogil:
        cdef Py_ssize_t k
        for k in range(self.n_classes):
            self.x[k] = 0
        self.add_part(1, step)
        self.add_part(-1, step)

    cdef double pair_value(self) noexcept nogil:
        cdef Py_ssize_t k, e
        cdef double sizes = 0, differences = 0
        for k in range(self.n_classes):
            sizes += fabs(self.x[k])
        for e in range(self.edges.shape[0]):
            differences += self.weights[e] * fabs(
                self.x[self.edges[e, 0]] - self.x[self.edges[e, 1]]
            )
        return 2 * (self.lam * sizes + self.lam_fuse * differences)

    cdef void add_part(self, double sign, double step) noexcept nogil:
        cdef Py_ssize_t k
        cdef bint has_part = False
        for k in range(self.n_classes):
            self.part_input[k] = sign * self.y[k] - step * self.lam / self.s[k]
            has_part |= self.part_input[k] > 0
        if has_part:
            self.fuse(step * self.lam_fuse)
            for k in range(self.n_classes):
                if self.part[k] > 0:
                    self.x[k] = sign * self.part[k]

    cdef void fuse(self, double lam) noexcept nogil:
        # Total variation from `part_input` to `part`, right wherever that is positive.
        pass


cdef class ChainFusion(Fusion):
    """The edges are (k, k + 1), in that order."""

    cdef double[::1] workspace

    def __init__(self, *arguments):
        super().__init__(*arguments)
        n_bytes = tv1d_workspace_bytes(self.n_classes, True)
        self.workspace = np.empty(n_bytes // sizeof(double) + 1)

    cdef void fuse(self, double lam) noexcept nogil:
        solve_tv1d(
            &self.part_input[0], &self.s[0], &self.weights[0], self.n_classes, lam,
            &self.part[0], &self.workspace[0], NULL,
        )


cdef class CompleteFusion(Fusion):
    """Every two classes are linked with weight 1, so the penalty is linear by rank."""

    cdef RowOperator row

    def __init__(self, *arguments):
        super().__init__(*arguments)
        ranks = self.n_classes - 1.0 - 2 * np.arange(self.n_classes)
        self.row = RowOperator(ranks, True)
        self.row.y, self.row.s, self.row.x = self.part_input, self.s, self.part

    cdef void fuse(self, double lam) noexcept nogil:
        # A greater lam than fuses everything would only cost digits.
        cdef Py_ssize_t k
        cdef double enough = 0
        for k in range(self.n_classes):
            enough += self.s[k] * fabs(self.part_input[k])
        self.row.apply(self.n_classes, min(lam, 2 * enough))


cdef class GraphFusion(Fusion):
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
