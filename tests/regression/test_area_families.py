"""Area regression for counts, proportions and positive responses."""

import cvxpy as cp
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.special import expit
from sklearn.utils.estimator_checks import parametrize_with_checks

from fusedprox import ConvergenceWarning, Graph, fused_regression, prox_tv_graph
from fusedprox._regression._tuning import Tuner
from fusedprox.estimators import FusedAreaRegressor

KAPPA = 0.4
FAMILIES = {
    "poisson": sm.families.Poisson(),
    "binomial": sm.families.Binomial(),
    "gamma": sm.families.Gamma(sm.families.links.Log()),
    "negative_binomial": sm.families.NegativeBinomial(alpha=KAPPA),
}
every_family = pytest.mark.parametrize("family", FAMILIES)


def problem(family, n=240, seed=0, shape=(3, 4), step=1.0):
    """Return the arguments of a fit with two regions, and one useful column of four."""
    rng, graph = np.random.default_rng(seed), Graph.grid(shape)
    areas, exposure = np.arange(n) % graph.n_nodes, rng.integers(5, 40, n)
    X = rng.normal(size=(n, 4)) + rng.normal(size=(n, 1))
    eta = 0.4 * X[:, 0] + step * (areas >= graph.n_nodes // 2) - 1
    mean = exposure * np.exp(eta)
    y = {
        "poisson": rng.poisson(mean),
        "binomial": rng.binomial(exposure, expit(eta)),
        "gamma": rng.gamma(5, mean / 5),
        "negative_binomial": rng.poisson(rng.gamma(1 / KAPPA, KAPPA * mean)),
    }[family]
    rows = {"X": X, "y": y, "areas": areas, "exposure": exposure}
    return rows | {"graph": graph, "family": family}


def with_kappa(arguments):
    is_needed = arguments["family"] == "negative_binomial"
    return arguments | {"dispersion": KAPPA if is_needed else None}


def penalised_problem(family, lam_group):
    """Return a fit's arguments, and CVXPY's objective, minimum and coefficients."""
    arguments = with_kappa(problem(family, 72))
    X, y, areas, e, graph = map(arguments.get, ("X", "y", "areas", "exposure", "graph"))
    s, groups = np.arange(72) % 5 / 2, [[0, 1], [2], [3]]
    coef, effects = cp.Variable(4), cp.Variable(12)
    eta = X @ coef + effects[areas]
    losses = {
        "poisson": lambda: cp.multiply(e, cp.exp(eta)) - cp.multiply(y, eta),
        "binomial": lambda: cp.multiply(e, cp.logistic(eta)) - cp.multiply(y, eta),
        "gamma": lambda: cp.multiply(y / e, cp.exp(-eta)) + eta,
        "negative_binomial": lambda: (
            cp.multiply(y + 1 / KAPPA, cp.logistic(eta + np.log(KAPPA * e)))
            - cp.multiply(y, eta)
        ),
    }[family]()
    centred = np.sqrt(s)[:, None] * (X - np.average(X, axis=0, weights=s))
    cost = (
        s @ losses
        + lam_group * sum(cp.norm(centred[:, g] @ coef[g]) for g in groups)
        + 0.8 * cp.norm1(effects[graph.edges[:, 0]] - effects[graph.edges[:, 1]])
    )

    def objective(fit):
        coef.value, effects.value = fit.coef, fit.area_effects
        return cost.value

    options = {"lam_group": lam_group, "lam_fuse": 0.8, "adaptive": False}
    arguments |= options | {"groups": list("aabc"), "sample_weight": s}
    least = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    return arguments, objective, least, coef.value


@every_family
def test_against_cvxpy(family):
    arguments, objective, least, coef = penalised_problem(family, 1.5)
    for form in (np.asarray, sparse.csr_array):
        fit = fused_regression(**arguments | {"X": form(arguments["X"])})
        assert objective(fit) <= least + 1e-7 * abs(least)
        assert_allclose(fit.coef, coef, atol=1e-3)
        assert fit.gap <= 1e-9 * fit.deviance / (1 - fit.r_squared)


@every_family
@pytest.mark.parametrize("lam_group", [0, 1.5])
def test_the_gap_bounds_the_error_of_an_unfinished_fit(family, lam_group, monkeypatch):
    arguments, objective, least, _ = penalised_problem(family, lam_group)
    arguments["dispersion"] = KAPPA
    for newton_steps, inner_steps in (1, 300), (2, 300), (1, 0), (2, 1):
        monkeypatch.setattr("fusedprox._regression._newton._MAX_STEPS", newton_steps)
        monkeypatch.setattr("fusedprox._regression._joint._MAX_STEPS", inner_steps)
        with pytest.warns(ConvergenceWarning, match="duality gap"):
            fit = fused_regression(**arguments)
        assert objective(fit) - least <= fit.gap < np.inf


def test_the_gap_closes_where_curvatures_are_damped():
    arguments = problem("gamma", 1200)
    arguments["y"] *= np.random.default_rng(0).gamma(0.1, 10, 1200)
    fit = fused_regression(**arguments)
    assert fit.gap <= 1e-9 * fit.deviance / (1 - fit.r_squared)


@every_family
def test_without_penalties_it_is_statsmodels_fit(family):
    arguments = with_kappa(problem(family))
    X, y, areas, e = map(arguments.get, ("X", "y", "areas", "exposure"))
    fit = fused_regression(**arguments, lam_group=0, lam_fuse=0)
    design = fit.design(X, areas)
    if family == "binomial":
        model = sm.GLM(np.column_stack([y, e - y]), design, FAMILIES[family])
    else:
        model = sm.GLM(y, design, FAMILIES[family], exposure=e)
    plain = model.fit(tol=1e-13)
    assert_allclose(np.append(fit.coef, fit.area_effects), plain.params, atol=1e-6)
    assert_allclose(fit.deviance, plain.deviance, rtol=1e-8)
    means = plain.fittedvalues * (e if family == "binomial" else 1)
    assert_allclose(fit.predict(X, areas, exposure=e), means, rtol=1e-5)
    assert_allclose(fit.predict(X, areas, exposure=2), 2 * means / e, rtol=1e-5)
    if family != "negative_binomial":
        assert_allclose(fit.r_squared, 1 - plain.deviance / plain.null_deviance, 1e-6)
        floor = 0 if family == "gamma" else 1
        pearson = max(plain.pearson_chi2 / plain.df_resid, floor)
        assert_allclose(fit.dispersion, pearson, rtol=0.02)


@settings(max_examples=25)
@given(st.integers(0, 10**6))
def test_without_covariates_the_rates_are_the_operators(seed):
    rng, graph = np.random.default_rng(seed), Graph.grid((3, 3))
    exposure, lam = 10 ** rng.uniform(-1, 3, 9), 10 ** rng.uniform(-1, 2)
    y = rng.poisson(exposure * rng.choice([0, 0.01, 1], 9)) + (np.arange(9) == 0)
    options = {"family": "poisson", "exposure": exposure, "adaptive": False}
    fit = fused_regression(None, y, np.arange(9), graph, lam_fuse=lam, **options)
    rates = prox_tv_graph(y / exposure, graph, lam, sample_weight=exposure)
    assert_allclose(np.exp(fit.area_effects), rates, rtol=1e-4)


@every_family
@pytest.mark.parametrize("solver", ["exact", "cda"])
def test_tuning_finds_the_column_and_the_regions(family, solver):
    arguments = problem(family, 1200)
    fit = fused_regression(**arguments, solver=solver)
    assert fit.selected.tolist() == [0]
    assert_array_equal(fit.area_labels, np.arange(12) >= 6)
    expected = {"gamma": 0.2, "negative_binomial": KAPPA}.get(family, 1)
    assert_allclose(fit.dispersion, expected, rtol=0.2)
    cold = fused_regression(**arguments, lam_group=fit.lam_group, lam_fuse=fit.lam_fuse)
    assert_allclose(fit.area_effects, cold.area_effects, atol=1e-6)
    scale = 1 if family == "negative_binomial" else fit.dispersion
    assert_allclose(fit.score, fit.deviance / scale + 3 * np.log(1200))
    word = {"binomial": "odds", "gamma": "mean"}.get(family, "rate")
    assert f"{word} ratio" in fit.summary()
    assert f"{np.exp(fit.coef[0]):.6g}" in fit.summary()
    assert fit.design(arguments["X"], arguments["areas"]).shape == (1200, 3)


@pytest.mark.parametrize("n", [100, 1000])
def test_overdispersion_is_not_taken_for_regions(n):
    arguments = problem("negative_binomial", n, shape=(10, 10), step=0)
    arguments |= {"family": "poisson", "adaptive": False}
    assert fused_regression(**arguments).n_regions <= 2
    assert fused_regression(**arguments, dispersion=1).n_regions > 2


@pytest.mark.parametrize("family", ["gamma", "negative_binomial"])
def test_the_dispersion_with_one_row_an_area(family):
    fit = fused_regression(**problem(family, 400, shape=(20, 20)), adaptive=False)
    assert 0.7 < fit.dispersion / (0.2 if family == "gamma" else KAPPA) < 1.8
    assert 2 <= fit.n_regions < 30


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative_binomial"])
def test_areas_without_events_or_exposure(family):
    arguments = problem(family)
    areas = arguments["areas"]
    arguments["y"][areas < 2] = arguments["exposure"][areas == 1] = 0
    fit = fused_regression(**arguments)
    assert fit.n_samples == 220
    assert -12 < fit.area_effects[0] < -3
    with pytest.warns(UserWarning, match="means of 20 rows tend to zero"):
        free = fused_regression(**arguments, lam_group=0, lam_fuse=0)
    assert free.area_effects[0] < -15


@pytest.mark.filterwarnings("error")
def test_separable_classes_warn_unless_a_penalty_holds_them():
    arguments = problem("binomial")
    arguments |= {"y": arguments["X"][:, 0] > 0, "exposure": None, "adaptive": False}
    assert abs(fused_regression(**arguments, lam_group=1, lam_fuse=1).coef).max() < 10
    with pytest.warns(UserWarning, match="separate the classes"):
        fused_regression(**arguments, lam_group=0, lam_fuse=1)


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_rates_weighted_by_their_exposures_are_tuned_as_counts_are(family):
    arguments = problem(family, step=0.3)
    y, e = arguments["y"], arguments["exposure"]
    counts = fused_regression(**arguments)
    rates = arguments | {"y": y / e, "exposure": None, "sample_weight": e}
    fit = fused_regression(**rates)
    assert fit.dispersion == pytest.approx(counts.dispersion)
    assert fit.selected.tolist() == counts.selected.tolist() == [0]
    assert_array_equal(fit.area_labels, counts.area_labels)
    assert fit.n_regions > 1


def test_the_tuning_of_a_response_that_is_no_count_ignores_its_units():
    arguments = problem("gamma") | {"family": "poisson"}
    fit = fused_regression(**arguments)
    small = fused_regression(**arguments | {"y": 1e-6 * arguments["y"]})
    assert_allclose(small.coef, fit.coef, atol=1e-6)
    assert_allclose(small.dispersion, 1e-6 * fit.dispersion)


def test_tiny_rates_and_a_tiny_kappa_change_nothing():
    arguments = problem("poisson")
    fit = fused_regression(**arguments, dispersion=1)
    others = [{"exposure": 1e120 * arguments["exposure"], "dispersion": 1}] + [
        {"family": "negative_binomial", "dispersion": kappa}
        for kappa in (1e-99, 5e-324)
    ]
    for other in others:
        assert_allclose(fused_regression(**arguments | other).coef, fit.coef, atol=1e-8)


def test_a_predictor_that_would_overflow():
    arguments = problem("poisson")
    arguments["X"][0], arguments["y"][0] = 1e4, 0
    fit = fused_regression(**arguments)
    assert fit.converged
    assert np.isfinite(fit.deviance)
    assert fit.predict(1e9 * np.sign([fit.coef]), [0]) == np.inf


@pytest.mark.parametrize("lams", [(np.inf, np.inf), (1e300, 1e300), (None, None)])
def test_one_rate_everywhere(lams):
    arguments = problem("poisson")
    if lams[0] is None:
        arguments["y"] = 0.3 * arguments["exposure"]
    fit = fused_regression(**arguments, lam_group=lams[0], lam_fuse=lams[1])
    assert not fit.coef.any()
    rate = arguments["y"].sum() / arguments["exposure"].sum()
    assert_allclose(np.exp(fit.area_effects), rate)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "gaussian"}, "exposure needs a family"),
        ({"family": "normal"}, "family must be one of"),
        ({"y": [0, 0, 0]}, "no events"),
        ({"y": [1, -1, 0]}, "y >= 0"),
        ({"family": "gamma"}, "y > 0"),
        ({"family": "binomial", "y": [3, 0, 1]}, "more successes than trials"),
        ({"family": "binomial", "y": [2, 2, 2]}, "only successes"),
        ({"exposure": [0, 1, 1]}, "y must be 0 where"),
        ({"exposure": [1, -1, 1]}, "non-negative"),
        ({"exposure": [1, np.nan, 1]}, "exposure"),
        ({"exposure": [1, 1]}, "exposure must have shape"),
        ({"dispersion": 0}, "dispersion must be above 0"),
    ],
)
def test_bad_input(options, message):
    valid = {"y": [1, 0, 2], "family": "poisson", "exposure": 2}
    with pytest.raises(ValueError, match=message):
        fused_regression(None, areas=[0, 1, 2], graph=Graph.chain(3), **valid | options)


def as_frame(arguments):
    frame = pd.DataFrame(arguments["X"], columns=list("abcd"))
    return frame.assign(people=arguments["exposure"], town=arguments["areas"])


@every_family
def test_the_estimator_takes_a_column_of_exposures(family):
    arguments = problem(family)
    fit, frame = fused_regression(**arguments), as_frame(arguments)
    expected = fit.predict(arguments["X"], frame["town"], exposure=frame["people"])
    array = frame.to_numpy()
    for X, area, exposure in (frame, "town", "people"), (array, 5, -2):
        model = FusedAreaRegressor(arguments["graph"], area, family=family)
        model.set_params(exposure=exposure).fit(X, arguments["y"])
        assert_allclose(model.predict(X), expected, rtol=1e-8)


@parametrize_with_checks(
    [FusedAreaRegressor(family="poisson", alpha_group=1e-3, adaptive=False)]
)
def test_estimator_checks(estimator, check):
    check(estimator)


def test_lazy_rows_are_read_once_a_newton_step(monkeypatch):
    arguments, reads, steps = problem("poisson"), [], []
    solve = Tuner.fit
    monkeypatch.setattr(Tuner, "fit", lambda *given: steps.append(1) or solve(*given))
    X = da.from_array(arguments["X"], chunks=-1)
    X = X.map_blocks(lambda block: reads.append(1) or block, meta=X._meta)
    with dask.config.set(scheduler="synchronous"):
        fused_regression(**arguments | {"X": X}, lam_group=1, lam_fuse=1)
    # One more pass summarises the rows, and the certificate takes the place of a step.
    assert 3 < len(reads) <= len(steps) + 1


@pytest.mark.process
@pytest.mark.usefixtures("dask_client")
def test_on_a_cluster_it_is_the_fit_in_memory():
    arguments = problem("negative_binomial")
    expected = fused_regression(**arguments)
    names = "X", "y", "areas", "exposure"
    lazy = {name: da.from_array(arguments[name], chunks=100) for name in names}
    fit = fused_regression(**arguments | lazy)
    assert_allclose(fit.coef, expected.coef, atol=1e-9)
    assert_allclose(fit.area_effects, expected.area_effects, atol=1e-9)
    means = fit.predict(lazy["X"], lazy["areas"], exposure=lazy["exposure"]).compute()

    frame = dd.from_pandas(as_frame(arguments).assign(y=arguments["y"]), npartitions=2)
    model = FusedAreaRegressor(arguments["graph"], "town", family=fit.family)
    model.set_params(exposure="people").fit(frame.drop(columns="y"), frame["y"])
    assert_allclose(model.predict(as_frame(arguments)), means, rtol=1e-8)
