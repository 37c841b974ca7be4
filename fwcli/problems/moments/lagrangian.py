"""The unconstrained problem that stands in for a constrained one."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem, Restriction, offers
from fwcli.problems.moments.constraints import Penalty
from fwcli.problems.response.poisson import reweigh


class Wrapper(Problem):
    """A problem that has those of its methods that `base` has, and the same domain."""

    def __init__(self, base: Any) -> None:
        self.base, self.domain, self.convex = base, base.domain, base.convex
        self.calls_per_value, self.gap_unit = base.calls_per_value, base.gap_unit
        for capability in ("influence", "gradient", "restrict", "sample"):
            if not offers(base, capability):
                setattr(self, capability, None)
        for hint in ("candidates", "scatter"):  # no constraint changes these
            setattr(self, hint, getattr(base, hint, None))

    def start(self, rng: np.random.Generator) -> Measure:
        return self.base.start(rng)


class Lagrangian(Wrapper):
    """J plus the penalty. Its h is that of the plain Lagrangian at the next multipliers."""

    def __init__(self, base: Any, penalty: Penalty) -> None:
        super().__init__(base)
        self.penalty = penalty
        if getattr(type(base), "correct", None) is reweigh:  # a penalty smooths none of its kinks
            self.correct = functools.partial(reweigh, self)

    def objective(self, measure: Measure) -> float:
        return self.base.objective(measure) + self.penalty.objective(measure)

    def objectives(self, measures: Sequence[Measure]) -> Values:
        return self.base.objectives(measures) + self.penalty.objectives(measures)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        return self.base.replicate(measure, count, rng) + self.penalty.objective(measure)

    def reseeded(self, rng: np.random.Generator) -> Lagrangian | None:
        fresh = self.base.reseeded(rng)
        return None if fresh is None else Lagrangian(fresh, self.penalty)

    def influence(self, measure: Measure) -> Influence:
        own, added = self.base.influence(measure), self.penalty.influence(measure)
        return lambda points: own(points) + added(points)

    def gradient(self, measure: Measure) -> Gradient:
        own, added = self.base.gradient(measure), self.penalty.gradient(measure)

        def evaluate(points: Points) -> tuple[Values, Points]:
            first, second = own(points), added(points)
            return first[0] + second[0], first[1] + second[1]

        return evaluate

    def slack(self, measure: Measure) -> float:
        mean = self.penalty.mean(measure)
        return abs(float(self.penalty.loss_slope(mean) @ mean))

    def restrict(self, atoms: Points) -> Restriction:
        return _Sum(self.base.restrict(atoms), self.penalty.restrict(atoms))

    def sample(self, count: int, rng: np.random.Generator) -> Lagrangian:
        return Lagrangian(self.base.sample(count, rng), self.penalty)


@dataclass(frozen=True)
class _Sum:
    first: Restriction
    second: Restriction

    def value(self, weights: Values) -> float:
        return self.first.value(weights) + self.second.value(weights)

    def slope(self, weights: Values) -> Values:
        return self.first.slope(weights) + self.second.slope(weights)

    def curvature(self, weights: Values) -> Array:
        return self.first.curvature(weights) + self.second.curvature(weights)
