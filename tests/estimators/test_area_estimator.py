"""FusedAreaRegressor, on arrays and on data frames."""

import pickle
import re
from functools import cache, partial

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GridSearchCV
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import fused_regression
from fusedprox.estimators import FusedAreaRegressor

from support.area_regression import TOWNS, sales_table, small_problem

WEIGHTS_ARE_NOT_COPIES = {
    f"check_sample_weight_equivalence_on_{form}_data": "the criterion counts rows"
    for form in ("dense", "sparse")
}


# The checks' random columns name no areas, so they run on the model of one area.
@pytest.mark.filterwarnings("error:the best", "error:.*adaptive weights")
@parametrize_with_checks(
    [FusedAreaRegressor(), FusedAreaRegressor(alpha_group=0.01, alpha_fuse=0.01)],
    expected_failed_checks=lambda model: (
        {} if model.alpha_group else WEIGHTS_ARE_NOT_COPIES
    ),
)
def test_scikit_learn_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize(
    "form",
    [np.asarray, np.ndarray.tolist, sparse.csc_array, pd.DataFrame, pl.DataFrame],
)
def test_alpha_is_lam_over_the_total_weight(form):
    problem = small_problem() | {"groups": [0, 0, 1, 2, 2, 3]}
    s = 1.0 + np.arange(240) % 3
    expected = fused_regression(**problem, sample_weight=s, lam_group=4.8, lam_fuse=9.6)
    X = form(np.insert(problem["X"], 2, problem["areas"], axis=1))
    model = FusedAreaRegressor(
        problem["graph"], 2, groups=problem["groups"], alpha_group=0.01, alpha_fuse=0.02
    ).fit(X, problem["y"], s)
    assert_allclose(model.coef_, expected.coef, atol=1e-10)
    assert_allclose(model.predict(X), expected.predict(problem["X"], problem["areas"]))
    assert_array_equal(model.selected_, expected.selected)
    assert model.alpha_fuse_ == pytest.approx(0.02)


def as_polars(frame, dtype=pl.String):
    columns = {name: frame[name].tolist() for name in frame}
    return pl.DataFrame(columns, nan_to_null=True).cast({pl.String: dtype})


FRAMES = {
    "pandas": lambda frame: frame,
    "objects": lambda frame: frame.astype(object),
    "nullable": lambda frame: frame.convert_dtypes(),
    "categories": lambda frame: frame.astype({"town": "category", "roof": "category"}),
    "polars": as_polars,
    "polars categories": lambda frame: as_polars(frame, pl.Categorical),
    "arrow": pa.Table.from_pandas,
}


@cache
def fit_to_dummies(n_streets):
    frame, y = sales_table(n_streets)
    dummies = pd.get_dummies(
        frame.drop(columns="town"), prefix_sep="=", drop_first=True
    )
    groups = [name.partition("=")[0] for name in dummies]
    return dummies, fused_regression(dummies, y, frame["town"], TOWNS, groups=groups)


@cache
def least_squares_model(form):
    frame, y = sales_table()
    model = FusedAreaRegressor(TOWNS, "town", alpha_group=0, alpha_fuse=0)
    return model.fit(FRAMES[form](frame), y)


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize("n_streets", [3, 30], ids=["dense", "sparse"])
def test_each_factor_is_one_group(form, n_streets):
    frame, y = sales_table(n_streets)
    dummies, expected = fit_to_dummies(n_streets)
    X = FRAMES[form](frame)
    model = pickle.loads(pickle.dumps(FusedAreaRegressor(TOWNS, "town").fit(X, y)))
    coef = dict(zip(model.result_.feature_names, model.coef_, strict=True))
    assert coef == pytest.approx(dict(zip(dummies, expected.coef, strict=True)))
    assert model.selected_.tolist() == ["age", "roof"]
    assert model.result_.label_by_area == {"Ayr": 0, "Bo": 0, "Cy": 1, "Dee": 1}
    assert model.feature_names_in_.tolist() == list(frame)
    assert_allclose(model.predict(X[:2]), expected.predict(dummies, frame["town"])[:2])


@pytest.mark.parametrize("form", FRAMES)
@pytest.mark.parametrize(
    ("column", "value", "cause"),
    [
        ("roof", "thatch", "unseen category 'thatch'.*'flat', 'slate'"),
        ("roof", None, "missing"),
        ("age", None, "missing"),
        ("town", None, "missing"),
        ("town", "Oz", "'Oz'.*'Ayr'"),
    ],
)
def test_errors_name_the_column(form, column, value, cause):
    frame, y = sales_table()
    model = least_squares_model(form)
    values = [*frame[column][:-1], value]
    spoilt = FRAMES[form](frame.assign(**{column: pd.Series(values, dtype=object)}))
    with pytest.raises(ValueError, match=f"column '{column}'.*{cause}"):
        model.predict(spoilt)
    if value != "thatch":
        with pytest.raises(ValueError, match=f"column '{column}'.*{cause}"):
            clone(model).fit(spoilt, y)


def test_a_failed_fit_changes_nothing():
    frame, y = sales_table()
    X, swapped = frame[["age", "garden", "town"]], frame[["garden", "age", "town"]]
    model = FusedAreaRegressor(TOWNS, "town", alpha_group=0, alpha_fuse=0).fit(X, y)
    before = pickle.dumps(model)
    with pytest.raises(ValueError, match="y must have shape"):
        model.fit(swapped, y[:3])
    assert pickle.dumps(model) == before


def test_a_pickle_names_nothing_private():
    state = pickle.dumps(least_squares_model("pandas"))
    assert not re.search(rb"fusedprox[\w.]*\._", state)


@pytest.mark.parametrize("alpha", [0.011, [0.019, 1e307, 1e308], 1e308])
def test_a_given_alpha_comes_back_exactly(alpha):
    model = FusedAreaRegressor(TOWNS, "town", alpha_group=alpha, alpha_fuse=alpha)
    model.fit(*sales_table())
    assert model.alpha_group_ == model.alpha_fuse_ == np.min(alpha)


def test_a_polars_query_and_groups_of_unknown_columns_are_refused():
    frame, y = sales_table()
    with pytest.raises(TypeError, match="X is a lazy frame"):
        FusedAreaRegressor(TOWNS, "town").fit(as_polars(frame).lazy(), y)
    groups = {"a": 0, "b": 0, "c": 1, "d": 1}
    with pytest.raises(TypeError, match=r"groups must be a sequence.*dict"):
        FusedAreaRegressor(TOWNS, "town", groups=groups).fit(frame, y)


def test_a_factor_of_one_level_and_a_frame_of_areas_alone():
    frame, y = sales_table()
    model = FusedAreaRegressor(TOWNS, "town")
    alone = clone(model).fit(frame[["town"]], y)
    model.fit(frame[["town"]].assign(kind="house"), y)
    assert_array_equal(model.area_effects_, alone.area_effects_)


def test_grid_search_in_a_pipeline():
    frame, y = sales_table()
    pipeline = make_pipeline(FusedAreaRegressor(TOWNS, "town", alpha_group=1e-3))
    grid = {"fusedarearegressor__alpha_fuse": [1e-3, 1e3]}
    search = GridSearchCV(pipeline, grid, cv=3, error_score="raise").fit(frame, y)
    assert search.best_estimator_[-1].alpha_fuse_ == pytest.approx(1e-3)
    assert search.best_score_ > 0.5


@pytest.mark.parametrize(
    ("parameters", "message"),
    [
        ({"area": "city"}, "area must be a column of X .*'town'"),
        ({"area": None}, "graph and area"),
        ({"groups": [1]}, "each of the 4 columns"),
        ({"alpha_fuse": -1}, "alpha_fuse must be non-negative"),
    ],
)
def test_bad_parameters(parameters, message):
    with pytest.raises(ValueError, match=message):
        FusedAreaRegressor(TOWNS, "town").set_params(**parameters).fit(*sales_table())


@pytest.mark.parametrize("labels", [[400, 410, 420], [0, 1, 2], ["a", "b", "c"]])
def test_reordered_columns_are_refused_whatever_their_labels(labels):
    X, y, areas, graph = small_problem(p=3).values()
    frame = pd.DataFrame(X, columns=labels)
    fit, model = fused_regression(frame, y, areas, graph), FusedAreaRegressor()
    assert_allclose(fit.predict(frame, areas), fit.predict(X, areas))
    calls = [partial(method, areas=areas) for method in (fit.predict, fit.design)]
    for call in [*calls, model.fit(frame, y).predict]:
        with pytest.raises(ValueError, match="order"):
            call(frame[labels[::-1]])
