"""The dendrogram of convex clustering."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._clustering._agglomerate import agglomerate, contracted
from fusedprox._clustering._clusterpath import solve_problem
from fusedprox._clustering._columns import SortedColumns, check_lam_max
from fusedprox._clustering._cuts import Dendrogram, last_cut
from fusedprox._clustering._input import as_points
from fusedprox._clustering._problem import Problem
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_count,
    as_lam,
    check_choice,
    check_index_width,
    check_memory,
)
from fusedprox._kernels.clustering.partition import (
    HEIGHT_SLACK,
    count_merges,
    cut_linkage,
    join_columns,
)
from fusedprox._kernels.core.sort import sort
from fusedprox._runtime._public import set_aligned_state

# Where `centroids` must iterate, it does as `clusterpath` does by default.
_TOL, _MAX_ITER = 1e-8, 100_000


@dataclass(frozen=True, eq=False, repr=False)
class ClusterTree:
    """Every merge of convex clustering, from `cluster_tree`.

    Attributes
    ----------
    linkage : ndarray of shape (n - 1, 4)
        The merges in the format of `scipy.cluster.hierarchy`. A merge's height is the
        lam at which it happens, and its count is of rows, whatever their weights.
        Separate components of a graph are joined last, at a height of infinity.
        `labels` and `lam_max` read it: copy it before you change it.

    Examples
    --------
    >>> from fusedprox import cluster_tree
    >>> tree = cluster_tree([0, 1, 2, 7])
    >>> tree.lam_max
    1.5
    >>> tree.labels(n_clusters=2)
    array([0, 0, 0, 1])
    >>> tree.centroids(0.5).ravel()
    array([1.5, 1.5, 1.5, 5.5])
    """

    linkage: DoubleArray
    # For all pairs and the L1 norm, the sorted columns and the lams at which they fuse.
    # Otherwise `_values` is X transposed, and `_order` and `_heights` are empty.
    _values: DoubleArray
    _order: NDArray[np.int32]
    _sample_weight: DoubleArray | None
    _heights: DoubleArray
    _dtype: str
    _edges: NDArray[np.int32] | None = None
    _edge_weights: DoubleArray | None = None
    _norm: int = 1

    @property
    def lam_max(self) -> float:
        """The smallest lam at which each connected component is one cluster."""
        n_merges = _count_merges(self.linkage, np.inf)
        return float(self.linkage[n_merges - 1, 2]) if n_merges else 0.0

    @property
    def _is_exact(self) -> bool:
        return self._edges is None and self._norm == 1

    def centroids(self, lam: float, *, n_threads: int | None = None) -> FloatArray:
        """Return each row's centroid at `lam`.

        For all pairs and the L1 norm this takes O(np) time. Otherwise it solves the
        problem with the rows of each of the tree's clusters held equal.

        Parameters
        ----------
        lam : float
            The strength of the penalty, from 0 to infinity.
        n_threads : int, optional
            The most threads to share the columns among.

        Returns
        -------
        ndarray of shape (n, p)
            The minimiser. Rows of one cluster are equal bit for bit.
        """
        lams = np.array([as_lam(lam)])
        if self._is_exact:
            columns = SortedColumns(self._values, self._order, self._sample_weight)
            return columns.centroids(lams, self._heights, self._dtype, n_threads)[0]
        weights = np.empty(0) if self._edge_weights is None else self._edge_weights
        rows = Problem(
            self._values.T, self._sample_weight, self._edges, weights, self._norm
        )
        labels = self.labels(lam=lam)
        path = solve_problem(
            contracted(rows, labels), lams, "auto", _TOL, _MAX_ITER, n_threads
        )
        return path.centroids[0, labels].astype(self._dtype, copy=False)

    def labels(
        self,
        *,
        n_clusters: int | None = None,
        lam: float | None = None,
        min_size: int = 1,
    ) -> NDArray[np.intp]:
        """Return each row's cluster, at a given count of clusters or a given lam.

        Parameters
        ----------
        n_clusters : int, optional
            The clusters wanted, of at least `min_size` rows: the cut is the highest
            that has so many, or else the most that any has below that. Tied merges
            are never parted for all pairs with the L1 norm, so some counts do not occur
            there. Other trees have every count.
        lam : float, optional
            The strength of the penalty. Give exactly one of the two.
        min_size : int, default 1
            Smaller groups of rows are no clusters, and get the label -1.

        Returns
        -------
        ndarray of shape (n,)
            Labels from 0, in the order of each cluster's first row.
        """
        return cut_tree(self, n_clusters, lam, min_size)[0]

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had only the exact tree.
        set_aligned_state(
            self, {"_edges": None, "_edge_weights": None, "_norm": 1} | state
        )

    def __repr__(self) -> str:
        n_features, n_samples = self._values.shape
        return f"ClusterTree({n_samples=}, {n_features=}, lam_max={self.lam_max:.6g})"


def _count_merges(linkage: DoubleArray, lam: float) -> int:
    """Count the merges by `lam`. Even an infinite one joins no separate components."""
    return min(count_merges(linkage, lam), int(np.searchsorted(linkage[:, 2], np.inf)))


def cut_tree(
    tree: ClusterTree, n_clusters: int | None, lam: float | None, min_size: int
) -> tuple[NDArray[np.intp], int]:
    """Return what `tree.labels` does, and the number of merges below the cut."""
    if (n_clusters is None) == (lam is None):
        raise TypeError("give exactly one of n_clusters and lam")
    linkage, n = tree.linkage, tree._values.shape[1]
    if linkage.shape != (max(n - 1, 0), 4):
        raise ValueError(f"linkage has been changed to shape {linkage.shape}")
    min_size = min(as_count(min_size, "min_size", minimum=1), n + 1)
    sized = Dendrogram.of(linkage, np.ones(n)) if min_size > 1 else None
    if n_clusters is None:
        n_merges = _count_merges(linkage, as_lam(lam))
    elif sized is None:
        n_merges = max(n - as_count(n_clusters, "n_clusters", minimum=1), 0)
        if tree._is_exact:
            n_merges = count_merges(
                linkage, linkage[n_merges - 1, 2] if n_merges else 0
            )
    else:
        counts = sized.counts(min_size)
        if tree._is_exact:
            heights = linkage[:, 2]
            counts[:-1][np.diff(heights, prepend=0) <= HEIGHT_SLACK * heights] = -1
        n_merges = last_cut(
            counts, min(as_count(n_clusters, "n_clusters", minimum=1), n)
        )
    if sized is None:
        return cut_linkage(linkage, n, n_merges), n_merges
    return sized.labels(n_merges, min_size), n_merges


def cluster_tree(
    X: ArrayLike,
    *,
    graph: Any = None,
    norm: int = 1,
    sample_weight: ArrayLike | None = None,
    n_threads: int | None = None,
    progress: bool = False,
) -> ClusterTree:
    """Find every merge of convex clustering, as a dendrogram.

    The tree follows, as lam grows, the minimiser of ::

        ½ Σ_i s_i ‖a_i − x_i‖² + lam Σ_{i<j} w_ij ‖a_i − a_j‖_norm

    where w holds the weights of `graph`, or else w_ij = s_i s_j for every pair.

    For all pairs and the L1 norm the tree is exact, and takes O(np) memory. Otherwise
    the minimiser's clusters can split, and the tree forbids that: rows that have fused
    stay equal. Its heights are then found closely while the clusters are few, and are
    estimated within steps of lam while they are many.

    Parameters
    ----------
    X : array_like of shape (n, p) or (n,)
        The points, one a row. A 1-D array is one column.
    graph : Graph or graph-like, optional
        The pairs that attract each other, with their weights: for example,
        ``Graph.knn(X, 10, phi="local")``. By default, all pairs. Named nodes are
        matched to the labels of rows.
    norm : {1, 2}, default 1
        With 2 the tree does not change when the data is rotated. For all pairs it then
        takes time and memory of order n².
    sample_weight : array_like of shape (n,), optional
        The weights s, 1 by default: see `prox_tv_complete`. Except in the exact tree, a
        row of weight zero merges at once, along its heaviest edge.
    n_threads : int, optional
        The most threads to share the columns among. By default, the cores that the
        process may use, capped by ``OMP_NUM_THREADS``.
    progress : bool, default False
        Whether to show a progress bar on a graph or with ``norm=2``; it needs tqdm.

    Returns
    -------
    ClusterTree
        The linkage, which gives centroids and labels at any lam.

    See Also
    --------
    clusterpath : Faster, where a grid of lams is enough, and it allows splits.
    estimators.HierarchicalConvexClustering : Builds the graph and cuts the tree.

    Examples
    --------
    >>> from fusedprox import cluster_tree
    >>> cluster_tree([[0, 0], [1, 0], [8, 9], [10, 9]]).linkage
    array([[0.  , 1.  , 0.5 , 2.  ],
           [2.  , 3.  , 1.  , 2.  ],
           [4.  , 5.  , 2.25, 4.  ]])
    >>> cluster_tree([0, 1, 8, 10], graph=[(0, 1), (1, 2), (2, 3)]).linkage[:, 2]
    array([1. , 2. , 8.5])
    """
    if type(norm) is not int or not 1 <= norm <= 2:
        check_choice(norm, "norm", (1, 2))
    points, weights, graph = as_points(X, sample_weight, graph)
    check_index_width(points.size, "entries in X")
    check_memory(
        48 * points.size + 56 * len(points), "the tree", "use clusterpath at a few lams"
    )
    # The tree outlives the call, so it must not hold the caller's array.
    weights = None if weights is None else weights.copy()
    # With one column the norms agree.
    problem = Problem.of(
        points, weights, graph, 1 if points.shape[1] == 1 else int(norm)
    )
    if problem.edges is not None or problem.norm == 2:
        return ClusterTree(
            agglomerate(problem, n_threads, progress),
            np.array(points.T, np.float64, order="C"),
            np.empty(0, np.int32),
            weights,
            np.empty(0),
            points.dtype.name,
            problem.edges,
            problem.weights,
            problem.norm,
        )
    columns = SortedColumns.of(points, weights, n_threads)
    heights = columns.heights(n_threads)
    if heights.size:
        flat = heights.reshape(-1)
        check_lam_max(flat.max(), weights)
        linkage = join_columns(columns.order, flat, *sort(flat))
    else:
        linkage = np.empty((0, 4))
    return ClusterTree(linkage, *columns, heights, points.dtype.name)
