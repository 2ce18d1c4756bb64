"""Lines rows up in chains, one for each group, and segments each chain."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._nodes import as_label_list, distinct_labels
from fusedprox._data._validation import DoubleArray
from fusedprox._graph._argument import beside
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._runtime._threads import run_workers, thread_count
from fusedprox._signals._chain import earliest_starts, partition_chain
from fusedprox._signals._columns import Columns, Partition, Request
from fusedprox._signals._positions import (
    read_positions,
    row_labels,
    warn_of_shuffled_dates,
)

_NANOSECONDS_AN_ENTRY = 100


class Chains(NamedTuple):
    """How the rows line up: one chain for each group, end to end."""

    order: NDArray[np.intp] | None  # the rows along the chains, or None if as given
    bounds: NDArray[np.intp]  # of the groups, in that order
    groups: NDArray[Any] | None  # their names
    positions: NDArray[Any] | None  # of the rows as given, in the caller's terms
    places: DoubleArray | None  # the positions as numbers, along the chains


def line_up(y: Any, n: int, positions: Any, by: Any) -> Chains:
    """Read `positions` and `by`. Groups keep the order of their first appearance."""
    keys: list[NDArray[Any]] = []
    places, groups, bounds = None, None, np.array([0, n])
    if positions is None:
        positions = row_labels(y)
    else:
        positions, places, _ = read_positions(positions, y, n)
        keys.append(places)
    if by is not None:
        labels = as_label_list(beside(by, "by", y, 0, None), "by")
        if len(labels) != n:
            raise ValueError(f"by must have shape ({n},), got shape ({len(labels)},)")
        number = {name: k for k, name in enumerate(distinct_labels(labels, "by"))}
        keys.append(np.fromiter(map(number.__getitem__, labels), np.intp, n))
        groups = np.fromiter(number, object, len(number))
        bounds = np.append(0, np.bincount(keys[-1]).cumsum())
    if places is None:
        warn_of_shuffled_dates(positions, keys[-1] if keys else None)
    # The last key decides first, and any other must rise wherever that one is level.
    descends = np.zeros(n - 1, bool)
    for key in keys:
        descends = (key[1:] < key[:-1]) | (descends & (key[1:] == key[:-1]))
    order = np.lexsort(keys) if descends.any() else None
    if order is not None and places is not None:
        places = places[order]
    return Chains(order, bounds, groups, positions, places)


def partition_chains(
    data: Columns, chains: Chains, request: Request, n_threads: int | None
) -> Partition:
    """Partition rows that are in the order of the chains."""
    bounds = chains.bounds
    parts: dict[int, Partition] = {}
    # Each thread takes the longest group that is left.
    waiting = iter(np.argsort(-np.diff(bounds), kind="stable").tolist())

    def worker(_index: int, interrupt: Interrupt) -> None:
        for k in waiting:
            rows = slice(bounds[k], bounds[k + 1])
            parts[k] = _partition_group(
                data.rows(rows),
                None if chains.places is None else chains.places[rows],
                "y" if chains.groups is None else f"group {chains.groups[k]!r}",
                request,
                interrupt,
            )

    nanoseconds = _NANOSECONDS_AN_ENTRY * data.values.size
    run_workers(worker, thread_count(n_threads, len(bounds) - 1, nanoseconds))
    if len(parts) == 1:
        return parts[0]
    labels, levels, exact = zip(*map(parts.get, range(len(parts))), strict=True)
    firsts = np.cumsum([0, *map(len, levels)])
    labels = np.concatenate(labels) + firsts[:-1].repeat(np.diff(bounds))
    return Partition(labels, np.concatenate(levels), all(exact))


def _partition_group(
    data: Columns,
    places: DoubleArray | None,
    name: str,
    request: Request,
    interrupt: Interrupt,
) -> Partition:
    observed = data.weights.any(axis=1)
    n, p = data.values.shape
    if not observed.any():
        return Partition(np.zeros(n, np.intp), np.full((1, p), np.nan), True)
    rows = slice(None) if observed.all() else np.flatnonzero(observed)
    data = data.rows(rows)
    may_start = np.ones(len(data.values), bool)
    if places is not None:
        may_start[1:] = np.diff(places[rows]) > 0
    if (target := request.n_segments) is not None:
        most = len(earliest_starts(may_start, request.min_size, target))
        if most < target:
            raise ValueError(
                f"n_segments is {target}, but {name} has room for only {most} with "
                f"min_size = {request.min_size}"
            )
    part = partition_chain(data, may_start, request, interrupt)
    if isinstance(rows, slice):
        return part
    # A gap takes the label of the last row with data that is not after its position.
    last = (
        observed.cumsum()
        if places is None
        else places[rows].searchsorted(places, "right")
    )
    return part._replace(labels=part.labels[np.maximum(last - 1, 0)])


def describe_chains(
    labels: NDArray[np.intp], chains: Chains
) -> tuple[NDArray[np.intp], NDArray[np.intp], dict[str, NDArray[Any]]]:
    """Return the labels in the caller's order, the breaks, and the table's columns."""
    bounds = labels.searchsorted(np.arange(labels[-1] + 2))
    first, last = bounds[:-1], bounds[1:] - 1
    columns: dict[str, NDArray[Any]] = {}
    if chains.groups is not None:
        columns["group"] = chains.groups[chains.bounds.searchsorted(first, "right") - 1]
    if chains.order is not None:
        first, last = chains.order[first], chains.order[last]
        labels[chains.order] = labels.copy()
    for key, rows in ("start", first), ("end", last):
        columns[key] = rows if chains.positions is None else chains.positions[rows]
    return labels, first[1:], columns | {"size": np.diff(bounds)}
