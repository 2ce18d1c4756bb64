import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_array_equal

from fusedprox._kernels.core.sort import sort

KINDS = {
    "normal": lambda rng, n: rng.normal(size=n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "outlier": lambda rng, n: np.append(rng.normal(size=n - 1), 1e15),
    "nested-outliers": lambda rng, n: np.append(
        rng.normal(size=n - 20), 1e8 ** np.arange(20)
    ),
    "every-magnitude": lambda rng, n: (
        rng.normal(size=n) * 10 ** rng.uniform(-320, 307, n)
    ),
    "widest-range": lambda rng, n: rng.uniform(-1, 1, n) * np.finfo(float).max,
    "subnormal": lambda rng, n: rng.integers(-500, 500, n) * 5e-324,
    "last-bits": lambda rng, n: 1 + rng.integers(0, 300, n) * 2.0**-52,
    "tight-clumps": lambda rng, n: rng.integers(0, 5, n) + 1e-12 * rng.random(n),
    "ties": lambda rng, n: rng.integers(0, 4, n).astype(float),
    "both-zeros": lambda rng, n: rng.choice([-0.0, 0.0, 1e-300, -1, 1e100], n),
    "sorted": lambda rng, n: np.arange(float(n)),
    "reversed": lambda rng, n: -np.arange(float(n)),
}


def assert_sorts_stably(values):
    ordered, order = sort(values)
    assert_array_equal(order, np.argsort(values, kind="stable"))
    assert ordered.tobytes() == values[order].tobytes()


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("n", [24, 25, 1000, 2**16, 2**16 + 1, 300_000])
def test_matches_numpy(kind, n):
    assert_sorts_stably(KINDS[kind](np.random.default_rng(0), n))


@given(
    arrays(
        float,
        st.integers(0, 200),
        elements=st.floats(allow_nan=False, allow_infinity=False),
    )
)
def test_any_finite_values(values):
    assert_sorts_stably(values)
