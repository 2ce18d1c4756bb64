import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

GROUP: np.dtype[np.void]
MOVE: np.dtype[np.void]

def replay(
    groups: NDArray[np.void],
    moves: NDArray[np.void],
    lams: NDArray[np.float64],
    out: NDArray[np.float64],
    interrupt: Interrupt,
) -> None: ...
