"""The design whose worst loss over a range of parameter values is least.

Nature picks the values, so the adversary driver solves it. Her mixture is the least favourable
prior: the design is the Bayesian one for that prior, which no design can beat against it.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, GapKind, Problem
from fwcli.core.unknowns import Fit, Refit
from fwcli.core.view import Excerpt, Layer, View
from fwcli.problems.design.certified import Certified
from fwcli.problems.design.criteria.smooth import Criterion
from fwcli.problems.design.criteria.soft import SoftMaximum
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.problem import LEGEND, Design, Requests, percent
from fwcli.problems.design.robust.ranges import Losses
from fwcli.problems.design.sheet.plan import Plan, Sheet
from fwcli.problems.design.sheet.score import Score
from fwcli.problems.design.sheet.search import MET, Found, best_sheet
from fwcli.problems.expectation import Mean

# The default gap is 1e-6: each further digit takes several rounds, and changes no run.
GAP_UNIT = 100.0
# A design that cannot estimate what is asked has this loss, so that the rounds can go on.
HOPELESS = 1e4
# A refinement takes so many steps, on so many of the pool's points beside the mixture's. Its soft
# maximum is this many times sharper than the gap, up to where rounding would spoil h.
MULTIPLIER_STEPS, MOST_RIVALS, SHARPNESS, SHARPEST = 2, 40, 30.0, 1e6
# A lighter value in a prior changes its design's J by less than the gap can show.
LEAST_WEIGHT = 1e-7
# A sheet is sought for the least favourable values and so many nodes. If another value is worse by
# this share of efficiency, it joins them and the search is repeated, at most so often.
SHEET_NODES, MISSED, SEARCHES = 17, 1e-3, 3


class _Nature(Mean):
    def __init__(self, problem: WorstCase, design: Measure) -> None:
        self.problem, self.design, self.domain = problem, design, problem.adversary()

    def features(self, points: Points) -> Array:
        return -self.problem.losses(points, self.design)[:, None]

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        problem = self.problem
        points, losses = problem.over.worst(self.design, problem.standardise, measure.atoms)
        return points, -np.minimum(losses, HOPELESS) - self.objective(measure)


class WorstCase(Problem):
    gap_unit = GAP_UNIT

    def __init__(self, over: Losses, standardise: bool, requests: Requests) -> None:
        self.over, self.standardise, self.requests = over, standardise, requests
        self.domain = over.factors.region.domain

    def adversary(self) -> Domain:
        return self.over.ranges.box

    def use(self, solve: Callable[[Problem, Measure | None], Fit]) -> None:
        self.over.solve = solve

    def objective(self, measure: Measure) -> float:
        return float(self.over.worst(measure, self.standardise, self.over.nodes[:0])[1][0])

    def losses(self, points: Points, measure: Measure) -> Values:
        return np.minimum(self.over.at(points, measure, self.standardise), HOPELESS)

    def facing(self, measure: Measure) -> Problem:
        return _Nature(self, measure)

    def posed(self, points: Points, shares: Values | None = None) -> tuple[Basis, Goal]:
        """With each scenario's J as its loss."""
        basis, goal = self.over.posed(points, shares)
        if not self.standardise:
            return basis, replace(goal, value_name=f"worst {goal.value_name}")
        criterion = replace(
            goal.criterion, offsets=goal.criterion.offsets - self.over.least(points)
        )
        efficiency = functools.partial(_efficiency, criterion.order)
        return basis, Goal(criterion, "worst efficiency", efficiency, goal.sampled)

    def against(self, mixture: Measure) -> Problem:
        """One that is solved in stages is judged at each, too often for a proof."""
        basis, goal = self.posed(mixture.atoms, mixture.weights)
        return Certified(basis, goal, thorough=goal.criterion.smooth)

    def refined(
        self, points: Points, measure: Measure, mixture: Measure, gap: float
    ) -> tuple[Measure, Measure] | None:
        """By the method of multipliers, on the mixture's points and the worst of the others."""
        if not self.over.smooth:
            return None
        worst = points[np.argsort(-self.losses(points, measure), kind="stable")[:MOST_RIVALS]]
        shares = np.append(mixture.weights, np.full(len(worst), 1 / len(worst)))
        prior = Measure(np.vstack([mixture.atoms, worst]), shares).tidied()
        basis, goal = self.posed(prior.atoms, prior.weights)
        mean, beta = goal.criterion, SHARPNESS / max(gap, SHARPNESS / SHARPEST)
        for _ in range(MULTIPLIER_STEPS):
            soft = SoftMaximum(mean, beta)
            measure = self.over.solve(Functional(basis, cast(Criterion, soft)), measure).measure
            mean = soft.tilted(basis.information(measure))
        return measure, Measure(prior.atoms, mean.shares * (mean.shares > LEAST_WEIGHT)).pruned()

    def conclude(self, fit: Fit, refit: Refit) -> Problem:
        return Maximin(self, fit)


def _efficiency(order: float, loss: float) -> float:
    return math.exp(-max(loss, 0) / order)


class Maximin(Design):
    """The answer as it is reported. Its sensitivity is that under the least favourable prior."""

    def __init__(self, problem: WorstCase, fit: Fit) -> None:
        assert fit.opponent is not None
        self.problem, self.over, self.fit, self.prior = problem, problem.over, fit, fit.opponent
        basis, goal = problem.posed(self.prior.atoms, self.prior.weights)
        super().__init__(basis, goal, self.over.factors, problem.requests)

    def objective(self, measure: Measure) -> float:
        return self.objective_of(measure)

    def _worst(self, design: Measure | Sheet, standardise: bool) -> tuple[Points, Values]:
        """The search is finished even after stop.seconds, or it would flatter the design."""

        def search() -> tuple[Points, Values]:
            with clock.until(math.inf):
                return self.over.worst(design, standardise, self.prior.atoms)

        own = (
            design if isinstance(design, Measure) else Measure(design.points, design.layout.counts)
        )
        return self._once(
            f"worst {standardise} {type(design)} {hash(own.atoms.tobytes())}", own, search
        )

    def objective_of(self, design: Measure | Sheet) -> float:
        return float(self._worst(design, self.problem.standardise)[1][0])

    def worst_efficiency(self, design: Measure | Sheet) -> float:
        return _efficiency(self.order, self._worst(design, True)[1][0])

    def floor(self, measure: Measure) -> float:
        return self.fit.objective - self.fit.gap if math.isfinite(self.fit.gap) else -math.inf

    def kind(self, measure: Measure) -> GapKind:
        return "estimated" if self.goal.sampled else "searched"

    def _best_sheet(self, measure: Measure, plan: Plan, rng: np.random.Generator) -> Found | None:
        over, standardise, floor = self.over, self.problem.standardise, self.floor(measure)
        worst = np.argsort(-over.at(over.nodes, measure, standardise), kind="stable")
        points, sheets = np.vstack([self.prior.atoms, over.nodes[worst[:SHEET_NODES]]]), []
        for _ in range(SEARCHES):
            basis, goal = self.problem.posed(np.unique(points, axis=0))
            score = Score(goal.criterion, worst=True)
            if (found := best_sheet(basis, score, self.factors, plan, measure, floor, rng)) is None:
                break
            peaks, losses = self._worst(found.sheet, standardise)
            met = losses[0] <= floor + self.order * MET
            sheets.append(replace(found, value=float(losses[0]), met=met, met_unrounded=met))
            missed = losses > found.value + self.order * MISSED
            if not missed.any() or clock.expired():
                break
            points = np.vstack([points, peaks[missed]])
        return min(sheets, key=lambda sheet: sheet.value, default=None)

    @functools.cached_property
    def _guessed(self) -> Measure:
        """The design for the one guess in `parameters`, or else for the middle of the ranges."""
        basis = self.over.recipe.basis(self.over.recipe.scenarios)
        return self.over.solved(basis, self.over.recipe.goal(basis)).measure

    def compared(self, measure: Measure) -> dict[str, Measure | Sheet]:
        return super().compared(measure) | {"one_guess_efficiency": self._guessed}

    def summary(self, measure: Measure) -> dict[str, Any]:
        entries = super().summary(measure)
        for name, design in self.compared(measure).items():
            entries[name.replace("efficiency", "worst_efficiency")] = self.worst_efficiency(design)
        if self.problem.standardise:
            entries["worst_efficiency_bound"] = _efficiency(self.order, self.floor(measure))
        kind = "maximin" if self.problem.standardise else "minimax"
        entries["title"] = f"{kind.capitalize()} {entries['title']}"
        for key, whose in (("", "The design"), ("run_sheet_", "The sheet")):
            if (own := entries.get(f"{key}worst_efficiency")) is not None:
                one = percent(entries["one_guess_worst_efficiency"])
                headline = f"{whose} is at least {percent(own)} efficient throughout the ranges, "
                headline += f"where the design for one guess falls to {one}."
        rated = self.requests.plan is None and "scored_worst_efficiency" in entries
        own = percent(entries.get("scored_worst_efficiency", 0))
        entries["headline"] = f"Your design falls to an efficiency of {own}. " * rated + headline
        return entries

    def _across(self, measure: Measure) -> Columns:
        """Each design's efficiency at the nodes, and at the least favourable values."""
        points = np.unique(np.vstack([self.over.nodes, self.prior.atoms]), axis=0)
        table = dict(zip(self.over.ranges.box.names, points.T, strict=True))
        for name, design in self.compared(measure).items():
            table[name] = np.exp(-self.over.at(points, design, True).clip(0) / self.order)
        return table

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return super().tables(measure) | {"efficiency": self._across(measure)}

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        columns = dict(zip(self.over.ranges.box.names, self.prior.atoms.T, strict=True))
        note = "The design does worst at these values, and is the best one for this prior."
        prior = Excerpt(
            "The least favourable prior", columns | {"weight": self.prior.weights}, note, "opponent"
        )
        return [*super().excerpts(measure), prior]

    def views(self, measure: Measure) -> list[View]:
        over, ranges = self.over, self.over.ranges
        points = ranges.at(over.mesh.points).reshape(*over.mesh.shape, -1)
        scans = {
            name: np.exp(-over.scanned(design, True).clip(0) / self.order).reshape(over.mesh.shape)
            for name, design in self.compared(measure).items()
        }
        attained = np.exp(-over.at(self.prior.atoms, measure, True).clip(0) / self.order)
        panels, title = [], "Efficiency across the range"
        for axis, name in enumerate(ranges.box.names):
            others = tuple(a for a in range(ranges.box.dim) if a != axis)
            values = points[..., axis].min(axis=others)
            layers = [
                Layer("line", values, scan.min(axis=others), label=LEGEND[key])
                for key, scan in scans.items()
            ]
            places, label = self.prior.atoms[:, axis], "least favourable prior"
            layers.append(Layer("points", places, attained, self.prior.weights, label, "black"))
            panels.append(
                View(
                    "efficiency",
                    "",
                    name,
                    "efficiency",
                    layers,
                    log_x=bool(ranges.logged[axis]),
                    y_limits=(0, 1.03),
                )
            )
        caption = "Each curve is against the best design for that value of the parameter."
        view = replace(panels[0], title=title, caption=caption)
        if len(panels) > 1:
            caption += " It shows the worst case over the other parameters."
            view = View("efficiency", title + "s", "", "", [], panels=panels, caption=caption)
        return [view, *super().views(measure)]
