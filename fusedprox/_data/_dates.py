"""Dates and durations as numbers, which always count days."""

import datetime
import sys
from typing import Any

import numpy as np

from fusedprox._data._containers import column_labels, columns_of
from fusedprox._data._nodes import is_missing
from fusedprox._data._validation import as_real_array

DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64("1970-01-01")


def dates_as_days(values: Any, *, from_first: bool = False) -> Any:
    """Return dates or durations as a float array of days, and all else as it is.

    Dates count from 1970, or with `from_first` from the first of them, which keeps the
    digits of short intervals. A missing one becomes NaN.
    """
    times = as_times(values)
    if times is None:
        return values
    if times.dtype.kind == "M":
        # Months and years have no fixed length until they are days.
        times = times + np.timedelta64(0, "D")
        known = times[~np.isnat(times)]
        times = times - (known[0] if from_first and len(known) else _EPOCH)
    return times / DAY


def date_columns_as_days(X: Any, name: str) -> Any:
    """Return a frame that has columns of dates as an array, and all else as it is."""
    if column_labels(X) is None:
        return X
    columns = columns_of(X)
    converted = list(map(dates_as_days, columns))
    if all(new is old for new, old in zip(converted, columns, strict=True)):
        return X
    return np.column_stack([as_real_array(column, name) for column in converted])


def as_times(values: Any) -> Any:
    """Return an array of datetime64 or timedelta64, or None if `values` has neither.

    A pandas period stands for its start, and a date with a time zone for that in UTC.
    """
    try:
        array = np.asarray(values)
    except ValueError:
        return None
    if array.dtype.kind in "Mm":
        if np.ma.is_masked(values):
            return np.where(values.mask, np.array("NaT", array.dtype), array)
        return array
    if array.dtype.kind != "O" or array.ndim != 1:
        return None
    items = [None if is_missing(item) else item for item in array]
    known = [item for item in items if item is not None]
    if known and all(isinstance(item, datetime.timedelta) for item in known):
        return np.array(items, "m8[us]")
    if known and all(isinstance(item, datetime.date) for item in known):
        return np.array(list(map(_without_zone, items)), "M8[us]")
    pandas = sys.modules.get("pandas")
    if known and pandas and all(isinstance(item, pandas.Period) for item in known):
        return np.asarray(pandas.PeriodIndex(items).to_timestamp(), "M8[us]")
    return None


def _without_zone(date: Any) -> Any:
    if getattr(date, "tzinfo", None) is None:
        return date
    return date.astimezone(datetime.UTC).replace(tzinfo=None)
