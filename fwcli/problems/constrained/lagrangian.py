"""The unconstrained problem that stands in for a constrained one."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import (
    HasCurvature,
    HasGradient,
    HasInfluence,
    HasSampling,
    Problem,
    Restriction,
    offers,
)
from fwcli.problems.constrained.constraints import Constraints


class HasReweighing(Protocol):
    def reweigh(
        self, problem: Problem, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure:
        """The whole sliding step for `problem`, which is this J plus a smooth penalty."""
        ...


@dataclass(frozen=True)
class Penalty:
    """Σ_i (λ⁺_i² − λ_i²) / 2ρ, where λ⁺ = λ + ρ·G(μ), cut off at zero for an inequality.

    With no stiffness ρ it is λ·G(μ).
    """

    constraints: Constraints
    multipliers: Values
    stiffness: float

    def residual(self, excess: Values) -> Values:
        """(λ⁺ − λ)/ρ, which is zero just where the constraints hold and are complementary to λ."""
        if not self.stiffness:
            return excess
        slack = -self.multipliers / self.stiffness
        return np.where(self.constraints.equalities, excess, np.maximum(excess, slack))

    def value(self, excess: Values) -> float:
        if not np.isfinite(excess).all():
            return math.inf
        residual = self.residual(excess)
        return float(residual @ (self.multipliers + self.stiffness * residual / 2))

    def slope(self, excess: Values) -> Values:
        """λ⁺."""
        slope = self.multipliers + self.stiffness * excess
        return np.where(self.constraints.equalities, slope, np.maximum(slope, 0))

    def at(self, measure: Measure) -> float:
        return self.value(self.constraints.excesses(measure))


class Wrapper(Problem):
    """A problem that has those of its methods that `base` has, and the same domain."""

    def __init__(self, base: Problem) -> None:
        self.base, self.domain, self.convex = base, base.domain, base.convex
        self.calls_per_value, self.gap_unit = base.calls_per_value, base.gap_unit
        for capability in ("influence", "gradient", "restrict", "sample"):
            if not offers(base, capability):
                setattr(self, capability, None)
        for hint in ("candidates", "scatter", "own", "usual_algo"):  # no constraint changes these
            setattr(self, hint, getattr(base, hint, None))

    def start(self, rng: np.random.Generator) -> Measure:
        return self.base.start(rng)

    def influence(self, measure: Measure) -> Influence:
        assert offers(self.base, HasInfluence)
        return self.base.influence(measure)

    def gradient(self, measure: Measure) -> Gradient:
        assert offers(self.base, HasGradient)
        return self.base.gradient(measure)


class Lagrangian(Wrapper):
    """J plus the penalty. Its h is that of the plain Lagrangian at the next multipliers."""

    correct: Callable[[Measure, float, Callable[[], None]], Measure | None]

    def __init__(self, base: Problem, penalty: Penalty) -> None:
        super().__init__(base)
        if penalty.constraints.random and (seeds := getattr(base, "seeds", None)):
            penalty = replace(penalty, constraints=penalty.constraints.on(seeds))
        self.penalty, self._constraints = penalty, penalty.constraints
        self.seen: Callable[[float], object] = lambda value: None  # told each single value of J
        self.beyond = 0.0  # how much lower J may go outside this domain, if it is only a window
        for capability in ("gradient", "restrict"):
            if not all(offers(item.excess, capability) for item in self._constraints.items):
                setattr(self, capability, None)
        if offers(base, HasReweighing):
            self.correct = functools.partial(base.reweigh, self)

    def objective(self, measure: Measure) -> float:
        self.seen(value := self.base.objective(measure))
        return value + self.penalty.at(measure)

    def objectives(self, measures: Sequence[Measure]) -> Values:
        return self.base.objectives(measures) + [self.penalty.at(m) for m in measures]

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        if self._constraints.random and self.calls_per_value == 1:
            return np.array([(self.reseeded(rng) or self).objective(measure) for _ in range(count)])
        return self.base.replicate(measure, count, rng) + self.penalty.at(measure)

    def reseeded(self, rng: np.random.Generator) -> Lagrangian | None:
        fresh = self.base.reseeded(rng)
        return None if fresh is None else Lagrangian(fresh, self.penalty)

    def sample(self, count: int, rng: np.random.Generator) -> Lagrangian:
        assert offers(self.base, HasSampling)
        return Lagrangian(self.base.sample(count, rng), self.penalty)

    def slack(self, measure: Measure) -> float:
        """For any λ, convexity gives J* ≥ J(μ) + λ·G(μ) + min h_λ."""
        excess = self._constraints.excesses(measure)
        return abs(float(self.penalty.slope(excess) @ excess)) + self.beyond

    def _weighed(self, measure: Measure) -> list[tuple[float, Problem]]:
        """J and each constraint that counts, with its factor in the plain Lagrangian."""
        factors = self.penalty.slope(self._constraints.excesses(measure)) / self._constraints.units
        pairs = zip(factors, self._constraints.items, strict=True)
        return [(1.0, self.base), *((factor, item.excess) for factor, item in pairs if factor)]

    def influence(self, measure: Measure) -> Influence:
        terms = [
            (f, p.influence(measure)) for f, p in self._weighed(measure) if offers(p, HasInfluence)
        ]
        return lambda points: np.sum([factor * h(points) for factor, h in terms], axis=0)

    def gradient(self, measure: Measure) -> Gradient:
        terms = [
            (f, p.gradient(measure)) for f, p in self._weighed(measure) if offers(p, HasGradient)
        ]

        def evaluate(points: Points) -> tuple[Values, Points]:
            values, slopes = np.zeros(len(points)), np.zeros(points.shape)
            for factor, term in terms:
                value, slope = term(points)
                values, slopes = values + factor * value, slopes + factor * slope
            return values, slopes

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        every = [self.base, *(item.excess for item in self._constraints.items)]
        base, *others = (p.restrict(atoms) for p in every if offers(p, HasCurvature))
        return _Penalised(base, others, self.penalty)


@dataclass(frozen=True)
class _Penalised:
    base: Restriction
    excesses: Sequence[Restriction]
    penalty: Penalty

    def _excess(self, weights: Values) -> Values:
        return np.array([e.value(weights) for e in self.excesses]) / self.penalty.constraints.units

    def _slopes(self, weights: Values) -> Array:
        slopes = np.reshape([e.slope(weights) for e in self.excesses], (-1, len(weights)))
        return slopes / self.penalty.constraints.units[:, None]

    def value(self, weights: Values) -> float:
        return self.base.value(weights) + self.penalty.value(self._excess(weights))

    def slope(self, weights: Values) -> Values:
        multipliers = self.penalty.slope(self._excess(weights))
        return self.base.slope(weights) + multipliers @ self._slopes(weights)

    def curvature(self, weights: Values) -> Array:
        excess, penalty = self._excess(weights), self.penalty
        active = self._slopes(weights)[penalty.residual(excess) == excess]
        total = self.base.curvature(weights) + penalty.stiffness * active.T @ active
        factors = penalty.slope(excess) / penalty.constraints.units
        for factor, restriction in zip(factors, self.excesses, strict=True):
            total = total + factor * restriction.curvature(weights)
        return total
