"""The keys of `problem=design` that state a model."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

from fwcli.core.errors import InputError, require, unknown
from fwcli.core.settings import PATH, Sources, logger
from fwcli.formulas import Definitions
from fwcli.formulas.language.wilkinson import right_side, uses_all
from fwcli.problems.design.models import terms
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.choice import Experiment
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.model import MEAN, Scenarios
from fwcli.problems.design.models.priors import scenarios_of
from fwcli.problems.design.models.states import StateTexts, time_factor
from fwcli.problems.design.models.survey import Survey
from fwcli.problems.design.models.terms import NAMED, Term, key_of, position


@dataclass(frozen=True)
class ModelSettings:
    # One of these three. With none, a quadratic.
    regressors: list[str] | None = None
    model: str | list[str] | None = None  # named, in R's notation, or each response's mean
    function: str | None = field(default=None, metadata={"reference": True})
    degree: int | None = None  # of a named model
    parameters: dict[str, float] | list[float] | None = None  # nominal values
    prior: str | dict[str, str] | None = field(
        default=None,
        metadata=PATH | {"give": "a table, or distributions, as in {K: 'lognormal(5, 0.5)'}"},
    )
    response: Literal["normal", "binary", "count"] = "normal"
    variance: str | list[str] | None = None  # of a normal response, or of each
    define: dict[str, str | float] | None = None
    states: dict[str, str | float] | None = None  # time derivatives, for `model` to use
    initial: dict[str, str | float] | None = None
    time_factor: str | None = None

    @property
    def named(self) -> str | None:
        """The name of a named model, which is '' for the default one."""
        if self.regressors is None and self.model is None and self.function is None:
            return ""
        name = ",".join(listed(self.model)).strip().lower().replace("é", "e")
        return name if name in NAMED else None

    @property
    def _in_r(self) -> str | None:
        """The right side of a model in R's notation."""
        return right_side(self.model) if isinstance(self.model, str) else None

    @property
    def linear(self) -> bool:
        return self.regressors is not None or self.named is not None or self._in_r is not None

    @property
    def linked(self) -> bool:
        """Whether the parameters are the coefficients of a predictor's terms."""
        return self.linear and self.response != "normal"

    @property
    def uses_all(self) -> bool:
        """Whether the model takes every factor that there is."""
        return self.named is not None or self.function is not None or uses_all(self._in_r or "")

    @property
    def mentioned(self) -> list[str]:
        """The names in the model's formulas."""
        texts = self.regressors or ([] if self.named else listed(self._in_r or self.model))
        texts = [*texts, *map(str, [*(self.states or {}).values(), *(self.initial or {}).values()])]
        names = self._names_in([text.replace("%in%", ":") for text in texts])
        return list(dict.fromkeys(names + self._in_variance if names else []))

    @property
    def _in_variance(self) -> list[str]:
        return [name for name in self._names_in(listed(self.variance)) if name != MEAN]

    def _names_in(self, texts: Sequence[str]) -> list[str]:
        definitions = Definitions(self.define)
        return [n for t in texts for n in definitions.names_in(t) if n not in (self.states or ())]

    def uses(self) -> dict[str, tuple[object, str]]:
        """For keys that may be idle: whether this model uses each, and what it is for."""
        given = [k for k in ("regressors", "model", "function") if getattr(self, k) is not None]
        require(
            len(given) < 2, f"problem.{' and problem.'.join(given)} each give a model. Keep one."
        )
        word = self.model.strip() if isinstance(self.model, str) else ""
        if (
            not self.linear
            and word.isidentifier()
            and word not in {*(self.define or ()), *(self.states or ())}
        ):
            raise unknown("model", self.model, NAMED)
        require(
            self.linked or not isinstance(self.parameters, list),
            "problem.parameters is a list, which is for the terms of a binary or count response. "
            "Name each parameter, as in {V: 1, K: 0.5}.",
        )
        nominal = self.named is None or self.response != "normal" or self.variance is not None
        where = "formulas that use them, or a binary or count response"
        return dict.fromkeys(("parameters", "prior", "ranges"), (nominal, where)) | {
            "degree": (self.named is not None, f"the named models ({', '.join(NAMED)})"),
            "states": (self.model is not None and not self.linear, "a formula in problem.model"),
            "initial": (self.states is not None, "problem.states"),
            "time_factor": (self.states is not None, "problem.states"),
            "variance": (self.response == "normal", "problem.response=normal"),
        }

    def scenarios(
        self, sources: Sources, middles: Mapping[str, float], regressors: Sequence[Term] = ()
    ) -> Scenarios:
        """`middles` are guesses where `parameters` has none. A `linked` model needs its terms."""
        labels, nominal = [term.label for term in regressors], self.parameters or {}
        wrong = f"A {self.response} response needs a nominal coefficient for each of "
        wrong += f"{', '.join(labels)}. Give {len(labels)} in problem.parameters: a list in that "
        wrong += "order, or by those names."
        if isinstance(nominal, list):
            require(len(nominal) == len(labels), wrong)
            nominal = dict(zip(labels, nominal, strict=True))
        prior = (
            self.prior
            if not isinstance(self.prior, dict)
            else self._known(self.prior, nominal, "prior")
        )
        guesses = {**nominal, **self._known(middles, nominal, "ranges"), **nominal}
        scenarios = scenarios_of(guesses, prior, sources)
        if not self.linked:
            return scenarios
        places = [position(name, labels) for name in scenarios.names]
        require(len(places) == len(labels), wrong)
        if not any(places) and None in places:  # an intercept alone may be named by chance
            _warn_of_order(scenarios, labels)
            return scenarios
        for name in (n for n, place in zip(scenarios.names, places, strict=True) if place is None):
            raise unknown("term in problem.parameters:", name, labels)
        require(len(set(places)) == len(labels), wrong)
        order = [places.index(place) for place in range(len(labels))]
        return Scenarios(labels, scenarios.values[:, order], scenarios.shares)

    def _known(
        self, given: Mapping[str, Any], nominal: Mapping[str, float], key: str
    ) -> dict[str, Any]:
        """With the names spelled as in `parameters`. Any other must be one that the model uses."""
        names, found = list(nominal), {}
        for name, value in given.items():
            place, used = position(name, names), [*self.mentioned, *self._in_variance]
            if place is None and not (self.linked or self.function or name in used):
                raise unknown(f"parameter in problem.{key}:", name, names or used)
            found[name if place is None else names[place]] = value
        return found

    def terms(self, factors: Factors, constants: Sequence[str]) -> list[Term]:
        """The regressors of a linear model or predictor, which may use these parameters."""
        for name in set(factors.region.names) & set(constants):
            raise InputError(f"'{name}' is both a factor and a parameter. Rename one.")
        places = {"problem.factors": factors.region.names, "problem.parameters": constants}
        factors.definitions.require_distinct(places)
        if not self.linear:
            return []
        require(
            not constants or set(constants) & {*self.mentioned, *self._in_variance},
            f"No regressor uses the parameters {', '.join(constants)}. Leave them out, or set "
            "problem.response if they are the coefficients of a binary or count response.",
        )
        if self.named is not None:
            return terms.named_terms(self.named, factors, self.degree)
        if self._in_r is not None:
            return terms.wilkinson_terms(self._in_r, factors, constants)
        return terms.listed_terms(self.regressors or [], factors, constants)

    def basis(
        self,
        factors: Factors,
        regressors: Sequence[Term],
        function: Callable[..., Any] | None,
        scenarios: Scenarios,
        survey: Survey | None = None,
        exact: bool = True,
    ) -> Basis:
        """The last two are as in `Experiment`."""
        written_out = Definitions(self.define).written_out
        variances = list(map(written_out, listed(self.variance)))
        experiment = Experiment(factors, scenarios, self.response, variances, survey, exact)
        if function is not None:
            return experiment.of_function(function)
        if regressors:
            return experiment.linear(regressors)
        if self.states is not None:
            time = time_factor(factors.region.names, self.time_factor)
            texts = self.states, self.initial or {}, listed(self.model), Definitions(self.define)
            return experiment.of_states(StateTexts(*texts, time))
        return experiment.of_formulas(list(map(written_out, listed(self.model))))

    def unused(self, factors: Factors) -> set[str]:
        """The slack of a mixture is used through the other components."""
        if self.uses_all:
            return set()
        region, used = factors.region, {*self.mentioned, *self._in_variance}
        if self.states is not None:
            used.add(time_factor(region.names, self.time_factor))
        idle = {n for a, n in enumerate(region.names) if region.lower[a] < region.upper[a]} - used
        return idle and idle - set(terms.components(factors))


def coefficients(scenarios: Scenarios, labels: Sequence[str]) -> str:
    """Each term beside the value of its coefficient, or the mean of its prior."""
    rows = zip(labels, scenarios.names, scenarios.shares @ scenarios.values, strict=True)
    return "; ".join(
        f"{term}: {f'{name} = ' * (name != term)}{value:g}" for term, name, value in rows
    )


def _warn_of_order(scenarios: Scenarios, labels: Sequence[str]) -> None:
    """Beyond a straight line, people order the terms in several ways."""
    if len(labels) > 2:
        products = [re.fullmatch(r"\D+(\d)(\d)", name) for name in scenarios.names]
        squares = [key_of(label).endswith("^2") for label in labels]
        crossed = any(m and (m[1] == m[2]) != s for m, s in zip(products, squares, strict=True))
        logger.warning(
            "The parameters go to the terms in order, %s. %s, name them after their terms.",
            coefficients(scenarios, labels),
            "Their numbers suggest that you meant another order. If so"
            if crossed
            else "To be sure",
        )


def listed(texts: str | list[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else texts or []
