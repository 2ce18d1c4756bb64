"""fused_regression at given penalties, its awkward cases, and its result."""

import pickle
import threading
from functools import cache, partial

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

from fusedprox import ConvergenceWarning, Graph, fused_regression

from support.area_regression import Objective, least_squares, small_problem

FIXED = {"lam_group": 3.0, "lam_fuse": 2.0}


def assert_minimiser(problem):
    fit = fused_regression(**problem)
    objective = Objective(**problem)
    assert fit.converged
    assert 0 <= fit.gap <= 1e-9 * len(problem["y"]) * problem["y"].var()
    assert objective.at(fit) <= objective.minimum() * (1 + 1e-10)
    return fit, objective


def assert_same_fit(fit, other, atol=1e-9):
    assert_allclose(fit.coef, other.coef, atol=atol)
    assert_allclose(fit.area_effects, other.area_effects, atol=atol)
    assert_array_equal(fit.area_labels, other.area_labels)


@pytest.mark.parametrize("adaptive", [False, True])
@pytest.mark.parametrize(
    ("lam_group", "lam_fuse"), [(3, 2), (0, 2), (3, 0), (1e-9, 1e-9), (20, 40)]
)
def test_against_cvxpy(adaptive, lam_group, lam_fuse):
    rng = np.random.default_rng(1)
    problem = small_problem()
    problem["X"] = problem["X"] * [1, 10, 0.1, 1, 1, 1] + 5
    problem["graph"] = Graph(problem["graph"].edges, weights=rng.uniform(0.5, 2, 17))
    problem |= {"groups": [7, 2, 7, 2, 9, 0], "sample_weight": rng.uniform(0.2, 2, 240)}
    problem |= {"lam_group": lam_group, "lam_fuse": lam_fuse, "adaptive": adaptive}
    fit, objective = assert_minimiser(problem)
    assert_allclose(fit.coef, objective.coef.value, atol=1e-3)
    assert_allclose(fit.area_effects, objective.effects.value, atol=1e-2)
    assert set(fit.selected) == set(fit.groups[fit.coef != 0])
    assert len(np.unique(fit.area_effects)) == fit.n_regions


AWKWARD_COLUMNS = {
    "zero": lambda X, areas: 0 * areas,
    "constant": lambda X, areas: 0 * areas + 0.1,
    "duplicate": lambda X, areas: X[:, 0],
    "1e-8 apart": lambda X, areas: X[:, 0] + 1e-8 * np.sin(np.arange(len(X))),
    "1e-4 apart": lambda X, areas: X[:, 0] + 1e-4 * np.sin(np.arange(len(X))),
    "a sum": lambda X, areas: X[:, 0] - X[:, 2],
    "constant within areas": lambda X, areas: np.sqrt(areas),
    "nearly so": lambda X, areas: np.sqrt(areas) + 1e-3 * np.sin(np.arange(len(X))),
}


@cache
def clean_fit():
    return fused_regression(**small_problem())


@pytest.mark.parametrize("kind", AWKWARD_COLUMNS)
@pytest.mark.parametrize("group", [0, 6], ids=["grouped", "alone"])
def test_awkward_columns(kind, group):
    problem = small_problem()
    X, areas = problem["X"], problem["areas"]
    clean = clean_fit().predict(X, areas)
    X = problem["X"] = np.column_stack((X, AWKWARD_COLUMNS[kind](X, areas)))
    problem["groups"] = [0, 1, 2, 3, 4, 5, group]
    tuned = fused_regression(**problem)
    assert_allclose(tuned.predict(X, areas), clean, atol=0.6)
    if kind in ("zero", "constant"):
        assert tuned.coef[-1] == 0
    if kind == "1e-8 apart" and group == 0:
        # Columns that close count as equal, so they share the coefficient.
        assert tuned.coef[-1] == pytest.approx(tuned.coef[0])
    elif kind != "1e-4 apart" or group:
        assert_minimiser(problem | FIXED | {"adaptive": False})


def test_a_covariate_constant_within_areas_can_be_selected():
    problem = small_problem(n=3000, shape=(5, 6))
    level = np.random.default_rng(0).normal(size=30)[problem["areas"]]
    problem["X"][:, 1] = level
    problem["y"] += 1.5 * level
    fit = fused_regression(**problem)
    assert fit.coef[1] == pytest.approx(1.5, abs=0.1)
    assert fit.n_regions <= 4


@pytest.mark.parametrize("weak", [1e-2, 1e-4, 1e-6])
def test_a_weak_edge_decides_a_covariate_constant_within_areas(weak):
    problem = {
        "X": np.array([2.0, -2, 2, 2, -2, 2, 2, 2, 2])[:, None],
        "y": np.array([8.0, 0, -7, 9, 0, 3, 4, -6, 4]),
        "areas": np.array([2, 3, 2, 1, 3, 2, 2, 1, 2]),
        "sample_weight": np.array([1.0, 2, 2, 3, 3, 2, 2, 1, 3]),
        "graph": Graph([(0, 2), (1, 2), (1, 3)], weights=[0.1, 1, weak]),
    }
    lam = 0.005116541003757474
    problem |= {"lam_group": 0, "lam_fuse": lam, "adaptive": False}
    fit, _ = assert_minimiser(problem)
    # The coefficient closes the last edge at no cost, so its weight does not matter,
    # and CVXPY can resolve the same minimiser under a heavy one.
    problem["graph"] = Graph(problem["graph"].edges, weights=[0.1, 1, 1e3])
    objective = Objective(**problem)
    objective.minimum()
    assert_allclose(fit.coef, objective.coef.value, atol=1e-6)
    assert fit.area_labels.tolist() == [0, 1, 0, 1]


def test_more_columns_than_rows():
    problem = small_problem(n=24, p=40)
    assert_minimiser(problem | {"lam_group": 0.5, "lam_fuse": 0.5, "adaptive": False})
    assert fused_regression(**problem).df < 24


@pytest.mark.parametrize("adaptive", [False, True])
def test_no_penalty_is_least_squares(adaptive):
    problem = small_problem()
    fit = fused_regression(**problem, lam_group=0, lam_fuse=0, adaptive=adaptive)
    coef, effects = least_squares(**problem)
    assert_allclose(fit.coef, coef, atol=1e-12)
    assert_allclose(fit.area_effects, effects, atol=1e-12)
    residuals = problem["y"] - fit.predict(problem["X"], problem["areas"])
    assert fit.rss == pytest.approx(residuals @ residuals)
    assert fit.r_squared == pytest.approx(1 - residuals.var() / problem["y"].var())
    assert fit.df == 18


@pytest.mark.parametrize("huge", [1e30, 1e308, np.inf])
@pytest.mark.parametrize("solver", ["exact", "cda"])
def test_huge_penalties_leave_the_mean(huge, solver):
    problem = small_problem()
    fit = fused_regression(**problem, lam_group=huge, lam_fuse=huge, solver=solver)
    assert not fit.coef.any()
    assert_allclose(fit.area_effects, problem["y"].mean())


@pytest.mark.parametrize("lams", [{}, FIXED])
def test_constant_response(lams):
    fit = fused_regression(**small_problem() | {"y": np.full(240, 0.1)}, **lams)
    assert not fit.coef.any()
    assert_array_equal(fit.area_effects, 0.1)
    assert (fit.n_regions, fit.converged) == (1, True)


@pytest.mark.parametrize("n", [1, 2])
def test_tiny_data(n):
    fit = fused_regression(np.arange(n), [3.0] * n, range(n), Graph.chain(n))
    assert_array_equal(fit.area_effects, 3)


def test_no_covariates():
    y, areas = [-1, 1, 0, 10, 10], [0, 0, 1, 2, 3]
    fit = fused_regression(None, y, areas, Graph.chain(4), lam_fuse=3, adaptive=False)
    assert_allclose(fit.area_effects, [1, 1, 8.5, 8.5])
    assert_allclose(fit.predict(None, [3, 0]), [8.5, 1])
    assert fit.coef.shape == fit.selected.shape == (0,)


@pytest.mark.parametrize("solver", ["exact", "cda"])
def test_empty_areas_single_rows_and_islands(solver):
    problem = small_problem()
    # 12 is an empty leaf, 13 an island with one row, and 14 an island with none.
    problem["graph"] = Graph([*problem["graph"].edges, (11, 12)], 15)
    problem["areas"][0] = 13
    fit = fused_regression(**problem, solver=solver)
    effects = fit.area_effects
    assert effects[12] == effects[11]
    assert effects[13] == pytest.approx(problem["y"][0] - problem["X"][0] @ fit.coef)
    assert effects[14] == pytest.approx(effects[problem["areas"]].mean())
    assert fit.df == len(fit.selected) + fit.n_regions - 1
    assert_array_equal(fit.predict(np.zeros((2, 6)), [12, 14]), effects[[12, 14]])
    assert_minimiser(problem | FIXED | {"adaptive": False})


def test_equal_pilot_effects_stay_fused():
    fit = fused_regression(None, [0, 1, 1, 9], range(4), Graph.chain(4), lam_fuse=1e-3)
    assert fit.area_labels.tolist() == [0, 1, 1, 2]


def test_the_gap_of_coordinate_descent_bounds_its_shortfall():
    y, grid = np.array([1.0, 4, 6, 1, 3, 6]), Graph.grid((2, 3))
    fit = fused_regression(
        None, y, range(6), grid, lam_fuse=2, adaptive=False, solver="cda"
    )
    assert_allclose(fit.area_effects, [3.25, 3.25, 4] * 2)
    assert fit.gap == pytest.approx(0.125)


def test_an_unfinished_solve_warns_and_bounds_its_error(monkeypatch):
    monkeypatch.setattr("fusedprox._regression._joint._MAX_STEPS", 0)
    monkeypatch.setattr("fusedprox._regression._joint._MAX_SEARCHES", 0)
    problem = small_problem() | FIXED | {"adaptive": False}
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        fit = fused_regression(**problem)
    objective = Objective(**problem)
    assert not fit.converged
    assert 1e-3 < objective.at(fit) - objective.minimum() <= fit.gap


@settings(max_examples=15)
@given(st.integers(0, 999), st.integers(-100, 100))
def test_units_coding_and_order_do_not_matter(seed, exponent):
    rng = np.random.default_rng(seed)
    problem = small_problem(seed) | FIXED | {"groups": [0, 0, 0, 1, 1, 2]}
    X, y, areas = problem["X"], problem["y"], problem["areas"]
    expected = fused_regression(**problem).predict(X, areas)
    X = X.copy()
    X[:, :3] = X[:, :3] @ (np.eye(3) + 0.2 * rng.uniform(-1, 1, (3, 3)))
    X = (X + 100) * 10.0 ** rng.integers(-100, 100, 6)
    unit, rows, columns = 10.0**exponent, rng.permutation(240), rng.permutation(6)
    fit = fused_regression(
        X[rows][:, columns],
        y[rows] * unit,
        areas[rows],
        problem["graph"],
        groups=np.array(problem["groups"])[columns],
        **{name: lam * unit**2 for name, lam in FIXED.items()},
    )
    assert_allclose(fit.predict(X[:, columns], areas) / unit, expected, atol=1e-8)


def test_weights_are_copies_and_zero_weights_hide_rows():
    problem = small_problem() | FIXED
    s = np.arange(240) % 3
    repeated = {name: problem[name].repeat(s, 0) for name in ("X", "y", "areas")}
    problem["X"][0, 0] = problem["y"][3] = np.nan
    expected = fused_regression(**problem | repeated)
    for form in np.asarray, sparse.coo_matrix:
        changes = {"X": form(problem["X"]), "sample_weight": s}
        assert_same_fit(fused_regression(**problem | changes), expected)


@pytest.mark.parametrize(
    "form", [sparse.csr_array, sparse.csc_matrix, sparse.lil_array]
)
def test_sparse_covariates(form):
    problem = small_problem()
    X, areas = problem["X"], problem["areas"]
    X[:, 1:][X[:, 1:] < 0.5] = 0
    fit = fused_regression(**problem | {"X": form(X)})
    assert_same_fit(fit, fused_regression(**problem))
    assert_allclose(fit.predict(form(X), areas), fit.predict(X, areas))


def test_names_carry_through():
    problem = small_problem()
    expected = fused_regression(**problem)
    names = np.array(list("lkjihgfedcba"))
    X = pd.DataFrame(problem["X"], columns=list("uvwxyz"))
    areas = pd.Series(names[problem["areas"]], dtype="category")
    graph = Graph(problem["graph"].edges, nodes=names)
    fit = fused_regression(X, problem["y"], areas, graph, groups=X.columns)
    fit = pickle.loads(pickle.dumps(fit))
    assert_same_fit(fit, expected)
    assert fit.selected.tolist() == ["u", "w"]
    assert fit.effect_by_area["j"] == fit.area_effects[2]
    assert fit.label_by_area["a"] == fit.area_labels[11]
    assert_allclose(fit.predict(X, areas), expected.predict(X.values, problem["areas"]))
    lines = [line.split() for line in fit.summary().splitlines()]
    assert ["u", "u", f"{fit.coef[0]:.6g}"] in lines
    assert ["v", "v", "dropped"] in lines
    assert "f, e, d, c, ..." in fit.summary()
    assert len(repr(fit)) < 120
    for form in pd.DataFrame, pa.table:
        with pytest.raises(ValueError, match="columns of the fit"):
            fit.predict(form(X.iloc[:, ::-1]), areas)
    with pytest.raises(ValueError, match="X must have 6 columns"):
        fit.predict(None, areas)
    with pytest.raises(ValueError, match=r"areas has unknown labels, 'z'.*'l', 'k'"):
        fit.predict(X[:1], ["z"])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"areas": np.arange(240) % 13}, "areas has unknown labels, 12.*0 to 11"),
        ({"areas": np.arange(240) % 12 - 1}, "areas has unknown labels, -1"),
        ({"areas": np.full(240, 0.5)}, "areas has unknown labels, 0.5"),
        ({"areas": np.full(240, np.nan)}, "areas has NaN"),
        ({"areas": np.ma.masked_equal(np.arange(240) % 12, 3)}, "areas .*masked"),
        ({"areas": np.zeros((240, 1), int)}, "areas must be 1-D"),
        ({"graph": Graph.chain(12).edges + 1}, "graph has node index 12.*1-based"),
        ({"graph": [(j, j + 1) for j in range(1, 12)]}, "1-based"),
        ({"groups": [0, 1]}, "groups must have a label for each of X's 6"),
        ({"groups": [0, 1, 2, 3, 4, None]}, "groups .*missing"),
        ({"sample_weight": np.zeros(240)}, "at least one row"),
        ({"X": None, "y": [], "areas": []}, "at least one row"),
        ({"X": sparse.eye_array(240) * np.inf}, "X must be finite"),
        ({"X": sparse.csr_array((240, 10**6))}, "GiB"),
        ({"y": 1e140 * np.arange(240), "sample_weight": [1e100] * 240}, "overflow"),
        ({"y": 1e-170 * np.arange(240)}, "underflow"),
        ({"X": 1e-170 * np.arange(240)}, "underflow"),
        ({"lam_fuse": []}, "lam_fuse must have at least one"),
        ({"adaptive": "no"}, "adaptive must be one of"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(ValueError, match=message):
        fused_regression(**small_problem() | changes)


@pytest.mark.parametrize("form", [set, dict.fromkeys])
def test_groups_must_be_in_order(form):
    with pytest.raises(TypeError, match="groups must be a sequence"):
        fused_regression(**small_problem(), groups=form("uvwxyz"))


def test_large_factorisations_leave_the_caller_free_for_ctrl_c(monkeypatch):
    problem = small_problem() | FIXED | {"groups": [0, 0, 1, 2, 2, 3]}
    problem["X"][:, 1] = problem["areas"] % 5
    problem["X"][:, 3] = problem["X"][:, 2] + 1e-3 * problem["X"][:, 3]
    expected, callers = fused_regression(**problem), set()

    def spy(function, *arguments, **keywords):
        callers.add(threading.current_thread())
        return function(*arguments, **keywords)

    for name in "eigh", "svd", "solve", "lstsq":
        monkeypatch.setattr(np.linalg, name, partial(spy, getattr(np.linalg, name)))
    monkeypatch.setattr("fusedprox._runtime._interruptible._LARGE_SIZE", 0)
    assert_same_fit(fused_regression(**problem), expected, atol=0)
    assert callers
    assert threading.current_thread() not in callers


@pytest.mark.parametrize("seed", range(6))
def test_columns_at_the_edge_of_resolution_predict_as_reported(seed):
    rng = np.random.default_rng(seed)
    problem = small_problem(seed, n=100, p=8)
    X, y, areas = problem["X"], problem["y"], problem["areas"]
    X[:, 3:] = X[:, :1] + X[:, 3:] * [1e-6, 1e-6, 2e-6, 1e-5, 1e-4]
    groups = [0, 1, 2, *rng.permutation([3, 3, 3, 4, 4])]
    fit = fused_regression(**problem, groups=groups, **FIXED, adaptive=False)
    assert fit.rss == pytest.approx(np.sum((y - fit.predict(X, areas)) ** 2), rel=1e-3)


def test_a_fit_that_rests_on_what_counts_as_zero_warns(monkeypatch):
    # A coarse resolution loses as much from ordinary coefficients as 1e-6 from huge.
    monkeypatch.setattr("fusedprox._regression._reduced._RESOLUTION", 0.3)
    problem = small_problem()
    problem["X"][:, 1] = problem["X"][:, 0] + 0.3 * problem["X"][:, 1]
    problem["X"][:, 3] = problem["X"][:, 1]
    with pytest.warns(ConvergenceWarning, match="nearly collinear"):
        fit = fused_regression(**problem, **FIXED, adaptive=False)
    assert not fit.converged
