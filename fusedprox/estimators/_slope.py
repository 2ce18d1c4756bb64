"""SLOPE: regression with the sorted L1 penalty."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._validation import DoubleArray, as_doubles, as_lam, check_choice
from fusedprox._operators._weight_sequences import bh_weights, oscar_weights
from fusedprox._regression._linear import Data
from fusedprox._regression._path import FusedLassoPath
from fusedprox._regression._slope import slope_alpha_max, trace_slope
from fusedprox.estimators._cross_validation import CrossValidatedRegressor
from fusedprox.estimators._linear import GivenPenaltyModel, LinearRegressor


def slope_weights(weights: Any, q: Any, p: int) -> DoubleArray:
    """Return the p falling weights that an estimator's `weights` and `q` describe."""
    if isinstance(weights, str):
        check_choice(weights, "weights", ("bh", "oscar"))
        if weights == "bh":
            return bh_weights(p, q)
        return oscar_weights(p, as_lam(q, "q", allow_inf=False), l1=1)
    weights = as_doubles(weights, "weights", 1)
    if len(weights) != p:
        raise ValueError(f"weights has {len(weights)} entries, but X has {p} columns")
    if weights.min() < 0 or (weights[1:] > weights[:-1]).any():
        raise ValueError("weights must be non-negative, and must not rise")
    return weights


class SlopeModel(GivenPenaltyModel):
    """The solve that SLOPE's regressor and classifier share."""

    alpha: float
    weights: str | ArrayLike
    q: float

    def _solve(self, data: Data, limits: Any, start: Any) -> FusedLassoPath:
        alphas, (tol, max_iter) = np.array([as_lam(self.alpha, "alpha")]), limits
        weights = slope_weights(self.weights, self.q, data.X.shape[1])
        return trace_slope(data, alphas, weights, tol, max_iter, start)


class Slope(LinearRegressor, SlopeModel):
    """Linear regression with the sorted L1 penalty, which selects and ties features.

    With ``|β|_(k)`` the k-th largest magnitude, minimises ::

        ‖y − Xβ − b‖² / (2n) + alpha Σ_k w_k |β|_(k)

    With sample weights, the first term is half the weighted mean of the squares. X is
    not standardised.

    Parameters
    ----------
    alpha : float, default 1
        The strength of the penalty, from 0 to infinity.
    weights : {"bh", "oscar"} or array_like of shape (n_features,), default "bh"
        The falling weights w: ``bh_weights(p, q)``, ``1 + q (p − k)``, or as given.
        Equal weights give the lasso.
    q : float, default 0.1
        For "bh", the false discovery rate. It holds for orthogonal columns of unit
        variance and Gaussian noise of standard deviation σ, at ``alpha = σ / √n`` [1]_.
    loss, delta, fit_intercept, tol, max_iter, warm_start
        See `FusedLasso`.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Tied magnitudes are equal bit for bit, and zeros are exact.
    intercept_ : float
    dual_gap_ : float
        A bound on how far the objective is above its minimum.
    n_iter_ : int
    n_features_in_, feature_names_in_
        See `FusedLasso`.

    See Also
    --------
    SlopeCV, SlopeClassifier, fusedprox.prox_sorted_l1

    References
    ----------
    .. [1] Bogdan et al., "SLOPE: adaptive variable selection via convex optimization",
       2015.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import Slope
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 500))
    >>> y = 3 * X[:, 7] - 2 * X[:, 40] + rng.normal(size=100)
    >>> np.flatnonzero(Slope(alpha=0.15).fit(X, y).coef_)
    array([ 7, 40])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        weights: str | ArrayLike = "bh",
        q: float = 0.1,
        loss: str = "squared",
        delta: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.weights = weights
        self.q = q
        self.loss = loss
        self.delta = delta
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start


class SlopeCV(CrossValidatedRegressor):
    """`Slope` with alpha chosen by cross-validation.

    Each fold follows a path from the largest alpha down. The alpha with the least mean
    loss over the folds is then fitted to all the data. That is a choice for prediction:
    it selects too many features to hold a false discovery rate.

    Parameters
    ----------
    alphas : int or array_like, default 30
        The alphas to try, or how many. Those fall geometrically from the least alpha at
        which every coefficient is zero.
    eps : float or "auto", default "auto"
        The ratio of the smallest alpha to the largest, where `alphas` is a number.
        "auto" starts at 1e-2, and adds smaller alphas at the same spacing for as long
        as the smallest has the least error.
    weights, q
        See `Slope`.
    loss, delta, fit_intercept, cv, tol, max_iter, n_jobs
        See `FusedLassoCV`.

    Attributes
    ----------
    alpha_ : float
        The chosen strength.
    alphas_ : ndarray of shape (n_alphas,)
        The alphas that were tried.
    mse_path_ : ndarray of shape (n_alphas, n_folds)
        Twice the mean loss on each fold: the mean squared error, or the mean deviance.
    coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        Those of the final fit: see `Slope`.

    Warns
    -----
    UserWarning
        If the least error is at an end of the grid.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import SlopeCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(100, 200))
    >>> y = 3 * X[:, 7] - 2 * X[:, 40] + rng.normal(size=100)
    >>> np.flatnonzero(abs(SlopeCV().fit(X, y).coef_) > 1)
    array([ 7, 40])
    """

    _trace, _alpha_max = staticmethod(trace_slope), staticmethod(slope_alpha_max)
    _auto_eps = 1e-2

    def __init__(
        self,
        alphas: int | ArrayLike = 30,
        *,
        weights: str | ArrayLike = "bh",
        q: float = 0.1,
        eps: float | Literal["auto"] = "auto",
        loss: str = "squared",
        delta: float = 1.0,
        fit_intercept: bool = True,
        cv: Any = None,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.weights = weights
        self.q = q
        self.eps = eps
        self.loss = loss
        self.delta = delta
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def _settings(self, data: Data) -> list[DoubleArray]:
        return [slope_weights(self.weights, self.q, data.X.shape[1])]
