"""From the settings and a table of doses and levels to the system that a mixture solves."""

from __future__ import annotations

import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.settings import Table
from fwcli.formulas import Definitions, Expression, symbol
from fwcli.formulas.language.expression import substituted
from fwcli.formulas.language.parser import split
from fwcli.formulas.ode.equations import Equations, check_states
from fwcli.formulas.ode.jets import names_of
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.dosing import function as functions
from fwcli.problems.mixtures.user.dosing.courses import ADDED, SINCE, SLOPE, Courses
from fwcli.problems.mixtures.user.dosing.doses import Doses, Entry
from fwcli.problems.mixtures.user.dosing.levels import Levels
from fwcli.problems.mixtures.user.dosing.records import OUTPUTS, Between, Records, commented
from fwcli.problems.mixtures.user.dosing.results import Results
from fwcli.problems.mixtures.user.dosing.units import StateUnits
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.responses import Response
from fwcli.problems.mixtures.user.units import Units


@dataclass(frozen=True, kw_only=True)
class DosingSettings:
    states: dict[str, str | float] | None = None
    initial: dict[str, str | float] | None = None
    doses: dict[str, Any] | None = None
    time_column: str | None = None
    covariates: Between | None = None

    def dosed(self, function: Callable[..., Any] | None, table: Table) -> bool:
        """Whether the table is read as doses and levels."""
        if self.states is not None or functions.wants_doses(function, table):
            return True
        for key in ("initial", "doses", "time_column", "covariates"):
            require(
                getattr(self, key) is None,
                f"problem.{key} would do nothing. Set problem.states, or give the function an "
                f"argument named {functions.ARGUMENT}.",
            )
        return False


class Study:
    """It meets `specification.System`. `given` are the settings that hold the model."""

    def __init__(
        self,
        settings: DosingSettings,
        table: Table,
        given: Mapping[str, Any],
        parameters: Collection[str],
        group_column: str | None,
        subset: Mapping[str, float | str],
    ) -> None:
        self.names, self._function = list(settings.states or {}), given["function"]
        self._unknowns = [*parameters, *(given["shared"] or ())]
        self._definitions, self._table = Definitions(given["define"]), table
        self.group_column = _named(table, "group_column", group_column, "subject", "ID")
        self.time_column = _named(table, "time_column", settings.time_column, "time", "TIME")
        labels = np.array(table.words(self.group_column), dtype=object)
        labels[np.isin(labels, (".", "NA"))] = ""
        chosen = _in_subset(table, ~commented(table), labels, subset)
        self.records = Records(
            table, chosen, labels, self.time_column, settings.covariates, self.names
        )
        self._time = symbol(self.time_column)
        rates, initial = self._formulas(settings)
        model = [given["model"]] if isinstance(given["model"], str) else given["model"]
        used, solved = self._used(model, given), names_of([*rates.values(), *initial.values()])
        entries = self._entries(settings.doses, {*used, *solved})
        self.uses = solved.union(*(entry.names for entry in entries))
        self.doses = Doses(self.records, entries, self.names, self._unknowns)
        sides = model and [split(text, "~")[0] for text in model]
        responses = sides and [name for side in sides for name in self._definitions.names_in(side)]
        self.levels = Levels(self.doses, self.time_column, used, responses)
        self._restrict_outputs(subset)
        self.given = {**given, "system": self}
        self.levels.refuse_unheeded("LIMIT", *([] if model else ["CENS"]))
        if model:
            self.given["model"] = self.levels.statements(model, self._definitions, self.names)
        else:
            self.levels.require_one_output("Use that column in the likelihood")
        if self._function is not None:
            self.given["function"] = functions.without_doses(self._function)
        self._rates, self._initial = rates, initial

    def _used(self, model: Sequence[str] | None, given: Mapping[str, Any]) -> list[str]:
        """The columns that the likelihood names."""
        texts = model or filter(None, (given["log_likelihood"], given["likelihood"]))
        used = [name for text in texts for name in self._definitions.names_in(text)]
        require(
            not (self.names and used) or not {*used}.isdisjoint(self.names),
            f"The model uses none of the states: {', '.join(self.names)}. Use one, as in body/v.",
        )
        used += functions.arguments(self._function)
        return [name for name in used if name not in (*self._unknowns, *self.names)]

    def _read(self, text: Any, label: str) -> Expression:
        require(
            isinstance(text, str | int | float) and not isinstance(text, bool),
            f"{label} is {text!r}. Give a formula or a number.",
        )
        known = (*self._unknowns, *self.names, *self._table.names)
        names = [n for n in self._definitions.names_in(str(text)) if n != "pi" or n in known]
        formula = self._definitions.parse(str(text), names, label)
        # The time may be spelled in any case, as all columns may, or be called t.
        for name in (name for name in names if name not in (*self._unknowns, *self.names)):
            own = self._table.find(name) if self._table.has(name) else None
            if own == self.time_column or (own is None and name == "t"):
                formula = substituted(formula, {name: self._time})
        return formula

    def _formulas(
        self, settings: DosingSettings
    ) -> tuple[dict[str, Expression], dict[str, Expression]]:
        if settings.states is None:
            require(settings.initial is None, "problem.initial needs problem.states.")
            return {}, {}
        require(
            self._function is None,
            "problem.states go with a model or a formula. A Python function solves its own "
            f"equations, and gets each subject's doses in an argument named {functions.ARGUMENT}.",
        )
        check_states(settings.states, settings.initial or {})
        rates, initial = (
            {state: self._read(text, f"problem.{key}.{state}") for state, text in texts.items()}
            for key, texts in (("states", settings.states), ("initial", settings.initial or {}))
        )
        return rates, initial

    def _entries(self, doses: Mapping[str, Any] | None, named: Collection[str]) -> list[Entry]:
        """Without `doses`, the doses are in AMT or DOSE, unless a formula names that column."""
        if doses is None:
            column = self.records.first_of("AMT", "DOSE")
            mentioned = column in {name.upper() for name in named} and self._function is None
            if column is None or mentioned:
                require(self.names, "The table has no column AMT or DOSE. Set problem.doses.")
                records = self.records
                given = records.item(column) != 0
                events = np.bincount(records.occasions, ~given)[records.occasions] > 0
                reason = "this dose would go into no state. Set problem.doses"
                records.refuse(given & events & ~records.opens, reason, column)
                return []
            inputs = self.names if self.records.first_of("CMT", "INPUT", "ADM") else self.names[:1]
            return [Entry(state) for state in inputs or ["dose"]]
        entries = [Entry.of(state, given, self._read) for state, given in doses.items()]
        for entry in entries if self.names else ():
            for state in sorted(entry.names.intersection(self.names)):
                raise InputError(
                    f"problem.doses.{entry.state} uses the state '{state}'. "
                    "It may use parameters and columns."
                )
        return entries

    def _restrict_outputs(self, subset: Mapping[str, float | str]) -> None:
        """A subset of the outputs keeps all doses."""
        for name, value in subset.items():
            if name.upper() in OUTPUTS and not isinstance(value, str):
                self.levels.taken &= self.records.covariate(name) == value

    @property
    def table(self) -> Table:
        return cast("Table", self.levels)

    @property
    def chosen(self) -> Array:
        """The table's rows that the model is evaluated on. Every subject has one, if it can."""
        records, rows = self.records, self.levels.rows.copy()
        if self.given["model"]:
            lasts = np.append(records.subjects[1:] != records.subjects[:-1], True)
            rows |= lasts & (np.bincount(records.subjects, rows) == 0)[records.subjects]
        return self.levels.spread(rows, False)

    def keep(self, kept: Array) -> None:
        """Note the records that the mixture has, in its order: by each subject's first of them."""
        records = self.records
        read = np.flatnonzero(kept[records.rows])
        firsts = read[np.searchsorted(records.subjects[read], records.subjects[read])]
        self.read = read[np.argsort(records.rows[firsts], kind="stable")]

    @functools.cached_property
    def _posed(self) -> tuple[Equations, Courses]:
        records, known = self.records, {*self._unknowns, *self.names, self.time_column}
        needed = np.isin(records.subjects, records.subjects[self.read])
        covariates, opening = (
            {
                name: records.required(name, needed, f"problem.{key}")
                for name in sorted(names_of(formulas.values()) - known)
            }
            for key, formulas in (("states", self._rates), ("initial", self._initial))
        )
        courses = Courses(self.doses, covariates, opening | {self.time_column: records.times})
        elapsed = self._time - symbol(SINCE)
        lines = {name: symbol(name) + symbol(SLOPE + name) * elapsed for name in courses.sloped}
        rates = {state: substituted(rate, lines) for state, rate in self._rates.items()}
        equations = Equations.of(rates, self._initial, self.doses.routes, self.time_column)
        require(
            equations.routes or equations.initial or equations.inflows,
            "The states stay at 0, as nothing enters them. Set problem.doses or problem.initial.",
        )
        if not equations.linear or equations.inflows:
            reason = (
                "steady states add up only in linear equations that have no inflow of their own"
            )
            records.refuse(self.doses.steady == ADDED, reason, "SS")
        return equations, courses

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
    ) -> Units:
        common = columns, box, groups, locate, theta
        if log is None:
            return functions.units(self._function, self.doses, self.read, *common)
        equations, courses = self._posed
        readings = courses.readings(self.read, self.records.times[self.read])
        return StateUnits(equations, readings, self.records.where, log, label, *common)

    def summary(self) -> dict[str, Any]:
        """How the table was read."""
        doses, subjects = self.doses, self.records.subjects
        given = doses.given & np.isin(subjects, subjects[self.read])
        return {"layout": self.records.layout, "doses": int((1 + doses.repeats[given]).sum())}

    def results(
        self,
        family: UserFamily,
        responses: Sequence[Response],
        cases: Cases | None,
        measure: Measure,
    ) -> Results | None:
        if not self.names:
            return None
        table = self.levels, self._posed[1], self.read, self.group_column
        return Results(*table, family, responses, cases, measure)


def _named(table: Table, key: str, given: str | None, meaning: str, usual: str) -> str:
    require(
        given is not None or table.has(usual),
        f"problem.{key} is not set, and the table has no column {usual}. Name the column that has "
        f"each row's {meaning}. The table has: {', '.join(table.names)}.",
    )
    return table.find(given or usual)


def _in_subset(
    table: Table, rows: Array, labels: Array, subset: Mapping[str, float | str]
) -> Array:
    """Doses are left out as levels are. An empty cell has the value of the row above."""
    for name, value in subset.items():
        if name.upper() not in OUTPUTS:
            words = np.array(table.words(name), dtype=object)
            cells = words if isinstance(value, str) else table.numbers(name, rows)
            filled = rows & ~np.isin(words, ("", ".", "NA"))
            last = np.maximum.accumulate(np.where(filled, np.arange(len(rows)), 0))
            rows = rows & ((cells[last] == value) | (labels[last] != labels) | ~filled[last])
            require(rows.any(), f"problem.subset leaves no row with {name} = {value}.")
    return rows
