import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.covariance.admm import Admm
from fusedprox._kernels.covariance.joint_penalty import PairOperator
from fusedprox._kernels.covariance.precision import Problem, Solver

@disjoint_base
class JointProblem(Problem):
    def __init__(
        self,
        S: NDArray[np.float64],
        c: NDArray[np.float64],
        prox: PairOperator,
        tol: float,
    ) -> None: ...
    def result(self) -> tuple[NDArray[np.float64], float]: ...

@disjoint_base
class JointGradient(Solver):
    def __init__(self, problem: JointProblem, start: NDArray[np.float64]) -> None: ...
    @property
    def position(self) -> NDArray[np.float64]: ...

@disjoint_base
class JointAdmm(Admm):
    def __init__(self, problem: JointProblem, start: NDArray[np.float64]) -> None: ...
