"""Checks the rows of an area regression, and reduces them to their moments."""

import numbers
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import is_sparse
from fusedprox._data._dates import date_columns_as_days
from fusedprox._data._moments import Summary, summarise_rows
from fusedprox._data._nodes import Nodes, locate
from fusedprox._data._validation import (
    DoubleArray,
    as_real_array,
    as_sample_weight,
    check_finite,
    check_memory,
    fill_unobserved,
)

# Arrays of p + 1 columns, and of p + 1 or m rows, that a fit holds at one time.
_WORKING_COPIES = 8


def as_design(X: Any, n_rows: int, weights: DoubleArray | None = None) -> Any:
    """Return `X` as a finite 2-D array, or as a CSR array of doubles."""
    if X is None:
        return np.empty((n_rows, 0))
    if not is_sparse(X):
        X = as_real_array(date_columns_as_days(X, "X"), "X")
    if X.ndim == 1:
        X = X.reshape((X.shape[0], 1))
    if X.ndim != 2 or X.shape[0] != n_rows:
        raise ValueError(
            f"X must have shape ({n_rows}, p), a row for each entry of areas, "
            f"got {X.shape}"
        )
    if not is_sparse(X):
        return fill_unobserved(X, "X", None if weights is None else weights[:, None])
    from scipy.sparse import csr_array

    X = X.tocsr()
    entries: Any = as_real_array(X.data, "X").astype(np.float64, copy=False)
    if weights is None:
        check_finite(entries, "X")
    else:
        entries = fill_unobserved(entries, "X", weights.repeat(np.diff(X.indptr)))
    return csr_array((entries, X.indices, X.indptr), shape=X.shape)


class Rows(NamedTuple):
    """Checked rows. Where the weight is zero, the other entries are finite."""

    X: Any
    y: DoubleArray
    areas: NDArray[np.int32]
    weights: DoubleArray | None
    exposure: DoubleArray | None


def is_number(value: Any) -> bool:
    """Tell whether `value` is one number for all the rows."""
    return isinstance(value, numbers.Real) or getattr(value, "shape", None) == ()


def as_exposure(exposure: Any, n: int, weights: Any = None) -> DoubleArray | None:
    """Return None, or an exposure for each of n rows, from a number or an array."""
    if exposure is None:
        return None
    values = as_real_array(exposure, "exposure")
    if values.shape not in ((), (n,)):
        raise ValueError(
            f"exposure must have shape ({n},), as areas has, got {values.shape}"
        )
    values = fill_unobserved(np.broadcast_to(values, n), "exposure", weights)
    if (values if weights is None else values[weights > 0]).min(initial=0) < 0:
        raise ValueError("exposure must be non-negative")
    return values.astype(np.float64)


def check_rows(
    X: Any, y: Any, areas: Any, sample_weight: Any, exposure: Any, nodes: Nodes
) -> Rows:
    """Check a block of rows."""
    areas = locate(nodes, areas, "areas")
    n, m = len(areas), len(nodes)
    y = as_real_array(y, "y")
    if y.shape != (n,):
        raise ValueError(f"y must have shape ({n},), as areas has, got {y.shape}")
    weights = as_sample_weight(sample_weight, n)
    y = fill_unobserved(y, "y", weights)
    # Where X tells its shape, before its entries are read.
    _check_width(getattr(X, "shape", ()), m)
    X = as_design(X, n, weights)
    _check_width(X.shape, m)
    return Rows(X, y, areas, weights, as_exposure(exposure, n, weights))


def summarise(X: Any, y: Any, areas: Any, sample_weight: Any, nodes: Nodes) -> Summary:
    """Check the rows, and return the moments of the columns [X, y]."""
    X, y, areas, weights, _ = check_rows(X, y, areas, sample_weight, None, nodes)
    return summarise_rows(X, y[:, None], areas, weights, len(nodes))


def _check_width(shape: tuple[int, ...], m: int) -> None:
    p = shape[1] if len(shape) == 2 else 0
    check_memory(
        8 * _WORKING_COPIES * (p + 1) * (p + 1 + m),
        f"X, with {p:,} columns in {m:,} areas,",
        "use fewer columns",
    )
