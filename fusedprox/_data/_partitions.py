"""Runs a function of rows on each partition of Dask collections, where it lies."""

import numbers
import operator
from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from fusedprox._data._containers import (
    is_dask,
    is_dask_array,
    is_pandas,
    is_sparse,
    is_xarray,
)
from fusedprox._data._dask import snapshot

# Summaries that one task merges: few enough to hold, enough to keep the tree shallow.
_FAN_IN = 8

Result = TypeVar("Result")


def reduce_rows(
    summarise: Callable[..., Result],
    rows: dict[str, Any],
    merge: Callable[[list[Result]], Result],
) -> Result:
    """Summarise each partition of the named collections, and merge them in a tree.

    If none of them is lazy, they are one partition.
    """
    rows = {
        name: value.data if is_xarray(value) else value for name, value in rows.items()
    }
    if not any(map(is_dask, rows.values())):
        return merge([summarise(*rows.values())])
    import dask

    parts = _call_on_partitions(summarise, rows)
    while len(parts) > 1:
        parts = [
            dask.delayed(merge)(parts[start : start + _FAN_IN])
            for start in range(0, len(parts), _FAN_IN)
        ]
    return parts[0].compute()


def map_rows(predict: Callable[..., Any], rows: dict[str, Any]) -> Any:
    """Return `predict` of the rows: a double for each, and lazy if they are."""
    rows = {
        name: value.data if is_xarray(value) else value for name, value in rows.items()
    }
    leader = next(filter(is_dask, rows.values()), None)
    if leader is None:
        return predict(*rows.values())
    import dask.array as da

    parts = _call_on_partitions(
        predict, {name: snapshot(value) for name, value in rows.items()}
    )
    lengths = leader.chunks[0] if is_dask_array(leader) else [np.nan] * len(parts)
    return da.concatenate(
        [
            da.from_delayed(part, (length,), np.float64)
            for part, length in zip(parts, lengths, strict=True)
        ]
    )


def _call_on_partitions(
    function: Callable[..., Any], rows: dict[str, Any]
) -> list[Any]:
    import dask

    # The function holds the areas' names, so it goes into the task graph only once.
    shared, call = _as_task_input(function), dask.delayed(operator.call)
    return [call(shared, *blocks) for blocks in _split_rows(rows)]


def _as_task_input(value: Any) -> Any:
    import dask

    return dask.delayed(value, traverse=False)


def _split_rows(rows: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Cut the named collections at the same rows, into a tuple for each partition.

    Arrays of known chunks, and anything in memory, are cut like the first lazy one.
    Frames, and arrays of unknown chunks, must be partitioned alike already.
    """
    lazy = {name: value for name, value in rows.items() if is_dask(value)}
    leader = next(iter(lazy))
    # None, or a scalar, serves every partition as it is.
    cut = [
        name
        for name, value in rows.items()
        if not isinstance(value, numbers.Real | None)
    ]
    if all(map(_has_known_chunks, lazy.values())):
        lengths = lazy[leader].chunks[0]
    elif len(cut) > len(lazy):
        lengths = _measure(lazy[leader])
    else:
        lengths = None
    blocks = {name: _blocks(rows[name], name, lengths) for name in cut}
    count = len(blocks[leader])
    for name, parts in blocks.items():
        if len(parts) != count:
            raise ValueError(
                f"{name} has {len(parts)} partitions and {leader} has {count}: "
                "partition them alike"
            )
    columns = (blocks.get(name, [value] * count) for name, value in rows.items())
    return list(zip(*columns, strict=True))


def _has_known_chunks(value: Any) -> bool:
    return is_dask_array(value) and not np.isnan(value.shape[0])


def _measure(value: Any) -> tuple[int, ...]:
    import dask

    return dask.compute(*map(dask.delayed(len), _blocks(value, "", None)))


def _blocks(value: Any, name: str, lengths: tuple[int, ...] | None) -> list[Any]:
    # Collections optimised one by one would each repeat the tasks that they share, and
    # frames read from one table would come out partitioned differently.
    if is_dask(value) and not is_dask_array(value):
        return value.to_delayed(optimize_graph=False)
    if lengths is not None and (not is_dask(value) or _has_known_chunks(value)):
        n = value.shape[0] if hasattr(value, "shape") else len(value)
        if n != sum(lengths):
            raise ValueError(f"{name} must have {sum(lengths)} rows, got {n}")
        if not is_dask(value):
            value = value.tocsr() if is_sparse(value) else value
            by_position = value.iloc if is_pandas(value) else value
            stops = np.cumsum(lengths).tolist()
            return [
                _as_task_input(by_position[stop - length : stop])
                for stop, length in zip(stops, lengths, strict=True)
            ]
        value = value.rechunk({0: lengths})
    whole_rows = value.rechunk(dict.fromkeys(range(1, value.ndim), -1))
    return whole_rows.to_delayed(optimize_graph=False).ravel().tolist()
