"""What the linear models need to know of each loss, beside its kernel."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from fusedprox._data._validation import DoubleArray, as_lam, check_choice
from fusedprox._kernels.glm import loss as kernels
from fusedprox._kernels.glm.huber import HuberLoss

REGRESSION_LOSSES = ("squared", "poisson", "gamma", "huber")

_LOG_SCALE: dict[str, Callable[[], kernels.Loss]] = {
    "poisson": kernels.PoissonLoss,
    "gamma": kernels.GammaLoss,
    "logistic": kernels.LogisticLoss,
}


class Loss(NamedTuple):
    """A loss by its name. `delta` is where Huber's turns linear."""

    name: str = "squared"
    delta: float = math.inf

    @property
    def is_on_log_scale(self) -> bool:
        """Whether the predictor is a logarithm or a logit, and so has no units."""
        return self.name in _LOG_SCALE

    def kernel(self, unit: float = 1.0) -> kernels.Loss:
        """Return the loss of y / unit."""
        if self.is_on_log_scale:
            return _LOG_SCALE[self.name]()
        return HuberLoss(max(self.delta / unit, 1e-150))

    def check(self, y: DoubleArray) -> None:
        """Refuse a response for which the loss is not defined."""
        if self.name == "poisson" and y.min() < 0:
            raise ValueError(f"the poisson loss needs y >= 0, but y has {y.min():g}")
        if self.name == "gamma" and y.min() <= 0:
            raise ValueError(f"the gamma loss needs y > 0, but y has {y.min():g}")

    def best_constant(self, y: DoubleArray, shares: DoubleArray) -> float:
        """Return the predictor of least loss. For Huber's loss the median stands in."""
        if self.name == "huber":
            order = np.argsort(y)
            return float(y[order[np.searchsorted(shares[order].cumsum(), 0.5)]])
        mean = float(shares @ y)
        if self.name == "squared":
            return mean
        rest = float(shares @ (1 - y)) if self.name == "logistic" else 1.0
        if mean == 0 or rest == 0:
            raise ValueError(
                f"y is {y[shares > 0][0]:g} in every row of the fit or of a fold, so "
                f"the intercept of the {self.name} loss would be infinite"
            )
        return math.log(mean) - math.log(rest)

    def mean(self, predictor: Any) -> Any:
        """Return a regression's prediction, which is infinite where it overflows."""
        with np.errstate(over="ignore"):
            return np.exp(predictor) if self.is_on_log_scale else predictor

    def deviances(self, y: DoubleArray, predictors: DoubleArray) -> DoubleArray:
        """Return twice the loss of each row, for each column of `predictors`."""
        if self.name == "squared":
            return (predictors - y[:, None]) ** 2
        values = self.kernel().values(y.repeat(predictors.shape[1]), predictors.ravel())
        return 2 * values.reshape(predictors.shape)


def as_loss(name: Any, delta: Any) -> Loss:
    """Check a regressor's `loss` and `delta`."""
    check_choice(name, "loss", REGRESSION_LOSSES)
    if (delta := as_lam(delta, "delta")) == 0:
        raise ValueError("delta must be above 0")
    return Loss(name, delta if name == "huber" else math.inf)
