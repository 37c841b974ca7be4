"""A pairwise energy that is not convex: repulsion close up, attraction farther out."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np

from fwcli.core.arrays import (
    Array,
    Gradient,
    Influence,
    Points,
    Values,
    blocks,
    blockwise,
    squared_distances,
)
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction
from fwcli.core.settings import Settings, Sources
from fwcli.core.view import Layer, View
from fwcli.problems.weighted import scatter

CURVE_POINTS = 400


class Interaction(Problem):
    """J(μ) = ½∬W(‖x − y‖) dμ dμ, with W(r) = Σ_k strengths[k]·exp(−r² / (2·ranges[k]²)).

    A negative strength attracts, and makes J non-convex: the case of Theorem 5 in Yu, Henderson
    and Pasupathy (2024). One draw multiplies each strength by a standard exponential.
    """

    convex = False

    def __init__(self, strengths: Values, ranges: Values, domain: Domain) -> None:
        self.strengths, self.ranges, self.domain = strengths, ranges, domain

    def _terms(self, squares: Array) -> list[Array]:
        pairs = zip(self.strengths, self.ranges, strict=True)
        return [strength * np.exp(squares * (-0.5 / length**2)) for strength, length in pairs]

    def _energies(self, left: Points, right: Points) -> Array:
        return np.add.reduce(self._terms(squared_distances(left, right)))

    def _potential(self, measure: Measure, points: Points) -> Values:
        return blockwise(
            lambda block: self._energies(block, measure.atoms) @ measure.weights,
            points,
            len(measure),
        )

    def objective(self, measure: Measure) -> float:
        return float(measure.weights @ self._potential(measure, measure.atoms) / 2)

    def influence(self, measure: Measure) -> Influence:
        level = 2 * self.objective(measure)
        return lambda points: self._potential(measure, points) - level

    def gradient(self, measure: Measure) -> Gradient:
        level = 2 * self.objective(measure)

        def evaluate(points: Points) -> tuple[Values, Points]:
            values, gradients = np.empty(len(points)), np.empty(points.shape)
            for block in blocks(len(points), len(measure)):
                terms = np.array(self._terms(squared_distances(points[block], measure.atoms)))
                values[block] = terms.sum(axis=0) @ measure.weights - level
                pull = np.tensordot(self.ranges**-2, terms, 1) * measure.weights
                gradients[block] = pull @ measure.atoms - pull.sum(axis=1)[:, None] * points[block]
            return values, gradients

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        return _Form(self._energies(atoms, atoms))

    def sample(self, count: int, rng: np.random.Generator) -> Interaction:
        factors = rng.gamma(count, 1 / count, len(self.strengths))
        return Interaction(self.strengths * factors, self.ranges, self.domain)

    def views(self, measure: Measure) -> list[View]:
        distances = np.linspace(0, 4 * self.ranges.max(), CURVE_POINTS)
        curve = Layer("line", distances, np.add.reduce(self._terms(distances**2)))
        return [
            scatter("cluster", "A stationary cluster", self.domain.names, {"atoms": measure}),
            View("potential", "Pair potential", "distance", "W", [curve]),
        ]


@dataclass(frozen=True)
class _Form:
    energies: Array

    def value(self, weights: Values) -> float:
        return float(weights @ self.energies @ weights / 2)

    def slope(self, weights: Values) -> Values:
        return self.energies @ weights

    def curvature(self, weights: Values) -> Array:
        return self.energies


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
