from typing import final

import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.glm.penalty import Penalty

@final
class SortedL1Penalty(Penalty):
    def __init__(self, weights: NDArray[np.float64]) -> None: ...
