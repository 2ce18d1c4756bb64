import os
import subprocess
import sys

import cvxpy as cp
import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import ConvergenceWarning, prox_tv1d, prox_tv_isotropic

from support.isotropic import assert_certified, differences, objective


def noise(*shape, seed=0):
    return np.random.default_rng(seed).normal(size=shape)


@pytest.mark.parametrize(
    "shape", [(7, 6, 1), (5, 6, 3), (4, 3, 4, 2), (9, 2), (1, 5, 1)]
)
@pytest.mark.parametrize("lam", [0.2, 0.9])
def test_against_cvxpy(shape, lam):
    y, size = noise(*shape), np.prod(shape)
    D = np.stack([differences(unit.reshape(shape)) for unit in np.eye(size)], axis=-1)
    D = D.reshape(len(D), -1, shape[-1], size)
    v = cp.Variable(size)
    steps = cp.vstack([part[:, c] @ v for part in D for c in range(shape[-1])])
    value = cp.sum_squares(v - y.ravel()) / 2 + lam * cp.sum(cp.norm(steps, axis=0))
    least = cp.Problem(cp.Minimize(value)).solve(cp.CLARABEL)
    x = prox_tv_isotropic(y, lam, channel_axis=-1, tol=1e-9, max_iter=10**6)
    assert_allclose(objective(x, y, lam), least, rtol=1e-7)
    assert_allclose(x.ravel(), v.value, atol=3e-4)


@given(
    array_shapes(min_dims=2, max_dims=5, max_side=5),
    st.sampled_from([0.01, 0.3, 1, 30]),
    st.integers(0, 99),
)
def test_the_dual_certifies_the_gap(shape, lam, seed):
    y = noise(*shape, seed=seed).round(1)
    dual = 3 * noise(len(shape) - 1, *shape, seed=seed + 1)
    x, gap = prox_tv_isotropic(y, lam, channel_axis=-1, dual=dual, return_gap=True)
    assert_certified(x, y, lam, dual, gap)


@pytest.mark.parametrize(
    "shape", [(700, 1), (300, 3, 1), (3, 300, 1), (41, 13, 2), (3, 20, 19, 1)]
)
def test_arrays_of_several_slabs_and_chunks(shape):
    y, dual = noise(*shape), noise(len(shape) - 1, *shape, seed=1)
    x, gap = prox_tv_isotropic(y, 0.4, channel_axis=-1, dual=dual, return_gap=True)
    assert_certified(x, y, 0.4, dual, gap)


def test_one_axis_is_the_chain_and_long_rows_are_like_long_columns():
    y = noise(3, 600)
    x = prox_tv_isotropic(y, 0.5, axes=1, tol=1e-12)
    assert_allclose(x, prox_tv1d(y, 0.5), atol=1e-6)
    assert_allclose(
        prox_tv_isotropic(y, 0.5), prox_tv_isotropic(y.T, 0.5).T, atol=1e-12
    )


def test_batches_in_any_order_of_axes_and_by_dask():
    y, dual = noise(5, 2, 3, 4), np.zeros((2, 5, 2, 3, 4))
    options = {"lam": 0.4, "axes": (3, 0), "channel_axis": 1}
    x = prox_tv_isotropic(y, dual=dual, **options)
    for k in range(3):
        own = np.zeros((2, 5, 2, 4))
        alone = prox_tv_isotropic(y[:, :, k], 0.4, channel_axis=1, dual=own)
        assert_allclose(x[:, :, k], alone, atol=1e-12)
        assert_allclose(dual[::-1, :, :, k], own, atol=1e-12)
    assert_array_equal(prox_tv_isotropic(da.from_array(y, chunks=1), **options), x)


def test_a_warm_start_saves_the_iterations():
    y, dual = noise(20, 20), np.zeros((2, 20, 20))
    with pytest.warns(ConvergenceWarning, match="max_iter=5"):
        prox_tv_isotropic(y, 0.5, max_iter=5)
    x, first_gap = prox_tv_isotropic(y, 0.5, dual=dual, return_gap=True)
    brief = {"tol": 0, "max_iter": 5, "return_gap": True}
    again, gap = prox_tv_isotropic(y, 0.5, dual=dual, **brief)
    assert gap < prox_tv_isotropic(y, 0.5, **brief)[1] / 500
    assert np.linalg.norm(again - x) <= np.sqrt(2 * gap) + np.sqrt(2 * first_gap)
    assert_array_equal(prox_tv_isotropic(0 * y, 0.5, dual=dual, max_iter=1), 0)


@pytest.mark.parametrize(
    "shape", [(56, 260, 1), (1401, 9, 3, 2), (3, 5, 5, 1), (30_000, 2)]
)
def test_threads_change_no_bit(shape, monkeypatch):
    monkeypatch.setattr("fusedprox._runtime._threads._NANOSECONDS_A_THREAD", 1e-3)
    options = {"channel_axis": -1, "tol": 0, "max_iter": 41}
    serial = prox_tv_isotropic(noise(*shape), 2, n_threads=1, **options)
    for n_threads in 2, 4:
        x = prox_tv_isotropic(noise(*shape), 2, n_threads=n_threads, **options)
        assert_array_equal(x, serial)


@pytest.mark.process
def test_the_portable_loops_give_the_same_bits():
    script = (
        "import numpy as np, fusedprox as f, fusedprox._kernels.prox.isotropic as k;"
        "x = f.prox_tv_isotropic(np.random.default_rng(0).normal(size=(9, 37)), 0.5);"
        "print(k.ran_avx2(), x.tobytes().hex())"
    )
    environment = os.environ | {"FUSEDPROX_DISABLE_AVX2": "1"}
    printed = subprocess.check_output([sys.executable, "-Pc", script], env=environment)
    expected = prox_tv_isotropic(noise(9, 37), 0.5).tobytes().hex()
    assert printed.decode().split() == ["False", expected]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": (0, 1), "channel_axis": 1}, "must not be one of axes"),
        ({"axes": ()}, "needs 1 to"),
        ({"channel_axis": 2}, "channel_axis"),
        ({"dual": np.zeros((3, 4))}, r"dual must have shape \(2, 3, 4\)"),
        ({"dual": np.zeros((2, 3, 4), int)}, "dual must be a NumPy array"),
        ({"dual": np.broadcast_to(0.0, (2, 3, 4))}, "read-only"),
        ({"dual": np.full((2, 3, 4), np.nan)}, "dual must be finite"),
        ({"tol": -1}, "tol"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        prox_tv_isotropic(noise(3, 4), 1, **options)
