"""Paths that score each set of edges at its maximum likelihood."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import scale_free_path

from support.precision import hub_correlations

pytestmark = pytest.mark.filterwarnings("ignore:the (best|score|extended|path)|most of")


def test_scores_match_cvxpy():
    S = hub_correlations(8, 40)
    path = scale_free_path(S, [0.3, 0.1], n_samples=40, gamma=0.25, refit=True)
    for index, score in enumerate(path.scores):
        fit, x = path.result(index), cp.Variable((8, 8), symmetric=True)
        loss = cp.Minimize(cp.trace(S @ x) - cp.log_det(x))
        least = cp.Problem(loss, [x[fit.precision == 0] == 0]).solve(cp.CLARABEL)
        assert_allclose(score, 40 * least + len(fit.edges) * np.log(40 * 8), rtol=1e-6)


@settings(max_examples=25)
@given(
    p=st.integers(2, 25), n=st.integers(4, 60), h=st.sampled_from(["linear", "sqrt"])
)
def test_a_refit_reproduces_the_covariances_on_its_edges(p, n, h):
    deviations = np.geomspace(0.7, 1.4, p)
    S = hub_correlations(p, n, seed=n) * np.outer(deviations, deviations)
    path = scale_free_path(
        S, [3, 0.7, 0.5, 0.3, 0.1], n_samples=n, h=h, refit=True, tol=1e-12
    )
    for index in range(len(path.lams)):
        refit = path.result(index, refit=True)
        is_free = path.result(index).precision != 0
        assert not refit.precision[~is_free].any()
        assert_allclose(refit.covariance[is_free], S[is_free], atol=2e-3)


def test_the_path_stops_where_no_refit_exists():
    # Three variables sum to zero, so no graph that links them all has a refit.
    X = np.random.default_rng(0).normal(size=(3, 100))
    X[2] = -X[0] - X[1]
    options = {"n_samples": 100, "h": "linear", "refit": True}
    with pytest.warns(UserWarning, match="leaves out the 1 below.*no maximum"):
        path = scale_free_path(np.corrcoef(X), [1, 0.5, 0.01], **options)
    assert_array_equal(path.n_edges, [0, 2])
    with pytest.raises(ValueError, match="use larger lams"):
        scale_free_path(np.corrcoef(X), [0.01], **options)


def test_few_samples_do_not_choose_the_saturated_graph():
    S = hub_correlations(40, 30)
    lams = np.geomspace(0.6, 0.01, 20)
    path = scale_free_path(S, lams, n_samples=30, h="linear", refit=True, gamma=0)
    assert path.n_edges[path.best_index] < 100 < path.n_edges.max()


def test_the_search_finds_the_best_of_a_fine_grid():
    S = hub_correlations(30, 200)
    options = {"n_samples": 200, "refit": True, "gamma": 0}
    path = scale_free_path(S, **options)
    fine = scale_free_path(S, np.geomspace(0.5, 0.1, 120), **options)
    assert len(path.lams) < 30
    assert np.all(np.diff(path.lams) < 0)
    assert path.scores.min() <= fine.scores.min() + 2


def test_refusals():
    with pytest.raises(ValueError, match="needs n_samples"):
        scale_free_path(np.eye(2), refit=True)
    with pytest.raises(ValueError, match="no refits"):
        scale_free_path(np.eye(2)).result(0, refit=True)


@pytest.mark.parametrize("p", range(3))
def test_nothing_to_refit(p):
    assert scale_free_path(np.eye(p), n_samples=9, refit=True).n_edges.tolist() == [0]
