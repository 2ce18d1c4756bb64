"""The sample covariance of rows that are in memory or in Dask's partitions."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from fusedprox._covariance._model import MATRICES_HELD
from fusedprox._data._moments import Summary, merge, summarise_rows
from fusedprox._data._partitions import reduce_rows
from fusedprox._data._validation import DoubleArray, as_data
from fusedprox._operators._degree import check_matrix_size

# A variance in this range has all its digits, and leaves room for its precision.
_LEAST_VARIANCE, _GREATEST_VARIANCE = 1e-280, 1e280


def sample_covariance(
    X: Any, names: Sequence[str] | None
) -> tuple[int, DoubleArray, DoubleArray]:
    """Return the number of rows of 2-D `X`, their mean and their covariance, over n."""
    check_matrix_size(X.shape[1], "X", MATRICES_HELD)
    summary = reduce_rows(_summarise, {"X": X}, merge)
    if summary.n_rows < 2:
        raise ValueError(f"X must have at least 2 rows, got {summary.n_rows}")
    covariance = summary.within / summary.n_rows
    for column, variance in enumerate(covariance.diagonal()):
        name = column if names is None else names[column]
        if variance == 0:
            raise ValueError(f"column {name!r} of X is constant: drop it")
        if not _LEAST_VARIANCE <= variance <= _GREATEST_VARIANCE:
            raise ValueError(
                f"column {name!r} of X has a variance of {variance:g}, beyond the "
                "supported range: rescale it"
            )
    return summary.n_rows, summary.means[0], covariance


def _summarise(block: Any) -> Summary:
    rows = as_data(block, "X")
    one_area = np.zeros(len(rows), np.int32)
    return summarise_rows(rows, np.empty((len(rows), 0)), one_area, None, 1)
