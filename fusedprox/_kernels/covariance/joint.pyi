import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.covariance.joint_penalty import PairOperator

@disjoint_base
class JointProblem:
    may_be_unbounded: bool
    def __init__(
        self,
        S: NDArray[np.float64],
        c: NDArray[np.float64],
        prox: PairOperator,
        tol: float,
    ) -> None: ...
    @property
    def n_iter(self) -> int: ...
    @property
    def is_unbounded(self) -> bool: ...
    @property
    def solved(self) -> bool: ...
    def result(self) -> tuple[NDArray[np.float64], float]: ...

@disjoint_base
class JointSolver:
    def __init__(self, problem: JointProblem, start: NDArray[np.float64]) -> None: ...
    def run(self, max_iter: int, interrupt: Interrupt) -> None: ...

@disjoint_base
class JointGradient(JointSolver): ...

@disjoint_base
class JointAdmm(JointSolver): ...
