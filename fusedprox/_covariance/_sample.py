"""The sample covariance of rows that are in memory or in Dask's partitions."""

from collections.abc import Hashable, Iterable
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from fusedprox._covariance._edges import Names
from fusedprox._covariance._matrix import MATRICES_HELD
from fusedprox._data._moments import summarise_rows
from fusedprox._data._nodes import as_label_list, distinct_labels
from fusedprox._data._partitions import reduce_rows
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_data,
    as_real_array,
    check_finite,
    check_memory,
    check_size,
)
from fusedprox._runtime._interruptible import interruptible

# A variance in this range has all its digits, and leaves room for its precision.
_LEAST_VARIANCE, _GREATEST_VARIANCE = 1e-280, 1e280
# The entries of a chunk of rows with gaps, of which several copies are made.
_CHUNK_ENTRIES = 2**18
# A variable whose spread beside another is below this share of its own is constant
# there.
_CONSTANT = 1e-12


class Moments(NamedTuple):
    """Entry (i, j) of each array is taken over the rows that have both i and j.

    Where no row has a gap, the first three arrays have one column, which broadcasts.
    """

    n_rows: int
    counts: DoubleArray
    means: DoubleArray  # of variable i
    squares: DoubleArray  # of the deviations of variable i from that mean
    products: DoubleArray  # of the deviations of the two

    @property
    def location(self) -> DoubleArray:
        """Each variable's mean."""
        return self._own(self.means)

    @property
    def variances(self) -> DoubleArray:
        """Each variable's mean squared deviation."""
        return self._own(self.squares) / self._own(self.counts)

    @property
    def n_samples(self) -> int:
        """The rows that a pair of variables has, on average."""
        if self.counts.size == 1:
            return int(self.counts.item())
        return round(self.counts[np.triu_indices(len(self.counts), 1)].mean())

    def covariance(self, from_correlations: bool) -> DoubleArray:
        """Return the pairs' covariances, or their correlations in the variables' units.

        The two differ only where there are gaps.
        """
        if self.counts.size == 1 or not from_correlations:
            return self.products / self.counts
        # Each pair's spreads, relative to those of its variables over all their rows.
        ratios = self.squares / self.counts / self.variances[:, None]
        roots = np.sqrt(np.where(ratios > _CONSTANT, ratios, np.inf))
        return self.products / self.counts / (roots * roots.T)

    def scatter(self, centre: DoubleArray, unseen: DoubleArray) -> DoubleArray:
        """Return the mean products about `centre`; `unseen` for a pair with no rows."""
        shift = self.means - centre[:, None]
        about_means = self.products / np.maximum(self.counts, 1)
        return np.where(self.counts > 0, about_means + shift * shift.T, unseen)

    def check(self, names: Names, where: str = "") -> None:
        """Refuse moments that give no covariance; `where` says which rows they are."""
        if self.n_rows < 2:
            raise ValueError(
                f"X must have at least 2 rows{where}, got {self.n_rows} sample(s)"
            )
        labels = names or range(len(self.products))
        for name, count in zip(labels, self._own(self.counts), strict=True):
            if count < 2:
                raise ValueError(
                    f"column {name!r} of X has fewer than 2 values{where}: drop it"
                )
        for name, variance in zip(labels, self.variances, strict=True):
            if variance == 0:
                raise ValueError(f"column {name!r} of X is constant{where}: drop it")
            if not _LEAST_VARIANCE <= variance <= _GREATEST_VARIANCE:
                raise ValueError(
                    f"column {name!r} of X has a variance of {variance:g}{where}, "
                    "beyond the supported range: rescale it"
                )
        if len(apart := np.argwhere(self.counts < 2)):
            i, j = apart[0]
            raise ValueError(
                f"columns {labels[i]!r} and {labels[j]!r} of X are never seen together "
                f"in 2 rows{where}, so their correlation is unknown: drop one of them"
            )

    def _own(self, array: DoubleArray) -> DoubleArray:
        return np.broadcast_to(array, self.products.shape).diagonal().copy()


def merge(parts: Iterable[Moments]) -> Moments:
    """Return the moments of all the rows behind `parts`."""
    return reduce(_merge_two, parts)


def moments_of(block: Any, is_pairwise: bool) -> Moments:
    """Return the moments of rows in memory. If `is_pairwise`, NaN is a gap."""
    return _summarise(_as_rows(block, is_pairwise), is_pairwise)


def moments_by_fold(X: Any, n_folds: int, is_pairwise: bool) -> list[Moments]:
    """Return the moments of each fold, where row i is in fold i modulo `n_folds`."""
    summarise = partial(_summarise_folds, n_folds, is_pairwise)
    return reduce_rows(summarise, {"X": X}, _merge_folds)


def moments_by_class(X: Any, y: Any, is_pairwise: bool) -> dict[Hashable, Moments]:
    """Return the moments of the rows that have each label in `y`."""
    summarise = partial(_summarise_classes, is_pairwise)
    return reduce_rows(summarise, {"X": X, "y": y}, _merge_classes)


def _as_rows(block: Any, is_pairwise: bool) -> FloatArray:
    if not is_pairwise:
        return as_data(block, "X")
    rows = as_real_array(block, "X")
    check_size(rows, "X")
    check_finite(np.where(np.isnan(rows), 0, rows), "X")
    return rows


def _summarise(rows: FloatArray, is_pairwise: bool) -> Moments:
    n, p = rows.shape
    if is_pairwise:
        step = max(_CHUNK_ENTRIES // p, p)
        starts = range(0, max(n, 1), step)
        return merge(_summarise_pairs(rows[start : start + step]) for start in starts)
    summary = summarise_rows(rows, np.empty((n, 0)), np.zeros(n, np.int32), None, 1)
    squares = summary.within.diagonal()[:, None]
    return Moments(
        n, np.full((1, 1), float(n)), summary.means.T, squares, summary.within
    )


@interruptible
def _summarise_pairs(rows: FloatArray) -> Moments:
    is_seen = ~np.isnan(rows)
    seen = is_seen.astype(np.float64)
    counts = seen.T @ seen
    # Deviations from one of its own values are exactly zero in a constant column.
    origin = np.nan_to_num(np.fmin.reduce(rows, axis=0, dtype=float, initial=np.nan))
    deviations = np.where(is_seen, rows - origin, 0)
    offset = deviations.sum(axis=0) / np.maximum(counts.diagonal(), 1)
    deviations -= offset * seen
    sums = deviations.T @ seen
    shifts = sums / np.maximum(counts, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = (deviations**2).T @ seen - sums * shifts
        products = deviations.T @ deviations - counts * (shifts * shifts.T)
    means = (origin + offset)[:, None] + shifts
    return Moments(len(rows), counts, means, squares, products)


@interruptible
def _merge_two(a: Moments, b: Moments) -> Moments:
    # Chan, Golub and LeVeque's update, for each pair.
    counts = a.counts + b.counts
    share = b.counts / np.maximum(counts, 1)
    shift = b.means - a.means
    spread = shift * np.sqrt(a.counts * share)
    with np.errstate(over="ignore", invalid="ignore"):
        squares = a.squares + b.squares + spread**2
        products = a.products + b.products + spread * spread.T
    means = np.where(a.counts > 0, a.means + shift * share, b.means)
    return Moments(a.n_rows + b.n_rows, counts, means, squares, products)


def _summarise_folds(n_folds: int, is_pairwise: bool, block: Any) -> list[Moments]:
    rows = _as_rows(block, is_pairwise)
    return [_summarise(rows[fold::n_folds], is_pairwise) for fold in range(n_folds)]


def _merge_folds(parts: list[list[Moments]]) -> list[Moments]:
    folds = parts[0]
    for part in parts[1:]:
        # This part's first row goes to the fold that is next in turn.
        offset = sum(fold.n_rows for fold in folds)
        folds = [
            _merge_two(fold, part[(k - offset) % len(part)])
            for k, fold in enumerate(folds)
        ]
    return folds


def _summarise_classes(
    is_pairwise: bool, block: Any, y: Any
) -> dict[Hashable, Moments]:
    rows, labels = _as_rows(block, is_pairwise), as_label_list(y, "y")
    if len(labels) != len(rows):
        raise ValueError(f"y must have {len(rows)} labels, got {len(labels)}")
    codes = {label: k for k, label in enumerate(distinct_labels(labels, "y"))}
    classes = np.fromiter(map(codes.__getitem__, labels), np.intp, len(labels))
    p = rows.shape[1]
    check_memory(
        8 * MATRICES_HELD * len(codes) * p * p,
        f"{len(codes):,} classes of {p:,} variables",
        "y must be each row's class, not a measurement",
    )
    return {
        label: _summarise(rows[classes == k], is_pairwise) for label, k in codes.items()
    }


def _merge_classes(parts: list[dict[Hashable, Moments]]) -> dict[Hashable, Moments]:
    labels = dict.fromkeys(label for part in parts for label in part)
    return {
        label: merge(part[label] for part in parts if label in part) for label in labels
    }
