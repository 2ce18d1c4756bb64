import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def minimum_degree_order(
    starts: NDArray[np.int64],
    neighbors: NDArray[np.int32],
    max_size: float,
    interrupt: Interrupt,
) -> NDArray[np.int32] | None: ...
