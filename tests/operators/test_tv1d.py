"""Total variation on a chain."""

import runpy
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import prox_tv1d, prox_tv_complete

from support.direct import assert_chain_optimal, rational_chain

VALUES = st.integers(-3, 3).map(float) | st.floats(-1e6, 1e6, allow_subnormal=False)
WEIGHTS = st.sampled_from([0.0, 1.0, 2.0]) | st.floats(1e-3, 1e3)


def test_two_levels():
    assert_array_equal(prox_tv1d([0, 0, 10, 10], 1), [0.5, 0.5, 9.5, 9.5])
    assert_array_equal(prox_tv1d([0, 0, 4, 4], 2), [1, 1, 3, 3])
    assert_array_equal(prox_tv1d([0, 0, 4, 4], 4), [2, 2, 2, 2])


def test_nile():
    flow = runpy.run_path(Path(__file__).parents[2] / "examples" / "nile.py")["FLOW"]
    x = prox_tv1d(flow, 1000)
    assert_allclose(x, np.repeat([1062.0357142857, 863.8611111111], [28, 72]), 1e-13)
    assert len(np.unique(x)) == 2


@given(st.data(), arrays(float, st.integers(1, 40), elements=VALUES))
def test_certificate(data, y):
    lam = data.draw(WEIGHTS | arrays(float, len(y) - 1, elements=WEIGHTS))
    weights = data.draw(st.none() | arrays(float, len(y), elements=WEIGHTS))
    assert_chain_optimal(prox_tv1d(y, lam, sample_weight=weights), y, lam, weights)


@pytest.mark.parametrize("l1", [0, 0.4])
def test_against_cvxpy(l1):
    rng = np.random.default_rng(0)
    y, lam, s = rng.normal(size=40), rng.random(39), rng.uniform(0.2, 3, 40)
    x = cp.Variable(40)
    objective = s @ (cp.square(x - y) / 2 + l1 * cp.abs(x)) + lam @ cp.abs(cp.diff(x))
    cp.Problem(cp.Minimize(objective)).solve(
        cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11
    )
    ours = prox_tv1d(y, lam, sample_weight=s, l1=l1)
    assert_allclose(ours, x.value, atol=1e-6)
    assert_array_equal(ours == 0, abs(x.value) < 1e-6)
    assert not np.signbit(ours[ours == 0]).any()


@given(arrays(float, st.integers(1, 30), elements=VALUES), st.floats(0, 10))
def test_the_complete_graph_is_a_chain_on_sorted_data(y, lam):
    y, k = np.sort(y), np.arange(1, len(y))
    chain = prox_tv1d(y, lam * k * (len(y) - k))
    assert_allclose(chain, prox_tv_complete(y, lam), atol=1e-12 * abs(y).max())


def smooth(kind, n):
    t = np.linspace(0, 1, n)
    return {
        "sine": np.sin(20 * t),
        "line": t,
        "falling-parabola": -(t**2),
        "sawtooth": 5 * t % 1,
        "stairs": np.floor(n * t / 3) / n,
        "rough-slope": t + np.random.default_rng(0).normal(0, 2 / n, n),
    }[kind]


KINDS = ["sine", "line", "falling-parabola", "sawtooth", "stairs", "rough-slope"]


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_signals(kind):
    y = smooth(kind, 20_000)
    rng = np.random.default_rng(0)
    weights, factors = rng.uniform(0.5, 2, len(y)), rng.uniform(1, 1.01, len(y) - 1)
    for lam in (0.01, 3, 200):
        x = prox_tv1d(y, lam)
        assert_chain_optimal(x, y, lam, rtol=1e-14)
        assert_allclose(prox_tv1d(y, np.full(len(y) - 1, lam)), x, rtol=0, atol=1e-13)
        x = prox_tv1d(y, lam * factors, sample_weight=weights)
        assert_chain_optimal(x, y, lam * factors, weights, rtol=1e-14)


def rough(kind, n, seed=0):
    noise = np.random.default_rng(seed).normal(size=n)
    return {
        "noise": noise,
        "whole-numbers": noise.round(),
        "walk": noise.cumsum(),
        "zigzag": 4.0 * (np.arange(n) % 2),
        "smooth-between-jumps": 9 * (np.arange(n) // 150 % 2) + np.arange(n) / 500,
        "noise-and-sine": np.where(np.arange(n) // 2500 % 2, smooth("sine", n), noise),
    }[kind]


ROUGH = ["noise", "whole-numbers", "walk", "zigzag", "smooth-between-jumps"]


@pytest.mark.parametrize("kind", [*ROUGH, "noise-and-sine"])
@pytest.mark.parametrize("n", [272, 273, 3945, 30_000])
def test_rough_signals(kind, n):
    # These are long enough for the scans that run side by side.
    y = rough(kind, n)
    for lam in (0, 1e-300, 0.05, 0.25, 0.5, 0.9, 1):
        x = prox_tv1d(y, lam)
        assert_chain_optimal(x, y, lam, rtol=1e-15)
        in_place = y.copy()
        assert_array_equal(prox_tv1d(in_place, lam, out=in_place), x)


@given(st.sampled_from(ROUGH), st.integers(273, 1500), st.floats(0, 1.5))
def test_rough_signals_match_the_weighted_scan(kind, n, lam):
    y = rough(kind, n, seed=n)
    expected = prox_tv1d(y, np.full(n - 1, lam))
    assert_allclose(prox_tv1d(y, lam), expected, rtol=0, atol=1e-13)


def test_rough_signals_keep_their_digits():
    y = np.round(rough("noise", 5000) * 2**20) / 2**20
    shifted = prox_tv1d(y + 1e9, 0.5) - 1e9
    assert_allclose(shifted, prox_tv1d(y, 0.5), rtol=0, atol=np.spacing(1e9))


@pytest.mark.parametrize("kind", ["sine", "rough-slope"])
def test_a_long_smooth_signal(kind):
    # A quadratic method would need minutes.
    y = smooth(kind, 2_500_000)
    assert_chain_optimal(prox_tv1d(y, 5e3), y, 5e3, rtol=1e-14)


@pytest.mark.parametrize("kind", KINDS)
def test_smooth_signals_keep_their_digits(kind):
    y = np.round(smooth(kind, 5000) * 2**20) / 2**20
    shifted = prox_tv1d(y + 1e9, 2) - 1e9
    assert_allclose(shifted, prox_tv1d(y, 2), rtol=0, atol=np.spacing(1e9))
    for sign in (1, -1):
        near, far = y.copy(), y.copy()
        near[2100], far[2100] = sign * 1e3, sign * 1e15
        others = np.delete([prox_tv1d(near, 2), prox_tv1d(far, 2)], 2100, axis=1)
        assert_allclose(*others, rtol=0, atol=1e-13)


def wild(rng, n, share):
    return np.where(rng.random(n) < share, 10.0 ** rng.integers(-12, 13, n), 1)


@pytest.mark.parametrize("seed", range(12))
def test_wild_weights_against_exact_arithmetic(seed):
    rng = np.random.default_rng(seed)
    n, share = (150, 0.02) if seed % 2 else (30, 0.7)
    y = np.sin(np.linspace(0, 3, n)) if seed % 2 else rng.normal(size=n)
    lam, weights = wild(rng, n - 1, share), wild(rng, n, share)
    lam[rng.integers(n - 1, size=3)] = np.inf
    x = prox_tv1d(y, lam, sample_weight=weights)
    assert_allclose(x, rational_chain(y, lam, weights), rtol=0, atol=1e-12)


def test_a_light_outlier_costs_its_plateau_no_digits():
    y, weights = np.array([1e15, 0.1, 0.2, 0.4]), np.array([1e-15, 1, 1, 1])
    x = prox_tv1d(y, 10, sample_weight=weights)
    assert_allclose(x, rational_chain(y, 10.0, weights), rtol=1e-14)


@pytest.mark.parametrize("factor", [1e-300, 1e140])
def test_scaled_weights(factor):
    y, weights = np.array([0, 5, 1, 7.0]), np.array([1, 2, 3, 1.0])
    scaled = prox_tv1d(y, factor, sample_weight=weights * factor)
    assert_allclose(scaled, prox_tv1d(y, 1, sample_weight=weights), rtol=1e-14)


@pytest.mark.parametrize(
    ("y", "lam", "expected"),
    [
        ([np.nan, 2, 8, np.inf], 1, [3, 3, 7, 7]),
        ([2, np.nan, np.nan, 8], 1, [3, 3, 3, 7]),
        ([8, np.nan, np.nan, 2], 1, [7, 3, 3, 3]),
        ([2, np.nan, np.nan, 8], [2, 1, 2], [3, 3, 7, 7]),
        ([2, np.nan, np.nan, 8], [0, 1, 0], [2, 0, 0, 8]),
        ([2, np.nan, np.nan, 8], np.inf, [5, 5, 5, 5]),
        ([np.nan, np.nan], 1, [0, 0]),
    ],
)
def test_entries_without_data(y, lam, expected):
    assert_array_equal(prox_tv1d(y, lam, sample_weight=np.isfinite(y)), expected)


def test_float32_sums_in_double():
    y = np.tile(np.float32([0.1, 0.3]), 5_000_000)
    assert np.all(prox_tv1d(y, 1, out=y) == np.float32(0.2))


@pytest.mark.parametrize("axis", [0, 1, -1])
@pytest.mark.parametrize("order", "CF")
def test_batches(axis, order, monkeypatch):
    monkeypatch.setattr("fusedprox._runtime._threads._NANOSECONDS_A_THREAD", 1e-3)
    y = np.random.default_rng(0).normal(size=(5, 11, 19)).copy(order)
    n = y.shape[axis]
    options = {
        "lam": np.linspace(0, 1, n - 1),
        "sample_weight": np.arange(n),
        "l1": 0.1,
    }
    expected = np.apply_along_axis(prox_tv1d, axis, y, **options)
    assert prox_tv1d(y, **options, axis=axis, out=y, n_threads=3) is y
    assert_array_equal(y, expected)


def test_weights_that_are_a_row_of_out():
    y = np.random.default_rng(0).random((3, 9))
    expected = prox_tv1d(y, y[0, 1:], sample_weight=y[1])
    assert_array_equal(prox_tv1d(y, y[0, 1:], sample_weight=y[1], out=y), expected)


@pytest.mark.parametrize("axis", [1, -2, None, 0.0])
def test_bad_axis(axis):
    with pytest.raises((ValueError, TypeError), match="axis"):
        prox_tv1d(np.ones(3), 1.0, axis=axis)
