import math
import pickle
import subprocess
import sys
import threading
import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import (
    ConvergenceWarning,
    Graph,
    generalized_lasso_path,
    prox_tv_graph,
    trend_filtering_matrix,
)

from support.paths import (
    assert_linear_between_knots,
    dual_reference,
    incidence,
    probe_lams,
)


def wave(n):
    return np.sin(np.linspace(0, 9, n)) + np.random.default_rng(0).normal(0, 0.3, n)


def grid_differences(*shape):
    graph = Graph.grid(shape)
    return incidence(graph.edges, graph.n_nodes)


def test_identity_is_soft_thresholding():
    y = np.array([3, -1, 0, 1, -7.5])
    path = generalized_lasso_path(y, np.eye(5))
    assert_allclose(path.knots, [1, 3, 7.5])
    for lam in (0.5, 1.5, 4, 9):
        expected = np.sign(y) * np.maximum(abs(y) - lam, 0)
        assert_allclose(path.at(lam), expected, rtol=1e-14, atol=0)


@pytest.mark.parametrize(
    ("y", "lam", "expected"),
    [
        ([5, 3, 5, 2, 2, 2], 1, [10 / 3] * 3 + [3] * 3),
        ([1, 4, 6, 1, 3, 6], 2, [3, 3.5, 4] * 2),
    ],
)
def test_grids_on_which_coordinate_descent_stops_short(y, lam, expected):
    x = generalized_lasso_path(y, grid_differences(2, 3)).at(lam)
    assert_allclose(x, expected, rtol=1e-14)
    assert len(np.unique(x)) == len(set(expected))


PENALTIES = {
    "grid": lambda: grid_differences(5, 6),
    "sparse-fused": lambda: np.vstack([grid_differences(5, 6), 0.3 * np.eye(30)]),
    "quadratic": lambda: trend_filtering_matrix(30, 2).toarray(),
    "two-orders": lambda: sp.vstack(
        [trend_filtering_matrix(30, 3), trend_filtering_matrix(30, 0)]
    ).toarray(),
    "laplacian": lambda: grid_differences(5, 6).T @ grid_differences(5, 6),
    "tall": lambda: np.random.default_rng(1).normal(size=(50, 30)),
    "repeated-and-zero-rows": lambda: np.vstack(
        [grid_differences(5, 6), -2 * grid_differences(5, 6)[::3], np.zeros((2, 30))]
    ),
}


@pytest.mark.parametrize("with_design", [False, True])
@pytest.mark.parametrize("penalty", PENALTIES)
def test_agrees_with_cvxpy(penalty, with_design):
    rng = np.random.default_rng(2)
    D = PENALTIES[penalty]()
    X = rng.normal(size=(45, 30)) if with_design else np.eye(30)
    y = X @ wave(30) + rng.normal(0, 0.1, len(X))
    path = generalized_lasso_path(y, D, X=X if with_design else None)
    assert_linear_between_knots(path, 1)
    b, lam = cp.Variable(30), cp.Parameter(nonneg=True)
    objective = cp.sum_squares(y - X @ b) / 2 + lam * cp.norm1(D @ b)
    problem = cp.Problem(cp.Minimize(objective))
    for lam.value in [0, *np.quantile(path.knots, [0.2, 0.8]), 2 * path.knots[-1]]:
        problem.solve("CLARABEL", tol_gap_abs=1e-11, tol_gap_rel=1e-11)
        assert_allclose(path.at(lam.value), b.value, atol=1e-5)
        theirs, b.value = objective.value, path.at(lam.value)
        assert objective.value <= theirs + 1e-10


@pytest.mark.parametrize(
    "other", [1e-2 * sp.eye_array(200), 1e-3 * trend_filtering_matrix(200, 0)]
)
def test_hundreds_of_ill_conditioned_rows_at_zero_together(other):
    y, D = wave(200), sp.vstack([trend_filtering_matrix(200, 3), other])
    path = generalized_lasso_path(y, D)
    lam, b = path.knots[-20], cp.Variable(200)
    objective = cp.sum_squares(y - b) / 2 + lam * cp.norm1(D @ b)
    cp.Problem(cp.Minimize(objective)).solve("CLARABEL")
    theirs, b.value = objective.value, path.at(lam)
    assert objective.value <= theirs * (1 + 1e-8)


@given(st.data(), st.integers(1, 6), st.integers(1, 9))
def test_whole_numbers_with_simultaneous_events(data, p, m):
    y = data.draw(arrays(float, p, elements=st.integers(-3, 3)))
    D = data.draw(arrays(float, (m, p), elements=st.integers(-1, 1)))
    path = generalized_lasso_path(y, D)
    for lam in probe_lams(path.knots)[1:]:
        assert_allclose(path.at(lam), dual_reference(y, D, lam), atol=1e-11)


def test_the_path_turns_at_every_knot():
    y = np.random.default_rng(3).integers(0, 4, 36)
    path = generalized_lasso_path(y, grid_differences(6, 6))
    lams = np.r_[0, path.knots, 2 * path.knots[-1]]
    slopes = np.diff(path.at(lams), axis=0) / np.diff(lams)[:, None]
    assert abs(np.diff(slopes, axis=0)).max(axis=1).min() > 1e-3


@pytest.mark.parametrize("order", range(4))
def test_trend_filtering_meets_its_optimality_conditions(order):
    y, D = wave(200), trend_filtering_matrix(200, order)
    path = generalized_lasso_path(y, D)
    for lam in path.knots[::20] * 1.001:
        x = path.at(lam)
        dual = y - x
        for _ in range(order + 1):
            dual = -np.cumsum(dual)[:-1]
        assert abs(dual).max() <= lam * (1 + 1e-6) + 1e-6
        bends = abs(D @ x) > 1e-10
        assert_allclose(dual[bends], lam * np.sign(D @ x)[bends], rtol=1e-6, atol=1e-6)


def test_rows_of_very_different_sizes():
    # The heavy rows pair the values at once, and the light one acts last.
    D = incidence([(0, 1), (1, 2), (2, 3)], 4, np.array([1e12, 1e-12, 1e12]))
    path = generalized_lasso_path([0, 2, 5, 9], D)
    assert_allclose(path.knots, [1e-12, 2e-12, 6e12])
    assert_allclose(path.at([1, 2e12]), [[1, 1, 7, 7], [2, 2, 6, 6]], rtol=1e-12)


def test_indicator_design_is_a_weighted_problem():
    areas = np.repeat(np.arange(4), [1, 2, 3, 4])
    y = np.array([0.0, 3, 8, 8])[areas]
    path = generalized_lasso_path(y, trend_filtering_matrix(4, 0), X=np.eye(4)[areas])
    x = path.at(1)
    assert_allclose(x, [1, 3, 8 - 1 / 7, 8 - 1 / 7])
    assert x[2] == x[3]


def test_units_of_the_design_do_not_matter():
    rng = np.random.default_rng(4)
    X, y, units = rng.normal(size=(20, 5)), rng.normal(size=20), np.logspace(-20, 20, 5)
    D = trend_filtering_matrix(5).toarray()
    lams = [0, 0.1, 1]
    assert_allclose(
        generalized_lasso_path(y, D * units, X=X * units).at(lams) * units,
        generalized_lasso_path(y, D, X=X).at(lams),
    )


@pytest.mark.parametrize(
    "form", [sp.csr_array, sp.csc_matrix, sp.coo_array, sp.lil_array]
)
def test_sparse_forms(form):
    D = grid_differences(3, 4)
    assert_array_equal(
        generalized_lasso_path(wave(12), form(D.astype(int))).at([0.1, 0.3]),
        generalized_lasso_path(wave(12), D).at([0.1, 0.3]),
    )


def test_duplicate_and_stored_zero_entries_are_summed_in_a_copy():
    D = sp.csr_array(([0.5, -1, 0.5, 0], [0, 1, 0, 2], [0, 4]), shape=(1, 3))
    assert_allclose(generalized_lasso_path([0, 4, 9], D).at(1), [1, 3, 9])
    assert D.nnz == 4


@pytest.mark.parametrize("max_steps", [1, 5, 128, 130])
def test_max_steps_keeps_the_largest_knots(max_steps):
    y, D = wave(100), trend_filtering_matrix(100)
    whole = generalized_lasso_path(y, D)
    part = generalized_lasso_path(y, D, max_steps=max_steps)
    assert_array_equal(part.knots, whole.knots[-max_steps:])
    assert part.lam_min == part.knots[0]
    assert_array_equal(part.at(part.knots * 1.01), whole.at(part.knots * 1.01))
    with pytest.raises(ValueError, match="larger max_steps"):
        part.at(part.lam_min * 0.99)


@pytest.mark.parametrize("lam_min", [0.01, 2.0, 1e6])
def test_lam_min(lam_min):
    y, D = wave(40), trend_filtering_matrix(40)
    whole = generalized_lasso_path(y, D)
    part = generalized_lasso_path(y, D, lam_min=lam_min)
    assert (part.lam_min, whole.lam_min) == (lam_min, 0)
    assert_array_equal(part.knots, whole.knots[whole.knots > lam_min])
    lams = lam_min * np.array([1, 1.001, 3])
    assert_allclose(part.at(lams), whole.at(lams), atol=1e-12)


@pytest.mark.parametrize(
    "D", [np.zeros((0, 9)), np.zeros((2, 9)), trend_filtering_matrix(9, 2)]
)
def test_data_that_the_penalty_does_not_see(D):
    y = np.linspace(0, 1, 9) ** 2
    path = generalized_lasso_path(y, D)
    assert len(path.knots) == 0
    assert_array_equal(path.at([0, 1, np.inf]), [y] * 3)


@pytest.mark.parametrize("outlier", [1e6, -1e15, 1e100])
@pytest.mark.parametrize("place", [0, 7, 20])
def test_an_outlier_on_a_graph_leaves_the_rest_their_digits(place, outlier):
    graph = Graph(Graph.grid((4, 5)).edges, 21)
    y = wave(21)
    y[place] = outlier
    path = generalized_lasso_path(y, incidence(graph.edges, 21))
    for lam in (0.01, 0.3, 3, 1e5, np.inf):
        expected = prox_tv_graph(y, graph, lam)
        assert_allclose(path.at(lam), expected, rtol=1e-11, atol=1e-12)
        assert len(np.unique(path.at(lam))) == len(np.unique(expected))


@pytest.mark.parametrize("order", [1, 2, 3])
@pytest.mark.parametrize("place", [0, 1, 15])
def test_an_outlier_in_a_trend_pulls_no_harder_than_a_mild_one(place, order):
    y, D = wave(30), trend_filtering_matrix(30, order).toarray()
    y[place] = 1e15
    path = generalized_lasso_path(y, D)
    y[place] = 200
    for lam in (0.01, 0.3):
        difference = path.at(lam) - dual_reference(y, D, lam)
        assert_allclose(np.delete(difference, place), 0, atol=1e-10)


def test_outliers_that_stay_fused_warn():
    with pytest.warns(ConvergenceWarning, match="outlier"):
        generalized_lasso_path([1e15, 1e15, 1, 4, 2, 3], trend_filtering_matrix(6, 0))


def test_a_bump_with_tiny_tails_is_no_outlier():
    y, D = np.exp(-(np.linspace(-12, 12, 40) ** 2)), trend_filtering_matrix(40)
    with warnings.catch_warnings(action="error"):
        x = generalized_lasso_path(y, D).at(0.1)
    assert_allclose(x, dual_reference(y, D.toarray(), 0.1), atol=1e-11)


def test_a_wide_design_is_factored_in_a_thread(monkeypatch):
    X, y = np.random.default_rng(7).normal(size=(20, 5)), wave(20)
    expected = generalized_lasso_path(y, np.eye(5), X=X).at(0.5)
    threads, qr = [], np.linalg.qr

    def spy(*arguments, **options):
        threads.append(threading.current_thread())
        return qr(*arguments, **options)

    monkeypatch.setattr("fusedprox._runtime._interruptible._LARGE_SIZE", 2)
    monkeypatch.setattr(np.linalg, "qr", spy)
    assert_array_equal(generalized_lasso_path(y, np.eye(5), X=X).at(0.5), expected)
    assert threads
    assert threading.current_thread() not in threads


def test_a_tall_design_is_least_squares_at_zero():
    rng = np.random.default_rng(6)
    X, y = rng.normal(size=(70_000, 8)), rng.normal(size=70_000)
    path = generalized_lasso_path(y, np.eye(8), X=X)
    assert_allclose(path.at(0), np.linalg.lstsq(X, y, rcond=None)[0], rtol=1e-9)
    assert_allclose(path.knots[-1], abs(X.T @ y).max())


def test_an_ill_conditioned_penalty_warns():
    with pytest.warns(ConvergenceWarning, match="ill-conditioned"):
        generalized_lasso_path(wave(200), trend_filtering_matrix(200, 8), max_steps=50)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"D": np.eye(4)}, "D has 4 columns, but y has 3"),
        ({"D": np.ones(3)}, "D must be 2-D"),
        ({"D": sp.csr_array([[np.nan, 0, 1]])}, "D must be finite"),
        ({"D": sp.csr_array([[1j, 0, 1]])}, "complex"),
        ({"X": np.eye(3, 2)}, "D has 3 columns, but X has 2"),
        ({"X": [[1, 2, 3], [4, 5, 6], [7, 8, 9]]}, "independent columns"),
        ({"X": np.zeros((3, 3))}, "independent columns"),
        ({"X": np.eye(3, 4), "D": np.eye(4)}, "independent columns"),
        ({"X": np.zeros((0, 3)), "y": []}, "independent columns"),
        ({"y": [0, 1e150, 3], "D": 1e-200 * np.eye(3)}, "overflow"),
        ({"y": [0, 1e-200, 0], "D": 1e150 * np.eye(3)}, "underflow"),
        ({"X": 1e-200 * np.eye(3), "D": 1e150 * np.eye(3)}, "overflow"),
        ({"max_steps": 0}, "max_steps"),
        ({"lam_min": -1}, "lam_min"),
        ({"y": np.zeros(10**6), "D": sp.eye_array(10**6)}, "GiB.*tv_path"),
    ],
)
def test_refusals(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        generalized_lasso_path(**{"y": [1, 2, 4], "D": np.eye(3)} | changes)


def test_result_pickles_and_does_not_alias():
    y = wave(10)
    path = generalized_lasso_path(y, trend_filtering_matrix(10))
    copy = pickle.loads(pickle.dumps(path))
    y[:] = path.at(0)[:] = 0
    assert_array_equal(path.at([0, 0.1]), copy.at([0, 0.1]))
    assert not copy.knots.flags.writeable
    assert b"_paths" not in pickle.dumps(path)


@pytest.mark.process
def test_blas_is_loaded_on_first_use():
    code = "import sys, fusedprox; sys.exit('scipy.linalg' in sys.modules)"
    subprocess.run([sys.executable, "-P", "-c", code], check=True)


@pytest.mark.parametrize("order", range(4))
@pytest.mark.parametrize("n", [0, 1, 3, 4, 9])
def test_trend_filtering_matrix_is_repeated_differences(n, order):
    expected = np.diff(np.eye(n), order + 1, axis=0)
    assert_array_equal(
        trend_filtering_matrix(n, order).toarray(), expected, strict=True
    )


@pytest.mark.parametrize("order", range(4))
def test_uneven_positions_annihilate_polynomials_of_that_degree_alone(order):
    positions = np.cumsum(np.random.default_rng(5).uniform(0.2, 1, 9))
    D = trend_filtering_matrix(9, order, positions=positions)
    assert_allclose(D @ np.vander(positions, order + 1), 0, atol=1e-10)
    widths = positions[order + 1 :] - positions[: -order - 1]
    assert_allclose(D @ positions ** (order + 1), math.factorial(order) * widths)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"order": -1}, "order"),
        ({"positions": [0, 1, 1, 2]}, "rise strictly"),
        ({"positions": [0, 1]}, "shape"),
        ({"positions": np.arange(4) * 1e-200, "order": 2}, "overflow"),
    ],
)
def test_trend_filtering_refusals(changes, message):
    with pytest.raises(ValueError, match=message):
        trend_filtering_matrix(4, **changes)
