"""Fused lasso regression: the estimator, its path and its cross-validated form."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn import config_context
from sklearn.linear_model import Lasso, LinearRegression
from sklearn.model_selection import GridSearchCV, GroupKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler, scale
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import ConvergenceWarning, Graph, prox_tv1d
from fusedprox.estimators import FusedLasso, FusedLassoCV, fused_lasso_path

from support.campaigns.fused_lasso import check_fused_lasso, draw_fused_lasso
from support.linear_models import least_objective, objective

GRAPHS = {
    "chain": None,
    "grid": Graph.grid((4, 6)),
    "islands": Graph(
        [(j, j + 1) for j in range(20) if j != 7], 24, weights=np.arange(19) / 9
    ),
}


def make_data(n, p=24, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(1, 1, (n, p)) * (rng.random((n, p)) < 0.6)
    return X, X @ np.repeat([2, 0, -1], p // 3) + 3 + rng.normal(0, 0.5, n)


@pytest.mark.filterwarnings("error:the best")
@parametrize_with_checks([FusedLasso(), FusedLassoCV()])
def test_estimator_checks(estimator, check):
    check(estimator)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("l1", [0, 0.1])
@pytest.mark.parametrize(("n", "fit_intercept"), [(12, True), (12, False), (150, True)])
def test_against_cvxpy(graph, l1, n, fit_intercept):
    X, y = make_data(n)
    weights = np.arange(n) % 4
    model = FusedLasso(0.2, l1=l1, graph=GRAPHS[graph], fit_intercept=fit_intercept)
    least = least_objective(model, X, y, weights)
    for form in (np.asarray, sparse.csr_array, sparse.csc_matrix):
        model.fit(form(X), y, weights)
        assert_allclose(objective(model, X, y, weights), least, 1e-8, 1e-10)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("l1", [0, 0.01])
def test_the_gap_bounds_the_error_of_an_early_stop(graph, l1):
    X, y = make_data(15)
    model, weights = FusedLasso(0.01, l1=l1, graph=GRAPHS[graph]), np.ones(15)
    least = least_objective(model, X, y, weights)
    for max_iter in (1, 3):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model.set_params(max_iter=max_iter).fit(X, y)
        assert model.n_iter_ == max_iter
        assert 0 < objective(model, X, y, weights) - least <= model.dual_gap_


@given(st.integers(0, 10**6))
def test_optimality_on_awkward_designs(seed):
    check_fused_lasso(**draw_fused_lasso(np.random.default_rng(seed)))


@pytest.mark.parametrize("seed", range(20))
@pytest.mark.parametrize("other", [0, 1, 3])
def test_columns_that_their_common_level_explains(seed, other):
    x, y = np.random.default_rng(seed).normal(size=(2, 13))
    model = FusedLasso(0.3).fit(np.outer(x, [1, other]), y)
    assert_allclose(model.coef_, np.polyfit(x, y, 1)[0] / (1 + other), rtol=1e-10)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
@pytest.mark.parametrize(("slope", "shift"), [(0, 1), (1, 0), (1, 1000)])
def test_the_default_path_where_one_level_explains_all(form, slope, shift):
    rng = np.random.default_rng(1)
    x, y = rng.normal(size=(2, 50))
    X = slope * np.outer(x, rng.random(3)) + shift * rng.random(3)
    path = fused_lasso_path(form(X), y, 3)
    expected = np.polyval(np.polyfit(x, y, slope), x)
    for coef, intercept in zip(path.coefs, path.intercepts, strict=True):
        assert abs(coef).max() < 10
        assert_allclose(X @ coef + intercept, expected, atol=1e-9)


def test_the_identity_design_is_the_operator():
    y = np.random.default_rng(0).normal(size=30).cumsum()
    model = FusedLasso(1 / 30, l1=0.5 / 30, fit_intercept=False).fit(np.eye(30), y)
    expected = prox_tv1d(y, 1, l1=0.5)
    assert_allclose(model.coef_, expected, atol=1e-10)
    assert_array_equal(np.diff(model.coef_) == 0, np.diff(expected) == 0)
    assert_array_equal(model.coef_ == 0, expected == 0)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_limits(form):
    X, y = make_data(40)

    def assert_fit(model, expected):
        assert_allclose(model.fit(form(X), y).predict(form(X)), expected, atol=1e-7)

    assert_fit(FusedLasso(0, l1=0.1), Lasso(0.1, tol=1e-12).fit(X, y).predict(X))
    assert_fit(FusedLasso(0), LinearRegression().fit(X, y).predict(X))
    sums = X.sum(1, keepdims=True)
    for huge in (1e6, 1e300, np.inf):
        assert_fit(FusedLasso(huge), LinearRegression().fit(sums, y).predict(sums))
        assert_fit(FusedLasso(huge, l1=0.01), Lasso(0.24).fit(sums, y).predict(sums))
        assert_fit(FusedLasso(l1=huge), y.mean())


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_shares_that_sum_to_one(form):
    # The common level of the coefficients cannot be told from the intercept.
    X, y = make_data(40)
    X = abs(X) / abs(X).sum(1, keepdims=True)
    model, weights = FusedLasso(0.01).fit(form(X), y), np.ones(40)
    least = least_objective(model, X, y, weights)
    assert_allclose(objective(model, X, y, weights), least, rtol=1e-8)


@pytest.mark.parametrize("l1", [0, 0.1])
def test_nothing_to_fit(l1):
    X, y = make_data(10)
    for design, response in [(X, np.full(10, 0.1)), (0 * X, y), (X[:1], y[:1])]:
        for model in (FusedLasso(l1=l1), FusedLasso(0, l1=l1)):
            for form in (np.asarray, sparse.csr_array):
                model.fit(form(design), response)
                assert_allclose(model.coef_, 0, atol=1e-14)
                assert_allclose(model.intercept_, response.mean())


def test_units_and_shifts():
    X, y = make_data(20)
    X = np.round(X * 64) / 64
    expected = FusedLasso(0.1).fit(X, y).coef_
    assert_allclose(FusedLasso(0.1).fit(X + 1e9, y).coef_, expected, atol=1e-6)
    for unit in (1e-100, 1e100):
        model = FusedLasso(0.1 * unit**2).fit(X * unit, y * unit)
        assert_allclose(model.coef_, expected, atol=1e-8)


@pytest.mark.parametrize("kind", ["smooth", "unscaled"])
@pytest.mark.parametrize("l1", [0, 1e-4])
def test_ill_conditioned_designs_converge(kind, l1):
    X, y = make_data(40, 60)
    X = X.cumsum(1).cumsum(1) / 100 if kind == "smooth" else X * np.logspace(-2, 3, 60)
    model, weights = FusedLasso(1e-3, l1=l1).fit(X, y), np.ones(40)
    least = least_objective(model, X, y, weights)
    assert objective(model, X, y, weights) <= least + 1e-8 * y.var()


def test_max_iter_may_be_any_size():
    X, y = make_data(20)
    model = FusedLasso(max_iter=10**30).fit(X, y)
    assert_array_equal(model.coef_, FusedLasso().fit(X, y).coef_)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_a_large_set_up_gives_the_same_answer_from_its_thread(form, monkeypatch):
    X, y = make_data(150)
    graph = GRAPHS["islands"]
    expected = fused_lasso_path(form(X), y, 3, graph=graph).coefs
    monkeypatch.setattr("fusedprox._runtime._interruptible._LARGE_SIZE", 2)
    assert_array_equal(fused_lasso_path(form(X), y, 3, graph=graph).coefs, expected)


def test_warm_start():
    X, y = make_data(20, 300)
    model = FusedLasso(0.05, l1=0.01, warm_start=True).fit(X, y)
    cold, coef = model.n_iter_, model.coef_
    assert model.fit(X, y).n_iter_ <= 5 < cold
    assert_allclose(model.coef_, coef, atol=1e-8)
    assert model.fit(X[:, :9], y).coef_.shape == (9,)


def test_named_nodes_follow_the_columns():
    X, y = make_data(20, 6)
    frame = pd.DataFrame(X, columns=list("abcdef"))
    expected = FusedLasso(graph=[(4, 0), (0, 2), (1, 3)]).fit(frame, y).coef_
    model = FusedLasso(graph=[("e", "a"), ("a", "c"), ("b", "d")])
    assert_array_equal(model.fit(frame, y).coef_, expected)
    with pytest.raises(ValueError, match="X lacks: 'e'"):
        model.fit(frame.drop(columns="e"), y)


@pytest.mark.parametrize("graph", GRAPHS)
@pytest.mark.parametrize("l1", [0, 0.3])
def test_the_grid_starts_where_fusion_ends(graph, l1):
    X, y = make_data(30)
    path = fused_lasso_path(X, y, 2, eps=0.99, l1=l1, graph=GRAPHS[graph])
    edges = GRAPHS[graph] or Graph.chain(24)
    steps = np.diff(path.coefs[:, edges.edges[edges.weights > 0]])
    assert not steps[0].any()
    assert abs(steps[1]).max() > 1e-6


@pytest.mark.parametrize("n", [30, 200])
def test_a_path_equals_cold_fits_in_the_callers_order(n):
    X, y = make_data(n)
    alphas = [0.1, 0, 3, 0.1, np.inf, 0.01]
    path = pickle.loads(pickle.dumps(fused_lasso_path(X, y, alphas)))
    assert_array_equal(path.alphas, alphas)
    for alpha, coef, intercept in zip(alphas, path.coefs, path.intercepts, strict=True):
        model = FusedLasso(alpha).fit(X, y)
        assert_allclose([*coef, intercept], [*model.coef_, model.intercept_], atol=1e-7)


def test_cross_validation_equals_a_grid_search():
    X, y = make_data(30)
    alphas, l1s, groups = [0.01, 0.1, 1], [0, 0.05], np.arange(30) % 3
    model = FusedLassoCV(alphas, l1=l1s, cv=GroupKFold(3), n_jobs=2)
    model.fit(sparse.csr_array(X), y, groups=groups)
    search = GridSearchCV(
        make_pipeline(StandardScaler(with_std=False), FusedLasso()),
        {"fusedlasso__alpha": alphas, "fusedlasso__l1": l1s},
        scoring="neg_mean_squared_error",
        cv=GroupKFold(3),
    ).fit(X, y, groups=groups)
    scores = search.cv_results_["mean_test_score"].reshape(3, 2).T
    assert_allclose(model.mse_path_.mean(2), -scores, rtol=1e-6)
    assert [model.alpha_, model.l1_] == list(search.best_params_.values())
    assert_allclose(model.predict(X), search.predict(X), atol=1e-7)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (FusedLasso(-1), "alpha must be non-negative"),
        (FusedLasso(l1=np.nan), "l1 must be non-negative"),
        (FusedLasso(tol=-1), "tol must be non-negative"),
        (FusedLasso(max_iter=0), "max_iter must be at least 1"),
        (FusedLasso(fit_intercept="no"), "fit_intercept must be one of"),
        (FusedLasso(graph=Graph.chain(5)), "graph"),
        (FusedLassoCV(0), "alphas must be at least 1"),
        (FusedLassoCV([]), "alphas must not be empty"),
        (FusedLassoCV(eps=0), "eps must be above 0"),
        (FusedLassoCV(cv=[]), "cv must give folds"),
    ],
)
def test_bad_parameters(model, message):
    with pytest.raises(ValueError, match=message):
        model.fit(*make_data(10))
    assert not hasattr(model, "coef_")


def test_masked_data_is_refused():
    X, y = make_data(10)
    with pytest.raises(ValueError, match="X has masked"):
        FusedLasso().fit(np.ma.masked_equal(X, 0), y)


def test_groups_are_routed_to_the_splitter():
    rng = np.random.default_rng(0)
    X, y, groups = rng.normal(size=(40, 5)), rng.normal(size=40), np.arange(40) % 8
    model = FusedLassoCV(5, cv=GroupKFold(3))
    expected = model.fit(scale(X), y, groups=groups).mse_path_
    with config_context(enable_metadata_routing=True):
        pipeline = make_pipeline(StandardScaler(), model).fit(X, y, groups=groups)
        assert_allclose(pipeline[-1].mse_path_, expected)
        scores = cross_validate(model, X, y, params={"groups": groups}, cv=2)
    assert np.isfinite(scores["test_score"]).all()
