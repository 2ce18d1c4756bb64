from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

MOST_AXES: int

@disjoint_base
class Team:
    def work(self, k: int, interrupt: Interrupt) -> None: ...

def solve_in_place(
    x: NDArray[np.float64],
    shape: NDArray[np.intp],
    n_channels: int,
    lam: float,
    tol: float,
    max_iter: int,
    dual: NDArray[np.float64] | None,
    n_threads: int,
    run_workers: Callable[[Callable[[int, Interrupt], object], int], None],
    interrupt: Interrupt,
) -> tuple[float, bool]: ...
def ran_avx2() -> bool: ...
