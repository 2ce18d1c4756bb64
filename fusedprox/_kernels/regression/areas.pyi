import numpy as np
from numpy.typing import NDArray

def centre_by_area(
    rows: NDArray[np.float64],
    areas: NDArray[np.int32],
    weights: NDArray[np.float64],
    n_areas: int,
) -> tuple[NDArray[np.float64], NDArray[np.float64]]: ...
def label_regions(
    edges: NDArray[np.int32], effects: NDArray[np.float64], totals: NDArray[np.float64]
) -> tuple[NDArray[np.int32], int]: ...
