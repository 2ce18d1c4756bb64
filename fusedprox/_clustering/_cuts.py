"""Where to cut a dendrogram, when only clusters of some size count."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.clustering.agglomeration import cluster_totals
from fusedprox._kernels.clustering.partition import cut_linkage

# Sums of the same weights in another order may fall short of a size by this factor.
_ROUNDING = 1 - 1e-9


class Dendrogram(NamedTuple):
    """A linkage, with the sizes of its rows and of the two sides of each merge."""

    linkage: DoubleArray
    row_sizes: DoubleArray
    smaller: DoubleArray
    larger: DoubleArray

    @classmethod
    def of(cls, linkage: DoubleArray, row_sizes: DoubleArray) -> "Dendrogram":
        # This refuses a linkage that is no tree, which the next kernel could not read.
        cut_linkage(linkage, len(row_sizes), len(linkage))
        left, right = cluster_totals(linkage, row_sizes)[
            linkage[:, :2].T.astype(np.intp)
        ]
        return cls(linkage, row_sizes, np.minimum(left, right), np.maximum(left, right))

    def counts(self, min_size: float) -> NDArray[np.intp]:
        """Return the clusters of at least `min_size`, after 0, 1, 2... merges."""
        min_size *= _ROUNDING
        formed = (self.larger < min_size) & (self.smaller + self.larger >= min_size)
        changes = formed.astype(np.intp) - (self.smaller >= min_size)
        return np.append(np.count_nonzero(self.row_sizes >= min_size), changes).cumsum()

    def labels(self, n_merges: int, min_size: float) -> NDArray[np.intp]:
        """Number the large clusters in order of their first rows; the rest are -1."""
        labels = cut_linkage(self.linkage, len(self.row_sizes), n_merges)
        is_large = np.bincount(labels, self.row_sizes) >= min_size * _ROUNDING
        return np.where(is_large, is_large.cumsum() - 1, -1)[labels]


def last_cut(counts: NDArray[np.intp], n_clusters: int) -> int:
    """Return the last index of the largest count that does not exceed `n_clusters`."""
    allowed = np.where(counts <= n_clusters, counts, -1)
    return len(counts) - 1 - int(allowed[::-1].argmax())


def lam_of_cut(linkage: DoubleArray, n_merges: int) -> float:
    """Return a lam midway, by ratio, from the last of so many merges to the next."""
    low = float(linkage[n_merges - 1, 2]) if n_merges else 0.0
    high = float(linkage[n_merges, 2]) if n_merges < len(linkage) else math.inf
    if high == math.inf:
        return 2 * low
    return min(max(math.sqrt(low) * math.sqrt(high), low), high) if low else high / 2
