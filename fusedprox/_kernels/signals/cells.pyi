import numpy as np
from numpy.typing import NDArray

from fusedprox._kernels.core.interrupt import Interrupt

def extend_cell_partitions(
    weights: NDArray[np.float64],
    means: NDArray[np.float64],
    bounds: NDArray[np.intp],
    loss: int,
    min_size: int,
    before: NDArray[np.float64],
    penalty: float,
    costs: NDArray[np.float64],
    starts: NDArray[np.int32],
    interrupt: Interrupt,
) -> None: ...
def merge_regions(
    weights: NDArray[np.float64],
    means: NDArray[np.float64],
    sizes: NDArray[np.intp],
    edges: NDArray[np.int32],
    lengths: NDArray[np.float64],
    loss: int,
    penalty: float,
    length_cost: float,
    fewest: int,
    min_size: int,
    interrupt: Interrupt,
) -> NDArray[np.int32]: ...
