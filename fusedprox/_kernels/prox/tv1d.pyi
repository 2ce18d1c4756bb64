import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.batch import LineOperator

@disjoint_base
class ChainOperator(LineOperator):
    def __init__(
        self,
        lam: float,
        edge_weight: NDArray[np.float64] | None,
        sample_weight: NDArray[np.float64] | None,
        l1: float,
    ) -> None: ...
