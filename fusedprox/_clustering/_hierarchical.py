"""From a tree on nearest neighbours to a label for every row."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._clustering._agglomerate import agglomerate
from fusedprox._clustering._cuts import Dendrogram, last_cut
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import DoubleArray
from fusedprox._graph._graph import Graph
from fusedprox._kernels.clustering.agglomeration import cluster_totals
from fusedprox._kernels.clustering.partition import label_equal_rows

Indices = NDArray[np.intp]
#: Returns the index of the nearest of the first rows to each of the second.
Nearest = Callable[[DoubleArray, DoubleArray], Indices]

# The least size of a cluster is a share of their mean size. A count of clusters is
# judged at the usual share, and the cut is then tried at each of the others too.
_USUAL_SHARE = 0.1
_SHARES = (0.4, 0.2, 0.1, 0.05)
# A count is chosen among those up to this one, of clusters with at least so many rows.
_MOST_CLUSTERS = 100
_FEWEST_ROWS = 3
# A count that spans a smaller ratio of lams than this only lies between tied merges.
_LEAST_RATIO = 1.01


class Cut(NamedTuple):
    n_merges: int
    #: Every row has a label. The `core` rows were in a large cluster at the cut.
    labels: Indices
    core: NDArray[np.bool_]


def distinct_rows(
    X: DoubleArray, weights: DoubleArray, nearest: Nearest
) -> tuple[DoubleArray, DoubleArray, Indices]:
    """Return the distinct rows of positive weight, their weights, and each row's own.

    They are sorted, so that the order of `X` cannot matter. A row of weight zero goes
    with the nearest of them.
    """
    kept = weights > 0
    rows = X[kept]
    groups = label_equal_rows(rows)
    points = np.empty((groups.max() + 1, X.shape[1]))
    points[groups] = rows
    order = np.lexsort(points.T[::-1])
    points, source = points[order], np.empty(len(X), np.intp)
    source[kept] = np.argsort(order)[groups]
    if not kept.all():
        source[~kept] = nearest(points, X[~kept])
    return points, np.asarray(np.bincount(source, weights), np.float64), source


def linkage_of_rows(linkage: DoubleArray, source: Indices) -> DoubleArray:
    """Extend a linkage of distinct rows to all rows: copies merge first, at zero."""
    n, rows = len(source), np.argsort(source, kind="stable")
    is_copy = np.append(False, np.diff(source[rows]) == 0)
    n_copies = np.count_nonzero(is_copy)
    # The cluster of each sorted row and its earlier copies.
    clusters = np.where(is_copy, n + is_copy.cumsum() - 1, rows)
    is_last = np.append(~is_copy[1:], True)
    renumbered = np.append(clusters[is_last], np.arange(n + n_copies, 2 * n - 1))
    full = np.zeros((n - 1, 4))
    full[:n_copies, 0], full[:n_copies, 1] = rows[is_copy], clusters[:-1][is_copy[1:]]
    full[n_copies:, :2] = renumbered[linkage[:, :2].astype(np.intp)]
    full[n_copies:, 2] = linkage[:, 2]
    full[:, :2].sort(axis=1)
    full[:, 3] = cluster_totals(full, np.ones(n))[n:]
    return full


class NeighborTree:
    """The tree of distinct rows on their nearest neighbours, and its cuts."""

    def __init__(
        self,
        points: DoubleArray,
        weights: DoubleArray,
        n_neighbors: int,
        norm: int,
        n_threads: int | None,
        progress: bool,
    ) -> None:
        graph = Graph.knn(points, n_neighbors, phi="local")
        # Copies of a row would each have had edges of their own.
        roots = np.sqrt(weights)
        pair_weights = graph.weights * roots[graph.edges].prod(axis=1)
        problem = Problem(points, weights, graph.edges, pair_weights, norm)
        self.dendrogram = Dendrogram.of(
            agglomerate(problem, n_threads, progress), weights
        )
        self.points, self.edges, self.pair_weights = points, graph.edges, pair_weights
        self.total = float(weights.sum())
        self.neighborhood = (n_neighbors + 1) * self.total / len(points)

    def most_stable_count(self, min_size: float | None) -> int:
        """Return the count of large clusters that spans the greatest ratio of lams."""
        linkage, weights = self.dendrogram.linkage, self.dendrogram.row_sizes
        count = _longest_count(self.dendrogram, min_size)
        if count == 1 and min_size is None:
            # One row may be so heavy that no other cluster is large beside it.
            count = _longest_count(Dendrogram.of(linkage, np.ones(len(weights))), None)
        if count == 1:
            # A few rows with many copies each are clusters before anything merges.
            heavy = np.count_nonzero(weights >= (min_size or _FEWEST_ROWS))
            count = int(heavy) if 1 < heavy <= _MOST_CLUSTERS else 1
        return count

    def cut(self, n_clusters: int, min_size: float, nearest: Nearest) -> Cut:
        """Cut at the last lam with so many large clusters, or else with the most."""
        n_merges = last_cut(self.dendrogram.counts(min_size), n_clusters)
        labels = self.dendrogram.labels(n_merges, min_size)
        core, points = labels >= 0, self.points
        if not core.all():
            labels[~core] = labels[core][nearest(points[core], points[~core])]
        return Cut(n_merges, labels, core)

    def best_cut(self, n_clusters: int, nearest: Nearest) -> Cut:
        """Choose the least size of a cluster, and cut.

        A small size admits slivers, and a large one splits a true cluster in place of
        a small one. The size with the least normalised cut over that size wins: to
        halve the size, the clusters must be twice as well separated.
        """
        mean = self.total / n_clusters
        # A cluster that is no larger than a neighbourhood is cut off by chance.
        floor = min(self.neighborhood, _USUAL_SHARE * mean)
        sizes: dict[int, float] = {}
        for size in (max(share * mean, floor) for share in _SHARES):
            counts = self.dendrogram.counts(size)
            if counts[n_merges := last_cut(counts, n_clusters)] == n_clusters:
                sizes.setdefault(n_merges, size)
        if not sizes:
            lightest = self.dendrogram.row_sizes.min()
            while size > lightest and self.dendrogram.counts(size).max() < n_clusters:
                size /= 2
            return self.cut(n_clusters, size, nearest)
        cuts = [(self.cut(n_clusters, size, nearest), size) for size in sizes.values()]
        return min(cuts, key=lambda pair: self._normalised_cut(pair[0]) / pair[1])[0]

    def _normalised_cut(self, cut: Cut) -> float:
        """Sum, over the clusters, the share of their edges' weight that leaves them."""
        ends, weights = cut.labels[self.edges], self.pair_weights
        leaves = ends[:, 0] != ends[:, 1]
        volumes = np.bincount(ends.ravel(), weights.repeat(2))
        leaving = np.bincount(
            ends[leaves].ravel(), weights[leaves].repeat(2), len(volumes)
        )
        return float((leaving / np.maximum(volumes, np.finfo(float).tiny)).sum())


def _longest_count(tree: Dendrogram, min_size: float | None) -> int:
    """Return the count above 1 that lasts longest between merges, or 1 if none does."""
    heights, sizes = tree.linkage[:, 2], tree.row_sizes
    total, fewest = sizes.sum(), _FEWEST_ROWS * sizes.min()
    best, longest = 1, np.log(_LEAST_RATIO)
    for k in range(2, min(_MOST_CLUSTERS, len(sizes)) + 1):
        size = min_size or max(_USUAL_SHARE * total / k, fewest)
        (cuts,) = np.nonzero(tree.counts(size)[1:-1] == k)
        cuts = cuts[heights[cuts] > 0]
        span = (np.log(heights[cuts + 1]) - np.log(heights[cuts])).sum()
        if span > longest:
            best, longest = k, span
    return best
