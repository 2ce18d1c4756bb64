"""Chooses the two penalties of several networks by BIC."""

import math
from dataclasses import replace

import numpy as np

from fusedprox._covariance._chance import is_mostly_chance, warn_of_chance_edges
from fusedprox._covariance._joint_model import JointModel
from fusedprox._covariance._matrix import gaussian_loss
from fusedprox._covariance._model import SCORE_ERROR
from fusedprox._covariance._search import (
    Trial,
    best_lam,
    is_past_best_bic,
    is_saturated,
    searched_lams,
    warn_of_no_edges,
    weakest_correlation,
)
from fusedprox._data._validation import DoubleArray
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._warnings import warn

_RATIO, _N_HALVINGS = 0.85, 2
# The lam_fuse that are tried, in standard errors of a correlation.
_FUSIONS = (math.inf, 4, 2, 1.4, 1, 0.7, 0.5, 0.25, 0)
# The search needs only the edges and ties, and those that this misses are of no weight.
_TOLERANCE = 1e-7
# A refit that takes longer than this is near to having no maximum.
_REFIT_ITERATIONS = 200


class _Scorer:
    """Scores one pair of penalties after another, each solved from the last."""

    def __init__(self, model: JointModel, sizes: DoubleArray) -> None:
        self.model, self.sizes = replace(model, tol=max(model.tol, _TOLERANCE)), sizes
        tol = SCORE_ERROR / (sizes.sum() * model.S.shape[1])
        self._refitter = replace(model, tol=tol, max_iter=_REFIT_ITERATIONS)
        self._last: DoubleArray | None = None

    def trial(self, lam: float, lam_fuse: float) -> Trial | None:
        """Return the BIC at the maximum likelihood of the fit's zeros and ties."""
        S, n_rows = self.model.S, self.sizes.sum()
        n_classes, p, _ = S.shape
        if (fit := self.model.solve(lam, lam_fuse, self._last)) is None:
            return None
        self._last = fit.precisions
        # Each distinct non-zero value that a pair takes is one parameter.
        values = np.sort(fit.precisions[:, *np.triu_indices(p, 1)], axis=0)
        size = np.count_nonzero(
            (values != 0) & (np.diff(values, axis=0, prepend=0) != 0)
        )
        if is_saturated(size / n_classes, p, n_rows / n_classes):
            return None
        refit = self._refitter.refit(fit.precisions)
        if refit is None or refit.gap > self._refitter.target:
            return None
        losses = np.array(list(map(gaussian_loss, S, refit.precisions)))
        losses += p * math.log(self.model.unit)
        return Trial(float(self.sizes @ losses) + math.log(n_rows) * size, int(size))

    def search(self, lam_fuse: float, top: float) -> dict[float, Trial]:
        """Return the trials of a search over lam, from `top` down."""
        n_classes, p, _ = self.model.S.shape
        noise = self.model.unit * weakest_correlation(self.sizes.mean())
        trials: dict[float, Trial] = {}

        def is_far_enough(lam: float) -> bool:
            most = math.comb(p, 2) * (1 if lam_fuse == math.inf else n_classes)
            return trials[lam].size >= most or is_past_best_bic(trials, lam, p, noise)

        for lam in searched_lams(trials, top, _RATIO, _N_HALVINGS, is_far_enough):
            if trial := self.trial(lam, lam_fuse):
                trials[lam] = trial
        return trials


def tune_joint(
    model: JointModel,
    sizes: DoubleArray,
    lam: float | None,
    lam_fuse: float | None,
    progress: bool,
) -> tuple[float, float, DoubleArray]:
    """Choose each penalty that is None. Also return a row for each pair that was tried.

    The rows are lam, lam_fuse and the BIC. Ties go to the stronger penalties.
    """
    scorer = _Scorer(model, sizes)
    if lam_fuse is not None:
        fusions = [lam_fuse]
    elif (degree := 2 * model.graph.weights.sum() / len(sizes)) == 0:
        fusions = [0.0]
    else:
        # A class is drawn by all of its neighbours at once.
        error = model.unit / math.sqrt(sizes.mean()) / degree
        fusions = [error * share for share in _FUSIONS]

    rows, lowest = [], {}
    # Whether each search has ended with no edges, for want of a refit.
    is_stuck = lam is None and model.S.shape[1] > 1
    for fusion in with_progress(fusions, progress, "fusions"):
        if lam is None:
            trials = scorer.search(fusion, model.lam_max(fusion))
        else:
            trials = {lam: trial} if (trial := scorer.trial(lam, fusion)) else {}
        is_stuck &= min(trials, default=0) > 0 and not any(
            t.size for t in trials.values()
        )
        rows += [(each, fusion, trial.score) for each, trial in trials.items()]
        if len(trials) > 1 and best_lam(trials) == min(trials):
            lowest[fusion] = trials[min(trials)].size
    if not rows:
        raise ValueError(
            f"at alpha = {lam:g} the likelihood of so many edges has no maximum, so "
            "BIC cannot choose alpha_fuse: raise alpha, or give alpha_fuse"
        )
    lam, lam_fuse, _ = min(rows, key=lambda row: (row[2], -row[1], -row[0]))
    if is_stuck:
        warn_of_no_edges("their likelihood has no maximum")
    elif lowest.get(lam_fuse, math.inf) < math.comb(model.S.shape[1], 2):
        warn(
            "the BIC was still falling where the likelihood stops having a maximum, so "
            "the networks may be too dense: give a larger alpha, or cross-validate it"
        )
    return lam, lam_fuse, np.array(rows)


def warn_if_chance(
    model: JointModel, sizes: DoubleArray, precisions: DoubleArray
) -> None:
    """Warn if chance explains most edges, in each class and in all of them pooled."""
    is_edge = np.triu(precisions != 0, 1)
    n_edges = int(is_edge.any(axis=0).sum())
    # Each class's mean costs a degree of freedom.
    pooled = np.tensordot(model.c, model.S, 1), sizes.sum() - len(sizes) + 1, n_edges
    samples = [pooled, *zip(model.S, sizes, is_edge.sum(axis=(1, 2)), strict=True)]
    if n_edges and all(is_mostly_chance(S, n, m) for S, n, m in samples if m):
        warn_of_chance_edges(n_edges, "for fewer, give a larger alpha")
