"""The graphical model with a degree prior, as a scikit-learn estimator."""

from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.utils.validation import validate_data

from fusedprox._covariance._model import as_covariance
from fusedprox._covariance._path import scale_free_path
from fusedprox._covariance._precision import scale_free_precision
from fusedprox._covariance._sample import sample_covariance
from fusedprox._data._containers import (
    is_dask,
    is_dask_array,
    is_xarray,
)
from fusedprox._data._labels import (
    align_square,
)
from fusedprox._data._validation import DoubleArray, as_lam, as_lams, check_choice
from fusedprox.estimators._checks import fitting, refuse_unreadable


class ScaleFreeGraphicalLasso(EmpiricalCovariance):
    """Sparse inverse covariance, with a prior that favours hubs.

    For the sample correlations S, or without `standardize` the covariances, it
    minimises ::

        tr(SΘ) − log det Θ + alpha Σ_i Σ_k (h(k) − h(k − 1)) |Θ_i|_(k)

    as `fusedprox.scale_free_precision` does. With ``h="linear"`` and
    ``standardize=False`` this is `sklearn.covariance.GraphicalLasso`.

    Parameters
    ----------
    alpha : float or "ebic", default "ebic"
        The strength of the penalty, or the one of `alphas` with the least extended BIC.
    h : {"sqrt", "log", "linear"} or callable, default "sqrt"
        The cost of a node's degree.
    beta : float, default 0.5
        The linear part of "sqrt" and "log".
    standardize : bool, default True
        Whether to fit the correlations, so that the graph does not depend on units.
        The fitted matrices are in the data's units either way.
    covariance : {None, "precomputed"}, default None
        With "precomputed", `fit` takes a covariance matrix in place of the data.
    n_samples : int, optional
        The number of samples behind a precomputed covariance, for "ebic".
    alphas : array_like, optional
        The grid for "ebic"; by default that of `fusedprox.scale_free_path`.
    gamma : float, default 0.5
        The extended BIC's parameter. Larger values choose sparser graphs.
    solver, tol, max_iter
        As in `fusedprox.scale_free_precision`.
    progress : bool, default False
        Whether to show a progress bar over `alphas`, which needs tqdm.

    Attributes
    ----------
    precision_, covariance_ : ndarray of shape (n_features, n_features)
        The sparse precision matrix and its inverse.
    partial_correlations_ : ndarray of shape (n_features, n_features)
        Each pair's correlation given all the other features.
    edges_ : ndarray of shape (n_edges, 2)
        The pairs i < j with a non-zero precision.
    location_ : ndarray of shape (n_features,)
        The mean; zero for a precomputed covariance.
    alpha_ : float
        The strength that was used.
    alphas_, scores_ : ndarray or None
        The grid and its extended BIC; None for a given `alpha`.
    dual_gap_ : float
        The duality gap.
    n_iter_ : int
        The iterations taken at `alpha_`.
    n_features_in_, feature_names_in_
        As throughout scikit-learn.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox.estimators import ScaleFreeGraphicalLasso
    >>> X = np.random.default_rng(0).normal(size=(200, 4))
    >>> X[:, 1] += X[:, 0]
    >>> ScaleFreeGraphicalLasso().fit(X).edges_
    array([[0, 1]])
    """

    # EmpiricalCovariance's methods read this.
    store_precision = True

    def __init__(
        self,
        alpha: float | Literal["ebic"] = "ebic",
        *,
        h: str | Callable[[int], float] = "sqrt",
        beta: float = 0.5,
        standardize: bool = True,
        covariance: Literal["precomputed"] | None = None,
        n_samples: int | None = None,
        alphas: ArrayLike | None = None,
        gamma: float = 0.5,
        solver: Literal["auto", "admm", "nested"] = "auto",
        tol: float = 1e-9,
        max_iter: int = 5000,
        progress: bool = False,
    ) -> None:
        self.alpha = alpha
        self.h = h
        self.beta = beta
        self.standardize = standardize
        self.covariance = covariance
        self.n_samples = n_samples
        self.alphas = alphas
        self.gamma = gamma
        self.solver = solver
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress

    def fit(self, X: Any, y: Any = None) -> Self:
        """Estimate the network.

        Parameters
        ----------
        X : array_like, Dask array or Dask frame of shape (n_samples, n_features)
            The data, or its covariance if that is "precomputed". Dask's partitions
            are summarised where they lie.
        y : ignored

        Returns
        -------
        self
        """
        check_choice(self.covariance, "covariance", (None, "precomputed"))
        check_choice(self.standardize, "standardize", (True, False))
        if isinstance(self.alpha, str):
            check_choice(self.alpha, "alpha", ("ebic",))
            if self.covariance is not None and self.n_samples is None:
                raise ValueError(
                    'alpha="ebic" needs n_samples with a precomputed covariance'
                )
        else:
            as_lam(self.alpha, "alpha")
        with fitting(self):
            self._fit(X)
        return self

    def _fit(self, X: Any) -> None:
        n_samples, location, S = self._moments(X)
        deviations = np.sqrt(S.diagonal()) if self.standardize else np.ones(len(S))
        units = np.outer(deviations, deviations)
        names = ("h", "beta", "solver", "tol", "max_iter")
        options = {name: getattr(self, name) for name in names}
        alphas = scores = None
        if isinstance(self.alpha, str):
            options |= {"gamma": self.gamma, "progress": self.progress}
            grid = None if self.alphas is None else as_lams(self.alphas, "alphas")
            path = scale_free_path(S / units, grid, n_samples=n_samples, **options)
            result, alphas, scores = path.result(), path.lams, path.scores
        else:
            result = scale_free_precision(S / units, self.alpha, **options)

        self.location_ = location
        self.precision_ = result.precision / units
        self.covariance_ = result.covariance * units
        self.partial_correlations_ = result.partial_correlations
        self.edges_ = result.edges
        self.alpha_, self.alphas_, self.scores_ = result.lam, alphas, scores
        self.dual_gap_, self.n_iter_ = result.gap, result.n_iter

    def _moments(self, X: Any) -> tuple[int | None, DoubleArray, DoubleArray]:
        X = X.data if is_xarray(X) else X
        refuse_unreadable(X, "X")
        if self.covariance == "precomputed":
            S = as_covariance(validate_data(self, align_square(X)[0]))
            return self.n_samples, np.zeros(len(S)), S
        if not is_dask(X):
            X = validate_data(self, X, ensure_min_samples=2)
        elif X.ndim != 2:
            raise ValueError(f"X must be 2-D, got {X.ndim} dimensions")
        else:
            # An empty stand-in carries a lazy frame's names and width.
            empty = np.empty((0, X.shape[1])) if is_dask_array(X) else X._meta
            validate_data(self, empty, ensure_min_samples=0)
        return sample_covariance(X, getattr(self, "feature_names_in_", None))
