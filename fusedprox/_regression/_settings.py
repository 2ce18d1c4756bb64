"""Checks the options of an area regression."""

from typing import Any, NamedTuple

import numpy as np

from fusedprox._data._validation import DoubleArray, as_lam, as_lams, check_choice
from fusedprox._regression._effects import SOLVERS
from fusedprox._regression._families import FAMILIES
from fusedprox._regression._tuning import CRITERIA


class Settings(NamedTuple):
    """The checked options of a fit. A grid is falling, or None if it is automatic."""

    group_grid: DoubleArray | None
    fuse_grid: DoubleArray | None
    adaptive: bool
    criterion: str
    solver: str
    dispersion: float | None
    progress: bool
    #: What the caller's names for the penalties begin with: "lam" or "alpha".
    prefix: str


def check_settings(
    lam_group: Any,
    lam_fuse: Any,
    adaptive: bool,
    criterion: str,
    solver: str,
    family: str,
    dispersion: Any,
    progress: bool = False,
    prefix: str = "lam",
) -> Settings:
    """Check the options, before any row is read."""
    check_choice(adaptive, "adaptive", (True, False))
    check_choice(criterion, "criterion", CRITERIA)
    check_choice(solver, "solver", SOLVERS)
    check_choice(family, "family", FAMILIES)
    if dispersion is not None:
        dispersion = as_lam(dispersion, "dispersion", allow_inf=False)
        if family == "gaussian":
            raise ValueError('dispersion needs a family other than "gaussian"')
        if dispersion == 0 and family != "negative_binomial":
            raise ValueError("dispersion must be above 0")
    group_grid = _as_grid(lam_group, f"{prefix}_group")
    fuse_grid = _as_grid(lam_fuse, f"{prefix}_fuse")
    return Settings(
        group_grid, fuse_grid, adaptive, criterion, solver, dispersion, progress, prefix
    )


def _as_grid(lams: Any, name: str) -> DoubleArray | None:
    if lams is None:
        return None
    grid = np.unique(as_lams(lams, name))[::-1]
    if len(grid) == 0:
        raise ValueError(f"{name} must have at least one value")
    return grid
