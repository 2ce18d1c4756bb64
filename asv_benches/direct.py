"""The direct operators: chains, sorted L1 and group L2."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

import fusedprox

from .common import (
    Call,
    Row,
    geometric_mean,
    optional_peer,
    race,
    required_peer,
)

Vector = NDArray[np.float64]

SIGNALS = ["steps", "noise", "sine"]
# Each peer's module, and its function of (y, lam).
CHAIN_PEERS = {
    "fastprox": ("fastprox", "tv1d"),
    "prox-tv": ("prox_tv", "tv1_1d"),
    "TVDCondat2013": ("TVDCondat2013", "tvd_2017"),
}


def chain_problem(signal: str, n: int) -> tuple[Vector, float]:
    rng = np.random.default_rng(0)
    if signal == "steps":
        return np.repeat(rng.normal(0, 2, n // 50), 50) + rng.normal(size=n), 3.0
    if signal == "noise":
        return rng.normal(size=n), 0.5
    if signal == "sine":
        return np.sin(np.linspace(0, 6, n)), n / 1000
    # Built against our method. On a slope with a little noise, plateaus are short and
    # show only far ahead, which defeats the scan; the data is not monotone, so no
    # ramp can be copied; and whether two blocks pool is a coin's toss.
    return np.arange(n) + rng.normal(0, 2, n), n**2 / 2e4


def sorted_l1_problem(n: int, first: float = 2.0) -> tuple[Vector, Vector]:
    """Return noise and weights. With `first` at 0.2, few entries end at zero."""
    return np.random.default_rng(0).normal(size=n), np.linspace(first, first / 20, n)


def sorted_l1_peers(y: Vector, weights: Vector) -> dict[str, Call | None]:
    fastprox, skglm = optional_peer("fastprox"), optional_peer("skglm.penalties")
    return {
        "fastprox": fastprox and partial(fastprox.SortedL1(weights).prox, y),
        "skglm": skglm and partial(skglm.SLOPE(weights).prox_vec, y, 1.0),
    }


class Chain:
    params = [[*SIGNALS, "worst"], [10**2, 10**4, 10**6], ["fusedprox", *CHAIN_PEERS]]
    param_names = ["signal", "n", "library"]

    def setup(self, signal: str, n: int, library: str) -> None:
        module, function = CHAIN_PEERS.get(library, ("fusedprox", "prox_tv1d"))
        solve = getattr(required_peer(module), function)
        self.call = partial(solve, *chain_problem(signal, n))

    def time_prox(self, signal: str, n: int, library: str) -> None:
        self.call()


class WeightedChain:
    params = [[*SIGNALS, "worst"]]
    param_names = ["signal"]

    def setup(self, signal: str) -> None:
        self.y, lam = chain_problem(signal, 10**6)
        rng = np.random.default_rng(1)
        self.lams = lam * rng.uniform(0.5, 1.5, len(self.y) - 1)
        self.weights = rng.uniform(0.5, 1.5, len(self.y))

    def time_prox(self, signal: str) -> None:
        fusedprox.prox_tv1d(self.y, self.lams, sample_weight=self.weights)


class ChainBatch:
    params = [[0, 1], ["float32", "float64"], [1, 2]]
    param_names = ["axis", "dtype", "n_threads"]

    def setup(self, axis: int, dtype: str, n_threads: int) -> None:
        self.y = np.random.default_rng(0).normal(size=(1000, 1000)).astype(dtype)

    def time_prox(self, axis: int, dtype: str, n_threads: int) -> None:
        fusedprox.prox_tv1d(self.y, 0.5, axis=axis, n_threads=n_threads)


class SortedL1:
    params = [[10**2, 10**4, 10**6], [2.0, 0.2], ["fusedprox", "fastprox", "skglm"]]
    param_names = ["n", "first_weight", "library"]

    def setup(self, n: int, first: float, library: str) -> None:
        required_peer(library)
        y, weights = sorted_l1_problem(n, first)
        self.call = partial(fusedprox.prox_sorted_l1, y, weights)
        if library != "fusedprox":
            self.call = sorted_l1_peers(y, weights)[library]
        self.call()  # skglm compiles on first use

    def time_prox(self, n: int, first: float, library: str) -> None:
        self.call()


class GroupL2:
    params = [[10**2, 10**6]]
    param_names = ["n"]

    def setup(self, n: int) -> None:
        self.y = np.random.default_rng(0).normal(size=n)
        self.groups = np.arange(n) // 10

    def time_prox(self, n: int) -> None:
        fusedprox.prox_group_l2(self.y, self.groups, 3.0)


def race_chain(signal: str, n: int) -> list[Row]:
    y, lam = chain_problem(signal, n)
    peers = {
        name: (peer := optional_peer(module))
        and partial(getattr(peer, function), y, lam)
        for name, (module, function) in CHAIN_PEERS.items()
    }
    return race(
        f"prox_tv1d, {signal}, n = {n:,}",
        partial(fusedprox.prox_tv1d, y, lam),
        peers,
        target=1.8 if signal == "noise" and n > 100 else None,
    )


def chain_comparisons() -> Iterator[Row]:
    for signal in SIGNALS:
        for row in race_chain(signal, 100):
            yield replace(row, target=1.0) if row.peer_name == "fastprox" else row
    rows = [
        row
        for n in (10**4, 10**6)
        for signal in SIGNALS
        for row in race_chain(signal, n)
    ]
    yield from rows
    for name in CHAIN_PEERS:
        own = [row for row in rows if row.peer_name == name]
        yield geometric_mean(
            "prox_tv1d, geometric mean at n = 10,000 and 1,000,000", own, 1.2
        )

    yield from race_chain("worst", 10**4)


def comparisons() -> Iterator[Row]:
    yield from chain_comparisons()
    for name, first, target in (
        ("prox_sorted_l1", 2.0, 3.0),
        ("prox_sorted_l1, few zeros", 0.2, 4.0),
    ):
        for n in (10**2, 10**4, 10**6):
            y, weights = sorted_l1_problem(n, first)
            peers = sorted_l1_peers(y, weights)
            if peers["skglm"]:
                peers["skglm"]()  # compiles on first use
            yield from race(
                f"{name}, n = {n:,}",
                partial(fusedprox.prox_sorted_l1, y, weights),
                peers,
                target=target if n > 100 else None,
            )
