import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class CoordinateDescent:
    def __init__(
        self,
        edges: NDArray[np.int32],
        weights: NDArray[np.float64],
        sample_weight: NDArray[np.float64],
    ) -> None: ...
    def solve(
        self,
        y: NDArray[np.float64],
        lam: float,
        x: NDArray[np.float64],
        interrupt: Interrupt | None = None,
    ) -> bool: ...
