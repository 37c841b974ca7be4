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
from fwcli.problems.mixtures.user.problem import Located, Mixture, box_of, one_model, used_columns

# The model of the simulated table: Student's t with 5 degrees of freedom around x.
EXAMPLE = "log(8/(3*pi*sqrt(5))) - 3*log1p((y - x)^2/5)"
EXAMPLE_RANGE, EXAMPLE_ATOMS = [-10.0, 15.0], (-2.0, 2.0, 8.0)


@dataclass(frozen=True)
class _Chosen(Rows):
    """With `names` as the model spells them."""

    model: dict[str, Any]
    labels: Array | None  # of each kept row's group
    unchosen: int


@dataclass(frozen=True)
class UserSettings(MixtureSettings):
    problem = Mixture

    log_likelihood: str | None = None
    likelihood: str | None = None
    function: str | None = field(default=None, metadata={"reference": True})
    parameters: dict[str, list[float]] | None = field(
        default=None, metadata={"give": "a range for each, not a guess, as in {rate: [0.01, 50]}"}
    )
    group_column: str | None = None
    subset: dict[str, float | str] | None = None

    def build(self, sources: Sources) -> Tabulated:
        if (
            self.data is None
            and (self.log_likelihood, self.likelihood, self.function) == (None,) * 3
        ):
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

    def noise_columns(self) -> dict[str, Sequence[str]]:
        return {}

    def simulate(self, rng: np.random.Generator) -> dict[str, Values]:
        return {"y": rng.choice(EXAMPLE_ATOMS, (self.n, 1)) + rng.standard_t(5, (self.n, 1))}

    def mixture(self, y: Values, weights: Values | None, **noise: Values) -> Mixture:
        return Mixture({"y": y[:, 0]}, self._ranges, log_likelihood=self.log_likelihood)

    def rows(self, sources: Sources, extras: Sequence[str] = ()) -> Rows | None:
        """The chosen rows that have no empty cell in a used column. A cell may be infinite."""
        if self.data is None:
            return super().rows(sources, [*filter(None, [self.group_column]), *(self.subset or ())])
        ways = {key: getattr(self, key) for key in ("log_likelihood", "likelihood", "function")}
        key, model = one_model(**ways)
        model = sources.function(model) if key == "function" else model
        table = sources.table(self.data, self.sheet)
        require(
            self.columns is None or key == "function",
            "problem.columns would do nothing: a formula names its own. Leave it out.",
        )
        known = self.columns or (table.numeric_names() if key == "function" else table.names)
        names = used_columns(key, model, box_of(self._ranges).names, known)
        for name in names:
            try:
                table.find(name)
            except InputError as error:
                raise InputError(
                    f"{error} problem.{key} uses it; if it is a parameter, give its range."
                ) from None
        weight = [self.weight_column] if self.weight_column is not None else []
        labels = None if self.group_column is None else _cells(table, self.group_column)
        chosen = self._chosen(table)
        cells = np.column_stack([table.numbers(name) for name in names + weight])
        kept = chosen & ~np.isnan(cells).any(axis=1) & (True if labels is None else labels != "")
        require(kept.any(), f"{self.data} has no row with a number in each of {names + weight}.")
        if empty := (chosen & ~kept).sum():
            logger.warning("Left out %d rows with an empty cell in a used column.", empty)
        points, rest = np.split(cells[kept], [len(names)], axis=1)
        weights, labels = rest[:, 0] if weight else None, None if labels is None else labels[kept]
        rows = _Chosen(
            table,
            kept,
            names,
            points,
            weights,
            rest[:, :0],
            {key: model},
            labels,
            int((~chosen).sum()),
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
        problem = Mixture(
            data, self._ranges, groups=rows.labels, weights=rows.weights, **rows.model
        )
        problem._origin, problem._unchosen = rows, rows.unchosen
        if rows.labels is not None:
            problem._group_labels = {
                rows.table.find(self.group_column or ""): list(dict.fromkeys(rows.labels))
            }
        return problem


def _cells(table: Table, name: str) -> Array:
    """A column as text, empty where it has no value."""
    return np.array(["" if word == "NA" else word for word in table.words(name)], object)
