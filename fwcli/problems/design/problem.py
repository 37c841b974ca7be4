"""The design problem as the user posed it: its run sheet, and all that is reported."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.view import Excerpt, View
from fwcli.problems.design.certified import Certified
from fwcli.problems.design.criteria.smooth import Criterion
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.rating import results
from fwcli.problems.design.rating.rater import Rater
from fwcli.problems.design.rating.results import Rating
from fwcli.problems.design.rating.settings import Scored
from fwcli.problems.design.rating.ties import least_aliased
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.score import Score
from fwcli.problems.design.sheet.search import Found, best_sheet
from fwcli.problems.design.views import sensitivity_view, worded_views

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


class Design(Certified):
    """Minimise a criterion of M = ∫f(x)·f(x)ᵀ dμ over the designs μ on a region."""

    def __init__(self, basis: Basis, goal: Goal, factors: Factors, requests: Requests) -> None:
        super().__init__(basis, goal, requests.seed)
        self.factors, self.requests = factors, requests
        if (scored := requests.scored) is not None:
            self._scored = Measure(
                self.domain.project(scored.measure.atoms), scored.measure.weights
            ).tidied()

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

    def objective_of(self, design: Measure | Sheet) -> float:
        return self.goal.criterion.value(judged(design, self.basis, self.goal.criterion))

    def _best_sheet(self, measure: Measure, plan: Plan, rng: np.random.Generator) -> Found | None:
        score, floor = Score(self.goal.criterion), self.floor(measure)
        return best_sheet(self.basis, score, self.factors, plan, measure, floor, rng)

    def _sheet(self, measure: Measure) -> Found | None:
        """None if no run sheet was asked for, or none found that is of use."""

        def compute() -> Found | None:
            plan, rng = self.requests.plan, np.random.default_rng(self.seed)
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
            entries["efficiency_bound"] = entries["efficiency_bound_kind"] = None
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
        rng = np.random.default_rng([self.seed, 2])
        rival = self._once("rival", measure, lambda: self._best_sheet(measure, plan, rng))
        least = objective if rival is None else min(objective, rival.value)
        return entries | {
            "scored_efficiency": self._efficiency(least, objective) if least < math.inf else 0.0,
            "scored_efficiency_against": "the best sheet found with the same blocks",
            "caution": results.UNBLOCKED,
        }

    def _run_order(self, found: Found) -> Array:
        return results.run_order(found, np.random.default_rng([self.seed, 1]))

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
    bound = "at least " * (efficiency != "100%") + efficiency
    if "run_sheet_efficiency" in entries:
        text = f"The sheet is {bound} efficient."
    elif "run_sheet_status" in entries:
        text = f"The sheet is {entries['run_sheet_status']}."
    elif "scored_efficiency" in entries:
        against = entries.get("scored_efficiency_against", "the best weighted design")
        text = f"Your design is {efficiency} as efficient as {against}."
    else:
        text = f"The design has {points:,} point{'s' * (points > 1)}, "
        text += f"and is {bound} efficient."
    chains = entries.get(f"{key}_confounding", "none").split("; ")
    more = f", and {len(chains) - 2} more" * (len(chains) > 2)
    return text + f" It confounds {'; '.join(chains[:2])}{more}." * (chains != ["none"])
