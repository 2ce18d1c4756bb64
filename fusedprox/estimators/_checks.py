"""What scikit-learn's validation leaves out."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from fusedprox._data._validation import as_data, check_size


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


@contextmanager
def unchanged_on_error(estimator: Any) -> Iterator[None]:
    """Undo a fit that fails: validation has set `n_features_in_` long before."""
    before = vars(estimator).copy()
    try:
        yield
    except BaseException:
        estimator.__dict__ = before
        raise
