"""The operators map lazily over the batch axes of a Dask array."""

from functools import partial

import dask.array as da
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import fusedprox

N = 12
WEIGHTS = np.linspace(2, 0.5, N)
OPERATORS = [
    partial(fusedprox.prox_tv1d, lam=0.4, sample_weight=WEIGHTS, l1=0.1, axis=1),
    partial(fusedprox.prox_tv_complete, lam=0.05, sample_weight=WEIGHTS, axis=1),
    partial(fusedprox.prox_sorted_l1, weights=WEIGHTS, axis=1),
    partial(fusedprox.prox_group_l2, groups=np.arange(N) % 3, lam=1.0, axis=1),
    partial(
        fusedprox.prox_tv_graph, graph=fusedprox.Graph.grid((3, 4)), lam=0.3, axis=1
    ),
    partial(
        fusedprox.prox_tv_grid, lam=0.3, axes=(1, 2), mask=~np.eye(N, 5, dtype=bool)
    ),
]
every_operator = pytest.mark.parametrize(
    "operator", OPERATORS, ids=lambda operator: operator.func.__name__
)


@every_operator
@pytest.mark.parametrize("dtype", [np.float32, np.int64])
def test_matches_the_result_in_memory(operator, dtype, dask_client):
    y = (3 * np.random.default_rng(0).normal(size=(7, N, 5))).astype(dtype)
    lazy, expected = operator(da.from_array(y, chunks=(3, 5, 2))), operator(y)
    assert lazy.dtype == expected.dtype
    assert_array_equal(lazy.compute(), expected, strict=True)


def never_computed():
    def fail(block):
        raise AssertionError("the array was computed")

    return da.zeros((7, N, 5), chunks=3).map_blocks(fail, meta=np.empty((0, 0, 0)))


@every_operator
def test_is_lazy(operator):
    assert operator(never_computed()).chunks[:2] == ((3, 3, 1), (N,))


@every_operator
def test_bad_arguments_are_refused_at_once(operator):
    with pytest.raises(ValueError, match="n_threads"):
        operator(never_computed(), n_threads=0)
    with pytest.raises(ValueError, match=str(N - 1)):
        operator(never_computed()[:, 1:])
    with pytest.raises(TypeError, match="out"):
        operator(never_computed(), out=np.empty((7, N, 5)))


@pytest.mark.parametrize(
    "operator",
    [OPERATORS[k] for k in (0, 1, 4, 5)],
    ids=lambda operator: operator.func.__name__,
)
@pytest.mark.parametrize("wrap", [np.asarray, da.from_array])
def test_weights_for_each_entry_are_cut_like_the_data(operator, wrap):
    y, weights = np.random.default_rng(0).uniform(1, 9, (2, 7, N, 5))
    lazy = operator(da.from_array(y, chunks=3), sample_weight=wrap(weights))
    assert_allclose(lazy.compute(), operator(y, sample_weight=weights), rtol=1e-13)


@every_operator
def test_arguments_are_those_of_the_call(operator):
    y, keywords = np.random.default_rng(0).normal(size=(7, N, 5)), operator.keywords
    names = keywords.keys() - {"graph", "axis", "axes"}
    arrays = {name: np.array(keywords[name]) for name in names}
    lazy = operator(da.from_array(y, chunks=3), **arrays)
    for array in arrays.values():
        array[...] = 0
    assert_array_equal(lazy.compute(), operator(y))


def test_edges_from_an_iterator_reach_every_block():
    y = da.from_array(np.tile([0.0, 0, 10, 10], (3, 1)), chunks=1)
    lazy = fusedprox.prox_tv_graph(y, zip(range(3), range(1, 4), strict=True), 1)
    assert_array_equal(lazy.compute(), [[0.5, 0.5, 9.5, 9.5]] * 3)
