"""The names of a graph's nodes, and finding a node by its name."""

import numbers
import sys
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import as_list
from fusedprox._data._validation import check_size

#: ``range(n)`` for numbered nodes, else a tuple of distinct names.
Nodes: TypeAlias = Sequence[Hashable]

_MOST_LISTED = 10


def listing(labels: Sequence[Any]) -> str:
    """Return the first few of `labels`, for a message."""
    if isinstance(labels, range) and len(labels) > 2:
        return f"{labels[0]} to {labels[-1]}"
    shown = ", ".join(map(repr, labels[:_MOST_LISTED])) or "none"
    more = len(labels) - _MOST_LISTED
    return f"{shown} and {more:,} more" if more > 0 else shown


def is_missing(label: Any) -> bool:
    """Tell whether `label` is None, NaN or one of pandas' missing values."""
    if label is None or label is getattr(sys.modules.get("pandas"), "NA", None):
        return True
    return label is np.ma.masked or bool(label != label)


def as_label_list(labels: Any, name: str) -> list[Any]:
    """Return a one-dimensional collection of labels as plain Python objects."""
    if isinstance(labels, str | bytes) or not isinstance(labels, Iterable):
        raise TypeError(f"{name} must be a sequence of labels, got {labels!r}")
    if len(shape := getattr(labels, "shape", (0,))) != 1:
        raise ValueError(f"{name} must be 1-D, got shape {shape}")
    if isinstance(labels, np.ndarray):
        check_size(labels, name)
    return as_list(labels)


def distinct_labels(labels: Iterable[Any], name: str) -> list[Any]:
    """Return each label once, in order of appearance, and refuse a missing one."""
    try:
        distinct = list(dict.fromkeys(labels))
    except TypeError as error:
        raise TypeError(f"{name} must hold hashable labels: {error}") from None
    if any(map(is_missing, distinct)):
        raise ValueError(f"{name} has NaN, or a missing or masked entry")
    scalars = (np.number, np.str_, np.bool_)
    return [item.item() if isinstance(item, scalars) else item for item in distinct]


def is_whole(label: Any) -> bool:
    """Tell whether `label` is an integer, or a float that equals one."""
    return isinstance(label, numbers.Integral) or (
        isinstance(label, float) and label.is_integer()
    )


def as_nodes(labels: Any, name: str) -> Nodes:
    """Return distinct names as `Nodes`; 0..n−1, in any order, are positions."""
    if isinstance(labels, range) and labels == range(len(labels)):
        return labels
    names = as_names(labels, name)
    n = len(names)
    return range(n) if all(is_whole(x) and 0 <= x < n for x in names) else names


def as_names(labels: Any, name: str) -> tuple[Any, ...]:
    """Return distinct names in the order given, whatever they are."""
    labels = as_label_list(labels, name)
    names = distinct_labels(labels, name)
    if len(names) < len(labels):
        seen: set[Hashable] = set()
        for label in labels:
            if label in seen:
                raise ValueError(f"{name} has {label!r} more than once")
            seen.add(label)
    return tuple(names)


def locate(nodes: Nodes, labels: Any, name: str) -> NDArray[np.int32]:
    """Return the position in `nodes` of each of `labels`, or name an unknown one."""
    if hasattr(type(labels), "__array__") and not np.ma.is_masked(labels):
        array = np.asarray(labels)
        check_size(array, name)
        if array.ndim == 1 and array.dtype.kind in "iu" and len(array):
            if not isinstance(nodes, range):
                distinct, inverse = np.unique(array, return_inverse=True)
                return locate(nodes, distinct.tolist(), name)[inverse]
            if array.min() >= 0 and array.max() < len(nodes):
                return array.astype(np.int32)
    labels = as_label_list(labels, name)
    position = {node: index for index, node in enumerate(nodes)}
    try:
        return np.fromiter(map(position.__getitem__, labels), np.int32, len(labels))
    except (KeyError, TypeError):
        unknown = [x for x in distinct_labels(labels, name) if x not in position]
    hint = ""
    if isinstance(nodes, range) and all(map(is_whole, unknown)):
        hint = (
            " (nodes are numbered from 0, and one that is in no edge needs "
            "Graph(edges, n_nodes))"
        )
    raise ValueError(
        f"{name} has unknown labels, {listing(unknown)}: the graph's nodes are "
        f"{listing(nodes)}{hint}"
    )
