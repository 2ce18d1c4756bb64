"""A checked model of several networks, and its solution block by block."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from fusedprox._covariance._lam_range import sufficient_lam
from fusedprox._covariance._matrix import independent_blocks, is_indefinite
from fusedprox._covariance._model import check_block_memory, is_borderline, unpenalised
from fusedprox._data._validation import DoubleArray
from fusedprox._graph._graph import Graph, is_chain
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._operators._degree import scaled_weights
from fusedprox._runtime._interruptible import interruptible

if TYPE_CHECKING:
    from fusedprox._kernels.covariance.joint_penalty import Fusion, PairOperator


class JointSolution(NamedTuple):
    precisions: DoubleArray
    gap: float
    n_iter: int


@dataclass(frozen=True)
class JointModel:
    """All of a problem but its two lams. The answers are the precisions of `S`."""

    S: DoubleArray  # (K, p, p), divided by `unit`
    unit: float
    c: DoubleArray  # each class's weight, with a mean of 1
    graph: Graph
    tol: float
    max_iter: int

    @property
    def target(self) -> float:
        return self.tol * self.S.shape[0] * self.S.shape[1]

    def solve(
        self, lam: float, lam_fuse: float, start: DoubleArray | None = None
    ) -> JointSolution | None:
        """Solve from `start` if there is one; None if there is no minimum."""

        def operator(metric: DoubleArray, _block: Any) -> "PairOperator":
            return self._fusion(metric, lam, lam_fuse)

        def may_be_unbounded(S: DoubleArray) -> bool:
            return lam == 0 or any(map(is_indefinite, S))

        if lam == 0 and self.S.size:
            # With no L1 term, all the classes can grow along a null vector at no cost.
            needed = self.S if lam_fuse == 0 else [np.tensordot(self.c, self.S, 1)]
            if not all(map(interruptible(unpenalised), needed)):
                return None
        links = self._links(lam, lam_fuse, Interrupt())
        return self._solve_blocks(operator, may_be_unbounded, links, start, Interrupt())

    def refit(self, pattern: DoubleArray) -> JointSolution | None:
        """Maximise the likelihood with the zeros and ties of the precisions `pattern`.

        If it has no maximum, the gap stays infinite.
        """
        from fusedprox._kernels.covariance.joint_penalty import TieProjection

        def operator(metric: DoubleArray, block: Any) -> "PairOperator":
            return TieProjection(metric, pattern[block])

        links = np.abs(pattern).max(axis=0)
        return self._solve_blocks(
            operator, lambda _: False, links, pattern, Interrupt()
        )

    def lam_max(self, lam_fuse: float) -> float:
        """Return the least lam that leaves no edges, raised a little for rounding."""
        sizes = np.triu(self._links(0.0, lam_fuse, Interrupt()), 1)
        return float(sizes.max(initial=0)) * self.unit * (1 + 1e-12)

    def no_minimum(self, lam: float) -> ValueError:
        """Return the error for a `lam` at which the objective has no minimum."""
        if not any(map(interruptible(is_indefinite), self.S)):
            return ValueError(
                f"a covariance is singular, and lam = {lam:g} has no solution: use a "
                "positive lam"
            )
        # What is enough for each class alone is enough for any lam_fuse.
        steps = np.ones(self.S.shape[1] - 1)
        matrices = self.S * (self.c * self.unit)[:, None, None]
        enough = max(sufficient_lam(S, steps) for S in matrices)
        return ValueError(
            f"a covariance is not positive semidefinite, and at lam = {lam:g} the "
            f"objective has no minimum: lam = {enough:g} would do"
        )

    @interruptible
    def _links(self, lam: float, lam_fuse: float, interrupt: Interrupt) -> DoubleArray:
        """Return the largest magnitudes that the operator leaves of the c_k S_k.

        Where it leaves none the penalty can cancel the pair in every class. So their
        non-zeros link the variables into exactly the solution's components.
        """
        operator = self._fusion(np.ones(self.S.shape[:2]), lam, lam_fuse)
        left = operator.apply(self.c[:, None, None] * self.S, interrupt)
        return np.abs(left, out=left).max(axis=0)

    @cached_property
    def _fusion_class(self) -> type["Fusion"]:
        from fusedprox._kernels.covariance import joint_penalty

        n_classes, weights = len(self.S), self.graph.weights
        if n_classes <= joint_penalty.MAX_SUBSET_CLASSES:
            return joint_penalty.SubsetFusion
        if len(weights) and is_chain(self.graph):
            return joint_penalty.ChainFusion
        is_even = len(np.unique(weights)) <= 1
        if is_even and len(weights) in (0, math.comb(n_classes, 2)):
            return joint_penalty.CompleteFusion
        return joint_penalty.GraphFusion

    def _fusion(
        self, metric: DoubleArray, lam: float, lam_fuse: float
    ) -> "PairOperator":
        weights = self.graph.weights
        heaviest = float(weights.max(initial=0))
        lams = np.array([lam, lam_fuse * heaviest if heaviest else 0.0])
        lam, lam_fuse = scaled_weights(lams, self.unit).tolist()
        weights = weights / (heaviest or 1)
        return self._fusion_class(metric, lam, lam_fuse, self.graph.edges, weights)

    def _metric(self, variances: DoubleArray) -> DoubleArray:
        """Return the metric in which every entry has about the same curvature."""
        from fusedprox._kernels.covariance.joint_penalty import GraphFusion

        if self._fusion_class is GraphFusion:
            # The graph operator's weights are fixed, so it needs a product of factors.
            logs = np.log(variances)
            variances = np.exp(logs.mean(0) + logs.mean(1, keepdims=True) - logs.mean())
        return np.ascontiguousarray(np.sqrt(self.c)[:, None] * variances)

    @interruptible
    def _solve_blocks(
        self,
        operator: Callable[[DoubleArray, Any], "PairOperator"],
        may_be_unbounded: Callable[[DoubleArray], bool],
        links: DoubleArray,
        start: DoubleArray | None,
        interrupt: Interrupt,
    ) -> JointSolution | None:
        from fusedprox._kernels.covariance import joint

        n_classes, p, _ = self.S.shape
        variances = np.diagonal(self.S, axis1=1, axis2=2)
        precisions = np.zeros_like(self.S)
        precisions[:, range(p), range(p)] = 1 / variances
        gap, n_iter = 0.0, 0
        for members in independent_blocks(links, 0.0):
            check_block_memory(len(members), n_classes)
            block: Any = np.ix_(np.arange(n_classes), members, members)
            if len(members) == p:
                block = ...  # Slicing is much faster than indexing.
            S, x = self.S[block], (precisions if start is None else start)[block]
            prox = operator(self._metric(variances[:, members]), block)
            problem = joint.JointProblem(S, self.c, prox, self.tol)
            gradient = joint.JointGradient(problem, x.copy())
            gradient.run(self.max_iter, interrupt)
            if not problem.solved and problem.n_iter < self.max_iter:
                problem.may_be_unbounded = may_be_unbounded(S)
                joint.JointAdmm(problem, gradient.position).run(
                    self.max_iter, interrupt
                )
            precisions[block], block_gap = problem.result()
            is_doubtful = problem.may_be_unbounded and is_borderline(
                block_gap, problem.n_iter
            )
            if problem.is_unbounded or is_doubtful:
                return None
            gap, n_iter = gap + block_gap, max(n_iter, problem.n_iter)
        return JointSolution(precisions, gap, n_iter)
