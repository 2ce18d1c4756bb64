"""Regression with fused area effects, as a scikit-learn estimator."""

import numbers
from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator, RegressorMixin
from sklearn.utils.validation import check_is_fitted, column_or_1d, validate_data

from fusedprox._data._containers import is_dask, is_dask_array, is_xarray, unwrap
from fusedprox._data._labels import check_column_order, check_row_order, in_column_order
from fusedprox._data._moments import Summary, merge
from fusedprox._data._nodes import Nodes, listing, locate
from fusedprox._data._partitions import map_rows, reduce_rows
from fusedprox._data._validation import DoubleArray, as_doubles
from fusedprox._graph._argument import as_graph
from fusedprox._graph._graph import Graph
from fusedprox._regression._area import as_group_labels, fit_summary
from fusedprox._regression._diagnostics import check_numbering
from fusedprox._regression._families import RowSource, check_exposure_use, mean_of
from fusedprox._regression._group_lasso import scale_weights
from fusedprox._regression._result import FusedRegressionResult
from fusedprox._regression._rows import Rows, as_exposure, check_rows, summarise
from fusedprox._regression._settings import check_settings
from fusedprox.estimators._area_table import (
    Encoding,
    absent_levels,
    as_table,
    find_levels,
    is_frame,
    merge_levels,
)
from fusedprox.estimators._checks import fitting, keep_columns, refuse_unreadable


class FusedAreaRegressor(RegressorMixin, BaseEstimator):
    """Linear regression with an effect for each area, fused between neighbours.

    Minimises the objective of `fusedprox.fused_regression` divided by n, the sum of
    the sample weights::

        Σ_i s_i (y_i − x_i β − μ_area(i))² / (2n)
            + alpha_group Σ_g v_g ‖X̃_g β_g‖ + alpha_fuse Σ_(j,l) w_jl |μ_j − μ_l|

    X may be an array, a sparse matrix, or a pandas, polars, Arrow or Dask frame. Each
    text or categorical column of a frame becomes one group of dummies. A category that
    the column declares, but no row of the fit has, is predicted at the mean of the
    others. Dates count in days.

    Parameters
    ----------
    graph : Graph, or any form that describes one, optional
        The neighbouring areas. Without `graph` and `area` there is one intercept.
    area : str or int, optional
        The name or the position of the column of X that holds each row's area.
    groups : sequence, optional
        A label for each of the other columns. Those with one label are selected
        together. By default the label is the column's name.
    family : str, default "gaussian"
        The distribution of y: see `fusedprox.fused_regression`. For another, half the
        deviance replaces the squares, and the predictions are expected responses.
    exposure : str or int, optional
        The name or the position of the column of X that holds each row's exposure.
    dispersion : float, optional
        See `fusedprox.fused_regression`. By default it is estimated.
    alpha_group, alpha_fuse : float or array_like, optional
        The penalty, or a grid to choose it from. By default it is tuned.
    adaptive : bool, default True
        Whether the penalties' weights come from least squares.
    criterion : {"egcv", "gcv", "aic", "bic"}, default "egcv"
        What the tuning minimises.
    solver : {"exact", "cda"}, default "exact"
        How to solve for the effects.

    Attributes
    ----------
    result_ : FusedRegressionResult
        The whole fit, with the names of the columns and the areas.
    coef_ : ndarray
        The coefficients of ``result_.feature_names``. A factor's first level, in
        sorted order, is its reference.
    area_effects_, area_labels_ : ndarray of shape (m,)
        Each area's effect and region, in the order of the graph's nodes.
    selected_ : ndarray
        The labels of the selected groups.
    alpha_group_, alpha_fuse_ : float
        The penalties, as given or as chosen.
    n_features_in_ : int
        The number of columns of X, the areas' included.
    feature_names_in_ : ndarray of str
        Their names, if X had names that are all text.

    Examples
    --------
    >>> import numpy as np, pandas as pd
    >>> from fusedprox.estimators import FusedAreaRegressor
    >>> rng = np.random.default_rng(0)
    >>> X = pd.DataFrame({
    ...     "town": rng.choice(["Ayr", "Bo", "Cy"], 900),
    ...     "roof": rng.choice(["flat", "slate", "tile"], 900),
    ...     "age": rng.uniform(0, 80, 900)})
    >>> y = 2 * (X.roof == "slate") + (X.town == "Cy") + rng.normal(size=900)
    >>> model = FusedAreaRegressor([("Ayr", "Bo"), ("Bo", "Cy")], area="town").fit(X, y)
    >>> model.selected_.tolist(), model.result_.label_by_area
    (['roof'], {'Ayr': 0, 'Bo': 0, 'Cy': 1})
    """

    def __init__(
        self,
        graph: Any = None,
        area: Hashable | None = None,
        *,
        groups: Sequence[Hashable] | None = None,
        family: str = "gaussian",
        exposure: Hashable | None = None,
        dispersion: float | None = None,
        alpha_group: ArrayLike | None = None,
        alpha_fuse: ArrayLike | None = None,
        adaptive: bool = True,
        criterion: str = "egcv",
        solver: str = "exact",
    ) -> None:
        self.graph = graph
        self.area = area
        self.groups = groups
        self.family = family
        self.exposure = exposure
        self.dispersion = dispersion
        self.alpha_group = alpha_group
        self.alpha_fuse = alpha_fuse
        self.adaptive = adaptive
        self.criterion = criterion
        self.solver = solver

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        tags.target_tags.positive_only = self.family != "gaussian"
        return tags

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Release 0.1.0 had only the Gaussian family.
        earlier = {"family": "gaussian", "exposure": None, "dispersion": None}
        super().__setstate__(earlier | state)

    def fit(self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None) -> Self:
        """Fit the model.

        Parameters
        ----------
        X : array_like, sparse matrix or data frame of shape (n, n_features)
            The covariates and the column of areas.
        y : array_like of shape (n,)
            The response.
        sample_weight : array_like of shape (n,), optional
            The weights s. The criterion counts rows, whatever their positive weights.

        Returns
        -------
        self
        """
        with fitting(self):
            check_row_order(X=X, y=y, sample_weight=sample_weight)
            self._fit(unwrap(X) if is_xarray(X) else X, y, sample_weight)
        return self

    def _fit(self, X: Any, y: Any, sample_weight: Any) -> None:
        options = (
            self.adaptive,
            self.criterion,
            self.solver,
            self.family,
            self.dispersion,
        )
        settings = check_settings(
            self.alpha_group, self.alpha_fuse, *options, prefix="alpha"
        )
        check_exposure_use(self.family, self.exposure)
        if (self.graph is None) != (self.area is None):
            raise ValueError(
                "graph and area, the column of X with the areas, go together"
            )
        if y is None:
            raise ValueError("fit requires y to be passed, but the target y is None")
        graph = Graph.chain(1) if self.graph is None else as_graph(self.graph)
        sample = validate_data(self, _sample(X), skip_check_array=True)
        keep_columns(self, sample)
        encoding = self._learn_encoding(X, sample)
        groups = self._design_groups(encoding)
        source = RowSource(
            partial(_read_table, encoding, graph.nodes),
            {"X": X, "y": y, "sample_weight": sample_weight},
            self.family,
            graph.n_nodes,
        )
        summary = source.summarise()
        check_numbering(self.graph, graph, summary)

        n = summary.totals.sum()
        scaled = settings._replace(
            group_grid=_as_lams(settings.group_grid, n),
            fuse_grid=_as_lams(settings.fuse_grid, n),
        )
        result = fit_summary(
            source, summary, graph, groups, encoding.design_names(), scaled
        )
        if encoding.absent:
            encoding = encoding.with_means(summary.totals @ summary.means / n)
        # As a dict, so that a pickle names no private class.
        self._encoding, self.result_ = vars(encoding), result
        self.coef_, self.selected_ = result.coef, result.selected
        self.area_effects_, self.area_labels_ = result.area_effects, result.area_labels
        self.alpha_group_ = _as_alpha(result.lam_group, settings.group_grid, n)
        self.alpha_fuse_ = _as_alpha(result.lam_fuse, settings.fuse_grid, n)

    def predict(self, X: Any) -> DoubleArray:
        """Predict the response, also in areas of the graph that had no rows.

        Parameters
        ----------
        X : array_like, sparse matrix or data frame of shape (n, n_features)
            With the columns of the fit.

        Returns
        -------
        ndarray of shape (n,)
            A lazy Dask array instead, if X is a Dask collection.
        """
        X = unwrap(X) if is_xarray(X) else X
        return map_rows(self._predictor(X), {"X": X})

    def score(
        self, X: Any, y: ArrayLike, sample_weight: ArrayLike | None = None
    ) -> float:
        """Return the share of the variance of `y` that the predictions explain, R².

        Parameters
        ----------
        X, y, sample_weight
            As for `fit`. Dask collections are summarised where they lie.

        Returns
        -------
        float
        """
        rows = {"X": X, "y": y, "sample_weight": sample_weight}
        check_row_order(**rows)
        if not any(map(is_dask, rows.values())):
            return super().score(X, y, sample_weight)
        summary = reduce_rows(
            partial(_summarise_residuals, self._predictor(X)), rows, merge
        )
        (residuals, _), (_, spread) = summary.within
        rss = residuals + summary.totals[0] * summary.means[0, 0] ** 2
        # A constant y scores as it does in scikit-learn.
        return float(1 - rss / spread) if spread else float(rss == 0)

    def _predictor(self, X: Any) -> Callable[[Any], DoubleArray]:
        """Check the columns of `X`, and return what predicts a block of its rows."""
        check_is_fitted(self, "result_")
        sample = validate_data(self, _sample(X), reset=False, skip_check_array=True)
        check_column_order(sample, getattr(self, "_columns", None))
        return partial(_predict_table, Encoding(**self._encoding), self.result_)

    def _learn_encoding(self, X: Any, sample: Any) -> Encoding:
        if not is_frame(as_table(sample)):
            names = tuple(f"x{j}" for j in range(sample.shape[1]))
            area, exposure = self._find_columns(names, named=False)
            return Encoding(names, area, {}, exposure=exposure)
        names = tuple(as_table(sample).columns)
        area, exposure = self._find_columns(names, named=True)
        levels = find_levels(sample, area)
        if levels and is_dask(X):
            levels = reduce_rows(
                partial(find_levels, area=area), {"X": X}, merge_levels
            )
        # An object column in which no partition found text holds numbers.
        levels = {j: found for j, found in levels.items() if found and j != exposure}
        return Encoding(
            names, area, levels, absent_levels(sample, levels), exposure=exposure
        )

    def _find_columns(
        self, names: tuple[Hashable, ...], named: bool
    ) -> tuple[Any, Any]:
        """Return the positions of the areas and of the exposures, or None for each."""
        area = _position(self.area, "area", names, named)
        exposure = _position(self.exposure, "exposure", names, named)
        if area == exposure is not None:
            raise ValueError("area and exposure must be different columns of X")
        return area, exposure

    def _design_groups(self, encoding: Encoding) -> list[Hashable]:
        labels = [encoding.names[j] for j in encoding.covariates()]
        if self.groups is not None:
            groups = in_column_order(self.groups, "groups", labels)
            wanted, labels = len(labels), as_group_labels(groups)
            if len(labels) != wanted:
                raise ValueError(
                    f"groups must have a label for each of the {wanted} columns of X "
                    f"other than area and exposure, got {len(labels)}"
                )
        pairs = zip(labels, encoding.widths(), strict=True)
        return [label for label, width in pairs for _ in range(width)]


def _position(
    column: Any, role: str, names: tuple[Hashable, ...], named: bool
) -> int | None:
    if column is None:
        return None
    if named and isinstance(column, Hashable) and column in names:
        return names.index(column)
    if isinstance(column, numbers.Integral) and -len(names) <= int(column) < len(names):
        return int(column) % len(names)
    valid = listing(names if named else range(len(names)))
    raise ValueError(f"{role} must be a column of X ({valid}), got {column!r}")


def _sample(X: Any) -> Any:
    """Return X as a frame or a 2-D array, without its rows if it is lazy."""
    if not is_dask(X):
        table = as_table(X)
        return X if is_frame(table) else table
    if is_dask_array(X):
        return as_table(np.empty((0, *X.shape[1:])))
    from dask.dataframe.utils import make_meta

    return make_meta(X)


def _as_lams(alphas: DoubleArray | None, n: float) -> DoubleArray | None:
    # Two alphas may round, or overflow, to one lam.
    return None if alphas is None else np.unique(scale_weights(n, alphas))[::-1]


def _as_alpha(lam: float, alphas: DoubleArray | None, n: float) -> float:
    """Return the caller's own value if there is one: lam / n may differ by rounding."""
    if alphas is None:
        return float(lam / n)
    return float(alphas[np.argmax(scale_weights(n, alphas) == lam)])


def _split(encoding: Encoding, nodes: Nodes, X: Any) -> tuple[Any, Any]:
    """Return the design, and the position of each row's area among `nodes`."""
    design, areas = encoding.split(X)
    name = "areas" if encoding.area is None else encoding.names[encoding.area]
    return design, locate(nodes, areas, f"column {name!r} of X")


def _read_table(
    encoding: Encoding, nodes: Nodes, X: Any, y: Any, sample_weight: Any
) -> Rows:
    design, positions = _split(encoding, nodes, X)
    # A masked y is missing, which a row of weight zero may be.
    if not np.ma.isMaskedArray(y):
        refuse_unreadable(y, "y", numeric=False)
        y = column_or_1d(y, warn=True)
    return check_rows(
        design, y, positions, sample_weight, encoding.exposures(X), range(len(nodes))
    )


def _predict_table(
    encoding: Encoding, result: FusedRegressionResult, X: Any
) -> DoubleArray:
    design, positions = _split(encoding, result.nodes, X)
    offsets = result.area_effects[positions] + encoding.absent_effects(X, result.coef)
    exposure = as_exposure(encoding.exposures(X), len(positions))
    return mean_of(result.family, design @ result.coef + offsets, exposure)


def _summarise_residuals(predict: Any, X: Any, y: Any, sample_weight: Any) -> Summary:
    """Return the moments of the residuals and of y."""
    predictions, y = predict(X), as_doubles(y, "y", 1)
    if len(y) != len(predictions):
        raise ValueError(f"y has {len(y)} entries, but X has {len(predictions)} rows")
    return summarise(y - predictions, y, np.zeros(len(y), int), sample_weight, range(1))
