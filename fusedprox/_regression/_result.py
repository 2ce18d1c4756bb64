"""What `fused_regression` returns."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._containers import is_sparse
from fusedprox._data._labels import check_column_order, check_row_order
from fusedprox._data._nodes import locate
from fusedprox._data._partitions import map_rows
from fusedprox._data._validation import DoubleArray, check_memory
from fusedprox._regression._families import check_exposure_use, mean_of
from fusedprox._regression._rows import as_design, as_exposure, is_number

_MOST_REGIONS_SHOWN = 10
# What the exponential of an effect is. That of a coefficient is a ratio of the same.
_EXPONENTIALS = {
    "poisson": "rate",
    "negative_binomial": "rate",
    "binomial": "odds",
    "gamma": "mean",
}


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
        The weighted residual sum of squares, and the share of variance explained. For
        another family, the deviance and the share of the null deviance.
    family : str
        Unless it is "gaussian", the coefficients and effects are logarithms of rates,
        or of odds for "binomial".
    dispersion : float
        The one that the criterion used, or the negative binomial's κ. For "gaussian",
        the residual variance.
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
    family: str
    dispersion: float
    # Numbers below the highest of a list of edges that are in no edge and no row. They
    # hold their places in the arrays, as the last regions, but are not counted.
    _n_unused: int = 0
    # The labels of the columns, where they are not all text.
    _columns: tuple[Hashable, ...] | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 stored none of these.
        dispersion = state["rss"] / max(state["n_samples"] - state["df"], 1)
        earlier = {"family": "gaussian", "dispersion": dispersion}
        earlier |= {"_n_unused": 0, "_columns": None}
        vars(self).update(earlier | state)

    @property
    def deviance(self) -> float:
        """The weighted deviance, which for the Gaussian family is `rss`."""
        return self.rss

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

    def predict(self, X: Any, areas: Any, *, exposure: Any = None) -> DoubleArray:
        """Return the mean of y: for "gaussian", ``X @ coef`` plus each area's effect.

        Parameters
        ----------
        X : array_like or SciPy sparse of shape (n, p), or None
            The covariates, as in the fit.
        areas : array_like of shape (n,)
            Any nodes of the graph, whether or not they had rows in the fit.
        exposure : float or array_like of shape (n,), optional
            As in the fit. Without it the predictions are rates, or probabilities.

        Returns
        -------
        ndarray of shape (n,)
            A lazy Dask array instead, if an argument is a Dask collection.
        """
        check_exposure_use(self.family, exposure)
        check_column_order(X, self.feature_names or self._columns)
        rows, predict = {"X": X, "areas": areas}, self._predict
        if is_number(exposure):
            predict = partial(predict, exposure=exposure)
        else:
            rows["exposure"] = exposure
        check_row_order(**rows)
        return map_rows(predict, rows)

    def design(self, X: Any, areas: Any) -> DoubleArray:
        """Return the selected model's design, for an unpenalised fit to other rows.

        Standard errors from the rows that chose the model would be too small.

        Parameters
        ----------
        X : array_like or SciPy sparse of shape (n, p), or None
            The covariates, as in the fit, in memory.
        areas : array_like of shape (n,)
            Any nodes of the graph.

        Returns
        -------
        ndarray of shape (n, n_selected_columns + n_regions)
            The columns of the selected groups, in their order in X, and then an
            indicator of each region. Those hold the intercept. A region with none of
            these rows has a column of zeros.
        """
        check_column_order(X, self.feature_names or self._columns)
        check_row_order(X=X, areas=areas)
        X, positions = self._read(X, areas)
        selected = set(self.selected.tolist())
        columns = X[:, np.flatnonzero([g in selected for g in self.groups.tolist()])]
        n, k = columns.shape
        check_memory(8 * n * (k + self.n_regions), "the design", "pass fewer rows")
        design = np.empty((n, k + self.n_regions))
        design[:, :k] = columns.toarray() if is_sparse(columns) else columns
        design[:, k:] = self.area_labels[positions, None] == np.arange(self.n_regions)
        return design

    def _read(self, X: Any, areas: Any) -> tuple[Any, NDArray[np.int32]]:
        positions = locate(self.nodes, areas, "areas")
        X = as_design(X, len(positions))
        if X.shape[1] != len(self.coef):
            raise ValueError(f"X must have {len(self.coef)} columns, got {X.shape[1]}")
        return X, positions

    def _predict(self, X: Any, areas: Any, exposure: Any) -> DoubleArray:
        X, positions = self._read(X, areas)
        predictor = X @ self.coef + self.area_effects[positions]
        return mean_of(self.family, predictor, as_exposure(exposure, len(positions)))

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
        if self.family != "gaussian":
            lines[0] += f"; {self.family} family"
            lines[2] = (
                f"lam_group {self.lam_group:.4g}, lam_fuse {self.lam_fuse:.4g}; score "
                f"{self.score:.6g}, deviance {self.deviance:.6g}, df {self.df}, "
                f"dispersion {self.dispersion:.3g}"
            )
        return "\n".join(lines + self._coefficient_table() + self._region_table())

    def _shown(self, value: float) -> str:
        with np.errstate(over="ignore"):
            return f"{value if self.family == 'gaussian' else np.exp(value):.6g}"

    def _coefficient_table(self) -> list[str]:
        if not len(self.coef):
            return []
        names = self.feature_names or [f"x{j}" for j in range(len(self.coef))]
        selected = set(self.selected.tolist())
        rows = [
            (name, str(group), self._shown(value) if group in selected else "dropped")
            for name, group, value in zip(
                names, self.groups.tolist(), self.coef, strict=True
            )
        ]
        name = _EXPONENTIALS.get(self.family)
        return _table(
            [("column", "group", f"{name} ratio" if name else "coefficient"), *rows]
        )

    def _region_table(self) -> list[str]:
        sizes = np.bincount(self.area_labels)[: self.n_regions]
        rows = [("region", _EXPONENTIALS.get(self.family, "effect"), "size", "areas")]
        for region in np.argsort(-sizes, kind="stable")[:_MOST_REGIONS_SHOWN]:
            members = np.flatnonzero(self.area_labels == region)
            names = ", ".join(str(self.nodes[area]) for area in members[:4])
            names += ", ..." * (len(members) > 4)
            effect = self._shown(self.area_effects[members[0]])
            rows.append((str(region), effect, str(len(members)), names))
        hidden = len(sizes) - _MOST_REGIONS_SHOWN
        return _table(rows) + [f"and {hidden:,} more"] * (hidden > 0)


def _table(rows: Sequence[Sequence[str]]) -> list[str]:
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["", *("  ".join(map(str.ljust, row, widths)).rstrip() for row in rows)]
