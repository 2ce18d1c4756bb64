import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

def symmetrize(
    matrix: NDArray[np.float64],
) -> tuple[NDArray[np.float64], float, float]: ...
def linked_components(
    matrix: NDArray[np.float64], threshold: float
) -> NDArray[np.intp]: ...

@disjoint_base
class Problem:
    n_iter: int
    may_be_unbounded: bool
    @property
    def is_unbounded(self) -> bool: ...
    @property
    def solved(self) -> bool: ...

@disjoint_base
class PrecisionProblem(Problem):
    def __init__(
        self,
        S: NDArray[np.float64],
        weights: NDArray[np.float64],
        metric: NDArray[np.float64],
        tol: float,
    ) -> None: ...
    def result(self) -> tuple[NDArray[np.float64], NDArray[np.float64], float]: ...

@disjoint_base
class Solver:
    def run(self, max_iter: int, interrupt: Interrupt) -> None: ...
