"""Isotropic total variation beside fastprox, which runs at its defaults."""

import warnings
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from fusedprox import prox_tv_isotropic

from .common import Row, optional_peer, race, required_peer

LAMS = [0.07, 0.3]


def noisy_camera() -> Any:
    camera = required_peer("skimage.data").camera() / 255
    return camera + 0.1 * np.random.default_rng(0).normal(size=camera.shape)


def objective(x: Any, y: Any, lam: float) -> float:
    steps = [np.diff(x, axis=axis, append=x.take([-1], axis)) for axis in (0, 1)]
    return ((x - y) ** 2).sum() / 2 + lam * np.hypot(*steps).sum()


def excess(y: Any, lam: float, ours: Any, theirs: Any) -> float:
    return objective(ours, y, lam) / objective(theirs, y, lam) - 1


def peer_solve(fastprox: Any, y: Any, lam: float) -> Any:
    with warnings.catch_warnings(action="ignore"):
        return fastprox.tv_iso(y, lam, threads=1)[0]


class Isotropic:
    params = LAMS
    param_names = ["lam"]

    def setup(self, lam: float) -> None:
        self.y = noisy_camera()

    def time_camera(self, lam: float) -> None:
        prox_tv_isotropic(self.y, lam, n_threads=1)


def comparisons() -> Iterator[Row]:
    fastprox, y = optional_peer("fastprox"), noisy_camera()
    for lam in LAMS:
        yield from race(
            f"prox_tv_isotropic, camera, lam {lam}",
            partial(prox_tv_isotropic, y, lam, n_threads=1),
            {"fastprox": fastprox and partial(peer_solve, fastprox, y, lam)},
            target=8,
            difference=partial(excess, y, lam),
            tolerance=0,
        )
