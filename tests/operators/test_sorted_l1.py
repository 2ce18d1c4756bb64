"""The sorted L1 operator, its norms and its sequences of weights."""

import math
from functools import partial
from itertools import combinations

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import norm

from fusedprox import (
    bh_weights,
    concave_weights,
    oscar_weights,
    prox_sorted_l1,
    sorted_l1_dual_norm,
    sorted_l1_norm,
)

from support.direct import assert_sorted_l1_optimal, sorted_l1_reference

VALUES = st.integers(-30, 30).map(lambda k: k / 10) | st.floats(-100, 100, width=32)
VECTORS = arrays(float, st.integers(1, 80), elements=VALUES)


@st.composite
def problems(draw):
    y = draw(VECTORS)
    return y, np.sort(abs(draw(arrays(float, len(y), elements=VALUES))))[::-1]


def test_right_values():
    assert_array_equal(prox_sorted_l1([-3, 0.2, 2, -0.5], [1] * 4), [-2, 0, 1, 0])
    assert_array_equal(prox_sorted_l1([5, -4], [3, 1]), [2.5, -2.5])


@given(problems())
def test_certificate(problem):
    y, weights = problem
    x = prox_sorted_l1(y, weights)
    assert_sorted_l1_optimal(x, y, weights)
    assert not np.signbit(x[x == 0]).any()
    assert len(np.unique(abs(x))) <= len(np.unique(abs(y)))
    assert_array_equal(prox_sorted_l1(-y[::-1], weights), -x[::-1])


@given(VECTORS, st.floats(0, 5))
def test_equal_weights_are_soft_thresholding(y, lam):
    expected = np.sign(y) * np.maximum(abs(y) - lam, 0)
    assert_array_equal(prox_sorted_l1(y, np.full(len(y), lam)), expected)


def test_against_cvxpy():
    y, weights = 3 * np.random.default_rng(0).normal(size=15), np.linspace(5, 0.5, 15)
    x = cp.Variable(15)
    objective = cp.sum_squares(x - y) / 2 + cp.dotsort(cp.abs(x), weights)
    cp.Problem(cp.Minimize(objective)).solve(
        cp.CLARABEL, tol_gap_rel=1e-11, tol_gap_abs=1e-11
    )
    assert_allclose(prox_sorted_l1(y, weights), x.value, atol=1e-6)


@pytest.mark.parametrize("first", [0.01, 2, 3.5, 50])
@pytest.mark.parametrize("data", ["normal", "standard_cauchy"])
def test_long_vectors(first, data):
    y = getattr(np.random.default_rng(0), data)(size=100_000)
    weights = np.linspace(first, first / 20, len(y))
    expected = sorted_l1_reference(y, weights)
    assert_allclose(prox_sorted_l1(y, weights), expected, rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("n", [31, 32, 33, 1001, 70_000])
@pytest.mark.parametrize("pooling", ["pairs", "all", "random", "leftward"])
def test_patterns_of_pooling_in_place(pooling, n):
    rng, k = np.random.default_rng(n), np.arange(n)
    # The magnitudes less the weights, from the largest magnitude down.
    differences = {
        "pairs": n - (k ^ 1),
        "all": k,
        "random": rng.random(n) - 0.2,
        "leftward": np.append(1 - k[1:] / n, n),
    }[pooling]
    rises = np.maximum(np.diff(differences, append=differences[-1]), 0) + 1e-3
    weights = rises[::-1].cumsum()[::-1] + 0.2
    y = rng.permutation((differences + weights) * rng.choice([-1, 1], n))
    y[rng.integers(n)] = -0.0
    expected = sorted_l1_reference(y, weights)
    x = prox_sorted_l1(y, weights, out=y)
    assert_allclose(x, expected, rtol=1e-12, atol=1e-12)
    assert not np.signbit(x[x == 0]).any()


@pytest.mark.parametrize("kind", ["normal", "cauchy", "whole", "mostly 1", "falling"])
@pytest.mark.parametrize("n", [2**17, 2**17 + 1])
def test_few_zeros_on_each_side_of_the_use_of_buckets(kind, n):
    rng = np.random.default_rng(0)
    y = rng.standard_cauchy(n) if kind == "cauchy" else rng.normal(size=n)
    y = {
        "whole": np.round(3 * y),
        "mostly 1": np.where(rng.random(n) < 0.6, np.sign(y), y),
        "falling": y[np.argsort(-abs(y))],
    }.get(kind, y)
    weights = np.linspace(0.15, 0.05, n)
    x = prox_sorted_l1(y, weights)
    assert_allclose(x, sorted_l1_reference(y, weights), rtol=1e-14, atol=1e-11)
    assert (x == 0).any()
    assert not np.signbit(x[x == 0]).any()
    assert_array_equal(prox_sorted_l1(y, weights, out=y), x)


def test_the_deepest_stack_leaves_the_places_of_the_buckets_alone():
    n = 2**17 + 2
    magnitudes, weights = 4.0 * n - 4 * (np.arange(n) // 2), n - np.arange(float(n))
    y = np.random.default_rng(0).permutation(magnitudes)
    assert_array_equal(prox_sorted_l1(y, weights), sorted_l1_reference(y, weights))


def test_a_sample_that_misses_the_zeros():
    # Evenly spaced entries are large, so the others are sorted though they end at zero.
    y = np.where(np.arange(640) % 20 == 10, -5.0, -0.1)
    weights = np.linspace(1, 0.5, 640)
    x = prox_sorted_l1(y, weights)
    assert_allclose(x, sorted_l1_reference(y, weights), rtol=1e-14)
    assert np.count_nonzero(x) == np.count_nonzero(np.signbit(x)) == 32


def test_ties_on_the_edges_of_the_histogram():
    # The small weights at the end belong to the ties, which therefore survive.
    for level in np.arange(1, 21) / 10:
        for n in (40, 80, 100):
            y, weights = np.full(n, level), np.where(np.arange(n) < 2, 2.0, 0.0)
            assert_allclose(
                prox_sorted_l1(y, weights), max(level - 4 / n, 0), atol=1e-15
            )


def test_an_infinite_first_weight_gives_zero():
    assert_array_equal(prox_sorted_l1([1e150, -3], [np.inf, 0]), [0, 0])
    assert sorted_l1_norm([0, 0], [np.inf, 0]) == 0
    assert sorted_l1_dual_norm([1, 2], [np.inf, 0]) == 0


@pytest.mark.parametrize(
    "function", [prox_sorted_l1, sorted_l1_norm, sorted_l1_dual_norm]
)
class TestEachFunction:
    def test_rising_weights(self, function):
        with pytest.raises(ValueError, match=r"weights must not rise.*\[1\] = 1"):
            function(np.ones(3), np.array([3.0, 1, 2]))

    @pytest.mark.parametrize("axis", [0, 1, 2])
    def test_batches(self, function, axis):
        y = np.random.default_rng(0).normal(size=(4, 40, 9))
        weights = np.linspace(1, 0, y.shape[axis])
        expected = np.apply_along_axis(function, axis, y, weights)
        assert_allclose(function(y, weights, axis=axis), expected, rtol=1e-14)


@given(problems())
def test_the_norms_are_dual(problem):
    y, weights = problem
    weights = weights + 0.1
    bound = sorted_l1_dual_norm(y, weights)
    assert not prox_sorted_l1(y, bound * (1 + 1e-12) * weights).any()
    x = prox_sorted_l1(y, bound / 2 * weights)
    assert_allclose(sorted_l1_dual_norm(y - x, weights), bound / 2, rtol=1e-12)
    assert_allclose(bound / 2 * sorted_l1_norm(x, weights), (y - x) @ x, rtol=1e-10)


def test_norms_at_the_edges():
    assert sorted_l1_norm([], []) == sorted_l1_dual_norm([], []) == 0
    assert_array_equal(sorted_l1_dual_norm([[0, 0], [0, 1]], [0, 0]), [0, np.inf])


def test_oscar_weights_give_the_pairwise_maximum():
    x = abs(np.random.default_rng(0).normal(size=7))
    expected = 0.3 * x.sum() + 0.2 * sum(map(max, combinations(x, 2)))
    assert_allclose(sorted_l1_norm(x, oscar_weights(7, 0.2, l1=0.3)), expected)


def test_bh_weights_are_normal_quantiles():
    assert_allclose(2 * norm.sf(bh_weights(50, 0.2)), 0.2 * np.arange(1, 51) / 50)
    assert bh_weights(3, 1)[-1] == 0


@pytest.mark.parametrize(
    ("name", "h"),
    [
        ("sqrt", lambda k: math.sqrt(k + 1) - 1 + 0.3 * k),
        ("log", lambda k: math.log(k + 1) + 0.3 * k),
        ("linear", lambda k: 0.1 * k * 10),
    ],
)
def test_concave_weights(name, h):
    for given_h in (name, h):
        weights = concave_weights(500, given_h, beta=0.3)
        assert_allclose(weights.cumsum(), [h(k) for k in range(1, 501)])
        assert np.all(np.diff(weights) <= 0)


def test_no_weights():
    for weights in (bh_weights(0), oscar_weights(0, 1), concave_weights(0, abs)):
        assert weights.shape == (0,)


@pytest.mark.parametrize(
    ("function", "arguments", "message"),
    [
        (bh_weights, (3, 0), "q must be above 0"),
        (bh_weights, (3, 1.5), "at most 1"),
        (bh_weights, (2.5,), "n must be an integer"),
        (bh_weights, (10**15,), "GiB"),
        (oscar_weights, (-1, 1), "n must be at least 0"),
        (partial(oscar_weights, l1=-1), (3, 1), "l1 must be non-negative"),
        (oscar_weights, (3, np.inf), "lam must be finite"),
        (concave_weights, (3, "cubic"), "'sqrt', 'log', 'linear'"),
        (concave_weights, (3, np.square), "h must be concave"),
        (concave_weights, (3, np.negative), "h must not fall"),
        (concave_weights, (3, lambda k: np.nan), "NaN"),
    ],
)
def test_bad_sequences(function, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        function(*arguments)
