"""Where a series was observed: numbers, dates or durations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import is_pandas, is_xarray
from fusedprox._data._dates import as_times
from fusedprox._data._labels import labels_of
from fusedprox._data._validation import DoubleArray, as_doubles, check_size
from fusedprox._graph._argument import beside

_DAY = np.timedelta64(1, "D")


def read_positions(
    positions: Any, y: Any, n: int
) -> tuple[NDArray[Any], DoubleArray, Any]:
    """Return a copy of `positions`, the same as numbers, and the origin of those.

    Dates and durations become days from the origin, which is None for numbers.
    """
    positions = beside(positions, "positions", y, 0, None)
    if np.shape(positions) != (n,):
        raise ValueError(
            f"positions must have shape ({n},), got shape {np.shape(positions)}"
        )
    times = as_times(positions)
    # Months and years have no fixed length until they are days.
    origin = None if times is None or n == 0 else times[0] + 0 * _DAY
    numbers = as_numbers(positions if times is None else times, origin)
    return np.array(positions), numbers, origin


def as_numbers(positions: Any, origin: Any) -> DoubleArray:
    """Return a vector of positions on the scale that has this origin."""
    if origin is not None and len(positions):
        times = as_times(positions)
        if times is None or times.dtype.kind != origin.dtype.kind:
            kind = "dates" if origin.dtype.kind == "M" else "durations"
            raise TypeError(f"positions must be {kind}, as they were in the fit")
        check_size(times, "positions")
        positions = (times - origin) / _DAY
    return as_doubles(positions, "positions", 1)


def row_labels(y: Any) -> NDArray[Any] | None:
    """Return a copy of the labels of the rows of `y`, if it has any."""
    if is_pandas(y):
        return np.array(y.index)
    if is_xarray(y):
        index = y.indexes.get(y.dims[0])
        return None if index is None else np.array(index)
    labels = labels_of(y)
    return None if labels is None else np.fromiter(labels, object, len(labels))
