"""Logistic regression with the fused lasso's penalty, or with SLOPE's."""

from typing import Any

from numpy.typing import ArrayLike

from fusedprox.estimators._fused_lasso import FusedLassoModel
from fusedprox.estimators._logistic import LinearClassifier
from fusedprox.estimators._slope import SlopeModel


class FusedLassoClassifier(LinearClassifier, FusedLassoModel):
    """Logistic regression whose coefficients fuse along a chain or graph of features.

    With t = 1 in the rows of ``classes_[1]`` and −1 in the others, minimises ::

        Σ_k log(1 + exp(−t_k (x_k β + b))) / n
            + alpha Σ_(i,j) w_ij |β_i − β_j| + l1 ‖β‖₁

    With sample weights, the first term is a weighted mean. With more than two classes,
    each is fitted against the rest.

    Parameters
    ----------
    alpha : float, default 0.01
        The strength of the fusion, from 0 to infinity.
    l1 : float, default 0
        The strength of the L1 penalty.
    graph, fit_intercept, tol, max_iter, warm_start
        See `FusedLasso`.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The sorted labels of the rows that have weight.
    coef_ : ndarray of shape (n_fits, n_features)
        There is one fit for two classes, and otherwise one for each. Fused coefficients
        are equal bit for bit, and zeros are exact.
    intercept_, dual_gap_, n_iter_ : ndarray of shape (n_fits,)
    n_features_in_, feature_names_in_
        See `FusedLasso`.

    Warns
    -----
    ConvergenceWarning
        If the gap misses `tol`, or if the classes can be separated at no penalty.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import FusedLassoClassifier
    >>> X = np.random.default_rng(0).normal(size=(200, 8))
    >>> y = np.where(X[:, 2:5].sum(axis=1) > 0, "ill", "well")
    >>> model = FusedLassoClassifier(0.03, l1=0.03).fit(X, y)
    >>> np.flatnonzero(model.coef_), model.predict(X[:2]).tolist()
    (array([2, 3, 4]), ['ill', 'well'])
    """

    def __init__(
        self,
        alpha: float = 0.01,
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


class SlopeClassifier(LinearClassifier, SlopeModel):
    """Logistic regression with the sorted L1 penalty.

    With t = 1 in the rows of ``classes_[1]`` and −1 in the others, minimises ::

        Σ_i log(1 + exp(−t_i (x_i β + b))) / n + alpha Σ_k w_k |β|_(k)

    With sample weights, the first term is a weighted mean. With more than two classes,
    each is fitted against the rest.

    Parameters
    ----------
    alpha : float, default 0.01
        The strength of the penalty, from 0 to infinity.
    weights, q, fit_intercept, tol, max_iter, warm_start
        See `Slope`.

    Attributes
    ----------
    classes_, coef_, intercept_, dual_gap_, n_iter_, n_features_in_, feature_names_in_
        See `FusedLassoClassifier`.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import SlopeClassifier
    >>> X = np.random.default_rng(0).normal(size=(200, 50))
    >>> np.flatnonzero(SlopeClassifier(0.03).fit(X, X[:, 3] > X[:, 7]).coef_)
    array([3, 7])
    """

    def __init__(
        self,
        alpha: float = 0.01,
        *,
        weights: str | ArrayLike = "bh",
        q: float = 0.1,
        fit_intercept: bool = True,
        tol: float = 1e-8,
        max_iter: int = 10_000,
        warm_start: bool = False,
    ) -> None:
        self.alpha = alpha
        self.weights = weights
        self.q = q
        self.fit_intercept = fit_intercept
        self.tol = tol
        self.max_iter = max_iter
        self.warm_start = warm_start
