"""`trend_filter` against exact arithmetic, the path solver and its own definition."""

import datetime
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import (
    ConvergenceWarning,
    generalized_lasso_path,
    trend_filter,
    trend_filtering_matrix,
)

from support.campaigns.signals import check_trend, draw_trend
from support.signals import exact_trend

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
every_order = pytest.mark.parametrize("order", range(4))


def doppler(n):
    clean = np.sin(4 / (np.linspace(0, 1, n) + 0.15))
    return clean, clean + np.random.default_rng(0).normal(0, 0.2, n)


def test_right_value():
    fit = trend_filter([0, 1, 2, 3, 2, 1, 0], 0.5)
    assert_allclose(fit.fitted, np.array([9, 54, 99, 144, 99, 54, 9]) / 52, rtol=1e-14)
    assert fit.knots.tolist() == [3]
    assert fit.objective == pytest.approx(97 / 104)
    assert_allclose(fit.predict([-1, 2.5, 8]), np.array([-36, 121.5, -81]) / 52)


@given(st.integers(10**6, 10**7))
def test_the_dual_certifies_the_fit(seed):
    check_trend(**draw_trend(np.random.default_rng(seed)))


@pytest.mark.parametrize("offset", [0, 0.3, 5, 1000])
def test_levels_that_tie_have_no_knot_between_them(offset):
    y = offset + np.array([-1, 1, 1.1, 0.4, -0.8])
    fit = trend_filter(y, 0.05, order=0)
    assert_allclose(fit.fitted, offset + np.array([-0.95, 1, 1, 0.4, -0.75]), 1e-14)
    assert fit.knots.tolist() == [1, 3, 4]


def test_a_tie_is_no_degree_of_freedom():
    y = np.r_[np.full(5, -1), 1, 1.1, np.full(5, -0.8)]
    fit = trend_filter(y, 0.05, order=0)
    assert fit.knots.tolist() == [5, 7]
    assert_allclose(fit.scores, 12 * np.log(0.011 / 12) + 3 * np.log(12))


def test_a_tie_that_rounds_the_wrong_way_leaves_no_gap():
    fit = trend_filter([0, 0.2, 0.6, 0.3, 0.9, 0.3], 0.3, order=0)
    assert_allclose(fit.fitted, [0.25, 0.25, 0.45, 0.45, 0.45, 0.45], 1e-14)
    assert fit.knots.tolist() == [2]
    assert fit.gap <= 1e-14 * fit.objective


def test_negligible_steps_that_add_up_to_a_slope_stay():
    y = np.r_[1e-15 * np.arange(1000), np.linspace(1, 2, 2000)]
    fit = trend_filter(y, 1e-16, order=0)
    assert_allclose(fit.fitted, y, rtol=0, atol=1e-15)
    assert_array_equal(fit.knots, np.flatnonzero(np.diff(fit.fitted)) + 1)


@every_order
def test_agrees_with_the_path_solver(order):
    y = doppler(60)[1]
    positions = np.random.default_rng(1).uniform(0.3, 2, 60).cumsum()
    D = trend_filtering_matrix(60, order, positions=positions)
    path = generalized_lasso_path(y, D)
    for lam in (0.01, 0.5, 30):
        fit, x = trend_filter(y, lam, order=order, positions=positions), path.at(lam)
        assert_allclose(fit.fitted, x, atol=1e-7)
        objective = np.sum((x - y) ** 2) / 2 + lam * abs(D @ x).sum()
        assert fit.objective == pytest.approx(objective, rel=1e-7)
        rows = np.flatnonzero(abs(D @ x) > 1e-8)
        assert_array_equal(fit.knots, positions[rows + max(order, 1)])


@pytest.mark.parametrize(
    ("n", "order", "lam"), [(10**5, 1, 5e10), (10**5, 2, 1e14), (30_000, 3, 3e14)]
)
def test_long_series_against_exact_arithmetic(n, order, lam):
    y = np.round(1000 * doppler(n)[1])
    fit = trend_filter(y, lam, order=order)
    rows = fit.knots - order
    signs = np.sign(np.diff(fit.fitted, order + 1)[rows])
    x, jumps, dual = exact_trend(y, order, rows, signs, lam)
    assert len(rows) >= 2
    assert np.all(jumps * signs > 0)
    assert abs(dual).max() <= lam * (1 + 1e-11)
    assert_allclose(fit.fitted, x, rtol=0, atol=1e-9)
    assert 0 <= fit.gap <= 1e-11 * fit.objective


def test_nearly_dependent_knots_do_not_stall_a_grid():
    y = doppler(20_000)[1]
    top = trend_filter(y, np.inf, order=3)
    lams = np.geomspace(5e12, 5e7, 12)
    for k in (6, 12):
        with pytest.warns(UserWarning, match="smallest"):
            fit = trend_filter(y, lams[:k], order=3)
        assert fit.gap <= 1e-10 * fit.objective < 1e-10 * top.objective


def test_a_loose_tol_has_a_gap_that_bounds_its_error():
    y = doppler(2000)[1]
    loose, tight = (trend_filter(y, 300, tol=tol) for tol in (0.1, 1e-12))
    assert 0 < loose.objective - tight.objective <= loose.gap


def test_a_large_gap_gets_a_warning(monkeypatch):
    monkeypatch.setattr("fusedprox._signals._trend._ACCURATE", -1.0)
    monkeypatch.setattr("fusedprox._signals._trend._EPSILON", 1e-300)
    with pytest.warns(ConvergenceWarning, match="duality gap"):
        trend_filter(doppler(500)[1], 50, order=2, tol=0)


@every_order
@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_the_chosen_lam_recovers_the_signal(order, criterion):
    clean, y = doppler(1000)
    fit = trend_filter(y, order=order, criterion=criterion)
    assert np.std(fit.fitted - clean) < 0.1
    assert fit.lam == fit.lams[fit.scores.argmin()]
    assert_allclose(fit.fitted, trend_filter(y, fit.lam, order=order).fitted, atol=1e-9)


def test_scores_follow_their_definitions_in_the_order_of_the_grid():
    y, lams = 50 * doppler(200)[1], [30, 3000, 1, 300]
    bic, cv = [], []
    for lam in lams:
        fit = trend_filter(y, lam)
        df = len(fit.knots) + 2
        score = 200 * np.log(np.mean((y - fit.fitted) ** 2)) + df * np.log(200)
        bic.append(score if df <= 100 else np.inf)
        errors = []
        for fold in range(5):
            held = np.isin(range(200), range(1 + fold, 199, 5))
            x = trend_filter(np.where(held, np.nan, y), lam * np.mean(~held)).fitted
            errors.extend((x - y)[held])
        cv.append(np.mean(np.square(errors)))
    assert bic[2] == np.inf
    assert_allclose(trend_filter(y, lams).scores, bic)
    assert_allclose(trend_filter(y, lams, criterion="cv").scores, cv)


def test_the_grid_goes_on_through_a_plateau_to_find_a_season():
    t = np.arange(3000)
    clean = t / 100 + np.sin(t / 10)
    fit = trend_filter(clean + np.random.default_rng(0).normal(0, 0.1, 3000), order=2)
    assert np.std(fit.fitted - clean) < 0.1


def test_a_criterion_that_never_turns_gets_a_warning():
    with pytest.warns(UserWarning, match="still falling"):
        trend_filter(np.sin(np.arange(200) / 5))


@every_order
def test_polynomials_have_no_knots_and_extend_for_ever(order):
    polynomial = np.polynomial.Polynomial([0.1, 0.3, -0.02, 0.001][: order + 1])
    for lam in (None, 0, 1):
        fit = trend_filter(polynomial(np.arange(50.0)), lam, order=order)
        assert len(fit.knots) == 0
        where = np.array([[-1e4, 0.5], [48.25, 1e4]])
        assert_allclose(fit.predict(where), polynomial(where), rtol=1e-10)


@every_order
def test_predict_is_the_falling_factorial_interpolation(order):
    positions = np.random.default_rng(1).uniform(0.3, 2, 40).cumsum()
    fit = trend_filter(doppler(40)[1], 0.2, order=order, positions=positions)
    assert_allclose(fit.predict(positions), fit.fitted, atol=1e-12)
    for i in range(max(order, 1), 40):
        near = slice(i - order, i + 1) if order else slice(i - 1, i)
        local = np.polyfit(positions[near] - positions[i], fit.fitted[near], order)
        assert fit.predict(positions[i] - 0.1) == pytest.approx(np.polyval(local, -0.1))


@every_order
def test_gaps_ties_and_order_of_the_rows(order):
    rng = np.random.default_rng(0)
    positions, y = rng.integers(0, 40, 100), rng.normal(size=100)
    weights = rng.uniform(0.5, 2, 100)
    y[positions % 7 == 0] = np.nan
    fit = trend_filter(y, 0.5, order=order, positions=positions, sample_weight=weights)
    seen = ~np.isnan(y)
    distinct, group = np.unique(positions[seen], return_inverse=True)
    totals = np.bincount(group, weights[seen])
    means = np.bincount(group, (weights * y)[seen]) / totals
    pooled = trend_filter(
        means, 0.5, order=order, positions=distinct, sample_weight=totals
    )
    assert_allclose(fit.fitted, pooled.predict(positions), atol=1e-10)
    assert_array_equal(fit.knots, pooled.knots)
    within = weights[seen] @ (y[seen] - means[group]) ** 2 / 2
    assert fit.objective == pytest.approx(pooled.objective + within)


@pytest.mark.parametrize(
    "as_dates",
    [
        lambda index: index,
        lambda index: index.to_numpy("M8[D]"),
        lambda index: list(index.date),
        lambda index: pd.Series(index.tz_localize("UTC")),
        lambda index: index - index[0],
        lambda index: index.to_period("D"),
    ],
)
def test_dates_count_in_days(as_dates):
    days = np.array([0, 1, 2, 5, 6, 7, 8, 12, 13, 20])
    y = abs(days - 7.0)
    dates = as_dates(pd.Timestamp("2020-02-25") + pd.to_timedelta(days, "D"))
    fit = pickle.loads(pickle.dumps(trend_filter(y, 0.5, positions=dates)))
    plain = trend_filter(y, 0.5, positions=days)
    assert_array_equal(fit.fitted, plain.fitted)
    assert list(fit.knots) == list(np.asarray(dates)[np.isin(days, plain.knots)])
    assert_allclose(fit.predict(dates), fit.fitted)
    assert fit.predict(dates[3]) == pytest.approx(fit.fitted[3])
    with pytest.raises(TypeError, match="as they were in the fit"):
        fit.predict([1.5])


def test_a_fit_to_numbers_refuses_dates():
    with pytest.raises(TypeError, match="positions must hold real numbers"):
        trend_filter([1, 2, 4], 1).predict([datetime.date(2020, 1, 1)])


@every_order
@pytest.mark.parametrize("criterion", ["bic", "cv"])
def test_series_too_short_for_a_knot_are_interpolated(order, criterion):
    for n in range(1, order + 2):
        y = np.array([3.0, -1, 4, 1])[:n]
        for lam in (None, 5):
            fit = trend_filter(y, lam, order=order, criterion=criterion)
            assert_array_equal(fit.fitted, y)
            expected = np.polyval(np.polyfit(range(n), y, n - 1), 5) if n > 1 else 3
            assert fit.predict(5) == pytest.approx(expected)


@every_order
def test_the_extreme_lams(order):
    y = doppler(30)[1]
    assert_array_equal(trend_filter(y, 0, order=order).fitted, y)
    assert_allclose(trend_filter(y, 1e-300, order=order).fitted, y, atol=1e-14)
    polynomial = np.polyval(np.polyfit(range(30), y, order), range(30))
    assert_allclose(trend_filter(y, np.inf, order=order).fitted, polynomial)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, 2, 3], {"order": 4}, "order must be one of 0, 1, 2, 3"),
        ([1, 2, 3], {"lam": []}, "at least one value"),
        ([[1, 2, 3]], {}, "must be 1-D"),
        ([], {}, "not empty"),
        ([np.nan], {}, "no data"),
        ([1, 2], {"positions": np.array(["2020", "NaT"], "M8[D]")}, "missing"),
    ],
)
def test_bad_input_names_the_cause(y, options, message):
    with pytest.raises(ValueError, match=message):
        trend_filter(y, **options)


def test_months_stand_for_their_first_days():
    months, y = pd.period_range("2020-01", periods=30, freq="M"), doppler(30)[1]
    fit = trend_filter(y, 5, positions=months)
    plain = trend_filter(y, 5, positions=months.to_timestamp())
    assert_array_equal(fit.fitted, plain.fitted)
    assert [knot.start_time for knot in fit.knots] == list(plain.knots)
    assert fit.predict(months[-1] + 1) == plain.predict(np.datetime64("2022-07-01"))


@pytest.mark.parametrize("first", [np.int64(-(2**62)), np.uint64(2**63 + 1)])
def test_large_integers_stay_distinct(first):
    y, positions = doppler(30)[1], first + np.arange(30, dtype=first.dtype)
    fit, plain = trend_filter(y[::-1], 1, positions=positions[::-1]), trend_filter(y, 1)
    assert_allclose(fit.fitted[::-1], plain.fitted, atol=1e-12)
    assert_array_equal(fit.knots, positions[plain.knots])
    assert_allclose(fit.predict(positions), plain.fitted, atol=1e-12)


def test_labels_are_not_silently_taken_for_rows():
    y, days = doppler(30)[1], pd.date_range("2020-01-01", periods=30)
    fit = trend_filter(pd.Series(y, range(1990, 2020)), 1)
    assert fit.predict(35) == trend_filter(y, 1).predict(35)
    with pytest.warns(UserWarning, match="look like labels"):
        fit.predict(2020)
    with pytest.raises(TypeError, match="to trend_filter as positions"):
        trend_filter(pd.Series(y, days), 1).predict(days)
    with pytest.warns(UserWarning, match="out of order"):
        trend_filter(pd.Series(y, np.roll(days, 5)), 1)
    with pytest.raises(TypeError, match="to_datetime"):
        trend_filter(y, 1, positions=days.astype(str))


@every_order
def test_a_fit_is_accurate_within_the_limits_and_warns_past_them(order):
    y = doppler(60)[1]

    def with_weight(weight):
        weights = np.where(np.arange(60) < 20, weight, 1)
        return trend_filter(y, 0.5, order=order, sample_weight=weights).fitted

    def with_outlier(value):
        return trend_filter(np.r_[y, value, y], 0.5, order=order).fitted[:50]

    assert_allclose(with_weight(1e19), with_weight(1e10), atol=1e-7)
    assert_allclose(with_outlier(1e11), with_outlier(1e4), atol=1e-3)
    with pytest.warns(UserWarning, match="lightest entries"):
        with_weight(1e30)
    with pytest.warns(UserWarning, match="fill values"):
        with_outlier(9.97e36)


def test_too_many_positions_get_a_warning(monkeypatch):
    monkeypatch.setattr("fusedprox._signals._trend._MOST_POSITIONS", 30)
    trend_filter(doppler(30)[1], 1)
    with pytest.warns(UserWarning, match="31 positions"):
        trend_filter(doppler(31)[1], 1)


def test_a_grid_that_bic_cannot_score_gets_a_warning():
    with pytest.warns(UserWarning, match="cannot choose"):
        assert trend_filter(doppler(30)[1], [1e-5, 1e-4]).lam == 1e-4
