"""The keys of `problem=design`, and how they become a problem."""

from __future__ import annotations

import contextlib
import functools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Self, TypedDict

from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.settings import PATH, Sources, logger
from fwcli.formulas import Definitions, names_in
from fwcli.problems.design.goals import Goal, GoalSettings
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors, from_ranges, from_table
from fwcli.problems.design.models.model import Scenarios
from fwcli.problems.design.models.settings import ModelSettings, coefficients
from fwcli.problems.design.problem import Design, Requests
from fwcli.problems.design.rating.rater import Rater
from fwcli.problems.design.rating.settings import RatingSettings
from fwcli.problems.design.robust.ranges import Losses, Ranges
from fwcli.problems.design.robust.recipe import Recipe
from fwcli.problems.design.robust.several import Compound, Rival, compound
from fwcli.problems.design.robust.worst import WorstCase
from fwcli.problems.design.search import refuse_poles
from fwcli.problems.design.sheet.feasibility import refuse_impossible
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.plan import Plan


class RivalSettings(TypedDict, total=False):
    """An entry of `models`. What it leaves out is as the problem has it."""

    name: str
    probability: float
    regressors: list[str]
    model: str | list[str]
    function: str
    degree: int
    parameters: dict[str, float] | list[float]
    prior: dict[str, str]
    variance: str | list[str]
    states: dict[str, str | float]
    initial: dict[str, str | float]
    c: list[float] | str | list[list[float]] | list[str]
    interest: list[str]


@dataclass(frozen=True)
class DesignSettings(RatingSettings, GoalSettings, ModelSettings):
    problem = Design

    factors: dict[str, list[float]] | list[str] | None = field(
        default=None,
        metadata={"give": "ranges, as in {x: [0, 10]}, or just names. Words go in problem.levels"},
    )
    levels: dict[str, list[float] | list[str]] | None = None
    region: Literal["box", "simplex"] = field(
        default="box",
        metadata={
            "give": "box or simplex. Any other shape goes in problem.constraints, as in "
            "[a^2 + b^2 <= 1] for a ball"
        },
    )
    constraints: list[str] | None = None
    candidates: str | None = field(default=None, metadata=PATH)

    ranges: dict[str, list[float]] | None = None  # of parameters, over which the worst case counts
    models: dict[str, RivalSettings | str] | list[RivalSettings | str] | None = field(
        default=None, metadata={"reference": True}
    )
    standardise: bool = True  # whether those two judge efficiencies, or the criterion as it is

    def build(self, sources: Sources) -> Problem:
        models, chances = self._models()
        for model in models.values():
            model._refuse_idle_keys()
        ranges = Ranges(self.ranges) if self.ranges else None
        middles = ranges.middles if ranges else {}
        # The parameters of a predictor go by its terms, so they must wait for the factors.
        early = {n: m.scenarios(sources, middles) for n, m in models.items() if not m.linked}
        factors = self._factors(sources, [*models.values()], [*early.values()])
        normal = self.response == "normal" and not any(m.variance for m in models.values())
        plan = self.plan(sources, factors, normal) if self.planned else None
        scored = self.scored(sources, factors, normal)
        rivals, raters = {}, {}
        for name, model in models.items():
            with _about(name):
                recipe = model._recipe(sources, factors, early.get(name), middles)
                given = replace(recipe, goal=functools.partial(_given, recipe.goal, plan))
                losses = ranges and Losses(given, ranges, factors)
                basis = recipe.basis(recipe.scenarios, exact=not name)
                refuse_poles(basis)
                rivals[name] = Rival(chances[name], basis, goal := recipe.goal(basis))
                if plan is not None and chances[name]:
                    wanted = goal.criterion.targets.shape[2]
                    refuse_impossible(plan, basis, Lattice(factors, plan.steps), wanted)
                if scored is not None:  # a point where the model is undefined is refused now
                    basis.information(scored.measure)
                raters[name] = self.rater(basis, factors, recipe.terms, goal.quantities)
        self.refuse_unknown_effects(raters.values())
        self._warn_of_unused(factors, [*models.values()])
        seed = int(sources.rng.integers(1 << 62))
        requests = Requests(plan, scored, seed, raters, self._entries(factors, plan, raters))
        if losses:
            return WorstCase(losses, self.standardise, requests)
        if self.models is None:
            return Design(basis, _with_existing(goal, basis, plan), factors, requests)
        basis, goal = compound([*rivals.values()], self.standardise)
        rivals = {
            n: r._replace(goal=_with_existing(r.goal, r.basis, plan)) for n, r in rivals.items()
        }
        goal = _with_existing(goal, basis, plan)
        return Compound(basis, goal, factors, requests, rivals, self.standardise)

    def _models(self) -> tuple[dict[str, Self], dict[str, float]]:
        """By name, with their probabilities. A single model has the name ''."""
        if self.models is None:
            return {"": self}, {"": 1.0}
        require(self.models, "problem.models is empty. List the models, or leave it out.")
        for key in ("regressors", "model", "function", "ranges"):
            require(getattr(self, key) is None, f"Give problem.models or problem.{key}, not both.")
        named = isinstance(self.models, dict)
        entries = (
            self.models.items()
            if isinstance(self.models, dict)
            else ((str(n), entry) for n, entry in enumerate(self.models, 1))
        )
        models, chances = {}, {}
        for key, entry in entries:
            own: dict[str, Any] = {"model": entry} if isinstance(entry, str) else dict(entry)
            text = own["model"] if isinstance(own.get("model"), str) else None
            name = own.pop("name", None) or (key if named else text) or f"model {key}"
            name = f"{name} ({key})" if name in models else name
            chances[name] = own.pop("probability", None)
            models[name] = replace(self, **own)
        return models, _probabilities(chances)

    def _refuse_idle_keys(self) -> None:
        tabled, robust = self.candidates is not None, bool(self.ranges or self.models)
        uses = self.uses() | {
            "levels": (not tabled, "a region that is not a table of candidates"),
            "c": (self.criterion in ("c", "L"), "problem.criterion=c or L"),
            "target_effect": (
                self.criterion == "c" and not self.c,
                "criterion c without problem.c",
            ),
            "interest": (self.criterion == "Ds", "problem.criterion=Ds"),
            "matrix": (self.criterion == "L" and self.c is None, "criterion L without problem.c"),
        }
        for key, (used, where) in uses.items():
            require(
                used or getattr(self, key) in (None, {}),
                f"problem.{key} would do nothing: it is for {where}. Leave it out, or set that.",
            )
        require(robust or self.standardise, "problem.standardise is for problem.ranges or models.")
        require(
            not (self.ranges and self.prior),
            "problem.ranges asks for the worst case, and problem.prior for the average. Keep one.",
        )
        require(
            not tabled or (self.region == "box" and not isinstance(self.factors, dict)),
            "With problem.candidates the table is the region. Leave out problem.region, and give "
            "problem.factors as a list of its columns; problem.constraints can drop rows.",
        )

    def _factors(
        self, sources: Sources, models: Sequence[ModelSettings], scenarios: Sequence[Scenarios]
    ) -> Factors:
        levels, mixture, definitions = (
            self.levels or {},
            self.region == "simplex",
            Definitions(self.define),
        )
        constraints = list(map(definitions.written_out, self.constraints or []))
        known = {"pi", *levels, *(name for own in scenarios for name in own.names)}
        free = [*dict.fromkeys(n for model in models for n in model.mentioned if n not in known)]
        listed = list(self.factors or ())
        require(len(set(listed)) == len(listed), f"problem.factors names one twice: {listed}.")
        if self.candidates is not None:
            cutting = [name for text in constraints for name in names_in(text) if name != "pi"]
            named = free and not any(model.uses_all for model in models)
            wanted = list(self.factors or (dict.fromkeys(free + cutting) if named else []))
            factors = from_table(
                sources.table(self.candidates), self.candidates, wanted, constraints
            )
        elif isinstance(self.factors, dict) and self.factors:
            factors = from_ranges(self.factors, levels, constraints, mixture)
        else:
            require(
                self.factors or all(model.linear for model in models) or (levels and not free),
                "problem.factors is not set. Give each factor's range, as in {x: [0, 10]}.",
            )
            usual = ["x1", "x2", "x3"] if mixture else [] if levels else ["x"]
            if self.score is not None and usual == ["x"] and not (self.factors or free):
                sheet = sources.table(self.score)
                require(
                    sheet.has("x"),
                    "problem.factors is not set. Say which columns of problem.score are factors, "
                    "and how far each could range, as in {temp: [150, 200]}. "
                    f"Its columns are: {', '.join(sheet.names)}.",
                )
            if free and free != ["x"] and not (self.factors or mixture):
                logger.warning("problem.factors is not set, so each of %s runs from -1 to 1.", free)
            ranges = dict.fromkeys(self.factors or free or usual, (0.0 if mixture else -1.0, 1.0))
            factors = from_ranges(ranges, levels, constraints, mixture)
        return replace(factors, definitions=definitions)

    def _recipe(
        self,
        sources: Sources,
        factors: Factors,
        scenarios: Scenarios | None,
        middles: Mapping[str, float],
    ) -> Recipe:
        terms = self.terms(factors, () if scenarios is None else scenarios.names)
        scenarios = scenarios or self.scenarios(sources, middles, terms)
        function = None if self.function is None else sources.function(self.function)
        logged = bool(self.ranges or self.models)
        plain = isinstance(self.model, str) and not (self.linear or self.states)
        mean = factors.definitions.written_out(str(self.model)) if plain else None
        goal = functools.partial(
            self.goal, definitions=factors.definitions, logged=logged, mean=mean
        )
        return Recipe(
            terms, scenarios, functools.partial(self.basis, factors, terms, function), goal
        )

    def _warn_of_unused(self, factors: Factors, models: Sequence[ModelSettings]) -> None:
        for name in sorted(set.intersection(*(model.unused(factors) for model in models))):
            logger.warning(
                "The model never uses the factor '%s', so its settings are arbitrary. Add it to "
                "the model, or leave it out.",
                name,
            )

    def _entries(
        self, factors: Factors, plan: Plan | None, raters: Mapping[str, Rater]
    ) -> dict[str, Any]:
        """What the summary says of the problem as it was posed."""
        count = factors.region.dim
        title = f"{self.criterion}-optimal design for {count} factor{'s' * (count > 1)}"
        entries: dict[str, Any] = {"title": title + (f" in {plan.runs:,} runs" if plan else "")}
        if (rater := raters.get("")) is not None:
            scenarios = rater.basis.model.scenarios
            if self.linked:
                entries["coefficients"] = coefficients(scenarios, [t.label for t in rater.terms])
            if isinstance(self.prior, dict):
                entries["prior_points"] = len(scenarios)
        return entries


def _probabilities(given: Mapping[str, float | None]) -> dict[str, float]:
    """Equal ones if none is given. They are scaled to add up to one."""
    if all(chance is None for chance in given.values()):
        return dict.fromkeys(given, 1 / len(given))
    chances = {}
    for name, chance in given.items():
        if chance is None:
            raise InputError(
                f"The model '{name}' has no probability. Give one to each, or to none."
            )
        require(
            0 <= chance < math.inf,
            f"The probability of the model '{name}' is {chance:g}. It must be finite, and not "
            "negative.",
        )
        chances[name] = chance
    total = sum(chances.values())
    require(total, "The probabilities in problem.models are all zero. Give some that are not.")
    return {name: chance / total for name, chance in chances.items()}


@contextlib.contextmanager
def _about(name: str) -> Iterator[None]:
    """A refusal says which of several models it is about."""
    try:
        yield
    except InputError as error:
        if not name:
            raise
        raise InputError(f"In the model '{name}' of problem.models: {error}") from None


def _with_existing(goal: Goal, basis: Basis, plan: Plan | None) -> Goal:
    if plan is None or plan.existing is None:
        return goal
    given = plan.existing.points
    return goal.given(basis.information(Measure(given)), len(given) / plan.runs)


def _given(goal: Callable[[Basis], Goal], plan: Plan | None, basis: Basis) -> Goal:
    return _with_existing(goal(basis), basis, plan)
