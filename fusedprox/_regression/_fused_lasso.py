"""Fused lasso regression: its penalty, its path and the start of its grid.

The functions here trust their input. X is a float64 array or a SciPy sparse matrix.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._graph._graph import Graph
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._regression._linear import Data, LinearProblem

_EPSILON = float(np.finfo(np.float64).eps)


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
            problem = _new_problem(data._replace(graph=Graph([], p)), l1, 1)
        elif problem is None:
            problem = _new_problem(data, l1, K, start)
        gaps[k], n_iter[k], converged[k] = problem.solve(alphas[k], tol, max_iter)
        coefs[k], intercepts[k] = problem.solution()
    return FusedLassoPath(alphas, coefs, intercepts, gaps, n_iter, converged)


def alpha_max(data: Data, l1: float, max_iter: int) -> float:
    """Return the least alpha at which each component of the graph has one value."""
    problem = _new_problem(data, l1, 1)
    problem.solve(math.inf, 1e-12, max_iter)
    descent = problem.solver.correlation()
    # A gradient that is only rounding would give alphas at which the fits chase it.
    size = math.sqrt(len(data.y)) + abs(problem.x_means) / problem.x_unit
    if np.all(abs(descent) <= 64 * _EPSILON * size * math.sqrt(2 * problem.null_loss)):
        return 0.0
    on_graph = GraphProblem(len(descent), *_positive_edges(data), None)
    (engine,) = on_graph.new_engines(1)
    at_zero = (problem.beta == 0) & (l1 > 0)
    low = engine.lam_max(np.where(at_zero, 0.0, descent))
    if not at_zero.any():
        return low * problem.penalty_unit

    # A component stays at zero for as long as its smoothed gradient is within l1.
    def stays(alpha: float) -> bool:
        smoothed = np.empty_like(descent)
        engine.solve(descent, alpha, smoothed)
        return bool(abs(smoothed[at_zero]).max() <= l1 / problem.penalty_unit)

    high = low if stays(low) else engine.lam_max(descent)
    for _ in range(60):
        if high - low > 1e-4 * high:
            middle = (low + high) / 2
            low, high = (low, middle) if stays(middle) else (middle, high)
    return high * problem.penalty_unit


def _new_problem(
    data: Data, l1: float, n_solves: int, start: DoubleArray | None = None
) -> LinearProblem:
    from fusedprox._kernels.glm.fused_penalty import FusedPenalty

    p = data.X.shape[1]
    edges, weights = _positive_edges(data)
    components, anchors = None, np.empty(0, np.int32)
    if l1 == 0:
        components = _components(edges, p, data.graph is None)
        anchors = np.unique(components, return_index=True)[1].astype(np.int32)
    engine = None
    if data.graph is not None:
        (engine,) = GraphProblem(p, edges, weights, None).new_engines(1)
    # Without edges the components' levels are the whole fit, and β stays at zero.
    l1 = l1 or (0 if len(edges) else math.inf)
    return LinearProblem(
        data,
        lambda unit: FusedPenalty(p, edges, weights, anchors, engine, l1 / unit),
        n_solves,
        components=components,
        start=start,
    )


def _positive_edges(data: Data) -> tuple[NDArray[np.int32], DoubleArray]:
    graph = Graph.chain(data.X.shape[1]) if data.graph is None else data.graph
    linked = graph.weights > 0
    return graph.edges[linked], graph.weights[linked]


def _components(edges: NDArray[np.int32], p: int, is_chain: bool) -> NDArray[Any]:
    if is_chain:
        return np.zeros(p, np.int32)
    from scipy.sparse import coo_array
    from scipy.sparse.csgraph import connected_components

    adjacency = coo_array((np.ones(len(edges)), tuple(edges.T)), shape=(p, p))
    return connected_components(adjacency, directed=False)[1]
