import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.batch import LineOperator

def are_falling_weights(weights: object, n: int) -> bool: ...

@disjoint_base
class SortedL1Operator(LineOperator):
    def __init__(self, weights: NDArray[np.float64]) -> None: ...

def ran_avx2() -> bool: ...
