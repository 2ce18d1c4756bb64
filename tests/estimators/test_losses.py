"""Each loss with each penalty, and the classifiers."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.model_selection import GridSearchCV
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import ConvergenceWarning, Graph
from fusedprox.estimators import (
    FusedLasso,
    FusedLassoClassifier,
    FusedLassoCV,
    Slope,
    SlopeClassifier,
    SlopeCV,
    fused_lasso_path,
)

from support.campaigns.linear_models import check_linear_model, draw_linear_model
from support.linear_models import (
    LOSSES,
    least_objective,
    make_data,
    make_model,
    objective,
)

ISLANDS = Graph([(j, j + 1) for j in range(10) if j != 5], 12, weights=np.arange(9) / 4)
PENALTIES = {
    "chain": ("fused", {}),
    "chain with l1": ("fused", {"l1": 0.02}),
    "islands": ("fused", {"graph": ISLANDS}),
    "slope": ("slope", {}),
}
every_pair = pytest.mark.parametrize(
    ("loss", "penalty", "options"),
    [
        pytest.param(loss, *PENALTIES[name], id=f"{loss}-{name}")
        for loss in LOSSES
        for name in PENALTIES
    ],
)
newton_losses = pytest.mark.parametrize("loss", ["poisson", "gamma", "huber"])


# Some of the checks' classes are separable along the features' common level.
@pytest.mark.filterwarnings("ignore:the features separate")
@parametrize_with_checks(
    [
        FusedLasso(loss="poisson"),
        FusedLasso(loss="huber"),
        FusedLassoClassifier(),
        Slope(),
        SlopeCV(5, cv=3),
        SlopeClassifier(),
    ]
)
def test_estimator_checks(estimator, check):
    check(estimator)


@every_pair
@pytest.mark.parametrize("fit_intercept", [True, False])
def test_against_cvxpy(loss, penalty, options, fit_intercept):
    X, y = make_data(loss)
    weights = np.arange(len(y)) % 4
    model = make_model(penalty, loss, 0.02, fit_intercept=fit_intercept, **options)
    least = least_objective(model, X, y, weights)
    for form in (np.asarray, sparse.csr_array):
        model.fit(form(X), y, weights)
        assert_allclose(objective(model, X, y, weights), least, 1e-8)
    for max_iter in (1, 3):
        with pytest.warns(ConvergenceWarning, match="max_iter"):
            model.set_params(max_iter=max_iter, tol=0).fit(X, y, weights)
        assert model.n_iter_ == max_iter
        assert objective(model, X, y, weights) - least <= model.dual_gap_ + 1e-9


@given(st.integers(0, 10**6))
def test_optimality_on_awkward_designs(seed):
    check_linear_model(**draw_linear_model(np.random.default_rng(seed)))


@pytest.mark.parametrize("penalty", ["fused", "slope"])
@pytest.mark.parametrize(
    ("loss", "family"),
    [
        ("poisson", sm.families.Poisson()),
        ("gamma", sm.families.Gamma(sm.families.links.Log())),
        ("logistic", sm.families.Binomial()),
    ],
)
def test_without_a_penalty_it_is_statsmodels_fit(penalty, loss, family):
    X, y = make_data(loss, 200)
    weights = 1 + np.arange(200) % 3
    plain = sm.GLM(y, sm.add_constant(X), family, var_weights=weights).fit(tol=1e-14)
    for form in (np.asarray, sparse.csc_array):
        model = make_model(penalty, loss, 0).fit(form(X), y, weights)
        assert_allclose(np.append(model.intercept_, model.coef_), plain.params, 0, 1e-6)
    mean = model.predict_proba(X)[:, 1] if loss == "logistic" else model.predict(X)
    assert_allclose(mean, plain.fittedvalues, 1e-5)


@every_pair
def test_warm_starts_good_and_bad(loss, penalty, options):
    X, y = make_data(loss)
    model = make_model(penalty, loss, 0.02, warm_start=True, **options).fit(X, y)
    coef, cold = model.coef_, model.n_iter_
    assert model.fit(X, y).n_iter_ <= cold
    assert_allclose(model.coef_, coef, atol=1e-6)
    # From here the predictor's exponential overflows.
    model.coef_ = 1e4 * coef
    assert_allclose(model.fit(X, y).coef_, coef, atol=1e-6)


@newton_losses
@pytest.mark.parametrize("l1", [0, 0.05])
def test_a_path_starts_where_fusion_ends_and_equals_cold_fits(loss, l1):
    X, y = make_data(loss)
    path = fused_lasso_path(X, y, 2, eps=0.99, l1=l1, loss=loss)
    assert np.ptp(path.coefs[0]) < 1e-9 < 1e-5 < np.ptp(path.coefs[1])
    path = fused_lasso_path(X, y, [0.1, 0, np.inf, 0.01], l1=l1, loss=loss)
    for alpha, coef in zip(path.alphas, path.coefs, strict=True):
        assert_allclose(
            coef, FusedLasso(alpha, l1=l1, loss=loss).fit(X, y).coef_, 0, 1e-6
        )


@pytest.mark.parametrize("loss", ["poisson", "gamma"])
@pytest.mark.parametrize(
    ("tuned", "plain"), [(FusedLassoCV, FusedLasso), (SlopeCV, Slope)]
)
def test_cross_validation_scores_the_deviance(loss, tuned, plain):
    X, y = make_data(loss, 120)
    alphas, scoring = [10, 0.03, 0], f"neg_mean_{loss}_deviance"
    model = tuned(alphas, loss=loss, cv=3).fit(X, y)
    search = GridSearchCV(plain(loss=loss), {"alpha": alphas}, scoring=scoring, cv=3)
    scores = search.fit(X, y).cv_results_["mean_test_score"]
    assert_allclose(model.mse_path_.mean(1), -scores, rtol=1e-6)
    assert_allclose(model.predict(X), search.predict(X), rtol=1e-6)


@pytest.mark.parametrize("unit", [1e-100, 1e100])
@newton_losses
def test_the_units_of_y(loss, unit):
    X, y = make_data(loss)
    expected = FusedLasso(0.02, loss=loss).fit(X, y).predict(X)
    alpha = 0.02 * (1 if loss == "gamma" else unit)
    model = FusedLasso(alpha, loss=loss, delta=unit).fit(X, y * unit)
    assert_allclose(model.predict(X) / unit, expected, rtol=1e-6)


def test_huber_ignores_how_far_off_an_outlier_is():
    X, y = make_data("huber")
    near, far = (
        FusedLasso(0.02, loss="huber").fit(X, np.append(y[1:], size)).coef_
        for size in (1e2, 1e6)
    )
    assert_allclose(far, near, atol=1e-4)
    wide = FusedLasso(0.02, loss="huber", delta=np.inf).fit(X, y)
    assert_allclose(wide.coef_, FusedLasso(0.02).fit(X, y).coef_, atol=1e-8)


def test_huber_with_a_delta_far_below_the_residuals():
    X, y = make_data("huber")
    model, weights = FusedLasso(0.02, loss="huber").fit(X, 1e4 * y), np.ones(len(y))
    least = least_objective(model, X, 1e4 * y, weights)
    assert_allclose(objective(model, X, 1e4 * y, weights), least, rtol=1e-7)


@newton_losses
@pytest.mark.parametrize("estimator", [FusedLasso, Slope, FusedLassoCV, SlopeCV])
def test_a_constant_response(loss, estimator):
    X, _ = make_data(loss)
    model = estimator(loss=loss).fit(X, np.full(len(X), 0.3))
    assert_allclose(model.predict(X), 0.3, rtol=1e-12)


def test_a_prediction_that_overflows_is_infinite():
    X, y = make_data("poisson")
    model = FusedLasso(0.02, loss="poisson").fit(X, y)
    assert model.predict([1e6 * model.coef_, -1e6 * model.coef_]).tolist() == [
        np.inf,
        0,
    ]


@pytest.mark.parametrize(
    ("options", "y", "message"),
    [
        ({"loss": "poisson"}, [1, -1, 2], "needs y >= 0"),
        ({"loss": "poisson"}, [0, 0, 0], "y is 0 in every row"),
        ({"loss": "gamma"}, [1, 0, 2], "needs y > 0"),
        ({"loss": "huber", "delta": 0}, [1, 0, 2], "delta must be above 0"),
        ({"loss": "logistic"}, [1, 0, 1], "loss must be one of"),
    ],
)
@pytest.mark.parametrize("estimator", [FusedLasso, Slope])
def test_what_a_loss_refuses(estimator, options, y, message):
    with pytest.raises(ValueError, match=message):
        estimator(**options).fit(np.eye(3), y)


@pytest.mark.parametrize("estimator", [FusedLassoClassifier, SlopeClassifier])
def test_text_classes_are_each_fitted_against_the_rest(estimator):
    X, _ = make_data("logistic")
    y = np.array(["oak", "ash", "elm", "yew"])[X[:, [0, 4, 8, 9]].argmax(axis=1)]
    model = estimator().fit(X, y, y != "yew")
    assert model.classes_.tolist() == ["ash", "elm", "oak"]
    kept = y != "yew"
    for coef, label in zip(model.coef_, model.classes_, strict=True):
        assert_allclose(coef, estimator().fit(X[kept], y[kept] == label).coef_[0])
    assert_array_equal(
        model.predict(X), model.classes_[model.predict_proba(X).argmax(1)]
    )
    assert_allclose(model.predict_proba(1e6 * X).sum(axis=1), 1)
    with pytest.raises(ValueError, match="only one class, oak"):
        model.fit(X, y, y == "oak")


def test_separable_classes():
    X, _ = make_data("logistic")
    y = X.sum(axis=1) > 2
    for model in (FusedLassoClassifier(), SlopeClassifier(0)):
        with pytest.warns(ConvergenceWarning, match="separate class True"):
            assert_array_equal(model.fit(X, y).predict(X), y)
    model, weights = FusedLassoClassifier(l1=1e-3).fit(X, y), np.ones(len(y))
    least = least_objective(model, X, 1.0 * y, weights)
    assert_allclose(objective(model, X, 1.0 * y, weights), least, rtol=1e-7)
