"""Dense looks at a sensitivity, for peaks too narrow for the survey, on linear and log scales."""

from __future__ import annotations

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.problems.design.models.basis import Basis

# Regressors computed in a full scan, which is about a tenth of a second, and its limits in points.
WORK = 1 << 22
FEWEST_POINTS, MOST_POINTS = 1 << 9, 1 << 18
# Bringing a point back inside linear constraints costs about as much as so many regressors.
PROJECTION_COST = 500
# A line has at least so many nodes, half of them evenly spaced; if need be, there are fewer lines.
FEWEST_NODES = 96
# The cost of a scan is judged around so many of its points.
PILOTS = 4
# The log scales reach down to this share of a range.
FINEST = 1e-10
# Heights that differ by less than this share may differ by rounding alone.
RUFFLE = 1e-10


def affordable(basis: Basis, like: Points, rng: np.random.Generator) -> int:
    """The points in a full scan, at the cost of a few drawn around some of these."""
    pilot = like
    if basis.model.degrees is None:  # a polynomial costs the same everywhere
        some = rng.permutation(like)[:PILOTS]
        pilot = np.vstack([_scattered(basis, point, FEWEST_NODES, rng) for point in some])
    each = basis.width * basis.model.cost(pilot) + PROJECTION_COST * bool(basis.region.slices)
    return int(np.clip(WORK / each, FEWEST_POINTS, MOST_POINTS))


def _nodes(basis: Basis, axis: int, own: Values, count: int, rng: np.random.Generator) -> Array:
    """About `count` sorted values for each of some points, which differ from point to point.

    Log scales set out from each end of the range, from the point itself, and from zero.
    """
    low, high, side = basis.region.lower[axis], basis.region.upper[axis], basis.region.sides[axis]

    def shares(number: int) -> Array:
        return (np.arange(number) + rng.random((len(own), 1))) / number

    here = own[:, None]
    rays = [(low, 1), (high, -1), (here, 1), (here, -1), *[(0, 1), (0, -1)] * int(low < 0 < high)]
    logarithmic = [
        at + sign * side * FINEST ** shares(count // 2 // len(rays)) for at, sign in rays
    ]
    landmarks = np.tile([low, high, *basis.survey.landmarks(axis)], (len(own), 1))
    nodes = np.hstack([low + side * shares(count // 2), *logarithmic, landmarks, here])
    return np.sort(nodes.clip(low, high), axis=1)


def scan(
    basis: Basis, root: Array, points: Points, share: float, rng: np.random.Generator
) -> Points:
    """The other hilltops on lines along each axis through the points, the highest first.

    It takes this share of a full scan's work.
    """
    region, tops, heights = basis.region, [points[:0]], [np.empty(0)]
    each = share * affordable(basis, points, rng) / max(len(region.moving), 1)
    lines = int(np.clip(each / FEWEST_NODES, 1, len(points)))
    for axis in region.moving:
        if clock.expired():
            break
        some = points[rng.permutation(len(points))[:lines]]
        nodes = _nodes(basis, axis, some[:, axis], max(int(each / lines), FEWEST_NODES), rng)
        trials, found = basis.along(root, some, axis, nodes)
        padded = np.pad(found, ((0, 0), (1, 1)), constant_values=-np.inf)
        crests = (found > padded[:, :-2]) & (found >= padded[:, 2:])
        # Rounding ruffles a level stretch, so only the highest crest on each counts.
        steps = np.diff(padded[:, :-1], axis=1)
        rows, columns = np.nonzero(crests)
        hills = np.cumsum(np.abs(steps) > RUFFLE * found).reshape(found.shape)[rows, columns]
        order = np.argsort(-found[rows, columns], kind="stable")
        chosen = order[np.unique(hills[order], return_index=True)[1]]
        rows, columns = rows[chosen], columns[chosen]
        # A crest that the point's own hill explains has been climbed already.
        other = (
            np.abs(found[rows, columns] - basis.heights(some, root)[rows]) > RUFFLE * found.max()
        )
        tops.append(trials[rows, columns][other])
        heights.append(found[rows, columns][other])
    return np.concatenate(tops)[np.argsort(-np.concatenate(heights), kind="stable")]


def scatter(basis: Basis, root: Array, points: Points, rng: np.random.Generator) -> Points:
    """Random points whose coordinates are drawn from both kinds of scale, the highest first."""
    drawn = _scattered(basis, points[-1], affordable(basis, points, rng), rng)
    return drawn[np.argsort(-basis.heights(drawn, root))]


def _scattered(basis: Basis, around: Values, count: int, rng: np.random.Generator) -> Points:
    region, points = basis.region, np.empty((count, basis.region.dim))
    for axis in range(region.dim):
        levels = region.levels.get(axis)
        nodes = _nodes(basis, axis, around[axis, None], count, rng)[0] if levels is None else levels
        points[:, axis] = rng.choice(nodes, count)
    return region.project(points)
