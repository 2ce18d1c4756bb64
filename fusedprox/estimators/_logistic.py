"""What the penalised logistic regressions share."""

from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import log_expit, softmax
from sklearn.base import ClassifierMixin
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import validate_data

from fusedprox._data._labels import check_row_order
from fusedprox._data._validation import DoubleArray, as_limits
from fusedprox._regression._linear import Data
from fusedprox._regression._losses import Loss
from fusedprox._regression._path import FusedLassoPath
from fusedprox._runtime._warnings import warn_unconverged
from fusedprox.estimators._checks import fitting, keep_columns, refuse_unreadable
from fusedprox.estimators._linear import GivenPenaltyModel
from fusedprox.estimators._linear_checks import X_FORMAT, gather, warn_if_unfinished

# A fit that gives every row its own class with higher log odds than this has no real
# minimum: its loss is falling toward zero.
_CERTAIN_LOG_ODDS = 12


class LinearClassifier(ClassifierMixin, GivenPenaltyModel):
    """Logistic regression, of each class against the rest where there are over two."""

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
        keep_columns(self, X)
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
