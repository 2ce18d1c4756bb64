"""Pictures of a series with its segments or its trend."""

from itertools import pairwise
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._dates import DAY, as_times
from fusedprox._data._validation import DoubleArray, check_finite
from fusedprox._signals._observations import as_signal
from fusedprox._signals._positions import row_labels
from fusedprox._signals._segment_result import SegmentResult
from fusedprox._signals._trend import TrendResult

# Beyond this many, the marks of the knots would hide the trend.
_MOST_KNOTS = 100
# About this many small letters fit along an axis.
_AXIS_LETTERS = 100
# Matplotlib's colours then repeat, so a legend would mislead.
_MOST_COLOURS = 10


def segments(
    fit: SegmentResult, y: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw the level of each segment of a chain, over the data.

    The axis has the fit's positions or dates. Groups stand side by side, with their
    rows evenly spaced. Several columns get a legend.

    Parameters
    ----------
    fit : SegmentResult
        Of a chain. For a graph, see `regions`.
    y : array_like, optional
        The data, as it was given to `segment`. Counts are drawn over their exposure.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from fusedprox import plot, segment
    >>> y = [1, 2, 1, 2, 9, 8, 9, 8]
    >>> plot.segments(segment(y), y).get_title()
    '2 segments'
    """
    if not isinstance(fit, SegmentResult):
        raise TypeError(f"fit must be a SegmentResult, got {type(fit).__name__}")
    if fit.breaks is None:
        raise ValueError("fit has the regions of a graph: use plot.regions")
    n = len(fit.labels)
    order = np.arange(n) if fit._order is None else fit._order
    data = None if y is None else _as_data(y, fit.fitted.shape)
    if data is not None and fit._exposure is not None:
        data = data / np.where(fit._exposure > 0, fit._exposure, np.nan)
    fields = fit.table.dtype.names or ()
    grouped = "group" in fields
    x = _axis(None if grouped else fit._positions, order)

    ax = _new_axes() if ax is None else ax
    # A segment's line reaches half-way to its neighbours, so that one row shows too.
    ends = np.concatenate([x[:1], x[:-1] + (x[1:] - x[:-1]) / 2, x[-1:]])
    bounds = np.append(0, fit.table["size"].cumsum())
    levels = fit.levels.reshape(fit.n_segments, -1)
    p = levels.shape[1]
    names = [name.removeprefix("level_") for name in fields[-p:]]
    for j, column in enumerate(levels.T):
        if data is not None:
            # Points of a line's own colour must be faint, or they would hide it.
            colour, alpha = ("0.6", 0.7) if p == 1 else (f"C{j}", 0.3)
            _draw_data(ax, x, data.reshape(n, -1)[order, j], colour, alpha)
        heights = np.column_stack([column, column, column * np.nan]).ravel()
        places = ends[bounds].repeat(3)[2:-1]
        ax.plot(places, heights, color=f"C{j}", linewidth=2, label=names[j])
    if 1 < p <= _MOST_COLOURS:
        ax.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    if grouped:
        _mark_groups(ax, fit.table["group"], ends[bounds])
    ax.set_title(_count(fit.n_segments, "segment"))
    return ax


def trend(
    fit: TrendResult, y: ArrayLike | None = None, *, ax: Axes | None = None
) -> Axes:
    """Draw a trend over the data, and mark its knots if they are few.

    The axis has the fit's positions or dates, or else the labels of `y`.

    Parameters
    ----------
    fit : TrendResult
    y : array_like, optional
        The data, as it was given to `trend_filter`.
    ax : Axes, optional
        Where to draw. By default, on a new figure.

    Returns
    -------
    Axes

    Examples
    --------
    >>> from fusedprox import plot, trend_filter
    >>> y = [0, 1, 2, 3, 2, 1, 0]
    >>> plot.trend(trend_filter(y, 0.5), y).get_title()
    'Order 1, lam = 0.5: 1 knot'
    """
    if not isinstance(fit, TrendResult):
        raise TypeError(f"fit must be a TrendResult, got {type(fit).__name__}")
    data = None if y is None else _as_data(y, fit.fitted.shape)
    if fit._positions is None:
        order = np.arange(len(fit.fitted))
        x = _axis(None if y is None else row_labels(y), order)
        knots = x[fit.knots]
    else:
        order = _plottable(fit._positions).argsort(kind="stable")
        x, knots = _axis(fit._positions, order), _plottable(fit.knots)

    ax = _new_axes() if ax is None else ax
    if data is not None:
        _draw_data(ax, x, data[order], "0.6", 0.7)
    style = "default" if fit.order else "steps-post"
    ax.plot(x, fit.fitted[order], color="C0", linewidth=1.5, drawstyle=style)
    if 0 < len(knots) <= _MOST_KNOTS:
        ax.plot(knots, fit.predict(fit.knots), "o", color="C3", markersize=4)
    ax.set_title(
        f"Order {fit.order}, lam = {fit.lam:.3g}: {_count(len(knots), 'knot')}"
    )
    return ax


def _as_data(y: Any, shape: tuple[int, ...]) -> DoubleArray:
    data = as_signal(y, 8)
    if data.shape != shape:
        raise ValueError(f"y must have shape {shape}, as in the fit, got {data.shape}")
    check_finite(data[~np.isnan(data)], "y")
    return data.astype(np.float64)


def _plottable(positions: NDArray[Any]) -> NDArray[Any]:
    """Return dates in a unit fine enough to halve, and the rest as numbers or NaN."""
    times = as_times(positions)
    if times is not None:
        is_date = times.dtype.kind == "M"
        return times.astype("M8[us]") if is_date else times / DAY
    try:
        return positions.astype(np.float64)
    except (TypeError, ValueError):
        return np.full(len(positions), np.nan)


def _axis(positions: NDArray[Any] | None, order: NDArray[np.intp]) -> NDArray[Any]:
    """Return the positions in this order if they rise, and else the row numbers."""
    if positions is not None:
        x = _plottable(positions)[order]
        if x[0] == x[0] and np.all(x[1:] >= x[:-1]):
            return x
    return np.arange(len(order), dtype=np.float64)


def _new_axes() -> Axes:
    return plt.figure(figsize=(7.5, 3.4), layout="constrained").subplots()


def _draw_data(
    ax: Axes, x: NDArray[Any], y: DoubleArray, colour: str, alpha: float
) -> None:
    area = min(max(1e4 / len(x), 1), 16)
    ax.scatter(x, y, s=area, color=colour, alpha=alpha, linewidths=0)


def _mark_groups(ax: Axes, groups: NDArray[Any], ends: DoubleArray) -> None:
    firsts = [0, *(k + 1 for k, (a, b) in enumerate(pairwise(groups)) if a != b)]
    limits = ends[[*firsts, len(groups)]]
    for limit in limits[1:-1]:
        ax.axvline(limit, color="0.85", linewidth=0.8, zorder=0)
    ticks: dict[float, str] = {}
    free_from = -np.inf
    for centre, name in zip(
        (limits[:-1] + limits[1:]) / 2, groups[firsts], strict=True
    ):
        # A name that would run into the one before it is left out.
        half_width = (len(str(name)) + 0.5) * (ends[-1] - ends[0]) / (2 * _AXIS_LETTERS)
        if centre - half_width >= free_from:
            ticks[centre], free_from = str(name), centre + half_width
    ax.set_xticks(list(ticks), list(ticks.values()), fontsize="small")


def _count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
