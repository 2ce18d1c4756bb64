"""What `clusterpath` returns."""

from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, FloatArray, as_index
from fusedprox._kernels.clustering.partition import label_equal_rows
from fusedprox._runtime._public import set_aligned_state


@dataclass(frozen=True, eq=False, repr=False)
class ClusterPath:
    """The solutions of convex clustering on a grid of lams, from `clusterpath`.

    Attributes
    ----------
    lams : ndarray of shape (K,)
        The lams, in the order in which they were given.
    centroids : ndarray of shape (K, n, p)
        Each row's centroid at each lam. Rows of one cluster are equal bit for bit.
        The array need not be C-contiguous.
    method : str
        The method that computed them.
    gaps : ndarray of shape (K,), or None
        The duality gap at each lam: the objective is at most this far above its
        minimum. None for the exact methods.
    n_iter : ndarray of shape (K,), or None
        The iterations taken at each lam, likewise.
    converged : ndarray of bool, of shape (K,), or None
        Whether each gap met `tol`, likewise.

    Examples
    --------
    >>> from fusedprox import clusterpath
    >>> path = clusterpath([0, 1, 2, 7], [0.1, 0.5])
    >>> path.n_clusters
    array([4, 2])
    >>> path.labels(1)
    array([0, 0, 0, 1])
    """

    lams: DoubleArray
    centroids: FloatArray
    method: str
    gaps: DoubleArray | None = None
    n_iter: NDArray[np.intp] | None = None
    converged: NDArray[np.bool_] | None = None

    @cached_property
    def n_clusters(self) -> NDArray[np.intp]:
        """The number of clusters at each lam, counted on first use."""
        counts = [self.labels(i).max(initial=-1) + 1 for i in range(len(self.lams))]
        return np.array(counts, np.intp)

    def labels(self, i: int) -> NDArray[np.intp]:
        """Return each row's cluster at ``lams[i]``.

        Parameters
        ----------
        i : int
            An index into `lams`; a negative one counts from the end.

        Returns
        -------
        ndarray of shape (n,)
            Labels from 0, in the order of each cluster's first row.
        """
        return label_equal_rows(
            self.centroids[as_index(i, "i", len(self.lams), "lams")]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    __setstate__ = set_aligned_state

    def __repr__(self) -> str:
        (n_lams, n_samples, n_features), method = self.centroids.shape, self.method
        return f"ClusterPath({n_lams=}, {n_samples=}, {n_features=}, {method=})"
