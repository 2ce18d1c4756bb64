"""The graphical model with a degree prior, as a scikit-learn estimator."""

import math
import numbers
from collections.abc import Callable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.covariance import EmpiricalCovariance
from sklearn.model_selection import check_cv
from sklearn.utils.validation import check_is_fitted, validate_data

from fusedprox._covariance._cross_validation import cross_validate
from fusedprox._covariance._edges import Names, edge_table
from fusedprox._covariance._matrix import (
    MATRICES_HELD,
    as_covariance,
    gaussian_loss,
    in_model_units,
)
from fusedprox._covariance._model import as_model, names_in
from fusedprox._covariance._path import solve_path
from fusedprox._covariance._precision import solve_or_refuse
from fusedprox._covariance._sample import Moments, merge, moments_by_fold, moments_of
from fusedprox._data._containers import is_dask, is_xarray
from fusedprox._data._labels import align_square
from fusedprox._data._square import check_matrix_size
from fusedprox._data._validation import as_count, as_lam, as_lams, check_choice
from fusedprox.estimators._checks import fitting, refuse_unreadable
from fusedprox.estimators._network_input import (
    allows_gaps,
    read_rows,
    suggesting_pairwise,
)


class ScaleFreeGraphicalLasso(EmpiricalCovariance):
    """Sparse inverse covariance, with a prior that favours hubs.

    For the sample correlations S, or without `standardize` the covariances, it
    minimises ::

        tr(SΘ) − log det Θ + alpha Σ_i Σ_k (h(k) − h(k − 1)) |Θ_i|_(k)

    as `fusedprox.scale_free_precision` does. With ``h="linear"`` and
    ``standardize=False`` this is `sklearn.covariance.GraphicalLasso`.

    Parameters
    ----------
    alpha : float, "bic", "cv" or "ebic", default "ebic"
        The strength of the penalty, or how to choose it. Use "bic" to find the edges:
        it scores each set of them at its maximum likelihood, and warns if chance could
        explain most of those it chooses. Use "cv" to predict: it takes the best
        held-out likelihood, with more edges. "ebic" is the extended BIC of the shrunken
        fit, which finds no edges unless the samples are many.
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
        The number of samples behind a precomputed covariance, for "bic" and "ebic".
    alphas : array_like, optional
        The grid to choose from. By default "bic" and "cv" search, with finer steps near
        the best, and "ebic" takes the grid of `fusedprox.scale_free_path`.
    gamma : float, default 0.5
        The parameter of "ebic" alone. Larger values choose sparser graphs.
    solver, tol, max_iter
        As in `fusedprox.scale_free_precision`.
    progress : bool, default False
        Whether to show a progress bar over `alphas`, which needs tqdm.
    cv : int, splitter or iterable of splits, default 5
        For "cv". An integer k puts row i in fold i modulo k, in memory and on Dask
        alike. For rows in time order or in groups, pass a scikit-learn splitter.
    missing : {"raise", "pairwise"}, default "raise"
        With "pairwise", NaN is a gap, and each correlation is taken over the rows that
        have both variables. BIC then counts the rows that a pair has on average.

    Attributes
    ----------
    precision_, covariance_ : ndarray of shape (n_features, n_features)
        The sparse precision matrix and its inverse.
    partial_correlations_ : ndarray of shape (n_features, n_features)
        Each pair's correlation given all the other features.
    edges_ : ndarray of shape (n_edges, 2)
        The pairs i < j with a non-zero precision.
    edge_table_ : structured array of shape (n_edges,)
        Their `source`, `target` and `partial_correlation`, by a frame's column names.
    location_ : ndarray of shape (n_features,)
        The mean; zero for a precomputed covariance.
    alpha_ : float
        The strength that was used.
    alphas_, scores_ : ndarray or None
        The grid and its scores, of which less is better: the BIC, or for "cv" minus the
        mean held-out log-likelihood. None for a given `alpha`.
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
    >>> ScaleFreeGraphicalLasso("bic").fit(X).edges_
    array([[0, 1]])
    """

    # EmpiricalCovariance's methods read this.
    store_precision = True

    def __init__(
        self,
        alpha: float | Literal["bic", "cv", "ebic"] = "ebic",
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
        cv: Any = 5,
        missing: Literal["raise", "pairwise"] = "raise",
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
        self.cv = cv
        self.missing = missing

    def __setstate__(self, state: dict[str, Any]) -> None:
        added: dict[str, Any] = {"cv": 5, "missing": "raise"}
        if "precision_" in state and "edge_table_" not in state:
            names = tuple(state.get("feature_names_in_", ())) or None
            added["edge_table_"] = edge_table(state["precision_"], names)
        super().__setstate__(added | state)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.allow_nan = self.missing == "pairwise"
        return tags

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
        if not isinstance(self.alpha, str):
            as_lam(self.alpha, "alpha")
        elif self.covariance is None:
            check_choice(self.alpha, "alpha", ("bic", "cv", "ebic"))
        else:
            check_choice(
                self.alpha, "with a precomputed covariance, alpha", ("bic", "ebic")
            )
            if self.n_samples is None:
                raise ValueError(
                    f'alpha="{self.alpha}" needs n_samples with a precomputed matrix'
                )
        with fitting(self):
            self._fit(X)
        return self

    def score(self, X_test: Any, y: Any = None) -> float:
        """Return the mean Gaussian log-likelihood of the rows.

        Parameters
        ----------
        X_test : array_like, Dask array or Dask frame of shape (n_samples, n_features)
            With ``missing="pairwise"`` it may have gaps: each product is then averaged
            over the rows that have it.
        y : ignored

        Returns
        -------
        float
        """
        check_is_fitted(self)
        X, _ = read_rows(self, X_test, reset=False)
        (moments,) = moments_by_fold(X, 1, allows_gaps(self))
        scatter = moments.scatter(self.location_, self.covariance_)
        loss = gaussian_loss(scatter, self.precision_.copy())
        return -(loss + len(scatter) * math.log(2 * math.pi)) / 2

    def _fit(self, X: Any) -> None:
        criterion = self.alpha if isinstance(self.alpha, str) else None
        if self.covariance == "precomputed":
            S, names = self._read_covariance(X)
            n_samples, location = self.n_samples, np.zeros(len(S))
        else:
            with suggesting_pairwise():
                X, names = read_rows(self, X)
                moments, splits = self._summarise(X, criterion == "cv")
            moments.check(names)
            S = moments.covariance(self.standardize)
            n_samples, location = moments.n_samples, moments.location
        S, units = in_model_units(S, self.standardize)
        model = as_model(S, self.h, self.beta, self.solver, self.tol, self.max_iter)
        model = replace(model, names=names)

        grid = alphas = scores = None
        if criterion and self.alphas is not None:
            grid = as_lams(self.alphas, "alphas")
            if len(grid) == 0:
                raise ValueError("alphas must hold at least one alpha")
        if criterion is None:
            result = solve_or_refuse(model, as_lam(self.alpha))
        elif criterion == "cv":
            alpha, alphas, scores = cross_validate(
                model, splits, self.standardize, grid, self.progress
            )
            result = solve_or_refuse(model, alpha)
        else:
            refit = criterion == "bic"
            gamma = 0.0 if refit else as_lam(self.gamma, "gamma", allow_inf=False)
            n_samples = as_count(n_samples, "n_samples", minimum=2)
            path = solve_path(model, grid, n_samples, gamma, refit, self.progress)
            result, alphas, scores = path.result(), path.lams, path.scores

        self.location_ = location
        self.precision_ = result.precision / units
        self.covariance_ = result.covariance * units
        self.partial_correlations_ = result.partial_correlations
        self.edges_, self.edge_table_ = result.edges, result.edge_table
        self.alpha_, self.alphas_, self.scores_ = result.lam, alphas, scores
        self.dual_gap_, self.n_iter_ = result.gap, result.n_iter

    def _read_covariance(self, X: Any) -> tuple[Any, Names]:
        allows_gaps(self)
        X = align_square(X)[0]
        names = names_in(X)
        X = X.data if is_xarray(X) else X
        refuse_unreadable(X, "X")
        return as_covariance(validate_data(self, X)), names

    def _summarise(
        self, X: Any, is_split: bool
    ) -> tuple[Moments, list[tuple[Moments, Moments]]]:
        """Return the moments of all the rows, and of each split's two parts."""
        has_gaps = allows_gaps(self)
        is_counted = is_split and isinstance(self.cv, numbers.Integral)
        n_folds = as_count(self.cv, "cv", minimum=2) if is_counted else 1
        if is_split and not is_counted and is_dask(X):
            raise TypeError(f"on Dask, cv must be a number of folds, got {self.cv!r}")
        if is_counted and not is_dask(X) and n_folds > len(X):
            raise ValueError(
                f"cv must be at most the {len(X)} rows of X, got {n_folds}"
            )
        check_matrix_size(X.shape[1], "X", MATRICES_HELD * n_folds * (1 + has_gaps))
        folds = moments_by_fold(X, n_folds, has_gaps)
        splits = []
        if is_counted:
            splits = [
                (merge(folds[:k] + folds[k + 1 :]), folds[k]) for k in range(n_folds)
            ]
        elif is_split:
            splits = [
                (moments_of(X[train], has_gaps), moments_of(X[test], has_gaps))
                for train, test in check_cv(self.cv).split(X)
            ]
            if not any(test.n_rows for _, test in splits):
                raise ValueError("cv must hold out some rows")
        return merge(folds), splits
