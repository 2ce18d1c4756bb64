import numpy as np
from numpy.typing import NDArray

def sort(
    values: NDArray[np.float64],
) -> tuple[NDArray[np.float64], NDArray[np.int32]]: ...
def ran_avx2() -> bool: ...
