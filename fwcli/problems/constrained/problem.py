"""Minimise any J subject to constraints on the measure, by the method of multipliers."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Memory, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.constrained.constraints import Constraints, comparisons
from fwcli.problems.constrained.expectations import Reading
from fwcli.problems.constrained.feasibility import Feasible
from fwcli.problems.constrained.lagrangian import Lagrangian, Penalty, Wrapper
from fwcli.problems.constrained.restore import restored

# ρ starts at so many times the variation of J, for constraints scaled to a range of one. It grows
# tenfold after each stage that leaves more than a share PROGRESS of the residual.
FIRST_STIFFNESS, PROGRESS = 10.0, 0.1
# The first gap measures that variation, unless it is over so many times J, as far from an optimum.
WILD = 10.0
# A stage may end once its gap is this share of the penalty: finer work would be thrown away.
STAGE_SHARE = 0.05
# Stages in a row without progress, after which the run has stalled.
IDLE_STAGES = 12
# A stage that ends with a gap above this share of J's variation was cut short or is noisy. Its
# residual is then no sign that ρ is too small.
NOISY = 1e-4
# Where there is no gap, the multipliers are final once they could gain only this share of it.
SETTLED = 1e-7


def constrained(base: Problem, texts: Sequence[str], tolerance: float, sources: Sources) -> Problem:
    """The base under a user's constraints. Linear ones that conflict are refused."""
    require_tolerance(tolerance)
    if not texts:
        return base
    constraints = Constraints(
        comparisons(texts, base.domain), base.domain, sources.function, sources.rng
    )
    if base.domain.bounded:
        Feasible(constraints.items, base.domain, tolerance)
    return Constrained(base, constraints, tolerance)


def require_tolerance(tolerance: float) -> None:
    require(
        0 < tolerance < 1, f"problem.tolerance is {tolerance:g}. Give a number between 0 and 1."
    )


class Constrained(Wrapper):
    """min J(μ) subject to G_i(μ) = 0 or ≤ 0: example 2 of the derivative-free paper.

    The algorithm works on a sequence of augmented Lagrangians. The first has no penalty, and lasts
    one search, which shows the scale of J.
    """

    reading: Reading | None = None  # J as stated, if known expectations were put in to make `base`

    def __init__(self, base: Problem, constraints: Constraints, tolerance: float) -> None:
        super().__init__(base)
        self.sample = getattr(base, "sample", None)
        self.constraints, self.tolerance = constraints, tolerance
        self.convex = base.convex and all(item.convex for item in constraints.items)
        self._latest = self._penalty({})

    def objective(self, measure: Measure) -> float:
        return self.base.objective(measure)

    def objectives(self, measures: Sequence[Measure]) -> Values:
        return self.base.objectives(measures)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        return self.base.replicate(measure, count, rng)

    def feasible(self, measure: Measure) -> bool:
        return self.constraints.hold(measure, self.tolerance)

    def accepts(self, measure: Measure, state: Memory) -> bool:
        return self.feasible(measure)

    def _penalty(self, state: Memory) -> Penalty:
        multipliers = state.get("multipliers", np.zeros(len(self.constraints)))
        return Penalty(self.constraints, multipliers, float(state.get("rho", 0)))

    def stand_in(self, state: Memory) -> Lagrangian:
        self._latest = self._penalty(state)
        lagrangian = Lagrangian(self.base, self._latest)
        lagrangian.convex = self.convex
        if "rho" not in state:
            lagrangian.seen = lambda value: state.update(value=np.array(value))
        return lagrangian

    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        if not len(self.constraints):
            return False
        if not state.get("rho"):
            scales = gap, WILD * abs(float(state.get("value", 0)))
            scale = min((s for s in scales if 0 < s < math.inf), default=1.0)
            state["scale"], state["rho"] = np.array(scale), np.array(FIRST_STIFFNESS * scale)
            return True
        state["worked"] = np.array(True)
        penalty, excess = self._penalty(state), self.constraints.excesses(measure)
        residual = float(np.linalg.norm(penalty.residual(excess)))
        updated, state["updated"] = "updated" in state, np.array(True)
        if math.isnan(gap):
            # At a kink nothing says when a stage is solved, so each gets one whole update.
            gap = SETTLED * float(state.get("scale", 1))
            settled = self.feasible(measure) and abs(penalty.slope(excess) @ excess) <= gap
            state["kinked"], solved = np.array(True), updated
            if settled or not solved:
                return False
        if not residual or not (solved or gap <= STAGE_SHARE * penalty.stiffness * residual**2):
            return False
        slow = residual > PROGRESS * state.get("residual", math.inf)
        precise = gap < NOISY * state.get("scale", math.inf)
        idle = state["idle"] + precise if slow else 0
        if idle >= IDLE_STAGES:
            return False
        multipliers = state["multipliers"] = penalty.slope(excess)
        wanting = (precise and not self.feasible(measure)) or abs(multipliers @ excess) > gap
        growth = 10 if slow and wanting else 1
        state["rho"] = np.array(growth * penalty.stiffness)
        state["residual"], state["idle"] = np.array(residual), np.array(idle)
        del state["updated"]
        return True

    def restore(self, measure: Measure, state: Memory) -> Measure | None:
        """Before any penalty has acted, the nearest feasible measure would say nothing of J."""
        if "worked" not in state:
            return None
        constraints, kinked = self.constraints, "kinked" in state
        if constraints.random:
            binding = constraints.binding(self._penalty(state).multipliers)
            if (moved := restored(measure, binding, self.tolerance, kinked)) is not None:
                return moved
        if self.feasible(measure):
            return measure
        return restored(measure, constraints, self.tolerance, kinked)

    def summary(self, measure: Measure) -> dict[str, Any]:
        entries = {
            "feasible": self.feasible(measure),
            "violation": float(self.constraints.violations(measure).max(initial=0)),
        }
        if self.constraints.random:
            entries["violation_error"] = float(self.constraints.errors(measure).max())
        return self.base.summary(measure) | entries

    def tables(self, measure: Measure) -> dict[str, Columns]:
        constraints = self.constraints
        excess = constraints.excesses(measure)
        right = np.array([item.right.objective(measure) for item in constraints.items])
        table = {
            "constraint": [item.text for item in constraints.items],
            "left": right + excess * constraints.units,
            "right": right,
            "violation": constraints.violations(measure),
            "shadow_price": constraints.prices(self._latest.slope(excess), measure, self.reading),
        }
        if constraints.random:
            table["standard_error"] = constraints.errors(measure)
        return self.base.tables(measure) | ({"constraints": table} if len(constraints) else {})

    def views(self, measure: Measure) -> list[View]:
        return self.base.views(measure)

    def close(self) -> None:
        self.base.close()
