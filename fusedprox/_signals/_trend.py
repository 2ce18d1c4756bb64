"""Trend filtering: piecewise polynomials whose knots the data chooses."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._dates import as_times
from fusedprox._data._validation import (
    DoubleArray,
    as_count,
    as_lam,
    as_lams,
    check_choice,
    check_size,
)
from fusedprox._runtime._warnings import (
    warn,
    warn_of_grid_end,
    warn_unconverged,
    winning_end,
)
from fusedprox._signals._columns import LEAST_WEIGHT, SQUARED, Columns
from fusedprox._signals._observations import as_factors, as_signal, read_observations
from fusedprox._signals._positions import (
    as_numbers,
    read_positions,
    row_labels,
    warn_of_shuffled_dates,
)
from fusedprox._signals._trend_path import Search, Series, TrendPath, interpolate

_EPSILON = float(np.finfo(float).eps)
# A relative gap above this, and above `tol`, gets a warning.
_ACCURATE = 1e-9
# The limits that the manual states. Past the last two the gap stays small, since a few
# entries make up the objective, while the others lose their digits.
_MOST_POSITIONS = 10**7
_WEIGHT_RANGE = 1e20
_RANGE_IN_STEPS = 1e12


@dataclass(frozen=True, eq=False)
class TrendResult:
    """The trend that `trend_filter` found.

    Attributes
    ----------
    fitted : ndarray of shape (n,)
        The trend at each entry of `y`, gaps included, in the order given.
    order : int
    lam : float
        The lam of the fit: the best of `lams`.
    knots : ndarray
        The positions at which one polynomial gives way to the next, rising, and as the
        caller gave them; indices by default. Row j of ``D x`` is not zero exactly when
        the position j + max(order, 1), of those with data, is a knot.
    objective : float
        Its value at the trend. To compute it from `fitted` would add that array's
        rounding to every row of ``D x``.
    gap : float
        A bound on how far `objective` is above the minimum.
    lams, scores : ndarray
        Each lam that was tried, in the order given, and its criterion.

    Examples
    --------
    >>> from fusedprox import trend_filter
    >>> fit = trend_filter([0, 2, 4, 3, 2], 1e-6, positions=[0, 10, 20, 30, 40])
    >>> fit.knots
    array([20])
    >>> fit.predict([5, 50]).round(3)
    array([1., 1.])
    """

    fitted: DoubleArray = field(repr=False)
    order: int
    lam: float
    knots: NDArray[Any] = field(repr=False)
    objective: float = field(repr=False)
    gap: float
    lams: DoubleArray = field(repr=False)
    scores: DoubleArray = field(repr=False)
    # The distinct positions with data, as numbers in units of 2 ** exponent, the trend
    # there, and the rows of D at the knots.
    _places: DoubleArray = field(repr=False)
    _exponent: int = field(repr=False)
    _values: DoubleArray = field(repr=False)
    _rows: NDArray[np.intp] = field(repr=False)
    # The caller's positions, and the date or integer from which they count.
    _positions: NDArray[Any] | None = field(repr=False)
    _origin: Any = field(repr=False)
    # The least label of y, if there were no positions and its labels are numbers.
    _least_label: float | None = field(repr=False)

    def predict(self, positions: ArrayLike) -> DoubleArray:
        """Return the trend at any positions, between the data or beyond it.

        The first and the last polynomial go on for ever. With order 0, a level holds
        until the next knot.

        Parameters
        ----------
        positions : array_like
            Numbers, or dates if the fit had dates. If the fit had no `positions`, they
            are row numbers, whatever the labels of `y`.

        Returns
        -------
        ndarray of the shape of `positions`
        """
        array = np.asanyarray(positions)
        check_size(array, "positions")
        remedy = "pass the labels of y to trend_filter as positions"
        if self._positions is None and as_times(array.ravel()) is not None:
            raise TypeError(
                f"positions must hold real numbers, as the fit counts rows: for dates, "
                f"{remedy}"
            )
        numbers = as_numbers(array.ravel(), self._origin)
        least = self._least_label
        if least is not None and least > len(self.fitted) and np.any(numbers >= least):
            warn(
                f"these positions look like labels of y, but the fit counts rows from "
                f"0 to {len(self.fitted) - 1}: {remedy}"
            )
        where = np.ldexp(numbers, -self._exponent)
        values = interpolate(self._places, self._values, self._rows, self.order, where)
        return values.reshape(array.shape)


def trend_filter(
    y: ArrayLike,
    lam: ArrayLike | None = None,
    *,
    order: int = 1,
    positions: ArrayLike | None = None,
    sample_weight: ArrayLike | None = None,
    criterion: str = "bic",
    tol: float = 1e-12,
) -> TrendResult:
    """Fit a piecewise polynomial whose knots the data chooses.

    Minimises, with the D of `trend_filtering_matrix` at the distinct positions that
    have data, ::

        ½ Σ_i s_i (x_i − y_i)² + lam ‖D x‖₁

    Parameters
    ----------
    y : array_like of shape (n,)
        The series. NaN is a gap, which the trend fills.
    lam : float or array_like, optional
        The strength of the penalty, from 0 to infinity, or a grid to choose from. By
        default the grid goes down from the lam at which the first knot appears.
    order : {0, 1, 2, 3}, default 1
        The degree of the pieces: constant, linear, quadratic or cubic.
    positions : array_like of shape (n,), optional
        Numbers or dates, in any order and with any spacing. Dates count in days.
        Entries at one position share their x. By default 0, 1, 2, …, whatever the
        labels of `y`.
    sample_weight : float or array_like of shape (n,), optional
        The weights s, 1 by default. An entry of weight zero is a gap.
    criterion : {"bic", "cv"}, default "bic"
        How to choose lam. BIC is ``n log(RSS / n) + df log n``, where df is the knots
        plus ``order + 1``, and is infinite once knots bring df above n / 2. "cv" is the
        mean squared error of five folds, each of which leaves out every fifth position.
    tol : float, default 1e-12
        Knots are added while the dual variable is above lam by more than this share.

    Returns
    -------
    TrendResult

    Warns
    -----
    ConvergenceWarning
        If rounding leaves a gap above 1e-9 of the objective, and above `tol` of it.
    UserWarning
        If the best lam is at an end of the grid, or `y` is labelled by dates that are
        out of order and has no `positions`. Also past the limits of accuracy: 10⁷
        positions for orders 1 to 3, weights 10²⁰ times apart, or a range of `y` that is
        10¹² times its median step.

    See Also
    --------
    segment : Constant pieces that are not shrunk.
    generalized_lasso_path : Every lam, for a short series.

    Examples
    --------
    >>> from fusedprox import trend_filter
    >>> fit = trend_filter([0, 1, 2, 3, 2, 1, 0], 0.5)
    >>> (52 * fit.fitted).round(9), fit.knots
    (array([  9.,  54.,  99., 144.,  99.,  54.,   9.]), array([3]))
    """
    array = as_signal(y, 250)
    if array.ndim != 1 or array.size == 0:
        raise ValueError(f"y must be 1-D, and not empty, got shape {array.shape}")
    n = len(array)
    order = as_count(order, "order")
    check_choice(order, "order", range(4))
    check_choice(criterion, "criterion", ("bic", "cv"))
    tol = as_lam(tol, "tol", allow_inf=False)
    grid = None if lam is None else as_lams(lam, "lam")
    if grid is not None and len(grid) == 0:
        raise ValueError("lam must hold at least one value")
    given_weights = as_factors(sample_weight, "sample_weight", y, (n,), None)
    values, weights = read_observations(array, "squared", None, given_weights)
    least_label = None
    if positions is None:
        given, places, origin = None, np.arange(n, dtype=np.float64), None
        labels = row_labels(y)
        warn_of_shuffled_dates(labels)
        if labels is not None and labels.dtype.kind in "iuf":
            least_label = float(labels.min())
    else:
        given, places, origin = read_positions(positions, y, n)

    data = _Prepared(places, values, np.ones(n) if weights is None else weights)
    _check_limits(data, order)
    path = TrendPath(data.series, order, tol)
    search = Search(path, criterion, data.n, data.within, data.rounding)
    # The solver's lam is the caller's, times order!, over 2 ** lam_exponent.
    lam_exponent = data.y_exponent + data.weight_exponent + order * data.exponent
    if grid is None:
        search.run(None)
        lams = _scale(np.array(search.lams) / math.factorial(order), lam_exponent)
        scores, best_lam = np.array(search.scores), lams[search.best_index]
    else:
        lams, falling = grid, np.argsort(-grid, kind="stable")
        scaled = _scale(grid[falling], -lam_exponent).tolist()
        search.run([value * math.factorial(order) for value in scaled])
        scores = np.array(search.scores)[falling.argsort()]
        best_lam = grid[falling[search.best_index]]
    fit = search.best
    objective = 0.5 * (fit.rss + data.within) + fit.penalty
    _check_accuracy(objective, fit.gap, data, order, tol)
    _check_grid(search, grid, scores)

    cost_exponent = 2 * data.y_exponent + data.weight_exponent
    if search.folds:
        scores = _scale(scores, 2 * data.y_exponent)
    else:
        scores += data.n * cost_exponent * math.log(2)
    trend = data.means - np.ldexp(fit.residuals, data.y_exponent)
    rows = fit.rows
    if order == 0:
        # Equal levels are equal bit for bit.
        firsts = np.append(0, rows + 1)
        levels = trend[firsts]
        trend = levels.repeat(np.diff(firsts, append=len(trend)))
        # Far from zero, levels that the solver told apart may round to one number.
        rows = rows[levels[1:] != levels[:-1]]
    fitted = np.empty(n)
    fitted[data.entries] = trend.repeat(np.diff(data.bounds))
    if weights is not None:
        where = np.ldexp(places[weights == 0], -data.exponent)
        fitted[weights == 0] = interpolate(
            data.series.positions, trend, rows, order, where
        )
    knots = data.entries[data.bounds[rows + max(order, 1)]]
    return TrendResult(
        fitted=fitted,
        order=order,
        lam=float(best_lam),
        knots=knots if given is None else given[knots],
        objective=float(_scale(objective, cost_exponent)),
        gap=float(_scale(fit.gap, cost_exponent)),
        lams=lams,
        scores=scores,
        _places=data.series.positions,
        _exponent=data.exponent,
        _values=trend,
        _rows=rows,
        _positions=given,
        _origin=origin,
        _least_label=least_label,
    )


class _Prepared:
    """The entries with data, sorted, pooled by position and scaled by powers of two."""

    def __init__(
        self, places: DoubleArray, y: DoubleArray, weights: DoubleArray
    ) -> None:
        entries = np.flatnonzero(weights)
        if np.any(places[1:] < places[:-1]):
            entries = entries[places[entries].argsort(kind="stable")]
        self.entries, self.n = entries, len(entries)
        places, y, weights = places[entries], y[entries], weights[entries]
        self.bounds = np.flatnonzero(np.diff(places, prepend=-np.inf, append=np.inf))

        centre = (y.min() + y.max()) / 2
        self.y_exponent = _exponent(y.max() - centre)
        self.weight_exponent = _exponent(weights.max())
        self.exponent = _exponent((places[-1] - places[0]) / (len(self.bounds) - 1))
        weights = np.maximum(np.ldexp(weights, -self.weight_exponent), LEAST_WEIGHT)
        self.means, self.within = y, 0.0
        if len(self.bounds) <= self.n:
            rows = Columns(y[:, None], weights[:, None], SQUARED)
            pooled = rows.pooled_runs(self.bounds)
            self.means = pooled.values.ravel()
            spread = y - self.means.repeat(np.diff(self.bounds))
            self.within = float(
                np.sum(weights * np.ldexp(spread, -self.y_exponent) ** 2)
            )
            places, weights = places[self.bounds[:-1]], pooled.weights.ravel()
        scaled = np.ldexp(self.means - centre, -self.y_exponent)
        self.series = Series(np.ldexp(places, -self.exponent), scaled, weights)
        magnitude = min(1 + math.ldexp(abs(centre), -self.y_exponent), 1 / _EPSILON)
        self.rounding = float(weights.sum()) * (16 * _EPSILON * magnitude) ** 2


def _exponent(magnitude: float) -> int:
    return math.frexp(magnitude)[1]


def _scale(value: Any, exponent: int) -> Any:
    with np.errstate(over="ignore"):
        return np.ldexp(value, exponent)


def _check_limits(data: _Prepared, order: int) -> None:
    weights, y = data.series.weights, data.means
    if order > 0 and len(y) > _MOST_POSITIONS:
        warn(
            f"y has {len(y):,} positions, and accuracy is established only up to "
            f"{_MOST_POSITIONS:,}: check the fit's gap, or average y in blocks"
        )
    if weights.max() > _WEIGHT_RANGE * weights.min():
        warn(
            f"the weights are over {_WEIGHT_RANGE:g} times apart, so the trend may be "
            "wrong at the lightest entries: narrow their range, or set those to zero"
        )
    steps = abs(np.diff(y))
    # Values that differ only by their own rounding count as equal.
    real = steps > 256 * _EPSILON * abs(y[1:])
    small = real & (steps < np.ptp(y) / _RANGE_IN_STEPS)
    if 2 * np.count_nonzero(small) > np.count_nonzero(real):
        warn(
            f"the range of y is over {_RANGE_IN_STEPS:g} times its median step, so "
            "rounding may swamp the trend: make fill values NaN, or take logarithms"
        )


def _check_accuracy(
    objective: float, gap: float, data: _Prepared, order: int, tol: float
) -> None:
    if not math.isfinite(objective + gap):
        raise ValueError(
            f"positions are too unevenly spaced for order {order}: round those that "
            "are nearly equal, or lower the order"
        )
    # A fit that all but passes through the data has an objective near its rounding.
    negligible = 256 * _EPSILON * float(data.series.weights.sum())
    if gap > max(4 * tol, _ACCURATE) * objective + negligible:
        warn_unconverged(
            f"rounding left a duality gap of {gap / objective:.1e} of the objective: "
            f"the pieces are too long or too uneven for order {order}. Lower the "
            "order, or average the series in blocks"
        )


def _check_grid(search: Search, grid: DoubleArray | None, scores: DoubleArray) -> None:
    if search.ran_out:
        warn(
            "BIC was still falling at one degree of freedom for every two entries, so "
            "the trend follows nearly every turn of y. For a smoother one, give lam"
        )
    if grid is None:
        return
    if grid.min() < grid.max() and scores.min() == math.inf:
        warn(
            "every lam leaves over one degree of freedom for every two entries, where "
            "BIC cannot choose, so the largest was taken: try larger ones"
        )
    end = winning_end(grid, scores, 0.0)
    # Every lam beyond the first knot's gives the same fit.
    if end == "smallest" or (end == "largest" and len(search.best.rows)):
        warn_of_grid_end("lam", end, "widen it, or leave lam out")
