import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import multivariate_normal

from fusedprox import (
    ConvergenceWarning,
    scale_free_lam_max,
    scale_free_path,
    scale_free_precision,
)

from support.precision import hub_correlations, hub_samples


@pytest.mark.parametrize("h", ["sqrt", "log", "linear", lambda k: min(k, 3)])
@pytest.mark.parametrize("beta", [0, 0.5])
def test_lam_max_is_where_the_graph_empties(h, beta):
    S = hub_correlations(40, 60)
    lam_max = scale_free_lam_max(S, h=h, beta=beta)
    assert len(scale_free_precision(S, lam_max, h=h, beta=beta).edges) == 0
    assert len(scale_free_precision(S, 0.999 * lam_max, h=h, beta=beta).edges) > 0


def test_diagonal_covariance_needs_no_penalty():
    assert scale_free_lam_max(np.diag([1, 2])) == scale_free_lam_max([[3]]) == 0
    assert not scale_free_path(np.diag([1, 2]), n_samples=9).n_edges.any()


@pytest.mark.parametrize("solver", ["auto", "admm", "nested"])
def test_path_equals_cold_fits_in_the_order_given(solver):
    S = hub_correlations(25, 100)
    lams = [0.2, np.inf, 0.1, 0.2, 0.3, 0]
    path = scale_free_path(S, lams, solver=solver, tol=1e-13)
    assert_array_equal(path.lams, lams)
    for index, lam in enumerate(lams):
        fit, cold = path.result(index), scale_free_precision(S, lam, tol=1e-13)
        assert fit.lam == lam
        assert_allclose(fit.precision, cold.precision, atol=1e-5)
        assert_allclose(fit.covariance, cold.covariance, atol=1e-5)
        assert_array_equal(fit.edges, cold.edges)
        assert path.n_edges[index] == len(cold.edges)


def test_warm_starts_save_iterations():
    S = hub_correlations(25, 100)
    lams = np.linspace(0.11, 0.1, 6)
    cold = sum(scale_free_precision(S, lam).n_iter for lam in lams)
    assert scale_free_path(S, lams).n_iter.sum() < 0.85 * cold


def test_scores_are_the_extended_bic():
    X, _ = hub_samples(8, 50)
    path = scale_free_path(np.cov(X.T, ddof=0), [0.3, 0.1], n_samples=50, gamma=0.25)
    for index, score in enumerate(path.scores):
        fit = path.result(index)
        density = multivariate_normal(X.mean(axis=0), fit.covariance)
        deviance = -2 * density.logpdf(X).sum() - X.size * np.log(2 * np.pi)
        assert_allclose(score, deviance + len(fit.edges) * np.log(50 * 8))


def test_extended_bic_recovers_the_graph_from_many_samples():
    X, linked = hub_samples(20, 5000)
    path = scale_free_path(np.corrcoef(X.T), n_samples=5000)
    assert path.n_edges[0] == 0 < path.best_index < 29
    found = path.result().precision != 0
    assert found[linked].all()
    assert path.n_edges[path.best_index] <= 19 + 0.05 * 171
    copy = pickle.loads(pickle.dumps(path))
    assert_array_equal(copy.result().precision, path.result().precision)


def test_without_n_samples_there_is_no_choice():
    path = scale_free_path(hub_correlations(5, 50), [0.1])
    assert path.scores is None
    with pytest.raises(ValueError, match="n_samples"):
        path.result()


def test_result_takes_an_index_and_not_a_lam():
    path = scale_free_path(hub_correlations(5, 50), [0.1, 0.2])
    assert path.result(-1).lam == path.result(np.int64(1)).lam == 0.2
    with pytest.raises(TypeError, match="i must be an integer"):
        path.result(0.1)
    with pytest.raises(IndexError, match="index the 2 lams"):
        path.result(2)


def test_unconverged_lams_are_marked():
    with pytest.warns(ConvergenceWarning, match="lam = 0.01"):
        path = scale_free_path(hub_correlations(9, 5), [9, 0.01], max_iter=2)
    assert path.converged.tolist() == [True, False]


def test_progress_bar(capsys):
    scale_free_path(hub_correlations(5, 50), [0.1, 0.2], progress=True)
    assert "2/2" in capsys.readouterr().err


@pytest.mark.parametrize("bad", [{"lams": []}, {"n_samples": 1}, {"gamma": -1}])
def test_refusals(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        scale_free_path(np.eye(2), **bad)
