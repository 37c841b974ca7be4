"""The cost of the nearest point of a Poisson process, as an exact finite sum.

With b responders on average and a cost β that rises with distance up to a ceiling,

    J(μ) = ∫η(dy) [β(0) + ∫ exp(−b·μ(B(y, t))) dβ(t)].

Around each incident the atoms are sorted by distance; between two of them the exponential is
constant. Incidents go in tiles that lie together, and a tile meets only the atoms within its
reach: beyond it, β is at its ceiling.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values

# Incidents per tile, at most: more outgrow the cache.
MOST_ROWS = 512
# A tile of more than so many reaches in radius is halved, if each half keeps so many incidents.
# Wide tiles look at pairs that are out of reach, and small ones cost more in Python than they save.
SPLITS = ((0.25, 64), (2.5, 12))


class Cost(Protocol):
    """β, a function of distance that never falls and equals `ceiling` from `reach` on."""

    @property
    def reach(self) -> float: ...

    @property
    def ceiling(self) -> float: ...

    def __call__(self, distances: Array) -> Array: ...

    def rate(self, costs: Array) -> Array | float:
        """β′ where β has these values within reach. It must not rise with distance."""
        ...


@dataclass(frozen=True)
class Tile:
    """Incidents that lie together, and a ball that holds them."""

    points: Points
    shares: Values
    centre: Points  # (1, dim)
    radius: float

    @classmethod
    def cover(cls, points: Points, shares: Values, reach: float) -> Iterator[Tile]:
        """The points come in the order of a balanced tree, so each half lies together."""
        centre = (points.min(axis=0, keepdims=True) + points.max(axis=0)) / 2
        radius, count = float(np.linalg.norm(points - centre, axis=1).max()), len(points)
        wide = any(radius > span * reach and count >= 2 * least for span, least in SPLITS)
        if count > MOST_ROWS or wide:
            for half in (slice(count // 2), slice(count // 2, count)):
                yield from cls.cover(points[half], shares[half], reach)
        else:
            yield cls(points, shares, centre, radius)

    def within(self, points: Points, reach: float) -> Array:
        """The numbers of the points that are within reach of the ball."""
        return (
            scipy.spatial.distance.cdist(self.centre, points)[0] <= self.radius + reach
        ).nonzero()[0]

    def distances(self, points: Points) -> Array:
        """Shape (incidents, points)."""
        return scipy.spatial.distance.cdist(self.points, points)


class Ranking:
    """The atoms within reach of each of a tile's incidents, nearest first."""

    def __init__(self, tile: Tile, cost: Cost, atoms: Points) -> None:
        clock.check()
        self.tile, self.near = tile, tile.within(atoms, cost.reach)
        distances = tile.distances(atoms[self.near])
        most = (distances < cost.reach).sum(axis=1).max()
        self.order = np.argsort(distances, axis=1)[:, :most]
        # The cost at each atom's distance, and last the ceiling.
        self.knots = np.full((len(distances), most + 1), cost.ceiling)
        self.knots[:, :-1] = cost(np.take_along_axis(distances, self.order, axis=1))
        self.rises = np.diff(self.knots, axis=1)

    def vacancies(self, intensities: Values) -> Array:
        """The chance that no responder stands at this atom or at a nearer one."""
        return np.exp(np.cumsum((-intensities[self.near])[self.order], axis=1))

    def value(self, intensities: Values) -> float:
        each = self.knots[:, 0] + np.vecdot(self.vacancies(intensities), self.rises)
        return float(self.tile.shares @ each)

    def tails(self, vacancies: Array) -> Array:
        """η·∫ exp(−b·μ(B(y, t))) dβ(t), from each atom outwards."""
        outwards = np.cumsum((vacancies * self.rises)[:, ::-1], axis=1)[:, ::-1]
        return self.tile.shares[:, None] * outwards

    def by_atom(self, terms: Array) -> Values:
        """The sum over incidents, for each of the atoms in `near`."""
        return np.bincount(self.order.ravel(), terms.ravel(), len(self.near))


class Coverage:
    """J as a function of the weights on fixed atoms."""

    def __init__(self, tiles: list[Tile], cost: Cost, responders: float, atoms: Points) -> None:
        self.cost, self.responders, self.atoms = cost, responders, atoms
        self.rankings = [Ranking(tile, cost, atoms) for tile in tiles]

    def value(self, weights: Values) -> float:
        intensities = self.responders * weights
        return sum(ranking.value(intensities) for ranking in self.rankings)

    def _tails(self, weights: Values) -> Iterator[tuple[Ranking, Array]]:
        intensities = self.responders * weights
        return ((each, each.tails(each.vacancies(intensities))) for each in self.rankings)

    def slope(self, weights: Values) -> Values:
        total = np.zeros(len(weights))
        for ranking, tails in self._tails(weights):
            total[ranking.near] += ranking.by_atom(tails)
        return -self.responders * total

    def curvature(self, weights: Values) -> Array:
        """b² Σ_i η_i min(tail_ij, tail_il): two atoms overlap from the farther one outwards."""
        total, spatial = np.zeros((len(weights), len(weights))), scipy.spatial.distance
        for ranking, tails in self._tails(weights):
            clock.check()
            if not len(near := ranking.near):
                continue
            dense = np.zeros((len(near), len(tails)))
            np.put_along_axis(dense.T, ranking.order, tails * (self.responders**2 / 2), axis=1)
            sums = dense.sum(axis=1)
            block = sums + sums[:, None]
            block -= spatial.squareform(spatial.pdist(dense, "cityblock"))
            total[np.ix_(near, near) if len(near) < len(total) else ...] += block
        return total
