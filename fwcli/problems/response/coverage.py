"""The cost of the nearest point of a Poisson process, as an exact finite sum.

With b responders on average and a cost β that rises with distance up to a ceiling,

    J(μ) = ∫η(dy) [β(0) + ∫ exp(−b·μ(B(y, t))) dβ(t)].

Around each incident the atoms are sorted by distance; between two of them the exponential is
constant. Beyond its reach, β is at its ceiling.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.engine.rows.threads import each
from fwcli.engine.weights.screened import Screened
from fwcli.problems.response.tiles import Tile, within

T = TypeVar("T")

# From so many atoms on, the curvature is modelled, unless there are so many for each incident.
MANY_ATOMS, MOST_EACH = 500, 4
# The model is made this much steeper, since its steps overshoot at middling distances.
CAUTION = 1.2
# About how many numbers a pass makes for each pair of an incident and an atom.
PAIR_COST = 4


class Cost(Protocol):
    """β, a function of distance that never falls and equals `ceiling` from `reach` on."""

    @property
    def reach(self) -> float: ...

    @property
    def ceiling(self) -> float: ...

    @property
    def concave(self) -> bool:
        """False for a staircase."""
        ...

    def __call__(self, distances: Array) -> Array: ...

    def rate(self, costs: Array) -> Array | float:
        """β′ where β has these values within reach. It must not rise with distance."""
        ...


class Ranking:
    """The atoms within reach of each of a tile's incidents, nearest first."""

    def __init__(self, tile: Tile, near: Array, cost: Cost, atoms: Points) -> None:
        clock.check()
        self.tile, self.near = tile, np.sort(near)
        distances = tile.distances(atoms[self.near])
        most = (distances < cost.reach).sum(axis=1).max()
        self.order = np.argsort(distances, axis=1)[:, :most].copy()
        # The cost at each atom's distance, and last the ceiling.
        self.knots = np.full((len(distances), most + 1), cost.ceiling)
        self.knots[:, :-1] = cost(np.take_along_axis(distances, self.order, axis=1))
        self.rises = np.diff(self.knots, axis=1)
        self._weights: Values | None = None

    def vacancies(self, responders: float, weights: Values) -> Array:
        """The chance that no responder stands at this atom or at a nearer one."""
        if self._weights is not weights:
            logs = (-responders * weights[self.near]).take(self.order)
            self._vacancies = np.exp(logs.cumsum(axis=1, out=logs), out=logs)
            self._weights = weights
        return self._vacancies

    def value(self, responders: float, weights: Values) -> float:
        costs = self.knots[:, 0] + np.vecdot(self.vacancies(responders, weights), self.rises)
        return float(self.tile.shares @ costs)

    def chances(self, responders: float, weights: Values) -> tuple[Array, Array]:
        """The vacancies, and η·∫ exp(−b·μ(B(y, t))) dβ(t) from each atom outwards."""
        tails = (vacancies := self.vacancies(responders, weights)) * self.rises
        np.cumsum(tails[:, ::-1], axis=1, out=tails[:, ::-1])
        return vacancies, np.multiply(tails, self.tile.shares[:, None], out=tails)

    def by_atom(self, terms: Array) -> Values:
        """The sum over incidents, for each of the atoms in `near`."""
        return np.bincount(self.order.ravel(), terms.ravel(), len(self.near))


class Coverage:
    """J as a function of the weights on fixed atoms."""

    def __init__(self, tiles: list[Tile], cost: Cost, responders: float, atoms: Points) -> None:
        self.cost, self.responders, self.atoms = cost, responders, atoms.copy()
        jobs = list(zip(tiles, within(tiles, atoms, cost.reach), strict=True))
        self._pairs = sum(len(tile.shares) * len(near) for tile, near in jobs)
        self.rankings = each(lambda job: Ranking(*job, cost, atoms), jobs, PAIR_COST * self._pairs)
        self.dense = MANY_ATOMS <= len(atoms) <= MOST_EACH * sum(len(t.shares) for t in tiles)
        self._weights = np.zeros(0)
        self._slope: Values | None = None

    def _kept(self, weights: Values) -> Values:
        """One array for equal weights, since the rankings remember their work by it."""
        if not np.array_equal(weights, self._weights):
            self._weights, self._slope = weights.copy(), None
        return self._weights

    def each(self, work: Callable[[Ranking], T]) -> list[T]:
        return each(work, self.rankings, PAIR_COST * self._pairs)

    def chances(self, weights: Values, work: Callable[[Ranking, Array, Array], T]) -> list[T]:
        """The work on each tile's ranking, vacancies and tails."""
        weights = self._kept(weights)
        return self.each(lambda own: work(own, *own.chances(self.responders, weights)))

    def _by_atom(self, terms: Callable[[Ranking], Array]) -> Values:
        total, parts = np.zeros(len(self.atoms)), self.each(lambda own: own.by_atom(terms(own)))
        for ranking, part in zip(self.rankings, parts, strict=True):
            total[ranking.near] += part
        return total

    def value(self, weights: Values) -> float:
        weights = self._kept(weights)
        return sum(self.each(lambda own: own.value(self.responders, weights)))

    def slope(self, weights: Values) -> Values:
        weights = self._kept(weights)
        if self._slope is None:
            tails = self._by_atom(lambda own: own.chances(self.responders, weights)[1])
            self._slope = -self.responders * tails
        return self._slope.copy()

    def screened(self, weights: Values) -> Screened:
        """The shape of the curvature, where each atom has incidents on all sides.

        Off the diagonal it falls by half the tails' differences: their rates, times the distance,
        times the mean cosine.
        """
        weights = self._kept(weights)

        def rates(own: Ranking) -> Array:
            costs, vacancies = own.knots[:, :-1], own.vacancies(self.responders, weights)
            inside = own.tile.shares[:, None] * (costs < self.cost.ceiling)
            return inside * vacancies * self.cost.rate(costs)

        tails, falls = -self.slope(weights) / self.responders, self._by_atom(rates)
        tails, dim = np.maximum(tails, 1e-6 * tails.max()), self.atoms.shape[1]
        cosine = math.gamma(dim / 2) / math.gamma((dim + 1) / 2) / math.sqrt(math.pi)
        lengths = 2 * tails / np.maximum(cosine * falls, tails / self.cost.reach)
        return Screened(self.atoms, CAUTION * self.responders**2 * tails, lengths)

    def curvature(self, weights: Values) -> Array:
        """b² Σ_i η_i min(tail_ij, tail_il): two atoms overlap from the farther one outwards."""
        weights = self._kept(weights)
        total, spatial = np.zeros((len(weights), len(weights))), scipy.spatial.distance
        for ranking in self.rankings:
            clock.check()
            if not len(near := ranking.near):
                continue
            tails = ranking.chances(self.responders, weights)[1]
            dense = np.zeros((len(near), len(tails)))
            np.put_along_axis(dense.T, ranking.order, tails * (self.responders**2 / 2), axis=1)
            sums = dense.sum(axis=1)
            block = sums + sums[:, None]
            block -= spatial.squareform(spatial.pdist(dense, "cityblock"))
            total[np.ix_(near, near) if len(near) < len(total) else ...] += block
        return total
