"""Columns as files: floats that round-trip, and text that no spreadsheet runs as a formula."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.core.problem import Columns
from fwcli.inputs.spelling import defused
from fwcli.inputs.spelling import restored as restored
from fwcli.runs.documents import replacing

# Semicolons and tabs are quoted too: some spreadsheets split on them, starting a new cell.
_SPECIAL = re.compile(r'[",;\t\r\n]')
# From this many cells on, pyarrow saves more time than it takes to load.
LARGE_CELLS = 100_000


def _text(value: Any) -> str:
    if isinstance(value, str):
        return str(value)
    if value is None or isinstance(value, float | np.floating) and value != value:
        return ""
    return "" if str(value) in ("<NA>", "NaT") else str(value)


def text_rows(table: Columns) -> Iterator[list[str]]:
    """The header and rows, as they would be read back from a CSV file."""
    yield list(map(_text, table))
    for row in zip(*(table[name] for name in table), strict=True):
        yield list(map(_text, row))


def _cell(value: Any) -> str:
    text = defused(_text(value))
    return '"' + text.replace('"', '""') + '"' if _SPECIAL.search(text) else text


def _cells(column: Any) -> list[str]:
    if not (isinstance(column, np.ndarray) and column.dtype.kind in "fiub"):
        return list(map(_cell, column))
    cells = list(map(repr, column.tolist()))
    for row in np.flatnonzero(column != column):
        cells[row] = ""
    return cells


def write_csv(path: Path, table: Columns) -> None:
    columns = [c if isinstance(c, list | tuple) else np.asarray(c) for c in table.values()]
    with replacing(path) as stream:
        stream.write((",".join(map(_cell, table)) + "\n").encode(errors="replace"))
        if sum(map(len, columns)) >= LARGE_CELLS:
            from fwcli.runs import large

            stream.writelines(large.lines(columns, _cell))
            return
        for row in zip(*map(_cells, columns), strict=True):
            line = ",".join(row) or '""'  # readers skip a blank line
            stream.write(f"{line}\n".encode(errors="replace"))


def write_table(path: Path, table: Columns) -> None:
    """As Parquet if the file's name says so, and otherwise as CSV."""
    table = _with_index(table)
    if path.suffix != ".parquet":
        return write_csv(path, table)
    from fwcli.runs import large

    with replacing(path) as stream:
        large.write_parquet(stream, table)


def _with_index(table: Columns) -> Columns:
    """The index of the user's frame leads, unless it only counts the rows."""
    index = getattr(table, "index", None)
    if index is None or (index.names == [None] and np.array_equal(index, np.arange(len(index)))):
        return table
    leading: dict[str, Any] = {}
    for level, name in enumerate(index.names):
        name = "index" if name is None else str(name)
        while name in table or name in leading:
            name += "_"
        cells = index.get_level_values(level)
        leading[name] = cells.to_numpy() if cells.dtype.kind in "fiub" else list(map(_text, cells))
    return leading | dict(table)


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """A column for each key of any row, in order of first appearance."""
    names = dict.fromkeys(name for row in rows for name in row)
    write_csv(path, {name: [row.get(name) for row in rows] for name in names})
