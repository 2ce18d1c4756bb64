"""The data of convex clustering, checked."""

from typing import Any

from numpy.typing import ArrayLike

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_rows,
    as_sample_weight,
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
    points = as_rows(X)
    check_index_width(len(points), "rows in X")
    check_memory(20 * points.size, "sorting X", "cluster its columns in groups")
    if graph is not None:
        graph = as_graph_of(graph, X, "X", 0, len(points))
    sample_weight = beside(sample_weight, "sample_weight", X, 0, graph)
    weights = as_sample_weight(sample_weight, len(points))
    return fill_with_means(points, "X", weights, 0), weights, graph
