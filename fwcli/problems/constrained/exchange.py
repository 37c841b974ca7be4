"""The least expectation under linear constraints: a linear programme with a column for each point.

Such a J has no curvature for Newton's method to use, and its optimum is a vertex. So the simplex
method runs on a pool of points, which grows wherever the duals price a point below its cost.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Influence, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.engine.weights.basis import Basis
from fwcli.formulas import Expression, Program, add, call
from fwcli.problems.constrained import pool

# Each constraint is blurred by this share of its terms, so that rounding decides nothing.
BLUR = 2e-14
# A point enters if its price is below minus this share of the terms that make it up. It is
# less than the blur, which can then bring down the huge duals of constraints that repeat others.
CHEAP = 4e-15
# Points where a formula is larger are left out, so that products of values stay finite.
HUGE = 1e140
# Pivots per row on one pool, and the lots of added points that the pool keeps.
PIVOTS, LOTS = 200, 4
# Times that a pool may grow in one programme. Each gains about a digit.
ROUNDS = 60

_POINT, _SLACK, _MISS = range(3)


@dataclass(frozen=True)
class Vertex:
    """For every point, cost + multipliers·g ≥ level, as far as the pool can tell."""

    measure: Measure
    multipliers: Values
    level: float
    size: float  # of the terms of that sum, under the measure


class Exchange:
    """E g_i = 0 or ≤ 0. Without a cost, it minimises the worst violation, in each one's unit."""

    def __init__(
        self, functions: Sequence[Expression], equalities: Array, units: Values, domain: Domain
    ) -> None:
        self.count, self.equalities, self.domain = len(functions), equalities, domain
        self.units, self.allowed = units, np.zeros(len(functions))
        sizes = [add(*(call("abs", term) for term in g.parts("sum"))) for g in functions]
        self._table = Program([*functions, *sizes], domain.names)
        self._rng = np.random.default_rng(0)  # what is said of a problem owes nothing to the seed
        self._basis = Basis(1 + self.count)
        self._kinds = np.full(1 + self.count, _MISS)
        self._atoms = np.zeros((1 + self.count, domain.dim))
        self._misses = np.append(0, 1 / units)  # the cost of each slot's column, if it is a miss
        self._fixed = self._points = np.empty((0, domain.dim))
        self._lots: list[Points] = []

    def cover(self, window: Domain, cuts: Sequence[Values]) -> None:
        """Let points lie anywhere in this part of the domain, which holds all earlier ones."""
        self.domain = window
        self.keep(pool.covering(window, cuts, self._rng))
        if self._kinds[0] == _MISS and not (self._kinds == _POINT).any():
            self._begin()

    def keep(self, points: Points) -> None:
        self._fixed = np.vstack([self._fixed, points])
        self._gather()

    def _gather(self) -> None:
        points = np.vstack([self._fixed, *self._lots])
        values, sizes = self.features(points)
        usable = (sizes < HUGE).all(axis=1)
        self._points, self._values, self._sizes = points[usable], values[usable], sizes[usable]

    def features(self, points: Points) -> tuple[Array, Array]:
        """Each g, and the size of its terms."""
        table = self._table(points.T)
        return table[:, : self.count], table[:, self.count :]

    def _begin(self) -> None:
        """One point, and a miss in each constraint to make up for it."""
        first = int((np.abs(self._values) / self.units).sum(axis=1).argmin())
        self._enter(np.append(1, self._values[first]), _POINT, self._points[first], slot=0)
        for slot in np.flatnonzero(self._basis.amounts() < 0):
            self._enter(-np.eye(1 + self.count)[slot], _MISS, slot=int(slot))

    @property
    def feasible(self) -> bool:
        return not self._basis.amounts()[self._kinds == _MISS].any()

    def best(self, cost: Influence | None) -> Vertex:
        """The best vertex in the domain, as far as growing the pool finds."""
        for _ in range(ROUNDS):
            vertex = self.solve(cost)
            if (cost is None and self.feasible) or not self.grow(vertex, cost):
                break
        return vertex

    def solve(self, cost: Influence | None) -> Vertex:
        """The best vertex on the pool."""
        costs = np.zeros(len(self._points)) if cost is None else _capped(cost(self._points))
        own = np.zeros(len(self._kinds))
        if cost is not None:
            own[self._kinds == _POINT] = cost(self._atoms[self._kinds == _POINT])
        for _ in range(PIVOTS * len(own)):
            clock.check()
            vertex = self._vertex(own, cost is None)
            if cost is None and self.feasible:
                break
            if (found := self._pivot(vertex, costs, cost is None)) is None:
                break
            own[found[0]] = found[1]
        return self._vertex(own, cost is None)

    def _vertex(self, costs: Values, seeking: bool) -> Vertex:
        points = self._kinds == _POINT
        costs = np.where(self._kinds == _MISS, self._misses * seeking, costs)
        duals, weights = self._basis.duals(costs), self._basis.amounts()[points]
        measure = Measure.unchecked(self._atoms[points], weights / weights.sum())
        terms = np.abs(costs[points]) + self.features(measure.atoms)[1] @ np.abs(duals[1:])
        return Vertex(measure, -duals[1:], float(duals[0]), float(weights @ terms))

    def _pivot(self, vertex: Vertex, costs: Values, seeking: bool) -> tuple[int, float] | None:
        """Bring in a column that lowers the cost, and return its slot and its own cost."""
        ways, barred = -np.sign(vertex.multipliers), (self._kinds == _MISS) & (not seeking)
        if (loose := np.flatnonzero(~self.equalities & (ways > 0))).size:
            slot, cost = (
                self._enter(np.eye(1 + self.count)[1 + loose[0]], _SLACK, None, barred),
                0.0,
            )
        elif seeking and np.abs(vertex.multipliers) @ self.units > 1 + CHEAP:
            slot, cost = self._enter(np.append(0, ways * self.units), _MISS), 0.0
            if slot is not None:
                self._misses[slot] = 1
        else:
            prices = self._prices(vertex, costs, self._values, self._sizes)
            if not prices[best := int(prices.argmin())] < -CHEAP:
                return None
            blurred = self._values[best] + ways * (BLUR * self._sizes[best] + self.allowed)
            slot = self._enter(np.append(1, blurred), _POINT, self._points[best], barred)
            cost = costs[best]
        return None if slot is None else (slot, cost)

    def _enter(
        self,
        column: Values,
        kind: int,
        point: Values | None = None,
        barred: Array | None = None,
        slot: int | None = None,
    ) -> int | None:
        barred = np.zeros(len(column), dtype=bool) if barred is None else barred
        if (slot := self._basis.enter(column, barred, slot)) is not None:
            self._kinds[slot], self._atoms[slot] = kind, 0 if point is None else point
        return slot

    def _prices(self, vertex: Vertex, costs: Values, values: Array, sizes: Array) -> Values:
        """Reduced costs, as shares of the terms that they are the sum of."""
        weights = np.abs(vertex.multipliers)
        with np.errstate(all="ignore"):
            terms = sizes @ weights
            reduced = costs + values @ vertex.multipliers - vertex.level
            reduced -= BLUR * terms + self.allowed @ weights
            prices = reduced / (np.abs(costs) + terms + abs(vertex.level) + vertex.size + 1e-300)
        return np.where(np.isnan(prices) | ~(sizes < HUGE).all(axis=1), math.inf, prices)

    def price(self, vertex: Vertex, cost: Influence | None) -> Influence:
        def evaluate(points: Points) -> Values:
            costs = np.zeros(len(points)) if cost is None else _capped(cost(points))
            return self._prices(vertex, costs, *self.features(points))

        return evaluate

    def grow(self, vertex: Vertex, cost: Influence | None) -> bool:
        """Add points that would lower the cost; False if none is found."""
        price, measure = self.price(vertex, cost), vertex.measure
        spread = pool.spread_of(measure, self.domain)[1]
        near = pool.around(measure.atoms, spread, self.domain, self._rng)
        if self.domain.dim > 1 or not price(near).min() < -CHEAP:
            dips = pool.minima(price, self._fixed, price(self._fixed), measure, self.domain)
            near = np.vstack([dips, near])
        if not price(near).min() < -CHEAP:
            return False
        self._lots = [*self._lots, near][-LOTS:]
        self._gather()
        return True


def tangent(objective: LinearLoss, slope: Values) -> Influence:
    """The cost of a point under J's tangent of this slope."""

    def evaluate(points: Points) -> Values:
        with np.errstate(all="ignore"):
            return objective.features(points) @ slope

    return evaluate


def _capped(costs: Values) -> Values:
    return np.where(np.abs(costs) < HUGE, costs, np.nan)
