"""Area regressions on Dask collections, against the same fits in memory."""

import os

import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fusedprox import fused_regression
from fusedprox._data._partitions import reduce_rows
from fusedprox.estimators import FusedAreaRegressor

from support.area_regression import TOWNS, sales_table, small_problem


def on_the_cluster(test):
    return pytest.mark.process(pytest.mark.usefixtures("dask_client")(test))


@pytest.fixture
def in_this_thread():
    """For the tests of how rows are cut, which is the same on any scheduler."""
    with dask.config.set(scheduler="synchronous"):
        yield


def assert_same_fit(fit, expected):
    assert_allclose(fit.coef, expected.coef, atol=1e-9)
    assert_allclose(fit.area_effects, expected.area_effects, atol=1e-9)
    assert_array_equal(fit.area_labels, expected.area_labels)
    assert fit.n_samples == expected.n_samples


@on_the_cluster
def test_partitions_are_summarised_on_the_workers_in_order():
    parts = reduce_rows(
        lambda block: [(os.getpid(), block[0])],
        {"x": da.arange(20, chunks=1)},
        lambda lists: [item for items in lists for item in items],
    )
    assert [first for _, first in parts] == list(range(20))
    assert os.getpid() not in dict(parts)


@on_the_cluster
def test_arrays_of_any_chunks():
    problem = small_problem() | {"sample_weight": np.arange(240) % 3}
    X, y, areas = problem["X"], problem["y"], problem["areas"]
    expected = fused_regression(**problem)
    lazy_X = da.from_array(X, chunks=((0, 1, 39, *[20] * 10), (4, 2)))
    lazy_y = da.from_array(y, chunks=70)
    for lazy in (
        {"X": lazy_X, "y": lazy_y, "areas": da.from_array(areas, chunks=100)},
        {"X": sparse.coo_array(X), "y": lazy_y, "areas": areas.tolist()},
        {"X": da.from_array(X, chunks=(90, 6)).map_blocks(sparse.csr_array)},
        {"X": dd.from_pandas(pd.DataFrame(X), npartitions=3).values, "y": lazy_y},
    ):
        fit = fused_regression(**problem | lazy)
        assert_same_fit(fit, expected)
    predictions = fit.predict(lazy_X, areas)
    assert predictions.shape == (240,)
    assert_allclose(predictions.compute(), expected.predict(X, areas))


@on_the_cluster
def test_estimator_on_a_frame_whose_partitions_see_different_levels():
    frame, y = sales_table()
    table = frame.assign(y=y).sort_values("roof", ignore_index=True)
    X = table.drop(columns="y")
    expected = FusedAreaRegressor(TOWNS, "town").fit(X, table["y"])
    lazy = dd.from_pandas(table, npartitions=10)
    for response in lazy["y"], table["y"]:
        model = FusedAreaRegressor(TOWNS, "town").fit(lazy[list(X)], response)
        assert_same_fit(model.result_, expected.result_)
    assert model.result_.feature_names == expected.result_.feature_names
    assert_allclose(model.predict(lazy[list(X)]).compute(), expected.predict(X))


@pytest.mark.usefixtures("in_this_thread")
def test_object_columns_and_an_empty_partition():
    frame, y = sales_table()
    table = frame.astype(object).assign(y=y, row=range(900))
    expected = FusedAreaRegressor(TOWNS, "town").fit(frame[400:], y[400:])
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = dd.from_pandas(table, npartitions=3).query("row >= 400")
        model = FusedAreaRegressor(TOWNS, "town").fit(lazy[list(frame)], lazy["y"])
    assert_same_fit(model.result_, expected.result_)


@pytest.mark.usefixtures("in_this_thread")
def test_columns_of_one_parquet_table_stay_aligned(tmp_path):
    frame, y = sales_table()
    table = frame.assign(y=y)
    dd.from_pandas(table, npartitions=8).to_parquet(tmp_path)
    fits = [
        FusedAreaRegressor(TOWNS, "town").fit(rows.drop(columns="y"), rows["y"]).result_
        for rows in (dd.read_parquet(tmp_path).query("age > 3"), table.query("age > 3"))
    ]
    assert_same_fit(*fits)


@on_the_cluster
def test_estimator_on_an_array():
    problem = small_problem()
    X = da.from_array(np.column_stack((problem["X"], problem["areas"])), chunks=100)
    model = FusedAreaRegressor(problem["graph"], -1).fit(X, problem["y"])
    assert_same_fit(model.result_, fused_regression(**problem))


@on_the_cluster
def test_errors_reach_the_caller():
    problem = small_problem()
    X = dd.from_pandas(pd.DataFrame(problem["X"]), npartitions=3)
    y = dd.from_pandas(pd.Series(problem["y"]), npartitions=2)
    for changes, message in (
        ({"y": da.full(240, np.nan, chunks=100)}, "y must be finite"),
        ({"y": da.zeros(239)}, "must have 239 rows, got 240"),
        ({"X": X, "y": y}, "y has 2 partitions and X has 3"),
    ):
        with pytest.raises(ValueError, match=message):
            fused_regression(**problem | changes)
