"""What is particular to SLOPE: its weights, ties, screening and false discoveries."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.linear_model import Lasso

from fusedprox import ConvergenceWarning, bh_weights, oscar_weights, prox_sorted_l1
from fusedprox._regression import _slope
from fusedprox.estimators import Slope, SlopeCV

from support.linear_models import LOSSES, make_data, make_model, objective


def orthogonal_design(n):
    return np.linalg.qr(np.random.default_rng(0).normal(size=(n, n)))[0] * np.sqrt(n)


def test_an_orthogonal_design_gives_the_operator_with_its_ties():
    X, z = orthogonal_design(200), np.random.default_rng(1).normal(0, 2, 200)
    coef = Slope(0.7, fit_intercept=False).fit(X, X @ z).coef_
    expected = prox_sorted_l1(z, 0.7 * bh_weights(200))
    assert_allclose(coef, expected, atol=1e-10)
    ranks = [np.unique(abs(x), return_inverse=True)[1] for x in (coef, expected)]
    assert_array_equal(*ranks)
    assert ranks[0].max() < np.count_nonzero(coef) < 200


def test_bh_weights_hold_the_false_discovery_rate():
    n, n_true, q, rng = 100, 20, 0.2, np.random.default_rng(2)
    X, model = orthogonal_design(n), Slope(n**-0.5, q=q, fit_intercept=False)
    rates = []
    for _ in range(300):
        y = X[:, :n_true].sum(axis=1) + rng.normal(size=n)
        found = np.flatnonzero(model.fit(X, y).coef_)
        rates.append(np.mean(found >= n_true))
    # With strong signals the bound q (1 − n_true / n) is nearly reached.
    error = np.std(rates) / np.sqrt(len(rates))
    assert 0.12 < np.mean(rates) < q * (1 - n_true / n) + 2 * error


@pytest.mark.parametrize("loss", ["squared", "poisson", "logistic"])
def test_against_sortedl1(loss):
    sortedl1 = pytest.importorskip("sortedl1")
    X, y = make_data(loss, 80, 300)
    name = "quadratic" if loss == "squared" else loss
    peer = sortedl1.Slope(bh_weights(300), 0.03, loss=name, tol=1e-7, max_iter=500)
    peer.fit(X, y)
    model = make_model("slope", loss, 0.03).fit(X, y)
    assert_allclose(model.coef_.ravel(), np.ravel(peer.coef_), atol=1e-4)


@pytest.mark.parametrize("loss", LOSSES)
def test_screening_changes_nothing(loss, monkeypatch):
    X, y = make_data(loss, 40, 400)
    weights, model = np.arange(40) % 3, make_model("slope", loss, 0.01)
    monkeypatch.setattr(_slope, "_FIRST_SIZE", 400)
    expected = model.fit(X, y, weights).coef_
    least = objective(model, X, y, weights)
    monkeypatch.setattr(_slope, "_FIRST_SIZE", 2)
    monkeypatch.setattr(_slope, "_MOST_COPIED", 1)
    for form in (np.asarray, sparse.csr_array, sparse.csc_matrix):
        assert_allclose(model.fit(form(X), y, weights).coef_, expected, atol=1e-5)
    for max_iter in (2, 20):
        with pytest.warns(ConvergenceWarning):
            model.set_params(max_iter=max_iter).fit(X, y, weights)
        assert 0 < objective(model, X, y, weights) - least <= model.dual_gap_


def test_the_kinds_of_weights():
    X, y = make_data("squared", 40, 300)
    lasso = Lasso(0.1, tol=1e-13).fit(X, y).coef_
    assert_allclose(
        Slope(0.05, weights=np.full(300, 2)).fit(X, y).coef_, lasso, 0, 1e-8
    )
    oscar = Slope(0.01, weights=oscar_weights(300, 0.03, l1=1)).fit(X, y).coef_
    assert_array_equal(Slope(0.01, weights="oscar", q=0.03).fit(X, y).coef_, oscar)
    assert_allclose(Slope(weights=np.zeros(300)).fit(X, y).predict(X), y, atol=1e-9)
    assert not Slope(np.inf, weights=np.eye(300)[0]).fit(X, y).coef_.any()


@pytest.mark.parametrize("loss", ["squared", "poisson", "huber"])
def test_the_grid_starts_where_the_first_feature_enters(loss):
    X, y = make_data(loss, 60, 300)
    largest = SlopeCV(1, loss=loss, cv=2).fit(X, y).alpha_
    assert not Slope(largest, loss=loss).fit(X, y).coef_.any()
    assert Slope(0.999 * largest, loss=loss).fit(X, y).coef_.any()


def test_the_grid_grows_or_its_end_warns():
    X, _ = make_data("squared")
    y = X[:, 0] + 1e-3 * X[:, 1] ** 2
    assert len(SlopeCV(10).fit(X, y).alphas_) > 10
    with pytest.warns(UserWarning, match="smallest"):
        SlopeCV(10, eps=0.1).fit(X, y)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"weights": "lasso"}, "weights must be one of"),
        ({"weights": [2, 1]}, "weights has 2 entries"),
        ({"weights": [1, 2, 3]}, "must not rise"),
        ({"weights": [1, 0, -1]}, "non-negative"),
        ({"weights": [np.inf, 1, 1]}, "weights"),
        ({"q": 2}, "q must be"),
        ({"weights": "oscar", "q": -1}, "q must be"),
    ],
)
def test_bad_weights(options, message):
    with pytest.raises(ValueError, match=message):
        Slope(**options).fit(np.eye(3), [1, 2, 4])
