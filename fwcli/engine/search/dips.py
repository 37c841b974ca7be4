"""Local minima of a function that is dear, noisy or rough, sought from many points at once."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Influence, Points, Values, blocks, squared_distances
from fwcli.core.domain import Domain, whole_axes, widths
from fwcli.engine.search.lines import Accuracy, Found, Minimum, Search, Span, minimise, together

# Passes over the axes. Whoever takes a point goes on moving it, so a few are enough.
CYCLES = 8
# Only so many of the lowest points are compared with their neighbours.
LOWEST = 4096
# In many dimensions, more neighbours than this would leave one valley only.
MOST_NEIGHBOURS = 8

Probe = Callable[[Array], Search[Found]]


def grains(domain: Domain) -> Values:
    """The shortest step along each axis that rounding does not spoil."""
    finest = 4 * np.spacing(np.maximum(np.abs(domain.lower), np.abs(domain.upper)))
    return np.where(whole_axes(domain), 1.0, finest)


def nearest(points: Points) -> tuple[Array, Values]:
    """Each point's nearest other point, and the distance, which is infinite for a lone one."""
    index, distance = np.empty(len(points), dtype=int), np.empty(len(points))
    for block in blocks(len(points), len(points)):
        squares = squared_distances(points[block], points)
        np.fill_diagonal(squares[:, block], np.inf)
        index[block], distance[block] = squares.argmin(axis=1), np.sqrt(squares.min(axis=1))
    return index, distance


def valleys(
    probes: Points, heights: Values, atoms: Points, level: Values, noise: float, most: int
) -> tuple[Array, Values]:
    """The probes below their neighbours, lowest first, and how far off the neighbours are.

    Atoms, at which h is `level`, are neighbours too. A point on a plateau is no valley.
    """
    points, values = np.concatenate([probes, atoms]), np.append(heights, level)
    order = np.argsort(values, kind="stable")[: min(LOWEST, np.count_nonzero(values < np.inf))]
    around = _neighbours(points, order)
    rank = np.full(len(points), len(points))
    rank[order] = np.arange(len(order))
    lowest = rank[around].min(axis=1) == rank[order]
    chosen = lowest & (values[around].max(axis=1) > values[order] + noise)
    chosen = np.flatnonzero(chosen & (order < len(probes)))[:most]
    distances = np.linalg.norm(points[around[chosen]] - points[order[chosen], None], axis=2)
    return order[chosen], distances.mean(axis=1)


def _neighbours(points: Points, chosen: Array) -> Array:
    """A row for each chosen point: its own index and its neighbours'."""
    if points.shape[1] == 1:  # the two nearest may lie on one side
        order = np.argsort(points[:, 0], kind="stable")
        places = np.argsort(order)[chosen, None] + np.arange(-1, 2)
        return order[np.clip(places, 0, len(points) - 1)]
    count = min(len(points), 1 + min(2 * points.shape[1], MOST_NEIGHBOURS))
    return scipy.spatial.KDTree(points).query(points[chosen], range(1, count + 1))[1]


def find_dips(
    function: Influence,
    starts: Points,
    values: Values,
    radii: Array,
    domain: Domain,
    accuracy: Accuracy,
    ridges: bool = False,
) -> tuple[Points, Values]:
    """A local minimum below each start. `radii` are first steps, one per start and axis.

    With `ridges`, a descent also follows a kink, jump or wall that lies across the axes.
    """

    def answer(requests: list[Array]) -> Sequence[Found]:
        clock.check()
        points = domain.project(np.array(requests))
        heights = function(points)
        return list(zip(np.where(np.isnan(heights), np.inf, heights).tolist(), points, strict=True))

    walker = _Walker(domain, grains(domain), accuracy)
    triples = zip(values.tolist(), starts, radii, strict=True)
    ends = together((walker.descend((v, x), r, ridges) for v, x, r in triples), answer)
    points = np.reshape([point for _, point in ends], starts.shape)
    return points, np.array([value for value, _ in ends])


def _plain(point: Array) -> Search[Found]:
    return (yield point)


@dataclass(frozen=True)
class _Walker:
    domain: Domain
    grain: Values
    accuracy: Accuracy

    def descend(self, found: Found, radii: Values, ridges: bool) -> Search[Found]:
        axes = np.flatnonzero(self.domain.upper > self.domain.lower).tolist()
        found, rough = yield from self._cycles(_plain, found, radii.copy(), axes)
        enough = math.inf
        # As h nears zero it must be known better, and so must the ridge.
        while ridges and len(rough) > 1 and self.accuracy.enough(found[0]) < enough / 4:
            enough = self.accuracy.enough(found[0])
            others = [axis for axis in axes if axis != rough[0]]
            found = yield from self._on_ridge(found, radii.copy(), rough[0], others, enough)
        return found

    def _on_ridge(
        self, found: Found, steps: Values, across: int, others: list[int], enough: float
    ) -> Search[Found]:
        """Each trial first finds the ridge again along one axis, which leaves a smooth function."""
        origin, sides, noise = found[1], widths(self.domain), self.accuracy.noise
        inner = replace(self, accuracy=Accuracy(noise, enough / 8))
        outer = replace(self, accuracy=replace(self.accuracy, noise=max(noise, enough / 4)))

        def probe(point: Array) -> Search[Found]:
            step = np.abs((point - origin) / sides).max() * sides[across]
            start = yield point
            for reach in (2, 16):  # beyond a jump there may be no slope that leads back
                end = yield from inner._on_axis(_plain, start, across, reach * step)
                if end.rough or end.found[0] < start[0]:
                    break
            return end.found

        return (yield from outer._cycles(probe, found, steps, others))[0]

    def _cycles(
        self, probe: Probe, found: Found, steps: Values, axes: list[int]
    ) -> Search[tuple[Found, list[int]]]:
        """Along each axis in turn, then along the line through the last two such passes' ends.

        Also returns the axes on which the last pass met something rough.
        """
        anchor, last_gain = None, 0.0
        for _ in range(CYCLES):
            before, rough = found[0], []
            for axis in axes:
                found, steps[axis], kinked = yield from self._on_axis(
                    probe, found, axis, steps[axis]
                )
                rough += [axis] * kinked
            if len(axes) < 2:
                break
            end = found[1]
            if anchor is not None and np.count_nonzero(end - anchor) > 1:
                span = Span(1.0, -1.0, 1e3, 1e-3)
                found = (yield from self._along(probe, found, end - anchor, span)).found
            anchor, (value, _) = end, found
            gain = before - value
            # Gains that grow, however small, lead down the tail of a dip.
            slowing = gain < last_gain or value < -self.accuracy.absolute
            if not gain > (self.accuracy.enough(value) if slowing else self.accuracy.floor(value)):
                break
            last_gain = gain
        return found, rough

    def _on_axis(self, probe: Probe, found: Found, axis: int, step: float) -> Search[Minimum]:
        here, domain = found[1][axis], self.domain
        limits = step, domain.lower[axis] - here, domain.upper[axis] - here, self.grain[axis]
        return self._along(probe, found, np.eye(domain.dim)[axis], Span(*map(float, limits)))

    def _along(self, probe: Probe, found: Found, direction: Values, span: Span) -> Search[Minimum]:
        return minimise(lambda t: probe(found[1] + t * direction), found, span, self.accuracy)
