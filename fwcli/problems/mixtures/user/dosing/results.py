"""What a fit with states adds to a mixture's tables and pictures."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.view import View
from fwcli.formulas import symbol
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.dosing import pictures
from fwcli.problems.mixtures.user.dosing.courses import Courses
from fwcli.problems.mixtures.user.dosing.curves import Curves, Output, curves_of
from fwcli.problems.mixtures.user.dosing.levels import Levels
from fwcli.problems.mixtures.user.dosing.units import StateUnits
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.responses import CHOICE, Response


class Results:
    """A likelihood that is not a `model` has no mean, so its states are drawn."""

    def __init__(
        self,
        levels: Levels,
        courses: Courses,
        read: Array,
        group_column: str,
        family: UserFamily,
        responses: Sequence[Response],
        cases: Cases | None,
        measure: Measure,
    ) -> None:
        assert isinstance(family.units, StateUnits)
        self._table, self._courses, self._read = levels, courses, read
        self._group_column, self._records = group_column, levels.records
        self._family, self._units, states = family, family.units, family.units.equations.states
        self._responses, self._cases, self._measure = responses, cases, measure
        self._drawn = [
            at
            for at, response in enumerate(responses)
            if response.family != CHOICE and response.distribution.mean.names & {*states}
        ]
        names = [responses[at].name for at in self._drawn]
        self._outputs = [
            Output(
                name if names.count(name) == 1 else f"{name}_{at + 1}",
                responses[at].distribution.mean,
            )
            for at, name in zip(self._drawn, names, strict=True)
        ] or [Output(name, symbol(name)) for name in states if name in family.units.log.names]
        self._labels = self._records.words(group_column)[read[self._units.firsts]]

    @functools.cached_property
    def _curves(self) -> Curves:
        return curves_of(
            self._family, self._table, self._courses, self._read, self._outputs, self._measure
        )

    def _ending(self, output: Output) -> str:
        return f"_{output.name}" if len(self._outputs) > 1 else ""

    def tables(self) -> dict[str, Columns]:
        curves = self._curves
        occasions, subjects = self._records.occasions, self._records.subjects
        columns: dict[str, Array] = {self._group_column: self._labels[curves.units]}
        if (
            counted := (occasions - occasions[np.searchsorted(subjects, subjects)])[curves.records]
        ).any():
            columns["occasion" + "_" * ("occasion" in columns)] = counted + 1
        columns[self._table.time_column] = curves.times
        for at, output in enumerate(self._outputs):
            columns[f"population_prediction{self._ending(output)}"] = curves.population[at]
            columns[f"individual_prediction{self._ending(output)}"] = curves.individual[at]
        return {"curves": columns}

    def views(self) -> list[View]:
        units, found = self._units, []
        labels = [f"{self._group_column} {label}" for label in self._labels]
        for at, output in enumerate(self._outputs):
            value, censored, checks = self._levels(at, output)
            levels = units.readings.rows.owners, self._records.times[self._read], value, censored
            axes = f"curves{self._place(at)}", self._table.time_column, output.name
            curves = pictures.subjects(
                self._curves, at, self._records.occasions, levels, labels, axes
            )
            found += [curves, *checks]
        return found

    def _place(self, at: int) -> str:
        return f"_{at + 1}" if len(self._outputs) > 1 else ""

    def _levels(self, at: int, output: Output) -> tuple[Values, Array, list[View]]:
        """An output's values, which of them are censored, and its predictive check."""
        units, cases = self._units, self._cases
        if cases is None or not self._drawn:
            return np.full(len(units.rows), np.nan), np.zeros(len(units.rows), dtype=bool), []
        line = self._drawn[at]
        response, observed = self._responses[line], cases.observed[line]
        censored = observed & ~cases.exact[line]
        (value,) = units.values([response.low], self._measure.atoms[:1].T[:, :, None])
        axes = f"predictive_check{self._place(at)}", self._table.time_column, output.name
        checks = pictures.predictive_check(units, response, observed, censored, self._measure, axes)
        return np.where(observed[units.rows], value, np.nan), censored[units.rows], checks
