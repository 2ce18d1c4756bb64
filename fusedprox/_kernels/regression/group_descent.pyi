import numpy as np
from numpy.typing import NDArray

def descend(
    gram: NDArray[np.float64],
    linear: NDArray[np.float64],
    starts: NDArray[np.intp],
    thresholds: NDArray[np.float64],
    theta: NDArray[np.float64],
    tol: float,
    max_sweeps: int,
) -> bool: ...
