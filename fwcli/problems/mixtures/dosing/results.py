"""What a fit with states adds to a mixture's tables and pictures."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.view import View
from fwcli.formulas import symbol
from fwcli.problems.mixtures.dosing import pictures
from fwcli.problems.mixtures.dosing.curves import Curves, Output, curves_of
from fwcli.problems.mixtures.dosing.units import StateUnits
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.responses import CHOICE, Response

if TYPE_CHECKING:
    from fwcli.problems.mixtures.dosing.study import Study


class Results:
    """A likelihood that is not a `model` has no mean, so its states are drawn."""

    def __init__(
        self,
        study: Study,
        family: UserFamily,
        responses: Sequence[Response],
        cases: Cases | None,
        measure: Measure,
    ) -> None:
        assert isinstance(family.units, StateUnits)
        self._study, self._family, self._units = study, family, family.units
        self._responses, self._cases, self._measure = responses, cases, measure
        self._drawn = [
            at
            for at, response in enumerate(responses)
            if response.family != CHOICE and response.distribution.mean.names & {*study.names}
        ]
        names = [responses[at].name for at in self._drawn]
        self._outputs = [
            Output(
                name if names.count(name) == 1 else f"{name}_{at + 1}",
                responses[at].distribution.mean,
            )
            for at, name in zip(self._drawn, names, strict=True)
        ] or [Output(name, symbol(name)) for name in study.names if name in family.units.log.names]
        self._labels = study.records.words(study.group_column)[study.read[self._units.firsts]]

    @functools.cached_property
    def _curves(self) -> Curves:
        study = self._study
        return curves_of(
            self._family, study.levels, study.courses, study.read, self._outputs, self._measure
        )

    def _ending(self, output: Output) -> str:
        return f"_{output.name}" if len(self._outputs) > 1 else ""

    def tables(self) -> dict[str, Columns]:
        study, curves = self._study, self._curves
        occasions, subjects = study.records.occasions, study.records.subjects
        columns: dict[str, Array] = {study.group_column: self._labels[curves.units]}
        if (
            counted := (occasions - occasions[np.searchsorted(subjects, subjects)])[curves.records]
        ).any():
            columns["occasion" + "_" * ("occasion" in columns)] = counted + 1
        columns[study.time_column] = curves.times
        for at, output in enumerate(self._outputs):
            columns[f"population_prediction{self._ending(output)}"] = curves.population[at]
            columns[f"individual_prediction{self._ending(output)}"] = curves.individual[at]
        return {"curves": columns}

    def views(self) -> list[View]:
        study, units, found = self._study, self._units, []
        labels = [f"{study.group_column} {label}" for label in self._labels]
        for at, output in enumerate(self._outputs):
            value, censored, checks = self._levels(at, output)
            levels = units.readings.rows.owners, study.records.times[study.read], value, censored
            axes = f"curves{self._place(at)}", study.time_column, output.name
            curves = pictures.subjects(
                self._curves, at, study.records.occasions, levels, labels, axes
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
        axes = f"predictive_check{self._place(at)}", self._study.time_column, output.name
        checks = pictures.predictive_check(units, response, observed, censored, self._measure, axes)
        return np.where(observed[units.rows], value, np.nan), censored[units.rows], checks
