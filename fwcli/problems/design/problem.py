"""The design problem as the user posed it: the true criterion, its bound, and the run sheet."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Memory, Points
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Columns, GapKind, Problem
from fwcli.core.view import View
from fwcli.problems.design.basis import Basis
from fwcli.problems.design.criteria import Criterion
from fwcli.problems.design.factors import Factors
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.region import Candidates
from fwcli.problems.design.sheet import results
from fwcli.problems.design.sheet.plan import Plan
from fwcli.problems.design.sheet.search import Found, best_sheet
from fwcli.problems.design.views import sensitivity_view

# ε of the first stand-in, its fall from one to the next, and its floor. The multipliers converge
# at a rate of about ε per stage, and h carries a rounding error of 1e-16/ε.
FIRST_EPSILON = 1e-2
EPSILON_FALL = 0.1
LEAST_EPSILON = 1e-6
MOST_STAGES = 40
# A stand-in is solved only as finely as it approximates the criterion.
STAGE_GAP = 0.1
# Where the survey may miss a hill, the closing search makes this many times the usual climbs.
CLOSING_EFFORT = 3
# What rounding may hide from a proved gap, per regressor and unit of condition number.
ROUNDING = 4e-16


@dataclass(frozen=True)
class Goal:
    """A criterion, and how its value is shown."""

    criterion: Criterion
    value_name: str
    value_of: Callable[[float], float]  # from J
    sampled: bool = False  # whether the criterion itself is a sample average

    def given(self, information: Array, ratio: float) -> Goal:
        """The goal for new runs beside `ratio` times as many that have this information."""
        return replace(self, criterion=self.criterion.given(information, ratio))


@dataclass(frozen=True)
class Requests:
    """What the user wants beside the optimum."""

    plan: Plan | None = None  # of the run sheet
    scored: Measure | None = None
    seed: int = 0  # of the run sheet and its order


class Design(Functional):
    """Minimise a criterion of M = ∫f(x)·f(x)ᵀ dμ over the designs μ on a region.

    `criterion` is the latest stand-in where the true one is not smooth. It gives the sensitivity
    function, and a bound that holds for the true one.
    """

    def __init__(self, basis: Basis, goal: Goal, factors: Factors, requests: Requests) -> None:
        true = goal.criterion
        super().__init__(basis, true if true.smooth else true.staged(FIRST_EPSILON))
        self.goal, self.factors, self.requests = goal, factors, requests

    def objective(self, measure: Measure) -> float:
        return self.goal.criterion.value(self.information(measure))

    def stand_in(self, state: Memory) -> Problem:
        true = self.goal.criterion
        self._memo.clear()
        if true.smooth:
            return self
        self.criterion = replace(true, stage=dict(state)) if state else true.staged(FIRST_EPSILON)
        return Functional(self.basis, self.criterion)

    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        if self.goal.criterion.smooth:
            return False
        epsilon, count = float(self.criterion.stage["epsilon"]), int(state.get("count", 0))
        coarse = epsilon > 2 * LEAST_EPSILON
        if count >= MOST_STAGES or not (solved or (coarse and gap <= STAGE_GAP * epsilon)):
            return False
        epsilon = max(EPSILON_FALL * epsilon, LEAST_EPSILON)
        following = self.criterion.staged(epsilon, self.information(measure))
        floor = np.array(self.floor(measure))
        state.update(following.stage, count=np.array(count + 1), floor=floor)
        return True

    def accepts(self, measure: Measure, state: Memory) -> bool:
        """Only the finest smoothing is as good as the criterion itself."""
        return bool(self.criterion.stage.get("epsilon", 0) <= 2 * LEAST_EPSILON)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        """The gap g that makes order/(order + g) the efficiency bound: −min h if J is smooth."""
        objective, (floor, points) = self.objective(measure), self._floor(measure)
        order, notes = self.criterion.order, []
        gap = order * math.expm1(min(max(objective - floor, 0) / order, 700))
        pooled = self.information(measure) + self.criterion.held
        if math.isinf(objective):
            gap = math.inf
            notes.append("This design cannot yet estimate what the criterion asks for.")
        elif np.linalg.matrix_rank(pooled, hermitian=True).min() < self.basis.size:
            notes.append(
                "The design is singular: it estimates what the criterion asks for, "
                "but not every parameter."
            )
        # A gap of g fixes the design to only √g, so the smoothing must be as fine as the gap too.
        fine = self.criterion.stage.get("epsilon", 0) <= max(100 * tolerance, 2 * LEAST_EPSILON)
        hints = points[: self.basis.size]
        return Certificate(objective, gap, self.kind(measure), hints, bool(fine), tuple(notes))

    def floor(self, measure: Measure) -> float:
        """A lower bound on J*, from the sensitivity of this design."""
        return self._floor(measure)[0]

    def kind(self, measure: Measure) -> GapKind:
        """What that bound rests on."""
        if self.goal.sampled:
            return "estimated"
        enumerated = isinstance(self.basis.region, Candidates)
        return "proved" if enumerated and not self.basis.model.differenced else "searched"

    def _floor(self, measure: Measure) -> tuple[float, Points]:
        """A lower bound on J*, and the peaks of the sensitivity that it rests on.

        The gap and the summary, which sees the same measure tidied, share one computation.
        """

        def compute() -> tuple[float, Points]:
            local, rng = self.local(measure), np.random.default_rng(self.requests.seed)
            effort = 1 if self.basis.survey.resolving else CLOSING_EFFORT
            points, tops = self._peaks(measure, rng, effort)
            floor = self.criterion.floor(local, float(tops[0]))
            if self.kind(measure) == "proved":
                floor -= ROUNDING * self.basis.size * np.linalg.cond(local.halver).max()
            # A bound on J* holds for ever, and an earlier stage's may be the better one.
            return max(floor, float(self.criterion.stage.get("floor", -math.inf))), points

        return self._once("floor", measure.tidied(), compute)

    def _sheet(self, measure: Measure) -> Found | None:
        """None if no run sheet was asked for, or none found that is of use."""

        def compute() -> Found | None:
            if (plan := self.requests.plan) is None:
                return None
            rng, floor = np.random.default_rng(self.requests.seed), self.floor(measure)
            return best_sheet(
                self.basis, self.goal.criterion, self.factors, plan, measure, floor, rng
            )

        return self._once("sheet", measure, compute)

    def summary(self, measure: Measure) -> dict[str, Any]:
        floor = self.floor(measure)

        def efficiency(design: Measure) -> float:
            return math.exp(min(floor - self.objective(design), 700) / self.criterion.order)

        def value(design: Measure) -> float:
            return self.goal.value_of(self.objective(design))

        entries = {
            "criterion": self.goal.value_name,
            "criterion_value": value(measure),
            "efficiency_bound": min(efficiency(measure), 1.0),
        }
        if (sheet := self._sheet(measure)) is not None:
            entries |= results.entries(sheet, floor, self.kind(measure), self.goal.value_of)
        if (scored := self.requests.scored) is not None:  # above 1 only if it leaves the region
            entries["scored_criterion_value"] = value(scored)
            entries["scored_efficiency"] = efficiency(scored)
        return entries

    def tables(self, measure: Measure) -> dict[str, Columns]:
        tables, factors = {}, self.factors
        if factors.labelled:
            tables["design"] = factors.columns(measure.atoms, after={"weight": measure.weights})
        if (sheet := self._sheet(measure)) is not None:
            tables |= results.tables(sheet, np.random.default_rng([self.requests.seed, 1]))
        return tables

    def views(self, measure: Measure) -> list[View]:
        return [sensitivity_view(self.basis, self.local(measure), measure, self.factors)]
