"""The runtime table of the C-PAINT paper: six methods on the all-pairs L1 problem."""

import time
from functools import cache

import numpy as np

from . import clustering

#: How each method's time grows with n, as a power.
GROWTH = {"carp": 2.2, "flsa": 3, "admm": 2.2, "ama": 2.2, "fusion": 1.1, "cpaint": 1}
BYTES_A_PAIR = {"carp": 16, "flsa": 100, "admm": 16, "ama": 16}
PROBE_SIZE = 500


@cache
def probe_seconds(method: str) -> float:
    X = clustering.three_clusters(PROBE_SIZE)
    lams = clustering.ten_lams(X)
    start = time.perf_counter()
    clustering.solve(method, X, lams)
    return time.perf_counter() - start


class RuntimeTable:
    """A cell is skipped if one run, extrapolated from n = 500, would pass a budget."""

    params = (list(GROWTH), clustering.SIZES)
    param_names = ("method", "n")
    warmup_time = 0
    repeat = (1, 30, 5.0)
    rounds = 1
    run_seconds = 30.0
    memory_bytes = 2 * 2**30

    def setup(self, method: str, n: int) -> None:
        if BYTES_A_PAIR.get(method, 0) * n * (n - 1) / 2 > self.memory_bytes:
            raise NotImplementedError("beyond the memory budget")
        growth = (n / PROBE_SIZE) ** GROWTH[method]
        if growth > 1 and probe_seconds(method) * growth > self.run_seconds:
            raise NotImplementedError("beyond the time budget")
        self.X = clustering.three_clusters(n)
        self.lams = clustering.ten_lams(self.X)
        self.centroids: clustering.Array | None = None

    def time_path(self, method: str, n: int) -> None:
        self.centroids = clustering.solve(method, self.X, self.lams)

    def track_error(self, method: str, n: int) -> float:
        """The largest error of a centroid, against SciPy's isotonic regression."""
        if self.centroids is None:
            self.time_path(method, n)
        exact = clustering.scipy_recipe(self.X, self.lams)
        return float(np.abs(exact - self.centroids).max())

    track_error.unit = "standard deviations"
