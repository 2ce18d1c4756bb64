import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def extend_partitions(
    y: NDArray[np.float64],
    weights: NDArray[np.float64],
    may_start: NDArray[np.uint8],
    loss: int,
    cap: float,
    min_size: int,
    before: NDArray[np.float64],
    penalty: float,
    costs: NDArray[np.float64],
    starts: NDArray[np.int32],
    levels: NDArray[np.float64],
    interrupt: Interrupt,
) -> None: ...
