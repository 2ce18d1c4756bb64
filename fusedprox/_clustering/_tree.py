"""The exact dendrogram of L1 convex clustering."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._clustering._columns import SortedColumns, check_lam_max
from fusedprox._clustering._input import as_points
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_count,
    as_lam,
    check_index_width,
    check_memory,
)
from fusedprox._kernels.clustering.partition import (
    count_merges,
    cut_linkage,
    join_columns,
)
from fusedprox._kernels.core.sort import sort
from fusedprox._runtime._public import set_aligned_state


@dataclass(frozen=True, eq=False, repr=False)
class ClusterTree:
    """Every merge on the path of L1 convex clustering, from `cluster_tree`.

    Attributes
    ----------
    linkage : ndarray of shape (n - 1, 4)
        The merges in the format of `scipy.cluster.hierarchy`. A merge's height is the
        lam at which it happens, and its count is of rows, whatever their weights.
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
    _values: DoubleArray
    _order: NDArray[np.int32]
    _sample_weight: DoubleArray | None
    _heights: DoubleArray
    _dtype: str

    @property
    def lam_max(self) -> float:
        """The smallest lam at which all rows are one cluster."""
        return float(self.linkage[-1, 2]) if len(self.linkage) else 0.0

    def centroids(self, lam: float, *, n_threads: int | None = None) -> FloatArray:
        """Return each row's centroid at `lam`, in O(np) time.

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
        columns = SortedColumns(self._values, self._order, self._sample_weight)
        lams = np.array([as_lam(lam)])
        return columns.centroids(lams, self._heights, self._dtype, n_threads)[0]

    def labels(
        self, *, n_clusters: int | None = None, lam: float | None = None
    ) -> NDArray[np.intp]:
        """Return each row's cluster, at a given count of clusters or a given lam.

        Parameters
        ----------
        n_clusters : int, optional
            The most clusters wanted. Where merges tie, some counts never occur on the
            path; the result then has the largest count below `n_clusters` that does.
        lam : float, optional
            The strength of the penalty. Give exactly one of the two.

        Returns
        -------
        ndarray of shape (n,)
            Labels from 0, in the order of each cluster's first row.
        """
        if (n_clusters is None) == (lam is None):
            raise TypeError("give exactly one of n_clusters and lam")
        n = self._values.shape[1]
        if self.linkage.shape != (max(n - 1, 0), 4):
            raise ValueError(f"linkage has been changed to shape {self.linkage.shape}")
        if n_clusters is None:
            lam = as_lam(lam)
        else:
            needed = n - as_count(n_clusters, "n_clusters", minimum=1)
            lam = self.linkage[needed - 1, 2] if needed > 0 else 0.0
        return cut_linkage(self.linkage, n, count_merges(self.linkage, lam))

    __setstate__ = set_aligned_state

    def __repr__(self) -> str:
        n_features, n_samples = self._values.shape
        return f"ClusterTree({n_samples=}, {n_features=}, lam_max={self.lam_max:.6g})"


def cluster_tree(
    X: ArrayLike,
    *,
    sample_weight: ArrayLike | None = None,
    n_threads: int | None = None,
) -> ClusterTree:
    """Find every merge of L1 convex clustering, as an exact dendrogram.

    The tree holds, in O(np) memory and for every lam, the minimiser of ::

        ½ Σ_i s_i ‖a_i − x_i‖² + lam Σ_{i<j} s_i s_j ‖a_i − a_j‖₁

    Parameters
    ----------
    X : array_like of shape (n, p) or (n,)
        The points, one a row. A 1-D array is one column.
    sample_weight : array_like of shape (n,), optional
        The weights s, 1 by default: see `prox_tv_complete`.
    n_threads : int, optional
        The most threads to share the columns among. By default, the cores that the
        process may use, capped by ``OMP_NUM_THREADS``.

    Returns
    -------
    ClusterTree
        The linkage, which gives centroids and labels at any lam.

    See Also
    --------
    clusterpath : Faster, where a grid of lams is enough.

    Examples
    --------
    >>> from fusedprox import cluster_tree
    >>> cluster_tree([[0, 0], [1, 0], [8, 9], [10, 9]]).linkage
    array([[0.  , 1.  , 0.5 , 2.  ],
           [2.  , 3.  , 1.  , 2.  ],
           [4.  , 5.  , 2.25, 4.  ]])
    """
    points, weights, _ = as_points(X, sample_weight)
    check_index_width(points.size, "entries in X")
    check_memory(
        48 * points.size + 56 * len(points), "the tree", "use clusterpath at a few lams"
    )
    # The tree outlives the call, so it must not hold the caller's array.
    weights = None if weights is None else weights.copy()
    columns = SortedColumns.of(points, weights, n_threads)
    heights = columns.heights(n_threads)
    if heights.size:
        flat = heights.reshape(-1)
        check_lam_max(flat.max(), weights)
        linkage = join_columns(columns.order, flat, *sort(flat))
    else:
        linkage = np.empty((0, 4))
    return ClusterTree(linkage, *columns, heights, points.dtype.name)
