"""prox_tv_grid: axes, masks, weights and a lam for each axis."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import array_shapes, arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import Graph, prox_tv1d, prox_tv_graph, prox_tv_grid


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def assert_same(actual, expected):
    expected = np.asarray(expected)
    assert (actual.shape, actual.dtype) == (expected.shape, expected.dtype)
    assert_allclose(actual, expected, rtol=0, atol=1e-13)


def test_against_cvxpy():
    y, weights = noise(2, 7, 9)
    weights, z = weights**2 + 0.1, cp.Variable((7, 9))
    cost = cp.sum(cp.multiply(weights, cp.square(z - y) / 2 + 0.1 * cp.abs(z)))
    for axis, lam in enumerate([0.2, 0.5]):
        cost += lam * cp.sum(cp.abs(cp.diff(z, axis=axis)))
    cp.Problem(cp.Minimize(cost)).solve(
        cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12
    )
    x = prox_tv_grid(y, [0.2, 0.5], sample_weight=weights, l1=0.1)
    assert_allclose(x, z.value, atol=1e-6)


@given(
    arrays(np.int8, array_shapes(max_dims=4, min_side=0, max_side=5)),
    st.sampled_from([0, 0.5, 3, 40, np.inf]),
)
def test_is_the_operator_of_the_grid_graph(y, lam):
    expected = prox_tv_graph(y.ravel(), Graph.grid(y.shape), lam).reshape(y.shape)
    assert_same(prox_tv_grid(y, lam), expected)


@pytest.mark.parametrize("colour", [0, 1, 2])
def test_other_axes_are_a_batch(colour):
    planes = noise(3, 12, 10)
    mask, weights = planes[0] < 1, planes[1] ** 2
    axes = [axis for axis in (2, 1, 0) if axis != colour]
    options = {"mask": mask, "sample_weight": weights}
    x = prox_tv_grid(np.moveaxis(planes, 0, colour), [0.2, 0.7], axes=axes, **options)
    expected = [prox_tv_grid(plane, [0.7, 0.2], **options) for plane in planes]
    assert_same(np.moveaxis(x, colour, 0), np.array(expected))


def test_a_mask_and_weights_that_vary_over_the_batch():
    y, weights = noise(2, 9, 10, 3)
    mask, weights = weights < 1, weights**2
    x = prox_tv_grid(y, 0.4, axes=(0, 1), mask=mask, sample_weight=weights[..., 0])
    z = prox_tv_grid(y, 0.4, axes=(0, 1), sample_weight=weights)
    for k in range(3):
        plane = y[..., k]
        masked = prox_tv_grid(
            plane, 0.4, mask=mask[..., k], sample_weight=weights[..., 0]
        )
        assert_same(x[..., k], masked)
        assert_same(z[..., k], prox_tv_grid(plane, 0.4, sample_weight=weights[..., k]))


@pytest.mark.parametrize("shape", [(6, 11), (11, 6), (5, 1, 9), (1, 9, 1)])
def test_a_lam_for_each_axis(shape):
    y = noise(*shape)
    for axis, lams in enumerate(0.6 * np.eye(y.ndim)):
        expected = prox_tv1d(y, 0.6, axis=axis)
        assert_same(prox_tv_grid(y, lams), expected)
        assert_same(prox_tv_grid(y, [0.6], axes=axis), expected)


def test_an_infinite_lam_on_one_axis():
    y = noise(6, 11)
    expected = np.tile(prox_tv1d(y.mean(axis=0), 0.1), (6, 1))
    assert_same(prox_tv_grid(y, [np.inf, 0.1]), expected)


def test_no_axes_leaves_only_the_l1_term():
    assert_array_equal(prox_tv_grid([[3, -1]], 9, axes=(), l1=2), [[1, 0]])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_cells_outside_the_mask_are_returned_as_they_are(dtype):
    y = np.array([[0, np.nan, 9], [4, 1e30, np.inf]], dtype)
    mask = [[True, False, True], [True, False, False]]
    expected = np.array([[0.5, np.nan, 8.5], [2.5, 1e30, np.inf]], dtype)
    assert_array_equal(prox_tv_grid(y, 1, mask=mask, l1=0.5), expected, strict=True)
    assert prox_tv_grid(y, 1, mask=mask, l1=0.5, out=y) is y
    assert_array_equal(y, expected)


def test_cells_of_weight_zero_are_filled_in():
    y = np.repeat([[1.0, 5.0]], 10, axis=1).repeat(20, axis=0)
    y[5:9, 2:6] = y[10:12, 13:18] = np.nan
    x = prox_tv_grid(y, 0.01, sample_weight=np.isfinite(y))
    assert_allclose(x[:, :10], 1 + 0.2 / 184)
    assert_allclose(x[:, 10:], 5 - 0.2 / 190)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"axes": (0, 2)}, "axes.*out of range"),
        ({"axes": (1, -1)}, "axes must not repeat"),
        ({"axes": 0.5}, "axes.*integer"),
        ({"lam": [1, 2, 3]}, r"lam must have shape \(2,\)"),
        ({"lam": [1, -2]}, "lam must be non-negative"),
        ({"mask": np.ones((4, 3))}, r"mask must have shape \(3, 4\)"),
        ({"mask": np.full((3, 4), 0.5)}, "mask must hold booleans"),
        ({"axes": 0, "sample_weight": np.ones(4)}, r"shape \(3,\) or \(3, 4\)"),
        ({"y": 1.0}, "y must have at least one dimension"),
    ],
)
def test_bad_arguments(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prox_tv_grid(**{"y": np.zeros((3, 4)), "lam": 1} | options)
