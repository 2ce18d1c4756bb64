import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.batch import LineOperator

@disjoint_base
class CompleteOperator(LineOperator):
    def __init__(
        self, lam: float, sample_weight: NDArray[np.float64] | None
    ) -> None: ...

def ran_avx2() -> bool: ...
