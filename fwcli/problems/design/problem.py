"""The design problem as the user posed it: the true criterion, its bound, and the run sheet."""

from __future__ import annotations

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Memory, Points, Values
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Columns, GapKind, Problem
from fwcli.core.view import Excerpt, View
from fwcli.problems.design.bound.floor import Floor, Standing, floor_of
from fwcli.problems.design.criteria.smooth import Criterion, Dual
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.rating import results
from fwcli.problems.design.rating.rater import Rater
from fwcli.problems.design.rating.results import Rating
from fwcli.problems.design.rating.settings import Scored
from fwcli.problems.design.rating.ties import least_aliased
from fwcli.problems.design.search import peaks
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.score import Score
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


# What the designs that are `compared` are called in a picture.
LEGEND = {
    "efficiency": "weighted design",
    "run_sheet_efficiency": "run sheet",
    "scored_efficiency": "your design",
    "one_guess_efficiency": "design for one guess",
}


@dataclass(frozen=True)
class Requests:
    """What the user wants beside the optimum."""

    plan: Plan | None = None  # of the run sheet
    scored: Scored | None = None
    seed: int = 0  # of the run sheet and its order
    raters: Mapping[str, Rater] = field(default_factory=dict)
    entries: Mapping[str, Any] = field(default_factory=dict)  # for the summary
    thorough: bool = True  # whether the bound is worth a proof or a hard search


def judged(design: Measure | Sheet, basis: Basis, criterion: Criterion) -> Array:
    """M for each new run, less what the criterion holds already of a sheet's existing runs."""
    if isinstance(design, Measure):
        return basis.information(design)
    points, layout = design
    information = layout.information(basis.features(points)) / layout.counts[layout.free].sum()
    return information - criterion.held if layout.given.any() else information


def percent(share: float) -> str:
    """Rounded down, but for the solver's own error, so that 'at least' stays true."""
    return f"{math.floor(1000 * share + 1e-3) / 10:g}%"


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
        return Measure(self.domain.project(scored.measure.atoms), scored.measure.weights).tidied()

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
            finest = (tolerance or USUAL_TOLERANCE) if self.requests.thorough else None
            return floor_of(self.basis, dual, found, standing, finest, rng)

        return self._once("floor", measure.tidied(), compute)

    @property
    def order(self) -> float:
        """An efficiency is exp(−(J − J*)/order)."""
        return self.criterion.order

    def objective_of(self, design: Measure | Sheet) -> float:
        return self.goal.criterion.value(judged(design, self.basis, self.goal.criterion))

    def _best_sheet(self, measure: Measure, plan: Plan, rng: np.random.Generator) -> Found | None:
        score, floor = Score(self.goal.criterion), self.floor(measure)
        return best_sheet(self.basis, score, self.factors, plan, measure, floor, rng)

    def _sheet(self, measure: Measure) -> Found | None:
        """None if no run sheet was asked for, or none found that is of use."""

        def compute() -> Found | None:
            plan, rng = self.requests.plan, np.random.default_rng(self.requests.seed)
            found = None if plan is None else self._best_sheet(measure, plan, rng)
            if found is None or found.space.score.worst or "" not in self.requests.raters:
                return found
            aliasing = self.requests.raters[""].aliasing
            return found if aliasing is None else least_aliased(found, aliasing, measure, rng)

        return self._once("sheet", measure, compute)

    def compared(self, measure: Measure) -> dict[str, Measure | Sheet]:
        """The designs whose efficiencies are shown side by side, by the name of their column."""
        designs: dict[str, Measure | Sheet] = {"efficiency": measure}
        if (found := self._sheet(measure)) is not None:
            designs["run_sheet_efficiency"] = found.sheet
        if (scored := self.requests.scored) is not None:
            designs["scored_efficiency"] = (
                scored.sheet if scored.plan and scored.sheet else scored.measure
            )
        return designs

    def _ratings(self, measure: Measure) -> list[Rating]:
        raters, scored, found = self.requests.raters, self.requests.scored, self._sheet(measure)
        ratings = [] if found is None else [Rating(found.sheet, raters, scored=False)]
        if scored is not None and scored.sheet is not None:
            prefix = "" if self.requests.plan is None else "scored_"
            ratings.append(Rating(scored.sheet, raters, True, prefix))
        return ratings

    def _efficiency(self, least: float, objective: float) -> float:
        return math.exp(min(least - objective, 700) / self.order)

    def summary(self, measure: Measure) -> dict[str, Any]:
        floor, objective, kind = self.floor(measure), self.objective(measure), self.kind(measure)
        entries = {
            **self.requests.entries,
            "criterion": self.goal.value_name,
            "criterion_value": self.goal.value_of(objective),
            "efficiency_bound": min(self._efficiency(floor, objective), 1.0),
            "efficiency_bound_kind": kind,
        }
        if (found := self._sheet(measure)) is not None:
            entries |= results.entries(found, floor, self.order, kind)
            entries["run_sheet_criterion_value"] = self.goal.value_of(found.value)
        if self.requests.scored is not None:
            entries |= self._scored_entries(measure, self.requests.scored.plan)
        for rating in self._ratings(measure):
            entries |= rating.entries()
        entries["headline"] = _headline(entries, len(measure))
        if self._in_whole_plots(measure):
            del entries["efficiency_bound"], entries["efficiency_bound_kind"]
        return entries

    def _in_whole_plots(self, measure: Measure) -> bool:
        """Whether the answer is a sheet in random blocks, of which no weighted design tells."""
        return any(rating.sheet.layout.ratio for rating in self._ratings(measure)[:1])

    def _scored_entries(self, measure: Measure, plan: Plan | None) -> dict[str, Any]:
        """Its efficiency is above 1 only if it leaves the region."""
        objective = self.objective_of(self.compared(measure)["scored_efficiency"])
        entries: dict[str, Any] = {"scored_criterion_value": self.goal.value_of(objective)}
        if plan is None or not plan.ratio:
            return entries | {"scored_efficiency": self._efficiency(self.floor(measure), objective)}
        rng = np.random.default_rng([self.requests.seed, 2])
        rival = self._once("rival", measure, lambda: self._best_sheet(measure, plan, rng))
        least = objective if rival is None else min(objective, rival.value)
        return entries | {
            "scored_efficiency": self._efficiency(least, objective) if least < math.inf else 0.0,
            "scored_efficiency_against": "the best sheet found with the same blocks",
            "caution": results.UNBLOCKED,
        }

    def _run_order(self, found: Found) -> Array:
        return results.run_order(found, np.random.default_rng([self.requests.seed, 1]))

    def tables(self, measure: Measure) -> dict[str, Columns]:
        tables, factors = {}, self.factors
        if factors.labelled:
            tables["design"] = factors.columns(measure.atoms, after={"weight": measure.weights})
        if (found := self._sheet(measure)) is not None:
            tables["run_sheet"] = results.run_sheet(found, self._run_order(found))
        for rating in self._ratings(measure):
            tables |= rating.tables()
        return tables

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        return [excerpt for rating in self._ratings(measure) for excerpt in rating.excerpts()]

    def views(self, measure: Measure) -> list[View]:
        found, ratings, views = self._sheet(measure), self._ratings(measure), []
        for rating in ratings:
            views += rating.views(None if rating.scored or not found else self._run_order(found))
        if self._in_whole_plots(measure):  # an empty view removes the usual plot
            usual = ("atoms", "influence", "objective", "gap", "atom_count")
            return [*views, *(View(name, "", "", "", []) for name in usual)]
        local = self.local(measure)
        sensitivity = sensitivity_view(self.basis, local, measure, self.factors)
        return [*views, sensitivity, *worded_views(sensitivity, local.level, measure, self.factors)]


def _headline(entries: Mapping[str, Any], points: int) -> str:
    """About the run sheet if there is one, else the user's design, else the weighted one."""
    key = "run_sheet" if "run_sheet_status" in entries else "scored"
    efficiency = percent(entries.get(f"{key}_efficiency", entries["efficiency_bound"]))
    if "run_sheet_efficiency" in entries:
        text = f"The sheet is at least {efficiency} efficient."
    elif "run_sheet_status" in entries:
        text = f"The sheet is {entries['run_sheet_status']}."
    elif "scored_efficiency" in entries:
        against = entries.get("scored_efficiency_against", "the best weighted design")
        text = f"Your design is {efficiency} as efficient as {against}."
    else:
        text = f"The design has {points:,} point{'s' * (points > 1)}, "
        text += f"and is at least {efficiency} efficient."
    chains = entries.get(f"{key}_confounding", "none").split("; ")
    more = f", and {len(chains) - 2} more" * (len(chains) > 2)
    return text + f" It confounds {'; '.join(chains[:2])}{more}." * (chains != ["none"])
