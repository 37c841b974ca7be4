"""How settings become a problem. Files are reached only through `Sources`."""

from __future__ import annotations

import logging
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, Protocol, TypeAlias

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.calls import Caller
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.unknowns import Fit

logger = logging.getLogger("fwcli")

# Field metadata for a setting that names a file: in a study file it starts at that file's folder.
# From Python it may be a frame, and then the setting holds a name that `Sources.table` knows.
PATH = {"path": True}
# … and for one that describes another problem, which `build` finds there already built.
NESTED = {"nested": True}

# From a problem, a start and a gap to the fit.
Solve: TypeAlias = Callable[[Problem, Measure, float], Fit]


class Table(Protocol):
    """A user's table. Names match whatever their case and surrounding spaces."""

    names: list[str]
    index: Any  # the pandas index of a table given from Python; None for a file

    def __len__(self) -> int: ...

    def has(self, name: str) -> bool: ...

    def find(self, name: str) -> str:
        """The table's own spelling of a column's name; InputError if it has none."""
        ...

    def numbers(self, name: str, rows: Array | None = None) -> Values:
        """A column as floats, NaN where empty; InputError naming the cell that is text.

        Given a mask of `rows`, the others are NaN whatever they hold.
        """
        ...

    def words(self, name: str) -> list[str]:
        """A column as labels, such as levels or groups; "" where empty."""
        ...

    def numeric_names(self) -> list[str]:
        """The columns that hold numbers, row names left out."""
        ...

    def locate(self, row: int) -> str:
        """Where a zero-based row is, for messages: 'genes.csv, row 7'."""
        ...

    def cells(self) -> Columns:
        """Every column, as numbers if it has been read so and otherwise as text."""
        ...

    def beside(self, computed: Columns, kept: Array) -> Columns:
        """The table given back, with its index, and with further columns over the `kept` rows."""
        ...


class Sources(Protocol):
    """The world outside the numerics."""

    rng: np.random.Generator  # for simulated data; it depends on the seed alone
    applying: bool  # whether the table is new rows for a fitted model, which may lack a response
    solve: Solve  # for a problem whose domain or refusal depends on the answer to a smaller one

    def table(self, path: str, sheet: str | None = None) -> Table:
        """The table in a file; `sheet` picks one if the file holds several."""
        ...

    def function(self, reference: str) -> Callable[..., Any]:
        """The function named by 'file.py:function' or 'module:function'."""
        ...

    def workers(self, reference: str, batch: bool, count: int, timeout: float | None) -> Caller:
        """That function as an objective, called in `count` other processes."""
        ...

    def remote(
        self, scheduler: str, objective: str | list[str], batch: bool, timeout: float | None
    ) -> Caller:
        """A function or a program as an objective, called by a scheduler's workers."""
        ...

    def program(self, command: Sequence[str], count: int, timeout: float) -> Caller:
        """An objective answered by `count` copies of a program."""
        ...


class Settings(ABC):
    """The keys under `problem`, as a frozen dataclass."""

    problem: ClassVar[type[Problem]]  # what `build` returns; `fwcli list` reads its capabilities
    bounded: ClassVar[bool] = True  # whether the default instance has a bounded domain

    @abstractmethod
    def build(self, sources: Sources) -> Problem: ...


@dataclass(frozen=True)
class Rows:
    """The usable rows of a table."""

    table: Table
    kept: Array  # for each row of the table, whether it is here
    names: list[str]
    points: Points
    weights: Values | None
    extras: Array  # (rows, further columns asked for)

    def check(self, valid: Array, column: str, reason: str) -> None:
        """Refuse the first kept row that is not valid, by its place in the file."""
        if not valid.all():
            row = int(np.flatnonzero(self.kept)[np.argmin(valid)])
            value = self.table.numbers(column)[row]
            raise InputError(f"{self.table.locate(row)}, column '{column}' is {value:g}: {reason}.")


@dataclass(frozen=True)
class TableSettings(Settings):
    """Settings of a problem that takes points or observations from a user's table."""

    data: str | None = field(default=None, metadata=PATH)
    columns: list[str] | None = None  # default: the number columns that have no other use
    weight_column: str | None = None
    bounds: list[float] | list[list[float]] | None = None  # default: the points' bounding box
    sheet: str | None = field(default=None, kw_only=True)  # of a workbook, R file or zip archive

    def rows(self, sources: Sources, extras: Sequence[str] = ()) -> Rows | None:
        """The table's rows without those that have an empty cell; None if there is no table."""
        if self.data is None:
            require(
                not (self.columns or self.weight_column is not None or extras),
                "Columns are named, but no table. Set problem.data to its path.",
            )
            return None
        return self.rows_of(sources.table(self.data, self.sheet), extras)

    def rows_of(self, table: Table, extras: Sequence[str] = ()) -> Rows:
        weight = [self.weight_column] if self.weight_column is not None else []
        others = [table.find(name) for name in (*extras, *weight)]
        names = [table.find(name) for name in self.columns or self._free(table, others)]
        require(len(set(names)) == len(names), f"problem.columns names a column twice: {names}.")
        cells = np.column_stack([table.numbers(name) for name in names + others])
        kept = self._usable(~np.isnan(cells), len(names))
        require(kept.any(), f"{self.data} has no row with a number in each of {names + others}.")
        if not kept.all():
            logger.warning("Left out %d rows with an empty cell in a used column.", (~kept).sum())
            cells = cells[kept]
        dim = len(names)
        weights = cells[:, -1] if weight else None
        rows = Rows(table, kept, names, cells[:, :dim], weights, cells[:, dim : dim + len(extras)])
        for name, column in zip(names, rows.points.T, strict=True):
            rows.check(~np.isinf(column), name, "it must be finite. Correct or empty the cell")
        if weights is not None:
            valid = np.isfinite(weights) & (weights >= 0)
            rows.check(valid, others[-1], "a weight must be finite and not negative")
            require(weights.any(), f"Every weight in column '{others[-1]}' is zero.")
        return rows

    def _usable(self, filled: Array, dim: int) -> Array:
        """Which rows to keep, given which cells of the points, extras and weight are filled."""
        return np.asarray(filled.all(axis=1))

    def _free(self, table: Table, others: Sequence[str]) -> list[str]:
        free = [name for name in table.numeric_names() if name not in others]
        # With no number column, reading the others raises the error that names the text cell.
        free = free or [name for name in table.names if name not in others]
        require(free, f"{self.data} has no column left for the points. Set problem.columns.")
        if len(free) > 1:
            logger.warning(
                "problem.columns is not set, so each of %s is taken as a coordinate.", free
            )
        return free

    def box(self, points: Points, names: Sequence[str] | None = None) -> Box:
        """`bounds` if set, else the points' bounding box."""
        if self.bounds is None:
            return Box.around(points, names)
        box = Box.from_bounds(self.bounds)
        require(
            box.dim == points.shape[1],
            f"problem.bounds has {box.dim} pairs for {points.shape[1]} coordinates. "
            "Give one [low, high] pair for each.",
        )
        return Box(box.lower, box.upper, names)
