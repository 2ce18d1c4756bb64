from typing import final

import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.nearest_pairs import NearestPairs

def box_order(points: NDArray[np.float64]) -> NDArray[np.intp]: ...

@final
class PairsByBoxes(NearestPairs):
    def search(self, start: int, stop: int) -> None: ...

def ran_avx2() -> bool: ...
