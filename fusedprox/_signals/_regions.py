"""Regions on a graph: those of a total-variation fit, merged while that pays.

The criterion of a chain is no use alone here. Among the many connected sets of a graph,
some ragged one always fits the noise well enough to pay one penalty. So the search
starts from total variation, which keeps borders short, and borders pay for length.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._graph._components import components_of
from fusedprox._graph._graph import Graph
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.signals.cells import merge_regions
from fusedprox._operators._graph import prox_tv_graph
from fusedprox._signals._columns import (
    BINOMIAL,
    BIWEIGHT,
    POISSON,
    Columns,
    Partition,
    Request,
    levels_of,
    usual_penalty,
)
from fusedprox._signals._tv_fit import fit_robust

# The lam of the starting fit, in standard deviations of the noise, on a square grid.
_LAM = 1.0
# The deviance that an edge of a border costs there, at the usual penalty.
_EDGE_COST = 1.25
# The lam of the absolute loss that shows the outliers. It removes up to a 2 × 2 block.
_ROBUST_LAM = 0.6
# Where the start has too few regions for `n_segments`, lam falls by these shares.
_RETRIES = (1.0, 0.25, 0.0)


def partition_graph(
    data: Columns, graph: Graph, request: Request, n_threads: int | None
) -> Partition:
    """Partition the nodes into connected regions. All edges have positive weights."""
    graph = _scaled_like_a_grid(graph)
    if data.loss == BIWEIGHT:
        pilots = [
            fit_robust(y.copy(), _relative(weights), graph, _ROBUST_LAM, False, 0.5)
            for y, weights in zip(data.values.T, data.weights.T, strict=True)
        ]
        # A component without data has no finite fit.
        data = data.without_outliers(np.where(data.weights.T > 0, pilots, 0.0).T)
    n, p = data.values.shape
    usual = usual_penalty(max(n, 2), p, on_chain=False)
    # A lower penalty asks for finer regions than the usual start has.
    strength = _LAM * math.sqrt(min(request.penalty / usual, 1))
    target = request.n_segments
    for share in _RETRIES:
        cells = _fused_cells(data, graph, share * strength, n_threads)
        labels = _merge(data, graph, cells, request)
        count = int(labels.max()) + 1
        if target is None or count == target:
            return Partition(labels, levels_of(data.pooled(labels, count)), False)
        if count > target:
            raise ValueError(
                f"n_segments is {target}, but the graph has {count} separate components"
            )
    raise ValueError(
        f"n_segments is {target}, but only {count} regions of at least min_size = "
        f"{request.min_size} nodes were found"
    )


def _scaled_like_a_grid(graph: Graph) -> Graph:
    """Scale the weights to a mean of 1, or to a mean of 4 a node if that is less."""
    if graph.n_edges == 0:
        return graph
    degree = 2 * graph.n_edges / np.count_nonzero(np.bincount(graph.edges.ravel()))
    weights = _relative(graph.weights) * min(4 / degree, 1.0)
    return Graph._from_canonical(graph.edges, weights, range(graph.n_nodes))


def _relative(weights: DoubleArray) -> DoubleArray:
    return weights / weights[weights > 0].mean() if weights.any() else weights + 1


def _fused_cells(
    data: Columns, graph: Graph, strength: float, n_threads: int | None
) -> NDArray[Any]:
    """Label the connected sets on which the fit of every column is constant."""
    n = graph.n_nodes
    if strength == 0:
        return np.arange(n)
    tails, heads = graph.edges.T
    fused = np.ones(graph.n_edges, bool)
    for y, weights in zip(data.values.T, data.weights.T, strict=True):
        if not weights.any():
            continue
        # The variance of a typical node's weight times its value.
        variance, mean = weights[weights > 0].mean(), np.average(y, weights=weights)
        if data.loss in (POISSON, BINOMIAL):
            variance *= mean * max(1 - mean, 0) if data.loss == BINOMIAL else mean
        lam = strength * math.sqrt(variance)
        x = prox_tv_graph(y, graph, lam, sample_weight=weights, n_threads=n_threads)
        fused &= x[tails] == x[heads]
    return components_of(n, graph.edges[fused])


def _merge(
    data: Columns, graph: Graph, cells: NDArray[Any], request: Request
) -> NDArray[np.intp]:
    """Merge the cells, and number the regions by their first nodes."""
    count = int(cells.max()) + 1
    pooled, ends = data.pooled(cells, count), cells[graph.edges]
    between = ends[:, 0] != ends[:, 1]
    roots = merge_regions(
        pooled.weights,
        pooled.values,
        np.bincount(cells[data.weights.any(axis=1)], minlength=count),
        ends[between],
        graph.weights[between],
        data.loss,
        math.inf if request.n_segments else request.penalty,
        _EDGE_COST / usual_penalty(max(len(cells), 2), 1, on_chain=False),
        request.n_segments or 1,
        request.min_size,
        Interrupt(),
    )
    _, first, labels = np.unique(roots[cells], return_index=True, return_inverse=True)
    return first.argsort().argsort()[labels]
