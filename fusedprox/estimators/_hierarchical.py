"""Hierarchical convex clustering as a scikit-learn estimator."""

from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.neighbors import NearestNeighbors
from sklearn.utils.validation import check_is_fitted, validate_data

from fusedprox._clustering._cuts import lam_of_cut
from fusedprox._clustering._hierarchical import (
    NeighborTree,
    distinct_rows,
    linkage_of_rows,
)
from fusedprox._clustering._problem import normalised
from fusedprox._data._labels import check_row_order
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_sample_weight,
    check_choice,
    check_finite,
)
from fusedprox._runtime._warnings import warn
from fusedprox.estimators._checks import fitting, refuse_unreadable

# Queries go in batches of about this many products, between which Ctrl-C is heard.
_PRODUCTS_A_BATCH = 10**9


class HierarchicalConvexClustering(ClusterMixin, BaseEstimator):
    """Cluster by the tree of convex clustering on nearest neighbours.

    As lam grows, clusters merge and never split under the objective ::

        ½ Σ_i s_i ‖a_i − x_i‖² + lam Σ_(i,j) √(s_i s_j) w_ij ‖a_i − a_j‖_norm

    where w is ``Graph.knn(X, n_neighbors, phi="local")`` on the distinct samples, and s
    is their total weight. The tree is cut at the largest lam at which `n_clusters`
    clusters each hold `min_cluster_size` samples. Every other sample then gets the
    label of the nearest sample in one of those. No seed or start matters.

    Parameters
    ----------
    n_clusters : int, optional
        The clusters wanted. By default, the count from 2 to 100 that lasts over the
        greatest ratio of lams; that favours the coarsest clear structure.
    n_neighbors : int, default 10
        The neighbours that each sample attracts.
    norm : {1, 2}, default 1
        2 is slower, but does not depend on how the data is rotated.
    min_cluster_size : int or "auto", default "auto"
        The samples, or the weight, that a cluster must hold at the cut. "auto" tries 5%
        to 40% of an equal share, and takes a smaller size where that separates the
        clusters far better, or where no other gives `n_clusters`.
    n_threads : int, optional
        The most threads to use: see `fusedprox.cluster_tree`.
    progress : bool, default False
        Whether to show a progress bar, which needs tqdm.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each sample's cluster, numbered from the largest.
    n_clusters_ : int
        The clusters found.
    linkage_ : ndarray of shape (n_samples - 1, 4)
        The whole tree in the format of `scipy.cluster.hierarchy`, with heights in lam.
    lam_ : float
        The height of the cut.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Warns
    -----
    UserWarning
        If no cut gives `n_clusters`: there are too few distinct samples, or
        `min_cluster_size` is too large.

    See Also
    --------
    fusedprox.cluster_tree : The tree on any graph.
    fusedprox.plot.dendrogram : Draws the tree, the cut and the clusters.

    Examples
    --------
    >>> from sklearn.datasets import make_moons
    >>> from fusedprox.estimators import HierarchicalConvexClustering
    >>> X, _ = make_moons(200, noise=0.05, random_state=0)
    >>> model = HierarchicalConvexClustering().fit(X)
    >>> model.n_clusters_
    2
    >>> model.predict([[-1, 0.1], [2, 0.4]])
    array([0, 1])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        n_neighbors: int = 10,
        norm: int = 1,
        min_cluster_size: int | Literal["auto"] = "auto",
        n_threads: int | None = None,
        progress: bool = False,
    ) -> None:
        self.n_clusters = n_clusters
        self.n_neighbors = n_neighbors
        self.norm = norm
        self.min_cluster_size = min_cluster_size
        self.n_threads = n_threads
        self.progress = progress

    def fit(
        self, X: Any, y: Any = None, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Cluster the rows of `X`.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The samples. The features should be on comparable scales.
        y : ignored
        sample_weight : array_like of shape (n_samples,), optional
            A whole weight acts as that many copies. A sample of weight zero takes no
            part in the fit, and gets the label of the nearest sample that does.

        Returns
        -------
        self
        """
        with fitting(self):
            check_row_order(X=X, sample_weight=sample_weight)
            self._fit(self._checked(X, reset=True), sample_weight)
        return self

    def predict(self, X: Any) -> NDArray[np.intp]:
        """Return the cluster of the nearest sample that was in one at the cut.

        Parameters
        ----------
        X : array_like of shape (n_samples, n_features)
            The rows to label. Those that were fitted get their `labels_`.

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self)
        return self._core_labels[_nearest(self._core, self._checked(X, reset=False))]

    def _checked(self, X: Any, reset: bool) -> DoubleArray:
        refuse_unreadable(X, "X")
        rows: DoubleArray = validate_data(self, X, dtype=np.float64, reset=reset)
        check_finite(rows, "X")
        return rows

    def _fit(self, X: DoubleArray, sample_weight: ArrayLike | None) -> None:
        count, min_size = self.n_clusters, None
        if count is not None:
            count = as_count(count, "n_clusters", minimum=1)
            if count > len(X):
                raise ValueError(f"n_clusters={count} exceeds n_samples={len(X)}")
        n_neighbors = as_count(self.n_neighbors, "n_neighbors", minimum=1)
        check_choice(self.norm, "norm", (1, 2))
        weights = as_sample_weight(sample_weight, len(X))
        weights = np.ones(len(X)) if weights is None else weights
        if not weights.any():
            raise ValueError("sample_weight must not be all zero")
        if isinstance(self.min_cluster_size, str):
            check_choice(self.min_cluster_size, "min_cluster_size", ("auto",))
        else:
            min_size = as_count(self.min_cluster_size, "min_cluster_size", minimum=1)
            if min_size > weights.sum():
                raise ValueError(
                    f"min_cluster_size={min_size} exceeds the samples' total weight, "
                    f"{weights.sum():g}"
                )

        points, weights, source = distinct_rows(X, weights, _nearest)
        tree = NeighborTree(
            points, weights, n_neighbors, self.norm, self.n_threads, self.progress
        )
        count = count or tree.most_stable_count(min_size)
        if min_size is None:
            n_merges, labels, core = tree.best_cut(count, _nearest)
        else:
            n_merges, labels, core = tree.cut(count, min_size, _nearest)
        largest_first = np.argsort(-np.bincount(labels, weights), kind="stable")
        labels = np.argsort(largest_first)[labels]

        self.labels_, self.n_clusters_ = labels[source], len(largest_first)
        self.linkage_ = linkage_of_rows(tree.dendrogram.linkage, source)
        self.lam_ = lam_of_cut(tree.dendrogram.linkage, n_merges)
        self._core, self._core_labels = points[core], labels[core]
        if self.n_clusters_ < count:
            reason = f"no more reach min_cluster_size={min_size} at one lam"
            if len(points) < count:
                reason = f"only {len(points)} distinct samples have any weight"
            warn(
                f"found {self.n_clusters_} of the {count} clusters asked for: {reason}"
            )


def _nearest(rows: DoubleArray, queries: DoubleArray) -> NDArray[np.intp]:
    """Return the index of the nearest of `rows` to each query."""
    # In many dimensions the search is by products, which need centred data.
    rows, origin, unit = normalised(rows)
    centre = np.median(rows, axis=0)
    with np.errstate(over="ignore"):
        queries = np.clip((queries - origin) / unit - centre, -1e100, 1e100)
    search = NearestNeighbors(n_neighbors=1).fit(rows - centre)
    size = max(_PRODUCTS_A_BATCH // rows.size, 256)
    batches = np.array_split(queries, -(-len(queries) // size))
    return np.concatenate([search.kneighbors(batch)[1][:, 0] for batch in batches])
