"""Clustering with all pairs and the L1 norm, where each sorted column stands alone."""

from typing import NamedTuple

import numpy as np
from numpy.typing import DTypeLike, NDArray

from fusedprox._data._validation import DoubleArray, FloatArray
from fusedprox._kernels.clustering.cpaint import sort_columns, trace_columns
from fusedprox._kernels.clustering.fusion import fuse_columns, largest_lam
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._threads import run_ranges, thread_count

# Rough costs of one value, which decide whether threads are worth starting.
_SORT_NANOSECONDS = 15
_FUSION_NANOSECONDS = 150
_POOL_NANOSECONDS = 30
_WRITE_NANOSECONDS = 2


class SortedColumns(NamedTuple):
    """Row j of `values` is column j of the data, sorted; `order` is its argsort."""

    values: DoubleArray
    order: NDArray[np.int32]
    sample_weight: DoubleArray | None

    @classmethod
    def of(
        cls, X: FloatArray, sample_weight: DoubleArray | None, n_threads: int | None
    ) -> "SortedColumns":
        n, p = X.shape
        n_threads = thread_count(n_threads, p, X.size * _SORT_NANOSECONDS)
        values, order = np.empty((p, n)), np.empty((p, n), np.int32)
        if n:
            run_ranges(sort_columns, p, n_threads, X, values, order)
        return cls(values, order, sample_weight)

    def lam_max(self) -> float:
        """Return the smallest lam at which all rows are one cluster."""
        lam_max = largest_lam(*self, Interrupt()) if self.values.size else 0.0
        check_lam_max(lam_max, self.sample_weight)
        return lam_max

    def heights(self, n_threads: int | None) -> DoubleArray:
        """Return, by FUSION, the lam at which each value fuses with the next."""
        p, n = self.values.shape
        heights = np.empty((p, max(n - 1, 0)))
        n_threads = thread_count(n_threads, p, heights.size * _FUSION_NANOSECONDS)
        if n > 1:
            run_ranges(fuse_columns, p, n_threads, *self, heights)
        return heights

    def centroids(
        self,
        lams: DoubleArray,
        heights: DoubleArray | None,
        dtype: DTypeLike,
        n_threads: int | None,
    ) -> FloatArray:
        """Return the (K, n, p) solutions: from `heights`, or else by C-PAINT."""
        values, order, weights = self
        return _trace(values.T, order, weights, heights, lams, dtype, n_threads)


def check_lam_max(lam_max: float, sample_weight: DoubleArray | None) -> None:
    """Refuse a path whose end, about the range over the total weight, is not finite."""
    if lam_max > 0 and sample_weight is not None and not sample_weight.any():
        raise ValueError(
            "sample_weight is zero for every row, so the rows never fuse: "
            "give some row a positive weight"
        )
    if lam_max == np.inf:
        raise ValueError(
            "sample_weight is so small beside the range of X that lam_max overflows: "
            "rescale one of them"
        )


def cpaint_centroids(
    X: FloatArray,
    sample_weight: DoubleArray | None,
    lams: DoubleArray,
    n_threads: int | None,
) -> FloatArray:
    """Return the (K, n, p) solutions, holding one sorted column a thread at a time."""
    return _trace(X, None, sample_weight, None, lams, X.dtype, n_threads)


def _trace(
    X: FloatArray,
    order: NDArray[np.int32] | None,
    sample_weight: DoubleArray | None,
    heights: DoubleArray | None,
    lams: DoubleArray,
    dtype: DTypeLike,
    n_threads: int | None,
) -> FloatArray:
    n, p = X.shape
    # Each column is contiguous, so that threads share no cache line.
    out = np.empty((len(lams), p, n), dtype)
    cost = p * n * (_POOL_NANOSECONDS + len(lams) * _WRITE_NANOSECONDS)
    n_threads = thread_count(n_threads, p, cost)
    if out.size:
        arguments = (X, order, sample_weight, heights, lams, out)
        run_ranges(trace_columns, p, n_threads, *arguments)
    return out.transpose(0, 2, 1)
