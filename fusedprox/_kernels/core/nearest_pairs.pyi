from typing import Any, final

import numpy as np
from numpy.typing import NDArray

@final
class NearestPairs:
    def __init__(
        self,
        points: NDArray[np.float64],
        centred: NDArray[np.float64],
        groups: NDArray[np.intp],
        n_groups: int,
        k: int,
    ) -> None: ...
    @property
    def squared(self) -> Any: ...
    @property
    def pairs(self) -> Any: ...
    def scan(self, products: NDArray[np.float64], row: int, column: int) -> None: ...
