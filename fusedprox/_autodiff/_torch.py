"""Registers the host's two calls with PyTorch, with their rules for each transform."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from hashlib import sha256
from inspect import signature
from typing import Any

import numpy as np
import torch
from torch.autograd import forward_ad

from fusedprox._autodiff import _host
from fusedprox._autodiff._arguments import Operators, as_host_array
from fusedprox._autodiff._jacobians import JACOBIANS, Jacobian, Operands
from fusedprox._graph._graph import Graph

_OPTIONS = "Tensor? lam, Tensor? weights, Tensor? sample_weight"
torch.library.define(
    "fusedprox::solve",
    f"(str kind, int? n_threads, Tensor? index, Tensor y, {_OPTIONS}, Tensor? l1)"
    " -> Tensor",
)
torch.library.define(
    "fusedprox::linear_map",
    "(str name, bool transposed, SymInt size, int? n_threads, Tensor? index,"
    f" Tensor x, {_OPTIONS}, Tensor v) -> Tensor",
)


def _register(name: str, n_static: int, size_of: Callable[..., int]) -> None:
    """Implement an operator whose first tensor, after the index, sets the device."""

    def run(*arguments: Any) -> Any:
        arrays = [a.numpy(force=True) if torch.is_tensor(a) else a for a in arguments]
        result = torch.from_numpy(getattr(_host, name)(*arrays))
        return result.to(arguments[n_static + 1].device)

    def empty_result(*arguments: Any) -> Any:
        operands = arguments[n_static + 1 :]
        shape = (*_host.batch_shape(*operands), size_of(*arguments))
        return operands[0].new_empty(shape)

    torch.library.impl(f"fusedprox::{name}", "default", run)
    torch.library.register_fake(f"fusedprox::{name}", empty_result)


_register("solve", 2, lambda *arguments: arguments[3].shape[-1])
_register("linear_map", 4, lambda *arguments: arguments[2])


def _batched(
    function: Any, n_static: int, in_dims: tuple[Any, ...], arguments: tuple[Any, ...]
) -> tuple[Any, int]:
    """Apply `function` with the mapped axis first, where the host broadcasts it."""
    if in_dims[n_static] is not None:
        raise ValueError("groups must be the same for the whole of a vmap")
    start = n_static + 1
    operands = [
        a if a is None else a[None] if dim is None else a.movedim(dim, 0)
        for a, dim in zip(arguments[start:], in_dims[start:], strict=True)
    ]
    return function.apply(*arguments[:start], *operands), 0


def _save(ctx: Any, n_static: int, inputs: tuple[Any, ...], output: Any) -> None:
    ctx.static = inputs[:n_static]
    ctx.set_materialize_grads(False)
    ctx.save_for_backward(output, *inputs[n_static:])
    ctx.save_for_forward(output, *inputs[n_static:])


@contextmanager
def _saved_for_jvp(ctx: Any) -> Iterator[list[Any]]:
    """Give the saved tensors, less the tangents that a `jvp` method is to propagate.

    PyTorch turns forward mode off in that method, which would silently drop the
    tangents of an enclosing `jvp` too.
    """
    with forward_ad._set_fwd_grad_enabled(True):
        yield [
            forward_ad.unpack_dual(a).primal
            if a is not None and a.is_floating_point()
            else a
            for a in ctx.saved_tensors
        ]


def _with_signature(function: Any) -> Any:
    """Spare PyTorch, which asks for it in every call, from working out a signature."""
    function.__signature__ = signature(function)
    return function


class _LinearMap(torch.autograd.Function):
    # Only the means have sample weights. A change ds in them multiplies a mean by
    # 1 − mean(ds), to first order.

    @staticmethod
    @_with_signature
    def forward(*arguments: Any) -> Any:
        return torch.ops.fusedprox.linear_map(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save(ctx, 4, inputs, output)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        ds, dv = changes[-2:]
        with _saved_for_jvp(ctx) as (out, *fixed, _):
            change = torch.zeros_like(out)
            if dv is not None:
                change = change + _LinearMap.apply(*ctx.static, *fixed, dv)
            if ds is not None:
                change = change - out * _LinearMap.apply(*ctx.static, *fixed, ds)
            return change

    @staticmethod
    def backward(ctx: Any, grad: Any) -> tuple[Any, ...]:
        out, *fixed, v = ctx.saved_tensors
        name, transposed, _, n_threads = ctx.static
        transpose = name, not transposed, v.shape[-1], n_threads, *fixed
        grads: list[Any] = [None] * len(ctx.needs_input_grad)
        if grad is not None and ctx.needs_input_grad[-1]:
            grads[-1] = _LinearMap.apply(*transpose, grad)
        if grad is not None and ctx.needs_input_grad[-2]:
            grads[-2] = -_LinearMap.apply(*transpose, grad * out)
        return tuple(grads)

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        return _batched(_LinearMap, 4, in_dims, arguments)


class _Solve(torch.autograd.Function):
    @staticmethod
    @_with_signature
    def forward(*arguments: Any) -> Any:
        return torch.ops.fusedprox.solve(*arguments)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        _save(ctx, 2, inputs, output)

    @staticmethod
    def jvp(ctx: Any, *changes: Any) -> Any:
        with _saved_for_jvp(ctx) as saved:
            change = _jacobian(ctx, *saved).forward(Operands(*changes[3:]))
            return change.expand_as(saved[0]).contiguous()

    @staticmethod
    def backward(ctx: Any, grad: Any) -> tuple[Any, ...]:
        # PyTorch sums each gradient over the axes along which its operand broadcast.
        wanted = Operands(*ctx.needs_input_grad[3:])
        jacobian = _jacobian(ctx, *ctx.saved_tensors)
        grads = Operands() if grad is None else jacobian.reverse(grad, wanted)
        return None, None, None, *grads

    @staticmethod
    def vmap(info: Any, in_dims: tuple[Any, ...], *arguments: Any) -> tuple[Any, int]:
        return _batched(_Solve, 2, in_dims, arguments)


def _jacobian(ctx: Any, x: Any, index: Any, *at: Any) -> Jacobian:
    kind, n_threads = ctx.static
    return JACOBIANS[kind](torch, _LinearMap.apply, n_threads, index, x, Operands(*at))


# The compiler's front end stops at a function that has a forward derivative of its own.
# Its back end traces through it.
@torch.compiler.allow_in_graph
def _solve(*arguments: Any) -> Any:
    return _Solve.apply(*arguments)


#: The edges, weights and groups of compiled code, by a digest of their content.
_CONSTANTS: dict[str, Any] = {}


# The compiler cannot keep apart two tensors that one such function returns, so this
# returns a name, and the next makes the tensor.
@torch.compiler.assume_constant_result
def _name_constant(function: Callable[..., Any], identity: int, *arguments: Any) -> str:
    if (array := function(*arguments)) is None:
        return ""
    name = f"{array.dtype} {array.shape} {sha256(array.tobytes()).hexdigest()}"
    _CONSTANTS[name] = array
    return name


@torch.compiler.allow_in_graph
def _named_constant(name: str) -> Any:
    return torch.tensor(_CONSTANTS[name])


@torch.compiler.disable
def _new_constant(function: Callable[..., Any], *arguments: Any) -> Any:
    array = function(*arguments)
    return None if array is None else torch.tensor(array)


class TorchOperators(Operators):
    xp, array_type = torch, torch.Tensor

    def as_real(self, value: Any, name: str, like: Any = None) -> Any:
        if isinstance(value, list | tuple) and any(map(torch.is_tensor, value)):
            value = torch.stack([self.as_real(item, name, like) for item in value])
        elif isinstance(value, np.ndarray) or not torch.is_tensor(value):
            if not torch.compiler.is_compiling():
                value = as_host_array(value, name).copy()
            value = torch.as_tensor(value, dtype=None if like is None else like.dtype)
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense, got a sparse tensor")
        if value.is_complex():
            raise TypeError(f"{name} must hold real numbers, got complex numbers")
        if like is not None:
            return value.to(like.device, like.dtype)
        is_short = value.is_floating_point() and value.dtype != torch.float64
        return value.to(torch.float32 if is_short else torch.float64)

    def constant(self, function: Callable[..., Any], *arguments: Any) -> Any:
        # Compiled code must be made again for other arguments. Reading a graph's id
        # sees to that, and plain values are compared. An array would go unwatched.
        source = arguments[0]
        is_watched = isinstance(source, Graph | list | tuple)
        if not (is_watched and torch.compiler.is_compiling()):
            return _new_constant(function, *arguments)
        identity = id(source) if isinstance(source, Graph) else 0
        name = _name_constant(function, identity, *arguments)
        return _named_constant(name) if name else None

    def solve(self, kind: str, n_threads: int | None, index: Any, *at: Any) -> Any:
        return _solve(kind, n_threads, index, *at)
