import pickle
import warnings
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.covariance import graphical_lasso
from sklearn.datasets import load_breast_cancer

from fusedprox import ConvergenceWarning, concave_weights, scale_free_precision

from support.precision import cvxpy_penalty, hub_correlations, objective

SOLVERS = ["auto", "admm", "nested"]
each_solver = pytest.mark.parametrize("solver", SOLVERS)
each_kind_of_h = pytest.mark.parametrize("h", ["sqrt", "linear"])


def assert_well_formed(fit):
    assert_array_equal(fit.precision, fit.precision.T)
    assert_array_equal(fit.covariance, fit.covariance.T)
    np.linalg.cholesky(fit.precision)
    roots = np.sqrt(fit.precision.diagonal())
    product = fit.precision @ fit.covariance * roots / roots[:, None]
    assert_allclose(product, np.eye(len(roots)), atol=1e-7)
    assert fit.gap >= 0


def rescaled(S, decades, seed=0):
    deviations = 10 ** np.random.default_rng(seed).uniform(-decades, decades, len(S))
    return S * np.outer(deviations, deviations)


@pytest.mark.parametrize(
    ("h", "beta", "decades"),
    [("sqrt", 0.5, 0), ("log", 0, 0), ("sqrt", 0, 0.6), (lambda k: min(k, 2), 0, 0.6)],
)
def test_matches_cvxpy(h, beta, decades):
    S = rescaled(hub_correlations(8, 30), decades)
    weights = 0.2 * concave_weights(7, h, beta=beta)
    x = cp.Variable((8, 8), symmetric=True)
    cost = cp.trace(S @ x) - cp.log_det(x) + cvxpy_penalty(x, weights)
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    for solver in SOLVERS:
        fit = scale_free_precision(S, 0.2, h=h, beta=beta, solver=solver)
        assert_well_formed(fit)
        assert abs(objective(S, fit.precision, weights) - least) <= 1e-6
        assert_allclose(fit.precision, x.value, atol=1e-3 * x.value.max())


@pytest.mark.parametrize("decades", [0, 0.5])
def test_linear_is_the_graphical_lasso(decades):
    S = rescaled(hub_correlations(40, 200), decades)
    covariance, precision = graphical_lasso(S, 0.1, tol=1e-10, enet_tol=1e-12)
    for solver in SOLVERS:
        fit = scale_free_precision(S, 0.1, h="linear", solver=solver, tol=1e-13)
        assert_allclose(fit.precision, precision, atol=1e-5)
        assert_allclose(fit.covariance, covariance, atol=1e-5)
        assert_array_equal(fit.precision != 0, precision != 0)


ILL_CONDITIONED = {
    "pair": (np.array([[4, 1.9], [1.9, 1]]), 0.01),
    "ten samples": (hub_correlations(40, 10), 0.001),
    "duplicates": (np.kron(hub_correlations(5, 50), np.ones((2, 2))), 0.001),
    "breast cancer": (np.cov(load_breast_cancer().data.T), 0.01),
}


@pytest.mark.parametrize("case", ILL_CONDITIONED)
def test_ill_conditioned_lasso_by_its_own_dual(case):
    S, lam = ILL_CONDITIONED[case]
    fit = scale_free_precision(S, lam, h="linear", tol=1e-11)
    assert_well_formed(fit)
    # This dual point is crude: it magnifies the error by the condition number.
    free = np.clip(fit.covariance - S, -lam, lam)
    dual = np.where(fit.precision == 0, free, lam * np.sign(fit.precision))
    feasible = S + dual * (1 - np.eye(len(S)))
    bound = 2 * np.log(np.linalg.cholesky(feasible).diagonal()).sum() + len(S)
    assert objective(S, fit.precision, np.full(len(S) - 1, lam)) - bound <= 1e-3
    assert scale_free_precision(S, lam).converged


@each_kind_of_h
def test_newton_steps_finish_a_sparse_graph_quickly(h):
    # Gradient steps alone take over twenty iterations on this chain.
    S = 0.7 ** abs(np.subtract.outer(np.arange(80), np.arange(80)))
    fit = scale_free_precision(S, 0.4, h=h)
    assert fit.n_iter <= 15
    reference = scale_free_precision(S, 0.4, h=h, solver="admm")
    assert_allclose(fit.precision, reference.precision, atol=1e-3)


def test_the_first_step_keeps_the_variances():
    # New edges of size x change the variances by x², unless the diagonal moves too.
    S = np.eye(3) + 0.3 * (np.eye(3, k=1) + np.eye(3, k=-1))
    with pytest.warns(ConvergenceWarning):
        fit = scale_free_precision(S, 0.25, max_iter=1)
    assert abs(fit.covariance.diagonal() - 1).max() < 0.1 * fit.precision[0, 1] ** 2


def test_an_ill_conditioned_problem_goes_straight_to_admm():
    S = hub_correlations(100, 10)
    fit, nested = (scale_free_precision(S, 0.2, solver=s) for s in ("auto", "nested"))
    assert fit.n_iter <= nested.n_iter + 2


@pytest.mark.parametrize("solver", ["auto", "admm"])
def test_near_copies_converge_in_hundreds_of_iterations(solver):
    rng = np.random.default_rng(0)
    rows = np.tile(rng.normal(size=(100, 5)), 2) + 1e-3 * rng.normal(size=(100, 10))
    S = np.corrcoef(rows.T)
    assert scale_free_precision(S, 0.002, solver=solver, max_iter=400).converged


def test_pair_in_closed_form():
    fit = scale_free_precision([[4, 1.9], [1.9, 1]], 0.1, h="linear", tol=1e-13)
    assert_allclose(fit.covariance, [[4, 1.8], [1.8, 1]], rtol=1e-6)


@cache
def reference_fit(p, n, seed, lam, **options):
    S = hub_correlations(p, n, seed)
    return S, scale_free_precision(S, lam, **options)


@each_solver
@pytest.mark.parametrize("seed", range(3))
def test_edges_are_those_of_a_very_tight_solve(solver, seed):
    S, tight = reference_fit(60, 500, seed, 0.13, tol=1e-14)
    fit = scale_free_precision(S, 0.13, solver=solver)
    apart = abs(fit.partial_correlations - tight.partial_correlations)
    assert apart.max() <= np.sqrt(fit.gap)
    strong = abs(tight.partial_correlations) > np.sqrt(fit.gap)
    assert fit.precision[strong].all()
    # No entry is left creeping toward zero.
    nearly = scale_free_precision(S, 0.13, solver=solver, tol=1e-13)
    assert_array_equal(nearly.edges, tight.edges)
    assert abs(nearly.precision[nearly.precision != 0]).min() > 1e-6


@each_solver
@each_kind_of_h
@pytest.mark.parametrize("max_iter", [1, 5, 20])
def test_stopping_early_warns_and_bounds_the_true_gap(solver, h, max_iter):
    S, reference = reference_fit(40, 10, 0, 0.02, h=h)
    weights = 0.02 * concave_weights(39, h)
    with pytest.warns(ConvergenceWarning, match="raise max_iter") as caught:
        fit = scale_free_precision(S, 0.02, h=h, solver=solver, max_iter=max_iter)
    assert caught[0].filename == __file__
    assert (fit.converged, fit.n_iter) == (False, max_iter)
    assert_well_formed(fit)
    least = objective(S, reference.precision, weights)
    assert 0 < objective(S, fit.precision, weights) - least <= fit.gap < np.inf


@given(
    p=st.integers(2, 9),
    n=st.integers(3, 30),
    decades=st.sampled_from([0, 0.5, 1]),
    lam=st.floats(0.02, 1),
    beta=st.sampled_from([0, 0.5]),
    max_iter=st.integers(1, 30),
    solver=st.sampled_from(SOLVERS),
)
def test_every_gap_bounds_the_true_one(p, n, decades, lam, beta, max_iter, solver):
    S = rescaled(hub_correlations(p, n, seed=n), decades, seed=p)
    weights = lam * concave_weights(p - 1, beta=beta)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        fit = scale_free_precision(S, lam, beta=beta, solver=solver, max_iter=max_iter)
    assert_well_formed(fit)
    least = objective(S, scale_free_precision(S, lam, beta=beta).precision, weights)
    assert objective(S, fit.precision, weights) - least <= fit.gap + 1e-12


def test_unreachable_tolerance_stops_at_rounding_error():
    with pytest.warns(ConvergenceWarning, match="rounding error"):
        fit = scale_free_precision(hub_correlations(20, 100), 0.1, tol=0)
    assert fit.n_iter < 100
    assert fit.gap < 1e-12


@each_solver
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_units_change_no_edge(solver, factor):
    S = hub_correlations(30, 100)
    fit = scale_free_precision(S, 0.2, solver=solver)
    scaled = scale_free_precision(S * factor, 0.2 * factor, solver=solver)
    assert_array_equal(scaled.edges, fit.edges)
    assert_allclose(scaled.precision * factor, fit.precision, atol=1e-9)


@each_kind_of_h
@pytest.mark.parametrize("decades", [2, 4, 8, 20])
@pytest.mark.parametrize("seed", range(3))
def test_variances_of_very_different_sizes(h, decades, seed):
    S = rescaled(hub_correlations(20, 200), decades, seed)
    weights = 0.1 * concave_weights(19, h)
    fits = [scale_free_precision(S, 0.1, h=h, solver=solver) for solver in SOLVERS]
    values = [objective(S, fit.precision, weights) for fit in fits]
    for fit, value in zip(fits, values, strict=True):
        assert_well_formed(fit)
        assert value - min(values) <= fit.gap + 1e-11


def test_blocks_are_solved_apart_in_any_order():
    parts = [hub_correlations(6, 40, seed) for seed in range(2)]
    S = np.eye(13)
    S[:6, :6], S[6:12, 6:12] = parts
    S[0, 12] = S[12, 0] = S[1, 7] = S[7, 1] = 0.05
    expected = np.eye(13)
    expected[:6, :6], expected[6:12, 6:12] = (
        scale_free_precision(part, 0.1, tol=1e-13).precision for part in parts
    )
    order = np.ix_(*[np.random.default_rng(0).permutation(13)] * 2)
    fit = scale_free_precision(S[order], 0.1, tol=1e-13)
    assert_allclose(fit.precision, expected[order], atol=1e-6)
    assert_array_equal(fit.precision != 0, expected[order] != 0)


def test_large_problems_give_the_same_answer_from_their_thread(monkeypatch):
    S = hub_correlations(20, 100)
    expected = scale_free_precision(S, 0.1).precision
    monkeypatch.setattr("fusedprox._runtime._interruptible._LARGE_SIZE", 2)
    assert_array_equal(scale_free_precision(S, 0.1).precision, expected)
    with pytest.raises(ValueError, match="no minimum"):
        scale_free_precision([[1, 2], [2, 1]], 0.1)


@each_solver
def test_zero_lam_inverts(solver):
    S = rescaled(hub_correlations(10, 40), 1)
    fit = scale_free_precision(S, 0, solver=solver)
    assert_allclose(fit.precision, np.linalg.inv(S), rtol=1e-8)


@pytest.mark.parametrize("lam", [1e3, 1e308, np.inf])
@pytest.mark.parametrize("h", ["log", lambda k: min(k, 1)])
def test_huge_lam_gives_the_diagonal(lam, h):
    S = rescaled(hub_correlations(5, 20), 0.5)
    fit = scale_free_precision(S, lam, h=h)
    assert_allclose(fit.precision, np.diag(1 / S.diagonal()), rtol=1e-14, atol=0)


def test_no_variables_or_one():
    assert scale_free_precision(np.empty((0, 0)), 1).precision.shape == (0, 0)
    fit = scale_free_precision([[4]], 1)
    assert (fit.precision.tolist(), fit.gap, fit.converged) == ([[0.25]], 0, True)


def test_singular_float32_is_accepted():
    S = hub_correlations(40, 10)
    single = scale_free_precision(S.astype(np.float32), 0.3)
    assert_allclose(single.precision, scale_free_precision(S, 0.3).precision, atol=1e-3)


@pytest.mark.parametrize(
    ("S", "options", "message"),
    [
        (np.diag([1, -1]), {}, r"positive diagonal, but S\[1, 1\] = -1"),
        (np.diag([1, 0]), {}, "constant variable"),
        ([[1, 2], [2, 1]], {}, "no minimum"),
        ([[1, 1e9], [1e9, 1]], {}, "no covariance matrix"),
        ([[1, 0.5], [0.1, 1]], {}, r"symmetric, but S\[0, 1\]"),
        (np.diag([1e-90, 1e90]), {}, "rescale"),
        (np.ones((5, 2)), {}, "square"),
        (np.ones((2, 2)), {"lam": 0}, "singular"),
        (np.eye(4), {"h": lambda k: k * k}, "concave"),
        (np.eye(4), {"h": lambda k: -k}, "h must not fall"),
        (np.eye(4), {"h": lambda k: 1}, "h must rise"),
        (np.eye(4), {"beta": -1}, "beta"),
        (np.eye(4), {"tol": -1}, "tol"),
        (np.eye(4), {"max_iter": 0}, "max_iter"),
    ],
)
def test_refusals(S, options, message):
    with pytest.raises(ValueError, match=message):
        scale_free_precision(S, **{"lam": 0.1} | options)


def test_a_block_beyond_memory_is_refused_but_its_pieces_are_not(monkeypatch):
    monkeypatch.setattr("fusedprox._data._validation.memory_limit", lambda: 2**26)
    S = np.kron(np.eye(250), [[0.99, 0.5], [0.5, 0.99]]) + 0.01
    with pytest.raises(ValueError, match="block of 500 linked variables"):
        scale_free_precision(S, 0.001)
    assert len(scale_free_precision(S, 0.1).edges) == 250


def test_result_pickles_and_has_a_short_repr():
    fit = scale_free_precision(hub_correlations(30, 100), 0.2)
    assert_array_equal(pickle.loads(pickle.dumps(fit)).precision, fit.precision)
    assert len(repr(fit)) < 120
