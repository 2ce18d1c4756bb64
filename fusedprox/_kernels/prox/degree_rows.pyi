import numpy as np
from numpy.typing import NDArray
from typing_extensions import disjoint_base

@disjoint_base
class RowOperator:
    def __init__(self, weights: NDArray[np.float64], has_masses: bool) -> None: ...
