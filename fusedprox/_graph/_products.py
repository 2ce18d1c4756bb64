"""The shortest pairs by blocked matrix products, where a tree would prune little."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from fusedprox._data._validation import DoubleArray
from fusedprox._kernels.core.nearest_pairs import NearestPairs, PairsByProducts

Indices = NDArray[np.intp]

# A square tile of products with this side stays in the second level of cache.
_TILE = 256
# Squared distances this close might be ordered otherwise by the tree's rounding.
TIE_RELATIVE, TIE_ABSOLUTE = 1e-9, 1e-300
# Screening keeps a few numbers for each pair of parts, so it takes at most this many.
MAX_PARTS = 512


def product_seconds(n: int, p: int) -> float:
    """Return roughly what the search costs for each of n points in p dimensions."""
    return n * (1.2 + 0.05 * p) * 1e-9


@np.errstate(under="ignore")
def may_end_a_link(
    points: DoubleArray, labels: Indices, parts: Indices
) -> NDArray[np.bool_]:
    """Rule out points that end neither a shortest link nor one that ties with it.

    Two points are at least as far apart as their projections on the line through the
    means of their parts. Any one link of a component bounds its shortest from above.
    """
    from scipy.spatial.distance import cdist

    members = np.split(np.argsort(parts, kind="stable"), np.bincount(parts).cumsum())
    members.pop()
    owners = labels[[rows[0] for rows in members]]
    means = np.array([points[rows].mean(axis=0) for rows in members])
    apart = cdist(means, means)
    tiny = np.sqrt(TIE_ABSOLUTE)

    def advances(part: int) -> Iterator[tuple[Indices, DoubleArray]]:
        """Yield rows of a part, and how far from its mean they lie toward each mean."""
        lines = (means - means[part]) / np.maximum(apart[part], tiny)[:, None]
        for start in range(0, len(members[part]), _TILE):
            rows = members[part][start : start + _TILE]
            yield rows, (points[rows] - means[part]) @ lines.T

    # Of part a, the point front[a, b] advances furthest toward part b: by reach[a, b].
    reach, front = np.full(apart.shape, -np.inf), np.zeros(apart.shape, np.intp)
    for part in range(len(means)):
        for rows, advance in advances(part):
            further = advance.max(axis=0) > reach[part]
            front[part, further] = rows[advance.argmax(axis=0)[further]]
            reach[part] = np.maximum(reach[part], advance.max(axis=0))

    apart_outside = np.where(owners[:, None] == owners, np.inf, apart)
    each, nearest = np.arange(len(means)), (apart_outside - reach - reach.T).argmin(1)
    links = points[front[each, nearest]] - points[front[nearest, each]]
    bounds = np.full(owners.max() + 1, np.inf)
    np.minimum.at(bounds, owners, np.linalg.norm(links, axis=1))
    # No length here exceeds this sum, so a share of it covers all the rounding.
    slack = 2 * TIE_RELATIVE * np.ptp(points, axis=0).sum() + 4 * tiny
    longest = np.maximum.outer(bounds[owners], bounds[owners]) + slack
    least_advance = apart_outside - reach.T - longest

    possible = np.empty(len(points), bool)
    for part in range(len(means)):
        for rows, advance in advances(part):
            possible[rows] = (advance >= least_advance[part]).any(axis=1)
    return possible


@np.errstate(under="ignore")
def pairs_by_products(points: DoubleArray, groups: Indices, k: int) -> NearestPairs:
    """Return the k shortest pairs out of each group, for groups that rise from 0."""
    n = len(points)
    # Products lose digits far from the origin. A median, unlike a mean, stays among the
    # points when there are outliers.
    centred = points - np.median(points[:: n // _TILE + 1], axis=0)
    found = PairsByProducts(points, centred, groups, k)
    squared = np.asarray(found.squared)
    tiles = [_Tile.of(centred, groups, squared, start) for start in range(0, n, _TILE)]
    # Pairs of tiles near the diagonal come first. They hold the near points, in the
    # tree's order, and so they rule out most of the others.
    for offset in range(len(tiles)):
        for left, right in zip(tiles, tiles[offset:], strict=False):
            if groups[left.start] != right.last_group and not left.far_from(right):
                found.scan(left.points @ right.points.T, left.start, right.start)
    return found


class _Tile(NamedTuple):
    """Consecutive points, and a live view of the longest pair that each group holds."""

    start: int
    points: DoubleArray
    last_group: int
    longest: DoubleArray
    mean: DoubleArray
    rounding: float  # bounds the error of a point's projection on a unit vector

    @classmethod
    def of(cls, centred: Any, groups: Any, squared: Any, start: int) -> "_Tile":
        points, own = centred[start : start + _TILE], groups[start : start + _TILE]
        longest = squared[own[0] : own[-1] + 1, 0]
        rounding = TIE_RELATIVE * np.abs(points).sum(axis=1).max()
        return cls(start, points, own[-1], longest, points.mean(axis=0), rounding)

    def far_from(self, other: "_Tile") -> bool:
        """Tell whether the gap on the line through both means rules out all pairs."""
        line = other.mean - self.mean
        longest = max(self.longest.max(), other.longest.max()) + TIE_ABSOLUTE
        if line @ line <= longest:
            return False
        line /= np.sqrt(line @ line)
        gap = (other.points @ line).min() - (self.points @ line).max()
        return bool(gap - self.rounding - other.rounding > np.sqrt(longest))
