"""Fused lasso regression: takes out what is not penalised, and runs the kernel.

The functions here trust their input. X is a float64 array or a SciPy sparse matrix.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._moments import triangular_factor
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._graph._graph import Graph
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._runtime._interruptible import interruptible

_EPSILON = float(np.finfo(np.float64).eps)


class Data(NamedTuple):
    X: Any
    y: DoubleArray
    sample_weight: DoubleArray  # with a positive sum
    graph: Graph | None  # None for the plain chain
    fit_intercept: bool


@dataclass(frozen=True, eq=False)
class FusedLassoPath:
    """The fits of `fused_lasso_path`, one row for each alpha.

    Attributes
    ----------
    alphas : ndarray of shape (n_alphas,)
    coefs : ndarray of shape (n_alphas, n_features)
    intercepts : ndarray of shape (n_alphas,)
    gaps : ndarray of shape (n_alphas,)
        Bounds on how far each objective is above its minimum.
    n_iter : ndarray of shape (n_alphas,)
    converged : ndarray of bool, of shape (n_alphas,)

    Examples
    --------
    >>> from fusedprox.estimators import fused_lasso_path
    >>> fused_lasso_path([[1, 0], [0, 1], [1, 1]], [1, 3, 4], alphas=5)
    FusedLassoPath(n_alphas=5, n_features=2)
    """

    alphas: DoubleArray
    coefs: DoubleArray
    intercepts: DoubleArray
    gaps: DoubleArray
    n_iter: NDArray[np.intp]
    converged: NDArray[np.bool_]

    def __repr__(self) -> str:
        n_alphas, n_features = self.coefs.shape
        return f"FusedLassoPath({n_alphas=}, {n_features=})"


def trace_path(
    data: Data,
    alphas: DoubleArray,
    l1: float,
    tol: float,
    max_iter: int,
    start: DoubleArray | None = None,
) -> FusedLassoPath:
    """Solve from the largest alpha down, each from the last, or first from `start`."""
    K, p = len(alphas), data.X.shape[1]
    check_memory(8 * K * p, "the path", "ask for fewer alphas")
    coefs, intercepts, gaps = np.empty((K, p)), np.empty(K), np.empty(K)
    n_iter, converged = np.empty(K, np.intp), np.empty(K, bool)
    problem = None
    for k in np.argsort(-alphas, kind="stable"):
        if alphas[k] == 0 and l1 == 0:
            # Without its edges every feature is free: this is least squares.
            problem = _Problem(data._replace(graph=Graph([], p)), l1, 1)
        elif problem is None:
            problem = _Problem(data, l1, K, start)
        gaps[k], n_iter[k], converged[k] = problem.solve(alphas[k], tol, max_iter)
        coefs[k], intercepts[k] = problem.solution()
    return FusedLassoPath(alphas, coefs, intercepts, gaps, n_iter, converged)


def alpha_max(data: Data, l1: float, max_iter: int) -> float:
    """Return the least alpha at which each component of the graph has one value."""
    problem = _Problem(data, l1, 1)
    problem.solve(math.inf, 1e-12, max_iter)
    pull = problem.solver.correlation()
    # A pull that is only rounding would give alphas at which the fits chase it.
    size = math.sqrt(len(data.y)) + abs(problem.x_means) / problem.x_unit
    if np.all(abs(pull) <= 64 * _EPSILON * size * math.sqrt(2 * problem.null_loss)):
        return 0.0
    on_graph = GraphProblem(len(pull), problem.edges, problem.weights, None)
    (engine,) = on_graph.new_engines(1)
    at_zero = (problem.beta == 0) & (l1 > 0)
    low = engine.lam_max(np.where(at_zero, 0.0, pull))
    if not at_zero.any():
        return low * problem.penalty_unit

    # A component stays at zero for as long as its smoothed pull is within l1.
    def stays(alpha: float) -> bool:
        smoothed = np.empty_like(pull)
        engine.solve(pull, alpha, smoothed)
        return bool(abs(smoothed[at_zero]).max() <= l1 / problem.penalty_unit)

    high = low if stays(low) else engine.lam_max(pull)
    for _ in range(60):
        if high - low > 1e-4 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if stays(middle) else (middle, high)
    return high * problem.penalty_unit


class _Problem:
    """The data, weighted and in units near 1, with the free directions projected out.

    The intercept is free and so, without the L1 term, is the level of each component of
    the graph. Taking them out makes every residual a multiple of a dual-feasible point,
    and removes what is often the direction of highest curvature.
    """

    def __init__(
        self, data: Data, l1: float, n_solves: int, start: DoubleArray | None = None
    ) -> None:
        from fusedprox._kernels.glm.fused_lasso import FusedLassoSolver

        n, p = data.X.shape
        graph = Graph.chain(p) if data.graph is None else data.graph
        linked = graph.weights > 0
        self.edges, self.weights = graph.edges[linked], graph.weights[linked]
        anchors = np.empty(0, np.int32)
        self.components: NDArray[Any] | None = None
        if l1 == 0:
            self.components = _components(self.edges, p, data.graph is None)
            anchors = np.unique(self.components, return_index=True)[1].astype(np.int32)

        X, y, basis = self._standardise(data)
        self.null_loss = float(y @ y) / 2
        self.penalty_unit = self.x_unit * self.y_unit
        if l1 == 0:
            y, basis = self._remove_levels(X, y, basis, len(anchors))

        starts = rows = None
        if isinstance(X, np.ndarray):
            if n > 4 * p and p < 20 * n_solves:
                factor = triangular_factor(X, y)
                X, y = factor[:, :p], factor[:, p].copy()
            values = X.ravel("F")
        else:
            values = X.data
            starts, rows = X.indptr.astype(np.intp), X.indices.astype(np.intp)
        engine = None
        if data.graph is not None:
            (engine,) = GraphProblem(p, self.edges, self.weights, None).new_engines(1)
        self.solver = FusedLassoSolver(
            values, starts, rows, basis.ravel("F"), y, p, self.edges.ravel(),
            self.weights, anchors, engine, l1 / self.penalty_unit,
        )  # fmt: skip
        self.has_penalty = l1 > 0 or len(self.edges) > 0
        self.beta = np.zeros(p) if start is None else start * self.x_unit / self.y_unit

    @interruptible
    def _standardise(self, data: Data) -> tuple[Any, DoubleArray, DoubleArray]:
        """Return copies of X and y, and the direction yet to be taken out of X."""
        X, y = data.X, data.y
        n, p = X.shape
        shares = data.sample_weight / data.sample_weight.sum()
        roots = np.sqrt(shares)
        if not data.fit_intercept:
            self.x_means = np.zeros(p)
        elif isinstance(X, np.ndarray):
            # Not by NumPy's BLAS, whose threads would then spin beside the solver's.
            self.x_means = np.einsum("i,ij", shares, X)
        else:
            self.x_means = X.T @ shares
        self.y_mean = y @ shares if data.fit_intercept else 0.0
        y = (y - self.y_mean) * roots
        self.y_unit = _unit(y)
        if isinstance(X, np.ndarray):
            X = np.subtract(X, self.x_means, order="F")
            X *= roots[:, None]
            self.x_unit = _unit(X)
            X *= 1 / self.x_unit
            return X, y / self.y_unit, np.empty((n, 0))
        X = X.tocsc(copy=True)
        X.sum_duplicates()
        X.data *= roots[X.indices]
        self.x_unit = _unit(X.data)
        X.data /= self.x_unit
        return X, y / self.y_unit, roots[:, None][:, : int(data.fit_intercept)]

    @interruptible
    def _remove_levels(
        self, X: Any, y: DoubleArray, basis: DoubleArray, count: int
    ) -> tuple[DoubleArray, DoubleArray]:
        """Take what the components' levels can fit out of y, and out of X in place.

        For a sparse X it joins `basis` instead. Returns y and the basis.
        """
        from scipy.sparse import csr_array

        n, p = X.shape
        labels: Any = self.components
        check_memory(
            32 * (n + p) * min(n, count) + 8 * n * count,
            f"fitting {count:,} unpenalised groups of features",
            "use l1 > 0, or connect the graph",
        )
        members = csr_array((np.ones(p), labels, np.arange(p + 1)), shape=(p, count))
        if isinstance(X, np.ndarray):
            sums, squares = X @ members, np.einsum("ij,ij->j", X, X)
        else:
            sums, squares = (X @ members).toarray(), np.ravel(X.power(2).sum(0))
        sums -= basis @ (basis.T @ sums)
        # Features may sum to a constant, as shares do. What is left of such a sum is
        # rounding, in proportion to the features' sizes before they were centred.
        sizes = np.bincount(labels, np.sqrt(squares) + abs(self.x_means) / self.x_unit)
        sizes[sizes == 0] = 1
        left, spectrum, right = np.linalg.svd(sums / sizes, full_matrices=False)
        real = spectrum > 8 * _EPSILON * math.sqrt(max(n, p))
        levels = left[:, real]
        self.level_solver = right[real].T / spectrum[real] / sizes[:, None]
        self.level_targets, self.level_overlaps = levels.T @ y, (X.T @ levels).T
        if isinstance(X, np.ndarray):
            X -= (self.level_overlaps.T @ levels.T).T
            # The sums are now rounding, but of the X that was. Where little else is
            # left, the solver would fit that by moving a level without bound.
            X -= ((X @ members) / np.bincount(labels)).T[labels].T
        else:
            basis = np.hstack([basis, levels])
        return y - levels @ self.level_targets, basis

    def solve(self, alpha: float, tol: float, max_iter: int) -> tuple[float, int, bool]:
        """Return the gap, the number of steps and whether the gap met `tol`."""
        if not self.has_penalty or self.null_loss == 0:
            self.beta[:] = 0
            return 0.0, 1, True
        enough = tol * self.null_loss
        gap, n_iter = self.solver.solve(
            float(alpha) / self.penalty_unit, self.beta, enough, max_iter
        )
        return gap * self.y_unit**2, n_iter, gap <= enough

    def solution(self) -> tuple[DoubleArray, float]:
        """Return the coefficients and the intercept, in the units of the data."""
        beta = self.beta
        if self.components is not None:
            unexplained = self.level_targets - self.level_overlaps @ beta
            beta = beta + (self.level_solver @ unexplained)[self.components]
        coef = beta * (self.y_unit / self.x_unit)
        return coef, float(self.y_mean - self.x_means @ coef)


def _unit(array: DoubleArray) -> float:
    """Return a power of two near the largest magnitude."""
    largest = max(array.max(initial=0), -array.min(initial=0))
    return math.ldexp(1.0, max(math.frexp(largest)[1], -500))


def _components(edges: NDArray[np.int32], p: int, is_chain: bool) -> NDArray[Any]:
    if is_chain:
        return np.zeros(p, np.int32)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    adjacency = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(p, p))
    return connected_components(adjacency, directed=False)[1]
