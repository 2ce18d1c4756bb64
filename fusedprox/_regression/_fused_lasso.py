"""Fused lasso regression: its penalty, its path and the start of its grid.

The functions here trust their input. X is a float64 array or a SciPy sparse matrix.
"""

import math
from functools import cache, partial

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._components import components_of, without_idle_edges
from fusedprox._graph._graph import Graph
from fusedprox._operators._graph_rows import GraphProblem
from fusedprox._regression._linear import Data, LinearProblem
from fusedprox._regression._path import FusedLassoPath, LinearFit, follow_path

_EPSILON = float(np.finfo(np.float64).eps)


def trace_path(
    data: Data,
    alphas: DoubleArray,
    l1: float,
    tol: float,
    max_iter: int,
    start: DoubleArray | None = None,
) -> FusedLassoPath:
    """Solve from the largest alpha down, each from the last, or first from `start`."""
    problem = cache(partial(_new_problem, data, l1, len(alphas), start))

    def solve(alpha: float) -> LinearFit:
        if alpha == 0 and l1 == 0:
            return fit_unpenalised(data, tol, max_iter)
        return problem().solve(alpha, tol, max_iter)

    return follow_path(solve, alphas, data.X.shape[1])


def fit_unpenalised(data: Data, tol: float, max_iter: int) -> LinearFit:
    """Minimise the loss alone. Without edges, each feature is a free component."""
    apart = data._replace(graph=Graph([], data.X.shape[1]))
    return _new_problem(apart, 0.0, 1).solve(0.0, tol, max_iter)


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
        components = components_of(p, edges)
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
    graph = without_idle_edges(graph)
    return graph.edges, graph.weights
