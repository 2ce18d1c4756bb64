from typing import Any, final

import numpy as np
from numpy.typing import NDArray

@final
class Design:
    def __init__(self, X: Any, basis: NDArray[np.float64]) -> None: ...
    def row_squares(self) -> NDArray[np.float64]: ...
