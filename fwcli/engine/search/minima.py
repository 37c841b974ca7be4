"""The search for min h. A problem proposes points; this scans them, descends and drops repeats.

    h = Function(value, domain, gradient)
    points, values = minima(h, Mesh.regular(domain, 33), Cloud(probes, most=16), atoms)

Every oracle and every problem's own `search` is a choice of proposals. `probes.py` makes points to
propose, `descent.py` holds the local methods, and `scrutiny.py` confirms a gap that is not proved.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import scipy

from fwcli.core.arrays import (
    BLOCK_ENTRIES,
    Array,
    Gradient,
    Influence,
    Points,
    Values,
    blocks,
    mesh_of,
    run_starts,
    squared_distances,
)
from fwcli.core.domain import Domain, lattice, widths
from fwcli.core.expansion import Taylor, Walls
from fwcli.engine.search import descent

# A first step short enough to stay in the start's own basin; it doubles while it succeeds.
FIRST_STEP = 0.02
# Descents that end closer than this share of the domain have found the same minimum.
SAME_MINIMUM = 1e-6
# Newton's descents end when they promise less than this share of the gap found so far.
GAP_SHARE = 1e-6
# Descents from each kind of proposal, where the problem makes none; more repeat one another.
DESCENTS = 64
# Points per axis of its mesh, by dimension. They are odd, so that each side's middle is on it.
PER_AXIS = {1: 513, 2: 49, 3: 15}
# In more dimensions it takes so many random points.
RANDOM_POINTS = 1024
# A cloud's further descents are chosen among so many times as many points.
RUNNERS_UP = 16

Minima: TypeAlias = tuple[Points, Values]


@dataclass(frozen=True)
class Function:
    """What is known of h. Descents use the most that is given: Newton's method, BFGS or values."""

    value: Influence
    domain: Domain
    gradient: Gradient | None = None
    taylor: Callable[[Points], Taylor] | None = None
    own_descent: Callable[[Points], Minima] | None = None  # for an h that suits none of those
    first_step: float = FIRST_STEP  # without `taylor`, as a share of the domain
    resolution: Values | None = None  # minima this near are one, if not by the usual measure
    # For Newton's method: about how much h changes over a width, the domain's slanted walls, and
    # the share of the gap to which minima are found.
    unit: float = 1.0
    walls: Walls | None = None
    share: float = GAP_SHARE

    def heights(self, points: Points) -> Values:
        """h, and +inf where it is NaN."""
        values = self.value(points) if len(points) else np.empty(0)
        return np.where(np.isnan(values), np.inf, values)


@dataclass(frozen=True)
class Mesh:
    """Points that have neighbours along each axis. Descents start from the local minima."""

    points: Points
    shape: tuple[int, ...]
    values: Values | None = None  # h at the points, if the problem has a quicker way to it
    most: int | None = None  # descents
    ceiling: float = math.inf  # a higher minimum is left out, unless it is the lowest
    axes: Array | None = None  # along which neighbours count, if not all

    @classmethod
    def regular(cls, domain: Domain, per_axis: int, most: int = DESCENTS) -> Mesh:
        return cls(domain.project(lattice(domain, per_axis)), (per_axis,) * domain.dim, most=most)

    @classmethod
    def product(cls, axes: Sequence[Values]) -> Mesh:
        return cls(mesh_of(axes), tuple(map(len, axes)))

    def lowest(self, values: Values) -> Array:
        """The numbers of the points that no neighbour undercuts, lowest first."""
        heights = values.reshape(self.shape)
        low = np.ones(self.shape, dtype=bool)
        for axis in range(heights.ndim) if self.axes is None else self.axes:
            along, flags = heights.swapaxes(0, axis), low.swapaxes(0, axis)
            flags[1:] &= along[1:] < along[:-1]  # strict on one side, so a plateau counts once
            flags[:-1] &= along[:-1] <= along[1:]
        rows = np.flatnonzero(low)
        rows = rows[values[rows].argsort(kind="stable")]
        rows = rows[values[rows] <= max(self.ceiling, values[rows[0]])]
        # Projection piles many points of a lattice on one point of a slanted wall.
        return rows[first_of_each(self.points[rows])][: self.most]


@dataclass(frozen=True)
class Cloud:
    """Points in no order. Descents start from the lowest, which tend to share one basin."""

    points: Points
    most: int  # descents
    values: Values | None = None
    cell: Values | None = None  # the sides of cells, in each of which only the lowest point counts
    others: int = 0  # further descents, from points evenly spaced in rank behind those

    def lowest(self, values: Values) -> Array:
        rows = np.argsort(values, kind="stable")
        if self.cell is not None:
            rows = rows[first_of_each(np.floor(self.points[rows] / self.cell))]
        rest = rows[self.most :][: RUNNERS_UP * self.others]
        spaced = np.linspace(0, len(rest), min(self.others, len(rest)), endpoint=False)
        return np.append(rows[: self.most], rest[spaced.astype(int)])


Proposal: TypeAlias = Mesh | Cloud | Points  # plain points are all descended from


def starts(h: Function, *proposals: Proposal) -> Points:
    """The points that descents set out from."""

    def chosen(proposal: Proposal) -> Points:
        if not isinstance(proposal, Mesh | Cloud):
            return proposal
        values = h.heights(proposal.points) if proposal.values is None else proposal.values
        return proposal.points[proposal.lowest(values)]

    return np.concatenate([chosen(proposal) for proposal in proposals])


def minima(h: Function, *proposals: Proposal) -> Minima:
    """The distinct local minimisers below the proposals, and h at them, lowest first."""
    points, domain = starts(h, *proposals), h.domain
    resolution = SAME_MINIMUM * widths(domain)
    if h.own_descent is not None:
        points, values = h.own_descent(points)
    elif h.taylor is not None:
        points, values, resolution = descent.newton(
            h.taylor, points, domain, h.unit, h.walls, h.share
        )
    elif h.gradient is not None:
        points, values = descent.quasi_newton(h.gradient, points, domain, h.first_step)
    else:
        points, values = descent.pattern_search(h.value, points, domain, h.first_step)
    return distinct(points, values, resolution if h.resolution is None else h.resolution)


def everywhere(domain: Domain, rng: np.random.Generator) -> Mesh | Cloud:
    """A proposal for an h of which nothing is known: a mesh, or in many dimensions a sample."""
    if domain.dim in PER_AXIS:
        return Mesh.regular(domain, PER_AXIS[domain.dim])
    return sampled(domain, RANDOM_POINTS, DESCENTS, rng)


def sampled(domain: Domain, count: int, descents: int, rng: np.random.Generator) -> Cloud:
    """Random points. A quarter of the descents leave the basin that the lowest ones share."""
    return Cloud(domain.sample(count, rng), descents - descents // 4, others=descents // 4)


def distinct(
    points: Points, values: Values, resolution: Values, radii: Values | float = 1.0
) -> Minima:
    """Lowest first, without any point within a lower one's radius, in units of the resolution."""
    order = values.argsort(kind="stable")
    points, values, radii = points[order], values[order], (radii + np.zeros(len(order)))[order]
    if len(points) < 2:
        return points, values
    if not resolution.any():
        return points[rows := first_of_each(points)], values[rows]
    scaled, keep = (points - points[0]) / resolution, np.ones(len(points), dtype=bool)
    along = scaled[:, 0].argsort()
    close = np.diff(scaled[along, 0]) <= radii.max()
    rows = np.sort(along[np.append(close, False) | np.append(False, close)])  # all others are alone
    for block in blocks(len(rows), len(rows)):
        own, lower = np.arange(block.start, block.stop), rows[: block.stop]
        near = squared_distances(scaled[rows[block]], scaled[lower]) <= radii[lower] ** 2
        near[own - block.start, own] = True
        keep[rows[block]] = near.argmax(axis=1) == own
    return points[keep], values[keep]


def lowest_by_atom(points: Points, values: Values, atoms: Points, count: int) -> Array:
    """The numbers of the lowest point nearest to each atom, and of so many lowest of all."""
    order = np.argsort(values, kind="stable")
    if len(points) * len(atoms) <= BLOCK_ENTRIES:  # a tree would not repay its import
        owners = squared_distances(points[order], atoms).argmin(axis=1)
    else:
        owners = scipy.spatial.KDTree(atoms).query(points[order])[1]
    return order[np.union1d(first_of_each(owners[:, None]), np.arange(min(count, len(order))))]


def first_of_each(points: Points) -> Array:
    """The numbers of the points that repeat no earlier one, in order."""
    if len(points) < 2:
        return np.arange(len(points))
    order = np.lexsort(points.T)
    return np.sort(order[run_starts(*points[order].T)])
