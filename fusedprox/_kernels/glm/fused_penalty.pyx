"""The fused lasso's penalty."""

import numpy as np

from blas_integer cimport blas_int
from libc.math cimport copysign, fabs
from libc.stdint cimport int32_t
from scipy.linalg.cython_blas cimport dasum

from fusedprox._kernels.core.interrupt cimport StopToken
from fusedprox._kernels.core.union_find cimport find_root, reset_sets, unite
from fusedprox._kernels.glm.face cimport FIXED, Face, add_kink
from fusedprox._kernels.glm.penalty cimport Penalty
from fusedprox._kernels.graph_tv.engine cimport GraphEngine, engine_solve
from fusedprox._kernels.prox.tv1d cimport (
    soft_threshold, solve_tv1d, tv1d_workspace_bytes
)


cdef class FusedPenalty(Penalty):
    """alpha Σ w_e |β_i − β_j| + l1 ‖β‖₁, for positive weights.

    `engine` is None for the plain chain. If l1 is zero, each component of the graph can
    shift at no cost: the design must then annul its indicator, and `anchors` has one of
    its features, which a face holds fixed.
    """

    cdef double l1
    cdef const int32_t[:, ::1] edges
    cdef const double[::1] weights
    cdef const int32_t[::1] anchors
    cdef GraphEngine engine
    cdef double[::1] chain_workspace
    cdef int32_t[::1] parent  # the union-find that forms the regions

    def __init__(self, p, edges, weights, anchors, engine, l1):
        self.p, self.l1, self.engine = p, l1, engine
        self.edges, self.weights, self.anchors = edges, weights, anchors
        self.parent, self.max_constraints = np.empty(p, np.int32), p + len(weights)
        self.prox_work = (80 if engine is None else 200) * len(weights)
        if engine is None:
            self.chain_workspace = np.empty(tv1d_workspace_bytes(p, False) // 8 + 1)

    cdef double value(self, const double* beta) noexcept nogil:
        cdef blas_int unit = 1, p = self.p
        cdef double variation = 0.0, size = dasum(&p, <double*>beta, &unit), step
        cdef Py_ssize_t k
        for k in range(self.weights.shape[0]):
            step = beta[self.edges[k, 0]] - beta[self.edges[k, 1]]
            variation += self.weights[k] * fabs(step)
        return (
            (self.factor * self.alpha * variation if variation > 0 else 0.0)
            + (self.factor * self.l1 * size if size > 0 else 0.0)
        )

    cdef int prox(self, double* x, double step, StopToken* token) noexcept nogil:
        cdef double lam = step * (self.factor * self.alpha)
        cdef int status
        if self.engine is None:
            status = solve_tv1d(
                x, NULL, NULL, self.p, lam, x, &self.chain_workspace[0], token
            )
        else:
            status = engine_solve(self.engine.engine, x, lam, x, token)
        soft_threshold(x, self.p, step * (self.factor * self.l1))
        return status

    cdef void find_face(self, const double* beta, Face* face) noexcept nogil:
        cdef double alpha = self.factor * self.alpha, l1 = self.factor * self.l1
        cdef const int32_t* region = face.region
        cdef Py_ssize_t k, n_edges = self.weights.shape[0] if alpha > 0 else 0
        cdef int32_t i, j
        self.find_regions(beta, face, n_edges)
        for j in range(self.p):
            if region[j] != FIXED:
                face.values[region[j]] = beta[j]
                face.descent[region[j]] -= copysign(l1, beta[j])
        for j in range(face.size if l1 > 0 else 0):
            add_kink(face, j, FIXED, 0.0, 0.0)
        for k in range(n_edges):
            i, j = self.edges[k, 0], self.edges[k, 1]
            if region[i] != region[j]:
                if region[i] == FIXED:
                    i, j = j, i
                add_kink(
                    face, region[i], region[j], beta[j] if region[j] == FIXED else 0.0,
                    alpha * self.weights[k],
                )

    cdef void find_regions(
        self, const double* beta, Face* face, Py_ssize_t n_edges
    ) noexcept nogil:
        cdef int32_t* parent = &self.parent[0]
        cdef Py_ssize_t k
        cdef int32_t j
        reset_sets(parent, self.p)
        for k in range(n_edges):
            if beta[self.edges[k, 0]] == beta[self.edges[k, 1]]:
                unite(parent, self.edges[k, 0], self.edges[k, 1])
        for j in range(self.p):
            face.region[j] = FIXED if self.l1 > 0 and beta[j] == 0 else 0
        for k in range(self.anchors.shape[0]):
            face.region[find_root(parent, self.anchors[k])] = FIXED
        for j in range(self.p):
            if parent[j] < 0 and face.region[j] != FIXED:
                face.region[j] = face.size
                face.size += 1
        for j in range(self.p):
            face.region[j] = face.region[find_root(parent, j)]
