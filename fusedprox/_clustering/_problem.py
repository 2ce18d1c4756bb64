"""A checked clustering problem on any graph, as the general methods receive it."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, FloatArray
from fusedprox._graph._components import without_idle_edges
from fusedprox._graph._graph import Graph


class Problem(NamedTuple):
    """The points, and the pairs of them that have a positive weight."""

    points: FloatArray
    sample_weight: DoubleArray | None
    #: None for all pairs, which weigh the products of their sample weights.
    edges: NDArray[np.int32] | None
    weights: DoubleArray
    norm: int
    #: Which cells of `points` hold data, or None if all do.
    observed: NDArray[np.bool_] | None = None

    @classmethod
    def of(
        cls,
        points: FloatArray,
        sample_weight: DoubleArray | None,
        graph: Graph | None,
        norm: int,
    ) -> "Problem":
        if graph is None or (
            sample_weight is None
            and graph.n_edges == math.comb(len(points), 2)
            and np.all(graph.weights == 1)
        ):
            return cls(points, sample_weight, None, np.empty(0), norm)
        graph = without_idle_edges(graph)
        return cls(points, sample_weight, graph.edges, graph.weights, norm)

    @property
    def n_edges(self) -> int:
        n = len(self.points)
        return math.comb(n, 2) if self.edges is None else len(self.edges)

    @property
    def row_weights(self) -> DoubleArray:
        weights = self.sample_weight
        return np.ones(len(self.points)) if weights is None else weights

    def fit_weights(self, j: int) -> DoubleArray:
        """Return the weight of each cell of column j in the squared error."""
        weights = self.row_weights
        return weights if self.observed is None else weights * self.observed[:, j]

    def listed(self, lams: DoubleArray) -> tuple[Graph, DoubleArray]:
        """Return the pairs as a graph, and `lams` in the units of its weights."""
        n, edges, weights = len(self.points), self.edges, self.weights
        if edges is None:
            edges = Graph.complete(n).edges
            # The product of two small sample weights would underflow.
            unit = math.ldexp(0.5, math.frexp(self.row_weights.max(initial=0))[1])
            weights = self.row_weights[edges[:, 0]] * (
                self.row_weights[edges[:, 1]] / unit
            )
            with np.errstate(over="ignore"):
                lams = lams * unit
        return Graph._from_canonical(edges, weights, range(n)), lams

    def column(self, j: int) -> DoubleArray:
        return np.array(self.points[:, j], np.float64)

    def empty_centroids(self, n_lams: int) -> FloatArray:
        """Return a (K, n, p) array in which each column is contiguous."""
        n, p = self.points.shape
        return np.empty((n_lams, p, n), self.points.dtype).transpose(0, 2, 1)

    def early_lam(self) -> float:
        """Return a lam by which about a tenth of the pairs, at most, can have fused."""
        n = len(self.points)
        if self.edges is None:
            # Neighbours in each sorted column stand for all the pairs.
            steps = np.diff(np.sort(self.points.astype(np.float64), axis=0), axis=0)
            lams = steps.ravel() / (2 * self.row_weights.sum())
        else:
            # A centroid is within lam times its node's speed of its row.
            tails, heads = self.edges.T
            degree = np.bincount(self.edges.ravel(), self.weights.repeat(2), n)
            with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
                speed = degree / self.row_weights
                lams = self._distances(tails, heads) / (speed[tails] + speed[heads])
        lams = lams[(lams > 0) & np.isfinite(lams)]
        return float(np.quantile(lams, 0.1, method="lower")) if len(lams) else math.inf

    def merge_lams(self) -> DoubleArray:
        """Return a rough lam for each merge on a graph whose weights vary widely.

        Two rows alone fuse at their distance over their edge's weight, times their
        reduced sample weight. The merges follow a minimum spanning tree of those lams.
        """
        from scipy.sparse import csr_array
        from scipy.sparse.csgraph import minimum_spanning_tree

        tails, heads = np.asarray(self.edges).T
        with np.errstate(divide="ignore", over="ignore"):
            reduced = 1 / (1 / self.row_weights[tails] + 1 / self.row_weights[heads])
            lams = reduced * self._distances(tails, heads) / self.weights
        # SciPy takes a zero for no edge.
        lams = np.clip(lams, np.finfo(float).tiny, np.finfo(float).max)
        shape = (len(self.points),) * 2
        return minimum_spanning_tree(
            csr_array((lams, (tails, heads)), shape=shape)
        ).data

    def _distances(
        self, tails: NDArray[np.int32], heads: NDArray[np.int32]
    ) -> DoubleArray:
        """Return the largest difference in any column between each pair of rows."""
        distances = np.zeros(len(tails))
        for column in map(self.column, range(self.points.shape[1])):
            distances = np.maximum(distances, np.abs(column[tails] - column[heads]))
        return distances

    def late_lam(self) -> float:
        """Return a lam by which each connected component is sure to be one cluster."""
        highest, lowest = self.points.max(axis=0), self.points.min(axis=0)
        diameter = math.hypot(*np.subtract(highest, lowest, dtype=np.float64))
        if self.edges is None:
            return diameter / float(self.row_weights.sum())
        # Any one edge can then carry all the flow.
        return diameter * float(self.row_weights.sum()) / float(self.weights.min())


def normalised(points: NDArray[np.floating]) -> tuple[DoubleArray, DoubleArray, float]:
    """Return X of order one, with ``X * unit + origin`` equal to `points` exactly."""
    X = np.array(points, np.float64, order="C")
    low, high = X.min(axis=0), X.max(axis=0)
    # Subtraction is exact between numbers within a factor of two of each other.
    origin = np.where((high <= 2 * low) | (low >= 2 * high), low, 0.0)
    X -= origin
    unit = math.ldexp(1.0, math.frexp(np.abs(X).max())[1])
    return X / unit, origin, unit
