"""Ordinary containers and arguments that are easy to misread."""

import datetime
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import shapely
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.stats import norm

import fusedprox
from fusedprox import Graph, fused_regression, plot, prox_tv1d, prox_tv_graph
from fusedprox.estimators import FusedAreaRegressor, FusedLasso

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

Y, RIGHT = [0, 0, 10, 10], [0.5, 0.5, 9.5, 9.5]
ATTRIBUTES = ["tocsr", "__dask_graph__", "is_multigraph", "chunks"]


def test_labels_are_not_taken_for_attributes():
    assert_array_equal(prox_tv1d(pd.Series(Y, ATTRIBUTES), 1), RIGHT)
    adjacency = pd.DataFrame(np.eye(4, k=1), ATTRIBUTES, ATTRIBUTES)
    assert_array_equal(prox_tv_graph(Y, adjacency, 1), RIGHT)


@pytest.fixture
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"chunks": rng.normal(size=90), "area": np.arange(90) % 3})
    return frame.assign(y=frame.chunks + (frame.area == 2) + rng.normal(0, 0.1, 90))


def test_a_dask_frame_with_a_column_called_chunks(table):
    lazy, X = dd.from_pandas(table, 3), ["chunks", "area"]
    model = FusedAreaRegressor(Graph.chain(3), "area").fit(lazy[X], lazy.y, 2)
    assert_allclose(model.predict(lazy[X]).compute(), model.predict(table[X]))
    weights = table.area + 1.0
    expected = model.score(table[X], table.y + 1, weights)
    assert model.score(lazy[X], lazy.y + 1, lazy.area + 1.0) == pytest.approx(expected)
    assert model.score(lazy[X], table.y + 1, weights) == pytest.approx(expected)


def test_a_lazy_prediction_reads_the_areas_of_the_call(table):
    fit = fused_regression(table[["chunks"]], table.y, table.area, Graph.chain(3))
    areas = table.area.to_numpy().copy()
    lazy = fit.predict(dd.from_pandas(table[["chunks"]], 3), areas)
    areas[:] = 0
    assert_allclose(lazy.compute(), fit.predict(table[["chunks"]], table.area))


@pytest.mark.parametrize(
    "form", [pa.array, lambda x: pa.chunked_array([x]), pl.Series, xr.DataArray]
)
@pytest.mark.parametrize("names", [["a", "b", "c"], [10, 20, 30]])
def test_columns_of_any_library_as_areas(table, form, names):
    areas, graph = (
        [names[k] for k in table.area],
        Graph([(0, 1), (1, 2)], nodes=form(names)),
    )
    fit = fused_regression(None, table.y, form(areas), graph)
    expected = fused_regression(None, table.y, table.area, Graph.chain(3))
    assert fit.effect_by_area == dict(zip(names, expected.area_effects, strict=True))


def test_edges_from_an_iterator_are_read_once(table):
    X = table[["chunks", "area"]]
    model = FusedLasso(1e3, graph=iter([(0, 1)])).fit(X, table.y)
    assert model.coef_[0] == model.coef_[1]
    with pytest.raises(ValueError, match="read before"):
        model.fit(X, table.y)
    solver = fusedprox.GraphSolver(iter([(0, 1)]), sample_weight=[1, 1, 1])
    assert (solver.graph.n_nodes, solver.graph.n_edges) == (3, 1)


@pytest.mark.parametrize("operator", [prox_tv1d, fusedprox.prox_tv_complete])
@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, np.asarray])
def test_one_column_warns_of_its_axis(operator, form):
    column = form(np.array(Y)[:, None])
    with pytest.warns(UserWarning, match="axis=0"):
        operator(column, 1)
    assert_array_equal(operator(column, 1, axis=0).ravel(), operator(Y, 1))


@pytest.mark.parametrize(
    "operator",
    [
        prox_tv1d,
        fusedprox.prox_tv_complete,
        lambda y, lam, **k: prox_tv_graph(y, Graph.grid((2, 3)), lam, **k),
        lambda y, lam, **k: prox_tv_graph(y, Graph.chain(6), lam, **k),
    ],
)
@pytest.mark.parametrize("axis", [0, 1])
def test_each_line_of_a_batch_may_have_its_own_weights(operator, axis):
    rng = np.random.default_rng(0)
    y, weights = rng.normal(size=(4, 6)), rng.integers(0, 3, (4, 6))
    y[weights == 0] = np.nan
    expected = [
        operator(a, 0.2, sample_weight=b) for a, b in zip(y, weights, strict=True)
    ]
    y, weights, expected = (
        np.moveaxis(a, 1, axis) for a in (y, weights, np.array(expected))
    )
    answer = operator(y, 0.2, sample_weight=weights, axis=axis, out=y)
    assert answer is y
    assert_allclose(answer, expected, rtol=1e-14)


@pytest.mark.parametrize("true", [np.uint8(255), np.uint16(65535)])
def test_masks_from_image_files(true):
    y, mask = np.arange(6.0).reshape(2, 3), np.array([[1, 0, 1], [1, 1, 1]], bool)
    expected = fusedprox.prox_tv_grid(y, 1, mask=mask)
    assert_array_equal(fusedprox.prox_tv_grid(y, 1, mask=mask * true), expected)
    with pytest.raises(ValueError, match="mask must hold booleans"):
        Graph.grid(3, mask=[0, 1, true])


DAYS = np.array([0, 1, 3, 7, 8.5])
DATES = pd.Timestamp("2021-03-01") + pd.to_timedelta(DAYS, "D")


@pytest.mark.parametrize(
    "positions",
    [
        DATES,
        DATES.to_numpy(),
        DATES.tz_localize("Europe/Paris"),
        DATES - DATES[0],
        list(DATES.to_pydatetime()),
        pl.Series(DATES.to_numpy()),
        pa.array(DATES),
    ],
)
def test_dates_as_positions_count_days(positions):
    matrix = fusedprox.trend_filtering_matrix(5, positions=positions)
    expected = fusedprox.trend_filtering_matrix(5, positions=DAYS)
    assert_allclose(matrix.toarray(), expected.toarray())


@pytest.mark.parametrize("form", [pd.DataFrame, pl.DataFrame, pa.table])
@pytest.mark.parametrize("kind", [datetime.date, datetime.datetime])
def test_a_date_as_a_covariate_counts_days(form, kind):
    X = form(
        {"sold": [kind(2020, 1, day) for day in range(1, 21)], "size": [1, 2] * 10}
    )
    y = 3.0 * np.arange(20)
    fit = fused_regression(X, y, [0] * 20, Graph.chain(1), lam_group=0)
    model = FusedAreaRegressor(alpha_group=0).fit(X, y)
    for coef in fit.coef, model.coef_:
        assert_allclose(coef, [3, 0], atol=1e-8)
    assert_allclose(model.predict(X), y, atol=1e-6)


@pytest.mark.parametrize("lacking", ["a", "c"])
@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_a_declared_category_that_the_fit_lacks_gets_the_mean(lacking, library):
    kinds = np.array(list("abbc") * 6)
    X = pd.DataFrame({"kind": pd.Categorical(kinds)})
    if library == "polars":
        X = pl.DataFrame({"kind": pl.Series(kinds, dtype=pl.Enum(list("abc")))})
    y, seen = np.tile([1.0, 4, 4, 9], 6), kinds != lacking
    part = X.filter(seen) if library == "polars" else X[seen]
    model = FusedAreaRegressor(alpha_group=0).fit(part, y[seen])
    predictions = pickle.loads(pickle.dumps(model)).predict(X)
    assert_allclose(predictions, np.where(seen, y, y[seen].mean()))


def test_a_geometry_collection_is_drawn_as_its_polygons():
    fit = fused_regression(None, [1, 5], [0, 1], [(0, 1)], lam_fuse=0)
    squares = [shapely.box(0, 0, 1, 1), shapely.box(1, 0, 2, 1)]
    mixed = shapely.GeometryCollection(
        [shapely.LineString([(0, 0), (9, 9)]), squares[1]]
    )
    paths = [
        plot.regions(fit, g).collections[0].get_paths()[1]
        for g in (squares, [squares[0], mixed])
    ]
    assert_array_equal(paths[0].vertices, paths[1].vertices)


@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 5e-5), (np.float16, 1e-3)])
def test_a_covariance_that_is_symmetric_to_its_rounding(dtype, error):
    S = np.array([[1, 0.5 + error], [0.5, 1]])
    assert fusedprox.scale_free_precision(S.astype(dtype), 0.1).edges.tolist() == [
        [0, 1]
    ]
    with pytest.raises(ValueError, match="symmetric"):
        fusedprox.scale_free_precision(S, 0.1)


def test_duplicate_entries_of_a_sparse_penalty_are_summed():
    D = sparse.coo_array(([-1, 0.25, 0.75, 1, -1], ([0, 0, 0, 0, 0], [0, 1, 1, 2, 2])))
    fit = fusedprox.generalized_lasso_path([0, 4, 7], D).at(9)
    assert fit[0] == fit[1]
    assert_allclose(fit, [2, 2, 7])


def test_bh_weights_for_the_smallest_q():
    weights = fusedprox.bh_weights(3, 5e-324)
    assert_allclose(norm.logsf(weights), np.log(5e-324) + np.log([1 / 6, 2 / 6, 3 / 6]))
