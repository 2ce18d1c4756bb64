from typing import final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.covariance.precision import PrecisionProblem, Problem, Solver

@final
class Anderson:
    def __init__(self, n: int) -> None: ...

@final
class LogDetOperator:
    def __init__(self, matrix: NDArray[np.float64]) -> None: ...

@disjoint_base
class Admm(Solver):
    def __init__(
        self, problem: Problem, n_classes: int, workspace: NDArray[np.float64]
    ) -> None: ...

@disjoint_base
class AdmmSolver(Admm):
    def __init__(
        self, problem: PrecisionProblem, start: NDArray[np.float64], is_nested: bool
    ) -> None: ...
