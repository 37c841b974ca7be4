"""Spreadsheets. A sheet is read as text, so that its title and header are found the same way."""

from __future__ import annotations

import csv
import datetime
import io
import logging
import warnings
import zipfile
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.binary import extra
from fwcli.inputs.delimited import Delimited
from fwcli.inputs.unpack import chosen, reading

logger = logging.getLogger("fwcli")

STYLES = "xl/styles.xml"


def reader(members: Sequence[str]) -> Callable[[str, bytes, str | None], Delimited] | None:
    """The reader for a zip archive of these files, if they make up a workbook."""
    if "xl/workbook.bin" in members or {"mimetype", "content.xml"} <= set(members):
        return _refuse
    office = "[Content_Types].xml" in members or any(name.startswith("xl/") for name in members)
    return read_xlsx if office else None


def _refuse(path: str, data: bytes, sheet: str | None) -> Delimited:
    """Their reader lays out a whole sheet before its size can be checked."""
    raise InputError(f"{path} is an .xlsb or OpenDocument file. Save it as .xlsx or CSV.")


def read_xlsx(path: str, data: bytes, sheet: str | None) -> Delimited:
    with reading(path, "an Excel workbook"), warnings.catch_warnings():
        warnings.simplefilter("ignore")  # openpyxl warns of styles that it drops
        book = extra("openpyxl", path).load_workbook(
            _with_styles(data), read_only=True, data_only=True
        )

        def rows(name: str) -> Any:
            book[name].reset_dimensions()  # the stated size is often wrong
            return book[name].iter_rows(values_only=True)

        visible = {page.title: page.sheet_state == "visible" for page in book.worksheets}
        return _table(path, visible, rows, sheet)


def _with_styles(data: bytes) -> io.BytesIO:
    """Only its style tells a date from a number, and openpyxl looks for styles in one place."""
    stream = io.BytesIO(data)
    names = zipfile.ZipFile(stream).namelist()
    for name in [n for n in names if n.lower().endswith("styles.xml") and STYLES not in names][:1]:
        with zipfile.ZipFile(stream, "a") as archive:
            archive.writestr(STYLES, archive.read(name))
    return stream


def read_xls(path: str, data: bytes, sheet: str | None) -> Delimited:
    calamine = extra("python_calamine", path)
    with reading(path, "an .xls workbook; it may be another Office file, or have a password"):
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(data))

        def rows(name: str) -> Any:
            cells = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
            return ([_whole(value) for value in row] for row in cells)

        shown = calamine.SheetVisibleEnum.Visible
        return _table(path, {s.name: s.visible == shown for s in book.sheets_metadata}, rows, sheet)


def _whole(value: object) -> object:
    """The format has only floats, but an id of 7 is not written back as 7.0."""
    return (
        int(value) if isinstance(value, float) and value % 1 == 0 and abs(value) < 1e15 else value
    )


def _table(
    path: str,
    visible: dict[str, bool],
    rows: Callable[[str], Iterable[Sequence[object]]],
    sheet: str | None,
) -> Delimited:
    """The sheet asked for, or else the first visible one with anything in it."""
    shown = [name for name in visible if visible[name]]
    if sheet is not None:
        name = sheet if sheet in visible else chosen(path, "sheet", shown, sheet)
        text = _text(path, rows(name))
        require(text, f"{path}: sheet '{name}' is empty. Its sheets are {', '.join(shown)}.")
        return Delimited(path, text, separator=",")
    for name in shown:
        if text := _text(path, rows(name)):
            if len(shown) > 1:
                advice = f"'{name}' is read. Set problem.sheet for another"
                logger.warning("%s has several sheets, %s; %s.", path, shown, advice)
            return Delimited(path, text, separator=",")
    raise InputError(f"{path} is empty. Give a table with one observation in each row.")


def _text(path: str, sheet: Iterable[Sequence[object]]) -> bytes:
    rows: list[list[str]] = []
    width = size = 0
    for values in sheet:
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
