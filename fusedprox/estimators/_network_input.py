"""Reads the rows from which an estimator takes covariances."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn.utils.validation import validate_data

from fusedprox._covariance._edges import Names, as_variable_names
from fusedprox._data._containers import is_dask, is_dask_array, is_xarray
from fusedprox._data._labels import labels_of
from fusedprox._data._validation import as_real_array, check_choice
from fusedprox.estimators._checks import refuse_unreadable


def allows_gaps(estimator: Any) -> bool:
    """Check the estimator's `missing`, and tell whether it is "pairwise"."""
    check_choice(estimator.missing, "missing", ("raise", "pairwise"))
    return bool(estimator.missing == "pairwise")


def read_rows(estimator: Any, X: Any, *, reset: bool = True) -> tuple[Any, Names]:
    """Return `X` as an array, or as it is if it is lazy, and its columns' names."""
    labels = labels_of(X, 1)
    X = X.data if is_xarray(X) else X
    has_gaps = allows_gaps(estimator)
    if has_gaps and np.ma.is_masked(X):
        X = as_real_array(X, "X")
    may_hold_nan = has_gaps and isinstance(X, np.ndarray) and X.dtype.kind == "f"
    refuse_unreadable(X, "X", numeric=not may_hold_nan)
    if not is_dask(X):
        # The entries are checked as they are summarised.
        options = {"ensure_min_samples": 2 if reset else 1, "ensure_all_finite": False}
        X = validate_data(estimator, X, reset=reset, **options)
    elif X.ndim != 2:
        raise ValueError(f"X must be 2-D, got {X.ndim} dimensions")
    else:
        # An empty stand-in carries a lazy frame's names and width.
        empty = np.empty((0, X.shape[1])) if is_dask_array(X) else X._meta
        validate_data(estimator, empty, reset=reset, ensure_min_samples=0)
    return X, as_variable_names(labels)


@contextmanager
def suggesting_pairwise() -> Iterator[None]:
    """Add to a refusal of gaps in X the option that accepts them."""
    try:
        yield
    except ValueError as error:
        if str(error).startswith(("X must be finite, but has NaN", "X has masked")):
            raise ValueError(
                f'{error}. To fit with gaps, pass missing="pairwise"'
            ) from None
        raise
