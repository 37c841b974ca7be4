"""What a user's texts say, before any row is read: the names, the model and its columns."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any, Protocol

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import logger
from fwcli.core.view import View
from fwcli.formulas import Definitions, Expression, refusal
from fwcli.problems.mixtures.checks import as_floats
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.formula import logarithm
from fwcli.problems.mixtures.user.function import columns_of
from fwcli.problems.mixtures.user.responses import CHOICE, Response, response_of
from fwcli.problems.mixtures.user.units import Units

Ranges = Mapping[str, Sequence[float]]
WAYS = ("model", "log_likelihood", "likelihood", "function")


class Results(Protocol):
    """What a system adds to the report of a fit."""

    def tables(self) -> dict[str, Columns]: ...

    def views(self) -> list[View]: ...


class System(Protocol):
    """Something solved for each unit, such as differential equations, that formulas may name."""

    @property
    def names(self) -> Collection[str]:
        """What it supplies."""
        ...

    @property
    def uses(self) -> Collection[str]:
        """The parameters, free or shared, that it depends on."""
        ...

    def units(
        self,
        log: Expression | None,
        function: Callable[..., Any] | None,
        label: str,
        columns: Mapping[str, Values],
        box: Box,
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float],
    ) -> Units: ...

    def summary(self) -> dict[str, Any]: ...

    def results(
        self,
        family: UserFamily,
        responses: Sequence[Response],
        cases: Cases | None,
        measure: Measure,
    ) -> Results | None: ...


def _without(columns: Sequence[str], parameters: Sequence[str]) -> list[str]:
    """A bare likelihood's parameter may hide a column, such as a simulation's true values."""
    for name in set(columns) & set(parameters):
        logger.warning("'%s' is both a column and a parameter. The column is not used.", name)
    return [name for name in columns if name not in parameters]


class Specification:
    """`known` names the table's columns, and `offered` those that a function may take unasked."""

    def __init__(
        self,
        known: Sequence[str],
        parameters: Ranges,
        *,
        shared: Ranges | None = None,
        define: Mapping[str, str | float] | None = None,
        selection: str | None = None,
        system: System | None = None,
        offered: Sequence[str] | None = None,
        **ways: Any,
    ) -> None:
        self.box = box_of(parameters)
        self.ranges = box_of(shared, "problem.shared") if shared else None
        self.shared = self.ranges.names if self.ranges else ()
        self.key, given = _one_model({key: ways.get(key) for key in WAYS})
        self.label, self.definitions = f"problem.{self.key}", Definitions(define)
        supplied, uses = (system.names, system.uses) if system else ((), ())
        if self.key != "model" and not (shared or define or system):
            known = _without(known, self.box.names)
        self.definitions.require_distinct(
            {
                "the table's columns": known,
                "problem.parameters": self.box.names,
                "problem.shared": self.shared,
                "problem.states": supplied,
            }
        )
        self._unknowns = (*self.box.names, *self.shared, *supplied)
        self._known, self._read = known, dict[str, None]()
        self.responses: list[Response] = []
        self.log: Expression | None = None
        self.function: Callable[..., Any] | None = None
        if self.key == "function":
            require(callable(given), f"{self.label} must be a Python function.")
            asked = [name for name in (*self.box.names, *self.shared) if name not in uses]
            found = columns_of(given, asked, known if offered is None else offered)
            self.function, self._read = given, dict.fromkeys(found)
        else:
            self._formulas(given, uses)
        self.selection = None
        if selection is not None:
            self.selection = logarithm(self.read(selection, "problem.selection"))
        self.columns = [name for name in self._read if name not in self._unknowns]
        require(self.columns, f"{self.label} uses no column. The data has: {', '.join(known)}.")

    def read(self, text: str, label: str | None = None) -> Expression:
        """A formula, in which each name that is not a parameter or defined is a column."""
        label = label or self.label
        if not isinstance(text, str):
            raise InputError(f"{label} must be a formula. Give a Python function as `function`.")
        names = self.definitions.names_in(text)
        names = [name for name in names if name != "pi" or name in (*self._known, *self._unknowns)]
        self._read |= dict.fromkeys(names)
        return self.definitions.parse(text, names, label)

    def _formulas(self, given: Any, uses: Collection[str]) -> None:
        if self.key == "model":
            texts = [given] if isinstance(given, str) else given
            require(
                isinstance(texts, Sequence) and texts and all(isinstance(t, str) for t in texts),
                f"{self.label} must be a text such as 'y ~ normal(a + b*x, sd)', or a list.",
            )
            self.responses = [response_of(text, self.read) for text in texts]
            for response in self.responses:
                self._check(response)
            given, found = "; ".join(texts), {n for r in self.responses for n in r.density.names}
        else:
            typed = self.read(given)
            self.log, found = (
                logarithm(typed) if self.key == "likelihood" else typed,
                {*typed.names},
            )
        for name in (
            name for name in (*self.box.names, *self.shared) if name not in {*found, *uses}
        ):
            place = "shared" if name in self.shared else "parameters"
            reason = f"does not depend on '{name}'. Use it, or remove it from problem.{place}."
            raise refusal(self.label, given, reason)

    def _check(self, response: Response) -> None:
        for part in response.recorded:
            for name in sorted(part.names.intersection(self._unknowns)):
                reason = "The response, its censoring and its limits come from columns alone."
                raise refusal(self.label, response.text, f"has '{name}' out of place. {reason}")
        if not any(outcome.observed.names for outcome in response.outcomes):
            raise refusal(self.label, response.text, "needs a column before the ~.")
        if response.family == "point" and (response.floor or response.ceiling):
            reason = "Use entry= for delayed entry, or problem.selection for any other limit."
            raise refusal(self.label, response.text, f"truncates a point. {reason}")

    @property
    def alternatives(self) -> list[str]:
        """The indicators of choices. No row need have chosen one, unlike any other word."""
        choices = (response for response in self.responses if response.family == CHOICE)
        return [name for r in choices for outcome in r.outcomes for name in outcome.observed.names]

    @property
    def required(self) -> list[str]:
        """The columns that every row must have. A model's row can be predicted with no others."""
        needs = [
            {n for o in response.outcomes for n in o.mean.names} for response in self.responses
        ]
        always = self.selection.names if self.selection else ()
        return [name for name in self.columns if name in always or all(name in n for n in needs)]


def box_of(ranges: Ranges, label: str = "problem.parameters") -> Box:
    example = "as in {rate: [0.01, 50]}"
    require(
        isinstance(ranges, Mapping) and ranges,
        f"{label} is not set. Name each parameter with its range, {example}.",
    )
    for name, given in ranges.items():
        ends = as_floats(f"The range of '{name}'", given)
        require(
            ends.shape == (2,) and ends[0] <= ends[1] and np.abs(ends).max() < 1e150,
            f"{label} gives '{name}' the range {given}. Give [low, high], both finite, "
            f"{example}. It may span many decades.",
        )
    return Box.from_bounds(list(ranges.values()), list(map(str, ranges)))


def _one_model(ways: Mapping[str, Any]) -> tuple[str, Any]:
    """Which way of giving the model was taken, and the model."""
    given = {key: model for key, model in ways.items() if model is not None}
    keys = [f"problem.{key}" for key in given or ways]
    require(given, f"There is no model. Set {', '.join(keys[:-1])} or {keys[-1]}.")
    require(len(given) == 1, f"{' and '.join(keys)} each give a model. Keep one.")
    return given.popitem()
