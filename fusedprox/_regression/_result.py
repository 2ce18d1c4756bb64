"""What `fused_regression` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._labels import (
    check_row_order,
    labels_of,
)
from fusedprox._data._nodes import listing, locate
from fusedprox._data._partitions import map_rows
from fusedprox._data._validation import DoubleArray
from fusedprox._regression._rows import as_design

_MOST_REGIONS_SHOWN = 10


def column_names(X: Any) -> tuple[str, ...] | None:
    """Return the names of a data frame's columns, if they are all text."""
    names = tuple(labels_of(X, 1) or ())
    return names if names and all(isinstance(name, str) for name in names) else None


@dataclass(frozen=True, repr=False, eq=False)
class FusedRegressionResult:
    """A fit of `fused_regression`: ``y ≈ X @ coef + area_effects[area]``.

    Attributes
    ----------
    coef : ndarray of shape (p,)
        The coefficients, in the units of X. Exactly zero outside the selected groups.
    area_effects : ndarray of shape (m,)
        Each area's effect, intercept included, in the order of `nodes`.
    area_labels : ndarray of shape (m,)
        Each area's region, from 0. A region is a connected set of equal effects.
    nodes : sequence
        The areas' names: the graph's nodes.
    selected : ndarray
        The labels of the selected groups; without `groups`, the columns' indices.
    groups : ndarray of shape (p,)
        Each column's group label.
    feature_names : tuple of str or None
        The columns' names, if X was a data frame.
    lam_group, lam_fuse : float
        The penalties, as given or as chosen.
    criterion : str
        The criterion's name.
    score : float
        Its value at this fit.
    scores : structured ndarray
        A record for each lam tried: ``round`` (from 1), ``penalty`` ("group" or
        "fuse"), ``lam``, ``df`` and ``score``. Empty if nothing was tuned.
    n_samples : int
        The rows of positive weight.
    df : int
        The free coefficients of the selected groups, plus the regions that have rows.
    rss, r_squared : float
        The weighted residual sum of squares, and the share of variance explained.
    gap : float
        A duality gap: the objective is at most this far above its minimum.
    n_iter : int
        The rounds of tuning.
    converged : bool
        Whether the tuning settled and the final solve met its tolerance.

    Examples
    --------
    >>> from fusedprox import fused_regression
    >>> fit = fused_regression(
    ...     None, [1, 3, 1, 3, 8], list("aabbc"), {"b": ["a", "c"]},
    ...     lam_fuse=1, adaptive=False)
    >>> fit.effect_by_area
    {'b': 2.25, 'a': 2.25, 'c': 7.0}
    >>> fit.predict(None, ["c", "a"])
    array([7.  , 2.25])
    """

    coef: DoubleArray
    area_effects: DoubleArray
    area_labels: NDArray[np.intp]
    nodes: Sequence[Hashable]
    selected: NDArray[Any]
    groups: NDArray[Any]
    feature_names: tuple[str, ...] | None
    lam_group: float
    lam_fuse: float
    criterion: str
    score: float
    scores: NDArray[np.void]
    n_samples: int
    df: int
    rss: float
    r_squared: float
    gap: float
    n_iter: int
    converged: bool
    # Numbers below the highest of a list of edges that are in no edge and no row. They
    # hold their places in the arrays, as the last regions, but are not counted.
    _n_unused: int = 0

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 did not store the count.
        vars(self).update({"_n_unused": 0} | state)

    @property
    def _n_areas(self) -> int:
        return len(self.nodes) - self._n_unused

    @property
    def n_regions(self) -> int:
        """The number of regions."""
        return int(self.area_labels.max()) + 1 - self._n_unused

    @property
    def effect_by_area(self) -> dict[Hashable, float]:
        """Each area's effect, by its name."""
        return dict(zip(self.nodes, self.area_effects.tolist(), strict=True))

    @property
    def label_by_area(self) -> dict[Hashable, int]:
        """Each area's region, by its name."""
        return dict(zip(self.nodes, self.area_labels.tolist(), strict=True))

    def __repr__(self) -> str:
        return (
            f"FusedRegressionResult(n_selected={len(self.selected)}, "
            f"n_regions={self.n_regions}, lam_group={self.lam_group:.4g}, "
            f"lam_fuse={self.lam_fuse:.4g}, converged={self.converged})"
        )

    def predict(self, X: Any, areas: Any) -> DoubleArray:
        """Return ``X @ coef`` plus the effect of each row's area.

        Parameters
        ----------
        X : array_like or SciPy sparse of shape (n, p), or None
            The covariates, as in the fit.
        areas : array_like of shape (n,)
            Any nodes of the graph, whether or not they had rows in the fit.

        Returns
        -------
        ndarray of shape (n,)
            A lazy Dask array instead, if an argument is a Dask collection.
        """
        names = column_names(X)
        if names and self.feature_names and names != self.feature_names:
            raise ValueError(
                f"X must have the columns of the fit, {listing(self.feature_names)}, "
                f"in that order; got {listing(names)}"
            )
        check_row_order(X=X, areas=areas)
        return map_rows(self._predict, {"X": X, "areas": areas})

    def _predict(self, X: Any, areas: Any) -> DoubleArray:
        positions = locate(self.nodes, areas, "areas")
        X = as_design(X, len(positions))
        if X.shape[1] != len(self.coef):
            raise ValueError(f"X must have {len(self.coef)} columns, got {X.shape[1]}")
        return X @ self.coef + self.area_effects[positions]

    def summary(self) -> str:
        """Return a table of the fit, its coefficients and its largest regions."""
        n_groups = len(set(self.groups.tolist()))
        lines = [
            f"Regression with fused area effects, {self.n_samples:,} rows",
            f"{len(self.selected)} of {n_groups} groups selected; "
            f"{self._n_areas:,} areas in {self.n_regions:,} regions",
            f"lam_group {self.lam_group:.4g}, lam_fuse {self.lam_fuse:.4g}; "
            f"{self.criterion.upper()} {self.score:.6g}, R² {self.r_squared:.4f}, "
            f"df {self.df}",
            f"{'Converged' if self.converged else 'NOT converged'}; "
            f"{self.n_iter} rounds of tuning, duality gap {self.gap:.1e}",
        ]
        return "\n".join(lines + self._coefficient_table() + self._region_table())

    def _coefficient_table(self) -> list[str]:
        if not len(self.coef):
            return []
        names = self.feature_names or [f"x{j}" for j in range(len(self.coef))]
        selected = set(self.selected.tolist())
        rows = [
            (name, str(group), f"{value:.6g}" if group in selected else "dropped")
            for name, group, value in zip(
                names, self.groups.tolist(), self.coef, strict=True
            )
        ]
        return _table([("column", "group", "coefficient"), *rows])

    def _region_table(self) -> list[str]:
        sizes = np.bincount(self.area_labels)[: self.n_regions]
        rows = [("region", "effect", "size", "areas")]
        for region in np.argsort(-sizes, kind="stable")[:_MOST_REGIONS_SHOWN]:
            members = np.flatnonzero(self.area_labels == region)
            names = ", ".join(str(self.nodes[area]) for area in members[:4])
            names += ", ..." * (len(members) > 4)
            effect = f"{self.area_effects[members[0]]:.6g}"
            rows.append((str(region), effect, str(len(members)), names))
        hidden = len(sizes) - _MOST_REGIONS_SHOWN
        return _table(rows) + [f"and {hidden:,} more"] * (hidden > 0)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
