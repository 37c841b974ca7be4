"""The design problem as the user posed it: the true criterion, its bound, and the run sheet."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Memory, Points, Values
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Columns, GapKind, Problem
from fwcli.core.view import View
from fwcli.problems.design.bound.floor import Floor, Standing, floor_of
from fwcli.problems.design.criteria.smooth import Criterion, Dual
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.search import peaks
from fwcli.problems.design.sheet import results
from fwcli.problems.design.sheet.picture import sheet_views
from fwcli.problems.design.sheet.plan import Plan
from fwcli.problems.design.sheet.search import Found, best_sheet
from fwcli.problems.design.views import sensitivity_view, worded_views

# ε of the first stand-in, its fall from one to the next, and its floor. The multipliers converge
# at a rate of about ε per stage, and h carries a rounding error of 1e-16/ε.
FIRST_EPSILON = 1e-2
EPSILON_FALL = 0.1
LEAST_EPSILON = 1e-6
MOST_STAGES = 40
# A stand-in is solved only as finely as it approximates the criterion.
STAGE_GAP = 0.1
# How finely a bound is proved where the run has no stop.gap, or has not asked for a certificate.
USUAL_TOLERANCE = 1e-8
# A scored design with more points than this costs more as a start than it can save.
MOST_SCORED = 1000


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

    def start(self, rng: np.random.Generator) -> Measure:
        return self._or_scored(super().start(rng))

    def dense_start(self, rng: np.random.Generator) -> Measure:
        return self._or_scored(super().dense_start(rng))

    def _or_scored(self, start: Measure) -> Measure:
        """The user's own design if it is the better, so that no answer falls short of it."""
        if (scored := self._scored) is None or len(scored) > MOST_SCORED:
            return start
        better = self.objective(scored) < self.objective(start)
        return scored if better and self.criterion.local(self.information(scored)) else start

    @functools.cached_property
    def _scored(self) -> Measure | None:
        """The user's design, brought into the region."""
        if (scored := self.requests.scored) is None:
            return None
        return Measure(self.domain.project(scored.atoms), scored.weights).tidied()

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
        # A dual solution holds for ever, and this stage's may be better than a later one's.
        best = self._survey(measure)[0]
        kept = {"dual_root": best.root, "dual_terms": np.array([best.constant, best.base])}
        state.update(following.stage, count=np.array(count + 1), **kept)
        return True

    def accepts(self, measure: Measure, state: Memory) -> bool:
        """Only the finest smoothing is as good as the criterion itself."""
        return bool(self.criterion.stage.get("epsilon", 0) <= 2 * LEAST_EPSILON)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        """The gap g that makes order/(order + g) the efficiency bound: −min h if J is smooth."""
        objective, floor = self.objective(measure), self._floor(measure, tolerance)
        gap, notes = floor.gap, [floor.note] if floor.note else []
        pooled = self.information(measure) + self.criterion.held
        if math.isinf(objective):
            notes.append("This design cannot yet estimate what the criterion asks for.")
        elif np.linalg.matrix_rank(pooled, hermitian=True).min() < self.basis.size:
            notes.append(
                "The design is singular: it estimates what the criterion asks for, "
                "but not every parameter."
            )
        # A gap of g fixes the design to only √g, so the smoothing must be as fine as the gap too.
        fine = self.criterion.stage.get("epsilon", 0) <= max(100 * tolerance, 2 * LEAST_EPSILON)
        kind, final = self.kind(measure), bool(fine) and not floor.hasty
        return Certificate(objective, gap, kind, floor.peaks, final, tuple(notes))

    def floor(self, measure: Measure) -> float:
        """A lower bound on J*, from the sensitivity of this design."""
        return self._floor(measure).value

    def kind(self, measure: Measure) -> GapKind:
        """What that bound rests on."""
        return "estimated" if self.goal.sampled else self._floor(measure).kind

    def _survey(self, measure: Measure) -> tuple[Dual, tuple[Points, Values]]:
        """The dual solution that looks best, and the peaks of its sensitivity."""
        rng, stage = np.random.default_rng(self.requests.seed), self.criterion.stage
        rivals = [(self.criterion.dual(self.local(measure)), self._peaks(measure, rng))]
        if "dual_root" in stage:
            constant, base = stage["dual_terms"].tolist()
            earlier = Dual(stage["dual_root"], constant, base, self.criterion.order)
            rivals.append((earlier, peaks(self.basis, earlier.root, measure, rng)))
        return max(rivals, key=lambda rival: rival[0].floor(rival[1][1][0]))

    def _floor(self, measure: Measure, tolerance: float = 0.0) -> Floor:
        """The gap and the summary, which sees the same measure tidied, share one computation."""

        def compute() -> Floor:
            standing = Standing(measure, self.objective(measure), self.local(measure), self._scored)
            try:
                dual, found = self._survey(measure)
            except BudgetSpent:  # a late search looks only at the survey and the design's points
                with clock.until(clock.now(), firm=False):
                    dual, found = self._survey(measure)
            rng = np.random.default_rng([self.requests.seed, len(measure)])
            return floor_of(self.basis, dual, found, standing, tolerance or USUAL_TOLERANCE, rng)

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
            "efficiency_bound_kind": self.kind(measure),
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
        local, sheet = self.local(measure), self._sheet(measure)
        sensitivity = sensitivity_view(self.basis, local, measure, self.factors)
        worded = worded_views(sensitivity, local.level, measure, self.factors)
        return [*([] if sheet is None else sheet_views(sheet)), sensitivity, *worded]
