"""Tables that are not text: NumPy arrays, Parquet files and Excel workbooks."""

from __future__ import annotations

import csv
import datetime
import importlib
import io
import logging
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from types import ModuleType
from typing import Any

import numpy as np
import pandas as pd

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.delimited import Delimited
from fwcli.inputs.spelling import Comma

logger = logging.getLogger("fwcli")


@dataclass
class Typed:
    """Cells that carry their own types. It meets `fwcli.inputs.table.Grid`."""

    header: list[str] | None
    frame: pd.DataFrame
    comma: Comma = "unclear"

    def __post_init__(self) -> None:
        self.frame.columns = pd.RangeIndex(self.frame.shape[1])

    def written(self, columns: list[int]) -> pd.DataFrame:
        cells = self.frame[columns].copy()
        for j in columns:
            if cells[j].dtype.kind not in "iuf" or not isinstance(cells[j].dtype, np.dtype):
                cells[j] = cells[j].astype(object).map(str).where(cells[j].notna(), "")
        return cells

    def line(self, row: int) -> None:
        return None


@contextmanager
def _reading(path: str, kind: str) -> Iterator[None]:
    """Each library has errors of its own for a damaged file, and documents few of them."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).partition("\n")[0][:120]
        raise InputError(f"Cannot read {path} as {kind} ({cause}). Save it as CSV.") from None


def _extra(module: str, path: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"Reading {path} needs {module.partition('.')[0]}. "
            "Run pip install '.[tables]' in fwcli's folder, or save the table as CSV."
        ) from None


def read_npy(path: str, data: bytes) -> Typed:
    with _reading(path, "a NumPy array"):
        stream, npy = io.BytesIO(data), np.lib.format
        old = npy.read_magic(stream) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(stream)
        require(
            not dtype.hasobject and dtype.kind != "c",
            f"{path} holds Python objects or complex numbers. Save it as an array of floats.",
        )
        require(
            len(shape) == 1 or (len(shape) == 2 and not dtype.names),
            f"{path} has shape {shape}. Save it as (rows,) or (rows, columns).",
        )
        limits.check_shape(path, shape[0], len(dtype.names or ()) or math.prod(shape[1:]))
        limits.check_bytes(path, math.prod(shape) * dtype.itemsize)
        array = np.load(io.BytesIO(data), allow_pickle=False)
        frame = pd.DataFrame(array.astype(dtype.newbyteorder("="), copy=False))
        return Typed(list(dtype.names) if dtype.names else None, frame)


def read_parquet(path: str, data: bytes) -> Typed:
    parquet = _extra("pyarrow.parquet", path)
    with _reading(path, "Parquet"):
        file = parquet.ParquetFile(io.BytesIO(data))
        about = file.metadata
        limits.check_shape(path, about.num_rows, about.num_columns)
        groups = (about.row_group(i) for i in range(about.num_row_groups))
        limits.check_bytes(path, sum(group.total_byte_size for group in groups))
        batches, size = [], 0
        for batch in file.iter_batches():  # repeated text unpacks to more than the file states
            size += batch.nbytes
            limits.check_bytes(path, size)
            batches.append(batch)
        table = _extra("pyarrow", path).Table.from_batches(batches, file.schema_arrow)
        frame = table.to_pandas(ignore_metadata=True, integer_object_nulls=True)
        names = list(table.column_names)
        if names[-1] == "__index_level_0__":  # pandas's row names
            names, frame = ["", *names[:-1]], frame.iloc[:, np.roll(np.arange(len(names)), 1)]
        return Typed(names, frame)


def read_xlsx(path: str, data: bytes) -> Delimited:
    """The first sheet with anything in it, as text, so that titles are found the same way."""
    with _reading(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles that it drops
        members = zipfile.ZipFile(io.BytesIO(data)).infolist()
        require(
            any(member.filename.startswith("xl/") for member in members),
            f"{path} is a zip archive, not an .xlsx workbook. Unpack it, or save it as CSV.",
        )
        limits.check_bytes(path, sum(member.file_size for member in members))
        book = _extra("openpyxl", path).load_workbook(
            io.BytesIO(data), read_only=True, data_only=True
        )
        sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
        for sheet in sheets:
            if text := _sheet_text(path, sheet):
                if len(sheets) > 1:
                    logger.warning("%s has several sheets; '%s' is read.", path, sheet.title)
                return Delimited(path, text, separator=",")
    raise InputError(f"{path} is empty. Give a table with one observation in each row.")


def _sheet_text(path: str, sheet: Any) -> bytes:
    sheet.reset_dimensions()  # the stated size is often wrong
    rows: list[list[str]] = []
    width = size = 0
    for values in sheet.iter_rows(values_only=True):
        cells = [_cell_text(value) for value in values]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width, size = max(width, len(cells)), size + sum(map(len, cells))
        limits.check_shape(path, len(rows), width)
        limits.check_bytes(path, size)
    text = io.StringIO()
    csv.writer(text).writerows(row and row + [""] * (width - len(row)) for row in rows)
    return text.getvalue().encode() if width else b""


def _cell_text(value: object) -> str:
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    return "" if value is None else str(value)
