"""Each operator's Jacobian, and its transpose, as products of the kernels' linear maps.

The products are taken in the framework, which can therefore differentiate them again.
A change that is None is zero, and a gradient is computed only if it is `wanted`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple


class Operands(NamedTuple):
    """What an operator is differentiable in: values, changes or gradients."""

    y: Any = None
    lam: Any = None
    weights: Any = None  # of the edges, the ranks or the groups
    sample_weight: Any = None
    l1: Any = None


def _times(a: Any, b: Any) -> Any:
    """Multiply by `b`, where a `b` that is None is 1 and an `a` that is None is 0."""
    return a if a is None or b is None else a * b


def _total(*terms: Any) -> Any:
    present = [term for term in terms if term is not None]
    return sum(present[1:], present[0]) if present else None


class Jacobian:
    """The derivative of an operator at its solution `x`.

    `xp` is ``torch`` or ``jax.numpy``. `linear_map` is that of `_host.py`, made
    differentiable in its vector and in the sample weights.
    """

    def __init__(
        self,
        xp: Any,
        linear_map: Callable[..., Any],
        n_threads: int | None,
        index: Any,
        x: Any,
        at: Operands,
    ) -> None:
        self.xp, self.linear_map, self.n_threads = xp, linear_map, n_threads
        self.index, self.x, self.at = index, x, at

    def forward(self, d: Operands) -> Any:
        """Return the change in x, in a shape that broadcasts to that of x."""
        raise NotImplementedError

    def reverse(self, grad: Any, wanted: Operands) -> Operands:
        """Return the gradients, not yet summed over the axes that were broadcast."""
        raise NotImplementedError

    def apply(self, name: str, v: Any, transposed_size: int | None = None) -> Any:
        """Apply a map, or its transpose if that is given a size."""
        if v is None:
            return None
        transposed = transposed_size is not None
        size = transposed_size if transposed else self.x.shape[-1]
        options = self.at[1:4] if name.endswith("mean") else (None, None, None)
        return self.linear_map(
            name, transposed, size, self.n_threads, self.index, self.x, *options, v
        )

    def finite(self, value: Any) -> Any:
        """Put 0 for infinity and NaN, which only ever multiply a zero."""
        if value is None:
            return None
        return self.xp.where(self.xp.isfinite(value), value, 0)


class _TotalVariation(Jacobian):
    # A region's level is (Σ s y − lam · its signed boundary weight) / Σ s − l1 sign(x).

    def forward(self, d: Operands) -> Any:
        at = self.at
        capacity = _total(
            _times(d.lam, self.finite(at.weights)),
            _times(d.weights, self.finite(at.lam)),
        )
        terms = [_times(d.y, at.sample_weight)]
        if capacity is not None:
            terms.append(-self.apply("boundary", capacity))
        if d.sample_weight is not None:
            terms.append(d.sample_weight * self._residual())
        if d.l1 is not None:
            terms.append(-d.l1 * _times(self.xp.sign(self.x), at.sample_weight))
        return self._mean(_total(*terms))

    def reverse(self, grad: Any, wanted: Operands) -> Operands:
        at, mean = self.at, self._mean(grad)
        y = _times(mean, at.sample_weight)
        lam = weights = None
        if wanted.lam or wanted.weights:
            size = 1 if at.weights is None else at.weights.shape[-1]
            steps = self.apply("boundary", mean, size)
            if wanted.lam:
                lam = -_times(steps, self.finite(at.weights)).sum(-1)[..., None]
            if wanted.weights:
                weights = steps * -self.finite(at.lam)
        sample_weight = mean * self._residual() if wanted.sample_weight else None
        l1 = -y * self.xp.sign(self.x) if wanted.l1 else None
        return Operands(y, lam, weights, sample_weight, l1)

    def _mean(self, v: Any) -> Any:
        mean = self.apply("region_mean", v)
        if self.at.l1 is None:
            return mean
        return self.xp.where((self.x == 0) & (self.at.l1 > 0), 0, mean)

    def _residual(self) -> Any:
        residual = self.at.y - self.x
        if self.at.l1 is not None:
            residual = residual - self.finite(self.at.l1) * self.xp.sign(self.x)
        return self.finite(residual)


class _Complete(Jacobian):
    # A cluster's level is Σ s y / Σ s − lam (the weight below it − the weight above).

    def forward(self, d: Operands) -> Any:
        s = self.at.sample_weight
        terms = [self.apply("tie_mean", _times(d.y, s))]
        if d.y is not None and s is not None:
            terms.append(self._where_weightless(d.y))
        if d.lam is not None:
            terms.append(self.apply("balance", -_times(d.lam, s)))
        if d.sample_weight is not None:
            terms.append(self.apply("tie_mean", d.sample_weight * self._residual()))
            shift = self.apply("balance", d.sample_weight)
            terms.append(-self.finite(self.at.lam) * shift)
        return _total(*terms)

    def reverse(self, grad: Any, wanted: Operands) -> Operands:
        s, mean = self.at.sample_weight, self.apply("tie_mean", grad)
        y = mean if s is None else s * mean + self._where_weightless(grad)
        lam = weight = None
        if wanted.lam or wanted.sample_weight:
            shift = self.apply("balance", grad, 1 if s is None else s.shape[-1])
            if wanted.lam:
                lam = -_times(shift, s).sum(-1)[..., None]
            if wanted.sample_weight:
                weight = mean * self._residual() - self.finite(self.at.lam) * shift
        return Operands(y, lam, sample_weight=weight)

    def _residual(self) -> Any:
        return self.at.y - self.apply("tie_mean", self.at.sample_weight * self.at.y)

    def _where_weightless(self, v: Any) -> Any:
        # An entry of weight zero that has joined no other follows its own y.
        return self.xp.where(self.apply("tie_mean", self.at.sample_weight) == 0, v, 0)


class _SortedL1(Jacobian):
    # A block's magnitude, unless it is zero, is the mean of |y| less the weights.

    def forward(self, d: Operands) -> Any:
        shrinkage = self.apply("shrinkage", d.weights)
        return self.apply("signed_mean", _total(d.y, shrinkage))

    def reverse(self, grad: Any, wanted: Operands) -> Operands:
        y = self.apply("signed_mean", grad)
        if not wanted.weights:
            return Operands(y)
        return Operands(y, weights=self.apply("shrinkage", y, y.shape[-1]))


class _Group(Jacobian):
    # A group that is not zero is y − lam u, where u is the unit vector along x.

    def forward(self, d: Operands) -> Any:
        unit = self._unit()
        lam = d.lam if self.at.weights is None else self.apply("group", d.weights)
        along_y = None if d.y is None else self._in_y(d.y, unit, unit * d.y)
        return _total(along_y, None if lam is None else -lam * unit)

    def reverse(self, grad: Any, wanted: Operands) -> Operands:
        unit = self._unit()
        radial = unit * grad
        y = self._in_y(grad, unit, radial)
        if not wanted.weights:
            return Operands(y, -radial.sum(-1)[..., None] if wanted.lam else None)
        n_groups = self.at.weights.shape[-1]
        return Operands(y, weights=self.apply("group", -radial, n_groups))

    def _unit(self) -> Any:
        """Return u, or 0 in a group that is zero."""
        # Once scaled, the squares cannot overflow, and only zeros sum to under 1e-12.
        scaled = self.apply("group_scale", self.x)
        squares = self.apply("group_sum", scaled * scaled)
        return scaled * squares.clip(min=1e-12) ** -0.5

    def _in_y(self, v: Any, unit: Any, radial: Any) -> Any:
        """Shrink the part of `v` across u by lam / ‖y‖, where ‖y‖ is ‖x‖ + lam."""
        xp, at = self.xp, self.at
        lam = at.lam if at.weights is None else self.apply("group", at.weights)
        # An infinite lam holds its group at zero, where any positive one does as well.
        lam = xp.where(xp.isfinite(lam), lam, 1)
        norm = self.apply("group_sum", unit * self.x) + lam
        ratio = lam / norm.clip(min=xp.finfo(norm.dtype).tiny)
        return v - ratio * (v - unit * self.apply("group_sum", radial))


JACOBIANS: dict[str, type[Jacobian]] = {
    "chain": _TotalVariation,
    "graph": _TotalVariation,
    "complete": _Complete,
    "sorted_l1": _SortedL1,
    "group": _Group,
}
