"""The group lasso on a cross-product matrix."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray, FloatArray
from fusedprox._kernels.regression.group_descent import descend
from fusedprox._runtime._interruptible import interruptible

_MAX_NEWTON_STEPS = 50
# Keeps Newton's system regular where columns repeat. The diagonal of `gram` is ≤ 1.
_RIDGE = 1e-14


def group_lasso_path(
    gram: DoubleArray,
    linear: DoubleArray,
    starts: NDArray[np.intp],
    weights: DoubleArray,
    lams: DoubleArray,
    start: DoubleArray,
    tol: float,
) -> DoubleArray:
    """Minimise ½ θ'·gram·θ − linear'θ + lam Σ_g weights_g ‖θ_g‖ at each falling lam.

    Each group's own block of `gram` is diagonal. Block coordinate descent finds the
    selected groups. Where they are so correlated that it crawls, it alternates with
    Newton's method on them, each getting a like amount of work.
    """
    lams, path = np.ascontiguousarray(lams), np.tile(start, (len(lams), 1))
    sweeps = max(20, 200_000 // (len(start) + 1) ** 2)
    k, n_tries = 0, np.zeros(len(lams), np.intp)
    while k < len(lams):
        k = descend(gram, linear, starts, weights, lams, path, k, tol, sweeps)
        if k == len(lams):
            break
        thresholds = scale_weights(lams[k], weights)
        # A step that drops a group is cut short, so the next follows at once.
        while _newton_step(gram, linear, starts, thresholds, path[k]):
            pass
        n_tries[k] += 1
        if n_tries[k] == _MAX_NEWTON_STEPS:
            path[k + 1 : k + 2] = path[k]
            k += 1
    return path


def scale_weights(lam: Any, weights: DoubleArray) -> DoubleArray:
    """Return lam·weights, infinite where that overflows."""
    with np.errstate(over="ignore"):
        return lam * weights


def rotate_blocks(gram: DoubleArray, starts: NDArray[np.intp]) -> DoubleArray:
    """Return the rotation within groups that makes their blocks of `gram` diagonal."""
    rotation = np.eye(len(gram))
    for g in np.flatnonzero(np.diff(starts) > 1):
        block = slice(starts[g], starts[g + 1])
        rotation[block, block] = np.linalg.eigh(gram[block, block])[1]
    return rotation


def _newton_step(
    gram: DoubleArray,
    linear: DoubleArray,
    starts: NDArray[np.intp],
    thresholds: DoubleArray,
    theta: DoubleArray,
) -> bool:
    """Lower the objective over the selected groups, and tell if one was dropped."""
    norms = np.sqrt(np.add.reduceat(theta**2, starts[:-1]))
    selected = norms > 0
    if not selected.any():
        return False
    active = np.flatnonzero(selected.repeat(np.diff(starts)))
    norms, thresholds = norms[selected], thresholds[selected]
    group = np.arange(len(norms)).repeat(np.diff(starts)[selected])
    current = theta[active]
    curvature = gram if selected.all() else gram[active].take(active, axis=1)
    descent = linear[active] - curvature @ current

    unit = current / norms[group]
    i, j = np.nonzero(group == group[:, None])
    hessian = curvature.copy()
    hessian[i, j] += ((i == j) - unit[i] * unit[j]) * (thresholds / norms)[group[i]]
    hessian.flat[:: len(unit) + 1] += _RIDGE * (1 + np.diag(hessian))
    residual = descent - thresholds[group] * unit
    try:
        step = interruptible(np.linalg.solve)(hessian, residual)
    except np.linalg.LinAlgError:
        return False

    def lowers(move: FloatArray) -> bool:
        # The change of each norm, in a form that keeps its digits for a tiny move.
        grown: Any = np.bincount(group, move * (2 * current + move))
        grown /= norms + np.sqrt(np.bincount(group, (current + move) ** 2))
        return bool(move @ (curvature @ move / 2 - descent) + thresholds @ grown < 0)

    # The penalty has a kink where a group passes through zero: stop at the first.
    inward = -np.bincount(group, step * unit) / norms * (thresholds > 0)
    first = inward.argmax()
    if inward[first] > 1:
        step /= inward[first]
        dropping = np.where(group == first, -current, step)
        if lowers(dropping):
            theta[active] += dropping
            return True
    for _ in range(10):
        if lowers(step):
            theta[active] += step
            break
        step /= 4
    return False
