"""Constraints on expectations, and their augmented Lagrangian."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.errors import require
from fwcli.core.linear import SmoothLinearLoss
from fwcli.core.measure import Measure
from fwcli.formulas import relations
from fwcli.problems.expectation import Expectation, finite_formula, probes

LABEL = "problem.constraints"
# 'E[x^2]' may stand for 'x^2', as a whole side of a comparison.
_EXPECTED = re.compile(r"E\s*\[([^\[\]]*)\]")


@dataclass(frozen=True)
class Constraint:
    """E[left] compared with E[right]."""

    text: str
    left: Expectation
    right: Expectation
    equality: bool
    unit: float  # the range of left − right over the domain, negative for >=

    def excess(self, points: Points) -> Values:
        return (self.left.function(points) - self.right.function(points)) / self.unit


class Constraints:
    """∫g_i dμ = 0 or ≤ 0, with each g_i scaled to a range of one."""

    def __init__(self, texts: Sequence[str], domain: Domain) -> None:
        require(texts, f"{LABEL} is empty. Give comparisons such as [x = 0.5, x^2 <= 0.3].")
        self.domain = domain
        self.items = [self._parsed(*found) for text in texts for found in relations(text, LABEL)]
        self.equalities = np.array([item.equality for item in self.items])
        self.units = np.array([item.unit for item in self.items])

    def __len__(self) -> int:
        return len(self.items)

    def _parsed(self, first: str, sign: str, second: str) -> Constraint:
        sides = [bare[1] if (bare := _EXPECTED.fullmatch(s)) else s for s in (first, second)]
        left, right = (finite_formula(side, self.domain, LABEL) for side in sides)
        points = probes(self.domain)
        spread = float(np.ptp(left(points) - right(points))) or 1.0
        return Constraint(
            f"{first} {sign.replace('==', '=')} {second}",
            Expectation(left, self.domain),
            Expectation(right, self.domain),
            sign == "==",
            -spread if sign == ">=" else spread,
        )

    def excesses(self, points: Points) -> Array:
        return np.column_stack([item.excess(points) for item in self.items])

    def violations(self, measure: Measure) -> Values:
        """By how much each constraint fails, in the user's units."""
        excess = measure.expect(self.excesses)
        return np.abs(np.where(self.equalities, excess, np.maximum(excess, 0)) * self.units)

    def hold(self, measure: Measure, tolerance: float) -> bool:
        """Within tolerance·E|left − right|, or absolutely where that is under one."""
        units = np.abs(self.units)
        sizes = units * measure.expect(lambda points: np.abs(self.excesses(points)))
        allowed = tolerance * np.maximum(sizes, np.minimum(units, 1))
        return bool((self.violations(measure) <= allowed).all())


class Penalty(SmoothLinearLoss):
    """Σ_i (λ⁺_i² − λ_i²) / 2ρ, where λ⁺ = λ + ρ∫g dμ, cut off at zero for an inequality."""

    def __init__(self, constraints: Constraints, multipliers: Values, stiffness: float) -> None:
        self.constraints, self.multipliers, self.stiffness = constraints, multipliers, stiffness
        self.domain = constraints.domain

    @property
    def width(self) -> int:
        return len(self.constraints)

    def features(self, points: Points) -> Array:
        return self.constraints.excesses(points)

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        values, gradients = np.zeros(len(points)), np.zeros(points.shape)
        for item, factor in zip(
            self.constraints.items, slope / self.constraints.units, strict=True
        ):
            left, right = (side.pullback(points, factor) for side in (item.left, item.right))
            values += left[0] - right[0]
            gradients += left[1] - right[1]
        return values, gradients

    def residual(self, mean: Values) -> Values:
        """(λ⁺ − λ)/ρ, which is zero just where the constraints hold and are complementary to λ."""
        slack = -self.multipliers / self.stiffness
        return np.where(self.constraints.equalities, mean, np.maximum(mean, slack))

    def loss(self, mean: Values) -> float:
        residual = self.residual(mean)
        return float(residual @ (self.multipliers + self.stiffness * residual / 2))

    def loss_slope(self, mean: Values) -> Values:
        """λ⁺."""
        slope = self.multipliers + self.stiffness * mean
        return np.where(self.constraints.equalities, slope, np.maximum(slope, 0))

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        active = columns[:, self.residual(mean) == mean]
        return self.stiffness * active @ active.T
