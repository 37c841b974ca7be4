"""Match an expected cost to a target."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.settings import Settings, Sources
from fwcli.formulas import Formula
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
