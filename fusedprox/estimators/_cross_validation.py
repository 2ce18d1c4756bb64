"""Cross-validation of a linear model over a grid, which may grow."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from sklearn.model_selection import check_cv
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed

from fusedprox._data._validation import DoubleArray
from fusedprox._regression._fused_lasso import FusedLassoPath
from fusedprox._regression._linear import Data
from fusedprox._runtime._warnings import winning_end

# A grid grows to this share of its largest alpha at most. Rounding rules below it.
_SMALLEST_RATIO = 1e-12


class Search(NamedTuple):
    """The errors on the folds, with a row of alphas for each setting."""

    grids: DoubleArray  # (n_settings, n_alphas)
    mse: DoubleArray  # (n_settings, n_alphas, n_folds)
    converged: Any
    #: A fall of the mean error that is too small to follow.
    negligible: float


def make_folds(data: Data, cv: Any, groups: Any) -> list[Any]:
    """Return the rows on which each fold trains and tests."""
    folds = list(check_cv(cv).split(data.X, data.y, groups))
    if not folds or not all(
        data.sample_weight[part].any() for fold in folds for part in fold
    ):
        raise ValueError(
            "cv must give folds with rows of positive sample_weight on both sides"
        )
    return folds


def search_grid(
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
            return Search(grids, mse, converged, negligible)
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


def route_groups(request: Any, cv: Any) -> Any:
    """Add to a metadata `request` the `groups` that the splitter `cv` asks for."""
    splitter = get_routing_for_object(cv)
    wanted = getattr(getattr(splitter, "split", None), "requests", {}).get("groups")
    if wanted and request.fit.requests.get("groups") is None:
        request.fit.add_request(param="groups", alias=wanted)
    return request
