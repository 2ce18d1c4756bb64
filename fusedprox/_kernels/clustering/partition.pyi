import numpy as np
from numpy.typing import NDArray

HEIGHT_SLACK: float

def join_columns(
    order: NDArray[np.int32],
    heights: NDArray[np.float64],
    sorted_heights: NDArray[np.float64],
    boundaries: NDArray[np.int32],
) -> NDArray[np.float64]: ...
def count_merges(linkage: NDArray[np.float64], lam: float) -> int: ...
def cut_linkage(
    linkage: NDArray[np.float64], n: int, n_merges: int
) -> NDArray[np.intp]: ...
def label_equal_rows(rows: NDArray[np.floating]) -> NDArray[np.intp]: ...
