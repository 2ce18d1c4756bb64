"""The PyTorch operators beside NumPy's, and the backward pass beside the forward."""

from collections.abc import Iterator
from typing import Any

import numpy as np

import fusedprox

from .common import Call, Row, best_times, optional_peer, required_peer, yardstick

WORKLOADS = {
    "256 chains of 1,000": ("prox_tv1d", 0.5),
    "camera": ("prox_tv_grid", 0.07),
    "complete, 256 × 1,000": ("prox_tv_complete", 1e-4),
    "sorted L1, 256 × 1,000": ("prox_sorted_l1", np.linspace(0.2, 0.1, 1000)),
}


def calls(torch: Any, workload: str) -> list[Call]:
    """Return the NumPy call, the forward pass, and the backward pass in y and lam."""
    from skimage.data import camera

    from fusedprox import torch as operators

    torch.set_num_threads(1)
    (name, lam), rng = WORKLOADS[workload], np.random.default_rng(0)
    y = rng.normal(size=(256, 1000))
    if workload == "camera":
        y = camera() / 255 + 0.1 * rng.normal(size=(512, 512))
    at = [torch.tensor(np.asarray(value), requires_grad=True) for value in (y, lam)]
    x, grad = getattr(operators, name)(*at, n_threads=1), torch.tensor(y)
    return [
        lambda: getattr(fusedprox, name)(y, lam, n_threads=1),
        lambda: getattr(operators, name)(*at, n_threads=1),
        lambda: torch.autograd.grad(x, at, grad, retain_graph=True),
    ]


class Torch:
    params = list(WORKLOADS)
    param_names = ["workload"]

    def setup(self, workload: str) -> None:
        _, self.forward, self.backward = calls(required_peer("torch"), workload)

    def time_forward(self, workload: str) -> None:
        self.forward()

    def time_backward(self, workload: str) -> None:
        self.backward()


def comparisons() -> Iterator[Row]:
    if (torch := optional_peer("torch")) is None:
        return
    for workload in WORKLOADS:
        (numpy, forward, backward), _ = best_times(calls(torch, workload), seconds=0.5)
        name = f"torch, {workload}"
        yield yardstick(f"{name}, forward", "NumPy call", forward, numpy, target=1.2)
        yield yardstick(f"{name}, backward", "forward", backward, forward, target=0.5)
