from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from torch.autograd import gradcheck, gradgradcheck
from torch.func import hessian, jacfwd, jacrev, jvp, vjp, vmap

import fusedprox
import fusedprox.torch as ops
from fusedprox import Graph

from support.derivatives import CASES, GRAPH, NUMPY, directions

every_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
INF, NAN = float("inf"), float("nan")


def tensors(arrays, **options):
    return tuple(torch.tensor(array, **options) for array in arrays)


def double(values, **options):
    return torch.tensor(values, dtype=torch.float64, **options)


@every_case
@settings(max_examples=8)
@given(seed=st.integers(0, 10**6))
def test_value_finite_differences_and_adjoint(case, seed):
    arguments, call = case.arguments(seed), partial(case.call, ops)
    changes, grad = directions(arguments, case.shape, seed)
    x, dx = jvp(call, tensors(arguments), tensors(changes))
    assert_allclose(x, case.call(NUMPY, *arguments), rtol=0, atol=1e-14)
    assert_allclose(dx, case.difference(arguments, changes), atol=1e-6)
    grads = vjp(call, *tensors(arguments))[1](torch.tensor(grad))
    paired = sum(np.vdot(g.numpy(), d) for g, d in zip(grads, changes, strict=True))
    assert_allclose(paired, np.vdot(grad, dx.numpy()), atol=1e-12)


@every_case
def test_gradcheck_and_gradgradcheck(case):
    call, at = partial(case.call, ops), tensors(case.arguments(), requires_grad=True)
    assert gradcheck(call, at, check_forward_ad=True, fast_mode=True)
    assert gradgradcheck(call, at, check_fwd_over_rev=True, fast_mode=True)


@every_case
def test_float32(case):
    def gradients(dtype):
        at = tensors(case.arguments(), dtype=dtype, requires_grad=True)
        x = case.call(ops, *at)
        assert x.dtype == dtype
        return torch.autograd.grad((x**2).sum(), at)

    pairs = zip(gradients(torch.float32), gradients(torch.float64), strict=True)
    for single, exact in pairs:
        assert single.dtype == torch.float32
        assert_allclose(single, exact, atol=1e-5)


@every_case
def test_vmap_over_each_argument_and_jacobians(case):
    call, at = partial(case.call, ops), tensors(case.arguments())
    numbers = tuple(range(len(at)))
    forward, reverse = jacfwd(call, numbers)(*at), jacrev(call, numbers)(*at)
    for k, other in enumerate(tensors(case.arguments(1))):
        assert_allclose(forward[k], reverse[k], atol=1e-13)

        def both(value, k=k):
            arguments = (*at[:k], value, *at[k + 1 :])
            return call(*arguments), jacrev(call, k)(*arguments)

        mapped = vmap(both, in_dims=-1)(torch.stack([at[k], other], -1))
        for batch, alone in zip(mapped, both(other), strict=True):
            assert_allclose(batch[1], alone, atol=1e-13)


def test_hessians_by_every_route_agree():
    y = double([3.0, 2.0, 4.0])

    def loss(y):
        return (ops.prox_group_l2(y, [0, 1, 0], 1.0) ** 3).sum()

    expected = jacrev(jacrev(loss))(y)
    assert_allclose(hessian(loss)(y), expected, atol=1e-13)
    assert_allclose(jacrev(jacfwd(loss))(y), expected, atol=1e-13)
    assert_allclose(jacfwd(jacfwd(loss))(y), expected, atol=1e-13)


def assert_compiles(call, arguments, **options):
    torch.compiler.reset()
    at = tensors(arguments, requires_grad=True)
    results = []
    for function in call, torch.compile(call, fullgraph=True, **options):
        x = function(*at)
        results.append((x.detach(), *torch.autograd.grad((x**2).sum(), at)))
    for eager, compiled in zip(*results, strict=True):
        assert_allclose(compiled, eager, atol=1e-13)


@every_case
def test_compile_has_no_graph_break(case):
    assert_compiles(
        lambda *at: case.call(ops, *at), case.arguments(), backend="aot_eager"
    )


def test_compiled_code_follows_its_graph_its_groups_and_its_shapes():
    def call(y, graph, groups):
        x = ops.prox_tv_grid(ops.prox_tv_graph(y, graph, 0.3), 0.1)
        return ops.prox_group_l2(ops.prox_tv1d(x, 0.1), groups, 0.5)

    torch.compiler.reset()
    compiled = torch.compile(call, fullgraph=True, backend="aot_eager")
    for k, graph in enumerate([GRAPH, Graph.complete(6), Graph.chain(7)]):
        n = graph.n_nodes
        y, groups = torch.arange(n).double() ** 2 % 5, torch.arange(n) % (k + 2)
        assert_array_equal(compiled(y, graph, groups), call(y, graph, groups))


@pytest.mark.parametrize(
    "call",
    [
        lambda y: ops.prox_tv1d(y, 0.0),
        lambda y: ops.prox_tv1d(y, [0, 0, 0], l1=double(0.0)),
        lambda y: ops.prox_tv_complete(y, 0.0),
        lambda y: ops.prox_tv_grid(y, 9.0, mask=[1, 0, 1, 0]),
        lambda y: ops.prox_sorted_l1(y, [0, 0, 0, 0]),
        lambda y: ops.prox_sorted_l1(y + 5, [1, 1, 1, 1]),
        lambda y: ops.prox_group_l2(y, [0, 0, 1, 1], 0.0),
    ],
)
def test_ties_that_no_penalty_holds_are_not_fused(call):
    assert_array_equal(jacrev(call)(double([0, 0, 2, 2])), np.eye(4))


@every_case
def test_infinite_penalties_give_finite_derivatives(case):
    at = list(tensors(case.arguments()))
    at[1] = torch.full_like(at[1], INF)
    numbers = tuple(range(len(at)))
    for transform in jacrev, jacfwd:
        jacobians = transform(partial(case.call, ops), numbers)(*at)
        assert all(jacobian.isfinite().all() for jacobian in jacobians)
        assert not jacobians[1].any()


@pytest.mark.parametrize("name", ["prox_tv1d", "prox_tv_complete"])
@pytest.mark.parametrize("value", [NAN, 3.3])
def test_entries_without_data(name, value):
    y, s = np.array([0, value, 10, 10.1, 1]), np.array([1.0, 0, 1, 2, 1])
    numpy_form = partial(getattr(fusedprox, name), lam=0.2, sample_weight=s)
    call = partial(getattr(ops, name), lam=0.2, sample_weight=s)
    assert_allclose(call(double(y)), numpy_form(y), atol=1e-14)
    steps = [numpy_form(y + h) - numpy_form(y - h) for h in 1e-6 * np.eye(5)]
    assert_allclose(jacrev(call)(double(y)).T, np.divide(steps, 2e-6), atol=1e-7)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("shape", [(0,), (1,), (3, 1), (0, 4), (2, 0)])
@pytest.mark.parametrize("name", ["prox_tv1d", "prox_tv_grid", "prox_tv_complete"])
def test_tiny_input(name, shape):
    y = torch.ones(shape, requires_grad=True)
    lam = torch.tensor(1.0, requires_grad=True)
    getattr(ops, name)(y, lam).sum().backward()
    assert_array_equal(y.grad, np.ones(shape))
    assert lam.grad == 0


def test_lams_in_a_list_or_a_mapping_keep_their_gradients():
    a, b = double(0.5, requires_grad=True), double(1.0, requires_grad=True)
    ops.prox_tv_grid(double([[0, 9], [9, 30]]), [a, 0.25])[0, 0].backward()
    ops.prox_group_l2(double([3, 2, 4]), list("aba"), {"b": b, "a": 1})[1].backward()
    assert (a.grad, b.grad) == (1, -1)


def test_lams_in_a_series_go_by_their_labels():
    x = ops.prox_group_l2(double([3, 2, 4]), list("aba"), pd.Series({"b": 1, "a": 0}))
    assert x.tolist() == [3, 1, 4]


@pytest.mark.parametrize("scale", [1e-30, 1e30])
def test_a_groups_jacobian_in_float32_at_any_scale(scale):
    def jacobian(scale):
        call = partial(ops.prox_group_l2, groups=[0, 1, 0], lam=2.5 * scale)
        return jacrev(call)(scale * torch.tensor([3.0, 2.0, 4.0]))

    assert_allclose(
        jacobian(scale), [[0.68, 0, 0.24], [0, 0, 0], [0.24, 0, 0.82]], 1e-6
    )


def test_threads_and_layout_change_no_bit():
    y = torch.randn(1000, 600, generator=torch.Generator().manual_seed(0)).T

    def gradient(y, n_threads):
        return vjp(lambda y: ops.prox_tv1d(y, 0.5, n_threads=n_threads), y)[1](y)[0]

    assert_array_equal(gradient(y, 3), gradient(y.contiguous(), 1))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda y: ops.prox_tv1d(y * NAN, 1), "y must be finite"),
        (lambda y: ops.prox_tv1d(y * 1j, 1), "complex"),
        (lambda y: ops.prox_tv1d(y.to_sparse(), 1), "y must be dense"),
        (lambda y: ops.prox_tv1d(y, -1), "lam must be non-negative"),
        (lambda y: ops.prox_tv1d(y, y), r"lam must have shape \(\) or \(5,\)"),
        (lambda y: ops.prox_tv1d(y, 1, sample_weight=y[1:]), "sample_weight must"),
        (lambda y: ops.prox_tv_graph(y[1:], GRAPH, 1), "nodes"),
        (lambda y: ops.prox_tv_graph(y, GRAPH, 1, edge_weight=y), r"shape \(7,\)"),
        (lambda y: ops.prox_tv_graph(y, GRAPH, 1, edge_weight=[-1] * 7), "negative"),
        (lambda y: ops.prox_tv_graph(y, [(1, 0)], 1, edge_weight=[1]), "be a fused"),
        (lambda y: ops.prox_group_l2(y, [0, "a"] * 3, y[:2]), "cannot be sorted"),
        (lambda y: ops.prox_sorted_l1(y, y), "must not rise"),
        (lambda y: ops.prox_group_l2(y, [0, 1] * 3, y), r"shape \(2,\)"),
        (lambda y: fusedprox.prox_tv1d(y.requires_grad_(), 1), "fusedprox.torch"),
        (lambda y: fusedprox.prox_tv1d(y, y.sum().requires_grad_()), "lam is a tensor"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call(torch.arange(6.0))
