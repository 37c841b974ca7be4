"""The greatest cumulative residual entropy on an interval."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from fwcli.core.arrays import Array, Influence, Memory, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem, Restriction
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.core.settings import Settings, Sources
from fwcli.core.view import Layer, View

# Beyond the last atom S = 0 and h = −∞. This floor keeps h finite, moves J by less than
# LONG_ROUNDING, and leaves a slope that a line search can live up to.
LEAST_SURVIVAL = 1e-15
# Nor is the curvature 1/S finite there; with this floor a Newton step still gives mass back.
CURVATURE_FLOOR = 1e-3


class ResidualEntropy(Problem):
    """J(μ) = ∫ S log S dλ, with S(λ) = μ((λ, ∞)).

    Yu, Henderson and Pasupathy (2024), section 4.6. S log S is least at S = 1/e, so the optimum
    puts 1/e at b and the rest at a, not the halves that the paper prints.
    """

    def __init__(self, domain: Box) -> None:
        self.domain = domain
        self.ends = np.array([domain.lower, domain.upper])
        self.gap_unit = float(np.ptp(self.ends))

    def start(self, rng: np.random.Generator) -> Measure:
        return super().start(rng).mix(Measure.dirac(self.domain.upper), 0.1)

    def objective(self, measure: Measure) -> float:
        return self.restrict(measure.atoms).value(measure.weights)

    def influence(self, measure: Measure) -> Influence:
        """h(x) = ∫ (log S + 1)(1{λ < x} − S) dλ."""
        steps = _Steps(self.domain, measure.atoms)
        primitive = steps.primitive(measure.weights)
        level = measure.weights @ np.interp(measure.atoms[:, 0], steps.knots, primitive)
        return lambda points: np.interp(points[:, 0], steps.knots, primitive) - level

    def restrict(self, atoms: Points) -> Restriction:
        return _Steps(self.domain, atoms)

    def candidates(self, measure: Measure) -> Points:
        return self.ends

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """S falls, so h is concave and least at an end."""
        least = self.influence(measure)(self.ends).min()
        gap = max(0.0, -least) + LONG_ROUNDING * np.ptp(self.ends)
        return Certificate(self.objective(measure), float(gap), "proved", self.ends)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        return self.prove(measure, tolerance)

    def views(self, measure: Measure) -> list[View]:
        steps = _Steps(self.domain, measure.atoms)
        survival = np.repeat(steps.survival(measure.weights), 2)
        layers = [
            Layer("line", np.repeat(steps.knots, 2)[1:-1], survival, label="P(X > x)"),
            Layer("level", np.empty(0), np.array([math.exp(-1)]), label="1/e"),
            Layer("stems", measure.atoms[:, 0], measure.weights, label="atoms"),
        ]
        return [View("survival", "Survival function", "x", "probability", layers)]


class _Steps:
    """The intervals between fixed atoms, on each of which S is constant."""

    def __init__(self, domain: Domain, atoms: Points) -> None:
        self.order = np.argsort(atoms[:, 0])
        self.rank = np.argsort(self.order)
        self.knots = np.concatenate([domain.lower, atoms[self.order, 0], domain.upper])
        self.lengths = np.diff(self.knots)

    def survival(self, weights: Values) -> Values:
        tails = np.cumsum(weights[self.order][::-1])[::-1]
        return np.maximum(np.append(tails, 0), LEAST_SURVIVAL)

    def primitive(self, weights: Values) -> Values:
        """∫ₐˣ (log S + 1) dλ at each knot."""
        return np.append(0, np.cumsum(self.lengths * (np.log(self.survival(weights)) + 1)))

    def value(self, weights: Values) -> float:
        survival = self.survival(weights)
        return float(self.lengths @ (survival * np.log(survival)))

    def slope(self, weights: Values) -> Values:
        return self.primitive(weights)[self.rank + 1]

    def curvature(self, weights: Values) -> Array:
        survival = self.survival(weights)
        survival[survival == LEAST_SURVIVAL] = CURVATURE_FLOOR
        reach = np.cumsum(self.lengths / survival)[self.rank]
        return np.minimum.outer(reach, reach)


@dataclass(frozen=True)
class ResidualEntropySettings(Settings):
    problem = ResidualEntropy

    bounds: list[float] = field(default_factory=lambda: [0.0, 1.0])

    def build(self, sources: Sources) -> ResidualEntropy:
        box = Box.from_bounds(self.bounds)
        require(box.bounded, f"problem.bounds is {self.bounds}. Give a finite interval.")
        return ResidualEntropy(box)
