"""Reads a square matrix that has a row and a column for each variable."""

from typing import Any

from fusedprox._data._labels import align_square
from fusedprox._data._validation import (
    FloatArray,
    as_real_array,
    check_finite,
    check_index_width,
    check_memory,
)

# LAPACK's 32-bit integers must count 2p² doubles of workspace.
_MAX_VARIABLES = 32_000


def as_square(value: Any, name: str, n_copies: int) -> FloatArray:
    """Return a finite square matrix, of which memory can hold `n_copies`.

    The columns of a labelled one are put in the order of its rows.
    """
    matrix = as_real_array(align_square(value)[0], name)
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise ValueError(f"{name} must be a square matrix, got shape {matrix.shape}")
    check_matrix_size(len(matrix), name, n_copies)
    check_finite(matrix, name)
    return matrix


def check_matrix_size(p: int, name: str, n_copies: int) -> None:
    """Refuse p variables unless `n_copies` matrices over them can be held."""
    check_memory(8 * n_copies * p * p, f"{p:,} variables in {name}", "use fewer")
    check_index_width(p, f"variables in {name}", _MAX_VARIABLES)
