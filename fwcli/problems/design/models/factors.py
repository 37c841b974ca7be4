"""From the user's ranges, levels, constraints and candidates to a region, and back."""

from __future__ import annotations

import functools
import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.domain import Box
from fwcli.core.errors import InputError, require
from fwcli.core.problem import Columns
from fwcli.core.settings import Table, logger
from fwcli.formulas import Definitions, names_in, refusal
from fwcli.formulas.language.wilkinson import written
from fwcli.problems.regions.candidates import Candidates, first_equal
from fwcli.problems.regions.constraints import Constraints
from fwcli.problems.regions.region import Region

# A region of fixed levels with at most so many points is listed, which makes its gap a proved one.
MOST_LISTED = 1 << 17
# Indicators are polynomials through the levels' codes, and more levels would cost them digits.
MOST_LABELS = 20
# A scored point further than this share of a range from the region is outside, not just rounded.
OUTSIDE = 1e-3

Ranges = Mapping[str, Sequence[float]]
Levels = Mapping[str, Sequence[float] | Sequence[str]]


@dataclass(frozen=True)
class Factors:
    region: Region
    # Factors whose levels are words. Their coordinate is the position in this list.
    labels: Mapping[int, Sequence[str]] = field(default_factory=dict)
    box: Box | None = None  # the ranges as they were given
    constraints: Constraints | None = None  # of a region that is not a list
    # A table of candidates may have other columns, and several rows with the same factors.
    cells: Columns = field(default_factory=dict)
    owners: Array | None = None  # the candidate of each row of `cells`, rising
    definitions: Definitions = field(default_factory=Definitions)  # that terms may use

    @property
    def names_known(self) -> list[str]:
        return [*self.region.names, *self.definitions.texts]

    @functools.cached_property
    def copies(self) -> Array:
        """The number of rows that each candidate has."""
        assert isinstance(self.region, Candidates)
        count = len(self.region.points)
        return np.ones(count, int) if self.owners is None else np.bincount(self.owners)

    def kinds(self, axes: Sequence[int]) -> Array:
        """For each candidate a number, which those that agree in these factors share."""
        assert isinstance(self.region, Candidates)
        kinds = np.zeros(len(self.region.points), int)
        for axis in axes:
            levels = self.region.levels[axis]
            codes = np.searchsorted(levels, self.region.points[:, axis])
            kinds = np.unique(kinds * len(levels) + codes, return_inverse=True)[1]
        return kinds

    @property
    def labelled(self) -> bool:
        """Whether the coordinates alone leave out something that the user wrote."""
        return bool(self.labels or self.cells)

    def shown(self, axis: int, value: float) -> str:
        return self.labels[axis][round(value)] if axis in self.labels else f"{value:g}"

    def setting(self, axis: int, value: float) -> str:
        return f"{self.region.names[axis]} = {self.shown(axis, value)}"

    def columns(
        self,
        points: Points,
        before: Columns | None = None,
        after: Columns | None = None,
        rows: Array | None = None,
    ) -> Columns:
        """The points in the user's words, between columns of ours that give way to their names.

        `rows` are those of `cells` to show, or −1 for none; by default each candidate's first.
        """
        own: dict[str, Array] = dict(zip(self.region.names, points.T, strict=True))
        for axis, labels in self.labels.items():
            own[self.region.names[axis]] = np.array(labels, object)[points[:, axis].astype(int)]
        if self.cells and isinstance(self.region, Candidates) and self.owners is not None:
            rows = (
                np.searchsorted(self.owners, self.region.nearest(points)) if rows is None else rows
            )
            for name, column in self.cells.items():
                cells = np.asarray(column)[rows]
                own[name] = (
                    cells if rows.min() >= 0 else np.where(rows < 0, np.nan, cells.astype(object))
                )

        def apart(columns: Columns | None) -> dict[str, Array]:
            return {f"design_{n}" if n in own else n: c for n, c in (columns or {}).items()}

        return apart(before) | own | apart(after)

    def points_in(self, table: Table, path: str) -> tuple[Points, Array]:
        """The points in a table with a column for each factor, and the rows that they are in."""
        columns = [
            _codes(table, name, self.labels[axis]) if axis in self.labels else table.numbers(name)
            for axis, name in enumerate(self.region.names)
        ]
        points = np.column_stack(columns)
        rows = complete_rows(table, points, path)
        return points[rows], rows

    def design_in(self, table: Table, path: str) -> tuple[Points, Values, Array]:
        """The same with a weight for each point, from any column of weights, before the rows."""
        points, rows = self.points_in(table, path)
        weights = row_weights(table, path, [table.find(name) for name in self.region.names])
        weighed = np.isin(rows, complete_rows(table, weights[:, None], path)) & (weights[rows] > 0)
        require(weighed.any(), f"{path} has no row with both a point and a weight.")
        points, rows = points[weighed], rows[weighed]
        away = np.abs(self.region.project(points) - points) / self.region.sides
        for row in rows[away.max(axis=1) > OUTSIDE][:1]:
            logger.warning(
                "%s is outside the region, so the scored efficiency may exceed 1.",
                table.locate(row),
            )
        return points, weights[rows], rows


def row_weights(table: Table, path: str, taken: Sequence[str]) -> Values:
    """The column `weight`, unless it has another use; else equal weights."""
    named = [n for n in table.names if n.lower() in ("weight", "design_weight") and n not in taken]
    if not named:
        return np.ones(len(table))
    weights = table.numbers(named[0])
    for row in np.flatnonzero(weights < 0)[:1]:
        raise InputError(f"{table.locate(row)}, column '{named[0]}' is negative. Give a weight.")
    require(np.nansum(weights) > 0, f"Every weight in {path} is zero. Give some that are not.")
    return weights


def complete_rows(table: Table, cells: Array, path: str) -> Array:
    """The rows that have a number in each of these cells."""
    if len(cells) and np.isfinite(cells).all():
        return np.arange(len(cells))
    for row in np.flatnonzero(np.isinf(cells).any(axis=1))[:1]:
        raise InputError(f"{table.locate(row)} has an infinite value. Correct or empty the cell.")
    rows = np.flatnonzero(~np.isnan(cells).any(axis=1))
    require(len(rows), f"{path} has no row with a value in each column that is needed.")
    if len(rows) < len(cells):
        logger.warning("Left out %d rows of %s with an empty cell.", len(cells) - len(rows), path)
    return rows


def _codes(table: Table, name: str, labels: Sequence[str]) -> Values:
    codes = {unicodedata.normalize("NFC", label): float(code) for code, label in enumerate(labels)}
    codes[""] = math.nan
    words = table.words(name)
    for row in (row for row, word in enumerate(words) if word not in codes):
        raise InputError(
            f"{table.locate(row)}, column '{name}' is {words[row]!r}. "
            f"Give one of: {', '.join(labels)}."
        )
    return np.array([codes[word] for word in words])


def _labels(name: str, words: Sequence[str]) -> list[str]:
    labels = list(dict.fromkeys(filter(None, words)))
    require(
        len(labels) <= MOST_LABELS,
        f"The factor '{name}' has {len(labels)} levels that are words. Use at most {MOST_LABELS}.",
    )
    return labels


def _warn_of_slips(column: str, levels: Sequence[str]) -> None:
    """A slip of the hand makes a level of its own, with a parameter that costs runs."""
    spellings: dict[str, list[str]] = {}
    for level in levels:
        bare = re.sub(r"[\s_\u0300-\u036f]", "", unicodedata.normalize("NFKD", level).casefold())
        spellings.setdefault(bare, []).append(level)
    for alike in (alike for alike in spellings.values() if len(alike) > 1):
        logger.warning(
            "%s has %s, which are taken as different levels. If they are one, spell them alike.",
            column,
            " and ".join(map(repr, alike)),
        )
    for level in {"NA", "N/A", "NULL"}.intersection(levels):
        logger.warning(
            "%s has '%s', which is taken as a level. If it is none, empty it.", column, level
        )


def from_ranges(ranges: Ranges, levels: Levels, texts: Sequence[str], mixture: bool) -> Factors:
    """With `mixture`, the factors that have a range add up to one."""
    for name in ranges.keys() & levels.keys():
        raise InputError(f"'{name}' is in both problem.factors and problem.levels. Keep one.")
    for name, ends in ranges.items():
        require(
            len(ends) == 2 and ends[0] <= ends[1] and math.isfinite(ends[1] - ends[0]),
            f"problem.factors gives '{name}' the range {list(ends)}. Give a finite [low, high], "
            "or list its fixed values in problem.levels.",
        )
        require(
            not mixture or 0 <= ends[0] <= ends[1] <= 1,
            f"The proportion '{name}' has the range {list(ends)}. Give one within [0, 1].",
        )
    names, ends_of, labels, steps = [*ranges, *levels], list(ranges.values()), {}, {}
    for axis, (name, given) in enumerate(levels.items(), start=len(ranges)):
        if any(isinstance(level, str) for level in given):
            labels[axis] = _labels(name, list(map(str, given)))
        steps[axis] = np.unique(
            np.array(range(len(labels[axis])) if axis in labels else given, float)
        )
        require(
            len(steps[axis]) and np.isfinite(steps[axis]).all(),
            f"problem.levels gives '{name}' {list(given)}. Give finite numbers, or words.",
        )
        ends_of.append(steps[axis][[0, -1]].tolist())
    require(not mixture or len(ranges) > 1, "A mixture needs two or more problem.factors.")
    constraints = _constraints(texts, names, labels, len(ranges) if mixture else 0)
    box = Box([low for low, _ in ends_of], [high for _, high in ends_of], names)
    steps |= {
        axis: box.lower[axis, None] for axis in np.flatnonzero(box.lower == box.upper).tolist()
    }
    if len(steps) < len(names) or math.prod(map(len, steps.values())) > MOST_LISTED:
        return Factors(Region(box, steps, constraints), labels, box, constraints)
    points = mesh_of([steps[axis] for axis in range(len(names))])
    return Factors(
        Candidates(points[constraints.met(points)] if constraints else points, names), labels
    )


def from_table(table: Table, path: str, wanted: Sequence[str], texts: Sequence[str]) -> Factors:
    """The distinct rows that meet the constraints. With none wanted, number columns are factors."""
    numeric = table.numeric_names()
    names = list(wanted) or numeric
    require(names, f"{path} has no column of numbers. Name its factors in problem.factors.")
    found = [table.find(name) for name in names]
    worded = [axis for axis, name in enumerate(found) if name not in numeric]
    labels = {axis: _labels(names[axis], table.words(names[axis])) for axis in worded}
    for axis, levels in labels.items():
        _warn_of_slips(f"{path}, column '{found[axis]}'", levels)
    columns = [
        _codes(table, name, labels[axis]) if axis in labels else table.numbers(name)
        for axis, name in enumerate(names)
    ]
    points = np.array(columns).T  # with its columns contiguous, as most passes over it want
    rows = complete_rows(table, points, path)
    if constraints := _constraints(texts, names, labels, 0):
        rows = rows[constraints.met(points)[rows]]
    points = points if len(rows) == len(points) else points[rows]
    first = first_equal(points)
    distinct = first == np.arange(len(points))
    owners = (np.cumsum(distinct) - 1)[first]
    order = rows[np.argsort(owners, kind="stable")]
    cells = {n: np.asarray(column)[order] for n, column in table.cells().items() if n not in found}
    region = Candidates(points if distinct.all() else points[distinct], names)
    return Factors(region, labels, cells=cells, owners=np.sort(owners))


def _constraints(
    texts: Sequence[str], names: Sequence[str], labels: Mapping[int, object], components: int
) -> Constraints | None:
    """The user's constraints, and that the first `components` factors add up to one."""
    label, whole = "problem.constraints:", " + ".join(map(written, names[:components])) + " = 1"
    texts = [whole, *texts] if components else texts
    for text in texts:
        if {names[axis] for axis in labels} & set(names_in(text)):
            raise refusal(label, text, "uses a factor whose levels are words. Number them.")
    return Constraints(texts, names, label) if texts else None
