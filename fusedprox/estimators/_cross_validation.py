"""Cross-validation of the fused lasso over a grid, which may grow."""

import math
from typing import Any, NamedTuple

import numpy as np
from sklearn.utils.metadata_routing import get_routing_for_object
from sklearn.utils.parallel import Parallel, delayed

from fusedprox._data._validation import DoubleArray
from fusedprox._regression._fused_lasso import Data, trace_path
from fusedprox._runtime._warnings import winning_end

# A grid grows to this share of its largest alpha at most. Rounding rules below it.
_SMALLEST_RATIO = 1e-12


class Search(NamedTuple):
    """The errors on the folds, with a row of alphas for each l1."""

    grids: DoubleArray  # (n_l1, n_alphas)
    mse: DoubleArray  # (n_l1, n_alphas, n_folds)
    converged: Any
    #: A fall of the mean error that is too small to follow.
    negligible: float


def search_grid(
    data: Data,
    folds: list[Any],
    grids: DoubleArray,
    l1s: list[float],
    limits: tuple[float, int],
    may_grow: bool,
    n_jobs: int | None,
) -> Search:
    """Score each fold. Falling geometric `grids` `may_grow` while their end wins."""
    tasks = [(row, fold) for row in range(len(l1s)) for fold in folds]
    starts: Any = [None] * len(tasks)
    mse, converged = np.empty((len(l1s), 0, len(folds))), np.empty(0, bool)
    mean = np.average(data.y, weights=data.sample_weight)
    variance = np.average((data.y - mean) ** 2, weights=data.sample_weight)
    new = grids
    while True:
        results = Parallel(n_jobs, prefer="threads")(
            delayed(_score_fold)(data, *fold, new[row], l1s[row], *limits, start)
            for (row, fold), start in zip(tasks, starts, strict=True)
        )
        errors, finished, starts = zip(*results, strict=True)
        scored = np.reshape(errors, (len(l1s), len(folds), -1)).transpose(0, 2, 1)
        mse, converged = np.hstack([mse, scored]), np.append(converged, finished)
        means = mse.mean(2)
        # The second term ends the search on data without noise.
        negligible = float(1e-4 * means.min() + 1e-6 * variance)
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
    data: Data, train: Any, test: Any, alphas: DoubleArray, l1: float, *options: Any
) -> tuple[DoubleArray, Any, DoubleArray]:
    """Return the error on `test` at each alpha, which fits converged, and the last."""
    X, y, weights = data.X, data.y, data.sample_weight
    part = data._replace(X=X[train], y=y[train], sample_weight=weights[train])
    path = trace_path(part, alphas, l1, *options)
    residuals = X[test] @ path.coefs.T + path.intercepts - y[test, None]
    errors = np.average(residuals**2, axis=0, weights=weights[test])
    return errors, path.converged, path.coefs[-1].copy()


def route_groups(request: Any, cv: Any) -> Any:
    """Add to a metadata `request` the `groups` that the splitter `cv` asks for."""
    splitter = get_routing_for_object(cv)
    wanted = getattr(getattr(splitter, "split", None), "requests", {}).get("groups")
    if wanted and request.fit.requests.get("groups") is None:
        request.fit.add_request(param="groups", alias=wanted)
    return request
