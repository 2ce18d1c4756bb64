"""Trend filtering along falling lams, and the criteria that choose among them.

All here is on scaled data: the values, the weights and the spacing are about 1, and lam
multiplies the jumps of the highest divided difference.
"""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.signals.trend import TrendSolver
from fusedprox._operators._tv1d import prox_tv1d

_N_FOLDS = 5
# The default grid falls by this factor to the power order + 1, which adds knots at
# about the same pace for every order.
_GRID_STEP = 1.2
# It goes on for at least so many lams after the best,
_PATIENCE = 6
# and until even a fit with only noise left would lose to that by so many knots.
_MARGIN = 10
# On data without noise it ends at this share of the polynomial's sum of squares.
_PERFECT = 1e-14
# Levels that are no further apart than this differ by rounding.
_NEGLIGIBLE = 16 * float(np.finfo(float).eps)


class Series(NamedTuple):
    """Strictly rising positions, with the mean and the positive weight at each."""

    positions: DoubleArray
    y: DoubleArray
    weights: DoubleArray


class Fit(NamedTuple):
    """The solution at one lam. `rows` are those of D at which D x is not zero."""

    residuals: DoubleArray
    rows: NDArray[np.intp]
    rss: float
    penalty: float
    gap: float


class TrendPath:
    """Solves at lams that fall, each from the last."""

    def __init__(self, series: Series, order: int, tol: float) -> None:
        self.series, self.order, self.tol = series, order, tol
        self.interrupt = Interrupt()
        positions, y, weights = series
        if len(y) <= order + 1:
            self.lam_max = 0.0
        elif order == 0:
            centred = y - np.average(y, weights=weights)
            self.lam_max = float(abs(np.cumsum(weights * centred)).max())
        else:
            self.solver = TrendSolver(positions, y, weights, order)
            self.lam_max = self.solver.fit_polynomial(self.interrupt)

    def solve(self, lam: float) -> Fit:
        """Return the fit, whose residuals the next solve may overwrite."""
        lam = min(lam, 2 * self.lam_max)
        if lam == 0:
            rows = _bends(self.series, self.order)
            return Fit(np.zeros(len(self.series.y)), rows, 0.0, 0.0, 0.0)
        if self.order == 0:
            return self._solve_steps(lam)
        totals = self.solver.solve(lam, self.tol, self.interrupt)
        return Fit(self.solver.residuals, self.solver.knot_rows(), *totals)

    def _solve_steps(self, lam: float) -> Fit:
        _, y, weights = self.series
        # At lam_max itself, rounding could leave a step.
        at_top = lam >= self.lam_max
        x = prox_tv1d(y, math.inf if at_top else lam, sample_weight=weights)
        residuals, steps = y - x, np.diff(x)
        # The sign of a step that is only rounding says nothing about the dual.
        rows = _real_steps(x, np.flatnonzero(steps))
        dual = np.clip(-np.cumsum(weights * residuals)[:-1], -lam, lam)
        dual[rows] = lam * np.sign(steps[rows])
        unbalanced = weights * residuals + np.diff(dual, prepend=0, append=0)
        return Fit(
            residuals,
            rows,
            float(np.sum(weights * residuals**2)),
            lam * float(abs(steps).sum()),
            0.5 * float(np.sum(unbalanced**2 / weights)),
        )


def _real_steps(x: NDArray[np.floating], rows: NDArray[np.intp]) -> NDArray[np.intp]:
    """Return the rows at which x steps, without those between levels that tie."""
    levels = np.append(x[rows], x[-1])
    is_real = abs(np.diff(levels)) > _NEGLIGIBLE
    if is_real.all():
        return rows
    # Negligible steps in succession may add up to a slope, and then they all stay.
    firsts = np.append(0, np.flatnonzero(is_real) + 1)
    spans = np.maximum.reduceat(levels, firsts) - np.minimum.reduceat(levels, firsts)
    return rows[is_real | (spans > _NEGLIGIBLE)[is_real.cumsum()]]


def _bends(series: Series, order: int) -> NDArray[np.intp]:
    """Return the rows at which D y is not zero, beyond its rounding."""
    positions, slopes, _ = series
    errors = np.full(len(slopes), 4 * np.finfo(float).eps * (order > 0))
    for k in range(1, order + 1):
        spans = positions[k:] - positions[:-k]
        slopes, errors = np.diff(slopes) / spans, (errors[1:] + errors[:-1]) / spans
    return np.flatnonzero(abs(np.diff(slopes)) > errors[1:] + errors[:-1])


def interpolate(
    positions: DoubleArray,
    x: DoubleArray,
    rows: NDArray[np.intp],
    order: int,
    where: DoubleArray,
) -> DoubleArray:
    """Evaluate the discrete spline that has the values `x` and knots at these rows."""
    degree = min(order, len(x) - 1)
    piece = positions[rows + max(order, 1)].searchsorted(where, "right")
    # A piece's polynomial passes through all the points from `first` to `last`. Nodes
    # that are spread over them keep the digits of a long extrapolation.
    first = np.append(0, rows + 1)[piece]
    last = np.append(rows + order, len(x) - 1)[piece]
    nodes = [first + (last - first) * k // max(degree, 1) for k in range(degree + 1)]
    places, terms = [positions[node] for node in nodes], [x[node] for node in nodes]
    for k in range(1, degree + 1):
        for j in range(degree, k - 1, -1):
            terms[j] = (terms[j] - terms[j - 1]) / (places[j] - places[j - k])
    values = terms[degree]
    for k in reversed(range(degree)):
        values = terms[k] + (where - places[k]) * values
    return values


class _Fold:
    """The series without every fifth inner position, which it then predicts."""

    def __init__(self, whole: TrendPath, index: int) -> None:
        held = np.zeros(len(whole.series.y), bool)
        held[1 + index : -1 : _N_FOLDS] = True
        self.held = Series(*(array[held] for array in whole.series))
        kept = Series(*(array[~held] for array in whole.series))
        self.path = TrendPath(kept, whole.order, whole.tol)
        self.share = kept.weights.sum() / whole.series.weights.sum()

    def error(self, lam: float) -> float:
        fit, kept = self.path.solve(self.share * lam), self.path.series
        predicted = interpolate(
            kept.positions,
            kept.y - fit.residuals,
            fit.rows,
            self.path.order,
            self.held.positions,
        )
        return float(np.sum(self.held.weights * (self.held.y - predicted) ** 2))


class Search:
    """Scores falling lams, and keeps the best fit.

    `n` counts the observations, `within` is their sum of squares about the mean at each
    position, and `rounding` is the sum of squares that is as good as zero.
    """

    best: Fit

    def __init__(
        self, path: TrendPath, criterion: str, n: int, within: float, rounding: float
    ) -> None:
        self.path, self.n, self.within, self.rounding = path, n, within, rounding
        n_folds = min(_N_FOLDS, len(path.series.y) - 2) if criterion == "cv" else 0
        self.folds = [_Fold(path, index) for index in range(n_folds)]
        self.lams: list[float] = []
        self.scores: list[float] = []
        self.best_index = 0
        self.ran_out = False

    def run(self, lams: Iterable[float] | None) -> None:
        """Try each of `lams`, or else a grid down from lam_max."""
        for lam in self._default_lams() if lams is None else lams:
            self.last = fit = self.path.solve(lam)
            self.lams.append(lam)
            self.scores.append(self._score(fit, lam))
            if len(self.scores) == 1 or self.scores[-1] < self.scores[self.best_index]:
                self.best = fit._replace(residuals=fit.residuals.copy())
                self.best_index = len(self.scores) - 1

    def _df(self, fit: Fit) -> int:
        return len(fit.rows) + min(self.path.order + 1, len(fit.residuals))

    def _bic(self, rss: float, df: int) -> float:
        variance = max(rss + self.within, self.rounding) / self.n
        return self.n * math.log(variance) + df * math.log(self.n)

    def _score(self, fit: Fit, lam: float) -> float:
        if self.folds:
            held = sum(fold.held.weights.sum() for fold in self.folds)
            return sum(fold.error(lam) for fold in self.folds) / held
        # BIC falls without bound as the fit comes to pass through the data.
        if len(fit.rows) and self._df(fit) > self.n / 2:
            return math.inf
        return self._bic(fit.rss, self._df(fit))

    def _default_lams(self) -> Iterator[float]:
        lam, least_bic = self.path.lam_max, math.inf
        size, enough = len(self.path.series.y), max(self.rounding, 1e-6 * self.within)
        noise = size * _noise_variance(self.path.series)
        while True:
            yield lam
            rss, df = self.last.rss, self._df(self.last)
            since_best = len(self.scores) - 1 - self.best_index
            enough = max(enough, _PERFECT * rss)
            if rss <= enough or df == size:
                return
            if self.scores[-1] == math.inf:
                self.ran_out = since_best == 1 and len(self.best.rows) > 0
                return
            least_bic = min(least_bic, self._bic(rss, df))
            # A plateau of the criterion is no reason to stop while a finer pattern,
            # such as a season, is still in the residuals.
            hopeless = self._bic(min(rss, noise), df - _MARGIN) > least_bic
            if since_best >= _PATIENCE and (hopeless or df > self.n / 2):
                return
            lam /= _GRID_STEP ** (self.path.order + 1)


def _noise_variance(series: Series) -> float:
    """Estimate it from each point's distance to the line through its neighbours."""
    positions, y, weights = series
    if len(y) < 3:
        return 0.0
    right = (positions[1:-1] - positions[:-2]) / (positions[2:] - positions[:-2])
    left = 1 - right
    misses = left * y[:-2] + right * y[2:] - y[1:-1]
    variances = left**2 / weights[:-2] + right**2 / weights[2:] + 1 / weights[1:-1]
    return float(np.mean(misses**2 / variances))
