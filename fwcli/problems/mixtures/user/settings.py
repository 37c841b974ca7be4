"""The keys of `problem=mixture`, and how they become a problem."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.settings import Rows, Sources, Table, logger
from fwcli.problems.mixtures.mixture import MixtureSettings
from fwcli.problems.mixtures.tabulated import Tabulated
from fwcli.problems.mixtures.user.dosing.study import DosingSettings, Study
from fwcli.problems.mixtures.user.dosing.undosed import level_rows
from fwcli.problems.mixtures.user.problem import Mixture
from fwcli.problems.mixtures.user.rows import Located, indicator, source_of, words_hint
from fwcli.problems.mixtures.user.specification import WAYS, Specification

# The model of the simulated table: Student's t with 5 degrees of freedom around x.
EXAMPLE = "log(8/(3*pi*sqrt(5))) - 3*log1p((y - x)^2/5)"
EXAMPLE_RANGE, EXAMPLE_ATOMS = [-10.0, 15.0], (-2.0, 2.0, 8.0)


@dataclass(frozen=True)
class _Chosen(Rows):
    """With `names` as the model spells them."""

    model: dict[str, Any]
    labels: Array | None  # of each kept row's group
    group_column: str | None
    unchosen: int
    new: bool  # whether they are to be predicted by a fit to other rows


@dataclass(frozen=True)
class UserSettings(DosingSettings, MixtureSettings):
    problem = Mixture

    log_likelihood: str | None = None
    likelihood: str | None = None
    function: str | None = field(default=None, metadata={"reference": True})
    parameters: dict[str, list[float]] | None = field(
        default=None, metadata={"give": "a range for each, not a guess, as in {rate: [0.01, 50]}"}
    )
    group_column: str | None = None
    subset: dict[str, float | str] | None = None
    model: str | list[str] | None = None
    shared: dict[str, list[float]] | None = field(
        default=None, metadata={"give": "a range for each, not a guess, as in {b: [-5, 5]}"}
    )
    define: dict[str, str | float] | None = None
    quantities: dict[str, str] | None = None
    selection: str | None = None
    max_atoms: int | None = None
    intervals: bool = True

    def build(self, sources: Sources) -> Tabulated:
        if self.data is None and all(getattr(self, key) is None for key in (*WAYS, "states")):
            ranged = self.parameters or self.bounds
            example = replace(
                self, log_likelihood=EXAMPLE, bounds=self.bounds if ranged else EXAMPLE_RANGE
            )
            return MixtureSettings.build(example, sources)
        require(self.data is not None, "The model has no table. Set problem.data to its path.")
        return super().build(sources)

    @property
    def _ranges(self) -> Mapping[str, Sequence[float]]:
        if self.bounds is None:
            return self.parameters or {}
        require(
            not self.parameters, "problem.bounds and problem.parameters each give ranges. Keep one."
        )
        box = Box.from_bounds(self.bounds)
        return dict(zip(box.names, np.column_stack([box.lower, box.upper]).tolist(), strict=True))

    @property
    def _model(self) -> dict[str, Any]:
        """The settings that hold formulas and their names."""
        return {key: getattr(self, key) for key in (*WAYS, "shared", "define", "selection")}

    @property
    def _reporting(self) -> dict[str, Any]:
        return {
            key: getattr(self, key) for key in ("quantities", "max_atoms", "level", "intervals")
        }

    def noise_columns(self) -> dict[str, Sequence[str]]:
        return {}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        return {"y": rng.choice(EXAMPLE_ATOMS, (self.n, 1)) + rng.standard_t(5, (self.n, 1))}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        return Mixture({"y": y[:, 0]}, self._ranges, **self._model, **self._reporting)

    def rows(self, sources: Sources, extras: Sequence[str] = ()) -> Rows | None:
        """The chosen rows that have no empty cell in a needed column. A cell may be infinite."""
        if self.data is None:
            return super().rows(sources, [*filter(None, [self.group_column]), *(self.subset or ())])
        table, given = sources.table(self.data, self.sheet), self._model
        if self.function is not None:
            given["function"] = sources.function(self.function)
        study, group_column = None, self.group_column
        if self.dosed(given["function"], table):
            study = Study(self, table, given, self._ranges, group_column, self.subset or {})
            table, given, group_column = study.table, study.given, study.group_column
        # Coordinates that `bounds` names are not the user's names, and so hide any such column.
        known = [n for n in table.names if self.bounds is None or n not in self._ranges]
        offered = None if self.function is None else self.columns or table.numeric_names()
        said = Specification(known, self._ranges, offered=offered, **given)
        require(
            self.columns is None or said.key == "function",
            "problem.columns would do nothing: a formula names its own. Leave it out.",
        )
        new, chosen = sources.applying, self._chosen(table)
        weight = [self.weight_column] if self.weight_column is not None else []
        weight = [name for name in weight if not new or table.has(name)]
        if new and study is None and group_column is not None and not table.has(group_column):
            logger.warning("There is no column '%s', so each row stands alone.", group_column)
            group_column = None
        labels = None if group_column is None else _cells(table, group_column)
        columns = {name: _column(table, name, said, chosen, new=new) for name in said.columns}
        function = said.key == "function"
        chosen &= study.chosen if study else level_rows(table, columns, chosen, labels, function)
        needed = [*(columns[name] for name in said.required), *map(table.numbers, weight)]
        kept = chosen & ~np.isnan(needed).any(axis=0) & (True if labels is None else labels != "")
        names = said.required + weight
        require(kept.any(), f"{self.data} has no row with a number in each of {names}.")
        if empty := (chosen & ~kept).sum():
            logger.warning("Left out %d rows with an empty cell in a used column.", empty)
        if study is not None:
            study.keep(kept)
        points = np.column_stack(list(columns.values()))[kept]
        weights = table.numbers(weight[0])[kept] if weight else None
        labels = None if labels is None else labels[kept]
        unchosen = int((~chosen).sum())
        rows = _Chosen(
            *(table, kept, said.columns, points, weights, points[:, :0]),
            *(given, labels, group_column, unchosen, new),
        )
        if weights is not None:
            valid = np.isfinite(weights) & (weights >= 0)
            rows.check(valid, table.find(weight[0]), "a weight must be finite and not negative")
        return rows

    def _chosen(self, table: Table) -> Array:
        chosen = np.ones(len(table), dtype=bool)
        for name, value in (self.subset or {}).items():
            cells = _cells(table, name) if isinstance(value, str) else table.numbers(name)
            chosen &= cells == value
            some = ", ".join(list(dict.fromkeys(map(str, cells)))[:8])
            require(
                chosen.any(),
                f"problem.subset leaves no row with {name} = {value}. That column has: {some}.",
            )
        return chosen

    def _from_table(self, rows: Rows, noise: dict[str, Sequence[str]]) -> Mixture:
        assert isinstance(rows, _Chosen)
        data, places = (
            Located(zip(rows.names, rows.points.T, strict=True)),
            np.flatnonzero(rows.kept),
        )
        data.locate = lambda row: rows.table.locate(int(places[row]))
        data.new = rows.new
        problem = Mixture(
            data,
            self._ranges,
            groups=rows.labels,
            weights=rows.weights,
            **rows.model,
            **self._reporting,
        )
        problem._origin, problem._unchosen = rows, rows.unchosen
        if rows.labels is not None:
            problem._group_labels = {
                rows.table.find(rows.group_column or ""): list(dict.fromkeys(rows.labels))
            }
        return problem


def _column(table: Table, name: str, said: Specification, chosen: Array, *, new: bool) -> Values:
    """What a formula's name stands for. New rows need no response, and not every word."""
    column, word = source_of(name, table.names)
    if new and name not in said.required and not table.has(column):
        return np.full(len(table), np.nan)
    try:
        table.find(column)
    except InputError as error:
        raise InputError(
            f"{error} {said.label} uses it; if it is a parameter, give its range."
        ) from None
    if word is not None:
        words = np.where(chosen, _cells(table, column), "")
        return indicator(words, column, word, needed=not new and name not in said.alternatives)
    try:
        return table.numbers(column)
    except InputError as error:
        if said.key == "function" or table.find(column) in table.numeric_names():
            raise
        raise InputError(f"{error} {words_hint(column, _cells(table, column))}") from None


def _cells(table: Table, name: str) -> Array:
    """A column as text, empty where it has no value."""
    return np.array(["" if word == "NA" else word for word in table.words(name)], object)
