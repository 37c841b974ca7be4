"""A table in memory: columns found by name, read as numbers, and given back as written."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Iterable
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fwcli.core.arrays import Array, Values
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.given import Indexed, padded
from fwcli.core.problem import Columns
from fwcli.inputs import spelling

ROW_NAMES = re.compile(r"|Unnamed: 0|\.\.\.1")  # their heading from R, pandas and readr
JUDGED_CELLS = 200  # enough to tell a column of text from numbers with a slip among them
LISTED_NAMES = 30  # more would bury the message
SHOWN_CHARACTERS = 40


class Grid(Protocol):
    """The cells of a file in one format."""

    header: list[str] | None
    frame: pd.DataFrame  # columns by position; those of plain numbers have a number type
    comma: spelling.Comma

    def written(self, columns: list[int]) -> pd.DataFrame:
        """These columns with the cells as the file has them."""
        ...

    def line(self, row: int) -> int | None:
        """The line of the file, counted from 1, on which a zero-based row starts."""
        ...


class FileTable:
    """A user's table, whatever its format. It meets `fwcli.core.settings.Table`."""

    index: Any = None

    def __init__(self, path: str, grid: Grid, sha256: str, row_names: int = 0) -> None:
        """The first `row_names` columns name the rows; so does one that is headed as R heads it."""
        self.path, self.sha256, self._grid = path, sha256, grid
        require(len(grid.frame), f"{path} has no rows of data. Add them below the header.")
        header = grid.header
        if header is None:
            width = grid.frame.shape[1]
            header = [f"x{j + 1}" for j in range(width)] if width > 1 else ["x"]
        header = [spelling.restored(name.strip()) for name in header]
        self._row_names = row_names or int(len(header) > 1 and bool(ROW_NAMES.fullmatch(header[0])))
        self._positions: dict[str, int] = {}
        self._repeated: set[str] = set()
        for j, name in enumerate(header):
            if name or grid.frame[j].notna().any():
                stem = name or ("row_name" if j < self._row_names else f"x{j + 1}")
                if stem in self._positions:
                    self._repeated.add(stem)
                while stem in self._positions or (stem != name and stem in header):
                    stem = f"{stem}_{j + 1}"
                self._positions[stem] = j
        self.names = list(self._positions)
        self._numbers: dict[str, Values] = {}

    def __len__(self) -> int:
        return len(self._grid.frame)

    def has(self, name: str) -> bool:
        return any(_key(own) == _key(name) for own in self.names)

    def find(self, name: str) -> str:
        name = str(name)
        matches = [name] if name in self._positions else []
        matches = matches or [own for own in self.names if _key(own) == _key(name)]
        if not matches:
            shown = self.names if len(self.names) <= LISTED_NAMES else self._nearest(name)
            note = "" if self._grid.header is not None else " The file has no header."
            raise InputError(f"{self.path}: {unknown('column', name, shown)}{note}")
        require(
            len(matches) == 1 and matches[0] not in self._repeated,
            f"{self.path} has more than one column named '{name}'. Rename all but one.",
        )
        return matches[0]

    def _nearest(self, name: str) -> list[str]:
        return difflib.get_close_matches(name, self.names, LISTED_NAMES, cutoff=0)

    def numbers(self, name: str, rows: Array | None = None) -> Values:
        name = self.find(name)
        if rows is not None:
            column = self._grid.frame[self._positions[name]]
            if _is_numeric(column):
                return np.where(rows, column.to_numpy(dtype=float, na_value=np.nan), np.nan)
            return self._parse(name, np.where(rows, column.to_numpy(object), np.nan))
        if name not in self._numbers:
            column = self._grid.frame[self._positions[name]]
            if _is_numeric(column) or column.dtype.kind == "b":
                self._numbers[name] = column.to_numpy(dtype=float, na_value=np.nan)
            else:
                self._numbers[name] = self._parse(name, column.to_numpy(object, copy=True))
        return self._numbers[name]

    def _parse(self, name: str, column: Array) -> Values:
        """A column whose numbers are not all in the plain spelling, a distinct cell at a time."""
        rows = np.flatnonzero([type(cell) is not float for cell in column])
        codes, distinct = pd.factorize(np.array([str(cell) for cell in column[rows]], object))
        comma = spelling.comma_meaning(distinct, self._grid.comma)
        logical = len(rows) >= pd.notna(column).sum() and _is_logical(distinct)
        values = np.empty(len(distinct))
        for code, cell in enumerate(distinct):
            value = spelling.parse(cell, comma)
            value = spelling.TRUTHS.get(cell.strip().lower(), value) if logical else value
            if value is None:
                place = self.locate(int(rows[np.argmax(codes == code)]))
                raise InputError(f"{place}, column '{name}' is {_refusal(cell)}")
            values[code] = value
        column[rows] = values[codes]
        return column.astype(float)

    def words(self, name: str) -> list[str]:
        j = self._positions[self.find(name)]
        cells = self._as_written(self._grid.written([j])[j], self._grid.frame[j])
        codes, distinct = pd.factorize(cells, use_na_sentinel=False)
        return np.array([spelling.word(cell) for cell in distinct], object)[codes].tolist()

    def numeric_names(self) -> list[str]:
        # A column with a slip in it counts, so that the slip is reported, not the column lost.
        return [
            name
            for name, j in self._positions.items()
            if j >= self._row_names and _holds_numbers(self._grid.frame[j])
        ]

    def locate(self, row: int) -> str:
        line = self._grid.line(row)
        evident = line is None or line == row + 1 + (self._grid.header is not None)
        return f"{self.path}, row {row + 1}" + ("" if evident else f" (line {line})")

    def cells(self) -> Columns:
        """Columns that were read as numbers, as numbers; all others as the file has them."""
        used = {self._positions[name] for name in self._numbers}
        others = [j for j in self._positions.values() if j not in used or self._is_true_or_false(j)]
        written = self._grid.written(others) if others else pd.DataFrame()
        columns: dict[str, Array] = {}
        for name, j in self._positions.items():
            typed = self._grid.frame[j]
            if j in others:
                columns[name] = self._as_written(written[j], typed)
            elif typed.dtype.kind in "iu":
                columns[name] = typed.to_numpy()
            else:
                columns[name] = self._numbers[name]
        return columns

    def beside(self, computed: Columns, kept: Array) -> Columns:
        columns = Indexed(self._given_back(), self.index)
        for name, values in computed.items():
            while name in columns:  # the user's own column keeps its name
                name += "_"
            columns[name] = padded(values, kept)
        return columns

    def _is_true_or_false(self, j: int) -> bool:
        column = self._grid.frame[j]
        return not _is_numeric(column) and _is_logical(map(str, column.dropna().iloc[:1]))

    def _given_back(self) -> Columns:
        return self.cells()

    def _as_written(self, written: pd.Series, typed: pd.Series) -> Array:
        if self._grid.comma == "decimal" and typed.dtype.kind == "f":
            written = written.str.replace(",", ".")  # the tables we write have decimal points
        return written.to_numpy()


def _key(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).casefold().replace("_", " ").split())


def _is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf"


def _is_logical(cells: Iterable[str]) -> bool:
    return all(c.strip().lower() in spelling.TRUTHS or spelling.is_missing(c) for c in cells)


def _holds_numbers(column: pd.Series) -> bool:
    if _is_numeric(column):
        return bool(column.notna().any())
    filled = column.dropna()
    return spelling.mostly_numbers(map(str, filled.iloc[:: max(1, len(filled) // JUDGED_CELLS)]))


def _refusal(cell: str) -> str:
    shown = repr(cell if len(cell) <= SHOWN_CHARACTERS else cell[:SHOWN_CHARACTERS] + "…")
    if spelling.is_number(cell):
        return (
            f"{shown}, where the mark could be for decimals or for thousands. "
            "Save the numbers with decimal points and no thousands marks."
        )
    return f"{shown}, which is not a number. Correct or empty the cell, or use another column."
