import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

from fusedprox._kernels.core.interrupt import Interrupt

@disjoint_base
class DualPath:
    def __init__(
        self,
        y: NDArray[np.float64],
        indptr: NDArray[np.int64],
        indices: NDArray[np.int32],
        data: NDArray[np.float64],
        weights: NDArray[np.float64],
        outliers: NDArray[np.int32],
        outlier_rows: NDArray[np.int32],
        lam_min: float,
    ) -> None: ...
    @property
    def finished(self) -> bool: ...
    @property
    def defect(self) -> float: ...
    @property
    def apart(self) -> bool: ...
    @property
    def inherited(self) -> float: ...
    def advance(
        self,
        lams: NDArray[np.float64],
        points: NDArray[np.float64],
        zeros: NDArray[np.uint8],
        interrupt: Interrupt,
    ) -> int: ...

def equalize(
    points: NDArray[np.float64], zeros: NDArray[np.uint8], ties: NDArray[np.int32]
) -> None: ...
