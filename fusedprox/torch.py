"""The operators as differentiable functions of PyTorch tensors.

They run on the host: a tensor on another device is copied there and back.
"""

from collections.abc import Sequence
from typing import Any

from fusedprox._runtime import _public

_public.require_extra("torch", __name__, "torch")

from torch import Tensor

from fusedprox._autodiff._docstrings import documented
from fusedprox._autodiff._torch import TorchOperators

__all__ = [
    "prox_group_l2",
    "prox_sorted_l1",
    "prox_tv1d",
    "prox_tv_complete",
    "prox_tv_graph",
    "prox_tv_grid",
]

_OPERATORS = TorchOperators()


@documented("Tensor")
def prox_tv1d(
    y: Any,
    lam: Any,
    *,
    sample_weight: Any = None,
    l1: Any = 0.0,
    axis: int = -1,
    n_threads: int | None = None,
) -> Tensor:
    """Fuse neighbours in a sequence, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_tv1d
    >>> y = torch.tensor([0.0, 1.0, 9.0])
    >>> lam = torch.tensor(1.0, requires_grad=True)
    >>> prox_tv1d(y, lam)[0].backward()
    >>> lam.grad.tolist()
    0.5
    """
    return _OPERATORS.tv1d(y, lam, sample_weight, l1, axis, n_threads)


@documented("Tensor")
def prox_tv_graph(
    y: Any,
    graph: Any,
    lam: Any,
    *,
    edge_weight: Any = None,
    sample_weight: Any = None,
    l1: Any = 0.0,
    axis: int = -1,
    n_threads: int | None = None,
) -> Tensor:
    """Fuse neighbours on a graph, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_tv_graph
    >>> y = torch.tensor([0.0, 1.0, 9.0])
    >>> lam = torch.tensor(1.0, requires_grad=True)
    >>> prox_tv_graph(y, [(0, 1), (0, 2)], lam)[2].backward()
    >>> lam.grad.tolist()
    -1.0
    """
    return _OPERATORS.tv_graph(
        y, graph, lam, edge_weight, sample_weight, l1, axis, n_threads
    )


@documented("Tensor")
def prox_tv_grid(
    y: Any,
    lam: Any,
    *,
    axes: int | Sequence[int] | None = None,
    mask: Any = None,
    sample_weight: Any = None,
    l1: Any = 0.0,
    n_threads: int | None = None,
) -> Tensor:
    """Denoise an image or a volume by anisotropic total variation, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_tv_grid
    >>> y = torch.tensor([[0.0, 1.0], [1.0, 9.0]])
    >>> lam = torch.tensor(1.0, requires_grad=True)
    >>> prox_tv_grid(y, lam)[1, 1].backward()
    >>> lam.grad.tolist()
    -2.0
    """
    return _OPERATORS.tv_grid(y, lam, axes, mask, sample_weight, l1, n_threads)


@documented("Tensor")
def prox_tv_complete(
    y: Any,
    lam: Any,
    *,
    sample_weight: Any = None,
    axis: int = -1,
    n_threads: int | None = None,
) -> Tensor:
    """Pull every pair of values together, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_tv_complete
    >>> y = torch.tensor([0.0, 1.0, 9.0])
    >>> lam = torch.tensor(1.0, requires_grad=True)
    >>> prox_tv_complete(y, lam)[2].backward()
    >>> lam.grad.tolist()
    -2.0
    """
    return _OPERATORS.tv_complete(y, lam, sample_weight, axis, n_threads)


@documented("Tensor")
def prox_sorted_l1(
    y: Any, weights: Any, *, axis: int = -1, n_threads: int | None = None
) -> Tensor:
    """Shrink by rank, and fuse magnitudes, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_sorted_l1
    >>> y = torch.tensor([5.0, -4.0])
    >>> weights = torch.tensor([3.0, 1.0], requires_grad=True)
    >>> prox_sorted_l1(y, weights)[0].backward()
    >>> weights.grad.tolist()
    [-0.5, -0.5]
    """
    return _OPERATORS.sorted_l1(y, weights, axis, n_threads)


@documented("Tensor")
def prox_group_l2(
    y: Any, groups: Any, lam: Any, *, axis: int = -1, n_threads: int | None = None
) -> Tensor:
    """Shrink whole groups toward zero, differentiably.

    Examples
    --------
    >>> import torch
    >>> from fusedprox.torch import prox_group_l2
    >>> y = torch.tensor([3.0, 2.0, 4.0])
    >>> lam = torch.tensor([1.0, 1.0], requires_grad=True)
    >>> prox_group_l2(y, ["a", "b", "a"], lam)[1].backward()
    >>> lam.grad.tolist()
    [0.0, -1.0]
    """
    return _OPERATORS.group_l2(y, groups, lam, axis, n_threads)
