"""An indefinite S is solved where a minimum exists, and refused where none does."""

import re

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from fusedprox import (
    concave_weights,
    joint_precision,
    scale_free_path,
    scale_free_precision,
)

from support.campaigns.precision import check_lasso, draw_correlations
from support.precision import cvxpy_penalty, objective


def pairwise_correlations(p, seed=0):
    rng = np.random.default_rng(seed)
    X = rng.normal(size=(25, p)) + rng.normal(size=(25, 1))
    return pd.DataFrame(X).mask(rng.random(X.shape) < 0.4).corr().to_numpy()


def suggested_lam(call):
    with pytest.raises(ValueError, match="no minimum") as caught:
        call()
    return float(re.search(r"lam = (\S+) would do", str(caught.value))[1])


@pytest.mark.parametrize("solver", ["auto", "admm", "nested"])
def test_known_answer(solver):
    S = [[1, 0.9, 0.9], [0.9, 1, 0.6], [0.9, 0.6, 1]]
    fit = scale_free_precision(S, 0.1, h="linear", solver=solver, tol=1e-13)
    assert_allclose(
        9 * fit.precision, [[41, -20, -20], [-20, 25, 0], [-20, 0, 25]], rtol=1e-5
    )


@pytest.mark.parametrize("h", ["linear", "sqrt"])
def test_either_side_of_the_least_lam(h):
    S, steps = pairwise_correlations(8), concave_weights(7, h)
    x = cp.Variable((8, 8), PSD=True)
    steepest = cp.Problem(cp.Maximize(-cp.trace(S @ x)), [cvxpy_penalty(x, steps) <= 1])
    least_lam = steepest.solve(cp.CLARABEL)
    assert least_lam > 0.01
    lam = 1.05 * least_lam
    cost = cp.trace(S @ x) - cp.log_det(x) + cvxpy_penalty(x, lam * steps)
    minimum = cp.Problem(cp.Minimize(cost)).solve(cp.CLARABEL)
    for solver in ("auto", "admm"):
        fit = scale_free_precision(S, lam, h=h, solver=solver)
        assert fit.converged
        assert abs(objective(S, fit.precision, lam * steps) - minimum) < 1e-5
    for lam in (0, 0.5 * least_lam, 0.98 * least_lam):
        enough = suggested_lam(
            lambda lam=lam: scale_free_precision(S, lam, h=h, max_iter=300)
        )
    assert least_lam < enough < 3 * least_lam
    assert scale_free_precision(S, enough, h=h).converged


@pytest.mark.parametrize("seed", [7216, 10374, 11605, 13481, 24502, 25042, 26439])
def test_a_dual_point_certifies_an_ill_conditioned_answer(seed):
    check_lasso(**draw_correlations(np.random.default_rng(seed)))


def test_the_least_lam_itself_has_no_minimum():
    assert (
        suggested_lam(lambda: scale_free_precision([[1, 2], [2, 1]], 1, h="linear"))
        == 1.1
    )


def test_a_path_keeps_to_the_lams_that_have_a_minimum():
    S = pairwise_correlations(15)
    path = scale_free_path(S, h="linear")
    assert 5 < len(path.lams) < 30
    assert path.converged.all()
    with pytest.warns(UserWarning, match="leaves out the 2 below"):
        path = scale_free_path(S, [0.5, 0.001, 0.9, 0])
    assert_array_equal(path.lams, [0.5, 0.9])
    suggested_lam(lambda: scale_free_path(S, [0.001]))


def test_several_classes():
    S = [pairwise_correlations(10, seed) for seed in range(2)]
    options = {"n_samples": [10, 30], "max_iter": 300}
    enough = suggested_lam(lambda: joint_precision(S, 0.001, 0.001, **options))
    assert joint_precision(S, enough, 0.001, **options).converged
