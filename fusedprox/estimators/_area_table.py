"""Splits a table into its column of areas and a numeric design."""

from collections.abc import Hashable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from sklearn.utils import check_array

from fusedprox._data._dates import dates_as_days
from fusedprox._data._nodes import distinct_labels, listing
from fusedprox._data._validation import DoubleArray, as_data
from fusedprox.estimators._checks import refuse_unreadable

#: The levels of each text or categorical column, by its position in X.
Levels = dict[int, list[Hashable]]


def as_table(X: Any) -> Any:
    """Return a narwhals frame if `X` is a data frame, else a 2-D array of any dtype."""
    table = nw.from_native(X, pass_through=True)
    if isinstance(table, nw.DataFrame):
        return table
    if isinstance(table, nw.LazyFrame):
        raise TypeError("X is a lazy frame: collect it, or else use a Dask frame")
    if isinstance(X, list | tuple):
        # Else a text column would turn the numbers beside it into text.
        X = np.array(X, object)
    refuse_unreadable(X, "X", numeric=False)
    return check_array(
        X,
        accept_sparse="csr",
        dtype=None,
        ensure_all_finite=False,
        ensure_min_samples=0,
    )


def is_frame(table: Any) -> bool:
    """Tell whether what `as_table` returned is a frame."""
    return isinstance(table, nw.DataFrame)


def absent_levels(X: Any, levels: Levels) -> Levels:
    """Return the categories that a frame's columns declare beyond `levels`."""
    absent = {}
    for j, column in enumerate(as_table(X).iter_columns()):
        # The categories of polars' Categorical are shared by unrelated columns.
        declares = column.dtype == nw.Enum or (
            column.dtype == nw.Categorical and not column.implementation.is_polars()
        )
        if j in levels and declares:
            seen = set(levels[j])
            declared = column.cat.get_categories().to_list()
            if others := [level for level in declared if level not in seen]:
                absent[j] = others
    return absent


def find_levels(X: Any, area: int | None) -> Levels:
    """Return the sorted levels that occur in a frame's columns, but for the areas'."""
    levels = {
        j: distinct_labels(column.to_list(), _describe(column))
        for j, column in enumerate(as_table(X).iter_columns())
        if j != area and _is_factor(column)
    }
    return merge_levels([levels])


def merge_levels(parts: Iterable[Levels]) -> Levels:
    """Return the sorted union of each column's levels."""
    merged: dict[int, set[Any]] = {}
    for part in parts:
        for j, levels in part.items():
            merged.setdefault(j, set()).update(levels)
    return {
        j: sorted(levels, key=lambda level: (isinstance(level, str), level))
        for j, levels in merged.items()
    }


@dataclass(frozen=True)
class Encoding:
    """How X becomes a design. A factor gives a dummy for each level but its first."""

    names: tuple[Hashable, ...]
    area: int | None
    levels: Levels
    #: The categories that a column declared, and no row of the fit had.
    absent: Levels = field(default_factory=dict)
    #: The means of the design's columns, if any category is absent.
    means: tuple[float, ...] = ()
    #: The position of the column of exposures.
    exposure: int | None = None

    def with_means(self, means: DoubleArray) -> "Encoding":
        """Return this encoding with the means of the design that it gave."""
        return replace(self, means=tuple(means.tolist()))

    def absent_effects(self, X: Any, coef: DoubleArray) -> Any:
        """Return what each row's absent categories add to its prediction.

        Their dummies are all zero, which stands for the first level. They get the mean
        effect of the factor instead, so that its coding does not matter.
        """
        effects: Any = 0.0
        columns = list(as_table(X).iter_columns()) if self.absent else []
        starts = np.cumsum([0, *self.widths()])
        for k, j in enumerate(self.covariates()):
            if j in self.absent:
                dummies = slice(starts[k], starts[k + 1])
                is_absent = self._codes(columns[j], j) < 0
                effects = effects + is_absent * (coef[dummies] @ self.means[dummies])
        return effects

    def is_mixed(self) -> bool:
        """Tell whether X has columns that are no covariates."""
        return self.area is not None or self.exposure is not None

    def exposures(self, X: Any) -> Any:
        """Return each row's exposure, unchecked, or None."""
        if self.exposure is None:
            return None
        table = as_table(X)
        if isinstance(table, nw.DataFrame):
            return list(table.iter_columns())[self.exposure].to_numpy()
        column = table[:, [self.exposure]]
        return np.ravel(column if isinstance(column, np.ndarray) else column.toarray())

    def covariates(self) -> list[int]:
        """Return the positions of the columns other than areas and exposures."""
        return [
            j for j in range(len(self.names)) if j not in (self.area, self.exposure)
        ]

    def widths(self) -> list[int]:
        """Return how many columns of the design each covariate gives."""
        return [
            max(len(self.levels[j]) - 1, 0) if j in self.levels else 1
            for j in self.covariates()
        ]

    def design_names(self) -> tuple[str, ...]:
        """Return a name for each column of the design."""
        names: list[str] = []
        for j in self.covariates():
            if j in self.levels:
                names += [f"{self.names[j]}={level}" for level in self.levels[j][1:]]
            else:
                names.append(str(self.names[j]))
        return tuple(names)

    def split(self, X: Any) -> tuple[Any, Any]:
        """Return the design, and each row's area."""
        table = as_table(X)
        if isinstance(table, nw.DataFrame):
            columns = list(table.iter_columns())
            design = self._frame_design(columns, len(table))
        elif self.levels:
            raise TypeError("X must be a data frame, as it was in fit")
        else:
            design = table[:, self.covariates()] if self.is_mixed() else table
            refuse_unreadable(design, "X")
            design = check_array(
                design,
                accept_sparse="csr",
                dtype=[np.float64, np.float32],
                ensure_min_samples=0,
                ensure_min_features=0,
                input_name="X",
            )
        if self.area is None:
            return design, np.zeros(design.shape[0], int)
        if isinstance(table, nw.DataFrame):
            return design, _labels(columns[self.area])
        areas = table[:, [self.area]]
        return design, (
            areas if isinstance(areas, np.ndarray) else areas.toarray()
        ).ravel()

    def _frame_design(self, columns: list[Any], n: int) -> Any:
        covariates, widths = self.covariates(), self.widths()
        # Each covariate puts one entry in each row. That of a first level is zero.
        values = np.empty((len(covariates), n))
        if not self.levels:
            for row, j in zip(values, covariates, strict=True):
                row[:] = _numbers(columns[j])
            return values.T
        places = np.empty(values.shape, np.intp)
        for k, (j, start) in enumerate(
            zip(covariates, np.cumsum([0, *widths]), strict=False)
        ):
            if j in self.levels:
                codes = self._codes(columns[j], j)
                values[k], places[k] = codes > 0, start + codes - 1
            else:
                values[k], places[k] = _numbers(columns[j]), start
        stored = values.T != 0
        row_starts = np.concatenate(([0], np.cumsum(stored.sum(axis=1))))
        design = sparse.csr_array(
            (values.T[stored], places.T[stored], row_starts), shape=(n, sum(widths))
        )
        return design.toarray() if sum(widths) <= 4 * len(widths) else design

    def _codes(self, column: Any, j: int) -> NDArray[np.intp]:
        """Return each row's level of column j, or −1 for an absent category."""
        levels = self.levels[j]
        code = {level: k for k, level in enumerate(levels)}
        code |= dict.fromkeys(self.absent.get(j, ()), -1)
        labels = _labels(column)
        try:
            return np.fromiter(map(code.__getitem__, labels), np.intp, len(labels))
        except KeyError as error:
            (unseen,) = distinct_labels(error.args, _describe(column))
            raise ValueError(
                f"{_describe(column)} has the unseen category {unseen!r}; "
                f"fit saw {listing(levels)}"
            ) from None


def _describe(column: Any) -> str:
    return f"column {column.name!r} of X"


def _is_factor(column: Any) -> bool:
    if column.dtype == nw.Object:
        # A column with no rows, as in a lazy frame's schema, may turn out to be text.
        items = column.to_list()
        return not items or any(isinstance(item, str) for item in items)
    return column.dtype in (nw.String, nw.Categorical, nw.Enum)


def _labels(column: Any) -> Any:
    if column.is_null().any():
        raise ValueError(f"{_describe(column)} has a missing value")
    return column.to_numpy() if column.dtype.is_integer() else column.to_list()


def _numbers(column: Any) -> NDArray[Any]:
    if column.is_null().any():
        raise ValueError(f"{_describe(column)} has a missing value (NaN or null)")
    return as_data(dates_as_days(column.to_numpy()), _describe(column))
