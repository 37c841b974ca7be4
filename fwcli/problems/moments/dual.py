"""A lower bound on the optimum from its multipliers.

For a convex J with tangent J(z) + s·(∫φ dμ − z), and any λ that is not negative for inequalities,
every feasible measure has J ≥ J(z) − s·z + min over x of s·φ(x) + λ·g(x).
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box, Domain, whole_axes
from fwcli.core.measure import Measure
from fwcli.core.rounding import EPSILON
from fwcli.engine.search.scrutiny import scrutinise
from fwcli.formulas import Expression
from fwcli.formulas.bounds.floor import floor_of
from fwcli.problems.constrained.pool import spread_of
from fwcli.problems.moments.optimum import EQUAL, Optimum

# Times that a proof may find a point which the pool lacks, and have the optimum mended.
MENDINGS = 8
# The bound is made this fine, in shares of its terms, in one and in more coordinates.
FINE = 1e-10, 1e-7
# At infinity terms must cancel exactly, so the multipliers are also tried with so many digits.
DIGITS = 10
# The prover's slack is never below 2e-11 of its unit, which is this share of the terms.
UNIT_SHARE = 0.01
# Its first cells end at these multiples of the measure's spread, so that the rounding of huge
# values far out is not inherited by cells near the atoms.
RINGS = 16.0 ** np.arange(1, 12)


@dataclass(frozen=True)
class Dual:
    value: float
    multipliers: Values
    reason: str | None  # why it is not proved


class Bounder:
    """`terms` are the objective's features as formulas; without them `reason` says why not."""

    def __init__(
        self, optimum: Optimum, terms: Sequence[Expression], window: Domain, reason: str | None
    ) -> None:
        self.optimum, self.terms, self.window, self.reason = optimum, terms, window, reason

    def bound(self, tolerance: float) -> Dual:
        """The optimum is mended on the way, if it proves to be none."""
        size = self.optimum.size
        fine = min(FINE[self.window.dim > 1] * size, tolerance or math.inf)
        for _ in range(MENDINGS):
            dual, dips = self._proved(fine, size)
            if dual.reason is not None:
                dual, dips = self._searched(fine, dual.reason)
            before = self.optimum.last.vertex
            if not len(dips) or dual.value >= self.optimum.last.value - fine:
                break
            self.optimum.mend(dips)
            if np.array_equal(before.multipliers, self.optimum.last.vertex.multipliers) and (
                before.level == self.optimum.last.vertex.level
            ):
                break
        return dual

    def _heights(self, multipliers: Values, points: Points) -> Values:
        optimum = self.optimum
        with np.errstate(all="ignore"):
            tangent = optimum.cost(optimum.last.slope)(points)
            return tangent + optimum.exchange.features(points)[0] @ multipliers

    @property
    def _offset(self) -> float:
        last = self.optimum.last
        value = self.optimum.objective.loss(last.mean)
        rounding = 8 * EPSILON * (abs(value) + np.abs(last.slope) @ np.abs(last.mean))
        return float(value - last.slope @ last.mean - rounding)

    def _inner_atoms(self) -> Points:
        """Far out, the terms are too large for their sum to be known well."""
        return self.window.project(self.optimum.best.measure.atoms)

    def _proved(self, tolerance: float, size: float) -> tuple[Dual, Points]:
        optimum, domain = self.optimum, self.optimum.domain
        exact = self._signed(optimum.last.vertex.multipliers)
        best, dips = Dual(-math.inf, exact, self.reason), np.empty((0, domain.dim))
        if self.reason is not None:
            return best, dips
        centre, spread = spread_of(optimum.best.measure, self.window)
        for multipliers in [exact] if domain.bounded else [exact, self._rounded(exact, size)]:
            floor = floor_of(
                [*self.terms, *optimum.feasible.functions],
                np.append(optimum.last.slope, multipliers),
                Box(domain.lower, domain.upper, domain.names),
                whole_axes(domain),
                min(
                    self._heights(multipliers, self._inner_atoms()).min(), optimum.last.vertex.level
                ),
                tolerance,
                size * UNIT_SHARE,
                list((centre + np.multiply.outer(np.append(RINGS, -RINGS), spread)).T),
            )
            if floor.value + self._offset >= best.value:
                best, dips = Dual(floor.value + self._offset, multipliers, floor.reason), floor.dips
            if best.value >= optimum.last.value - tolerance:
                break
        return best, dips

    def _signed(self, multipliers: Values) -> Values:
        return np.where(self.optimum.exchange.equalities, multipliers, np.maximum(multipliers, 0))

    def _rounded(self, multipliers: Values, size: float) -> Values:
        measure: Measure = self.optimum.last.measure
        effects = multipliers * (measure.weights @ self.optimum.exchange.features(measure.atoms)[1])
        kept = np.where(np.abs(effects) > 10 * EQUAL * size, multipliers, 0.0)
        return np.array([float(f"{value:.{DIGITS - 1}e}") for value in kept])

    def _searched(self, tolerance: float, reason: str) -> tuple[Dual, Points]:
        clock.check()
        vertex = self.optimum.last.vertex
        multipliers = self._signed(vertex.multipliers)
        found = scrutinise(
            lambda points: self._heights(multipliers, points) - vertex.level,
            self._inner_atoms(),
            self.window,
            np.random.default_rng(0),
            tolerance,
        )
        least = vertex.level + float(found.values.min(initial=0)) - self.optimum.remaining
        return Dual(least + self._offset, multipliers, reason), found.points[found.values < 0]
