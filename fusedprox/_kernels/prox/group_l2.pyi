import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.batch import LineOperator

def count_codes(groups: object, n: int) -> int: ...

@disjoint_base
class GroupL2Operator(LineOperator):
    def __init__(
        self,
        groups: NDArray[np.intp],
        n_groups: int,
        lam: float,
        lams: NDArray[np.float64] | None,
    ) -> None: ...
