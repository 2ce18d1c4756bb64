"""The networks of several classes, fused where they agree."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._covariance._edges import (
    Names,
    edge_table,
    edges_of,
    partial_correlations,
)
from fusedprox._covariance._joint_model import JointModel
from fusedprox._covariance._matrix import (
    MATRICES_HELD,
    as_covariance,
    check_variances,
    inverse_of,
    typical_variance,
)
from fusedprox._covariance._model import advice_on, names_in
from fusedprox._data._containers import is_pandas, is_sparse, is_xarray
from fusedprox._data._labels import labels_of
from fusedprox._data._nodes import listing
from fusedprox._data._validation import (
    DoubleArray,
    as_index,
    as_lam,
    as_limits,
    as_weights,
    check_memory,
)
from fusedprox._graph._argument import as_graph_of, beside
from fusedprox._graph._graph import Graph
from fusedprox._runtime._warnings import warn_unconverged

# Classes of sizes further apart than this would be lost in each other's rounding error.
_WIDEST_SIZE_RATIO = 1e12


@dataclass(frozen=True, eq=False, repr=False)
class JointPrecisionResult:
    """What `joint_precision` returns. Its methods take classes by position, 0..K−1.

    Attributes
    ----------
    precisions : ndarray of shape (K, p, p)
        Each is exactly symmetric and positive definite. Zeros are exact, and so are the
        ties between classes.
    lam, lam_fuse : float
        The strengths of the two penalties.
    gap : float
        A bound on how far the objective at `precisions` is above its minimum.
    n_iter : int
        The most iterations that any independent block took.
    converged : bool
        Whether `gap` is at most ``tol * K * p``.
    names, classes : tuple or None
        The labels of the variables and of the classes, where the input had any.

    Examples
    --------
    >>> from fusedprox import joint_precision
    >>> fit = joint_precision([[[1, 0.5], [0.5, 1]], [[1, 0.3], [0.3, 1]]], 0.1, 0.2)
    >>> fit.edge_table(0)["partial_correlation"].round(3)
    array([0.3])
    >>> len(fit.differences(0, 1))
    0
    """

    precisions: DoubleArray
    lam: float
    lam_fuse: float
    gap: float
    n_iter: int
    converged: bool
    names: Names = None
    classes: tuple[Hashable, ...] | None = None

    def __repr__(self) -> str:
        n_classes, p, _ = self.precisions.shape
        return (
            f"JointPrecisionResult(n_classes={n_classes}, n_features={p}, "
            f"lam={self.lam:g}, lam_fuse={self.lam_fuse:g}, gap={self.gap:.2g})"
        )

    @property
    def covariances(self) -> DoubleArray:
        """The inverses of `precisions`."""
        return np.array([inverse_of(precision) for precision in self.precisions])

    @property
    def partial_correlations(self) -> DoubleArray:
        """Each pair's correlation given the other variables, of shape (K, p, p)."""
        return np.array([partial_correlations(each) for each in self.precisions])

    def edges(self, k: int) -> NDArray[np.intp]:
        """Return the pairs i < j that are linked in class k, of shape (m, 2).

        Examples
        --------
        >>> from fusedprox import joint_precision
        >>> joint_precision([[[1, 0.5], [0.5, 1]]], 0.1, 0).edges(0)
        array([[0, 1]])
        """
        return edges_of(self._precision(k, "k"))

    def edge_table(self, k: int) -> NDArray[np.void]:
        """Return the edges of class k as records, like `PrecisionResult.edge_table`.

        Examples
        --------
        >>> from fusedprox import joint_precision
        >>> joint_precision([[[1, 0.5], [0.5, 1]]], 0.1, 0).edge_table(0).dtype.names
        ('source', 'target', 'partial_correlation')
        """
        return edge_table(self._precision(k, "k"), self.names)

    def differences(self, k: int, l: int) -> NDArray[np.intp]:  # noqa: E741
        """Return the pairs i < j whose precision differs between classes k and l.

        Examples
        --------
        >>> from fusedprox import joint_precision
        >>> S = [[[1, 0.5], [0.5, 1]], [[1, 0], [0, 1]]]
        >>> joint_precision(S, 0.1, 0.05).differences(0, 1)
        array([[0, 1]])
        """
        return edges_of(self._precision(k, "k") != self._precision(l, "l"))

    def _precision(self, k: int, name: str) -> DoubleArray:
        return self.precisions[as_index(k, name, len(self.precisions), "classes")]


def joint_precision(
    covariances: ArrayLike | Iterable[ArrayLike] | Mapping[Any, ArrayLike],
    lam: float,
    lam_fuse: float,
    *,
    n_samples: ArrayLike | Mapping[Any, float] | None = None,
    graph: Any = None,
    tol: float = 1e-9,
    max_iter: int = 5000,
) -> JointPrecisionResult:
    """Estimate the networks of several classes, or times, and fuse what they share.

    Minimises, over positive definite Θ_1..Θ_K, ::

        Σ_k c_k (tr(S_k Θ_k) − log det Θ_k) + lam Σ_k Σ_{i≠j} |Θ_k,ij|
            + lam_fuse Σ_(k,l) w_kl Σ_{i≠j} |Θ_k,ij − Θ_l,ij|

    where ``c_k = n_k / mean(n)``, and (k, l) runs over the edges of `graph`. This is
    the fused graphical lasso of Danaher, Wang and Witten (2014), with the diagonals
    left free.

    Parameters
    ----------
    covariances : array_like of shape (K, p, p), or a mapping from classes to matrices
        Each may be singular or indefinite, as in `scale_free_precision`. Frames are
        matched by their variables' names. Put all the classes in the same units.
    lam : float
        The strength of the penalty on edges.
    lam_fuse : float
        The strength of the penalty on differences. At 0 the classes are fitted apart,
        and at infinity those that `graph` connects share every edge and its value.
    n_samples : array_like of shape (K,), or a mapping, optional
        The classes' sizes. By default they are equal.
    graph : Graph or any accepted form of one, optional
        Over the classes; by default every pair, with weight 1. For times in order, pass
        ``Graph.chain(K)``. Named nodes are matched to the keys of a mapping.
    tol : float, default 1e-9
        Stop once the duality gap is at most ``tol * K * p``.
    max_iter : int, default 5000
        The most iterations for each independent block of variables.

    Returns
    -------
    JointPrecisionResult
        With `precisions`, `gap`, `converged`, ``edges(k)`` and ``differences(k, l)``.

    Raises
    ------
    ValueError
        If the objective has no minimum. The message gives a lam that would do.

    Warns
    -----
    ConvergenceWarning
        If the gap does not meet `tol`. The result is still positive definite.

    See Also
    --------
    fusedprox.estimators.JointGraphicalLasso : The same from data, with tuned penalties.

    Examples
    --------
    Both classes link variables 0 and 1. Only the second links 1 and 2.

    >>> from fusedprox import joint_precision
    >>> first = [[1, 0.5, 0], [0.5, 1, 0], [0, 0, 1]]
    >>> second = [[1, 0.45, 0.2], [0.45, 1, 0.6], [0.2, 0.6, 1]]
    >>> fit = joint_precision([first, second], 0.15, 0.1)
    >>> fit.edges(0)
    array([[0, 1]])
    >>> fit.differences(0, 1)
    array([[1, 2]])
    """
    lam, lam_fuse = as_lam(lam), as_lam(lam_fuse, "lam_fuse")
    S, names = _as_stack(covariances)
    n_classes = len(S)
    if graph is not None:
        graph = as_graph_of(graph, covariances, "covariances", 0, n_classes)
    sizes = np.ones(n_classes)
    if n_samples is not None:
        n_samples = beside(n_samples, "n_samples", covariances, 0, graph)
        if np.ndim(n_samples) == 0:
            n_samples = [n_samples] * n_classes
        sizes = as_weights(n_samples, "n_samples", n_classes)
        if sizes.min() <= sizes.max() / _WIDEST_SIZE_RATIO:
            raise ValueError(
                f"n_samples must be positive and comparable, but runs from "
                f"{sizes.min():g} to {sizes.max():g}"
            )
    classes = labels_of(covariances)
    model = as_joint_model(S, sizes, graph, tol, max_iter)
    return solve_joint(model, lam, lam_fuse, names, tuple(classes) if classes else None)


def as_joint_model(
    S: DoubleArray, sizes: DoubleArray, graph: Graph | None, tol: Any, max_iter: Any
) -> JointModel:
    """Return the model of symmetric matrices S, of positive `sizes`."""
    tol, max_iter = as_limits(tol, max_iter)
    if S.size:
        check_variances(np.diagonal(S, axis1=1, axis2=2), "covariances")
    unit = typical_variance(S)
    graph = Graph.complete(len(S)) if graph is None else graph
    return JointModel(S / unit, unit, sizes / sizes.mean(), graph, tol, max_iter)


def solve_joint(
    model: JointModel,
    lam: float,
    lam_fuse: float,
    names: Names,
    classes: tuple[Hashable, ...] | None,
) -> JointPrecisionResult:
    """Return the result, with a warning if it has not converged."""
    if (solution := model.solve(lam, lam_fuse)) is None:
        raise model.no_minimum(lam)
    precisions, gap, n_iter = solution
    if not (converged := gap <= model.target):
        warn_unconverged(
            f"the joint solver stopped after {n_iter} iterations with a gap of "
            f"{gap:.2g}, above its target of {model.target:.2g}: "
            f"{advice_on(gap, n_iter >= model.max_iter)}"
        )
    precisions /= model.unit
    return JointPrecisionResult(
        precisions, lam, lam_fuse, gap, n_iter, converged, names, classes
    )


def _as_stack(covariances: Any) -> tuple[DoubleArray, Names]:
    """Return the checked matrices, with the variables of frames in one order."""
    is_flat = is_pandas(covariances) and covariances.ndim == 2
    if is_flat or is_sparse(covariances):
        raise TypeError(
            "covariances must be a sequence or a mapping of dense matrices, got one "
            f"{type(covariances).__name__}"
        )
    if isinstance(covariances, Mapping):
        covariances = list(covariances.values())
    elif isinstance(covariances, str) or not isinstance(covariances, Iterable):
        raise TypeError(f"covariances must hold matrices, got {covariances!r}")
    if isinstance(covariances, np.ndarray) or is_xarray(covariances):
        if covariances.ndim != 3 and covariances.dtype != object:
            raise ValueError(
                f"covariances must have shape (K, p, p), got {covariances.shape}"
            )
        n_bytes = 8 * MATRICES_HELD * covariances.size
        check_memory(
            n_bytes, f"covariances, of shape {covariances.shape},", "use fewer"
        )
    matrices: list[DoubleArray] = []
    names: Names = None
    for k, value in enumerate(covariances):
        matrix, own = as_covariance(value, f"covariances[{k}]"), names_in(value)
        if matrices and len(matrix) != len(matrices[0]):
            raise ValueError(
                f"covariances[{k}] has {len(matrix)} variables, and covariances[0] has "
                f"{len(matrices[0])}"
            )
        names = names or own
        if own and names and own != names:
            if set(own) != set(names) or len(set(own)) < len(own):
                raise ValueError(
                    f"covariances[{k}] must name each variable of the others once: "
                    f"{listing(own)}, against {listing(names)}"
                )
            place = {name: i for i, name in enumerate(own)}
            order = [place[name] for name in names]
            matrix = matrix[np.ix_(order, order)]
        matrices.append(matrix)
    if not matrices:
        raise ValueError("covariances must hold at least one matrix")
    return np.array(matrices), names
