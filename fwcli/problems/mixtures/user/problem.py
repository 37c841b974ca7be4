"""The mixture of a user's own model, with any parameters that all its rows share."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError, require
from fwcli.core.given import named_columns
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import Rows, logger
from fwcli.core.unknowns import parameter_table
from fwcli.core.view import View
from fwcli.formulas import Expression
from fwcli.formulas.language.expression import ZERO
from fwcli.problems.mixtures import mixture
from fwcli.problems.mixtures.checks import as_floats
from fwcli.problems.mixtures.user import doubts, estimates, fitted, pictures, rows
from fwcli.problems.mixtures.user.cases import Cases
from fwcli.problems.mixtures.user.formula import FormulaUnits
from fwcli.problems.mixtures.user.function import FunctionUnits
from fwcli.problems.mixtures.user.quantities import quantities_of
from fwcli.problems.mixtures.user.regression import Regression
from fwcli.problems.mixtures.user.shared import starts_in
from fwcli.problems.mixtures.user.specification import Ranges, Results, Specification, System
from fwcli.problems.mixtures.user.units import Units

POSTERIOR = (
    "Each row's own interval and lfsr in the posterior table are too narrow, since the fitted "
    "distribution has few atoms. The posterior means are sound."
)


class Mixture(Regression):
    """The distribution of some parameters over the rows of a table, from your own model.

    `data` maps names to columns, as a dict or a DataFrame does. `parameters` have a free
    distribution and `shared` ones a single value; both map names to [low, high]. Give one of
    `model`, as in "y ~ normal(a + b*x, sd)"; `log_likelihood` and `likelihood`, formulas in those
    names; and `function`, which takes them by name and returns a log-likelihood. Rows with the same
    label in `groups` share their parameters, and their posterior is one row, in order of first
    appearance. `weights` count the rows, or the groups if they are the same within each.

    The other arguments are the settings of the same names in docs/models.md.
    """

    _group_labels: Columns = {}  # of the groups, for the posterior's table
    _unchosen = 0  # rows of the table that the settings left out
    _cases: Cases | None = None

    def __init__(
        self,
        data: Mapping[str, ArrayLike],
        parameters: Ranges,
        *,
        model: str | Sequence[str] | None = None,
        log_likelihood: str | None = None,
        likelihood: str | None = None,
        function: Callable[..., Any] | None = None,
        shared: Ranges | None = None,
        define: Mapping[str, str | float] | None = None,
        quantities: Mapping[str, str] | None = None,
        selection: str | None = None,
        max_atoms: int | None = None,
        groups: ArrayLike | None = None,
        weights: ArrayLike | None = None,
        level: float = 0.95,
        intervals: bool = True,
        system: System | None = None,
    ) -> None:
        if (table := named_columns(data)) is None:
            raise InputError("data must map names to columns, as in {'y': y}.")
        require(0 < level < 1, f"problem.level is {level}. Give a number in (0, 1).")
        require(
            max_atoms is None or (isinstance(max_atoms, int | np.integer) and max_atoms >= 1),
            f"problem.max_atoms is {max_atoms}. Give a whole number from 1, or null for no cap.",
        )
        self._level, self._intervals, self._system = level, intervals, system
        self._most_atoms = max_atoms
        known = [name for name in table if isinstance(name, str)]
        self._specification = said = Specification(
            known,
            parameters,
            shared=shared,
            define=define,
            selection=selection,
            system=system,
            model=model,
            log_likelihood=log_likelihood,
            likelihood=likelihood,
            function=function,
        )
        self._quantities = quantities_of(quantities, said)
        columns = rows.columns_from(table, said.columns, said.alternatives)
        arrays = {name: table[rows.source_of(name, known)[0]] for name in said.required}
        given = self._leave_out_masked(
            arrays | {"groups=": groups, "weights=": weights}, len(next(iter(columns.values())))
        )
        columns = {name: given.take(values) for name, values in columns.items()}
        groups, weights = given.take(groups), given.take(weights)
        count = len(given.kept) - given.missing
        locate: Callable[[int], str] = functools.partial(rows.place, given.kept)
        locate, new = (data.locate, data.new) if isinstance(data, rows.Located) else (locate, False)
        numbers = None if groups is None else rows.numbered(groups, count)
        for name in said.required:
            for row in np.flatnonzero(np.isnan(columns[name]))[:1]:
                raise InputError(
                    f"Column '{name}' is NaN in {locate(row)}. Drop or correct the row."
                )
        starts = np.empty((1, 0)) if said.ranges is None else starts_in(said.ranges)
        units, self._chances = self._units_of(columns, numbers, locate, self._named(starts[0]))
        if weights is not None and numbers is not None:
            weights = rows.by_group(as_floats("weights", weights, (count,)), numbers, units)
        self._weights = self._observed(units, weights, new=new)
        self._open = said.ranges is not None  # whether the shared parameters are yet to be fitted
        refusals = []
        for theta in starts:
            try:
                self._pose(units.at(self._named(theta)))
                for doubt in doubts.of_arguments(self._used, said.responses, self._cases):
                    raise InputError(doubt)
                return
            except InputError as error:
                refusals.append(error)
        raise refusals[0]

    def _units_of(
        self,
        columns: Mapping[str, Values],
        groups: Array | None,
        locate: Callable[[int], str],
        theta: Mapping[str, float],
    ) -> tuple[Units, Units | None]:
        """With their likelihoods, and with their chances of being seen if those are not 1."""
        said, log = self._specification, self._specification.log
        seen = said.selection or ZERO
        if said.responses:
            self._cases = Cases(said.responses, columns, locate)
            log, columns = self._cases.log, self._cases.columns
            seen += self._cases.log_entered
        common = columns, said.box, groups, locate, theta

        def units(log: Expression | None, label: str) -> Units:
            function = said.function if log is None else None
            if self._system is not None:
                return self._system.units(log, function, label, *common)
            if function is not None:
                return FunctionUnits(function, *common)
            assert log is not None
            return FormulaUnits(log, label, *common)

        label = "problem.selection" if said.selection else said.label
        return units(log, said.label), None if seen is ZERO else units(seen, label)

    def _observed(self, units: Units, weights: ArrayLike | None, *, new: bool) -> ArrayLike | None:
        """The weights, with none for a unit that has no response. It is only predicted."""
        seen = np.any(self._cases.observed, axis=0) if self._cases else np.ones(1, bool)
        self._unobserved = 0 if new else int((~seen).sum())
        self._only_predicts = new and not seen.any()
        if seen.all() or self._only_predicts:
            return weights
        require(seen.any(), "No row has a response and all that its model needs.")
        if not new:
            logger.warning("Left out %d rows that have no complete response.", self._unobserved)
        given = as_floats("weights", 1.0 if weights is None else weights, (len(units),))
        return np.where(units.by_unit(seen[units.rows] * 1.0) > 0, given, 0 * given)

    def _for(self, measure: Measure) -> Self:
        """This problem at the shared parameters that were fitted with the measure."""
        if not self._open:
            return self
        done = self._solved
        if done is None or done._fit is None or not _same(done._fit.measure, measure):
            raise InputError(
                "The shared parameters are known only for the measure of the latest solve. For "
                "another, fix them first, as in problem.at({'b': 0.5})."
            )
        return done

    def log_likelihood(self, measure: Measure) -> float:
        return mixture.Mixture.log_likelihood(self._for(measure), measure)

    def posterior(
        self, measure: Measure, level: float = 0.95, null_value: float = 0.0
    ) -> dict[str, Values]:
        return mixture.Mixture.posterior(self._for(measure), measure, level, null_value)

    def _in_place(self, columns: dict[str, Values]) -> dict[str, Values]:
        return super()._in_place(columns) if self._all.sizes is None else columns

    def _row_counts(self) -> dict[str, Any]:
        counts = super()._row_counts()
        missing = counts["rows_missing"] - self._unchosen
        counts |= {
            "rows": len(self._all.rows) + missing,
            "rows_missing": missing + self._unobserved,
        }
        return counts if self._all.sizes is None else counts | {"groups": len(self._all)}

    def summary(self, measure: Measure) -> dict[str, Any]:
        summary = super().summary(measure)
        found = [*doubts.of(self._all, self._specification, self._cases, measure)]
        estimated = self._fit.parameters if self._fit else ()
        found += [p.note for p in estimated[len(self._specification.shared) :] if p.note]
        if self._intervals and estimated and self._quantities and self._most_atoms:
            found.append(doubts.CAPPED)
        if self._all.theta:
            found += doubts.of_arguments(self._used, self._specification.responses, self._cases)
        if self._selection is not None:
            found += doubts.of_selection(self._selection, measure)
        if self._free is not None:
            free = -self._total * self._free.objective
            distance = max(free - summary["log_likelihood"], 0.0)
            summary |= {"free_log_likelihood": free, "distance_from_free": distance}
        summary |= self._system.summary() if self._system else {}
        summary |= self._words_seen(self._specification.columns)
        modelled = estimated or self._all.theta or self._system  # and so beyond a shrinkage
        kind, names = "Regression" if self._all.theta else "Mixture", ", ".join(self.domain.names)
        headline = f"The fitted distribution has {len(measure)} atom{'s' * (len(measure) > 1)}."
        if self._only_predicts:
            headline = "No row has a response, so each prediction is that of the whole population."
            summary["log_likelihood"] = None
        return summary | {
            "title": f"{kind} with a free distribution of {names}",
            "headline": estimates.sentence(estimated, self._level) if estimated else headline,
            "caution": " ".join([*found, POSTERIOR if modelled else summary["caution"]]),
        }

    def _predictions(self, measure: Measure) -> dict[str, fitted.Fitted]:
        if self._cases is None:
            return {}
        responses = self._specification.responses
        return fitted.predictions(self._for(measure)._rows, responses, self._cases, measure)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        if self._all.sizes is None:
            found = super().tables(measure)
        else:
            columns = dict(self._group_labels)
            for name, values in {"rows": self._all.sizes, **self._columns(measure)}.items():
                columns[name + "_" * (name in self._group_labels)] = values
            found = {self._table_name: columns}
        if self._fit is not None and self._fit.parameters:
            found["parameters"] = parameter_table(self._fit.parameters)
        if predicted := fitted.table(self._predictions(measure)):
            origin = self._origin
            found["fitted"] = (
                origin.table.beside(predicted, origin.kept)
                if isinstance(origin, Rows)
                else super()._in_place(predicted)
            )
        results = self._results(measure)
        return found | (results.tables() if results else {})

    def _results(self, measure: Measure) -> Results | None:
        if self._system is None:
            return None
        responses = self._specification.responses
        return self._system.results(self._for(measure)._rows, responses, self._cases, measure)

    def views(self, measure: Measure) -> list[View]:
        results = self._results(measure)
        return [
            *(results.views() if results else ()),
            *pictures.views(self._used, self._shares, measure),
            *fitted.views(self._predictions(measure), self._all.sizes is not None),
            *estimates.views(self._fit.parameters if self._fit else (), self._level),
        ]


def _same(first: Measure, second: Measure) -> bool:
    return np.array_equal(first.tidied().atoms, second.tidied().atoms)
