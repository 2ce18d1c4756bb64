"""Convex clustering as a scikit-learn estimator."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.spatial import cKDTree
from sklearn.base import BaseEstimator, ClusterMixin
from sklearn.utils.validation import validate_data

from fusedprox._clustering._clusterpath import clusterpath
from fusedprox._clustering._problem import Problem
from fusedprox._clustering._result import ClusterPath
from fusedprox._clustering._search import search_n_clusters
from fusedprox._clustering._tree import cluster_tree
from fusedprox._data._labels import (
    check_row_order,
)
from fusedprox._data._nodes import listing
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_count,
    as_lam,
    as_sample_weight,
    check_choice,
    check_finite,
)
from fusedprox._graph._graph import Graph
from fusedprox._runtime._warnings import warn
from fusedprox.estimators._checks import fitting, refuse_unreadable


class ConvexClustering(ClusterMixin, BaseEstimator):
    """Cluster by pulling the samples' centroids together until they fuse.

    Minimises, over the centroids a_i, ::

        Σ_i s_i ‖a_i − x_i‖² / (2 Σ_i s_i) + alpha Σ_{i<j} w_ij ‖a_i − a_j‖_norm

    where s is the sample weight. This is `fusedprox.clusterpath` at
    ``lam = alpha * n_samples``. The problem is convex, so no seed or start matters.

    Parameters
    ----------
    n_clusters : int, optional
        The clusters wanted: 2, unless `alpha` is given. Where merges tie, some counts
        never occur; the result then has the first count below `n_clusters` that does.
    alpha : float, optional
        The strength of the penalty, in place of `n_clusters`.
    n_neighbors : int, optional
        Attract only the pairs of ``Graph.knn(X, n_neighbors, phi=phi)``. That follows
        the shape of the data, and usually separates clusters better. By default all
        pairs attract, with w_ij = s_i s_j.
    phi : float, default 0
        With `n_neighbors`, w_ij = exp(−phi ‖x_i − x_j‖²).
    norm : {1, 2}, default 1
        1 is solved exactly. 2 does not depend on how the data is rotated; without
        `n_neighbors` it takes time and memory of order n_samples².
    tol : float, default 1e-8
        With ``norm=2``, the relative duality gap at which a solve stops.
    n_threads : int, optional
        The most threads to use: see `fusedprox.clusterpath`.

    Attributes
    ----------
    labels_ : ndarray of shape (n_samples,)
        Each sample's cluster, numbered in the order of the clusters' first samples of
        positive weight.
    cluster_centers_ : ndarray of shape (n_clusters, n_features)
        The clusters' centroids. The penalty draws them toward one another, so they are
        not the clusters' means.
    n_clusters_ : int
        The clusters found.
    alpha_ : float
        An alpha that gives this result.
    n_features_in_, feature_names_in_
        As in scikit-learn.

    Warns
    -----
    UserWarning
        If there are fewer clusters than `n_clusters`, or if a third of them are
        slivers, with less than a tenth of an equal share of the samples.

    See Also
    --------
    HierarchicalConvexClustering : Finds better clusters, with no tuning.

    Examples
    --------
    >>> from fusedprox.estimators import ConvexClustering
    >>> X = [[0, 0], [1, 0], [0, 1], [8, 9], [9, 9], [9, 8]]
    >>> ConvexClustering(n_clusters=2, n_neighbors=2, norm=2).fit_predict(X)
    array([0, 0, 0, 1, 1, 1])
    """

    def __init__(
        self,
        n_clusters: int | None = None,
        *,
        alpha: float | None = None,
        n_neighbors: int | None = None,
        phi: float = 0.0,
        norm: int = 1,
        tol: float = 1e-8,
        n_threads: int | None = None,
    ) -> None:
        self.n_clusters = n_clusters
        self.alpha = alpha
        self.n_neighbors = n_neighbors
        self.phi = phi
        self.norm = norm
        self.tol = tol
        self.n_threads = n_threads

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
            The weights s, 1 by default. A sample of weight zero takes no part in the
            fit, and gets the label of the nearest sample that does.

        Returns
        -------
        self
        """
        with fitting(self):
            check_row_order(X=X, sample_weight=sample_weight)
            self._fit(X, sample_weight)
        return self

    def _fit(self, X: Any, sample_weight: ArrayLike | None) -> None:
        if self.n_clusters is not None and self.alpha is not None:
            raise ValueError("give n_clusters or alpha, not both")
        n_clusters = 2 if self.n_clusters is None else self.n_clusters
        n_clusters = as_count(n_clusters, "n_clusters", minimum=1)
        check_choice(self.norm, "norm", (1, 2))
        as_lam(self.tol, "tol", allow_inf=False)
        as_lam(self.phi, "phi", allow_inf=False)
        refuse_unreadable(X, "X")
        X = validate_data(self, X, dtype=np.float64)
        check_finite(X, "X")
        weights = as_sample_weight(sample_weight, len(X))
        if weights is None or weights.all():
            self._cluster(X, weights, n_clusters)
            return
        if not (kept := weights > 0).any():
            raise ValueError("sample_weight must not be all zero")
        self._cluster(X[kept], weights[kept], n_clusters)
        source = kept.cumsum() - 1
        source[~kept] = cKDTree(X[kept]).query(X[~kept], p=self.norm)[1]
        self.labels_: NDArray[np.intp] = self.labels_[source]

    def _cluster(
        self, X: DoubleArray, weights: DoubleArray | None, n_clusters: int
    ) -> None:
        total = len(X) if weights is None else float(weights.sum())
        graph = None
        if self.n_neighbors is not None:
            n_neighbors = as_count(self.n_neighbors, "n_neighbors", minimum=1)
            graph = Graph.knn(X, n_neighbors, phi=self.phi)
        options: dict[str, Any] = {
            "sample_weight": weights,
            "n_threads": self.n_threads,
        }

        def solve(lam: float) -> ClusterPath:
            return clusterpath(
                X, lam, graph=graph, norm=self.norm, tol=self.tol, **options
            )

        if self.alpha is not None:
            path = solve(as_lam(self.alpha, "alpha") * total)
        elif graph is None and self.norm == 1:
            tree = cluster_tree(X, **options)
            labels = tree.labels(n_clusters=n_clusters)
            n_merges = len(X) - int(labels.max() + 1)
            lam = float(tree.linkage[n_merges - 1, 2]) if n_merges else 0.0
            self._store(labels, tree.centroids(lam), lam / total)
            self._warn_if_degenerate(weights, n_clusters)
            return
        else:
            problem = Problem.of(X, weights, graph, self.norm)
            path = search_n_clusters(problem, n_clusters, solve)
        self._store(path.labels(0), path.centroids[0], path.lams[0] / total)
        if self.alpha is None:
            self._warn_if_degenerate(weights, n_clusters)

    def _warn_if_degenerate(self, weights: DoubleArray | None, n_clusters: int) -> None:
        sizes = np.bincount(self.labels_)
        totals = sizes if weights is None else np.bincount(self.labels_, weights)
        n_slivers = np.count_nonzero(totals < 0.1 * totals.sum() / n_clusters)
        if len(sizes) < n_clusters:
            problem = (
                f"found {len(sizes)} of the {n_clusters} clusters asked for, since "
                "samples coincide or several merges happen at one alpha"
            )
        elif 3 * n_slivers >= n_clusters:
            largest_first = listing(sorted(sizes.tolist(), reverse=True))
            problem = f"split off outliers, in clusters of {largest_first} samples"
        else:
            return
        warn(
            f"ConvexClustering {problem}. HierarchicalConvexClustering usually does "
            "better, and needs no tuning"
        )

    def _store(
        self, labels: NDArray[np.intp], centroids: FloatArray, alpha: float
    ) -> None:
        self.labels_, self.alpha_ = labels, float(alpha)
        self.cluster_centers_ = centroids[np.unique(labels, return_index=True)[1]]
        self.n_clusters_ = len(self.cluster_centers_)
