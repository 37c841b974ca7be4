"""What to call a user's rows in messages, excerpts and pictures."""

from __future__ import annotations

from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.settings import Rows
from fwcli.problems.mixtures.tabulated import Tabulated

# An excerpt shows so many of the table's first columns, which mostly name its rows.
NAMING_COLUMNS = 3


def _numbers(problem: Tabulated, rows: Array) -> Array:
    """Where these rows stand among all that were given, counted from 0."""
    source = problem._origin if isinstance(problem._origin, Rows) else problem._given
    return rows if source is None else np.flatnonzero(source.kept)[rows]


def place(problem: Tabulated, row: int) -> str:
    number = int(_numbers(problem, np.array([row]))[0])
    origin = problem._origin
    return origin.table.locate(number) if isinstance(origin, Rows) else f"row {number}"


def _index(problem: Tabulated) -> Any:
    """The labels of a frame's or a Series' rows, if they have any."""
    source = problem._origin.table if isinstance(problem._origin, Rows) else problem._given
    index = None if source is None else source.index
    return None if index is None or type(index).__name__ == "RangeIndex" else index


def columns(problem: Tabulated, rows: Array) -> dict[str, Any]:
    """The cells that tell these rows apart. A file's rows count from 1, and an array's from 0."""
    numbers, origin, index = _numbers(problem, rows), problem._origin, _index(problem)
    found: dict[str, Any] = (
        {} if index is None else {str(index.name or "row"): list(map(str, index[numbers]))}
    )
    if not isinstance(origin, Rows):
        return found or {"row": numbers}
    cells = list(origin.table.cells().items())[:NAMING_COLUMNS]
    if not found and all(name in origin.table.numeric_names() for name, _ in cells):
        found = {"row": numbers + (origin.table.index is None)}
    return found | {name: [column[number] for number in numbers] for name, column in cells}


def names(problem: Tabulated, rows: Array) -> list[str]:
    """By the frame's index, or the table's first column of words, or else by number."""
    origin, numbers = problem._origin, _numbers(problem, rows)
    if isinstance(origin, Rows) and _index(problem) is None:
        numeric = origin.table.numeric_names()
        for name in (name for name in origin.table.names if name not in numeric):
            words = origin.table.words(name)
            return [words[number] for number in numbers]
    return list(map(str, next(iter(columns(problem, rows).values()))))
