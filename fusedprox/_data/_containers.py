"""Tells which library's container a value is, and takes its contents out.

A container is known by its class, never by an attribute: a frame has an attribute for
each of its columns. No library is imported, since one that is not loaded has made no
object.
"""

import sys
from collections.abc import Mapping
from typing import Any

import numpy as np

# Calls in a solver's loop pass these, and must not pay for the search.
_PLAIN = frozenset({np.ndarray, list, tuple, float, int})


def is_instance(value: Any, module: str, *names: str) -> bool:
    """Tell whether `value` is of one of the classes that `module` calls `names`."""
    if type(value) in _PLAIN or (loaded := sys.modules.get(module)) is None:
        return False
    return any(isinstance(value, getattr(loaded, name, ())) for name in names)


def is_sparse(value: Any) -> bool:
    """Tell whether `value` is a sparse matrix of SciPy or of PyData Sparse."""
    return is_instance(value, "scipy.sparse", "sparray", "spmatrix") or is_instance(
        value, "sparse", "SparseArray"
    )


def is_pandas(value: Any) -> bool:
    """Tell whether `value` is a pandas series or frame."""
    return is_instance(value, "pandas", "Series", "DataFrame")


def is_xarray(value: Any) -> bool:
    """Tell whether `value` is an xarray DataArray."""
    return is_instance(value, "xarray", "DataArray")


def is_dask_array(value: Any) -> bool:
    """Tell whether `value` is a Dask array."""
    return is_instance(value, "dask.array", "Array")


def is_dask(value: Any) -> bool:
    """Tell whether `value` is a Dask array, frame, series or index."""
    return is_dask_array(value) or is_instance(
        value, "dask.dataframe", "DataFrame", "Series", "Index"
    )


def column_labels(value: Any) -> list[Any] | None:
    """Return the columns' labels of a pandas, Dask, polars or Arrow frame, or None."""
    if is_instance(value, "pyarrow", "Table", "RecordBatch"):
        return list(value.column_names)
    for module in ("pandas", "polars", "dask.dataframe"):
        if is_instance(value, module, "DataFrame"):
            return list(value.columns)
    return None


def columns_of(frame: Any) -> list[Any]:
    """Return each column of a pandas, polars or Arrow frame."""
    if is_pandas(frame):
        return [column for _, column in frame.items()]
    return [frame[name] for name in column_labels(frame) or ()]


def unwrap(value: Any) -> Any:
    """Return the array inside a DataArray, which may be lazy, or a mapping's values."""
    if type(value) in _PLAIN:
        return value
    if is_xarray(value):
        return value.data
    # SciPy's dictionary of keys is a mapping too.
    if isinstance(value, Mapping) and not is_sparse(value):
        return list(value.values())
    return value


def as_list(values: Any) -> list[Any]:
    """Return the entries of a one-dimensional container as Python objects."""
    if is_instance(values, "pyarrow", "Array", "ChunkedArray"):
        return values.to_pylist()
    if is_instance(values, "polars", "Series"):
        return values.to_list()
    if is_instance(values, "pandas", "Series", "Index"):
        return values.tolist()
    if not hasattr(type(values), "__array__"):
        return list(values)
    array = np.asanyarray(values)
    # Python's dates end at microseconds, and NumPy turns finer ones into integers.
    return (array.astype("M8[us]") if array.dtype == "M8[ns]" else array).tolist()
