"""The base classes of the penalised linear models, and of those that are regressors."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, validate_data

from fusedprox._data._labels import check_column_order, check_row_order
from fusedprox._data._validation import DoubleArray, as_limits, check_choice
from fusedprox._regression._linear import Data
from fusedprox._regression._losses import Loss, as_loss
from fusedprox._regression._path import FusedLassoPath
from fusedprox.estimators._checks import fitting, keep_columns, refuse_unreadable
from fusedprox.estimators._linear_checks import X_FORMAT, gather, warn_if_unfinished


class LinearModel(BaseEstimator):
    """A model of the predictor ``X @ coef_.T + intercept_``."""

    coef_: DoubleArray
    intercept_: Any
    fit_intercept: bool
    tol: float
    max_iter: int

    def _predictor(self, X: Any) -> DoubleArray:
        check_is_fitted(self, "coef_")
        refuse_unreadable(X, "X")
        matrix = validate_data(self, X, reset=False, **X_FORMAT)
        check_column_order(X, getattr(self, "_columns", None))
        return matrix @ self.coef_.T + self.intercept_

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class GivenPenaltyModel(LinearModel):
    """A model whose penalty has a given strength, so that a fit needs no search."""

    warm_start: bool

    def _solve(self, data: Data, limits: Any, start: Any) -> FusedLassoPath:
        raise NotImplementedError

    def _start(self, shape: tuple[int, ...]) -> DoubleArray | None:
        """Return the last fit's coefficients, if wanted and of this shape."""
        check_choice(self.warm_start, "warm_start", (True, False))
        coef = getattr(self, "coef_", np.empty(0))
        return coef if self.warm_start and coef.shape == shape else None


class BaseRegressor(RegressorMixin, LinearModel):
    """What a regressor does however its penalty is chosen."""

    loss: str
    delta: float

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        loss = as_loss(self.loss, self.delta)
        refuse_unreadable(X, "X")
        refuse_unreadable(y, "y")
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        matrix, y = validate_data(self, X, y, y_numeric=True, **X_FORMAT)
        keep_columns(self, X)
        graph = getattr(self, "graph", None)
        return gather(X, matrix, y, sample_weight, graph, self.fit_intercept, loss)

    def _keep(self, path: FusedLassoPath) -> Self:
        self.coef_ = path.coefs[0]
        self.intercept_ = float(path.intercepts[0])
        self.dual_gap_ = float(path.gaps[0])
        self.n_iter_ = int(path.n_iter[0])
        self._fitted_loss = self.loss
        return self

    def predict(self, X: ArrayLike) -> DoubleArray:
        """Return ``X @ coef_ + intercept_``, or its exponential for a log link.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        predictor = self._predictor(X)
        return Loss(self._fitted_loss).mean(predictor)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.positive_only = self.loss in ("poisson", "gamma")
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had only the squared loss.
        earlier: dict[str, Any] = {"loss": "squared", "delta": 1.0}
        if "coef_" in state:
            earlier["_fitted_loss"] = "squared"
        super().__setstate__(earlier | state)


class LinearRegressor(BaseRegressor, GivenPenaltyModel):
    """A regressor whose penalty has a given strength."""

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
        self
        """
        limits = as_limits(self.tol, self.max_iter)
        with fitting(self):
            data = self._check_data(X, y, sample_weight)
            path = self._solve(data, limits, self._start(data.X.shape[1:]))
            warn_if_unfinished(path.converged, *limits)
            return self._keep(path)
