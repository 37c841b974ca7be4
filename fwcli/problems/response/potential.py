"""The influence function of a Poisson placement.

    h(x) = −b ∫η(dy) ∫_{t ≥ ‖x − y‖} exp(−b·μ(B(y, t))) dβ(t), less its mean under μ.

Each incident's term is linear in β(‖x − y‖) between the distances of two atoms. It rises with the
distance, and is concave in it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.rounding import EPSILON
from fwcli.engine.rows.threads import each
from fwcli.problems.response.coverage import PAIR_COST, Cost, Coverage, Ranking
from fwcli.problems.response.tiles import within

# Pairs of an incident and a point per block, so that a block's temporaries stay in cache.
BLOCK_PAIRS = 1 << 16
# Sums of a tile at a point that may wait to be added up.
MOST_SUMS = 1 << 24
# Chords have so many steps, the last beyond reach. They repay their table where a point meets so
# many incidents.
STEPS, MANY_IN_REACH = 256, 100
# They are in single precision, which holds lengths and costs within so many decades of 1.
SINGLE, DECADES = float(np.finfo(np.float32).eps), 11
# A distance counts as at most so many steps, which can only lower a term and steepen it.
FURTHEST = 1e18


class Terms:
    """The terms of a tile's incidents, laid end to end so that one interpolation serves all."""

    blur = 0.0  # a point this near an incident is on it

    def __init__(
        self, cost: Cost, responders: float, ranking: Ranking, vacancies: Array, tails: Array
    ) -> None:
        self.tile, self.cost = ranking.tile, cost
        count, knots = ranking.knots.shape
        # Each row has a first knot at a cost of zero, where nobody is nearer.
        keys, heights, rates = np.zeros((3, count, knots + 1))
        rates[:, 0], rates[:, 1:-1] = 1, vacancies
        rates *= responders * self.tile.shares[:, None]
        heights[:, 1:-1] = -responders * tails
        heights[:, 0] = heights[:, 1] - rates[:, 0] * ranking.knots[:, 0]
        self.offsets = (2 * self.cost.ceiling or 1.0) * np.arange(count)[:, None]
        keys[:, 1:] = ranking.knots
        self.keys = (keys + self.offsets).ravel()
        self.heights, self.rates = heights.ravel(), rates.ravel()
        self.steepest = rates[:, 0] * cost.rate(cost(np.zeros(1)))

    def at(self, distances: Array) -> Array:
        """Each term, given distances of shape (incidents or 1, points)."""
        return np.interp(self.cost(distances) + self.offsets, self.keys, self.heights)

    def total(self, points: Points) -> Values:
        return self.at(self.tile.distances(points)).sum(axis=0)

    def with_rates(self, points: Points, nearer: float) -> tuple[Values, Array, Array]:
        """With each distance less by so much: the sum, the terms' slopes, and those distances.

        A slope is that on the far side of a kink.
        """
        distances = np.maximum(self.tile.distances(points) - nearer, 0)
        places = (costs := self.cost(distances)) + self.offsets
        knot = np.interp(places, self.keys, np.arange(len(self.keys))).astype(np.intp)
        rates = self.rates[knot]
        total = (self.heights[knot] + rates * (places - self.keys[knot])).sum(axis=0)
        return total, rates * self.cost.rate(costs), distances


class Chords:
    """Each term's chords between evenly spaced distances, which need no search and no exponential.

    A term is concave, so it lies above them, and is no steeper than the chord before. Both hold
    with the rounding of single precision included.
    """

    def __init__(self, terms: Terms) -> None:
        self.tile, self.step, count = terms.tile, terms.cost.reach / (STEPS - 1), len(terms.offsets)
        self.blur = self.step / 1000
        heights = terms.at(self.step * np.arange(STEPS + 1)[None])
        slopes = np.zeros((count, STEPS + 2), np.float32)  # the first is the term's own, at zero
        slopes[:, 0] = self.step * terms.steepest
        np.subtract(heights[:, 1:], heights[:, :-1], out=slopes[:, 1:-1])
        bases = np.zeros(slopes.shape, np.float32)
        np.subtract(heights, slopes[:, 1:] * np.arange(STEPS + 1.0), out=bases[:, 1:])
        self.slopes, self.bases = slopes.ravel(), bases.ravel()
        self.offsets = 1 + (STEPS + 2) * np.arange(count)[:, None]
        y = (self.tile.points - self.tile.centre) / self.step
        self.lifted = np.column_stack([-2 * y, np.vecdot(y, y), np.ones(count)])
        self.lifted[:, -2:] *= 1 - 16 * EPSILON  # so that no squared distance comes out too large
        # No term is positive. These allow for the rounding of their sum, and of each.
        self.summing = np.full(count, 1 + (count + 2) * SINGLE, np.float32)
        self.rounding = 8 * SINGLE * heights[:, 0].sum()

    def _looked_up(self, points: Points, nearer: float) -> tuple[Values, Array, Array]:
        lifted = np.ones((points.shape[1] + 2, len(points)))
        x = np.divide((points - self.tile.centre).T, self.step, out=lifted[:-2])
        lifted[-1] = np.square(x).sum(axis=0)
        squares = self.lifted @ lifted
        steps = squares.clip(0, FURTHEST**2, out=squares).astype(np.float32)
        np.sqrt(steps, out=steps)
        if nearer:
            steps -= np.float32(
                (min(nearer / self.step, FURTHEST) + STEPS) * (1 + 4 * SINGLE) - STEPS
            )
        knots = steps.clip(0, STEPS, out=steps).astype(np.intp)
        knots += self.offsets
        terms = self.slopes.take(knots, mode="clip")
        terms *= steps
        terms += self.bases.take(knots, mode="clip")
        return self.summing @ terms + self.rounding, knots, steps

    def total(self, points: Points) -> Values:
        return self._looked_up(points, 0.0)[0]

    def with_rates(self, points: Points, nearer: float) -> tuple[Values, Array, Array]:
        total, knots, steps = self._looked_up(points, nearer)
        rates = self.slopes.take(np.subtract(knots, 1, out=knots), mode="clip")
        rates *= np.float32(self.summing[0] / self.step)
        return total, rates, np.multiply(steps, np.float32(self.step), out=steps)


class Potential:
    def __init__(
        self, coverage: Coverage, terms: Sequence[Terms | Chords], level: float, in_reach: float
    ) -> None:
        self.coverage, self.terms, self.level = coverage, terms, level
        self.cost, self.responders = coverage.cost, coverage.responders
        self.in_reach = in_reach  # about how many incidents a point meets
        self.pairs = 0  # of an incident and a point, looked at so far

    @classmethod
    def of(cls, coverage: Coverage, weights: Values, in_reach: float) -> Potential:
        terms = coverage.chances(
            weights, functools.partial(Terms, coverage.cost, coverage.responders)
        )
        return cls(coverage, terms, float(coverage.slope(weights) @ weights), in_reach)

    @property
    def rough(self) -> Potential:
        """A far quicker function just below h, where a point meets many incidents; or else h."""
        return self._chords or self

    @functools.cached_property
    def _chords(self) -> Potential | None:
        exact = [terms for terms in self.terms if isinstance(terms, Terms)]
        sizes = self.cost.reach, self.responders * self.cost.ceiling
        usual = all(10.0**-DECADES < size < 10.0**DECADES for size in sizes)
        if not (self.in_reach >= MANY_IN_REACH and self.cost.concave and usual and exact):
            return None
        chords = each(Chords, exact, PAIR_COST * STEPS * sum(len(terms.offsets) for terms in exact))
        return Potential(self.coverage, chords, self.level, self.in_reach)

    def mended(self, points: Points, values: Values, cut: float) -> Values:
        """The rough function's values, with h in place of those below the cut."""
        if self.rough is not self and len(low := np.flatnonzero(values < cut)):
            values[low] = self(points[low])
        return values

    def summed(
        self,
        part: Callable[[Terms | Chords, Points], Array],
        points: Points,
        count: int = 1,
        margin: float = 0.0,
    ) -> Array:
        """Σ over tiles of part(terms, the points in reach), shape (count, points)."""
        sums = np.zeros((count, len(points)))

        def tiled(job: tuple[Terms | Chords, Array]) -> Array:
            clock.check()
            terms, some = job[0], points[job[1]]
            runs = blocks(len(some), len(terms.offsets), BLOCK_PAIRS)
            return np.concatenate([part(terms, some[run]) for run in runs], axis=-1)

        for run in blocks(len(self.terms), len(points), MOST_SUMS):
            tiles = self.terms[run]
            reached = within([terms.tile for terms in tiles], points, self.cost.reach + margin)
            jobs = [job for job in zip(tiles, reached, strict=True) if len(job[1])]
            self.pairs += (pairs := sum(len(terms.offsets) * len(near) for terms, near in jobs))
            for (_, near), found in zip(jobs, each(tiled, jobs, pairs), strict=True):
                sums[:, near] += found
        return sums

    def __call__(self, points: Points) -> Values:
        return self.summed(lambda terms, some: terms.total(some), points)[0] - self.level

    def pulls(self, points: Points) -> tuple[Values, Points, Values, Values]:
        """h, ∇h, and the stiffness and cusp of a bound on h that is exact at the points.

        Each term of h is concave in its distance, so h(x + s) is at most
        h + ∇h·s + ½·stiffness·‖s‖² + cusp·‖s‖. The cusp is zero except on an incident.
        """

        def part(terms: Terms | Chords, some: Points) -> Array:
            total, rates, distances = terms.with_rates(some, 0.0)
            tile, upon = terms.tile, distances <= terms.blur
            springs = rates / np.where(upon, np.inf, distances)
            stiffness = springs.sum(axis=0)
            slopes = stiffness * (some - tile.centre).T - (tile.points - tile.centre).T @ springs
            return np.vstack([total, stiffness, (rates * upon).sum(axis=0), slopes])

        sums = self.summed(part, points, 3 + points.shape[1])
        return sums[0] - self.level, sums[3:].T, sums[1], sums[2]
