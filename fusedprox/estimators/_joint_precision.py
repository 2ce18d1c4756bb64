"""The fused networks of several classes, as a scikit-learn estimator."""

import math
from collections.abc import Hashable
from dataclasses import replace
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted

from fusedprox._covariance._joint import as_joint_model, solve_joint
from fusedprox._covariance._joint_tuning import tune_joint, warn_if_chance
from fusedprox._covariance._matrix import MATRICES_HELD, gaussian_loss
from fusedprox._covariance._sample import Moments, moments_by_class
from fusedprox._data._containers import is_instance
from fusedprox._data._labels import check_row_order
from fusedprox._data._nodes import listing
from fusedprox._data._square import check_matrix_size
from fusedprox._data._validation import as_lam, check_choice
from fusedprox._graph._argument import as_graph, as_graph_of
from fusedprox._graph._graph import Graph
from fusedprox.estimators._checks import fitting
from fusedprox.estimators._network_input import (
    allows_gaps,
    read_rows,
    suggesting_pairwise,
)


class JointGraphicalLasso(BaseEstimator):
    """The sparse networks of several classes, or times, fused where they agree.

    For each class's sample covariance S_k, from n_k rows, it minimises ::

        Σ_k (n_k / mean(n)) (tr(S_k Θ_k) − log det Θ_k) + alpha Σ_k Σ_{i≠j} |Θ_k,ij|
            + alpha_fuse Σ_(k,l) w_kl Σ_{i≠j} |Θ_k,ij − Θ_l,ij|

    as `fusedprox.joint_precision` does.

    Parameters
    ----------
    alpha, alpha_fuse : float or "bic", default "bic"
        The penalties on edges and on differences. "bic" searches for the least BIC, at
        the maximum likelihood that has the fit's zeros and ties. A value that classes
        share counts as one parameter. It warns if chance could explain most edges.
    graph : Graph or any accepted form of one, optional
        Over the classes; by default every pair. Named nodes are matched to the labels
        in y, and numbered ones to `classes_`: ``Graph.chain(K)`` links times in order.
    standardize : bool, default True
        Whether to divide each variable by its deviation within the classes, pooled. The
        fitted matrices are in the data's units either way.
    missing : {"raise", "pairwise"}, default "raise"
        With "pairwise", NaN is a gap, as in `ScaleFreeGraphicalLasso`.
    tol, max_iter
        As in `fusedprox.joint_precision`.
    progress : bool, default False
        Whether to show a progress bar while tuning, which needs tqdm.

    Attributes
    ----------
    classes_ : ndarray of shape (K,)
        The labels, sorted; those of an ordered categorical keep its order.
    precisions_, covariances_, partial_correlations_ : ndarray of shape (K, p, p)
        For each class, in that order.
    locations_ : ndarray of shape (K, p)
        The classes' means.
    result_ : JointPrecisionResult
        With ``edges(k)``, ``edge_table(k)`` and ``differences(k, l)``.
    alpha_, alpha_fuse_ : float
        The strengths that were used.
    scores_ : ndarray of shape (n_trials, 3) or None
        The alpha, alpha_fuse and BIC of each fit that the search made.
    dual_gap_ : float
        The duality gap.
    n_iter_ : int
        The iterations of the last fit.
    n_features_in_, feature_names_in_
        As throughout scikit-learn.

    Examples
    --------
    Variables 0 and 1 are linked in both classes, and 2 and 3 only in class "b".

    >>> import numpy as np
    >>> from fusedprox.estimators import JointGraphicalLasso
    >>> X = np.random.default_rng(0).normal(size=(600, 4))
    >>> X[:, 1] += 0.5 * X[:, 0]
    >>> X[300:, 3] += X[300:, 2]
    >>> model = JointGraphicalLasso().fit(X, ["a"] * 300 + ["b"] * 300)
    >>> model.result_.edges(0)
    array([[0, 1]])
    >>> model.result_.differences(0, 1)
    array([[2, 3]])
    """

    def __init__(
        self,
        alpha: float | Literal["bic"] = "bic",
        alpha_fuse: float | Literal["bic"] = "bic",
        *,
        graph: Any = None,
        standardize: bool = True,
        missing: Literal["raise", "pairwise"] = "raise",
        tol: float = 1e-9,
        max_iter: int = 5000,
        progress: bool = False,
    ) -> None:
        self.alpha = alpha
        self.alpha_fuse = alpha_fuse
        self.graph = graph
        self.standardize = standardize
        self.missing = missing
        self.tol = tol
        self.max_iter = max_iter
        self.progress = progress

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.target_tags.required = True
        tags.input_tags.allow_nan = self.missing == "pairwise"
        return tags

    def fit(self, X: Any, y: Any) -> Self:
        """Estimate the networks.

        Parameters
        ----------
        X : array_like, Dask array or Dask frame of shape (n_samples, n_features)
            The data. Dask's partitions are summarised where they lie.
        y : array_like or Dask collection of shape (n_samples,)
            Each row's class. A class needs two rows, and may have fewer than features.

        Returns
        -------
        self
        """
        check_choice(self.standardize, "standardize", (True, False))
        alpha = _as_penalty(self.alpha, "alpha")
        alpha_fuse = _as_penalty(self.alpha_fuse, "alpha_fuse")
        with fitting(self), suggesting_pairwise():
            self._fit(X, y, alpha, alpha_fuse)
        return self

    def score(self, X: Any, y: Any) -> float:
        """Return the mean Gaussian log-likelihood of the rows, each under its class.

        Parameters
        ----------
        X, y
            As in `fit`.

        Returns
        -------
        float
        """
        check_is_fitted(self)
        by_class, _ = self._moments(X, y, reset=False)
        place = {label: k for k, label in enumerate(self.classes_.tolist())}
        if unknown := [label for label in by_class if label not in place]:
            raise ValueError(f"y has classes that were not fitted: {listing(unknown)}")
        total = 0.0
        for label, moments in by_class.items():
            k = place[label]
            scatter = moments.scatter(self.locations_[k], self.covariances_[k])
            total += moments.n_rows * gaussian_loss(scatter, self.precisions_[k].copy())
        loss = total / sum(moments.n_rows for moments in by_class.values())
        return -(loss + self.n_features_in_ * math.log(2 * math.pi)) / 2

    def _fit(
        self, X: Any, y: Any, alpha: float | None, alpha_fuse: float | None
    ) -> None:
        by_class, names = self._moments(X, y, reset=True)
        classes = _in_order(list(by_class), y)
        moments = [by_class[label] for label in classes]
        for label, each in zip(classes, moments, strict=True):
            each.check(names, f" in class {label!r}")
        sizes = np.array([each.n_samples for each in moments], float)
        S = np.array([each.covariance(self.standardize) for each in moments])
        variances = (sizes / sizes.sum()) @ np.diagonal(S, axis1=1, axis2=2)
        deviations = np.sqrt(variances) if self.standardize else np.ones(len(variances))
        units = np.outer(deviations, deviations)
        model = as_joint_model(
            S / units, sizes, self._graph(classes), self.tol, self.max_iter
        )
        self.scores_ = None
        if alpha is None or alpha_fuse is None:
            alpha, alpha_fuse, self.scores_ = tune_joint(
                model, sizes, alpha, alpha_fuse, self.progress
            )
        result = solve_joint(model, alpha, alpha_fuse, names, tuple(classes))
        if self.alpha == "bic":
            warn_if_chance(model, sizes, result.precisions)

        self.result_ = replace(result, precisions=result.precisions / units)
        self.classes_ = _as_array(classes)
        self.locations_ = np.array([each.location for each in moments])
        self.precisions_ = self.result_.precisions
        self.covariances_ = result.covariances * units
        self.partial_correlations_ = result.partial_correlations
        self.alpha_, self.alpha_fuse_ = alpha, alpha_fuse
        self.dual_gap_, self.n_iter_ = result.gap, result.n_iter

    def _moments(
        self, X: Any, y: Any, *, reset: bool
    ) -> tuple[dict[Hashable, Moments], Any]:
        if y is None:
            # scikit-learn's checks ask for these words.
            raise ValueError(
                "JointGraphicalLasso requires y to be passed, but the target y is None"
            )
        check_row_order(X=X, y=y)
        X, names = read_rows(self, X, reset=reset)
        check_matrix_size(X.shape[1], "X", MATRICES_HELD)
        if hasattr(y, "__array__") and not hasattr(y, "__len__"):
            y = np.asarray(y)
        by_class = moments_by_class(X, y, allows_gaps(self))
        if not by_class:
            raise ValueError("X has no rows")
        return by_class, names

    def _graph(self, classes: list[Any]) -> Graph | None:
        if self.graph is None:
            return None
        graph = as_graph(self.graph, len(classes))
        if isinstance(graph.nodes, range):
            return graph
        return as_graph_of(graph, dict.fromkeys(classes), "y", 0, len(classes))


def _as_penalty(value: Any, name: str) -> float | None:
    if isinstance(value, str):
        check_choice(value, name, ("bic",))
        return None
    return as_lam(value, name)


def _in_order(labels: list[Any], y: Any) -> list[Any]:
    dtype: Any = getattr(y, "dtype", None)
    if is_instance(dtype, "pandas", "CategoricalDtype") and dtype.ordered:
        return sorted(labels, key=dtype.categories.get_loc)
    try:
        return sorted(labels)
    except TypeError:
        raise TypeError(
            f"y must hold labels of one kind, got {listing(labels)}"
        ) from None


def _as_array(labels: list[Any]) -> NDArray[Any]:
    if all(isinstance(label, int | float | str) for label in labels):
        return np.array(labels)
    return np.fromiter(labels, object, len(labels))
