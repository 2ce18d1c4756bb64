import numpy as np
from numpy.typing import NDArray

def label_components(
    n: int, tails: NDArray[np.intp], heads: NDArray[np.intp]
) -> tuple[int, NDArray[np.intp]]: ...
