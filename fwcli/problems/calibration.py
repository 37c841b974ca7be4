"""Match an expected cost to a target."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Memory, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.rounding import ROUNDING
from fwcli.core.settings import Settings, Sources
from fwcli.engine.search.scrutiny import scrutinise
from fwcli.formulas import Formula
from fwcli.formulas.bounds.floor import floor_of, unproved
from fwcli.problems.expectation import Expectation, finite_formula


class Calibration(Expectation):
    """J(μ) = (∫f dμ − target)², which is 0 at best if the target lies in the range of f.

    Yu, Henderson and Pasupathy (2024), section 4.1.
    """

    def __init__(self, cost: Formula, target: float, domain: Domain) -> None:
        super().__init__(cost, domain)
        self.target, self.gap_unit = target, self.gap_unit**2

    def loss(self, mean: Values) -> float:
        return float((mean[0] - self.target) ** 2)

    def loss_slope(self, mean: Values) -> Values:
        return 2 * (mean - self.target)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return 2 * np.outer(columns, columns)

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """h is 2(E f − target)·(f − E f), so its floor is that of a multiple of f."""
        objective, mean = self.objective(measure), self.mean(measure)
        slope, domain = self.loss_slope(mean), self.domain
        level, box = float(slope @ mean), Box(domain.lower, domain.upper, domain.names)
        unit = abs(slope[0]) * math.sqrt(self.gap_unit) or 1.0
        whole, terms = np.zeros(domain.dim, dtype=bool), [self.function.expression]
        floor = floor_of(terms, slope, box, whole, level, tolerance, unit)
        if floor.reason is None:
            rounding = ROUNDING * abs(slope[0]) * measure.expect(lambda x: np.abs(self.function(x)))
            return Certificate(objective, level - floor.value + rounding, "proved", floor.dips)
        rng = np.random.default_rng(0)
        found = scrutinise(self.influence(measure), measure.atoms, domain, rng, tolerance)
        gap, notes = -float(found.values.min(initial=0)), (unproved(floor.reason),)
        return Certificate(objective, gap, "searched", found.points, notes=notes)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        """J is a square, so it bounds its own distance from the optimum, in any dimension."""
        objective = self.objective(measure)
        if objective <= tolerance or not self.domain.bounded:
            return Certificate(objective, objective, "proved")
        return self.prove(measure, tolerance)

    def summary(self, measure: Measure) -> dict[str, Any]:
        return {"expected_cost": float(self.mean(measure)[0])}


@dataclass(frozen=True)
class CalibrationSettings(Settings):
    problem = Calibration

    cost: str = "x*sin(x)"  # in x, or in x1, x2, …
    target: float = 1.0
    bounds: list[float] | list[list[float]] = field(default_factory=lambda: [0.0, 6.0])

    def build(self, sources: Sources) -> Calibration:
        require(math.isfinite(self.target), f"problem.target is {self.target}. Give a finite one.")
        box = Box.from_bounds(self.bounds)
        return Calibration(finite_formula(self.cost, box, "problem.cost"), self.target, box)
