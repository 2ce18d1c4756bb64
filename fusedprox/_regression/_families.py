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
_KERNELS: dict[str, Any] = {"binomial": LogisticLoss, "gamma": GammaLoss}

# A row has at least this share of its safe curvature, which bounds its working
# residual, and a curvature that keeps its area from counting as empty.
_DAMPING, _LEAST_CURVATURE = 1e-3, 1e-100
# A negative binomial with a smaller kappa is Poisson's distribution, to rounding.
_LEAST_KAPPA = 1e-100
# Newton's steps down an exponential without a minimum each have a length of 1.
_DIVERGING_STEP = 0.5

#: The coefficients β and the area effects μ, in the units of the data.
Parameters = tuple[DoubleArray, DoubleArray]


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


class Certificate(NamedTuple):
    """What the rows tell of the solution to an `Expansion`."""

    deviance: float
    #: The duality gap of the true objective, less that of the expansion.
    extra_gap: float
    #: The rows that the last Newton step moved far.
    n_far: int
    #: That step's weighted squares in those rows, less its squares in the others.
    excess_of_far: float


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
        #: How many columns of the summary follow those of X.
        self.n_responses = 1 if family == "gaussian" else 4

    def summarise(self) -> Summary:
        """Return the moments of [X, y].

        Unless y is Gaussian, three more columns follow: the exposure, whether y is a
        fraction, and whether y times the weight is one.
        """
        return self._reduce(partial(_summarise, self._m), merge)

    def expand(self, at: Parameters, kappa: float) -> Expansion:
        """Expand the deviance. A count's variance is μ + kappa μ²."""
        return self._reduce(partial(_expand, self.family, kappa, at), _merge_expansions)

    def certify(
        self, origin: Parameters, solution: Parameters, dual: Parameters, kappa: float
    ) -> Certificate:
        """Check a `solution` of the expansion at `origin` against the true deviance.

        The residuals of `dual` are feasible for the expansion's dual problem, whose
        constraints are also those of the true one.
        """
        certify = partial(_certify, self.family, kappa, origin, solution, dual)
        return self._reduce(certify, _merge_certificates)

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


def _summarise(m: int, rows: Any) -> Summary:
    X, y, areas, weights, exposure = rows
    columns: list[Any] = [y]
    if exposure is not None:
        columns += [exposure, _is_fraction(y), _is_fraction(y * weights)]
    return summarise_rows(X, np.column_stack(columns), areas, weights, m)


def _is_fraction(values: Any) -> Any:
    # The tolerance allows for a rate that was stored in single precision.
    return abs(values - np.rint(values)) > 1e-6 * values


class _RowLosses:
    """Half the deviance of each row, unweighted, as a function of its predictor."""

    def __init__(self, family: str, kappa: float, rows: Any) -> None:
        self._rows = rows
        # A row's loss is its size times the kernel's loss of y / size.
        self._kernel = _KERNELS.get(family, PoissonLoss)()
        self._sizes, self._offsets = rows.exposure, 0.0
        if kappa > _LEAST_KAPPA:
            # The deviance is the binomial's, for y successes in y + 1 / kappa trials.
            self._kernel, self._sizes = LogisticLoss(), rows.y + 1 / kappa
            self._offsets = math.log(kappa) + np.log(rows.exposure)
        self._y = rows.y / self._sizes

    def predictors(self, at: Parameters) -> DoubleArray:
        """Return x β + μ, but zero in an ignored row, which must not overflow."""
        X, _, areas, weights, _ = self._rows
        return np.where(weights > 0, X @ at[0] + at[1][areas], 0)

    def total(self, predictors: DoubleArray, slopes: Any = None) -> float:
        """Return the weighted sum of the losses, or of their gaps from `slopes`."""
        slopes = None if slopes is None else slopes / self._sizes
        values = self._kernel.values(self._y, predictors + self._offsets, slopes)
        with np.errstate(over="ignore"):
            return float(self._rows.weights @ (self._sizes * values))

    def derivatives(self, predictors: DoubleArray) -> tuple[DoubleArray, ...]:
        """Return the slopes, the curvatures, and the curvatures that a step uses."""
        unscaled = self._kernel.expand(self._y, predictors + self._offsets)
        slopes, curvatures, safe = self._sizes * unscaled
        curvatures += _LEAST_CURVATURE
        return slopes, curvatures, np.maximum(curvatures, _DAMPING * safe)


def _expand(family: str, kappa: float, at: Parameters, rows: Any) -> Expansion:
    losses = _RowLosses(family, kappa, rows)
    predictors = losses.predictors(at)
    deviance = 2 * losses.total(predictors)
    if not math.isfinite(deviance):
        return Expansion(None, math.inf, math.inf, math.inf)  # type: ignore[arg-type]
    slopes, curvatures, damped = losses.derivatives(predictors)
    pearson = rows.weights @ (
        slopes * (slopes / (1 if family == "gamma" else curvatures))
    )
    steps, weights = -slopes / damped, rows.weights * damped
    summary = summarise_rows(
        rows.X, (predictors + steps)[:, None], rows.areas, weights, len(at[1])
    )
    return Expansion(summary, deviance, float(weights @ steps**2), float(pearson))


def _certify(
    family: str,
    kappa: float,
    origin: Parameters,
    solution: Parameters,
    dual: Parameters,
    rows: Any,
) -> Certificate:
    # A duality gap is the rows' Fenchel–Young gaps plus a term for the penalties. That
    # term is the same for the expansion as for the true objective.
    losses = _RowLosses(family, kappa, rows)
    before, after, at_dual = map(losses.predictors, (origin, solution, dual))
    slopes, _, damped = losses.derivatives(before)
    weights = rows.weights * damped
    true_gaps = losses.total(after, slopes + damped * (at_dual - before))
    is_far = abs(after - before) > _DIVERGING_STEP
    return Certificate(
        2 * losses.total(after),
        true_gaps - float(weights @ (at_dual - after) ** 2) / 2,
        int(np.count_nonzero(is_far)),
        float(np.where(is_far, weights, -weights) @ (after - before) ** 2),
    )


def _merge_certificates(parts: Sequence[Certificate]) -> Certificate:
    return Certificate(*map(sum, zip(*parts, strict=True)))


def _merge_expansions(parts: Sequence[Expansion]) -> Expansion:
    summaries, *sums = zip(*parts, strict=True)
    deviance, rss, pearson = map(sum, sums)
    if deviance == math.inf:
        return max(parts, key=lambda part: part.deviance)._replace(deviance=deviance)
    return Expansion(merge(summaries), deviance, rss, pearson)
