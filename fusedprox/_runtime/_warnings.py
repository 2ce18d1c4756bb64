"""The library's warnings, which always point at the line that called it."""

import sys
import warnings
from contextvars import ContextVar
from types import FrameType
from typing import Any

import numpy as np


class ConvergenceWarning(UserWarning):
    """An iterative solver ran out of iterations before it met its tolerance.

    From an estimator it is also scikit-learn's warning of the same name, so a filter on
    either one catches it.

    Examples
    --------
    >>> import warnings, fusedprox
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", fusedprox.ConvergenceWarning)
    """


#: The class that `warn_unconverged` raises. An estimator sets it while it fits.
convergence_category = ContextVar("convergence_category", default=ConvergenceWarning)


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the nearest caller outside the library."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame and frame.f_globals.get("__name__", "").startswith("fusedprox."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_unconverged(message: str) -> None:
    """Give a `ConvergenceWarning`."""
    warn(message, convergence_category.get())


def winning_end(grid: Any, scores: Any, negligible: float) -> str | None:
    """Return "smallest" or "largest" if a value beyond that end might score better.

    That is so where the end has the least score, more than `negligible` below its
    neighbour's. Nothing lies beyond zero or infinity.
    """
    values, first = np.unique(grid, return_index=True)
    scores = np.asarray(scores)[first]
    if len(values) < 2:
        return None
    for end, outer, inner in ("smallest", 0, 1), ("largest", -1, -2):
        wins = scores[outer] == scores.min() < scores[inner] - negligible
        if wins and 0 < values[outer] < np.inf:
            return end
    return None


def warn_of_grid_end(name: str, end: str, remedy: str) -> None:
    """Say that tuning chose the `end` of its grid."""
    warn(
        f"the best {name} is the {end} that was tried, so a better one "
        f"may lie beyond the grid: {remedy}"
    )
