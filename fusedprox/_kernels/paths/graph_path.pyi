import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt
from fusedprox._kernels.paths.path_history import GROUP as GROUP
from fusedprox._kernels.paths.path_history import MOVE as MOVE

def trace_graph(
    y: NDArray[np.float64],
    sample_weight: NDArray[np.float64],
    edges: NDArray[np.int32],
    edge_weight: NDArray[np.float64],
    interrupt: Interrupt,
) -> tuple[NDArray[np.float64], NDArray[np.void], NDArray[np.void]]: ...
