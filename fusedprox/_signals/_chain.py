"""The best partition of a chain, with a penalty or into a given number of segments."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._graph._graph import Graph
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.signals.cells import extend_cell_partitions, merge_regions
from fusedprox._kernels.signals.functional_pruning import extend_partitions
from fusedprox._signals._columns import (
    BIWEIGHT,
    CAP,
    Columns,
    Partition,
    Request,
    levels_of,
)

Bounds = NDArray[np.intp]
#: A kernel of the dynamic programme, which takes the costs before a last segment and
#: the penalty, and writes the costs after it, its starts and perhaps its levels.
Extend = Callable[
    [DoubleArray, float, DoubleArray, NDArray[np.int32], DoubleArray], None
]

# Up to this many segments, a pass for each is quicker than a search over penalties.
_FEW_SEGMENTS = 12
# Several columns are solved exactly if the rows squared, times the columns, times the
# passes are at most this: about half a second.
_EXACT_WORK = 1e8
# Beyond that, rows are first merged into cells, at this share of the penalty or down to
# this many cells.
_LIGHT_PENALTY = 0.25
_FEWEST_CELLS = 500
# Each break may then move by these numbers of rows, again and again.
_STEPS = np.unique(np.geomspace(1, 2**31, 62).astype(np.intp))
_MOST_PACKED = 4
_MAX_REFINEMENTS = 10


class _Optimum(NamedTuple):
    bounds: Bounds
    levels: DoubleArray
    cost: float  # without the penalties


def partition_chain(
    data: Columns, may_start: NDArray[np.bool_], request: Request, interrupt: Interrupt
) -> Partition:
    """Partition rows that each have some weight, and can meet the request."""
    n, p = data.values.shape
    request = request._replace(min_size=min(request.min_size, n))
    if p == 1:
        bounds, levels, _ = _partition_column(data, may_start, request, interrupt)
        levels = levels[:, None]
        if data.loss != BIWEIGHT:
            levels = data.pooled_runs(bounds).values
        exact = True
    else:
        inliers = data
        if data.loss == BIWEIGHT:
            inliers = data.without_outliers(_fit_each_column(data, interrupt))
        bounds, exact = _partition_columns(inliers, may_start, request, interrupt)
        levels = levels_of(inliers.pooled_runs(bounds))
        exact &= data.loss != BIWEIGHT
    return Partition(np.arange(len(levels)).repeat(np.diff(bounds)), levels, exact)


def earliest_starts(may_start: NDArray[np.bool_], min_size: int, most: int) -> Bounds:
    """Return the starts of as many segments as there is room for, up to `most`."""
    allowed = np.flatnonzero(may_start[: max(len(may_start) - min_size + 1, 1)])
    starts = [0]
    while len(starts) < most and allowed[-1] >= starts[-1] + min_size:
        starts.append(allowed[allowed.searchsorted(starts[-1] + min_size)])
    return np.array(starts, np.intp)


def _partition_column(
    data: Columns, may_start: NDArray[np.bool_], request: Request, interrupt: Interrupt
) -> _Optimum:
    y, weights = data.values.ravel(), data.weights.ravel()
    problem = y, weights, may_start.view(np.uint8), data.loss, CAP, request.min_size

    def extend(
        before: DoubleArray,
        penalty: float,
        costs: DoubleArray,
        starts: NDArray[np.int32],
        levels: DoubleArray,
    ) -> None:
        extend_partitions(*problem, before, penalty, costs, starts, levels, interrupt)

    return _optimise(extend, len(y), request)


def _fit_each_column(data: Columns, interrupt: Interrupt) -> DoubleArray:
    """Return the columns' own biweight fits, whose residuals show the outliers."""
    fitted = np.zeros_like(data.values)
    for j in range(fitted.shape[1]):
        if len(rows := np.flatnonzero(data.weights[:, j])):
            request = Request(max(2 * math.log(len(rows)), CAP**2), None, 1)
            column = data.rows((rows, j))
            best = _partition_column(
                column, np.ones(len(rows), bool), request, interrupt
            )
            fitted[rows, j] = best.levels.repeat(np.diff(best.bounds))
    return fitted


def _partition_columns(
    data: Columns, may_start: NDArray[np.bool_], request: Request, interrupt: Interrupt
) -> tuple[Bounds, bool]:
    """Return the bounds of the segments, and whether they are known to be optimal."""
    n, p = data.values.shape
    allowed = np.append(np.flatnonzero(may_start), n)
    passes = min(request.n_segments or 1, 2 * _FEW_SEGMENTS)
    if len(allowed) <= _FEWEST_CELLS or len(allowed) ** 2 * p * passes <= _EXACT_WORK:
        return _best_among(data, allowed, request, interrupt), True

    candidates = _merged_bounds(data, allowed, request, interrupt)
    feasible = earliest_starts(may_start, request.min_size, request.n_segments or 1)
    bounds = _best_among(data, np.union1d(candidates, feasible), request, interrupt)
    for _ in range(_MAX_REFINEMENTS):
        nearby = _near(bounds, allowed, request.min_size)
        previous, bounds = bounds, _best_among(data, nearby, request, interrupt)
        if np.array_equal(bounds, previous):
            break
    return bounds, False


def _near(bounds: Bounds, allowed: Bounds, min_size: int) -> Bounds:
    """Return `bounds`, and the allowed ones to which they might move."""
    places = allowed.searchsorted(bounds)
    # A break moves by up to the length of the segment on that side of it.
    fits = np.diff(places)[:, None] > _STEPS
    later, earlier = places[:-1, None] + _STEPS, places[1:, None] - _STEPS
    # Where the least size binds, breaks lie at multiples of it from one another.
    packed = bounds[:, None] + min_size * np.arange(-_MOST_PACKED, _MOST_PACKED + 1)
    packed = allowed.searchsorted(packed.clip(0, bounds[-1]).ravel())
    return allowed[np.unique(np.concatenate([packed, later[fits], earlier[fits]]))]


def _merged_bounds(
    data: Columns, bounds: Bounds, request: Request, interrupt: Interrupt
) -> Bounds:
    """Return fewer bounds, by merging the neighbours that differ least."""
    cells, count = data.pooled_runs(bounds), len(bounds) - 1
    edges = Graph.chain(count).edges
    roots = merge_regions(
        cells.weights,
        cells.values,
        np.diff(bounds),
        edges,
        np.ones(count - 1),
        data.loss,
        math.inf if request.n_segments else _LIGHT_PENALTY * request.penalty,
        0.0,
        max(_FEWEST_CELLS, 4 * (request.n_segments or 0)),
        1,
        interrupt,
    )
    return bounds[np.flatnonzero(np.diff(roots, prepend=-1, append=-1))]


def _best_among(
    data: Columns, candidates: Bounds, request: Request, interrupt: Interrupt
) -> Bounds:
    cells = data.pooled_runs(candidates)
    problem = cells.weights, cells.values, candidates, data.loss, request.min_size

    def extend(
        before: DoubleArray,
        penalty: float,
        costs: DoubleArray,
        starts: NDArray[np.int32],
        _levels: DoubleArray,
    ) -> None:
        extend_cell_partitions(*problem, before, penalty, costs, starts, interrupt)

    return candidates[_optimise(extend, len(candidates) - 1, request).bounds]


def _optimise(extend: Extend, n: int, request: Request) -> _Optimum:
    count = request.n_segments
    if count is None:
        return _with_penalty(extend, n, request.penalty)
    if count > _FEW_SEGMENTS and (found := _search_penalties(extend, n, count)):
        return found
    return _with_count(extend, n, count)


def _with_penalty(extend: Extend, n: int, penalty: float) -> _Optimum:
    costs, starts, levels = np.zeros(n + 1), np.zeros(n + 1, np.int32), np.empty(n + 1)
    # Even without a penalty, equal values stay together.
    extend(costs, max(penalty, 1e-300), costs, starts, levels)
    path = [n]
    while path[-1] > 0:
        path.append(starts.item(path[-1]))
    bounds = np.array(path[::-1], np.intp)
    paid = penalty * (len(bounds) - 2) if len(bounds) > 2 else 0.0
    return _Optimum(bounds, levels[bounds[1:]], costs.item(n) - paid)


def _search_penalties(extend: Extend, n: int, count: int) -> _Optimum | None:
    """Return the best `count` segments, if some penalty chooses that many.

    Each step takes the penalty at which the nearest partitions on the two sides tie
    (Haynes, Eckley and Fearnhead 2017).
    """
    fewer, more = _with_penalty(extend, n, math.inf), _with_penalty(extend, n, 0.0)
    while len(more.levels) > count:
        penalty = (fewer.cost - more.cost) / (len(more.levels) - len(fewer.levels))
        found = _with_penalty(extend, n, penalty)
        if not len(fewer.levels) < len(found.levels) < len(more.levels):
            return None
        fewer, more = (found, more) if len(found.levels) < count else (fewer, found)
    return more if len(more.levels) == count else None


def _with_count(extend: Extend, n: int, count: int) -> _Optimum:
    what = f"{count:,} segments of {n:,} rows"
    check_memory(12.0 * count * n, what, "give a penalty in place of n_segments")
    starts, levels = np.zeros((count, n + 1), np.int32), np.empty((count, n + 1))
    before = np.full(n + 1, np.inf)
    before[0] = 0
    for layer in range(count):
        costs = np.full(n + 1, np.inf)
        extend(before, 0.0, costs, starts[layer], levels[layer])
        before = costs
    bounds = np.full(count + 1, n, np.intp)
    for layer in reversed(range(count)):
        bounds[layer] = starts[layer, bounds[layer + 1]]
    return _Optimum(bounds, levels[np.arange(count), bounds[1:]], before.item(n))
