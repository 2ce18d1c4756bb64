"""The data of convex clustering, checked."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_rows,
    as_sample_weight,
    check_finite,
    check_index_width,
    check_memory,
)
from fusedprox._graph._argument import as_graph_of, beside
from fusedprox._graph._graph import Graph
from fusedprox._operators._complete import fill_with_means


def as_points(
    X: ArrayLike, sample_weight: ArrayLike | None, graph: Any = None
) -> tuple[FloatArray, DoubleArray | None, Graph | None]:
    """Return `X` as a finite (n, p) array, and the weights and graph of its rows."""
    points, weights, graph = _read(X, sample_weight, graph)
    try:
        return fill_with_means(points, "X", weights, 0), weights, graph
    except ValueError as error:
        if not np.isnan(points if weights is None else points[weights > 0]).any():
            raise
        raise ValueError(
            f'{error}; clusterpath(..., missing="ignore") takes missing cells'
        ) from None


def as_incomplete_points(
    X: ArrayLike, sample_weight: ArrayLike | None, graph: Any
) -> tuple[FloatArray, DoubleArray | None, Graph | None, NDArray[np.bool_] | None]:
    """Do as `as_points` does with NaN as its column's mean; add which are not."""
    points, weights, graph = _read(X, sample_weight, graph)
    observed = ~np.isnan(points)
    row_weights = np.ones(len(points)) if weights is None else weights
    if observed[row_weights > 0].all():
        return fill_with_means(points, "X", weights, 0), weights, graph, None
    cell_weights = observed * row_weights[:, None]
    if not (totals := cell_weights.sum(axis=0)).all():
        raise ValueError(
            f"column {totals.argmin()} of X has no observed cell of positive weight: "
            "drop it"
        )
    data = np.where(cell_weights > 0, points, 0)
    check_finite(data, "X")
    means = (data * (cell_weights / totals)).sum(axis=0).astype(points.dtype)
    points = np.where(np.isfinite(points), points, means)
    check_finite(points, "X")
    return points, weights, graph, observed


def _read(
    X: ArrayLike, sample_weight: ArrayLike | None, graph: Any
) -> tuple[FloatArray, DoubleArray | None, Graph | None]:
    points = as_rows(X)
    check_index_width(len(points), "rows in X")
    check_memory(20 * points.size, "sorting X", "cluster its columns in groups")
    if graph is not None:
        graph = as_graph_of(graph, X, "X", 0, len(points))
    sample_weight = beside(sample_weight, "sample_weight", X, 0, graph)
    return points, as_sample_weight(sample_weight, len(points)), graph
