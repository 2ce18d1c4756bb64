"""The data of convex clustering, checked."""

from numpy.typing import ArrayLike

from fusedprox._data._validation import (
    DoubleArray,
    FloatArray,
    as_rows,
    as_sample_weight,
    check_index_width,
    check_memory,
)
from fusedprox._operators._complete import fill_with_means


def as_points(
    X: ArrayLike, sample_weight: ArrayLike | None
) -> tuple[FloatArray, DoubleArray | None]:
    """Return `X` as a finite (n, p) array, in whatever layout, and its weights."""
    points = as_rows(X)
    check_index_width(len(points), "rows in X")
    check_memory(20 * points.size, "sorting X", "cluster its columns in groups")
    weights = as_sample_weight(sample_weight, len(points))
    return fill_with_means(points, "X", weights, 0), weights
