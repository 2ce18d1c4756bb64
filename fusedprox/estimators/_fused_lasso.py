"""Fused lasso regression on a design matrix."""

from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._validation import as_lam
from fusedprox._regression._fused_lasso import alpha_max, trace_path
from fusedprox._regression._linear import Data
from fusedprox._regression._path import FusedLassoPath
from fusedprox._runtime._warnings import warn_of_grid_end, winning_end
from fusedprox.estimators._cross_validation import CrossValidatedRegressor, Search
from fusedprox.estimators._linear import GivenPenaltyModel, LinearRegressor
from fusedprox.estimators._linear_checks import as_grid


class FusedLassoModel(GivenPenaltyModel):
    """The solve that the fused lasso's regressor and classifier share."""

    alpha: float
    l1: float

    def _solve(self, data: Data, limits: Any, start: Any) -> FusedLassoPath:
        alphas, (tol, max_iter) = np.array([as_lam(self.alpha, "alpha")]), limits
        return trace_path(data, alphas, as_lam(self.l1, "l1"), tol, max_iter, start)


class FusedLasso(LinearRegressor, FusedLassoModel):
    """Linear regression whose coefficients fuse along a chain or graph of the features.

    Minimises ::

        ‖y − Xβ − b‖² / (2n) + alpha Σ_(i,j) w_ij |β_i − β_j| + l1 ‖β‖₁

    With sample weights, the first term is half the weighted mean of the squares.

    Parameters
    ----------
    alpha : float, default 1
        The strength of the fusion, from 0 to infinity.
    l1 : float, default 0
        The strength of the L1 penalty: the alpha of scikit-learn's Lasso.
    graph : graph-like, optional
        Which features are neighbours, in any form that `fusedprox.prox_tv_graph` takes.
        By default, each column and the next. If X has labelled columns, named nodes
        are matched to them.
    loss : {"squared", "poisson", "gamma", "huber"}, default "squared"
        With "poisson" or "gamma", the first term is half the mean deviance, and the
        prediction is ``exp(Xβ + b)``. With "huber", each residual r costs r² / 2 up to
        `delta`, and ``delta (|r| − delta / 2)`` beyond.
    delta : float, default 1
        Where Huber's loss turns linear, in the units of y.
    fit_intercept : bool, default True
        Whether to fit b, which is not penalised.
    tol : float, default 1e-8
        Stop when the duality gap is at most this share of the objective at β = 0.
    max_iter : int, default 10000
        The most proximal-gradient steps.
    warm_start : bool, default False
        Whether to start from the last fit's coefficients.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        Fused coefficients are equal bit for bit, and zeros are exact.
    intercept_ : float
    dual_gap_ : float
        A bound on how far the objective is above its minimum.
    n_iter_ : int
    n_features_in_ : int
    feature_names_in_ : ndarray of shape (n_features,)
        Only if X has names that are all strings.

    See Also
    --------
    FusedLassoCV, FusedLassoClassifier, fused_lasso_path

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import FusedLasso
    >>> X = np.random.default_rng(0).normal(size=(200, 6))
    >>> model = FusedLasso(alpha=0.05, l1=0.02).fit(X, X @ [2, 2, 2, 0, 0, 0])
    >>> model.coef_.round(1)
    array([2., 2., 2., 0., 0., 0.])
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        l1: float = 0.0,
        graph: Any = None,
        loss: str = "squared",
        delta: float = 1.0,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1 = l1
        self.graph = graph
        self.loss = loss
        self.delta = delta
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start


class FusedLassoCV(CrossValidatedRegressor):
    """`FusedLasso` with alpha, and optionally l1, chosen by cross-validation.

    Each fold follows a path from the largest alpha down. The pair with the least mean
    loss over the folds is then fitted to all the data.

    Parameters
    ----------
    alphas : int or array_like, default 50
        The alphas to try, or how many: see `fused_lasso_path`.
    l1 : float or array_like, default 0
        The strength of the L1 penalty, or several to try.
    eps : float or "auto", default "auto"
        The ratio of the smallest alpha to the largest, where `alphas` is a number.
        "auto" starts at 1e-3, and adds smaller alphas at the same spacing for as long
        as the smallest has the least error.
    graph : graph-like, optional
        Which features are neighbours: see `FusedLasso`.
    loss, delta
        See `FusedLasso`.
    fit_intercept : bool, default True
        Whether to fit an intercept.
    cv : int, splitter or iterable, optional
        As in scikit-learn. By default, five folds.
    tol : float, default 1e-8
        Stop when the duality gap is at most this share of the objective at β = 0.
    max_iter : int, default 10000
        The most proximal-gradient steps for each alpha.
    n_jobs : int, optional
        How many threads share the paths, as in scikit-learn.

    Attributes
    ----------
    alpha_, l1_ : float
        The chosen strengths.
    alphas_ : ndarray of shape (n_l1, n_alphas)
        The alphas that were tried. Where `l1` is a scalar, the first axis is left out.
    mse_path_ : ndarray of shape (n_l1, n_alphas, n_folds)
        The error on each fold, with the first axis left out likewise. It is twice the
        mean loss: the mean squared error, or the mean deviance.
    coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        Those of the final fit: see `FusedLasso`.

    Warns
    -----
    UserWarning
        If the least error is at an end of the grid of alpha, or of l1.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import FusedLassoCV
    >>> rng = np.random.default_rng(0)
    >>> X = rng.normal(size=(60, 100))
    >>> y = X[:, :40].sum(axis=1) + rng.normal(0, 0.1, 60)
    >>> np.flatnonzero(FusedLassoCV().fit(X, y).coef_ > 0.5).size
    40
    """

    _trace, _alpha_max = staticmethod(trace_path), staticmethod(alpha_max)
    _auto_eps = 1e-3

    def __init__(
        self,
        alphas: int | ArrayLike = 50,
        *,
        l1: ArrayLike = 0.0,
        eps: float | Literal["auto"] = "auto",
        graph: Any = None,
        loss: str = "squared",
        delta: float = 1.0,
        fit_intercept: bool = True,
        cv: Any = None,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        n_jobs: int | None = None,
    ) -> None:
        self.alphas = alphas
        self.l1 = l1
        self.eps = eps
        self.graph = graph
        self.loss = loss
        self.delta = delta
        self.fit_intercept = fit_intercept
        self.cv = cv
        self.tol = tol
        self.max_iter = max_iter
        self.n_jobs = n_jobs

    def _settings(self, data: Data) -> list[float]:
        return as_grid(self.l1, "l1").tolist()

    def _keep_search(self, search: Search, row: int, path: FusedLassoPath) -> None:
        rows = slice(None) if np.ndim(self.l1) else 0
        self.alphas_, self.mse_path_ = search.grids[rows], search.mse[rows]
        l1s = search.settings
        self.l1_: float = l1s[row]
        end = winning_end(l1s, search.mse.mean(2).min(1), search.negligible)
        if end == "smallest" or (end and path.coefs.any()):
            warn_of_grid_end("l1", end, "widen it")
