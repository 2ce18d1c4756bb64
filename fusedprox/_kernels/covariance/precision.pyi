import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

def cholesky(matrix: NDArray[np.float64]) -> bool: ...
def invert(matrix: NDArray[np.float64]) -> None: ...

@disjoint_base
class PrecisionProblem:
    def __init__(
        self,
        S: NDArray[np.float64],
        weights: NDArray[np.float64],
        metric: NDArray[np.float64],
        tol: float,
    ) -> None: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def solved(self) -> bool: ...
    def result(self) -> tuple[NDArray[np.float64], NDArray[np.float64], float]: ...

@disjoint_base
class Solver:
    def run(self, max_iter: int, interrupt: Interrupt) -> None: ...
