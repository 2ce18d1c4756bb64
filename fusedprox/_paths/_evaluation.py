"""What the `at` methods of the paths share."""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._validation import (
    DoubleArray,
    as_lam,
    as_lams,
    as_real_array,
    check_memory,
)


def evaluate_at(
    lam: ArrayLike, length: int, evaluate: Callable[[DoubleArray], DoubleArray]
) -> DoubleArray:
    """Check `lam`, and return one solution for a scalar or a row for each entry."""
    array = as_real_array(lam, "lam")
    if array.ndim == 0:
        return evaluate(np.array([as_lam(array)]))[0]
    lams = as_lams(array, "lam")
    check_memory(
        8.0 * len(lams) * length,
        f"{len(lams):,} solutions of {length:,} entries",
        "ask for fewer lams at a time",
    )
    return evaluate(lams)


def read_only(array: DoubleArray) -> DoubleArray:
    """Return a view of `array` through which it cannot be changed."""
    view = array.view()
    view.flags.writeable = False
    return view
