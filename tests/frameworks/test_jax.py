from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import fusedprox
import fusedprox.jax as ops

from support.derivatives import CASES, NUMPY, directions

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


@pytest.fixture
def doubles():
    with jax.enable_x64(True):
        yield


@every_case
def test_jit_jvp_and_grad_against_finite_differences(case, doubles):
    call = partial(case.call, ops)

    @jax.jit
    def derivatives(arguments, changes, grad):
        pairing = jax.grad(lambda at: jnp.vdot(call(*at), grad))
        return *jax.jvp(call, arguments, changes), pairing(arguments)

    for seed in range(8):
        arguments = case.arguments(seed)
        changes, grad = directions(arguments, case.shape, seed)
        x, dx, grads = derivatives(arguments, changes, grad)
        assert_allclose(x, case.call(NUMPY, *arguments), rtol=0, atol=1e-14)
        assert_allclose(dx, case.difference(arguments, changes), atol=1e-6)
        paired = sum(np.vdot(g, d) for g, d in zip(grads, changes, strict=True))
        assert_allclose(paired, np.vdot(grad, dx), atol=1e-12)


@pytest.mark.parametrize("name", ["graph-weighted", "complete-weighted", "group-lams"])
def test_vmap_and_second_derivatives(name, doubles):
    case = CASES[name]
    at, h = case.arguments(), 1e-6
    changes, _ = directions(at, (), 0)
    gradient = jax.grad(lambda at: (case.call(ops, *at) ** 3).sum())
    pairs = [np.stack([a + h * d, a - h * d]) for a, d in zip(at, changes, strict=True)]
    ends = jax.jit(jax.vmap(gradient))(pairs)
    forward = jax.jit(lambda: jax.jvp(gradient, (at,), (changes,))[1])()
    reverse = jax.jit(lambda: jax.vjp(gradient, at)[1](changes)[0])()
    for (ahead, behind), first, second in zip(ends, forward, reverse, strict=True):
        assert_allclose(first, (ahead - behind) / (2 * h), atol=1e-6)
        assert_allclose(second, first, atol=1e-11)


def test_float32_and_a_lam_for_each_line():
    y = jnp.array([0, 0, 10, 10])
    slope = jax.value_and_grad(lambda lam: ops.prox_tv1d(y, lam)[0])
    values, slopes = jax.vmap(slope)(jnp.array([1.0, 100.0]))
    assert values.dtype == slopes.dtype == np.float32
    assert (values.tolist(), slopes.tolist()) == ([0.5, 5], [0.5, 0])


def test_an_image_under_jit():
    y = np.random.default_rng(0).normal(size=(300, 300)).astype(np.float32)
    # The operator keeps the sum of y, whatever lam is.
    total = jax.jit(jax.grad(lambda y, lam: ops.prox_tv_grid(y, lam).sum(), (0, 1)))
    in_y, in_lam = total(y, 0.5)
    assert_allclose(in_y, 1)
    assert in_lam == 0


def test_bad_input():
    y = jnp.arange(4.0)
    with pytest.raises(ValueError, match="lam must be non-negative"):
        ops.prox_tv1d(y, -1)
    with pytest.raises(Exception, match="lam must be non-negative"):
        jax.jit(ops.prox_tv1d)(y, -1).block_until_ready()
    with pytest.raises(TypeError, match=r"fusedprox\.jax"):
        jax.grad(lambda y: fusedprox.prox_tv1d(y, 1).sum())(y)
