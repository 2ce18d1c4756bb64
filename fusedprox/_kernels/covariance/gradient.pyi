import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.covariance.precision import PrecisionProblem, Solver

@disjoint_base
class GradientSolver(Solver):
    def __init__(
        self, problem: PrecisionProblem, start: NDArray[np.float64]
    ) -> None: ...
