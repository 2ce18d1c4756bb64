"""Reads a signal with its exposures and weights, as a value and a weight an entry."""

from typing import Any

import numpy as np

from fusedprox._data._labels import in_grid_order
from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_real_array,
    check_finite,
    check_index_width,
    check_memory,
    refuse_entries,
)
from fusedprox._graph._argument import beside
from fusedprox._graph._graph import Graph

_COUNTED = ("poisson", "binomial")


def as_signal(y: Any, bytes_an_entry: int) -> FloatArray:
    """Return `y` as an array, not yet checked for NaN, if memory can hold its fit."""
    array = as_real_array(y, "y")
    if array.ndim == 0:
        raise ValueError("y must have at least one dimension, got a scalar")
    check_index_width(array.size, "entries in y")
    check_memory(bytes_an_entry * array.size, "the fit", "pass y in parts")
    return array


def as_factors(
    value: Any,
    name: str,
    y: Any,
    shape: tuple[int, ...],
    graph: Graph | None,
    by_row: bool = False,
) -> DoubleArray | None:
    """Return exposures or weights, not yet checked, in the order and `shape` of `y`.

    They may be one number, or with `by_row` one for each row.
    """
    if value is None:
        return None
    if len(getattr(value, "shape", ())) > 1 and graph is None:
        value = in_grid_order(value, name, y, list(range(len(shape))))
    else:
        value = beside(value, name, y, 0, graph)
    array: Any = as_real_array(value, name)
    shapes = [shape[:1], shape] if by_row and len(shape) > 1 else [shape]
    if array.ndim and array.shape not in shapes:
        wanted = " or ".join(map(str, shapes))
        raise ValueError(f"{name} must have shape {wanted}, got shape {array.shape}")
    array = array.reshape(array.shape + (1,) * (len(shape) - array.ndim))
    return np.broadcast_to(array.astype(np.float64, copy=False), shape)


def read_observations(
    y: FloatArray,
    loss: str,
    exposure: DoubleArray | None,
    sample_weight: DoubleArray | None,
) -> tuple[DoubleArray, DoubleArray | None]:
    """Return the value and the weight of each entry, or None for unit weights.

    A count becomes a rate, with its exposure as a factor of its weight. A gap has the
    weight 0 and the value 0. Never write to either array.
    """
    if exposure is not None and loss not in _COUNTED:
        raise ValueError(
            f'exposure goes with the losses "poisson" and "binomial", not with '
            f"{loss!r}: to weight the entries, use sample_weight"
        )
    values, weights = np.ascontiguousarray(y, np.float64), sample_weight
    gaps = np.isnan(values)
    if weights is not None:
        _check_factors(weights, "sample_weight")
        gaps |= weights == 0
    if gaps.any():
        values = np.where(gaps, 0.0, values)
        weights = np.where(gaps, 0.0, 1.0 if weights is None else weights)
    check_finite(values, "y")

    if loss == "gamma":
        refuse_entries(values, (values <= 0) & ~gaps, "the gamma loss needs y > 0")
    elif loss in _COUNTED:
        refuse_entries(values, values < 0, "y holds counts, which cannot be negative")
    if exposure is not None:
        exposure = np.where(gaps, 0.0, exposure) if gaps.any() else exposure
        _check_factors(exposure, "exposure")
    if loss == "binomial":
        refuse_entries(
            values,
            values > (1 if exposure is None else exposure),
            "y holds successes, which cannot be above the trials (exposure, default 1)",
        )
    if exposure is not None:
        values, weights = _as_rates(values, exposure, weights)
    if values.size and weights is not None and not weights.any():
        raise ValueError("y has no data: each entry is NaN or has no weight")
    return values, None if weights is None else np.ascontiguousarray(weights)


def _check_factors(factors: DoubleArray, name: str) -> None:
    check_finite(factors, name)
    refuse_entries(factors, factors < 0, f"{name} must be non-negative")


def _as_rates(
    counts: DoubleArray, exposure: DoubleArray, weights: DoubleArray | None
) -> tuple[DoubleArray, DoubleArray]:
    exposed = exposure > 0
    refuse_entries(counts, (counts > 0) & ~exposed, "y must be 0 where exposure is")
    with np.errstate(over="ignore"):
        rates = counts / np.where(exposed, exposure, 1.0)
    check_finite(rates, "y / exposure")
    if weights is None:
        return rates, exposure
    weights = weights * exposure
    check_finite(weights, "sample_weight * exposure")
    return rates, weights
