"""The two calls that a framework makes on NumPy arrays: a solve, and a linear map.

The operands of a call have one number of dimensions. Their last axis is the line, and
the others broadcast. An operand that is absent is None.
"""

import math
import sys
from typing import Any

import numpy as np

from fusedprox._data._validation import FloatArray, as_weights
from fusedprox._graph._graph import Graph
from fusedprox._kernels.prox.derivative_rows import apply_map
from fusedprox._operators._complete import prox_tv_complete
from fusedprox._operators._graph import prox_tv_graph
from fusedprox._operators._group_l2 import prox_group_l2
from fusedprox._operators._sorted_l1 import prox_sorted_l1
from fusedprox._operators._tv1d import prox_tv1d
from fusedprox._runtime._threads import run_ranges, thread_count

_MAP_NANOSECONDS_AN_ENTRY = 8


def batch_shape(*operands: Any) -> tuple[int, ...]:
    """Return the shape to which all but the operands' last axes broadcast."""
    shapes = [operand.shape[:-1] for operand in operands if operand is not None]
    # NumPy's own function would fix the sizes that a compiler keeps symbolic.
    return tuple(
        next((size for size in sizes if size != 1), 1)
        for sizes in zip(*shapes, strict=True)
    )


def _broadcast(operand: Any, batch: tuple[int, ...]) -> Any:
    if operand.shape[:-1] == batch:
        return operand
    return np.broadcast_to(operand, (*batch, operand.shape[-1]))


def solve(kind: str, n_threads: int | None, index: Any, y: Any, *options: Any) -> Any:
    """Return the minimisers, given the `options` lam, weights, sample_weight and l1."""
    y = _broadcast(y, batch_shape(y, *options))
    x = np.empty(y.shape, y.dtype)
    # The lines that share their options go to the operator together.
    varied = batch_shape(*options)
    for place in np.ndindex(varied):
        lines = tuple(
            slice(None) if n == 1 else k for k, n in zip(place, varied, strict=True)
        )
        shared = [_line_at(option, place) for option in options]
        _solve_lines(kind, index, y[lines], *shared, out=x[lines], n_threads=n_threads)
    return x


def _line_at(operand: Any, place: tuple[int, ...]) -> Any:
    if operand is None:
        return None
    return operand[tuple(k % n for k, n in zip(place, operand.shape, strict=False))]


def _solve_lines(
    kind: str, index: Any, y: FloatArray, *options: Any, **keywords: Any
) -> None:
    lam, weights, sample_weight, l1 = options
    if y.shape[-1] == 1 and y.ndim == 2:
        # A batch of lines of one entry is no mistake of axis, so it must not warn.
        y, keywords["out"] = y[None], keywords["out"][None]
    strength = float(lam[0]) if weights is None or kind == "graph" else weights
    if sample_weight is not None:
        keywords["sample_weight"] = sample_weight
    if l1 is not None:
        keywords["l1"] = float(l1[0])
    if kind == "chain":
        prox_tv1d(y, strength, **keywords)
    elif kind == "complete":
        prox_tv_complete(y, strength, **keywords)
    elif kind == "sorted_l1":
        prox_sorted_l1(y, weights, **keywords)
    elif kind == "group":
        prox_group_l2(y, index, strength, **keywords)
    else:
        prox_tv_graph(y, _graph_of(index, weights, y.shape[-1]), strength, **keywords)


def _graph_of(edges: Any, weights: Any, n: int) -> Graph:
    if weights is None:
        weights = np.ones(len(edges))
    else:
        name = "edge_weight, or lam,"
        weights = as_weights(weights, name, len(edges), allow_inf=True)
        weights = np.minimum(weights, sys.float_info.max)
    return Graph._from_canonical(np.ascontiguousarray(edges).view(), weights, range(n))


def _group_codes(labels: Any) -> Any:
    """Number the groups from 0 in the order of their labels, unsorted if possible."""
    if labels.dtype.kind == "i" and ((labels >= 0) & (labels < len(labels))).all():
        return (np.bincount(labels) > 0).cumsum()[labels] - 1
    return np.unique(labels, return_inverse=True)[1]


def linear_map(
    name: str,
    transposed: bool,
    size: int,
    n_threads: int | None,
    index: Any,
    *operands: Any,
) -> Any:
    """Apply a map of `derivative.pyx`, and return lines of `size` entries.

    The operands are x, lam, weights, sample_weight, and the vector that is mapped.
    """
    x, batch = operands[0], batch_shape(*operands)
    n_lines = math.prod(batch)
    out = (np.empty if x.size else np.zeros)((n_lines, size), x.dtype)

    def as_rows(operand: Any) -> Any:
        if operand is None:
            return None
        length = operand.shape[-1]
        if math.prod(operand.shape[:-1]) == 1:
            return np.ascontiguousarray(operand).reshape(1, length)
        return np.ascontiguousarray(_broadcast(operand, batch)).reshape(n_lines, length)

    if name.startswith("group"):
        index = _group_codes(index)
    if index is not None:
        index = np.ascontiguousarray(index, np.int32)
    if out.size and x.size:
        nanoseconds = n_lines * x.shape[-1] * _MAP_NANOSECONDS_AN_ENTRY
        n_threads = thread_count(n_threads, n_lines, nanoseconds)
        arguments = name, transposed, index, *map(as_rows, operands), out
        run_ranges(apply_map, n_lines, n_threads, *arguments)
    return out.reshape(*batch, size)
