"""The influence function of a Poisson placement.

    h(x) = −b ∫η(dy) ∫_{t ≥ ‖x − y‖} exp(−b·μ(B(y, t))) dβ(t), less its mean under μ.

Each incident's term is linear in β(‖x − y‖) between the distances of two atoms. It rises with the
distance, and is concave in it.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.engine.rows.threads import each
from fwcli.problems.response.coverage import Coverage, Ranking

# Pairs of an incident and a point per block, so that a block's temporaries stay in cache.
BLOCK_PAIRS = 1 << 15
# Sums of a tile at a point that may wait to be added up.
MOST_SUMS = 1 << 22


class Terms:
    """The terms of a tile's incidents, laid end to end so that one interpolation serves all."""

    def __init__(self, ranking: Ranking, coverage: Coverage, weights: Values) -> None:
        self.tile, self.cost = ranking.tile, coverage.cost
        responders, (count, knots) = coverage.responders, ranking.knots.shape
        vacancies = ranking.vacancies(responders * weights)
        # Each row has a first knot at a cost of zero, where nobody is nearer.
        keys, heights, rates = np.zeros((3, count, knots + 1))
        rates[:, 0], rates[:, 1:-1] = 1, vacancies
        rates *= responders * self.tile.shares[:, None]
        heights[:, 1:-1] = -responders * ranking.tails(vacancies)
        heights[:, 0] = heights[:, 1] - rates[:, 0] * ranking.knots[:, 0]
        self.mean = float(ranking.by_atom(heights[:, 1:-1]) @ weights[ranking.near])
        self.offsets = (2 * self.cost.ceiling or 1.0) * np.arange(count)[:, None]
        keys[:, 1:] = ranking.knots
        self.keys = (keys + self.offsets).ravel()
        self.heights, self.rates = heights.ravel(), rates.ravel()

    def total(self, distances: Array) -> Values:
        """The sum of the terms, given distances of shape (incidents, points)."""
        return np.interp(self.cost(distances) + self.offsets, self.keys, self.heights).sum(axis=0)

    def with_rates(self, distances: Array) -> tuple[Values, Array]:
        """That sum, and each term's derivative in its distance, on the far side of a kink."""
        places = (costs := self.cost(distances)) + self.offsets
        knot = np.interp(places, self.keys, np.arange(len(self.keys))).astype(np.intp)
        rates = self.rates[knot]
        total = (self.heights[knot] + rates * (places - self.keys[knot])).sum(axis=0)
        return total, rates * self.cost.rate(costs)


class Potential:
    def __init__(self, coverage: Coverage, weights: Values, crowd: float) -> None:
        self.cost, self.responders = coverage.cost, coverage.responders
        self.crowd = crowd  # about how many incidents a point meets
        self.terms = [Terms(ranking, coverage, weights) for ranking in coverage.rankings]
        self.level = sum(terms.mean for terms in self.terms)
        self.pairs = 0  # of an incident and a point, looked at so far

    def summed(
        self,
        part: Callable[[Terms, Points, Array], Array],
        points: Points,
        count: int = 1,
        margin: float = 0.0,
    ) -> Array:
        """Σ over tiles of part(terms, points in reach, their distances), shape (count, points)."""
        sums, points = np.zeros((count, len(points))), np.ascontiguousarray(points, float)

        def tiled(terms: Terms) -> tuple[Array, list[Array]]:
            clock.check()
            near = terms.tile.within(points, self.cost.reach + margin)
            some = (points[near[run]] for run in blocks(len(near), len(terms.offsets), BLOCK_PAIRS))
            return near, [part(terms, run, terms.tile.distances(run)) for run in some]

        for run in blocks(len(self.terms), len(points), MOST_SUMS):
            tiles = self.terms[run]
            found = each(tiled, tiles, len(points) * self.crowd * len(tiles) / len(self.terms))
            for terms, (near, parts) in zip(tiles, found, strict=True):
                self.pairs += len(near) * len(terms.offsets)
                if parts:
                    sums[:, near] += np.concatenate(parts, axis=-1)
        return sums

    def __call__(self, points: Points) -> Values:
        return self.summed(lambda terms, _, apart: terms.total(apart), points)[0] - self.level

    def pulls(self, points: Points) -> tuple[Values, Points, Values, Values]:
        """h, ∇h, and the stiffness and cusp of a bound on h that is exact at the points.

        Each term of h is concave in its distance, so h(x + s) is at most
        h + ∇h·s + ½·stiffness·‖s‖² + cusp·‖s‖. The cusp is zero except on an incident.
        """

        def part(terms: Terms, some: Points, distances: Array) -> Array:
            total, rates = terms.with_rates(distances)
            tile, upon = terms.tile, distances == 0
            springs = rates / np.where(upon, np.inf, distances)
            stiffness = springs.sum(axis=0)
            slopes = stiffness * (some - tile.centre).T - (tile.points - tile.centre).T @ springs
            return np.vstack([total, stiffness, rates.sum(axis=0, where=upon), slopes])

        sums = self.summed(part, points, 3 + points.shape[1])
        return sums[0] - self.level, sums[3:].T, sums[1], sums[2]
