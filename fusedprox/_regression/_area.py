"""Regression with fused area effects and group selection."""

from collections.abc import Hashable, Mapping, Sequence, Set
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from fusedprox._data._labels import check_row_order, in_column_order, labels_of
from fusedprox._data._moments import Summary
from fusedprox._data._nodes import as_label_list, distinct_labels
from fusedprox._data._validation import DoubleArray
from fusedprox._graph._argument import as_graph
from fusedprox._graph._graph import Graph
from fusedprox._regression._diagnostics import (
    check_numbering,
    unused_areas,
    warn_of_few_rows,
    warn_of_grid_ends,
    warn_of_no_minimum,
)
from fusedprox._regression._effects import SOLVERS, AreaGraph
from fusedprox._regression._families import RowSource, check_exposure_use
from fusedprox._regression._newton import NewtonTuner
from fusedprox._regression._reduced import ReducedProblem
from fusedprox._regression._result import FusedRegressionResult
from fusedprox._regression._rows import check_rows, is_number
from fusedprox._regression._settings import Settings, check_settings
from fusedprox._regression._tuning import MAX_ROUNDS, Tuner
from fusedprox._runtime._progress import with_progress
from fusedprox._runtime._warnings import warn_unconverged

# Pilot estimates below this share of the response's spread count as that much, which
# keeps the adaptive weights finite.
_SMALLEST_PILOT = 1e-12


def fused_regression(
    X: Any,
    y: ArrayLike,
    areas: ArrayLike | Sequence[Hashable],
    graph: Any,
    *,
    groups: ArrayLike | Sequence[Hashable] | None = None,
    sample_weight: ArrayLike | None = None,
    family: str = "gaussian",
    exposure: ArrayLike | None = None,
    dispersion: float | None = None,
    lam_group: ArrayLike | None = None,
    lam_fuse: ArrayLike | None = None,
    adaptive: bool = True,
    criterion: str = "egcv",
    solver: str = "exact",
    progress: bool = False,
) -> FusedRegressionResult:
    """Find which covariates matter, and which neighbouring areas are the same.

    Minimises, over the coefficients β and an effect μ for each area, ::

        ½ Σ_i s_i (y_i − x_i β − μ_area(i))²
            + lam_group Σ_g v_g ‖X̃_g β_g‖ + lam_fuse Σ_(j,l) w_jl |μ_j − μ_l|

    where X̃_g is the centred columns of group g, and centring and norm are weighted by
    s. The fit therefore depends neither on units nor on how a factor is coded. The
    effects hold the intercept. Penalties that are not given are tuned as in [1]_.

    For another `family`, half the weighted deviance takes the place of the first term.
    The mean of y is then ``exposure · exp(x β + μ)``, with the logistic function in
    place of exp for the binomial.

    Parameters
    ----------
    X : array_like or SciPy sparse of shape (n, p), or None
        The covariates. This, `y`, `areas` and `sample_weight` may be Dask collections.
        A frame's columns of dates count in days.
    y : array_like of shape (n,)
        The response.
    areas : array_like of shape (n,)
        Each row's area: a node of `graph`, by its name if the nodes have names.
    graph : Graph, or any form that describes one
        The neighbouring areas. It may have areas without rows.
    groups : array_like of shape (p,), optional
        A label for each column. Columns with one label are selected together. By
        default each column is a group.
    sample_weight : array_like of shape (n,), optional
        The weights s, 1 by default. A row of weight zero is ignored, and may hold NaN.
    family : {"gaussian", "poisson", "binomial", "gamma", "negative_binomial"}
        The distribution of y. With Dask, any but the default, "gaussian", reads the
        rows once for each Newton step, and once more for the duality gap.
    exposure : float or array_like of shape (n,), optional
        The population or time at risk, or the binomial's trials; 1 by default. A row
        whose exposure and count are zero is ignored.
    dispersion : float, optional
        The variance of y over its family's; for the negative binomial, the κ of the
        variance ``m + κ m²`` at mean m. By default it is estimated.
    lam_group, lam_fuse : float or array_like, optional
        The penalty, or a grid to choose it from. By default, 100 values that fall by
        factors of 0.75 from one that drops, or fuses, everything, and 100 more if a
        smaller one could win.
    adaptive : bool, default True
        If false, v is 1 and w is the graph's weights. If true, these are divided by
        the least-squares fit's ``‖X̃_g β_g‖`` and ``|μ_j − μ_l|``. For other
        families, a very lightly fused fit takes its place.
    criterion : {"egcv", "gcv", "aic", "bic"}, default "egcv"
        What the tuning minimises. EGCV is ``(RSS/n) / (1 − df/n)^log(n)``. For other
        families the score is ``deviance / dispersion + c · df``, where c is log(n) for
        "egcv" and "bic", and 2 for "gcv" and "aic".
    solver : {"exact", "cda"}, default "exact"
        How to solve for the effects. "cda" is the coordinate descent of [1]_, which can
        stop short of the minimiser; the result's `gap` bounds by how much.
    progress : bool, default False
        Whether to show the rounds of tuning in a progress bar. Needs tqdm.

    Returns
    -------
    FusedRegressionResult
        With `coef`, `area_effects`, `area_labels`, `selected`, `lam_group`, `lam_fuse`,
        `scores`, `gap`, `converged`, `predict` and `summary`. The exact solver's gap is
        at most about 1e-9 of the total sum of squares, or of the null deviance.

    Warns
    -----
    ConvergenceWarning
        If the tuning neither settles nor cycles, in which case its best round is kept,
        if the final solve misses its tolerance, or if the fit rests on differences
        between columns that are too small to resolve.
    UserWarning
        If a penalty is chosen at a given grid's end, if `adaptive` is set with fewer
        than two rows an area, if the edges and the rows both skip a number, or if the
        objective has no minimum, as where the covariates separate the classes.

    References
    ----------
    .. [1] Ohishi et al., "Coordinate optimization for generalized fused Lasso", 2021,
       doi:10.1080/03610926.2021.1931888.

    Examples
    --------
    >>> import numpy as np
    >>> from fusedprox import Graph, fused_regression
    >>> rng = np.random.default_rng(0)
    >>> X, areas = rng.normal(size=(3000, 3)), rng.integers(6, size=3000)
    >>> y = 2 * X[:, 1] + (areas >= 4) + rng.normal(size=3000)
    >>> fit = fused_regression(X, y, areas, Graph.chain(6))
    >>> fit.selected, fit.area_labels
    (array([1]), array([0, 0, 0, 0, 1, 1]))
    """
    settings = check_settings(
        lam_group, lam_fuse, adaptive, criterion, solver, family, dispersion, progress
    )
    given_graph, graph = graph, as_graph(graph)
    rows = {"X": X, "y": y, "areas": areas, "sample_weight": sample_weight}
    check_exposure_use(family, exposure)
    read = partial(check_rows, nodes=graph.nodes)
    if is_number(exposure):
        read = partial(read, exposure=exposure)
    else:
        rows["exposure"] = exposure
    check_row_order(**rows)
    source = RowSource(read, rows, family, graph.n_nodes)
    summary = source.summarise()
    check_numbering(given_graph, graph, summary)
    columns = labels_of(X, 1)
    groups = in_column_order(groups, "groups", columns)
    return fit_summary(source, summary, graph, groups, columns, settings)


def as_group_labels(groups: Any) -> list[Hashable]:
    """Return the labels, refusing a collection whose order is not the columns'."""
    if isinstance(groups, Mapping | Set):
        raise TypeError(
            "groups must be a sequence of labels, in the order of the columns, "
            f"got a {type(groups).__name__}"
        )
    return as_label_list(groups, "groups")


def _split_columns(groups: Any, p: int) -> tuple[NDArray[Any], NDArray[np.intp]]:
    """Return the distinct labels, sorted if they can be, and each column's number."""
    if groups is None:
        return np.arange(p), np.arange(p)
    labels = as_group_labels(groups)
    if len(labels) != p:
        raise ValueError(
            f"groups must have a label for each of X's {p} columns, got {len(labels)}"
        )
    distinct = distinct_labels(labels, "groups")
    kinds = set(map(type, distinct))
    if kinds <= {int, float} or kinds == {str}:
        names = np.sort(distinct)
    else:
        names = np.fromiter(distinct, object, len(distinct))
    number = {label: g for g, label in enumerate(names.tolist())}
    return names, np.array([number[label] for label in labels], np.intp)


def _adaptive_weights(
    problem: ReducedProblem, area_graph: AreaGraph, pilot: DoubleArray
) -> tuple[DoubleArray, DoubleArray]:
    smallest = _SMALLEST_PILOT * problem.scale or 1.0
    effects = area_graph.interpolate(problem.area_residuals(pilot))
    steps = np.abs(area_graph.steps(effects))
    steps = np.maximum(steps, smallest / np.sqrt(problem.totals.sum()))
    norms = np.maximum(problem.group_norms(pilot), smallest)
    return 1 / norms, area_graph.weights / steps


def _gaussian_tuner(
    summary: Summary, area_graph: AreaGraph, columns: Any, settings: Settings
) -> tuple[Tuner, DoubleArray]:
    """Return the tuner, and the least-squares fit from which it starts."""
    problem = ReducedProblem(summary, columns)
    theta = problem.least_squares(area_graph.edges, area_graph.weights)
    group_weights, edge_weights = np.ones(len(problem.groups)), area_graph.weights
    if settings.adaptive:
        group_weights, edge_weights = _adaptive_weights(problem, area_graph, theta)
    solver = SOLVERS[settings.solver](area_graph, edge_weights)
    return Tuner(problem, solver, group_weights, settings.criterion), theta


def fit_summary(
    source: RowSource,
    summary: Summary,
    graph: Graph,
    groups: Any,
    column_labels: Sequence[Hashable] | None,
    settings: Settings,
) -> FusedRegressionResult:
    """Tune and solve the regression whose rows `summary` stands for."""
    if summary.n_rows == 0:
        raise ValueError("y must have at least one row whose sample_weight is not zero")
    names, group_of = _split_columns(groups, len(summary.within) - source.n_responses)
    columns = [np.flatnonzero(group_of == g) for g in range(len(names))]
    area_graph = AreaGraph(graph, summary.totals)
    if source.family == "gaussian":
        tuner, theta = _gaussian_tuner(summary, area_graph, columns, settings)
    else:
        tuner = NewtonTuner(source, summary, graph, columns, settings)
        theta = tuner.present_theta()
    group_grid, fuse_grid = settings.group_grid, settings.fuse_grid
    if not len(theta):
        group_grid = np.zeros(1) if group_grid is None else group_grid[:1]
    given = [g[0] for g in (group_grid, fuse_grid) if g is not None and len(g) == 1]
    if len(given) == 2:
        fit, settled = tuner.fit(float(given[0]), float(given[1]), theta), True
    else:
        # An iterator has no length, so the bar does not promise every round.
        rounds = with_progress(
            iter(range(MAX_ROUNDS)), settings.progress, "Rounds of tuning"
        )
        fit, settled = tuner.run(theta, group_grid, fuse_grid, rounds)
    warn_of_grid_ends(tuner, fit, area_graph, settings)
    problem = fit.problem
    if isinstance(tuner, NewtonTuner):
        fit, n_diverging = tuner.certify(fit)
        warn_of_no_minimum(n_diverging, settings.prefix)
        null_deviance, dispersion = tuner.null_deviance, tuner.dispersion
    else:
        null_deviance = problem.scale**2
        dispersion = fit.rss / max(summary.n_rows - fit.df, 1)
    if not settled:
        warn_unconverged(
            f"the tuning did not settle in {len(tuner.history)} rounds, so the best of "
            "them was kept; give lam_group or lam_fuse to choose otherwise"
        )
    if not fit.solved:
        warn_unconverged(
            f"the final solve did not converge: its duality gap is {fit.gap:.3g}"
        )
    if not (resolved := problem.resolves(fit.theta)):
        warn_unconverged(
            "X has columns too nearly collinear to resolve, so the fit is inaccurate: "
            "drop some, or raise lam_group"
        )

    if settings.adaptive and fit.lam_fuse > 0:
        warn_of_few_rows(summary, area_graph)
    labels, unused = fit.effects.labels.astype(np.intp), unused_areas(graph, summary)
    if len(unused):
        labels[unused] += len(labels)
        labels = np.unique(labels, return_inverse=True)[1]

    coef, area_effects = problem.in_user_units(fit.theta, fit.effects.values)
    kept: Any = tuple(column_labels or ()) or None
    has_names = all(isinstance(label, str) for label in kept or ())
    return FusedRegressionResult(
        coef=coef,
        area_effects=area_effects,
        area_labels=labels,
        nodes=graph.nodes,
        selected=names[problem.groups[problem.group_norms(fit.theta) > 0]],
        groups=names[group_of],
        feature_names=kept if has_names else None,
        lam_group=fit.lam_group,
        lam_fuse=fit.lam_fuse,
        criterion=settings.criterion,
        score=fit.score,
        scores=tuner.scores(),
        n_samples=summary.n_rows,
        df=fit.df,
        rss=float(fit.rss),
        r_squared=float(1 - fit.rss / null_deviance) if null_deviance else 1.0,
        gap=float(fit.gap),
        n_iter=len(tuner.history),
        converged=bool(settled and fit.solved and resolved),
        family=source.family,
        dispersion=float(dispersion),
        _n_unused=len(unused),
        _columns=None if has_names else kept,
    )
