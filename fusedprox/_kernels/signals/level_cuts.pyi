import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def fit_by_cuts(
    edges: NDArray[np.int32],
    capacities: NDArray[np.float64],
    y: NDArray[np.float64],
    weights: NDArray[np.float64],
    huber: bool,
    parameter: float,
    x: NDArray[np.float64],
    interrupt: Interrupt,
) -> None: ...
