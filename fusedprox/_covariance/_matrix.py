"""Checks a covariance matrix, and takes it apart."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._square import as_square
from fusedprox._data._validation import MAX_MAGNITUDE, DoubleArray, symmetry_tolerance
from fusedprox._runtime._interruptible import interruptible

#: The most square matrices held at once over all the variables.
MATRICES_HELD = 8
#: The same over one block, once ADMM runs.
MATRICES_A_BLOCK = 36
# Asymmetry and negative eigenvalues of the correlations that float32 could explain.
_ROUNDING = 1e-6
_WIDEST_VARIANCE_RATIO = 1e100
# Beyond this, a correlation less its penalty would keep too few digits.
_LARGEST_CORRELATION = 1e6


def as_covariance(value: Any, name: str = "S") -> DoubleArray:
    """Return an exactly symmetric copy of a matrix that has a positive diagonal."""
    from fusedprox._kernels.covariance.precision import symmetrize

    matrix = np.ascontiguousarray(as_square(value, name, MATRICES_HELD), np.float64)
    variances = matrix.diagonal()
    if len(matrix) == 0:
        return matrix
    i = int(variances.argmin())
    if variances[i] <= 0:
        hint = ": drop that constant variable" if variances[i] == 0 else ""
        raise ValueError(
            f"{name} must have a positive diagonal, but {name}[{i}, {i}] = "
            f"{variances[i]:g}{hint}"
        )
    check_variances(variances, name)
    symmetric, asymmetry, largest = interruptible(symmetrize)(matrix)
    if asymmetry > max(10 * _ROUNDING, symmetry_tolerance(value)):
        differences = correlations(matrix) - correlations(matrix).T
        i, j = sorted(divmod(int(differences.argmax()), len(matrix)))
        raise ValueError(
            f"{name} must be symmetric, but {name}[{i}, {j}] differs from "
            f"{name}[{j}, {i}]"
        )
    if largest > _LARGEST_CORRELATION:
        raise ValueError(
            f"{name} is no covariance matrix: it has a correlation of {largest:.2g}"
        )
    return symmetric


def check_variances(variances: DoubleArray, name: str) -> None:
    """Refuse positive variances whose products and ratios doubles cannot hold."""
    least, greatest = variances.min(), variances.max()
    if least < max(1 / MAX_MAGNITUDE, greatest / _WIDEST_VARIANCE_RATIO):
        raise ValueError(
            f"{name} has variances from {least:g} to {greatest:g}, beyond the "
            "supported range: rescale the variables"
        )


def correlations(S: DoubleArray) -> DoubleArray:
    """Return a copy of S in units where its diagonal is 1."""
    deviations = np.sqrt(S.diagonal())
    units = np.outer(deviations, deviations)
    return np.divide(S, units, out=units)


def in_model_units(
    S: DoubleArray, standardize: bool
) -> tuple[DoubleArray, DoubleArray]:
    """Return the matrix that is fitted, and what it has been divided by."""
    deviations = np.sqrt(S.diagonal()) if standardize else np.ones(len(S))
    units = np.outer(deviations, deviations)
    return S / units, units


def typical_variance(S: DoubleArray) -> float:
    """Return the geometric mean of the diagonal of S, or of a stack of such."""
    logs = np.log(np.diagonal(S, axis1=-2, axis2=-1))
    return float(np.exp(logs.mean())) if logs.size else 1.0


def is_indefinite(S: DoubleArray) -> bool:
    """Tell whether S has a negative eigenvalue that rounding cannot explain."""
    from fusedprox._kernels.covariance.cholesky import log_det

    lifted = correlations(S)
    np.fill_diagonal(lifted, 1 + _ROUNDING * np.sqrt(len(S)))
    return log_det(lifted) == -np.inf


def independent_blocks(links: DoubleArray, threshold: float) -> list[NDArray[np.intp]]:
    """Return the sets of two or more variables that entries beyond `threshold` link."""
    from fusedprox._kernels.covariance.precision import linked_components

    labels = linked_components(links, threshold)
    sizes = np.bincount(labels)
    return [np.flatnonzero(labels == label) for label in np.flatnonzero(sizes > 1)]


@interruptible
def gaussian_loss(S: DoubleArray, precision: DoubleArray) -> float:
    """Return tr(SΘ) − log det Θ."""
    from fusedprox._kernels.covariance.cholesky import log_det

    return float(np.einsum("ij,ij", S, precision)) - log_det(precision)


@interruptible
def inverse_of(precision: DoubleArray) -> DoubleArray:
    """Return the exactly symmetric inverse of a positive definite matrix."""
    from fusedprox._kernels.covariance.cholesky import inverse

    return inverse(np.require(precision, requirements=["C", "A"]))
