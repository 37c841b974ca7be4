"""The keys of `problem=worst_case`."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.domain import Box
from fwcli.core.errors import require, unknown
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources, TableSettings
from fwcli.problems.scalar import FORMULA_OR_FUNCTION, Given
from fwcli.problems.worst_case.ball import Ball
from fwcli.problems.worst_case.problem import WorstCase

# The example: what an insurer pays above 2, on claims of 0, 0.1, …, 2.9.
EXAMPLE_LOSS, EXAMPLE_DATA = "max(x - 2, 0)", np.arange(30) / 10

Find = Callable[[str], str]  # a column's name as the table spells it


@dataclass(frozen=True)
class WorstCaseSettings(TableSettings):
    problem = WorstCase

    loss: str | None = field(default=None, metadata=FORMULA_OR_FUNCTION)
    radius: float = 0.25
    order: int = 2
    fixed: list[str] | None = None
    scales: dict[str, float] | None = None
    bounds: dict[str, list[float]] | list[float] | list[list[float]] | None = None  # type: ignore[assignment]
    define: dict[str, str | float] | None = None

    def __post_init__(self) -> None:
        require(self.order in (1, 2), f"problem.order is {self.order}. Give 1 or 2.")
        require(
            0 <= self.radius < math.inf,
            f"problem.radius is {self.radius}. Give a finite distance that is not negative.",
        )
        require(
            all(0 < scale < math.inf for scale in (self.scales or {}).values()),
            "Each of problem.scales must be finite and above 0. Hold a column with problem.fixed.",
        )

    def build(self, sources: Sources) -> WorstCase:
        require(self.loss or not self.data, "Set problem.loss to a formula in the table's columns.")
        given = Given(self.loss or EXAMPLE_LOSS, "problem.loss", self.define, sources)
        table = None if self.data is None else sources.table(self.data, self.sheet)
        find: Find = _of_example if table is None else table.find
        offered = ["x"] if table is None else table.numeric_names()
        weight = self.weight_column and find(self.weight_column)
        used = {find(name): name for name in given.wanted([n for n in offered if n != weight])}
        free = set(map(find, self.columns or used)) - set(map(find, self.fixed or ()))
        moving = [name for name in used if name in free]
        require(
            moving, "problem.loss uses no column that may move, so the data are the worst case."
        )
        order = moving + [name for name in used if name not in free]
        loss = given.scalar({"the table's columns": [used[name] for name in order]})
        box = Box.from_bounds(self._bounds(moving, find), loss.names[: len(moving)])
        scales = _by_column(self.scales or {}, moving, find, 1.0)

        rows = None if table is None else replace(self, columns=order).rows_of(table)
        points = EXAMPLE_DATA[:, None] if rows is None else rows.points
        inside = box.project(points[:, : box.dim]) == points[:, : box.dim]
        require(rows or inside.all(), "problem.bounds must hold the example's data, 0 to 2.9.")
        for name, valid in zip(moving, inside.T, strict=True) if rows else ():
            assert rows is not None
            rows.check(valid, name, "it lies outside problem.bounds. Widen them")
        shares = np.ones(len(points)) if rows is None or rows.weights is None else rows.weights
        kept = np.ones(len(points), bool) if rows is None else rows.kept.copy()
        kept[kept] = shares > 0
        points, shares = points[shares > 0], shares[shares > 0]
        loss.require_finite(list(points.T), "Correct that row, or the loss.")

        def beside(columns: Columns) -> Columns:
            return {"x": EXAMPLE_DATA, **columns} if table is None else table.beside(columns, kept)

        ball = Ball(loss, points, box, scales, self.radius, self.order)
        return WorstCase(ball, shares, np.flatnonzero(kept) + 1.0, beside)

    def _bounds(self, moving: list[str], find: Find) -> Array:
        """By name; one pair for all; or a pair for each of `columns`."""
        bounds: Any = self.bounds or {}
        if isinstance(bounds, list) and not isinstance(bounds[0], list):
            bounds = dict.fromkeys(moving, bounds)
        elif isinstance(bounds, list):
            listed = self.columns or (moving if len(moving) == 1 else [])
            require(
                len(bounds) == len(listed),
                "Say which column each pair of problem.bounds is for, as in {x: [0, inf]}.",
            )
            bounds = dict(zip(listed, bounds, strict=True))
        require(
            all(len(ends) == 2 for ends in bounds.values()),
            "Give each column in problem.bounds a pair [low, high]. An end may be inf.",
        )
        return _by_column(bounds, moving, find, [-math.inf, math.inf])


def _by_column(given: Mapping[str, Any], moving: list[str], find: Find, usual: Any) -> Array:
    known = {find(name): value for name, value in given.items()}
    return np.array([known.get(name, usual) for name in moving], dtype=float)


def _of_example(name: str) -> str:
    if name != "x":
        raise unknown("column of the example, since problem.data is not set:", name, ["x"])
    return name
