"""What the penalised linear regressors and classifiers share."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_expit, softmax
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from fusedprox._data._labels import check_column_order, check_row_order, labels_of
from fusedprox._data._validation import DoubleArray, as_limits, check_choice
from fusedprox._regression._fused_lasso import FusedLassoPath
from fusedprox._regression._linear import Data
from fusedprox._regression._losses import Loss, as_loss
from fusedprox._runtime._warnings import warn_unconverged
from fusedprox.estimators._checks import fitting, refuse_unreadable
from fusedprox.estimators._fused_lasso_path import X_FORMAT, gather, warn_if_unfinished

# A fit that gives every row its own class with higher log odds than this has no real
# minimum: its loss is falling toward zero.
_CERTAIN_LOG_ODDS = 12


class _LinearModel(BaseEstimator):
    coef_: DoubleArray
    intercept_: Any
    fit_intercept: bool
    _columns: Any

    def _predictor(self, X: Any) -> DoubleArray:
        check_is_fitted(self, "coef_")
        refuse_unreadable(X, "X")
        matrix = validate_data(self, X, reset=False, **X_FORMAT)
        check_column_order(X, getattr(self, "_columns", None))
        return matrix @ self.coef_.T + self.intercept_

    def _keep_columns(self, X: Any) -> None:
        """Keep labels that are not text, since scikit-learn checks only text."""
        self.__dict__.pop("_columns", None)
        if not hasattr(self, "feature_names_in_") and (labels := labels_of(X, 1)):
            self._columns = labels

    def _start(self, shape: tuple[int, ...]) -> DoubleArray | None:
        """Return the last fit's coefficients, if wanted and of this shape."""
        warm_start = vars(self)["warm_start"]
        check_choice(warm_start, "warm_start", (True, False))
        coef = getattr(self, "coef_", np.empty(0))
        return coef if warm_start and coef.shape == shape else None

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags


class LinearRegressor(RegressorMixin, _LinearModel):
    loss: str
    delta: float

    def _check_data(self, X: Any, y: Any, sample_weight: Any, graph: Any) -> Data:
        loss = as_loss(self.loss, self.delta)
        refuse_unreadable(X, "X")
        refuse_unreadable(y, "y")
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        matrix, y = validate_data(self, X, y, y_numeric=True, **X_FORMAT)
        self._keep_columns(X)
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


class LinearClassifier(ClassifierMixin, _LinearModel):
    """Logistic regression, of each class against the rest where there are over two."""

    tol: float
    max_iter: int

    def _solve(self, data: Data, limits: Any, start: Any) -> FusedLassoPath:
        raise NotImplementedError

    def fit(
        self, X: ArrayLike, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)
        y : array_like of shape (n_samples,)
            The classes, as numbers or text.
        sample_weight : array_like of shape (n_samples,), optional
            A whole weight acts as that many copies of the row.

        Returns
        -------
        self
        """
        limits = as_limits(self.tol, self.max_iter)
        with fitting(self):
            data = self._check_data(X, y, sample_weight)
            codes = [1] if len(self.classes_) == 2 else range(len(self.classes_))
            starts = self._start((len(codes), data.X.shape[1]))
            fits = []
            for k, code in enumerate(codes):
                binary = data._replace(y=(data.y == code).astype(float))
                start = None if starts is None else starts[k]
                fits.append(self._solve(binary, limits, start))
                _warn_if_separated(binary, fits[-1], self.classes_[code])
            warn_if_unfinished(np.hstack([fit.converged for fit in fits]), *limits)
            self.coef_ = np.vstack([fit.coefs for fit in fits])
            self.intercept_ = np.hstack([fit.intercepts for fit in fits])
            self.dual_gap_ = np.hstack([fit.gaps for fit in fits])
            self.n_iter_ = np.hstack([fit.n_iter for fit in fits])
        return self

    def _check_data(self, X: Any, y: Any, sample_weight: Any) -> Data:
        """Set the classes. Return the rows with weight, with y as a class's index."""
        refuse_unreadable(X, "X")
        refuse_unreadable(y, "y", numeric=False)
        check_row_order(X=X, y=y, sample_weight=sample_weight)
        matrix, y = validate_data(self, X, y, **X_FORMAT)
        self._keep_columns(X)
        check_classification_targets(y)
        classes, codes = np.unique(y, return_inverse=True)
        graph, loss = getattr(self, "graph", None), Loss("logistic")
        data = gather(X, matrix, codes, sample_weight, graph, self.fit_intercept, loss)
        data = data.observed()
        present, codes = np.unique(data.y.astype(np.intp), return_inverse=True)
        self.classes_: NDArray[Any] = classes[present]
        if len(present) < 2:
            raise ValueError(
                "y must have at least two classes in rows of positive weight, but has "
                f"only one class, {self.classes_[0]}"
            )
        return data._replace(y=codes.astype(float))

    def decision_function(self, X: ArrayLike) -> DoubleArray:
        """Return the log odds, ``X @ coef_.T + intercept_``.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_classes)
            With two classes, those of ``classes_[1]``.
        """
        odds = self._predictor(X)
        return odds[:, 0] if odds.shape[1] == 1 else odds

    def _log_odds_by_class(self, X: Any) -> DoubleArray:
        odds = self._predictor(X)
        return np.hstack([-odds, odds]) if odds.shape[1] == 1 else odds

    def predict_proba(self, X: ArrayLike) -> DoubleArray:
        """Return each class's probability. With over two, they are scaled to sum to 1.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
        """
        return softmax(log_expit(self._log_odds_by_class(X)), axis=1)

    def predict(self, X: ArrayLike) -> NDArray[Any]:
        """Return the most probable class.

        Parameters
        ----------
        X : array_like or sparse matrix of shape (n_samples, n_features)

        Returns
        -------
        ndarray of shape (n_samples,)
        """
        best = self._log_odds_by_class(X).argmax(axis=1)
        return self.classes_[best]


def _warn_if_separated(data: Data, fit: FusedLassoPath, label: Any) -> None:
    odds = data.X @ fit.coefs[0] + fit.intercepts[0]
    if np.min((2 * data.y - 1) * odds) > _CERTAIN_LOG_ODDS:
        warn_unconverged(
            f"the features separate class {label} perfectly in a direction that the "
            "penalty leaves almost free, so tol alone limits the coefficients: "
            "penalise their size, by l1 in the fused lasso or by alpha in SLOPE"
        )
