"""What scikit-learn's validation leaves out."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
from sklearn import exceptions

from fusedprox._data._labels import labels_of
from fusedprox._data._validation import as_data, check_size
from fusedprox._runtime import _warnings


class ConvergenceWarning(_warnings.ConvergenceWarning, exceptions.ConvergenceWarning):
    """What the estimators raise, so that a filter on either library's catches it."""


def refuse_unreadable(value: Any, name: str, *, numeric: bool = True) -> None:
    """Refuse an array that scikit-learn would misread, or would start to copy in vain.

    It would drop a mask and fit what that hid, and take text and dates for numbers.
    Without `numeric` the entries are left unread, for the caller to check.
    """
    if not isinstance(value, np.ndarray):
        return
    check_size(value, name)
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries")
    if value.dtype.kind == "c":
        # scikit-learn's checks ask for these words.
        raise ValueError(f"Complex data not supported: {name} has complex numbers")
    if not numeric:
        return
    if value.dtype.kind != "O" or any(isinstance(x, str | bytes) for x in value.flat):
        as_data(value, name)


def keep_columns(estimator: Any, X: Any) -> None:
    """Keep column labels that are not text, since scikit-learn checks only text."""
    vars(estimator).pop("_columns", None)
    if not hasattr(estimator, "feature_names_in_") and (labels := labels_of(X, 1)):
        estimator._columns = labels


@contextmanager
def fitting(estimator: Any = None) -> Iterator[None]:
    """Surround a fit: its warnings are scikit-learn's too, and its failure is undone.

    Validation sets `n_features_in_` long before a fit can fail.
    """
    before = None if estimator is None else vars(estimator).copy()
    token = _warnings.convergence_category.set(ConvergenceWarning)
    try:
        yield
    except BaseException:
        if before is not None:
            estimator.__dict__ = before
        raise
    finally:
        _warnings.convergence_category.reset(token)
