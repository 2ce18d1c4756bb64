"""The families of an area regression, and the passes over the rows that they need."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from fusedprox._data._containers import is_dask
from fusedprox._data._moments import Summary, merge, summarise_rows
from fusedprox._data._partitions import reduce_rows
from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.glm.loss import GammaLoss, LogisticLoss, PoissonLoss
from fusedprox._regression._rows import Rows

FAMILIES = ("gaussian", "poisson", "binomial", "gamma", "negative_binomial")

# A row has at least this share of its safe curvature, which bounds its working
# residual, and a curvature that keeps its area from counting as empty.
_DAMPING, _LEAST_CURVATURE = 1e-3, 1e-100


def mean_of(family: str, predictor: DoubleArray, exposure: Any) -> DoubleArray:
    """Return the expected response, which is infinite where it overflows."""
    if family == "gaussian":
        return predictor
    with np.errstate(over="ignore"):
        mean = (
            1 / (1 + np.exp(-predictor)) if family == "binomial" else np.exp(predictor)
        )
    return mean if exposure is None else np.where(exposure > 0, mean, 0) * exposure


def check_exposure_use(family: str, exposure: Any) -> None:
    """Refuse an exposure where it has no meaning."""
    if family == "gaussian" and exposure is not None:
        raise ValueError('exposure needs a family other than "gaussian"')


class Expansion(NamedTuple):
    """Half the deviance near one fit, as a weighted least-squares problem."""

    #: The moments of X and the working response, weighted by the curvatures.
    summary: Summary
    deviance: float
    #: That problem's residual sum of squares at the fit.
    rss: float
    #: Pearson's statistic; for the negative binomial, with the observed curvature.
    pearson: float


class RowSource:
    """The rows of a fit. Those in memory are checked once, and lazy ones in each pass.

    `read` takes a block of each of the `collections`, and returns checked `Rows`.
    """

    def __init__(
        self,
        read: Callable[..., Rows],
        collections: dict[str, Any],
        family: str,
        m: int,
    ) -> None:
        self.family, self._m, self._collections = family, m, collections
        self._read = partial(_read_for_family, read, family)
        is_lazy = any(map(is_dask, collections.values()))
        self._rows = None if is_lazy else self._read(*collections.values())

    def summarise(self) -> Summary:
        """Return the moments of [X, y], or of [X, y, exposure] unless Gaussian."""
        return self._reduce(partial(_summarise, self._m), merge)

    def expand(
        self, coef: DoubleArray, effects: DoubleArray, kappa: float
    ) -> Expansion:
        """Expand the deviance. A count's variance is μ + kappa μ²."""
        expand = partial(_expand, self.family, kappa, coef, effects)
        return self._reduce(expand, _merge_expansions)

    def _reduce(self, function: Callable[[Rows], Any], combine: Any) -> Any:
        if self._rows is not None:
            return function(self._rows)
        on_block = partial(_call_on_block, function, self._read)
        return reduce_rows(on_block, self._collections, combine)


def _call_on_block(function: Any, read: Any, *blocks: Any) -> Any:
    return function(read(*blocks))


def _read_for_family(read: Callable[..., Rows], family: str, *blocks: Any) -> Rows:
    """Return the rows. Unless y is Gaussian, each has a weight and an exposure > 0."""
    rows = read(*blocks)
    if family == "gaussian":
        return rows
    ones = np.ones(len(rows.y))
    weights = ones if rows.weights is None else rows.weights
    exposure = ones if rows.exposure is None else rows.exposure
    y, e = rows.y[weights > 0], exposure[weights > 0]
    if family == "gamma" and not ((y > 0) & (e > 0)).all():
        raise ValueError("the gamma family needs y > 0 and exposure > 0")
    if (y < 0).any():
        raise ValueError(f"the {family} family needs y >= 0, but y has {y.min():g}")
    if family == "binomial" and (y > e).any():
        raise ValueError(
            "y has more successes than trials: exposure is the trials, 1 by default"
        )
    if y[e == 0].any():
        raise ValueError("y must be 0 where exposure is 0")
    weights = np.where(exposure > 0, weights, 0)
    y, exposure = (
        np.where(weights > 0, rows.y, ones),
        np.where(weights > 0, exposure, 1),
    )
    if family == "gamma":
        y, exposure = y / exposure, ones
    return rows._replace(y=y, weights=weights, exposure=exposure)


def _summarise(m: int, rows: Rows) -> Summary:
    columns = [rows.y] if rows.exposure is None else [rows.y, rows.exposure]
    return summarise_rows(rows.X, np.column_stack(columns), rows.areas, rows.weights, m)


def _expand(
    family: str, kappa: float, coef: DoubleArray, effects: DoubleArray, rows: Any
) -> Expansion:
    X, y, areas, weights, exposure = rows
    predictor = X @ coef + effects[areas]
    if kappa:
        # Its deviance is the binomial's, for y successes in y + 1 / kappa trials.
        trials = y + 1 / kappa
        loss: Any = LogisticLoss()
        y, weights = y / trials, weights * trials
        shifted = predictor + np.log(kappa * exposure)
    else:
        loss = {"binomial": LogisticLoss, "gamma": GammaLoss}.get(family, PoissonLoss)()
        y, weights, shifted = y / exposure, weights * exposure, predictor
    # What an ignored row holds must not overflow.
    shifted = np.where(weights > 0, shifted, 0)
    deviance = 2 * float(weights @ loss.values(y, shifted))
    if not math.isfinite(deviance):
        return Expansion(None, math.inf, math.inf, math.inf)  # type: ignore[arg-type]
    slopes, curvatures, safe = loss.expand(y, shifted)
    curvatures += _LEAST_CURVATURE
    pearson = weights @ (
        slopes**2 if family == "gamma" else slopes * (slopes / curvatures)
    )
    curvatures = np.maximum(curvatures, _DAMPING * safe)
    steps = -slopes / curvatures
    weights = weights * curvatures
    summary = summarise_rows(
        X, (predictor + steps)[:, None], areas, weights, len(effects)
    )
    return Expansion(summary, deviance, float(weights @ steps**2), float(pearson))


def _merge_expansions(parts: Sequence[Expansion]) -> Expansion:
    summaries, *sums = zip(*parts, strict=True)
    deviance, rss, pearson = map(sum, sums)
    if deviance == math.inf:
        return max(parts, key=lambda part: part.deviance)._replace(deviance=deviance)
    return Expansion(merge(summaries), deviance, rss, pearson)
