"""Fused lasso regression on a design matrix."""

import numbers
from functools import partial
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from fusedprox._data._validation import (
    DoubleArray,
    as_lam,
    as_limits,
)
from fusedprox._regression._fused_lasso import (
    FusedLassoPath,
    alpha_max,
    trace_path,
)
from fusedprox._regression._linear import Data
from fusedprox._runtime._warnings import warn_of_grid_end, winning_end
from fusedprox.estimators._checks import fitting
from fusedprox.estimators._cross_validation import make_folds, route_groups, search_grid
from fusedprox.estimators._fused_lasso_path import (
    alpha_grid,
    as_grid,
    warn_if_unfinished,
)
from fusedprox.estimators._linear import LinearRegressor


class FusedLasso(LinearRegressor):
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

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
        sample_weight : array_like of shape (n_samples,), optional
            A whole weight acts as that many copies of the row.

        Returns
        -------
        FusedLasso
            The estimator itself.
        """
        alphas, l1 = np.array([as_lam(self.alpha, "alpha")]), as_lam(self.l1, "l1")
        limits = as_limits(self.tol, self.max_iter)
        with fitting(self):
            data = self._check_data(X, y, sample_weight, self.graph)
            start = self._start(data.X.shape[1:])
            path = trace_path(data, alphas, l1, *limits, start)
            warn_if_unfinished(path.converged, *limits)
            return self._keep(path)


class FusedLassoCV(LinearRegressor):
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

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the strengths, and fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
        sample_weight : array_like of shape (n_samples,), optional
            Weighs the rows both in the fits and in their errors.
        groups : array_like of shape (n_samples,), optional
            For a splitter such as ``GroupKFold``.

        Returns
        -------
        FusedLassoCV
            The estimator itself.
        """
        l1s = as_grid(self.l1, "l1").tolist()
        limits = as_limits(self.tol, self.max_iter)
        with fitting(self):
            data = self._check_data(X, y, sample_weight, self.graph)
            path, converged = self._choose(data, groups, l1s, limits)
            warn_if_unfinished(converged, *limits)
            return self._keep(path)

    def get_metadata_routing(self) -> Any:
        """Request what `fit` needs, and the `groups` that the splitter asks for.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
        """
        return route_groups(super().get_metadata_routing(), self.cv)

    def _choose(
        self, data: Data, groups: Any, l1s: list[float], limits: tuple[float, int]
    ) -> tuple[FusedLassoPath, Any]:
        """Set the strengths. Return the fit at them, and which fits converged."""
        folds = make_folds(data, self.cv, groups)
        is_auto = isinstance(self.eps, str) and self.eps == "auto"
        eps = 1e-3 if is_auto else self.eps
        grids = np.array(
            [
                alpha_grid(self.alphas, eps, partial(alpha_max, data, l1, limits[1]))
                for l1 in l1s
            ]
        )
        is_count = isinstance(self.alphas, numbers.Integral)
        search = search_grid(
            trace_path,
            data,
            folds,
            grids,
            l1s,
            limits,
            is_auto and is_count,
            self.n_jobs,
        )
        grids, errors = search.grids, search.mse.mean(2)
        row, column = np.unravel_index(errors.argmin(), grids.shape)
        path = trace_path(data, grids[row, [column]], l1s[row], *limits)

        self.alpha_, self.l1_ = float(grids[row, column]), l1s[row]
        rows = slice(None) if np.ndim(self.l1) else 0
        self.alphas_: DoubleArray = grids[rows]
        self.mse_path_: DoubleArray = search.mse[rows]
        end = winning_end(grids[row], errors[row], search.negligible)
        # From alpha_max up all is fused, and a larger alpha changes nothing.
        if end == "smallest" or (
            end and self.alpha_ < alpha_max(data, self.l1_, limits[1])
        ):
            warn_of_grid_end("alpha", end, 'widen it, or use alphas=50 with eps="auto"')
        end = winning_end(l1s, errors.min(1), search.negligible)
        if end == "smallest" or (end and path.coefs.any()):
            warn_of_grid_end("l1", end, "widen it")
        return path, np.append(search.converged, path.converged)
