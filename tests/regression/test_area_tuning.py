"""How fused_regression chooses its penalties."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import ConvergenceWarning, Graph, fused_regression
from fusedprox._regression._tuning import Tuner

from support.area_regression import least_squares, small_problem

FORMULAS = {
    "egcv": lambda rss, df, n: rss / n / (1 - df / n) ** np.log(n),
    "gcv": lambda rss, df, n: rss / n / (1 - df / n) ** 2,
    "aic": lambda rss, df, n: n * np.log(rss / n) + 2 * df,
    "bic": lambda rss, df, n: n * np.log(rss / n) + np.log(n) * df,
}


def curve(fit, penalty, number):
    scores = fit.scores
    return scores[(scores["penalty"] == penalty) & (scores["round"] == number)]


@pytest.mark.parametrize("solver", ["exact", "cda"])
def test_finds_the_true_variables_and_regions(solver):
    fit = fused_regression(**small_problem(n=6000), solver=solver)
    assert fit.selected.tolist() == [0, 2]
    assert fit.area_labels.tolist() == [0] * 6 + [1] * 6
    assert len(fit.scores) == 200 * fit.n_iter
    for penalty, lam in ("group", fit.lam_group), ("fuse", fit.lam_fuse):
        last = curve(fit, penalty, fit.n_iter)
        assert lam == last["lam"][last["score"].argmin()]
        assert_allclose(last["lam"][1:] / last["lam"][:-1], 0.75)


def test_pure_noise_gives_one_region_and_no_variable():
    problem = small_problem(n=6000)
    fit = fused_regression(
        **problem | {"y": np.random.default_rng(5).normal(size=6000)}
    )
    assert (len(fit.selected), fit.n_regions) == (0, 1)


def test_noiseless_data_gives_the_true_model():
    problem = small_problem()
    problem["y"] = 2 * problem["X"][:, 1] + (problem["areas"] >= 4)
    fit = fused_regression(**problem)
    assert (fit.selected.tolist(), fit.n_regions) == ([1], 2)
    assert fit.coef[1] == pytest.approx(2)


def test_one_row_an_area_is_smoothed_despite_ties():
    truth = np.repeat([0, 5], 50)
    y = np.round(truth + np.random.default_rng(0).normal(size=100))
    fit = fused_regression(None, y, range(100), Graph.grid((10, 10)))
    assert np.std(fit.area_effects - truth) < 0.5


@pytest.mark.parametrize("criterion", FORMULAS)
def test_the_path_of_effects_equals_cold_fits(criterion):
    problem = small_problem() | {"X": None, "criterion": criterion}
    for record in curve(fused_regression(**problem), "fuse", 1)[:70:5]:
        cold = fused_regression(**problem, lam_fuse=record["lam"])
        rss = np.sum((problem["y"] - cold.predict(None, problem["areas"])) ** 2)
        assert record["df"] == len(np.unique(cold.area_effects))
        assert record["score"] == pytest.approx(FORMULAS[criterion](rss, cold.df, 240))
        assert record["score"] == pytest.approx(cold.score)


def test_the_path_of_coefficients_equals_cold_fits():
    # With one area, holding its effect still costs the centred columns nothing.
    problem = small_problem(shape=(1,)) | {"groups": [0, 0, 1, 2, 2, 3]}
    records = curve(fused_regression(**problem), "group", 1)
    assert records["df"][0] == 1 < records["df"][2]
    for record in records[:60:6]:
        cold = fused_regression(**problem, lam_group=record["lam"], lam_fuse=0)
        assert record["df"] == np.count_nonzero(cold.coef) + 1
        assert record["score"] == pytest.approx(cold.score)


def test_a_tuned_fit_repeats_and_is_the_minimiser_at_its_pair():
    problem = small_problem()
    fit, again = fused_regression(**problem), fused_regression(**problem)
    assert_array_equal(fit.scores, again.scores)
    assert_array_equal(fit.area_effects, again.area_effects)
    cold = fused_regression(**problem, lam_group=fit.lam_group, lam_fuse=fit.lam_fuse)
    assert_allclose(fit.coef, cold.coef, atol=1e-10)
    assert_allclose(fit.area_effects, cold.area_effects, atol=1e-10)
    assert len(cold.scores) == cold.n_iter == 0


@pytest.mark.parametrize(
    ("given", "tuned"), [("lam_group", "lam_fuse"), ("lam_fuse", "lam_group")]
)
def test_given_penalties_and_grids(given, tuned):
    problem = small_problem()
    fit = fused_regression(**problem, **{given: 0.7})
    assert getattr(fit, given) == 0.7
    assert len(curve(fit, tuned[4:], 1)) == 100
    best = getattr(fit, tuned)
    for grid in [best], [1e9, best, 0, best]:
        other = fused_regression(**problem, **{given: [0.7], tuned: grid})
        assert getattr(other, tuned) == best
        assert_allclose(other.coef, fit.coef, atol=1e-10)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("huge", [1e6, 1e8, 1e10])
def test_a_huge_step_does_not_hide_a_small_one(huge):
    areas = np.arange(600) % 6
    y = np.array([0, 0, 1, 1, huge, huge])[areas]
    y += np.random.default_rng(0).normal(size=600)
    fit = fused_regression(None, y, areas, Graph.chain(6))
    assert fit.area_labels.tolist() == [0, 0, 1, 1, 2, 2]
    assert len(curve(fit, "fuse", 1)) == 200


@pytest.mark.filterwarnings("error")
def test_a_huge_coefficient_does_not_hide_a_small_one():
    problem = small_problem(n=6000)
    problem["y"] += 1e6 * problem["X"][:, 4]
    assert fused_regression(**problem).selected.tolist() == [0, 2, 4]


@pytest.mark.filterwarnings("error")
def test_the_top_of_an_automatic_grid_is_not_reported():
    # The best round of this cycle chose its top, which the joint solve did not fuse.
    X = [
        [2.2, 0.8, 0.8, -0.2, 0.8, 1.9, 0.5, 1.9, 1.8, 0.7, 1.3, -2],
        [0, -0.5, -0.1, -0.1, 0.3, 1, -0.6, -0.7, 0.3, -1.3, -0.8, 0],
        [-0.9, -0.1, -0.4, 2.4, 0.5, 2.4, 0.5, -0.7, 0.2, -0.8, -0.1, -1.2],
    ]
    y, areas = np.eye(12)[10], [10, 5, 4, 4, 8, 8, 7, 10, 11, 0, 8, 3]
    options = {"family": "binomial", "exposure": 2, "adaptive": False}
    fit = fused_regression(np.transpose(X), y, areas, Graph.grid((3, 4)), **options)
    tried = fit.scores[fit.scores["penalty"] == "fuse"]
    assert fit.converged
    assert tried["lam"].max() > fit.lam_fuse


def test_a_cycle_ends_at_its_best_member(monkeypatch):
    tune, grids = Tuner._tune_effects, itertools.cycle([1.0, 1e9])
    monkeypatch.setattr(
        Tuner,
        "_tune_effects",
        lambda self, theta, grid: tune(self, theta, np.array([next(grids)])),
    )
    fit = fused_regression(**small_problem())
    assert (fit.lam_fuse, fit.converged) == (1, True)
    assert fit.n_iter < 10


def test_rounds_that_run_out_warn(monkeypatch):
    monkeypatch.setattr("fusedprox._regression._area.MAX_ROUNDS", 1)
    with pytest.warns(ConvergenceWarning, match="did not settle"):
        assert not fused_regression(**small_problem()).converged


def test_tuning_beats_least_squares():
    problem = small_problem()
    truth = 3.0 * (np.arange(12) >= 6)
    errors = fused_regression(**problem).area_effects - truth
    assert np.linalg.norm(errors) < np.linalg.norm(least_squares(**problem)[1] - truth)


def test_progress_bar(capsys):
    fused_regression(**small_problem(), progress=True)
    assert "Rounds of tuning" in capsys.readouterr().err
