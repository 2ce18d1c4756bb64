"""Registers the host's two calls with JAX, with their rules for each transform."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from fusedprox._autodiff import _host
from fusedprox._autodiff._arguments import Operators, as_host_array
from fusedprox._autodiff._jacobians import JACOBIANS, Operands


def _bind(primitive: Any, static: tuple[Any, ...], size: int, *arrays: Any) -> Any:
    """Bind the index and the operands, less those that are None."""
    present = tuple(array is not None for array in arrays)
    given = [array for array in arrays if array is not None]
    return primitive.bind(*given, static=static, size=size, present=present)


def _with_absent(given: Any, present: tuple[bool, ...]) -> list[Any]:
    remaining = iter(given)
    return [next(remaining) if is_present else None for is_present in present]


def _primitive(host: Callable[..., Any]) -> Any:
    primitive = Primitive(f"fusedprox_{host.__name__}")

    def run(*given: Any, static: Any, size: int, present: Any) -> Any:
        return host(*static, *_with_absent(map(np.asarray, given), present))

    def result_type(*given: Any, static: Any, size: int, present: Any) -> Any:
        _, *operands = _with_absent(given, present)
        shape = (*_host.batch_shape(*operands), size)
        return jax.core.ShapedArray(shape, operands[0].dtype)

    def call_back(*given: Any, **options: Any) -> Any:
        result = result_type(*given, **options)
        shape = jax.ShapeDtypeStruct(result.shape, result.dtype)
        return jax.pure_callback(partial(run, **options), shape, *given)

    def batched(given: Any, axes: Any, *, static: Any, size: int, present: Any) -> Any:
        index, *operands = _with_absent(given, present)
        index_axis, *axes = _with_absent(axes, present)
        if index_axis is not None:
            raise ValueError("groups must be the same for the whole of a vmap")
        operands = [
            a if a is None else a[None] if axis is None else jnp.moveaxis(a, axis, 0)
            for a, axis in zip(operands, axes, strict=True)
        ]
        return _bind(primitive, static, size, index, *operands), 0

    # Outside jit the host is called directly, so its errors keep their types.
    primitive.def_impl(lambda *given, **options: jnp.asarray(run(*given, **options)))
    primitive.def_abstract_eval(result_type)
    mlir.register_lowering(primitive, mlir.lower_fun(call_back, multiple_results=False))
    batching.primitive_batchers[primitive] = batched
    return primitive


_SOLVE = _primitive(_host.solve)
_LINEAR_MAP = _primitive(_host.linear_map)


def _linear_map(
    name: str, transposed: bool, size: int, n_threads: int | None, *arrays: Any
) -> Any:
    return _bind(_LINEAR_MAP, (name, transposed, size, n_threads), size, *arrays)


def _linear_map_jvp(given: Any, changes: Any, **options: Any) -> tuple[Any, Any]:
    # Only the means have sample weights. A change ds in them multiplies a mean by
    # 1 − mean(ds), to first order.
    apply = partial(_LINEAR_MAP.bind, *given[:-1], **options)
    ds, dv = _with_absent(changes, options["present"])[-2:]
    out = apply(given[-1])
    change = jnp.zeros_like(out) if isinstance(dv, ad.Zero) else apply(dv)
    if ds is not None and not isinstance(ds, ad.Zero):
        change = change - out * apply(ds)
    return out, change


def _linear_map_transpose(
    grad: Any, *given: Any, static: Any, size: int, present: Any
) -> list[Any]:
    name, transposed, _, n_threads = static
    *fixed, v = _with_absent(given, present)
    shape, grad = v.aval.shape, ad.instantiate_zeros(grad)
    grad = _linear_map(name, not transposed, shape[-1], n_threads, *fixed, grad)
    broadcast = [axis for axis, length in enumerate(shape[:-1]) if length == 1]
    return [None] * (len(given) - 1) + [grad.sum(broadcast, keepdims=True)]


ad.primitive_jvps[_LINEAR_MAP] = _linear_map_jvp
ad.primitive_transposes[_LINEAR_MAP] = _linear_map_transpose


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(kind: str, n_threads: int | None, index: Any, at: Operands) -> Any:
    return _bind(_SOLVE, (kind, n_threads), at.y.shape[-1], index, *at)


def _solve_jvp(kind: str, n_threads: Any, primals: Any, changes: Any) -> Any:
    # JAX finds the reverse derivative by transposing this one, map by map.
    index, at = primals
    x = _solve(kind, n_threads, index, at)
    d = Operands(*(None if isinstance(c, SymbolicZero) else c for c in changes[1]))
    change = JACOBIANS[kind](jnp, _linear_map, n_threads, index, x, at).forward(d)
    return x, jnp.zeros_like(x) if change is None else jnp.broadcast_to(change, x.shape)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


class JaxOperators(Operators):
    xp, array_type = jnp, jax.Array

    def as_real(self, value: Any, name: str, like: Any = None) -> Any:
        items = value if isinstance(value, list | tuple) else [value]
        if not any(isinstance(item, jax.Array) for item in items):
            value = as_host_array(value, name)
        value = jnp.asarray(value)
        if jnp.iscomplexobj(value):
            raise TypeError(f"{name} must hold real numbers, got complex numbers")
        if like is not None:
            return value.astype(like.dtype)
        is_short = jnp.issubdtype(value.dtype, jnp.floating) and value.itemsize < 8
        return value.astype(jnp.float32 if is_short else jnp.result_type(float))

    def constant(self, function: Callable[..., Any], *arguments: Any) -> Any:
        array = function(*arguments)
        return None if array is None else jnp.asarray(array)

    def solve(self, kind: str, n_threads: int | None, index: Any, *at: Any) -> Any:
        return _solve(kind, n_threads, index, Operands(*at))
