"""Total variation on any graph."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._dask import is_lazy, map_over_batch
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_lam,
    check_choice,
    check_out,
    fill_unobserved,
)
from fusedprox._graph._argument import as_graph_of, beside
from fusedprox._graph._graph import is_chain
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.graph_tv.cda import CoordinateDescent
from fusedprox._operators._batch import (
    along,
    as_line_weights,
    as_lines,
    solve_weighted_lines,
)
from fusedprox._operators._graph_rows import GraphProblem, deliver, solve_rows
from fusedprox._operators._tv1d import solve_chains
from fusedprox._runtime._threads import run_ranges, thread_count
from fusedprox._runtime._warnings import warn_unconverged

_CDA_NANOSECONDS_AN_EDGE = 500


def prox_tv_graph(
    y: ArrayLike,
    graph: Any,
    lam: float,
    *,
    sample_weight: ArrayLike | None = None,
    l1: float = 0.0,
    solver: str = "exact",
    axis: int = -1,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Fuse neighbours on a graph: the generalized fused lasso.

    Minimises, with each edge counted once, ::

        ½ Σ_i s_i (x_i − y_i)² + lam Σ_(i,j) w_ij |x_i − x_j| + l1 Σ_i s_i |x_i|

    Parameters
    ----------
    y : array_like
        A value for each node: by name if it has the nodes' names as labels, and else in
        the order of ``Graph.nodes``. Each line along `axis` is a problem of its own. A
        Dask array gives a lazy result.
    graph : Graph, or a form of one
        The edges and their weights w: a `Graph`, a list or table of edges, a sparse or
        dense adjacency matrix, a dict of neighbours, or a graph of NetworkX, igraph or
        libpysal.
    lam : float
        The strength of the penalty, from 0 to infinity.
    sample_weight : float, or array_like of shape (n,) or that of y, optional
        The weights s, 1 by default. A node of weight zero has no data, and may be NaN.
        The exact solver gives it the lowest value that is optimal, which is a
        neighbour's, or 0 if its whole component has no data.
    l1 : float, default 0
        The strength of the L1 penalty, which sets small values to zero.
    solver : {"exact", "cda"}, default "exact"
        ``"exact"`` uses minimum cuts, and is right to rounding. ``"cda"`` is the
        coordinate descent of Ohishi et al. (2021), as published. It never moves part
        of a fused set, so it **can stop short of the minimum**, with no warning: see
        the last example.
    axis : int, default -1
        The axis of `y` that runs over the nodes.
    out : ndarray, optional
        Where to write the result. It has the result's shape and dtype, and may be `y`.
    n_threads : int, optional
        The most threads to use. By default, the cores that the process may use, capped
        by ``OMP_NUM_THREADS``. The result does not depend on it.

    Returns
    -------
    ndarray
        The minimiser, in the shape and order of `y`: float32 if `y` is, else float64.
        Fused entries are equal bit for bit, and zeros are exact.

    Warns
    -----
    ConvergenceWarning
        If ``"cda"`` is still moving after its last cycle.

    See Also
    --------
    GraphSolver : Many solves on one graph, with a certificate and the regions.
    prox_tv_grid : The same on an image or a volume.

    Examples
    --------
    >>> from fusedprox import Graph, prox_tv_graph
    >>> prox_tv_graph([0, 1, 2, 9], [(0, 1), (1, 2), (0, 2), (2, 3)], 1.5)
    array([1.5, 1.5, 1.5, 7.5])

    Coordinate descent stops at 19/6 here, where the minimum has 10/3 and 3:

    >>> y, grid = [5, 3, 5, 2, 2, 2], Graph.grid((2, 3))
    >>> prox_tv_graph(y, grid, 1).round(3)
    array([3.333, 3.333, 3.333, 3.   , 3.   , 3.   ])
    >>> prox_tv_graph(y, grid, 1, solver="cda").round(3)
    array([3.167, 3.167, 3.167, 3.167, 3.167, 3.167])
    """
    array, axis = as_lines(y, axis)
    lam, l1 = as_lam(lam), as_lam(l1, "l1")
    check_choice(solver, "solver", ("exact", "cda"))
    graph = as_graph_of(graph, y, "y", axis, array.shape[axis])
    sample_weight = beside(sample_weight, "sample_weight", y, axis, graph)
    if is_lazy(array):
        options = {
            "lam": lam,
            "sample_weight": sample_weight,
            "l1": l1,
            "solver": solver,
        }
        return map_over_batch(
            prox_tv_graph, array, axis, out, n_threads, graph=graph, **options
        )
    weights = as_line_weights(sample_weight, array, axis)
    array = fill_unobserved(array, "y", along(weights, array, axis))
    edge_weights = None if (graph.weights == 1).all() else graph.weights
    if solver == "exact" and lam > 0 and is_chain(graph):
        solve = partial(solve_chains, lam, edge_weights, l1, n_threads)
    else:
        method = solve_rows if solver == "exact" else _descend
        solve = partial(
            _solve_lines, method, graph.edges, edge_weights, lam, l1, n_threads
        )
    del graph  # frees the unit weights of a graph that was made here
    return solve_weighted_lines(solve, array, weights, axis, out)


def _solve_lines(
    method: Callable[[GraphProblem, DoubleArray, float, int | None], None],
    edges: NDArray[np.int32],
    edge_weights: DoubleArray | None,
    lam: float,
    l1: float,
    n_threads: int | None,
    y: FloatArray,
    weights: DoubleArray | None,
    axis: int,
    out: FloatArray | None,
) -> FloatArray:
    if out is not None:
        check_out(out, y)
    n = y.shape[axis]
    x = np.array(y.swapaxes(axis, -1), np.float64, order="C")
    rows = x.reshape(x.size // max(n, 1), n)
    method(GraphProblem(n, edges, edge_weights, weights), rows, lam, n_threads)
    return deliver(x.swapaxes(axis, -1), l1, y, out)


def _descend(
    problem: GraphProblem, rows: DoubleArray, lam: float, n_threads: int | None
) -> None:
    n, edges, edge_weights, weights = problem
    edge_weights = np.ones(len(edges)) if edge_weights is None else edge_weights
    weights = np.ones(n) if weights is None else weights
    converged = np.ones(len(rows), bool)

    def descend_range(start: int, stop: int, interrupt: Interrupt) -> None:
        descent = CoordinateDescent(edges, edge_weights, weights)
        for k in range(start, stop):
            converged[k] = descent.solve(rows[k].copy(), lam, rows[k], interrupt)

    nanoseconds = len(rows) * len(edges) * _CDA_NANOSECONDS_AN_EDGE
    run_ranges(
        descend_range, len(rows), thread_count(n_threads, len(rows), nanoseconds)
    )
    if not converged.all():
        message = 'solver="cda" was still moving after its last cycle: use "exact"'
        warn_unconverged(message)
