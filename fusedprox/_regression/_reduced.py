"""The area regression as a small least-squares problem on orthonormal groups."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._moments import Summary
from fusedprox._data._validation import DoubleArray
from fusedprox._runtime._interruptible import interruptible

_EPS = float(np.finfo(np.float64).eps)
# Cross-products cannot resolve a combination of standardised columns whose norm is
# below this, so it counts as zero.
_RESOLUTION = 1e-6
# Between that and rounding noise: tells the singular values that were kept from zeros.
_NONZERO = 1e-7
# The share of a fit, or of a group's direction, that may lie in what counts as zero.
_MOST_LOST = 0.01
# The square of a smaller norm is at the edge of underflow, and loses its digits.
_SMALLEST_NORM = 1e-153


class ReducedProblem:
    """The residual sum of squares in terms of θ and ν, whatever the number of rows::

        floor + ‖within_y − within_x θ‖² + Σ_j totals_j (area_y − area_x θ − ν)_j²

    θ holds each group's coordinates in an orthonormal basis of its centred columns, so
    that ‖θ_g‖ = ‖X̃_g β_g‖. ν is the area effects of the centred data. A group whose
    columns are all constant has no coordinates, and is left out.

    The norm is weighted as the summary is, unless the columns' `covariance` under other
    weights is given. Then ‖θ_g‖² is β_g' covariance β_g times the total weight.
    """

    def __init__(
        self,
        summary: Summary,
        columns: Sequence[NDArray[np.intp]],
        covariance: DoubleArray | None = None,
    ) -> None:
        self.n_rows, self.totals, means, within = summary
        self.observed = self.totals > 0
        # A median is exact for a constant column, and no outlier moves it.
        middle = (np.count_nonzero(self.observed) - 1) // 2
        self._origin = np.partition(means[self.observed], middle, axis=0)[middle].copy()
        centred = (means - self._origin) * self.observed[:, None]
        offset = (self.totals / self.totals.sum()) @ centred
        self.area_y = centred[:, -1].copy()
        self._origin[:-1] += offset[:-1]
        centred = (centred - offset) * self.observed[:, None]
        with np.errstate(over="ignore"):
            squares = np.diag(within) + self.totals @ centred**2
        if not np.isfinite(squares).all():
            raise ValueError(
                "the weighted squares of X or y overflow: rescale them or sample_weight"
            )
        sizes = np.abs(means).max(axis=0)
        bounds = np.maximum(np.sqrt(self.totals.sum()) * sizes, np.sqrt(abs(squares)))
        if (bounds[sizes > 0] < _SMALLEST_NORM).any():
            raise ValueError(
                "the weighted squares of X or y underflow: "
                "rescale them or sample_weight"
            )
        #: The norm of the centred response, to which every tolerance is relative.
        self.scale = float(np.sqrt(squares[-1]))

        norms = np.sqrt(np.maximum(squares[:-1], 0))
        noise = 4 * _EPS * np.abs(self._origin[:-1]) * np.sqrt(self.totals.sum())
        inverse = np.divide(1, norms, out=np.zeros_like(norms), where=norms > noise)
        gram = within[:-1, :-1] * inverse * inverse[:, None]
        within_x, self.within_y = _square_root(gram, within[:-1, -1] * inverse)
        # Rounding must not pass for a better fit where the fit is perfect.
        self.floor = max(
            within[-1, -1] - self.within_y @ self.within_y,
            256 * _EPS * within[-1, -1] + (256 * _EPS * self.scale) ** 2,
        )
        area_x = centred[:, :-1] * inverse
        # The standardised columns as they are, before anything counts as zero.
        self._whole_within, self._whole_area, self._inverse = gram, area_x, inverse
        #: The cross-products that give the standardised columns their groups' norms.
        self._metric: Any = None
        if covariance is not None:
            self._metric = self.totals.sum() * covariance * inverse * inverse[:, None]
        self._orthonormalise(within_x, columns)
        self._invert_within()

    @interruptible
    def _orthonormalise(
        self, within_x: DoubleArray, columns: Sequence[NDArray[np.intp]]
    ) -> None:
        roots, area_x = np.sqrt(self.totals)[:, None], self._whole_area
        design = np.vstack((within_x, roots * area_x))
        values, vectors = np.linalg.eigh(design.T @ design)
        unresolved = vectors[:, values <= _RESOLUTION**2]
        design -= design @ unresolved @ unresolved.T

        bases, lengths = [], np.linalg.norm(design, axis=0)
        for members in columns:
            if len(members) == 1:
                singular, right = lengths[members], np.ones((1, 1))
                kept = singular > _NONZERO
            else:
                _, singular, right = np.linalg.svd(
                    design[:, members], full_matrices=False
                )
                kept = singular > _NONZERO
                # Scaling a short direction to unit length magnifies what was lost from
                # it, and the rows' own fit would then differ from the one modelled.
                between = roots * area_x[:, members]
                whole = self._whole_within[np.ix_(members, members)]
                whole += between.T @ between
                lost = ((right @ whole) * right).sum(axis=1) - singular**2
                kept &= lost <= (_MOST_LOST * singular) ** 2 + _NONZERO**2
            basis = right[kept].T / singular[kept]
            if self._metric is not None:
                # This rotation keeps the group's block of `gram` diagonal.
                metric = self._metric[np.ix_(members, members)]
                squares, rotation = np.linalg.eigh(basis.T @ metric @ basis)
                basis = basis @ rotation / np.sqrt(np.maximum(squares, _EPS))
            bases.append(basis)
        ranks = np.array([basis.shape[1] for basis in bases], np.intp)
        #: The caller's number of each group that has coordinates, and how many it has.
        self.groups = np.flatnonzero(ranks)
        self.sizes = ranks[self.groups]
        self.starts = np.concatenate(([0], np.cumsum(self.sizes)), dtype=np.intp)
        basis = np.zeros((area_x.shape[1], self.starts[-1]))
        for g, start in zip(self.groups.tolist(), self.starts, strict=False):
            basis[columns[g], start : start + ranks[g]] = bases[g]
        self._basis = basis

        design = design @ basis
        #: The cross-products of the design. Each group's own block is diagonal.
        self.gram = design.T @ design
        self.within_x = design[: len(within_x)]
        self.area_x = design[len(within_x) :] / np.where(roots > 0, roots, 1)

    @interruptible
    def _invert_within(self) -> None:
        left, singular, right = np.linalg.svd(self.within_x)
        rank = np.count_nonzero(singular > _NONZERO)
        #: The pseudo-inverse of `within_x`.
        self.within_inverse = right[:rank].T / singular[:rank] @ left[:, :rank].T
        #: Orthonormal columns: the directions of θ that are constant within areas.
        self.confounded = right[rank:].T
        #: Whether least squares with one effect an area leaves no residual freedom.
        self.saturated = self.n_rows <= rank + np.count_nonzero(self.observed)

    def group_norms(self, theta: DoubleArray) -> DoubleArray:
        """Return the norm of each group of `theta`."""
        return np.sqrt(np.add.reduceat(theta**2, self.starts[:-1], axis=-1))

    def n_coefficients(self, theta: DoubleArray) -> Any:
        """Return the free coefficients in the groups that `theta` selects."""
        return (self.group_norms(theta) > 0) @ self.sizes

    def area_residuals(self, theta: DoubleArray) -> DoubleArray:
        """Return each area's mean residual before its effect."""
        return self.area_y - theta @ self.area_x.T

    def within_rss(self, theta: DoubleArray) -> Any:
        """Return the part of the residual sum of squares that no effect can change."""
        residuals = self.within_y - theta @ self.within_x.T
        return self.floor + (residuals**2).sum(axis=-1)

    def rss(self, theta: DoubleArray, effects: DoubleArray) -> Any:
        """Return the residual sum of squares."""
        between = (self.area_residuals(theta) - effects) ** 2 @ self.totals
        return self.within_rss(theta) + between

    def descent(self, theta: DoubleArray, effects: DoubleArray) -> DoubleArray:
        """Return minus the gradient of half the residual sum of squares in θ."""
        within = (self.within_y - self.within_x @ theta) @ self.within_x
        between = self.totals * (self.area_residuals(theta) - effects)
        return within + between @ self.area_x

    @interruptible
    def least_squares(
        self, edges: NDArray[np.int32], weights: DoubleArray
    ) -> DoubleArray:
        """Return the least-squares θ of smoothest effects, and then least norm."""
        theta = self.within_inverse @ self.within_y
        roots = np.sqrt(self.totals)[:, None]
        _, singular, right = np.linalg.svd(
            roots * (self.area_x @ self.confounded), full_matrices=False
        )
        kept = singular > _NONZERO
        if not kept.any():
            return theta
        free = self.confounded @ (right[kept].T / singular[kept])
        effects = np.column_stack((self.area_x @ free, self.area_residuals(theta)))
        known = self.observed[edges].all(axis=1)
        steps = effects[edges[known, 0]] - effects[edges[known, 1]]
        steps *= np.sqrt(weights[known] / weights.max(initial=0))[:, None]
        # The effects' variance decides what the edges leave open, as between islands.
        rows = np.vstack((steps, 1e-6 * roots / roots.max() * effects))
        return theta + free @ np.linalg.lstsq(rows[:, :-1], rows[:, -1], rcond=None)[0]

    def resolves(self, theta: DoubleArray) -> bool:
        """Tell whether what counts as zero adds next to nothing to the fit of θ."""
        coef = self._basis @ theta
        whole = coef @ self._whole_within @ coef
        whole += self.totals @ (self._whole_area @ coef) ** 2
        lost = abs(whole - theta @ self.gram @ theta)
        return bool(lost <= (_MOST_LOST * self.scale) ** 2)

    def coordinates(self, coef: DoubleArray) -> DoubleArray:
        """Return the θ of the coefficients β. This needs a `covariance`."""
        scaled = coef / np.where(self._inverse > 0, self._inverse, np.inf)
        theta = np.empty(len(self.gram))
        for block in map(slice, self.starts[:-1], self.starts[1:]):
            members = np.flatnonzero(self._basis[:, block].any(axis=1))
            metric = self._metric[np.ix_(members, members)]
            theta[block] = scaled[members] @ metric @ self._basis[members, block]
        return theta

    def in_user_units(
        self, theta: DoubleArray, effects: DoubleArray
    ) -> tuple[DoubleArray, DoubleArray]:
        """Return β and μ."""
        coef = self._inverse * (self._basis @ theta) + 0.0
        return coef, effects + (self._origin[-1] - self._origin[:-1] @ coef)


@interruptible
def _square_root(
    gram: DoubleArray, linear: DoubleArray
) -> tuple[DoubleArray, DoubleArray]:
    """Return R and z with R'R = gram and R'z = linear, as far as they are resolved."""
    values, vectors = np.linalg.eigh(gram)
    kept = values > _RESOLUTION**2
    roots, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors * roots).T, linear @ vectors / roots
