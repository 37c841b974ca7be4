"""Minimise any J subject to constraints on expectations, by the method of multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.arrays import Gradient, Influence, Memory
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Target
from fwcli.core.problem import Certificate, Columns, Problem, offers
from fwcli.core.settings import NESTED, Settings, Sources
from fwcli.core.view import View
from fwcli.engine.correction import with_atoms
from fwcli.engine.weights import refit
from fwcli.influence.exact import Exact
from fwcli.lmo.auto import Auto
from fwcli.lmo.multistart import Multistart
from fwcli.problems.expectation import Expectation, finite_formula
from fwcli.problems.moments.constraints import Constraints, Penalty
from fwcli.problems.moments.entropy import Entropy
from fwcli.problems.moments.lagrangian import Lagrangian, Wrapper

# ρ starts here, for constraints scaled to a range of one. It grows tenfold after each stage that
# leaves more than a share PROGRESS of the residual.
FIRST_STIFFNESS, PROGRESS = 10.0, 0.1
# A stage may end once its gap is this share of the penalty: finer work would be thrown away.
STAGE_SHARE = 0.05
# Stages in a row without progress, after which the run has stalled.
IDLE_STAGES = 12
# Rounds of the search for a feasible measure. It takes about one per constraint.
FEASIBILITY_ROUNDS = 60
# A scaled violation this small may be rounding, and is not called infeasible.
ROUNDING = 1e-11


class Moments(Wrapper):
    """min J(μ) subject to ∫g_i dμ = 0 or ≤ 0: example 2 of the derivative-free paper.

    The algorithm works on a sequence of augmented Lagrangians. For any multipliers λ, convexity
    gives J* ≥ J(μ) + λ·∫g dμ + min h_λ, so the gap reported is −min h_λ + |λ·∫g dμ|.
    """

    def __init__(self, base: Problem, constraints: Sequence[str], tolerance: float = 1e-8) -> None:
        super().__init__(base)
        self.sample = getattr(base, "sample", None)
        self.constraints, self.tolerance = Constraints(constraints, base.domain), tolerance
        self._penalty = self._penalty_of({})
        if self.domain.bounded:
            self._refuse_if_infeasible()

    def objective(self, measure: Measure) -> float:
        return self.base.objective(measure)

    def influence(self, measure: Measure) -> Influence:
        return self.base.influence(measure)

    def gradient(self, measure: Measure) -> Gradient:
        return self.base.gradient(measure)

    def feasible(self, measure: Measure) -> bool:
        return self.constraints.hold(measure, self.tolerance)

    def accepts(self, measure: Measure, state: Memory) -> bool:
        return self.feasible(measure)

    def _penalty_of(self, state: Memory) -> Penalty:
        multipliers = state.get("multipliers", np.zeros(len(self.constraints)))
        return Penalty(self.constraints, multipliers, float(state.get("rho", FIRST_STIFFNESS)))

    def stand_in(self, state: Memory) -> Lagrangian:
        self._penalty = self._penalty_of(state)
        return Lagrangian(self.base, self._penalty)

    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        penalty = self._penalty_of(state)
        mean = penalty.mean(measure)
        residual = float(np.linalg.norm(penalty.residual(mean)))
        if not residual or not (solved or gap <= STAGE_SHARE * penalty.stiffness * residual**2):
            return False
        slow = residual > PROGRESS * state.get("residual", math.inf)
        idle = state["idle"] + 1 if slow else 0
        if idle >= IDLE_STAGES:
            return False
        multipliers = state["multipliers"] = penalty.loss_slope(mean)
        wanting = not self.feasible(measure) or abs(multipliers @ mean) > gap
        growth = 10 if slow and wanting else 1
        state["rho"] = np.array(growth * penalty.stiffness)
        state["residual"], state["idle"] = np.array(residual), np.array(idle)
        return True

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        if not self.domain.bounded:
            return None
        penalty = self._penalty_of(state)
        mean = penalty.mean(measure)
        found = _searched(Lagrangian(self.base, penalty), measure, rng)
        gap = found.gap + abs(float(penalty.loss_slope(mean) @ mean))
        feasible = self.feasible(measure)
        return Certificate(self.objective(measure), gap, "searched", found.points, feasible)

    def _refuse_if_infeasible(self) -> None:
        """Minimise the squared violation, until it vanishes or its gap shows that it cannot."""
        rng = np.random.default_rng(0)  # whether a problem is refused must not depend on the seed
        penalty = self._penalty
        measure = penalty.start(rng)
        for _ in range(FEASIBILITY_ROUNDS):
            residual = np.abs(penalty.residual(penalty.mean(measure)))
            if residual.max() <= ROUNDING:
                return
            found = _searched(penalty, measure, rng)
            if found.gap < 1e-3 * penalty.objective(measure):
                misses = zip(
                    self.constraints.items, self.constraints.violations(measure), strict=True
                )
                listed = [
                    f"'{item.text}' by {miss:.3g}"
                    for item, miss in misses
                    if miss > 1e-3 * residual.max() * abs(item.unit)
                ]
                raise InputError(
                    "The constraints are infeasible: the nearest measure found violates "
                    f"{' and '.join(listed)}. Relax one, or widen the bounds."
                )
            measure = refit(penalty, with_atoms(measure, found.points[:16]), 0.0).pruned()

    def summary(self, measure: Measure) -> dict[str, Any]:
        return self.base.summary(measure) | {
            "feasible": self.feasible(measure),
            "violation": float(self.constraints.violations(measure).max()),
        }

    def tables(self, measure: Measure) -> dict[str, Columns]:
        items, penalty = self.constraints.items, self._penalty
        table = {
            "constraint": [item.text for item in items],
            "left": [item.left.objective(measure) for item in items],
            "right": [item.right.objective(measure) for item in items],
            "violation": self.constraints.violations(measure),
            "shadow_price": 0.0
            - penalty.loss_slope(penalty.mean(measure)) / self.constraints.units,
        }
        return self.base.tables(measure) | {"constraints": table}

    def views(self, measure: Measure) -> list[View]:
        return self.base.views(measure)

    def close(self) -> None:
        self.base.close()


def _searched(problem: Problem, measure: Measure, rng: np.random.Generator) -> Target:
    """The better of two different searches for min h."""
    step = Step(problem, 0, rng)
    influence = Exact().estimate(step, measure)
    found = [oracle.minimize(step, measure, influence) for oracle in (Auto(), Multistart())]
    return max(found, key=lambda target: target.gap)


@dataclass(frozen=True)
class MomentsSettings(Settings):
    """J is that of `base`, or minus an entropy, or the expectation of `objective`."""

    problem = Moments

    constraints: list[str] = field(default_factory=lambda: ["x = 0.5", "x^2 = 0.3"])
    base: Any = field(default=None, metadata=NESTED)
    objective: str | None = None  # default: x^3
    entropy_bandwidth: float | None = None
    bounds: list[float] | list[list[float]] | None = None  # default: [0, 1]
    tolerance: float = 1e-8

    def build(self, sources: Sources) -> Moments:
        chosen = [n for n in ("base", "objective", "entropy_bandwidth") if getattr(self, n)]
        require(len(chosen) < 2, f"problem.{' and problem.'.join(chosen)} each set J. Keep one.")
        require(
            0 < self.tolerance < 1,
            f"problem.tolerance is {self.tolerance:g}. Give a number between 0 and 1.",
        )
        require(
            self.base is None or self.bounds is None,
            "The base problem has the domain. Set its bounds in place of problem.bounds.",
        )
        require(
            not offers(self.base, "feasible"),
            "problem.base has constraints of its own. List them all in problem.constraints.",
        )
        return Moments(self.base or self._own(), self.constraints, self.tolerance)

    def _own(self) -> Problem:
        box = Box.from_bounds(self.bounds or [0, 1])
        if self.entropy_bandwidth is None:
            text = "x^3" if self.objective is None else self.objective
            return Expectation(finite_formula(text, box, "problem.objective"), box)
        require(
            0 < self.entropy_bandwidth < math.inf,
            f"problem.entropy_bandwidth is {self.entropy_bandwidth:g}. Give a positive number.",
        )
        return Entropy(box, self.entropy_bandwidth)
