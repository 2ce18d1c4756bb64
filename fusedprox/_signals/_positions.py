"""Where a series was observed: numbers, dates or durations."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import is_pandas, is_xarray
from fusedprox._data._dates import DAY, as_times
from fusedprox._data._labels import labels_of
from fusedprox._data._validation import DoubleArray, as_doubles, check_size
from fusedprox._graph._argument import beside
from fusedprox._runtime._warnings import warn

# From here on, float64 cannot hold every whole number.
_EXACT_INTEGERS = 2**53


def read_positions(
    positions: Any, y: Any, n: int
) -> tuple[NDArray[Any], DoubleArray, Any]:
    """Return a copy of `positions`, the same as numbers, and the origin of those.

    Dates and durations become days from the origin. Numbers have none, unless they are
    integers too large for float64, such as timestamps in nanoseconds.
    """
    positions = beside(positions, "positions", y, 0, None)
    if np.shape(positions) != (n,):
        raise ValueError(
            f"positions must have shape ({n},), got shape {np.shape(positions)}"
        )
    given, times, origin = np.array(positions), as_times(positions), None
    if times is not None:
        # Months and years have no fixed length until they are days.
        positions, origin = times, times[0] + 0 * DAY
    elif isinstance(given[0], str):
        raise TypeError(
            "positions must hold real numbers or dates, got text: parse dates first, "
            "as with pandas.to_datetime"
        )
    elif given.dtype.kind in "iu" and abs(int(given[0])) >= _EXACT_INTEGERS // 2:
        origin = int(given[0])
    return given, as_numbers(positions, origin), origin


def as_numbers(positions: Any, origin: Any) -> DoubleArray:
    """Return a vector of positions on the scale that has this origin."""
    if isinstance(origin, int):
        numbers = as_doubles(positions, "positions", 1)
        array = np.asarray(positions)
        if array.dtype.kind not in "iu":
            return numbers - float(origin)
        # Python's integers neither round nor wrap.
        return (array.astype(object) - origin).astype(np.float64)
    if origin is not None and len(positions):
        times = as_times(positions)
        if times is None or times.dtype.kind != origin.dtype.kind:
            kind = "dates" if origin.dtype.kind == "M" else "durations"
            raise TypeError(f"positions must be {kind}, as they were in the fit")
        check_size(times, "positions")
        positions = (times - origin) / DAY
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


def warn_of_shuffled_dates(
    labels: NDArray[Any] | None, groups: NDArray[np.intp] | None = None
) -> None:
    """Warn if rows that are taken in their given order have dates that go both ways.

    `groups` numbers the chain of each row.
    """
    if labels is None or as_times(labels[:1]) is None:
        return
    if (times := as_times(labels)) is None:
        return
    if groups is None:
        steps = np.diff(times)
    else:
        order = groups.argsort(kind="stable")
        steps = np.diff(times[order])[np.diff(groups[order]) == 0]
    if np.any(steps > 0 * DAY) and np.any(steps < 0 * DAY):
        warn(
            "the dates that label y are out of order, and its rows are taken as they "
            "come: sort y, or pass the dates as positions"
        )
