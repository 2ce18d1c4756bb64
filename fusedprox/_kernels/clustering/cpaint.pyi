import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def sort_columns(
    X: NDArray[np.floating],
    values: NDArray[np.float64],
    order: NDArray[np.int32],
    start: int,
    stop: int,
    interrupt: Interrupt,
) -> None: ...
def trace_columns(
    X: NDArray[np.floating],
    order: NDArray[np.int32] | None,
    sample_weight: NDArray[np.float64] | None,
    heights: NDArray[np.float64] | None,
    lams: NDArray[np.float64],
    out: NDArray[np.floating],
    start: int,
    stop: int,
    interrupt: Interrupt,
) -> None: ...
