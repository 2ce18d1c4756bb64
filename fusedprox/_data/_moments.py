"""Summaries of many rows: weighted moments by area, and a triangular factor."""

from collections.abc import Iterable
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.regression.areas import centre_by_area
from fusedprox._runtime._interruptible import interruptible

# The entries of a chunk of rows, which is copied: it stays in the cache.
_CHUNK_ENTRIES = 2**18
# The entries of a block of rows that one QR factorisation takes, in under a second.
_QR_ENTRIES = 2**21


class Summary(NamedTuple):
    """Weighted moments of q columns in m areas. Rows of weight zero do not count."""

    n_rows: int
    #: (m,): each area's total weight.
    totals: DoubleArray
    #: (m, q): each area's means, zero where it has no rows.
    means: DoubleArray
    #: (q, q): the cross-products of the deviations from those means.
    within: DoubleArray


def merge(summaries: Iterable[Summary]) -> Summary:
    """Return the summary of all the rows behind `summaries`."""
    return reduce(_merge_two, summaries)


@interruptible
def _merge_two(a: Summary, b: Summary) -> Summary:
    # Chan, Golub and LeVeque's update, in each area.
    totals = a.totals + b.totals
    share = np.divide(b.totals, totals, out=np.zeros_like(totals), where=totals > 0)
    shift = b.means - a.means
    spread = shift * np.sqrt(a.totals * share)[:, None]
    with np.errstate(over="ignore", invalid="ignore"):
        within = a.within + b.within + spread.T @ spread
    return Summary(
        a.n_rows + b.n_rows, totals, a.means + shift * share[:, None], within
    )


def summarise_rows(
    X: Any, y: Any, areas: NDArray[np.int32], weights: DoubleArray | None, m: int
) -> Summary:
    """Summarise the finite columns of `X`, dense or CSR, and then those of 2-D `y`."""
    n, width = len(areas), X.shape[1] + y.shape[1]
    is_dense = isinstance(X, np.ndarray)
    summarise_chunk = _summarise_dense if is_dense else _summarise_sparse
    entries_a_row = width if is_dense else X.nnz // max(n, 1)
    # A merge costs as much as m rows, or as `width` of them.
    step = max(_CHUNK_ENTRIES // (entries_a_row + 1), m, width)

    def chunk(start: int) -> Summary:
        rows = slice(start, start + step)
        s = np.ones(len(y[rows])) if weights is None else weights[rows]
        moments = summarise_chunk(X[rows], y[rows], areas[rows], s, m)
        return Summary(int(np.count_nonzero(s)), *moments)

    return merge(map(chunk, range(0, max(n, 1), step)))


def triangular_factor(X: DoubleArray, y: DoubleArray) -> DoubleArray:
    """Return R of [X y] = QR: p + 1 rows at most, with the same sums of squares."""
    n, p = X.shape
    # Taking the rows in blocks bounds the memory, and what Ctrl-C leaves running.
    height = max(2 * p, _QR_ENTRIES // (p + 1))
    factor: Any = np.empty((0, p + 1))
    for start in range(0, n, height):
        block = np.column_stack([X[start : start + height], y[start : start + height]])
        factor = interruptible(np.linalg.qr)(np.vstack([factor, block]), mode="r")
    return factor


def _deviations(
    X: Any, y: Any, areas: NDArray[np.int32], s: DoubleArray, m: int
) -> tuple[DoubleArray, DoubleArray, DoubleArray]:
    rows = np.empty((len(y), X.shape[1] + y.shape[1]))
    rows[:, : X.shape[1]], rows[:, X.shape[1] :] = X, y
    return *centre_by_area(rows, areas, s, m), rows


@interruptible
@np.errstate(over="ignore", invalid="ignore")
def _summarise_dense(
    X: Any, y: Any, areas: NDArray[np.int32], s: DoubleArray, m: int
) -> tuple[DoubleArray, DoubleArray, DoubleArray]:
    totals, means, rows = _deviations(X, y, areas, s, m)
    return totals, means, rows.T @ rows


@interruptible
@np.errstate(over="ignore", invalid="ignore")
def _summarise_sparse(
    X: Any, y: Any, areas: NDArray[np.int32], s: DoubleArray, m: int
) -> tuple[DoubleArray, DoubleArray, DoubleArray]:
    # Subtracting the means after multiplying loses at most a bit where a column is
    # mostly zero. The other columns are as good as dense, and are centred first.
    width = X.shape[1] + y.shape[1]
    row_of = np.arange(len(y)).repeat(np.diff(X.indptr))
    is_full = np.bincount(X.indices, s[row_of], X.shape[1]) > s.sum() / 2
    full, thin = np.flatnonzero(is_full), np.flatnonzero(~is_full)
    totals, full_means, rows = _deviations(X[:, full].toarray(), y, areas, s, m)
    full = np.append(full, np.arange(X.shape[1], width))

    cells = areas[row_of].astype(np.intp) * width + X.indices
    sums = np.bincount(cells, s[row_of] * X.data, m * width).reshape(m, width)
    means = sums / np.where(totals > 0, totals, 1)[:, None]
    means[:, full] = full_means

    scaled = X[:, thin].multiply(np.sqrt(s)[:, None]).tocsr()
    centres = means[:, thin] * np.sqrt(totals)[:, None]
    within = np.empty((width, width))
    within[np.ix_(full, full)] = rows.T @ rows
    within[np.ix_(thin, full)] = scaled.T @ rows
    within[np.ix_(full, thin)] = within[np.ix_(thin, full)].T
    within[np.ix_(thin, thin)] = (scaled.T @ scaled).toarray() - centres.T @ centres
    return totals, means, within
