"""Checks and conversions that every public function applies, once, to its arguments.

Each takes the argument's name, for the message. None changes what it is given, but
what it returns may be the caller's own array: never write to it.
"""

import math
import numbers
import operator
import sys
from collections.abc import Collection, Mapping
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import is_instance, is_pandas, is_sparse, unwrap
from fusedprox._kernels.core.finite import all_non_negative, all_within
from fusedprox._runtime._limits import memory_limit

FloatArray: TypeAlias = NDArray[np.floating[Any]]
DoubleArray: TypeAlias = NDArray[np.float64]

#: The largest magnitude of data and weights: the product of two stays finite.
MAX_MAGNITUDE = 1e150
#: The most items that the kernels' 32-bit indices can number.
MAX_INDEX = 2**31 - 1

_FLOAT64 = np.dtype(np.float64)
_FLOAT32 = np.dtype(np.float32)


def as_real_array(value: Any, name: str) -> FloatArray:
    """Return `value` as a native, aligned array: float32 if it was, else float64.

    Masked and missing entries become NaN. Neither they nor the layout are checked.
    Labels are dropped: `_labels.py` reads those.
    """
    if type(value) is np.ndarray:
        dtype = value.dtype
        if (dtype is _FLOAT64 or dtype is _FLOAT32) and value.flags.aligned:
            return value
    if type(value) is int and abs(value) < 2**63:
        return np.array(value, _FLOAT64)
    if isinstance(value, np.ma.MaskedArray):
        check_size(value, name)
        array = as_real_array(value.data, name)
        return np.where(np.ma.getmaskarray(value), array.dtype.type(np.nan), array)
    if value is None:
        raise TypeError(f"{name} must hold real numbers, got None")
    if is_sparse(value):
        raise TypeError(f"{name} must be dense, got a sparse matrix: use .toarray()")
    if name not in ("y", "X") and isinstance(value, Mapping):
        # The data sets the order. Any other mapping has been matched to it by now.
        raise TypeError(f"{name} is a mapping whose keys match nothing: pass an array")
    _refuse_traced(value, name)
    try:
        array = np.asarray(unwrap(value))
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype not in (_FLOAT64, _FLOAT32):
        check_size(array, name)
    if array.dtype.kind == "O":
        return _objects_as_doubles(array, name)
    if array.dtype.kind not in "biuf":
        kinds = {"c": "complex numbers", "U": "text", "S": "text", "T": "text"}
        found = kinds.get(array.dtype.kind, f"dtype {array.dtype}")
        raise TypeError(f"{name} must hold real numbers, got {found}")
    is_single = array.dtype.kind == "f" and array.dtype.itemsize == 4
    with np.errstate(over="ignore"):
        return np.require(array, _FLOAT32 if is_single else _FLOAT64, "A")


def _refuse_traced(value: Any, name: str) -> None:
    if is_instance(value, "torch", "Tensor") and value.requires_grad:
        raise TypeError(
            f"{name} is a tensor that needs gradients, which NumPy would lose: use the "
            f"operators of fusedprox.torch, or pass {name}.detach()"
        )
    if is_instance(value, "jax.core", "Tracer"):
        raise TypeError(
            f"{name} is being traced by JAX, which cannot follow it into NumPy: use "
            "the operators of fusedprox.jax"
        )


def _objects_as_doubles(array: NDArray[Any], name: str) -> DoubleArray:
    pandas_missing = getattr(sys.modules.get("pandas"), "NA", None)

    def convert(item: Any) -> float:
        if item is None or item is pandas_missing or item is np.ma.masked:
            return math.nan
        if not isinstance(item, str | bytes | complex | np.complexfloating):
            try:
                return float(item)
            except OverflowError:
                return math.inf
            except (TypeError, ValueError):
                pass
        found = "text" if isinstance(item, str | bytes) else type(item).__name__
        raise TypeError(f"{name} must hold real numbers, got {found}")

    return np.fromiter(map(convert, array.flat), _FLOAT64).reshape(array.shape)


def _describe_first(array: FloatArray, bad: NDArray[np.bool_]) -> tuple[float, str]:
    """Return the first bad entry, and its place as a phrase."""
    index = tuple(map(int, np.unravel_index(np.argmax(bad), array.shape)))
    place = f" at index {index[0] if len(index) == 1 else index}" if index else ""
    return float(array[index]), place


def check_finite(array: FloatArray, name: str) -> None:
    """Refuse NaN, infinity and magnitudes above `MAX_MAGNITUDE`."""
    if all_within(array, MAX_MAGNITUDE):
        return
    value, place = _describe_first(
        array, ~(np.abs(array, dtype=_FLOAT64) <= MAX_MAGNITUDE)
    )
    if math.isnan(value):
        found = "NaN, or a missing or masked entry,"
    elif math.isinf(value):
        found = "infinity"
    else:
        raise ValueError(
            f"{name} has {value:g}{place}, above the largest supported magnitude, "
            f"{MAX_MAGNITUDE:g}: rescale it"
        )
    raise ValueError(f"{name} must be finite, but has {found}{place}")


def refuse_entries(array: FloatArray, bad: NDArray[np.bool_], rule: str) -> None:
    """Refuse an array with any `bad` entry: state the `rule`, and name the first."""
    if bad.any():
        value, place = _describe_first(array, bad)
        raise ValueError(f"{rule}: got {value:g}{place}")


def as_data(value: Any, name: str) -> FloatArray:
    """Return `value` as a finite float32 or float64 array, in whatever layout."""
    array = as_real_array(value, name)
    check_size(array, name)
    check_finite(array, name)
    return array


def as_doubles(value: Any, name: str, ndim: int) -> DoubleArray:
    """Return `value` as a finite, C-contiguous float64 array of `ndim` dimensions."""
    array = as_data(value, name)
    if array.ndim != ndim:
        raise ValueError(f"{name} must be {ndim}-D, got shape {array.shape}")
    return np.ascontiguousarray(array, _FLOAT64)


def as_rows(X: Any) -> FloatArray:
    """Return `X` as an (n, p) array, not yet checked for NaN; 1-D is one column."""
    rows = as_real_array(X, "X")
    if rows.ndim == 1:
        return rows[:, None]
    if rows.ndim != 2 or rows.shape[1] == 0:
        raise ValueError(
            f"X must be 1-D, or 2-D with a column or more, got shape {rows.shape}"
        )
    return rows


def as_mask(mask: Any) -> NDArray[np.bool_]:
    """Return `mask` as an array of booleans."""
    cells = as_data(mask, "mask")
    # Image files store true as the largest value of 8 or 16 bits.
    true = cells.max(initial=1)
    inside: NDArray[np.bool_] = cells == true
    if true not in (1, 255, 65535) or np.count_nonzero(inside) != np.count_nonzero(
        cells
    ):
        raise ValueError("mask must hold booleans, or only 0 and 1, or only 0 and 255")
    return inside


def symmetry_tolerance(value: Any) -> float:
    """Return how far, relatively, rounding may part two entries that should be equal.

    A matrix that came from a product or an inverse is seldom symmetric to the bit.
    """
    is_frame = is_pandas(value) and value.ndim == 2
    dtypes = value.dtypes if is_frame else [getattr(value, "dtype", None)]
    # By name, since the dtype may be that of polars or PyTorch.
    names = " ".join(map(str, dtypes)).lower()
    if "float16" in names:
        return 1e-2
    return 1e-4 if "float32" in names else 1e-12


def fill_unobserved(
    array: FloatArray, name: str, weights: DoubleArray | None, fill: Any = 0.0
) -> FloatArray:
    """Check that `array` is finite wherever `weights`, broadcast to it, is positive.

    An entry of weight zero has no data. Where such entries are not finite, they are
    `fill` in the copy that is returned.
    """
    if all_within(array, MAX_MAGNITUDE):
        return array
    if weights is not None:
        unobserved = (weights == 0) & ~np.isfinite(array)
        array = np.where(unobserved, np.asarray(fill, array.dtype), array)
    check_finite(array, name)
    return array


def as_lam(value: Any, name: str = "lam", *, allow_inf: bool = True) -> float:
    """Return a non-negative scalar, such as a penalty's strength or a tolerance."""
    if type(value) is not float:
        array = as_real_array(value, name)
        if array.ndim != 0:
            raise ValueError(f"{name} must be a scalar, got shape {array.shape}")
        value = float(array)
    if not value >= 0:
        found = "NaN" if math.isnan(value) else value
        raise ValueError(f"{name} must be non-negative, got {found}")
    if value == math.inf and not allow_inf:
        raise ValueError(f"{name} must be finite, got infinity")
    return value


def as_weights(
    value: Any, name: str, length: int | None, *, allow_inf: bool = False
) -> DoubleArray:
    """Return a contiguous, non-negative float64 vector, of `length` if given."""
    array = as_real_array(value, name)
    if array.ndim != 1 or (length is not None and len(array) != length):
        wanted = "be 1-D" if length is None else f"have shape ({length},)"
        raise ValueError(f"{name} must {wanted}, got shape {array.shape}")
    check_size(array, name)
    weights = np.ascontiguousarray(array, _FLOAT64)
    if not allow_inf:
        check_finite(weights, name)
    if not all_non_negative(weights):
        entry, place = _describe_first(weights, ~(weights >= 0))
        found = "NaN" if math.isnan(entry) else entry
        raise ValueError(f"{name} must be non-negative, but has {found}{place}")
    return weights


def as_sample_weight(value: Any, length: int) -> DoubleArray | None:
    """Return `sample_weight` as a vector, or None for unit weights."""
    if value is None:
        return None
    weights = as_real_array(value, "sample_weight")
    if weights.ndim == 0:
        weights = np.broadcast_to(weights, length)
    return as_weights(weights, "sample_weight", length)


def as_cell_weights(value: FloatArray) -> DoubleArray:
    """Check a `sample_weight` of any shape, and return it as C-ordered doubles."""
    check_size(value, "sample_weight")
    return as_weights(value.ravel(), "sample_weight", None).reshape(value.shape)


def as_lams(value: Any, name: str = "lams") -> DoubleArray:
    """Return a copy of a grid of lams, in the caller's order; a scalar is one lam."""
    lams = as_real_array(value, name)
    return as_weights(
        lams if lams.ndim else lams[None], name, None, allow_inf=True
    ).copy()


def as_lam_or_lams(lam: Any, length: int) -> tuple[float, DoubleArray | None]:
    """Return a scalar `lam` and None, or else 1 and a vector of `length` lams."""
    if type(lam) is float:
        return as_lam(lam), None
    array = as_real_array(lam, "lam")
    if array.ndim == 0:
        return as_lam(float(array)), None
    return 1.0, as_weights(array, "lam", length, allow_inf=True)


def as_count(value: Any, name: str, *, minimum: int = 0) -> int:
    """Return an integer that is at least `minimum`."""
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"{name} must be an integer, got {value!r}")
        value = int(value)
    if value < minimum:
        raise ValueError(f"{name} must be at least {minimum}, got {value}")
    return value


def as_limits(tol: Any, max_iter: Any) -> tuple[float, int]:
    """Return an iterative solver's `tol`, and a `max_iter` that a kernel can hold."""
    tol = as_lam(tol, "tol", allow_inf=False)
    return tol, min(as_count(max_iter, "max_iter", minimum=1), MAX_INDEX)


def as_index(value: Any, name: str, count: int, what: str) -> int:
    """Return an index into `count` of `what`; a negative one counts from the end."""
    index = as_count(value, name, minimum=-(2**63))
    if not -count <= index < count:
        raise IndexError(f"{name} must index the {count} {what}, got {value}")
    return index


def as_axis(axis: Any, ndim: int, name: str = "axis") -> int:
    """Return `axis` counted from the front."""
    try:
        index = operator.index(axis)
    except TypeError:
        raise TypeError(f"{name} must be an integer, got {axis!r}") from None
    if not -ndim <= index < ndim:
        raise ValueError(f"{name} {index} is out of range for a {ndim}-D array")
    return index % ndim


def check_choice(value: Any, name: str, choices: Collection[Any]) -> None:
    """Refuse a `value` that is not one of `choices`, and list them."""
    if isinstance(value, np.ndarray) or value not in tuple(choices):
        valid = ", ".join(map(repr, choices))
        raise ValueError(f"{name} must be one of {valid}; got {value!r}")


def check_out(out: Any, like: FloatArray) -> None:
    """Refuse an `out` that cannot hold a result with the shape and dtype of `like`."""
    if not isinstance(out, np.ndarray) or isinstance(out, np.ma.MaskedArray):
        raise TypeError(f"out must be a NumPy array, got {type(out).__name__}")
    if out.shape != like.shape:
        raise ValueError(f"out must have shape {like.shape}, got {out.shape}")
    if out.dtype.type is not like.dtype.type:
        raise TypeError(f"out must have dtype {like.dtype}, got {out.dtype}")
    if not out.flags.writeable:
        raise ValueError("out is read-only")


def check_index_width(count: int, what: str, limit: int = MAX_INDEX) -> None:
    """Refuse more of `what` ("rows in X") than 32-bit indices can number."""
    if count > limit:
        raise ValueError(f"too many {what}: {count:,}, where the limit is {limit:,}")


def check_memory(n_bytes: float, what: str, alternative: str) -> None:
    """Refuse work that memory cannot hold, and say what to do instead."""
    if n_bytes > 2**26 and n_bytes > (limit := memory_limit()):
        raise ValueError(
            f"{what} would need {n_bytes / 2**30:,.1f} GiB of memory, and this process "
            f"may use {limit / 2**30:,.1f} GiB: {alternative}"
        )


def check_size(array: NDArray[Any], name: str) -> None:
    """Refuse, unread, a memory map or broadcast array too large to copy as doubles."""
    if array.size > 2**23:
        what = f"{name}, of shape {array.shape},"
        check_memory(8 * array.size, what, "pass less at a time")
