from typing import final

import numpy as np
from numpy.typing import NDArray

@final
class Cholesky:
    def __init__(self, p: int) -> None: ...

def log_det(matrix: NDArray[np.float64]) -> float: ...
def inverse(matrix: NDArray[np.float64]) -> NDArray[np.float64]: ...
