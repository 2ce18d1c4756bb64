import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import prox_tv_complete

from support.complete import isotonic_reference

values = arrays(
    float, st.integers(1, 80), elements=st.integers(-4, 4) | st.floats(-100, 100)
)


def test_right_values():
    assert_allclose(prox_tv_complete([0, 1, 2, 7], 0.1), [0.3, 1.1, 1.9, 6.7])
    assert_array_equal(prox_tv_complete([0, 1, 2, 3], 0.5), 1.5)
    assert len(set(prox_tv_complete([0, 1, 2, 3], 0.499999))) == 4


def test_edge_weights_beyond_32_bits():
    assert_array_equal(prox_tv_complete(np.arange(100_000), 0.5), 49_999.5)


@given(values, st.floats(0, 3))
def test_matches_isotonic_regression(y, lam):
    assert_allclose(prox_tv_complete(y, lam), isotonic_reference(y, lam), atol=1e-10)


@pytest.mark.parametrize("lam", [0.003, 0.02, 0.2])
def test_matches_cvxpy_on_all_pairs(lam):
    rng = np.random.default_rng(0)
    y, s = rng.normal(size=25), rng.uniform(0.2, 3, 25)
    i, j = np.triu_indices(25, 1)
    x = cp.Variable(25)
    objective = s @ cp.square(x - y) / 2 + lam * (s[i] * s[j]) @ cp.abs(x[i] - x[j])
    cp.Problem(cp.Minimize(objective)).solve(
        "CLARABEL", tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    assert_allclose(prox_tv_complete(y, lam, sample_weight=s), x.value, atol=1e-6)


@given(values, st.floats(0, 1), st.integers(0, 99))
def test_a_whole_weight_is_that_many_copies(y, lam, seed):
    copies = np.random.default_rng(seed).integers(0, 4, len(y))
    weighted = prox_tv_complete(y, lam, sample_weight=copies)
    repeated = prox_tv_complete(y.repeat(copies), lam)
    assert_allclose(weighted.repeat(copies), repeated, atol=1e-10)


def test_zero_weight_is_the_limit_of_a_small_one():
    y = [0.0, 1.0, 5.0, 20.0]
    assert_allclose(
        prox_tv_complete(y, 0.5, sample_weight=[1, 1, 0, 1]),
        prox_tv_complete(y, 0.5, sample_weight=[1, 1, 1e-12, 1]),
    )


def test_nan_of_zero_weight_starts_from_the_mean():
    x = prox_tv_complete([0, np.nan, 4], 0.5, sample_weight=[1, 0, 1])
    assert_allclose(x, [0.5, 2, 3.5])


@pytest.mark.parametrize("scale", [1e-120, 1e120])
def test_weights_of_any_scale(scale):
    y, s = np.array([0.0, 1, 2, 7]), np.array([1.0, 2, 3, 1])
    assert_allclose(
        prox_tv_complete(y, 0.2 / scale, sample_weight=s * scale),
        prox_tv_complete(y, 0.2, sample_weight=s),
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("order", ["C", "F"])
@pytest.mark.parametrize("axis", [0, 1, 2, -2])
def test_any_axis(dtype, order, axis, monkeypatch):
    monkeypatch.setattr("fusedprox._runtime._threads._NANOSECONDS_A_THREAD", 1)
    y = np.random.default_rng(0).normal(size=(4, 7, 11)).astype(dtype, order=order)
    expected = np.apply_along_axis(prox_tv_complete, axis, y, 0.1)
    x = prox_tv_complete(y, 0.1, axis=axis, n_threads=3)
    assert_array_equal(x, expected, strict=True)
    assert prox_tv_complete(y, 0.1, axis=axis, out=y) is y
    assert_array_equal(y, expected)


def test_float32_is_summed_in_double():
    y = np.random.default_rng(0).random(10**7, np.float32) + np.float32(100)
    assert_array_equal(prox_tv_complete(y, 1.0), np.float32(y.mean(dtype=float)))


def test_bad_shape_or_axis():
    with pytest.raises(ValueError, match="y must have at least one dimension"):
        prox_tv_complete(1.0, 1)
    with pytest.raises(ValueError, match="axis 1 is out of range"):
        prox_tv_complete([1.0], 1, axis=1)
    with pytest.raises(ValueError, match="y must be a rectangular array"):
        prox_tv_complete([[1.0], [1, 2]], 1)


def test_a_result_beyond_memory_is_refused():
    with pytest.raises(ValueError, match=r"GiB.*Dask"):
        prox_tv_complete(np.broadcast_to(0.0, (10**7, 10**7)), 1)
