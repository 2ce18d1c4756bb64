from collections.abc import Callable
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class GraphEngine:
    def __new__(
        cls,
        n_nodes: int,
        edges: NDArray[np.int32],
        weights: NDArray[np.float64] | None,
        sample_weight: NDArray[np.float64] | None,
    ) -> Self: ...
    @property
    def n_nodes(self) -> int: ...
    def solve(
        self,
        y: NDArray[np.float64],
        lam: float,
        x: NDArray[np.float64],
        n_threads: int = 1,
        run_workers: Callable[[Any, int], None] | None = None,
        interrupt: Interrupt | None = None,
    ) -> None: ...
    def solve_rows(
        self, rows: NDArray[np.float64], lam: float, interrupt: Interrupt
    ) -> None: ...
    def limit_rounds(self, max_rounds: int) -> None: ...
    def widest_loop(self) -> str: ...
    def swept_lines(self) -> bool: ...
    def forget(self) -> None: ...
    def lam_max(
        self,
        y: NDArray[np.float64],
        n_threads: int = 1,
        run_workers: Callable[[Any, int], None] | None = None,
        interrupt: Interrupt | None = None,
    ) -> float: ...
    def dual(self) -> NDArray[np.float64]: ...
    def labels(self) -> tuple[NDArray[np.intp], int]: ...
    def gap(self) -> float: ...
