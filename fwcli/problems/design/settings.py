"""The keys of `problem=design`, and how they become a problem."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Literal

from fwcli.core.errors import InputError, require, unknown
from fwcli.core.measure import Measure
from fwcli.core.settings import PATH, Sources, logger
from fwcli.formulas import names_in
from fwcli.formulas.language.wilkinson import right_side, uses_all
from fwcli.problems.design import goals
from fwcli.problems.design.models import terms
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.choice import Experiment
from fwcli.problems.design.models.factors import Factors, from_ranges, from_table
from fwcli.problems.design.models.model import MEAN, Scenarios
from fwcli.problems.design.models.priors import scenarios_of
from fwcli.problems.design.models.terms import NAMED, Term
from fwcli.problems.design.problem import Design, Goal, Requests
from fwcli.problems.design.search import refuse_poles
from fwcli.problems.design.sheet.settings import SheetSettings


@dataclass(frozen=True)
class DesignSettings(SheetSettings):
    problem = Design

    # The model: one of these three. With none, a quadratic.
    regressors: list[str] | None = None
    model: str | list[str] | None = None  # named, in R's notation, or each response's mean
    function: str | None = field(default=None, metadata={"reference": True})
    degree: int | None = None  # of a named model
    parameters: dict[str, float] | None = None  # nominal values
    prior: str | None = field(default=None, metadata=PATH)  # parameter values to average over
    response: Literal["normal", "binary", "count"] = "normal"
    variance: str | list[str] | None = None  # of a normal response, or of each

    factors: dict[str, list[float]] | list[str] | None = field(
        default=None,
        metadata={"give": "ranges, as in {x: [0, 10]}, or just names. Words go in problem.levels"},
    )
    levels: dict[str, list[float] | list[str]] | None = None
    region: Literal["box", "simplex"] = "box"
    constraints: list[str] | None = None
    candidates: str | None = field(default=None, metadata=PATH)

    criterion: Literal["D", "Ds", "A", "I", "L", "c", "E"] = "D"
    c: list[float] | str | list[list[float]] | list[str] | None = None
    interest: list[str] | None = None  # for Ds
    matrix: list[list[float]] | None = None  # B, for L

    score: str | None = field(default=None, metadata=PATH)  # the user's own design

    def build(self, sources: Sources) -> Design:
        self._refuse_idle_keys()
        scenarios = scenarios_of(self.parameters or {}, self.prior, sources)
        factors = self._factors(sources, scenarios)
        regressors = self._terms(factors, scenarios)
        basis = self._basis(sources, factors, scenarios, regressors)
        self._warn_of_unused(factors)
        refuse_poles(basis)
        goal = self._goal(basis)
        plan = self.plan(sources, factors, basis, regressors, goal.criterion.targets.shape[2])
        if plan is not None and plan.existing is not None:
            given = plan.existing.points
            goal = goal.given(basis.information(Measure(given)), len(given) / plan.runs)
        scored = None
        if self.score is not None:
            scored = factors.design_in(sources.table(self.score), self.score)
            basis.information(scored)  # a point where the model is undefined is refused now
        requests = Requests(plan, scored, int(sources.rng.integers(1 << 62)))
        return Design(basis, goal, factors, requests)

    @property
    def _named(self) -> str | None:
        if self.regressors is None and self.model is None and self.function is None:
            return "scheffe" if self.region == "simplex" else "polynomial"
        name = ",".join(_listed(self.model)).strip().lower().replace("é", "e")
        return name if name in NAMED else None

    @property
    def _in_r(self) -> str | None:
        """The right side of a model in R's notation."""
        return right_side(self.model) if isinstance(self.model, str) else None

    @property
    def _linear(self) -> bool:
        return self.regressors is not None or self._named is not None or self._in_r is not None

    @property
    def _mentioned(self) -> list[str]:
        """The names in the model's formulas."""
        texts = self.regressors or ([] if self._named else _listed(self._in_r or self.model))
        names = [name for text in texts for name in names_in(text)]
        return list(dict.fromkeys(names + self._in_variance if names else []))

    @property
    def _in_variance(self) -> list[str]:
        return [name for text in _listed(self.variance) for name in names_in(text) if name != MEAN]

    def _refuse_idle_keys(self) -> None:
        given = [
            key for key in ("regressors", "model", "function") if getattr(self, key) is not None
        ]
        require(
            len(given) < 2, f"problem.{' and problem.'.join(given)} each give a model. Keep one."
        )
        if not self._linear and isinstance(self.model, str) and self.model.strip().isidentifier():
            raise unknown("model", self.model, NAMED)
        tabled = self.candidates is not None
        nominal = not self._named or self.response != "normal" or self.variance is not None
        uses = {
            "degree": (self._named, f"the named models ({', '.join(NAMED)})"),
            "parameters": (nominal, "formulas that use them, or a binary or count response"),
            "prior": (nominal, "formulas that use them, or a binary or count response"),
            "variance": (self.response == "normal", "problem.response=normal"),
            "levels": (not tabled, "a region that is not a table of candidates"),
            "c": (self.criterion in ("c", "L"), "problem.criterion=c or L"),
            "interest": (self.criterion == "Ds", "problem.criterion=Ds"),
            "matrix": (self.criterion == "L" and self.c is None, "criterion L without problem.c"),
        }
        for key, (used, where) in uses.items():
            require(
                used or getattr(self, key) in (None, {}),
                f"problem.{key} would do nothing: it is for {where}. Leave it out, or set that.",
            )
        require(
            not tabled or (self.region == "box" and not isinstance(self.factors, dict)),
            "With problem.candidates the table is the region. Leave out problem.region, and give "
            "problem.factors as a list of its columns; problem.constraints can drop rows.",
        )

    def _factors(self, sources: Sources, scenarios: Scenarios) -> Factors:
        levels, constraints, mixture = (
            self.levels or {},
            self.constraints or [],
            self.region == "simplex",
        )
        known = {"pi", *scenarios.names, *levels}
        free = [name for name in self._mentioned if name not in known]
        listed = list(self.factors or ())
        require(len(set(listed)) == len(listed), f"problem.factors names one twice: {listed}.")
        if self.candidates is not None:
            cutting = [name for text in constraints for name in names_in(text) if name != "pi"]
            named = free and not uses_all(self._in_r or "")
            wanted = list(self.factors or (dict.fromkeys(free + cutting) if named else []))
            return from_table(sources.table(self.candidates), self.candidates, wanted, constraints)
        if isinstance(self.factors, dict) and self.factors:
            return from_ranges(self.factors, levels, constraints, mixture)
        require(
            self.factors or self._linear or (levels and not free),
            "problem.factors is not set. Give each factor's range, as in {x: [0, 10]}.",
        )
        usual = ["x1", "x2", "x3"] if mixture else [] if levels else ["x"]
        names = list(self.factors or free or usual)
        if free and free != ["x"] and not (self.factors or mixture):
            logger.warning("problem.factors is not set, so each of %s runs from -1 to 1.", free)
        ranges = dict.fromkeys(names, (0.0, 1.0) if mixture else (-1.0, 1.0))
        return from_ranges(ranges, levels, constraints, mixture)

    def _terms(self, factors: Factors, scenarios: Scenarios) -> list[Term]:
        """The regressors of a linear model or predictor."""
        for name in set(factors.region.names) & set(scenarios.names):
            raise InputError(f"'{name}' is both a factor and a parameter. Rename one.")
        if not self._linear:
            return []
        constants = scenarios.names if self.response == "normal" else ()
        require(
            not constants or set(constants) & {*self._mentioned, *self._in_variance},
            f"No regressor uses the parameters {', '.join(constants)}. Leave them out, or set "
            "problem.response if they are the coefficients of a binary or count response.",
        )
        if self._named is not None:
            return terms.named_terms(self._named, factors, self.degree)
        if self._in_r is not None:
            return terms.wilkinson_terms(self._in_r, factors, constants)
        return terms.listed_terms(self.regressors or [], factors, constants)

    def _basis(
        self, sources: Sources, factors: Factors, scenarios: Scenarios, regressors: list[Term]
    ) -> Basis:
        experiment = Experiment(factors, scenarios, self.response, _listed(self.variance))
        if self.function is not None:
            return experiment.of_function(sources.function(self.function))
        if regressors:
            return experiment.linear(regressors)
        return experiment.of_formulas(_listed(self.model))

    def _warn_of_unused(self, factors: Factors) -> None:
        """The slack of a mixture is used through the other components."""
        if self._named or self.function or uses_all(self._in_r or ""):
            return
        region, used = factors.region, {*self._mentioned, *self._in_variance}
        idle = [n for a, n in enumerate(region.names) if region.lower[a] < region.upper[a]]
        idle = [name for name in idle if name not in used]
        for name in (name for name in idle if name not in terms.components(factors)):
            logger.warning(
                "The model never uses the factor '%s', so its settings are arbitrary. Add it to "
                "the model, or leave it out.",
                name,
            )

    def _goal(self, basis: Basis) -> Goal:
        if self.criterion == "Ds":
            labels = ", ".join(basis.model.labels)
            require(self.interest, f"Criterion Ds needs problem.interest: list some of {labels}.")
            return goals.ds_optimal(basis, self.interest or [])
        if self.matrix is not None:
            return goals.l_optimal(basis, self.matrix)
        if self.criterion in ("c", "L"):
            other = ", or problem.matrix" * (self.criterion == "L")
            require(
                self.c,
                f"Criterion {self.criterion} needs problem.c (a list of numbers, or a formula in "
                f"the parameters){other}. Set it.",
            )
            return goals.c_optimal(basis, self.c, several=self.criterion == "L")
        plain = {"D": goals.d_optimal, "A": goals.a_optimal, "I": goals.i_optimal}
        return plain.get(self.criterion, goals.e_optimal)(basis)


def _listed(texts: str | list[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else texts or []
