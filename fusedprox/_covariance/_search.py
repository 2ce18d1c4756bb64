"""The order in which to try lams, where each costs a solve and small ones cost most.

The generators read `trials`, to which the caller adds each lam that it is given. A lam
that the caller leaves out has no fit, and neither has any below it.
"""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import NamedTuple

from fusedprox._runtime._warnings import warn

# No search goes below this share of its first lam.
_WIDEST_SPAN = 1e-4


class Trial(NamedTuple):
    score: float  # Less is better.
    size: int  # the free parameters off the diagonal


def best_lam(trials: dict[float, Trial]) -> float:
    """Return the lam of least score, and the largest of those that tie."""
    return min(trials, key=lambda lam: (trials[lam].score, -lam))


def given_lams(trials: dict[float, Trial], lams: Iterable[float]) -> Iterator[float]:
    """Yield the distinct `lams` from the largest down, while they have fits."""
    for lam in sorted(set(lams), reverse=True):
        yield lam
        if lam not in trials:
            return


def searched_lams(
    trials: dict[float, Trial],
    top: float,
    ratio: float,
    n_halvings: int,
    is_far_enough: Callable[[float], bool],
) -> Iterator[float]:
    """Go down from `top` by `ratio`, and then halve the steps beside the best lam."""
    lam = top
    while True:
        yield lam
        if lam not in trials or lam <= _WIDEST_SPAN * top or is_far_enough(lam):
            break
        lam *= ratio
    for _ in range(n_halvings if len(trials) > 1 else 0):
        ratio, best = math.sqrt(ratio), best_lam(trials)
        for lam in best * ratio, best / ratio:
            if min(trials) < lam < top:
                yield lam


def warn_if_cut_short(lams: Collection[float], noise: float) -> None:
    """Warn if a search reached its widest span while still above the `noise`."""
    if noise < min(lams) <= _WIDEST_SPAN * max(lams):
        warn(
            f"the search stopped at {_WIDEST_SPAN:g} of the largest penalty, and may "
            "have missed weaker edges: standardise the variables"
        )


def warn_of_no_edges(obstacle: str) -> None:
    """Say that a search ended at its first step below the empty graph."""
    warn(
        f"no graph with edges could be scored, since {obstacle}. Some variables may be "
        "copies or sums of others, as a full set of dummies is, or be seen together in "
        "too few rows: drop those, or give the penalty yourself"
    )


def is_past_best_bic(
    trials: dict[float, Trial], lam: float, p: int, noise: float
) -> bool:
    """Tell whether a BIC at maximum likelihood has risen for good by `lam`.

    Above `noise`, the lam that stands for the weakest correlation that BIC admits, a
    new group of variables may yet enter and lower it.
    """
    best = trials[best_lam(trials)]
    return lam <= noise and trials[lam].size >= 1.3 * best.size + p / 2


def weakest_correlation(n_samples: float) -> float:
    """Return about the least correlation for which BIC adds an edge."""
    return math.sqrt(math.log(n_samples) / n_samples)


def is_saturated(n_edges: float, p: int, n_samples: float) -> bool:
    """Tell whether a refit on so many edges is too near to having no maximum.

    With more variables than samples, the likelihood grows without bound as the edges
    do, and BIC falls with it. That starts once a variable's neighbours are, on average,
    half as many as the samples.
    """
    return n_samples <= p and 4 * n_edges > n_samples * p
