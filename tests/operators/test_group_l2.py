"""Block soft thresholding."""

import cvxpy as cp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import prox_group_l2

from support.direct import group_l2_reference

Y = np.array([3.0, -1, -4, 2, 0.5])
CODES = np.array([1, 0, 1, 0, 2])
LAMS = [0.5, 2.5, 1]


@given(
    st.data(),
    arrays(float, st.integers(1, 20), elements=st.floats(-9, 9, width=32)),
    st.floats(0, 9, width=32),
)
def test_certificate(data, y, lam):
    groups = data.draw(arrays(np.intp, len(y), elements=st.integers(0, 4)))
    x = prox_group_l2(y, groups, lam)
    assert not np.signbit(x[x == 0]).any()
    for members in groups == np.unique(groups)[:, None]:
        if size := np.linalg.norm(x[members]):
            assert_allclose((y - x)[members], lam * x[members] / size, atol=1e-13)
        else:
            assert np.linalg.norm(y[members]) <= lam * (1 + 1e-15)


def test_against_cvxpy():
    x = cp.Variable(5)
    penalty = sum(lam * cp.norm(x[np.equal(CODES, g)]) for g, lam in enumerate(LAMS))
    cp.Problem(cp.Minimize(cp.sum_squares(x - Y) / 2 + penalty)).solve(cp.CLARABEL)
    assert_allclose(prox_group_l2(Y, CODES, LAMS), x.value, atol=1e-4)


@pytest.mark.parametrize(
    "groups",
    [
        [7, 2, 7, 2, 9],
        CODES * 3,
        CODES - 5,
        CODES * 10**15,
        CODES.astype(np.uint8),
        CODES.astype(">i8"),
        CODES / 2,
        CODES.astype("datetime64[D]"),
        list("babac"),
        np.array(list("babac")),
        [(0, 1), (0, 0), (0, 1), (0, 0), (1, 0)],
        pd.Series(list("babac")),
        pd.Categorical(list("babac")),
        pd.array(CODES, "Int64"),
        pl.Series(list("babac")),
    ],
)
@pytest.mark.parametrize("lam", [1.0, LAMS])
def test_any_labels(groups, lam):
    expected = group_l2_reference(Y, CODES, lam)
    assert_allclose(prox_group_l2(Y, groups, lam), expected, rtol=1e-15)


def test_lams_by_label():
    expected = prox_group_l2(Y, CODES, LAMS)
    lams = {"c": 1, "a": 0.5, "b": 2.5, "unused": 9}
    for lam in (lams, pd.Series(lams), pd.Series(LAMS)):
        assert_array_equal(prox_group_l2(Y, list("babac"), lam), expected)
    with pytest.raises(ValueError, match="no entry for the group 'a'"):
        prox_group_l2(Y, list("babac"), pd.Series({"b": 1, "A": 2, "c": 3}))
    mixed = [1, "1", 1, "1", ()]
    assert_array_equal(prox_group_l2(Y, mixed, {"1": 0.5, 1: 2.5, (): 1}), expected)
    with pytest.raises(TypeError, match="cannot be sorted"):
        prox_group_l2(Y, mixed, LAMS)


@pytest.mark.parametrize(
    ("groups", "lam", "message"),
    [
        ([0, 0, 1, 1, np.nan], 1, "groups must label every entry"),
        (np.array([0, 0, 1, 1, np.nan]), 1, "groups must label every entry"),
        (["a", "a", "b", "b", None], 1, "groups must label every entry"),
        (pd.array(["a", "a", "b", "b", None], "string"), 1, "groups must label every"),
        (np.ma.masked_equal(CODES, 2), 1, "groups must label every entry"),
        ([[0], [1], [2], [3], [4]], 1, "groups must hold hashable"),
        ([[0, 1], [2, 3, 4]], 1, r"groups must have shape \(5,\)"),
        (CODES, [1, 2], r"lam must have shape \(3,\)"),
        (CODES, [1, -2, 1], "lam must be non-negative"),
        (CODES, {0: 1, 1: 1}, "lam has no entry for the group 2"),
    ],
)
def test_bad_groups(groups, lam, message):
    with pytest.raises((ValueError, TypeError), match=message):
        prox_group_l2(Y, groups, lam)


@pytest.mark.parametrize("scale", [1e-300, 1e-160, 1e149])
def test_squares_out_of_range(scale):
    x = prox_group_l2(Y * scale, CODES, scale) / scale
    assert_allclose(x, prox_group_l2(Y, CODES, 1), rtol=1e-14)
    assert_array_equal(prox_group_l2(Y * scale, CODES, 0), Y * scale)


def test_batches():
    y = np.random.default_rng(0).normal(size=(3, 5, 11))
    expected = np.apply_along_axis(group_l2_reference, 1, y, CODES, LAMS)
    assert_allclose(prox_group_l2(y, CODES, LAMS, axis=1), expected, atol=1e-15)
