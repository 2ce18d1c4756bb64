"""Reads the labels of a user's data, and matches them to the nodes of a graph.

Every entry point decides here whether data goes by name or by position. The rules are
tabulated in docs/graph-input.md.
"""

import datetime
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import (
    column_labels,
    is_dask,
    is_pandas,
    is_sparse,
    is_xarray,
    unwrap,
)
from fusedprox._data._nodes import Nodes, is_whole, listing
from fusedprox._runtime._warnings import warn

#: Where the order of a graph's nodes came from:
#: "stated": the caller gave it, or it is that of a matrix's rows;
#: "appearance": the names' first appearance in a list of edges;
#: "labels": as "stated", but labels that were 0..n−1 have become positions;
#: "implied": a list of positions, which ends at the highest of them.
Numbering: TypeAlias = Literal["stated", "appearance", "labels", "implied"]

#: For each node, the place of its entry in the data.
Places: TypeAlias = NDArray[np.intp]


def labels_of(data: Any, axis: int = 0) -> Sequence[Any] | None:
    """Return the labels along `axis`, counted from the front, if `data` has any."""
    if _is_keyed(data):
        return list(data) if axis == 0 else None
    if is_xarray(data):
        index = data.indexes.get(data.dims[axis]) if axis < data.ndim else None
    elif is_pandas(data):
        index = data.axes[axis] if axis < data.ndim else None
    else:
        return column_labels(data) if axis == 1 else None
    return None if index is None else index.tolist()


def find_nodes(
    data: Any,
    name: str,
    axis: int,
    nodes: Nodes,
    numbering: Numbering = "stated",
    *,
    allow_others: bool = False,
    owner: str = "the graph's",
) -> Places | None:
    """Return where each node is along an axis of `data`, or None to go by position.

    With `allow_others`, the data may also have labels that are no node. `owner` tells
    a message whose names `nodes` are.
    """
    has_names = not isinstance(nodes, range)
    # A mapping has no order of its own, so its keys count beside numbered nodes too.
    by_name = has_names or _is_keyed(data)
    if not by_name and numbering != "labels":
        return None
    labels = labels_of(data, axis)
    if labels is None:
        return None
    is_default = _is_default(labels) and not _is_keyed(data)
    if not by_name:
        if not is_default and _are_the_same(labels, nodes):
            warn(
                f"{name} and the graph both have the labels 0..{len(nodes) - 1}, but "
                f"those of {name} are out of order, and it is matched by position. To "
                "match by label, use .sort_index(); to confirm positions, pass an array"
            )
        return None

    place = {_key(label): k for k, label in enumerate(labels)}
    found = [place.get(_key(node), -1) for node in nodes]
    absent = [node for node, k in zip(nodes, found, strict=True) if k < 0]
    others_are_allowed = allow_others and not is_default and len(place) == len(labels)
    if not absent and (len(labels) == len(nodes) or others_are_allowed):
        if is_default and found != list(range(len(found))):
            warn(
                f"{name} has a default index, and {owner} names are its numbers in "
                "another order, so it is matched by name. If it is in the order of the "
                "nodes, pass an array; if not, reindex it by their names"
            )
        return np.array(found, np.intp)
    if is_default or len(absent) == len(nodes):
        return None
    matched = set(found)
    others = [label for k, label in enumerate(labels) if k not in matched]
    mismatch = (
        f"the labels of {name} match {owner} only in part. {name} lacks: "
        f"{listing(absent)}. Unknown or repeated in {name}: {listing(others)}"
    )
    may_number_rows = not _is_keyed(data) and all(map(is_whole, labels))
    if not may_number_rows or len(labels) != len(nodes):
        raise ValueError(mismatch)
    warn(
        f"{mismatch}. They are taken for row numbers, and {name} is matched by "
        "position: to confirm that, pass an array"
    )
    return None


def names_among(data: Any, name: str, nodes: Nodes) -> Sequence[Any] | None:
    """Return the node of each row of `data`, or None to go by position.

    Unlike data for a solver, these rows may repeat a node or leave one out.
    """
    labels = labels_of(data)
    if labels is None or _is_keyed(data):
        return labels
    if isinstance(nodes, range):
        return None
    if not _is_default(labels) and set(labels) <= set(nodes):
        return labels
    return None if find_nodes(data, name, 0, nodes) is None else labels


def in_data_order(
    values: Any,
    name: str,
    data: Any,
    axis: int,
    nodes: Nodes = range(0),
    numbering: Numbering = "stated",
) -> Any:
    """Return `values`, such as weights, in the order of `data` along `axis`.

    `nodes` are those of the graph, if there is one, already in that order. `values`
    has one dimension, or those of `data`.
    """
    if values is None or type(values) is np.ndarray:
        return values
    values = _transposed_like(values, data)
    is_full = len(getattr(values, "shape", ())) > 1
    own_axis = axis if is_full else 0
    places = None
    if len(nodes):
        places = find_nodes(values, name, own_axis, nodes, numbering)
    if places is None and _is_keyed(values) and (labels := labels_of(data, axis)):
        places = find_nodes(values, name, 0, tuple(labels), owner="the data's")
    for k in range(values.ndim) if is_full else [0]:
        if places is None or k != own_axis:
            _warn_if_reordered(labels_of(values, k), name, data, k if is_full else axis)
    if places is None:
        return values if _is_keyed(values) else unwrap(values)
    return _take(values, places, own_axis)


def in_grid_order(values: Any, name: str, data: Any, axes: list[int]) -> Any:
    """The same for a mask or weights that span `axes` of an image, or all its axes."""
    if labels_of(data) is None and not is_xarray(data):
        return values
    if _is_keyed(values):
        return in_data_order(values, name, data, 0)
    values = _transposed_like(values, data)
    ndim = len(getattr(values, "shape", ()))
    for own_axis, axis in enumerate(sorted(axes) if ndim == len(axes) else range(ndim)):
        _warn_if_reordered(labels_of(values, own_axis), name, data, axis)
    return unwrap(values)


def check_row_order(**rows: Any) -> None:
    """Warn if arguments that go row by row have the same labels in different orders.

    Rows go by position, so a mapping is refused.
    """
    for name, values in rows.items():
        if _is_keyed(values):
            raise TypeError(f"{name} must have an entry for each row, got a mapping")
    labelled = {name: values for name, values in rows.items() if is_pandas(values)}
    y, areas = labelled.get("y"), rows.get("areas")
    # With a row for each area, the labels of y may be the areas' names.
    if y is not None and isinstance(areas, list | tuple) and len(areas) == len(y):
        with suppress(TypeError):  # unhashable areas are refused later
            _warn_if_reordered(labels_of(y), "y", dict.fromkeys(areas), 0)
    first: Any = next(iter(labelled.values()), None)
    for name, values in list(labelled.items())[1:]:
        # Columns of one frame share their index, and then it need not be read.
        if not values.index.equals(first.index):
            _warn_if_reordered(labels_of(values), name, first, 0)


def in_column_order(
    values: Any, name: str, columns: Sequence[Any] | None, axis: int = 0
) -> Any:
    """Return `values`, which go with the `columns` of the data, in their order."""
    if columns is None or (_is_default(columns) and not _is_keyed(values)):
        return values
    places = find_nodes(values, name, axis, tuple(columns), owner="the data's")
    return values if places is None else _take(values, places, axis)


def check_column_order(X: Any, fitted: Sequence[Any] | None) -> None:
    """Refuse an `X` whose columns are not those of a fit, `fitted`, in their order.

    Labels other than text may be mere numbering, so only their reordering is refused.
    """
    if not fitted or not (columns := labels_of(X, 1)) or list(columns) == list(fitted):
        return
    are_text = all(isinstance(label, str) for label in (*columns, *fitted))
    if are_text or _are_the_same(columns, fitted):
        raise ValueError(
            f"X must have the columns of the fit, {listing(fitted)}, in that order; "
            f"got {listing(columns)}"
        )


def align_square(matrix: Any) -> tuple[Any, Sequence[Any] | None]:
    """Where both axes have the same labels, put the columns in the order of the rows.

    Return the matrix, and those labels or None.
    """
    rows, columns = labels_of(matrix, 0), labels_of(matrix, 1)
    if rows is None or columns is None or not _are_the_same(rows, columns):
        return matrix, None
    if rows != columns:
        places = find_nodes(matrix, "the matrix", 1, tuple(rows))
        matrix = matrix.iloc[:, places] if is_pandas(matrix) else matrix[:, places]
    return matrix, rows


def _take(values: Any, places: Places, axis: int) -> Any:
    """Return the entries of labelled `values` at `places`, without the labels."""
    array = unwrap(values)
    if isinstance(array, list):
        return [array[k] for k in places]
    array = array if is_dask(array) else np.asarray(array)
    return array[(slice(None),) * axis + (places,)]


def _transposed_like(values: Any, data: Any) -> Any:
    """Put the named dimensions of `values` in the order that they have in `data`."""
    if is_xarray(values) and is_xarray(data) and set(values.dims) <= set(data.dims):
        return values.transpose(*(dim for dim in data.dims if dim in values.dims))
    return values


def _warn_if_reordered(labels: Any, name: str, data: Any, axis: int) -> None:
    if labels is None or _is_default(labels):
        return
    wanted = labels_of(data, axis)
    if wanted is None or wanted == labels or _is_default(wanted):
        return
    if _are_the_same(labels, wanted):
        warn(
            f"{name} has the labels of the data in another order, and is matched to it "
            f"by position. To match by label, reindex {name} like the data; to confirm "
            "positions, pass an array"
        )


def _is_keyed(data: Any) -> bool:
    return isinstance(data, Mapping) and not is_sparse(data)


def _is_default(labels: Sequence[Any]) -> bool:
    """Tell whether `labels` only number the rows: 0, 1, 2 and so on."""
    return all(type(label) is int and label == k for k, label in enumerate(labels))


def _are_the_same(labels: Sequence[Any], others: Sequence[Any]) -> bool:
    """Tell whether both have the same distinct labels, in whatever order."""
    distinct = set(labels)
    return len(distinct) == len(labels) == len(others) and distinct == set(others)


def _key(label: Any) -> Any:
    """Return what `label` is compared by: a day equals its midnight, as in pandas."""
    if type(label) is datetime.date:
        return datetime.datetime.combine(label, datetime.time())
    return label
