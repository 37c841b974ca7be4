"""Points to propose to a search: at every scale, around known points, and on lines through them."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, squared_distances
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.engine.search.minima import Cloud, Function, first_of_each

# Log scales reach down to this share of a range; below it, a coordinate has few digits left.
FINEST = 1e-10
# A point is moved by a normal offset of one to so many widths: into the next basin, and no further.
FURTHEST = 4.0
# A point's near neighbours, which in a few dimensions surround it.
NEIGHBOURS = 8
# Coordinate descent has mostly settled after so many passes over the axes.
MOST_SWEEPS = 10
# Heights that differ by less than this share of their size may differ by rounding alone.
LEVEL = 1e-10

Nodes = Callable[[int, Points], Array]  # given an axis and points: values for all, or a row each


def some_atoms(measure: Measure, most: int, rng: np.random.Generator) -> Points:
    """At most so many atoms. Near the optimum, the minima of h lie beside them."""
    if len(measure) <= most:
        return measure.atoms
    return measure.atoms[rng.choice(len(measure), most, replace=False)]


def at_all_scales(
    domain: Domain,
    axis: int,
    centres: Array,
    count: int,
    rng: np.random.Generator,
    finest: float = FINEST,
) -> Array:
    """About `count` sorted values of one coordinate for each row of centres.

    Half are evenly spaced. The rest are on log scales from the ends, from 0 and from the centres.
    """
    low, high = domain.lower[axis], domain.upper[axis]

    def shares(number: int) -> Array:
        return (np.arange(number) + rng.random((len(centres), 1))) / number

    inner = [*centres.T[:, :, None], *[0] * int(low < 0 < high)]
    rays = [(low, 1), (high, -1), *((centre, sign) for centre in inner for sign in (1, -1))]
    each = max(count // 2 // len(rays), 1)
    ladders = [centre + sign * (high - low) * finest ** shares(each) for centre, sign in rays]
    ends = np.tile([low, high], (len(centres), 1))
    nodes = np.hstack([low + (high - low) * shares(count // 2), *ladders, ends, centres])
    return np.sort(nodes.clip(low, high), axis=1)


def scattered(
    domain: Domain, nodes: Sequence[Values], count: int, rng: np.random.Generator
) -> Points:
    """Random points, each coordinate of which is one of its axis' nodes."""
    return domain.project(np.column_stack([rng.choice(own, count) for own in nodes]))


def beside(domain: Domain, points: Points, width: Points, rng: np.random.Generator) -> Points:
    """Each point moved at random by a few times its width."""
    stretch = FURTHEST ** rng.random((len(points), 1))
    return domain.project(points + width * stretch * rng.standard_normal(points.shape))


def reflected(
    domain: Domain, points: Points, unit: Values, count: int, rng: np.random.Generator
) -> Points:
    """Points half way to a near neighbour, or as far the other way: the holes that they leave."""
    own = rng.integers(len(points), size=count)
    near = np.argsort(squared_distances(points / unit, points / unit), axis=1)[:, : 1 + NEIGHBOURS]
    other = near[own, rng.integers(min(1, len(points) - 1), near.shape[1], size=count)]
    shares = rng.choice([0.5, -1.0, -1.0], (count, 1))
    return domain.project(points[own] + shares * (points[other] - points[own]))


def crossed(domain: Domain, points: Points, count: int, rng: np.random.Generator) -> Points:
    """New points that take about two coordinates from one point, and the rest from another.

    Near an optimum h is often nearly symmetric, so it has minima at many of these.
    """
    own, other = points[rng.integers(len(points), size=(2, count))]
    trials = np.where(rng.random(own.shape) < 2 / max(domain.dim, 3), other, own)
    both = np.vstack([points, domain.project(trials)])
    rows = first_of_each(both)
    return both[rows[rows >= len(points)]]


def along(h: Function, points: Points, axis: int, nodes: Array) -> tuple[Array, Array]:
    """Each point with one coordinate set to each node, and h there: a row for each point."""
    trials = np.repeat(points[:, None], nodes.shape[-1], axis=1)
    trials[:, :, axis] = nodes
    inside = h.domain.project(trials.reshape(-1, points.shape[1]))
    return inside.reshape(trials.shape), h.heights(inside).reshape(trials.shape[:2])


def swept(h: Function, starts: Points, nodes: Nodes, sweeps: int = MOST_SWEEPS) -> Points:
    """Coordinate descent over nodes, which also crosses jumps and changes a factor's level."""
    points, values = starts.copy(), h.heights(starts)
    live = np.arange(len(points))
    for _ in range(sweeps):
        before = values[live]
        for axis in range(h.domain.dim):
            if clock.expired() or not len(live):
                return points
            trials, found = along(h, points[live], axis, nodes(axis, points[live]))
            best = np.arange(len(live)), found.argmin(axis=1)
            lower = found[best] < values[live]
            points[live[lower]], values[live[lower]] = trials[best][lower], found[best][lower]
        live = live[before - values[live] > LEVEL * np.abs(values[live])]
    return points


def on_lines(h: Function, through: Mapping[int, Points], nodes: Nodes, most: int) -> Cloud:
    """The other dips on lines along each axis, through the points given for that axis."""
    places, depths = [np.empty((0, h.domain.dim))], [np.empty(0)]
    for axis, points in through.items():
        if clock.expired():
            break
        trials, found = along(h, points, axis, nodes(axis, points))
        padded = np.pad(found, ((0, 0), (1, 1)), constant_values=np.inf)
        rows, columns = np.nonzero((found < padded[:, :-2]) & (found <= padded[:, 2:]))
        # Rounding makes many dips on a level stretch, of which only the lowest counts.
        with np.errstate(invalid="ignore"):
            changes = ~(np.abs(np.diff(padded[:, :-1], axis=1)) <= LEVEL * np.abs(found))
        stretches = np.cumsum(changes).reshape(found.shape)[rows, columns]
        order = np.argsort(found[rows, columns], kind="stable")
        chosen = order[first_of_each(stretches[order, None])]
        rows, columns = rows[chosen], columns[chosen]
        low = found[rows, columns]
        other = np.abs(low - h.heights(points)[rows]) > LEVEL * np.abs(low).max(initial=0)
        places.append(trials[rows, columns][other])
        depths.append(low[other])
    return Cloud(np.concatenate(places), most, np.concatenate(depths))
