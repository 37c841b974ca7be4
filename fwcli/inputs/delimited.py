"""Text tables, once their layout is known: pyarrow parses large regular ones, pandas the rest."""

from __future__ import annotations

import csv
import io
import re
import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.layout import detect, rows_in_footer, without_footer
from fwcli.inputs.records import NONE, SPACE, Record, records
from fwcli.inputs.spelling import MISSING, restored

# Before 3.1, pandas's default parser can be off in the last digit.
_PANDAS = tuple(int(part) for part in pd.__version__.split(".")[:2])
EXACT: dict[str, Any] = {"float_precision": "round_trip"} if _PANDAS < (3, 1) else {}
# From this size on, pyarrow's speed is worth a second attempt if the table proves irregular.
LARGE_BYTES = 1 << 18
ESCAPED = re.compile(rb"'[\s=+\-@]")  # how a cell may begin that fwcli has kept from a spreadsheet


class Delimited:
    """The cells of UTF-8 text. It meets `fwcli.inputs.table.Grid`."""

    def __init__(self, path: str, data: bytes, separator: str | None = None) -> None:
        body = without_footer(data)
        # Above the footer there may be only the header, if every name starts with #.
        self._layout = layout = detect(path, body if body.count(b"\n") > 1 else data, separator)
        data = body + rows_in_footer(path, body, data[len(body) :], layout)
        self._path, self._data = path, data
        self.header, self.comma = layout.header, layout.comma
        # Counting lines is needed only where the size leaves room for too many.
        crowded = len(data) > limits.most_rows(layout.width)
        lines = data.count(b"\n") - layout.skipped if crowded else 0
        limits.check_shape(path, lines, layout.width)
        self._start = 0
        for _ in range(layout.skipped):
            self._start = data.find(b"\n", self._start) + 1 or len(data)
        first = next(self._records(), None)
        require(first, f"{path} has no rows of data. Add them below the header.")
        if first is not None and any(cell.strip() for cell in first.cells[layout.width :]):
            raise self._ragged()
        self._kept: Any = slice(None)
        decimal = "," if self.comma == "decimal" and layout.separator != "," else "."
        self._text = self._split() if len(data) >= LARGE_BYTES and decimal == "." else None
        if self._text is None:
            self.frame = self._parse(na_values=MISSING, decimal=decimal, **EXACT)
        else:
            self.frame = pd.DataFrame(dict(enumerate(map(_typed, self._text.columns))), copy=False)
        if self.frame[layout.width - 1].hasnans:
            self._drop_empty_rows()

    def _split(self) -> pa.Table | None:
        """Every cell as text; None unless all rows are full and no cell starts with a space."""
        separator, data = self._layout.separator, self._data
        quotes = data.count(b'"', self._start)
        if separator == SPACE or not separator.isascii() or quotes % 2:
            return None
        names = [str(j) for j in range(self._layout.width)]
        try:
            text = pa.csv.read_csv(
                pa.BufferReader(pa.py_buffer(data)[self._start :]),
                pa.csv.ReadOptions(column_names=names),
                pa.csv.ParseOptions(delimiter=separator, newlines_in_values=quotes > 0),
                pa.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string())),
            )
        except pa.ArrowInvalid:
            return None
        blanks = (pc.starts_with(column, space) for column in text.columns for space in " \t")
        return None if any(pc.any(blank).as_py() for blank in blanks) else text

    def _parse(self, **options: Any) -> pd.DataFrame:
        stream = io.BytesIO(self._data)
        stream.seek(self._start)
        separator = self._layout.separator
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # the table sorts it out
                warnings.simplefilter("error", pd.errors.ParserWarning)
                return pd.read_csv(
                    stream,
                    sep=r"\s+" if separator == SPACE else separator,
                    header=None,
                    names=range(self._layout.width),
                    index_col=False,
                    keep_default_na=False,
                    skipinitialspace=True,
                    **options,
                )
        except (pd.errors.ParserError, pd.errors.ParserWarning):
            raise self._ragged() from None

    def _drop_empty_rows(self) -> None:
        """Spreadsheets save an empty row as separators alone. A row of NA is not empty."""
        last = self._layout.width - 1
        if self._layout.separator == SPACE and last and (self.written([last])[last] == "").any():
            raise self._ragged()
        blank = self.frame.isna().all(axis=1).to_numpy(copy=True)
        if last and blank.any():
            blank[blank] = (self.written(list(range(last + 1)))[blank] == "").all(axis=1)
            self._kept = np.flatnonzero(~blank)
            self.frame = self.frame.iloc[self._kept].reset_index(drop=True)

    def written(self, columns: list[int]) -> pd.DataFrame:
        if self._text is None:
            cells = self._parse(usecols=columns, dtype=object, na_filter=False).fillna("")
        else:
            cells = self._text.select(columns).to_pandas().set_axis(columns, axis=1)
        if ESCAPED.search(self._data):
            cells = cells.map(restored)
        return cells.iloc[self._kept].reset_index(drop=True)

    def _records(self) -> Iterator[Record]:
        stream = io.BytesIO(self._data)
        stream.seek(self._start)
        return records(io.TextIOWrapper(stream, "utf-8", newline=""), self._layout.separator)

    def line(self, row: int) -> int | None:
        lines = self._data.count(b"\n", self._start) + (not self._data.endswith(b"\n"))
        if lines == len(self.frame):
            return self._layout.skipped + row + 1
        try:
            record = next(islice(self._records(), row, None), None)
        except csv.Error:
            return None
        return None if record is None else self._layout.skipped + record.first

    def _ragged(self) -> InputError:
        """The error for the first row that does not fit the table."""
        width, separator = self._layout.width, self._layout.separator
        line = self._layout.skipped + 1
        try:
            for record in self._records():
                line, count = self._layout.skipped + record.first, len(record.cells)
                if count > width or (separator == SPACE and count < width):
                    fix = {
                        SPACE: "Write NA in empty cells, and put quotes round text with spaces.",
                        NONE: "Remove the control character.",
                    }.get(separator, f"Put quotes round any cell that holds {separator!r}.")
                    return InputError(
                        f"{self._path}, line {line} has {count} cells where the table has "
                        f"{width} columns. {fix}"
                    )
        except csv.Error:
            line += 1
        return InputError(
            f"{self._path} has a quote that is never closed, near line {line}. Close or remove it."
        )


def _typed(text: pa.ChunkedArray) -> pd.Series:
    """A column as integers or floats if every cell is one or is missing, else as text."""
    column = text
    if pc.any(missing := pc.is_in(text, pa.array(MISSING))).as_py():
        column = text = pc.if_else(missing, None, text)
    with suppress(pa.ArrowInvalid):
        for kind in (pa.float64(), pa.int64()):  # floats first: 0x1F would pass for an integer
            text[:100].cast(kind)  # failing takes as long as the column is
            column = text.cast(kind)
    return column.to_pandas()
