"""Chooses the graphical model's lam by the likelihood of rows that it has not seen."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from fusedprox._covariance._lam_range import lam_max
from fusedprox._covariance._matrix import correlations, gaussian_loss, in_model_units
from fusedprox._covariance._model import Model, Solution
from fusedprox._covariance._sample import Moments
from fusedprox._covariance._search import Trial, best_lam, given_lams, searched_lams
from fusedprox._data._validation import DoubleArray
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._warnings import warn, warn_of_grid_end, winning_end

# The held-out likelihood is smooth and flat near its best, so long steps find it.
_RATIO = 0.55
# The folds' fits need not be exact: neighbouring lams differ by far more than this.
_TOLERANCE = 1e-3
# A fold's fit takes more iterations than this only if it is nearly singular. Smaller
# lams would then be slower still, so the search ends there.
_PATIENCE = 75


@dataclass
class _Fold:
    model: Model
    held_out: DoubleArray  # the mean products of its rows, in the model's units
    n_rows: int
    log_det_units: float
    last: Solution | None = None

    def loss(self, lam: float) -> float:
        """Return minus the log-likelihood of the held-out rows; inf without a fit."""
        if (fit := self.model.solve(lam, self.last)) is None or fit.gap == math.inf:
            return math.inf
        self.last = fit
        constant = self.log_det_units + len(self.held_out) * math.log(2 * math.pi)
        return (
            self.n_rows * (gaussian_loss(self.held_out, fit.precision) + constant) / 2
        )


def _vertex(trials: dict[float, Trial]) -> Iterator[float]:
    """Yield the least point of the parabola through the best lam and its neighbours."""
    lams = sorted(trials)
    if 0 < (k := lams.index(best_lam(trials))) < len(lams) - 1:
        below, best, above = (trials[lam].score for lam in lams[k - 1 : k + 2])
        yield lams[k] * _RATIO ** ((above - below) / (2 * (above + below - 2 * best)))


def _warn_of_near_copies(model: Model, lam: float) -> None:
    sizes = np.abs(np.triu(correlations(model.S), 1))
    names = model.names or range(len(sizes))
    i, j = divmod(int(sizes.argmax()), len(sizes))
    warn(
        f"the held-out likelihood was still rising where the search ends, at alpha = "
        f"{lam:.2g}. Some variables may be almost copies or sums of others: the most "
        f"correlated are {names[i]!r} and {names[j]!r}, at {sizes[i, j]:.6g}. Drop "
        "such variables, standardise the rest, or pass smaller values as alphas="
    )


def cross_validate(
    model: Model,
    splits: list[tuple[Moments, Moments]],
    standardize: bool,
    grid: DoubleArray | None,
    progress: bool,
) -> tuple[float, DoubleArray, DoubleArray]:
    """Return the best lam, those tried, and their mean loss for each held-out row.

    `model` is that of all the rows, and each split has training and held-out moments.
    """
    folds = []
    for train, test in splits:
        train.check(model.names, " once a fold is held out")
        S, units = in_model_units(train.covariance(standardize), standardize)
        held_out = test.scatter(train.location, S * units) / units
        fold_model = replace(model, S=S, tol=max(model.tol, _TOLERANCE))
        log_det = float(np.log(units.diagonal()).sum())
        folds.append(_Fold(fold_model, held_out, test.n_rows, log_det))
    n_rows = sum(fold.n_rows for fold in folds)
    trials: dict[float, Trial] = {}
    lams: Iterator[float]

    def is_far_enough(lam: float) -> bool:
        if any(fold.last and fold.last.n_iter > _PATIENCE for fold in folds):
            return True
        # The first step may add only edges of chance, before the many that are real.
        return len(trials) > 2 and best_lam(trials) > lam

    if grid is None:
        # A fold's correlations are the more extreme, for being from fewer rows.
        top = max(
            lam_max(each.S, model.steps) for each in (model, *(f.model for f in folds))
        )
        lams = chain(
            searched_lams(trials, top, _RATIO, 0, is_far_enough), _vertex(trials)
        )
    else:
        lams = given_lams(trials, grid.tolist())
    for lam in with_progress(lams, progress, "lams"):
        score = sum(fold.loss(lam) for fold in folds) / n_rows
        if score < math.inf:
            trials[lam] = Trial(score, 0)
        elif not trials:
            raise ValueError(
                f"at alpha = {lam:g} a fold has no minimum: use larger alphas"
            )

    order = sorted(trials, reverse=True) if grid is None else grid.tolist()
    tried = np.array([lam for lam in order if lam in trials])
    scores = np.array([trials[lam].score for lam in tried])
    # A difference of 1 in the log-likelihood of all the rows is no evidence.
    end = winning_end(tried, scores, 1 / n_rows)
    if end and grid is not None:
        warn_of_grid_end("alpha", end, "pass a wider grid as alphas=, or none")
    elif end == "smallest":
        _warn_of_near_copies(model, tried[-1])
    return best_lam(trials), tried, scores
