"""Cross-validation of a linear model over a grid, which may grow."""

import math
import numbers
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed

from fusedprox._data._validation import DoubleArray, as_limits
from fusedprox._regression._linear import Data
from fusedprox._regression._path import FusedLassoPath
from fusedprox._runtime._warnings import warn_of_grid_end, winning_end
from fusedprox.estimators._checks import fitting
from fusedprox.estimators._linear import BaseRegressor
from fusedprox.estimators._linear_checks import alpha_grid, warn_if_unfinished

# A grid grows to this share of its largest alpha at most. Rounding rules below it.
_SMALLEST_RATIO = 1e-12


class Search(NamedTuple):
    """The errors on the folds, with a row of alphas for each setting."""

    settings: list[Any]
    grids: DoubleArray  # (n_settings, n_alphas)
    mse: DoubleArray  # (n_settings, n_alphas, n_folds)
    converged: Any
    #: A fall of the mean error that is too small to follow.
    negligible: float


class CrossValidatedRegressor(BaseRegressor):
    """Chooses alpha, and one of the penalty's other settings, by cross-validation."""

    alphas: Any
    eps: Any
    cv: Any
    n_jobs: int | None

    #: Takes the data, the alphas, a setting, `tol`, `max_iter` and perhaps a start.
    _trace: Callable[..., FusedLassoPath]
    #: Takes the data, a setting and `max_iter`. No larger alpha changes the fit.
    _alpha_max: Callable[..., float]
    #: The ratio that an automatic grid spans at first.
    _auto_eps: float

    def _settings(self, data: Data) -> list[Any]:
        """Return the checked settings to choose from."""
        raise NotImplementedError

    def _keep_search(self, search: Search, row: int, path: FusedLassoPath) -> None:
        """Keep the attributes of a search whose setting `row` gave the fit `path`."""
        self.alphas_: DoubleArray = search.grids[row]
        self.mse_path_: DoubleArray = search.mse[row]

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        sample_weight: ArrayLike | None = None,
        groups: ArrayLike | None = None,
    ) -> Self:
        """Choose the penalty, and fit the model.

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
        self
        """
        tol, max_iter = limits = as_limits(self.tol, self.max_iter)
        with fitting(self):
            data = self._check_data(X, y, sample_weight)
            search = self._search(data, _make_folds(data, self.cv, groups), limits)
            errors = search.mse.mean(2)
            row, column = divmod(int(errors.argmin()), errors.shape[1])
            grid, setting = search.grids[row], search.settings[row]
            self.alpha_ = float(grid[column])
            path = self._trace(data, grid[[column]], setting, tol, max_iter)
            end = winning_end(grid, errors[row], search.negligible)
            if end == "smallest" or (
                end and self.alpha_ < self._alpha_max(data, setting, max_iter)
            ):
                remedy = 'widen it, or give alphas as a count with eps="auto"'
                warn_of_grid_end("alpha", end, remedy)
            self._keep_search(search, row, path)
            warn_if_unfinished(np.append(search.converged, path.converged), *limits)
            return self._keep(path)

    def get_metadata_routing(self) -> Any:
        """Request what `fit` needs, and the `groups` that the splitter asks for.

        Returns
        -------
        sklearn.utils.metadata_routing.MetadataRequest
        """
        request = super().get_metadata_routing()
        splitter = get_routing_for_object(self.cv)
        wanted = getattr(getattr(splitter, "split", None), "requests", {}).get("groups")
        if wanted and request.fit.requests.get("groups") is None:
            request.fit.add_request(param="groups", alias=wanted)
        return request

    def _search(
        self, data: Data, folds: list[Any], limits: tuple[float, int]
    ) -> Search:
        settings = self._settings(data)
        is_auto = isinstance(self.eps, str) and self.eps == "auto"
        eps = self._auto_eps if is_auto else self.eps
        grids = [
            alpha_grid(
                self.alphas, eps, partial(self._alpha_max, data, each, limits[1])
            )
            for each in settings
        ]
        may_grow = is_auto and isinstance(self.alphas, numbers.Integral)
        return _search_grid(
            self._trace,
            data,
            folds,
            np.array(grids),
            settings,
            limits,
            may_grow,
            self.n_jobs,
        )


def _make_folds(data: Data, cv: Any, groups: Any) -> list[Any]:
    """Return the rows on which each fold trains and tests."""
    folds = list(check_cv(cv).split(data.X, data.y, groups))
    if not folds or not all(
        data.sample_weight[part].any() for fold in folds for part in fold
    ):
        raise ValueError(
            "cv must give folds with rows of positive sample_weight on both sides"
        )
    return folds


def _search_grid(
    trace: Callable[..., FusedLassoPath],
    data: Data,
    folds: list[Any],
    grids: DoubleArray,
    settings: list[Any],
    limits: tuple[float, int],
    may_grow: bool,
    n_jobs: int | None,
) -> Search:
    """Score each fold. Falling geometric `grids` `may_grow` while their end wins.

    `trace` is `trace_path` or `trace_slope`, and `settings` has its third argument for
    each row of `grids`.
    """
    tasks = [(row, fold) for row in range(len(settings)) for fold in folds]
    starts: Any = [None] * len(tasks)
    mse, converged = np.empty((len(settings), 0, len(folds))), np.empty(0, bool)
    observed = data.observed()
    y, shares = observed.y, observed.shares()
    constant = np.full((len(y), 1), data.loss.best_constant(y, shares))
    null_error = shares @ data.loss.deviances(y, constant)[:, 0]
    new = grids
    while True:
        results = Parallel(n_jobs, prefer="threads")(
            delayed(_score_fold)(
                trace, data, *fold, new[row], settings[row], *limits, start
            )
            for (row, fold), start in zip(tasks, starts, strict=True)
        )
        errors, finished, starts = zip(*results, strict=True)
        scored = np.reshape(errors, (len(settings), len(folds), -1)).transpose(0, 2, 1)
        mse, converged = np.hstack([mse, scored]), np.append(converged, finished)
        means = mse.mean(2)
        # The second term ends the search on data without noise.
        negligible = float(1e-4 * means.min() + 1e-6 * null_error)
        best = means.min(1).argmin()
        grid = grids[best]
        if not (
            may_grow
            and winning_end(grid, means[best], negligible) == "smallest"
            and grid[-1] > _SMALLEST_RATIO * grid[0]
        ):
            return Search(settings, grids, mse, converged, negligible)
        # Each round adds about half a decade.
        ratio = grid[1] / grid[0]
        count = math.ceil(-0.5 / math.log10(ratio))
        new = grids[:, -1:] * ratio ** np.arange(1, count + 1)
        grids = np.hstack([grids, new])


def _score_fold(
    trace: Any, data: Data, train: Any, test: Any, alphas: DoubleArray, *options: Any
) -> tuple[DoubleArray, Any, DoubleArray]:
    """Return the error on `test` at each alpha, which fits converged, and the last."""
    path = trace(data.rows(train), alphas, *options)
    X, y, weights, *_ = data.rows(test).observed()
    deviances = data.loss.deviances(y, X @ path.coefs.T + path.intercepts)
    errors = np.average(deviances, axis=0, weights=weights)
    return errors, path.converged, path.coefs[-1].copy()
