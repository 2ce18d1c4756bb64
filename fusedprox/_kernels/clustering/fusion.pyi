import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def fuse_columns(
    values: NDArray[np.float64],
    order: NDArray[np.int32],
    sample_weight: NDArray[np.float64] | None,
    heights: NDArray[np.float64],
    start: int,
    stop: int,
    interrupt: Interrupt,
) -> None: ...
def largest_lam(
    values: NDArray[np.float64],
    order: NDArray[np.int32],
    sample_weight: NDArray[np.float64] | None,
    interrupt: Interrupt,
) -> float: ...
