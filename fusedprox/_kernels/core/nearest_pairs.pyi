from typing import Any, final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class NearestPairs:
    def __init__(
        self, points: NDArray[np.float64], groups: NDArray[np.intp], k: int
    ) -> None: ...
    @property
    def squared(self) -> Any: ...
    @property
    def pairs(self) -> Any: ...

@final
class PairsByProducts(NearestPairs):
    def __init__(
        self,
        points: NDArray[np.float64],
        centred: NDArray[np.float64],
        groups: NDArray[np.intp],
        k: int,
    ) -> None: ...
    def scan(self, products: NDArray[np.float64], row: int, column: int) -> None: ...
