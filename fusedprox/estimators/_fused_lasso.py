"""Fused lasso regression on a design matrix."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.model_selection import check_cv
from sklearn.utils.parallel import Parallel, delayed
from sklearn.utils.validation import check_is_fitted, validate_data

from fusedprox._data._validation import (
    DoubleArray,
    as_lam,
    as_limits,
    check_choice,
)
from fusedprox._regression._fused_lasso import (
    Data,
    FusedLassoPath,
    trace_path,
)
from fusedprox.estimators._checks import refuse_unreadable, unchanged_on_error
from fusedprox.estimators._fused_lasso_path import (
    X_FORMAT,
    alpha_grid,
    as_grid,
    gather,
    warn_if_unfinished,
)


class _FusedLassoBase(RegressorMixin, BaseEstimator):
    graph: Any
    fit_intercept: bool

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        refuse_unreadable(X, "X")
        refuse_unreadable(y, "y")
        X, y = validate_data(self, X, y, y_numeric=True, **X_FORMAT)
        names = getattr(self, "feature_names_in_", None)
        return gather(X, y, sample_weight, self.graph, names, self.fit_intercept)

    def _keep(self, path: FusedLassoPath) -> Self:
        self.coef_ = path.coefs[0]
        self.intercept_ = float(path.intercepts[0])
        self.dual_gap_ = float(path.gaps[0])
        self.n_iter_ = int(path.n_iter[0])
        return self

    def predict(self, X: ArrayLike) -> DoubleArray:
        """Return ``X @ coef_ + intercept_``.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        check_is_fitted(self, "coef_")
        refuse_unreadable(X, "X")
        matrix = validate_data(self, X, reset=False, **X_FORMAT)
        return matrix @ self.coef_ + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class FusedLasso(_FusedLassoBase):
    """Linear regression whose coefficients fuse along a chain or graph of the features.

    Minimises ::

        ‖y − Xβ − b‖² / (2n) + alpha Σ_(i,j) w_ij |β_i − β_j| + l1 ‖β‖₁

    With sample weights, the first term is half the weighted mean of the squares.

    Parameters
    ----------
    alpha : float, default 1
        The strength of the fusion, from 0 to infinity.
    l1 : float, default 0
        The strength of the pull toward zero: the alpha of scikit-learn's Lasso.
    graph : graph-like, optional
        Which features are neighbours, in any form that `fusedprox.prox_tv_graph` takes.
        By default, each column and the next. If X is a data frame, named nodes are
        matched to its columns.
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
    FusedLassoCV, fused_lasso_path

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
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.l1 = l1
        self.graph = graph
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
        check_choice(self.warm_start, "warm_start", (True, False))
        start = getattr(self, "coef_", None) if self.warm_start else None
        with unchanged_on_error(self):
            data = self._check_data(X, y, sample_weight)
            if start is not None and len(start) != data.X.shape[1]:
                start = None
            path = trace_path(data, alphas, l1, *limits, start)
            warn_if_unfinished(path.converged, *limits)
            return self._keep(path)


class FusedLassoCV(_FusedLassoBase):
    """`FusedLasso` with alpha, and optionally l1, chosen by cross-validation.

    Each fold follows a path from the largest alpha down. The pair with the least mean
    squared error over the folds is then fitted to all the data.

    Parameters
    ----------
    alphas : int or array_like, default 50
        The alphas to try, or how many: see `fused_lasso_path`.
    l1 : float or array_like, default 0
        The strength of the pull toward zero, or several to try.
    eps : float, default 1e-3
        The ratio of the smallest alpha to the largest, where `alphas` is a number.
    graph : graph-like, optional
        Which features are neighbours: see `FusedLasso`.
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
        The error on each fold, with the first axis left out likewise.
    coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        Those of the final fit: see `FusedLasso`.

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
        eps: float = 1e-3,
        graph: Any = None,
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
        with unchanged_on_error(self):
            data = self._check_data(X, y, sample_weight)
            path, converged = self._choose(data, groups, l1s, limits)
            warn_if_unfinished(converged, *limits)
            return self._keep(path)

    def _choose(
        self, data: Data, groups: Any, l1s: list[float], limits: tuple[float, int]
    ) -> tuple[FusedLassoPath, Any]:
        """Set the strengths. Return the fit at them, and which fits converged."""
        folds = list(check_cv(self.cv).split(data.X, data.y, groups))
        if not folds or not all(
            data.sample_weight[part].any() for fold in folds for part in fold
        ):
            raise ValueError(
                "cv must give folds with rows of positive sample_weight on both sides"
            )
        grids = np.array(
            [alpha_grid(data, self.alphas, self.eps, l1, limits[1]) for l1 in l1s]
        )
        results = Parallel(self.n_jobs, prefer="threads")(
            delayed(_score_fold)(data, train, test, grid, l1, *limits)
            for l1, grid in zip(l1s, grids, strict=True)
            for train, test in folds
        )
        errors, converged = zip(*results, strict=True)
        mse = np.reshape(errors, (len(l1s), len(folds), -1)).transpose(0, 2, 1)
        row, column = np.unravel_index(mse.mean(2).argmin(), grids.shape)
        path = trace_path(data, grids[row, [column]], l1s[row], *limits)

        self.alpha_, self.l1_ = float(grids[row, column]), l1s[row]
        rows = slice(None) if np.ndim(self.l1) else 0
        self.alphas_: DoubleArray = grids[rows]
        self.mse_path_: DoubleArray = mse[rows]
        return path, np.append(converged, path.converged)


def _score_fold(
    data: Data, train: Any, test: Any, alphas: DoubleArray, l1: float, *limits: Any
) -> tuple[DoubleArray, Any]:
    """Return the error on `test` at each alpha, and which fits converged."""
    X, y, weights = data.X, data.y, data.sample_weight
    part = data._replace(X=X[train], y=y[train], sample_weight=weights[train])
    path = trace_path(part, alphas, l1, *limits)
    residuals = X[test] @ path.coefs.T + path.intercepts - y[test, None]
    return np.average(residuals**2, axis=0, weights=weights[test]), path.converged
