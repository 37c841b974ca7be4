"""Move every particle to the oracle's place for it. The weights never change."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Points
from fwcli.core.errors import RunError, require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.core.problem import Problem, offers
from fwcli.core.rounding import ROUNDING
from fwcli.engine.quasi_newton import line_search
from fwcli.lmo.stationarity import norm, require_positive
from fwcli.lmo.wasserstein import PROMISE, REACH

# Shares of the promised fall in J: a step must gain the first; below the second the ball shrinks;
# above the third it grows. On a parabola the best step gains a half.
SUFFICIENT, POOR, GOOD = 0.05, 0.25, 0.6
# The least share of a step that is tried before the particles stay where they are: ten calls of J.
SHORTEST = 2.0**-9


class HasScatter(Protocol):
    def scatter(self, count: int, rng: np.random.Generator) -> Points:
        """Distinct starting particles, where the domain's own random points would be poor."""
        ...


class HasCarry(Protocol):
    def carry(self, measure: Measure, moved: Measure) -> None:
        """Told that `moved` is near `measure`, before J is asked of it: for warm starts."""
        ...


@dataclass(frozen=True)
class Particles(Update):
    """With `centre` or `spread`, the particles start from N(centre, spread²·I)."""

    particles: int = 200
    centre: float | list[float] | None = None  # 0 if only `spread` is set
    spread: float | None = None  # 1 if only `centre` is set

    def __post_init__(self) -> None:
        require_positive(self, "particles", "spread")

    def start(self, problem: Problem, rng: np.random.Generator) -> Measure:
        domain = problem.domain
        if self.centre is None and self.spread is None:
            scatter = problem.scatter if offers(problem, HasScatter) else domain.sample
            return Measure(scatter(self.particles, rng))
        centre = np.array(self.centre or 0.0, ndmin=1)
        require(
            len(centre) in (1, domain.dim) and np.isfinite(centre).all(),
            f"algo.centre is {self.centre}. Give a finite number, or a list of {domain.dim}.",
        )
        noise = (self.spread or 1.0) * rng.standard_normal((self.particles, domain.dim))
        return Measure(domain.project(centre + noise))

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        if not np.abs(target.points).max() < math.sqrt(np.finfo(float).max) / 1e10:
            raise RunError(
                "The particles have flown apart. Take shorter steps (algo.radius or algo.step).",
                measure,
            )
        return self._moved(step, measure, target.points)

    def _moved(self, step: Step, measure: Measure, points: Points) -> Measure:
        moved = Measure.unchecked(points, measure.weights)
        if offers(step.problem, HasCarry):
            step.problem.carry(measure, moved)
        step.log["distance"] = norm(measure, points - measure.atoms)
        return moved


@dataclass(frozen=True)
class TrustedParticles(Particles):
    """Holds a ball's oracle to the fall in J that it promised.

    Algorithm 1 sets δ from smoothness constants that are seldom known. Here δ grows while J falls
    as h predicts and shrinks when it does not, and a step that fails is cut back along its path.
    """

    patience = 50

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        moved = super().apply(step, measure, influence, target)
        if PROMISE not in step.memory:
            return moved
        promise = float(step.memory.pop(PROMISE))

        def value(candidate: Measure) -> float:
            step.spend()
            return (influence.problem or step.problem).objective(candidate)

        height = step.objective if influence.problem is step.problem else value(measure)
        if -promise <= ROUNDING * abs(height):
            return moved

        def along(share: float) -> float:
            nonlocal moved
            if share < 1:
                points = measure.atoms + share * (target.points - measure.atoms)
                moved = self._moved(step, measure, step.problem.domain.project(points))
            return value(moved)

        found = line_search(along, height, -promise, sufficient=SUFFICIENT, shortest=SHORTEST)
        if found is None:
            moved, step.log["distance"], share, gain = measure, 0.0, SHORTEST / 2, 0.0
        else:
            share, gain = found.share, (found.value - height) / (found.share * promise)
        used = step.log["distance"] / step.log["radius"]
        if share < 1 or gain < POOR:
            factor = (used or share) * (0.5 if gain < POOR else 1.0)
        else:
            factor = 2.0 if gain > GOOD and used > 0.5 else 1.0
        step.memory[REACH] = factor * step.memory[REACH]
        return moved
