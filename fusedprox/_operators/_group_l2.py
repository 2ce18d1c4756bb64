"""Block soft thresholding."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._containers import is_pandas
from fusedprox._data._dask import is_lazy, map_over_batch
from fusedprox._data._labels import (
    in_data_order,
)
from fusedprox._data._nodes import is_missing
from fusedprox._data._validation import FloatArray, as_lam, as_lam_or_lams, check_finite
from fusedprox._kernels.core.batch import apply_to_vector, short_length
from fusedprox._kernels.prox.group_l2 import GroupL2Operator, count_codes
from fusedprox._operators._batch import apart_from, apply_along_axis, as_lines


def prox_group_l2(
    y: ArrayLike,
    groups: ArrayLike,
    lam: ArrayLike | Mapping[Any, float],
    *,
    axis: int = -1,
    out: FloatArray | None = None,
    n_threads: int | None = None,
) -> FloatArray:
    """Shrink whole groups toward zero: the operator of the group lasso.

    Minimises ::

        ½ Σ_i (x_i − y_i)² + Σ_g lam_g ‖x_g‖₂

    Parameters
    ----------
    y : array_like
        The data. Each line along `axis` is a problem of its own. A Dask array gives a
        lazy result.
    groups : array_like of shape (n,)
        A hashable label for each entry, in any order. The quickest are an integer
        array with values from 0 to n − 1.
    lam : float, array_like of shape (n_groups,) or mapping
        The strength of the penalty, from 0 to infinity: one for all groups, one for
        each in the sorted order of the labels, or a mapping from label to lam. It is
        not scaled by the group's size.
    axis : int, default -1
        The axis that `groups` labels.
    out : ndarray, optional
        Where to write the result. It has the result's shape and dtype, and may be `y`.
    n_threads : int, optional
        The most threads to share the lines among. By default, the cores that the
        process may use, capped by ``OMP_NUM_THREADS``. The result does not depend
        on it.

    Returns
    -------
    ndarray
        The minimiser, of the shape of `y`: float32 if `y` is, else float64. A group
        whose norm is at most its lam is exactly zero.

    Examples
    --------
    >>> from fusedprox import prox_group_l2
    >>> prox_group_l2([3, 1, 4], ["a", "b", "a"], 2.5)
    array([1.5, 0. , 2. ])
    >>> prox_group_l2([3, 1, 4], ["a", "b", "a"], {"a": 5, "b": 0})
    array([0., 1., 0.])
    """
    if n := short_length(y, axis, out, n_threads):
        return apply_to_vector(_make_operator(groups, lam, n, out), y, out)
    given, (y, axis) = y, as_lines(y, axis)
    groups = in_data_order(groups, "groups", given, axis)
    if is_lazy(y):
        return map_over_batch(
            prox_group_l2, y, axis, out, n_threads, groups=groups, lam=lam
        )
    operator = _make_operator(groups, lam, y.shape[axis], out)
    check_finite(y, "y")
    return apply_along_axis(operator, y, axis, out, n_threads)


def _make_operator(groups: Any, lam: Any, n: int, out: Any) -> GroupL2Operator:
    if isinstance(lam, float | int) and (n_codes := count_codes(groups, n)):
        # The kernel indexes by the codes without the GIL, so it gets its own.
        return GroupL2Operator(groups.copy(), n_codes, as_lam(lam), None)

    labels, codes, in_order = encode_groups(groups, n)
    lam, lams = as_lam_or_lams(lam_by_code(lam, labels, in_order), len(labels))
    return GroupL2Operator(codes, len(labels), lam, apart_from(out, lams))


def lam_by_code(lam: Any, labels: list[Any], in_order: bool) -> Any:
    """Return `lam` as a scalar or in the order of the labels from `encode_groups`."""
    if _is_keyed_by(lam, labels):
        if absent := [label for label in labels if label not in lam]:
            raise ValueError(f"lam has no entry for the group {absent[0]!r}")
        return [lam[label] for label in labels]
    if not in_order and (isinstance(lam, list | tuple) or np.ndim(lam)):
        raise TypeError(
            "the labels in groups cannot be sorted, so lam must be a scalar or a "
            "mapping from label to lam"
        )
    return lam


def _is_keyed_by(lam: Any, labels: list[Any]) -> bool:
    """Tell whether `lam` is a mapping, or a pandas Series to be read by its index.

    Only a Series with the default index, 0, 1, ..., may be read by position instead.
    """
    if isinstance(lam, Mapping):
        return True
    if not is_pandas(lam):
        return False
    is_default_index = list(lam.keys()) == list(range(len(lam)))
    return not is_default_index or all(label in lam for label in labels)


def encode_groups(groups: Any, n: int) -> tuple[list[Any], NDArray[np.intp], bool]:
    """Return the distinct labels, each entry's index in them, and whether sorted."""
    if np.ma.is_masked(groups):
        raise ValueError("groups must label every entry, but has masked ones")
    if isinstance(groups, list | tuple):
        # NumPy would turn [1, "1"] into one label, and tuples into rows.
        array = np.fromiter(groups, object, len(groups))
    else:
        array = np.asarray(groups)
    if array.shape != (n,):
        raise ValueError(f"groups must have shape ({n},), got shape {array.shape}")

    in_order = True
    if array.dtype.kind != "O":
        distinct, codes = np.unique(array, return_inverse=True)
        labels = distinct.tolist()
    else:
        try:
            labels = list(dict.fromkeys(array))
        except TypeError as error:
            raise TypeError(f"groups must hold hashable labels: {error}") from None
        try:
            labels = sorted(labels)
        except TypeError:
            in_order = False
        index = {label: code for code, label in enumerate(labels)}
        codes = np.fromiter(map(index.__getitem__, array), np.intp, n)
    if array.dtype.kind not in "biuSU" and any(map(is_missing, labels)):
        raise ValueError(
            "groups must label every entry, but has NaN or a missing label"
        )
    return labels, codes, in_order
