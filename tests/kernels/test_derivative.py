"""The linear maps against dense matrices, on lines long enough to use vector loops."""

import os
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from fusedprox._autodiff._host import linear_map

N = 200


def tied_values(n_levels):
    rng = np.random.default_rng(n_levels)
    levels = np.r_[0.0, rng.normal(size=n_levels)]
    return np.repeat(
        rng.choice(levels, N) * rng.choice([-1, 1], N), rng.integers(1, 3, N)
    )


def matrix(name, x):
    def mean(joined):
        return joined / joined.sum(1, keepdims=True)

    signs = np.sign(x)
    if name == "region_mean":
        regions = np.r_[0, np.diff(x) != 0].cumsum()
        return mean(regions[:, None] == regions)
    if name == "tie_mean":
        return mean(x[:, None] == x)
    if name == "signed_mean":
        return signs[:, None] * mean(abs(x)[:, None] == abs(x)) * signs
    if name == "balance":
        return np.sign(x[:, None] - x)
    if name == "boundary":
        return np.diff(np.eye(len(x))) * np.sign(np.diff(x))
    return -signs[:, None] * np.eye(len(x))[:, np.argsort(-abs(x), kind="stable")]


@pytest.mark.parametrize("n_levels", [1, 30, 3000])
@pytest.mark.parametrize("transposed", [False, True])
@pytest.mark.parametrize(
    "name",
    ["region_mean", "tie_mean", "signed_mean", "balance", "boundary", "shrinkage"],
)
def test_against_the_dense_matrix(name, transposed, n_levels):
    x = tied_values(n_levels)
    dense = matrix(name, x).T if transposed else matrix(name, x)
    v = np.random.default_rng(0).normal(size=dense.shape[1])
    weights = np.linspace(2, 1, len(x)) if name == "signed_mean" else None
    operands = x, None, weights, None, v
    out = linear_map(name, transposed, len(dense), 1, None, *operands)
    assert_allclose(out, dense @ v, atol=1e-12)


@pytest.mark.process
def test_the_portable_loops_give_the_same_bits():
    script = """
import numpy as np
from fusedprox._autodiff._host import linear_map
from fusedprox._kernels.prox.derivative import MAPS, ran_avx2
x, v = np.random.default_rng(0).normal(size=(2, 99))
for name in MAPS:
    index = np.arange(99) % 7 if name.startswith("group") else None
    operands = x.round(1), None, np.linspace(2, 1, 99), None, v
    size = 1 if name == "boundary" else 99
    print(linear_map(name, True, size, 1, index, *operands).tobytes().hex())
print(ran_avx2())
"""

    def printed(disabled):
        environment = os.environ | {"FUSEDPROX_DISABLE_AVX2": disabled}
        command = [sys.executable, "-Pc", script]
        return subprocess.check_output(command, env=environment).split()

    assert printed("1") == [*printed("0")[:-1], b"False"]
