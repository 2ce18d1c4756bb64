import numpy as np
from numpy.typing import NDArray

def descend(
    gram: NDArray[np.float64],
    linear: NDArray[np.float64],
    starts: NDArray[np.intp],
    weights: NDArray[np.float64],
    lams: NDArray[np.float64],
    path: NDArray[np.float64],
    first: int,
    tol: float,
    max_sweeps: int,
) -> int: ...
