import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.paths.path_history import GROUP as GROUP

def trace_chain(
    y: NDArray[np.float64],
    sample_weight: NDArray[np.float64] | None,
    edge_weight: float,
    interrupt: Interrupt,
) -> tuple[NDArray[np.float64], NDArray[np.void]]: ...
