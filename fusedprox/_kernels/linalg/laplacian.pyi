import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

PANEL: np.dtype[np.void]

@disjoint_base
class Elimination:
    def __init__(
        self,
        starts: NDArray[np.int64],
        neighbors: NDArray[np.int32],
        edge_ids: NDArray[np.int32],
        max_size: float,
        interrupt: Interrupt,
    ) -> None: ...
    @property
    def size(self) -> int: ...

@disjoint_base
class LaplacianFactor:
    def __init__(self, plan: Elimination, diagonal: NDArray[np.float64]) -> None: ...
