"""A pairwise energy that is not convex: repulsion close up, attraction farther out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from fwcli.core.arrays import (
    Values,
)
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.settings import Settings, Sources
from fwcli.core.view import Layer, View
from fwcli.problems.matching.energy import Energy, Kernel
from fwcli.problems.weighted import scatter

CURVE_POINTS = 400


class Interaction(Energy):
    """J(μ) = ½∬W(‖x − y‖) dμ dμ, with W(r) = Σ_k strengths[k]·exp(−r² / (2·ranges[k]²)).

    A negative strength attracts, and makes J non-convex: the case of Theorem 5 in Yu, Henderson
    and Pasupathy (2024). One draw multiplies each strength by a standard exponential.
    """

    convex = False

    def __init__(self, strengths: Values, ranges: Values, domain: Domain) -> None:
        pairs = zip(strengths, ranges, strict=True)
        super().__init__(
            [Kernel(s / 2, np.full(domain.dim, length)) for s, length in pairs], domain
        )
        self.strengths, self.ranges = strengths, ranges

    def sample(self, count: int, rng: np.random.Generator) -> Interaction:
        factors = rng.gamma(count, 1 / count, len(self.strengths))
        return Interaction(self.strengths * factors, self.ranges, self.domain)

    def views(self, measure: Measure) -> list[View]:
        distances = np.linspace(0, 4 * self.ranges.max(), CURVE_POINTS)
        terms = np.exp(-0.5 * np.square(distances[:, None] / self.ranges))
        curve = Layer("line", distances, terms @ self.strengths)
        return [
            scatter("cluster", "A stationary cluster", self.domain.names, {"atoms": measure}),
            View("potential", "Pair potential", "distance", "W", [curve]),
        ]


@dataclass(frozen=True)
class InteractionSettings(Settings):
    problem = Interaction

    repulsion: float = 1.0
    repulsion_range: float = 0.4
    attraction: float = 1.0
    attraction_range: float = 1.0
    bounds: list[float] | list[list[float]] = field(default_factory=lambda: [-2.0, 2.0])

    def build(self, sources: Sources) -> Interaction:
        for name in ("repulsion", "attraction"):
            strength, length = getattr(self, name), getattr(self, f"{name}_range")
            require(0 <= strength < math.inf, f"problem.{name} is {strength:g}. Give 0 or more.")
            require(
                0 < length < math.inf,
                f"problem.{name}_range is {length:g}. Give a positive number.",
            )
        strengths = np.array([self.repulsion, -self.attraction])
        ranges = np.array([self.repulsion_range, self.attraction_range])
        return Interaction(strengths, ranges, Box.from_bounds(self.bounds))
