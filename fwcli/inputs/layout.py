"""Work out from its first lines how a text table is laid out: separator, title and header."""

import csv
import io
import logging
import re
from collections import Counter
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.header import UNIT, find_header, notes_above
from fwcli.inputs.records import COMMENT, NONE, SPACE, Record, records
from fwcli.inputs.spelling import (
    Comma,
    comma_meaning,
    is_number,
    maybe_grouped,
    mostly_numbers,
)

logger = logging.getLogger("fwcli")

# In order of preference: text may hold commas and spaces, but seldom tabs or semicolons.
SEPARATORS = ("\t", ";", "|", ",", NONE, SPACE)
SAMPLE_BYTES = 1 << 20  # holds a few rows of the widest table allowed
FOOTER_BYTES = 1 << 14  # a page of notes
SAMPLE_ROWS = 200  # well beyond any title
SAMPLE_CELLS = 20_000
TOTAL = re.compile(r"((grand )?totals?|sum)\b:?", re.I)
# Of the comments that open a file, only the last few could be its header or its first rows.
OPENING = re.compile(rb"(?:(?:#[^\n]*|\r?)\n)*+")
LAST_COMMENTS = 5


class Fit(NamedTuple):
    """How well a reading explains the sample, from the weightiest sign on; larger is better."""

    splits: bool
    mostly_numbers: bool
    named: float  # 1 with a name for each column, ½ with R's header, which is one name short
    regular: bool
    unbroken: bool  # no cell looks like the decimals of the one before


@dataclass(frozen=True)
class Layout:
    separator: str
    header: list[str] | None
    width: int
    numeric: list[int]  # the columns of numbers
    skipped: int  # lines above the first row of data
    comma: Comma
    fit: Fit
    counted: bool  # whether the first column counts the rows
    doubtful: bool  # whether a line above the header could be a row
    pointed: str | None  # a cell whose point could be for thousands


def without_footer(data: bytes) -> bytes:
    """The text without what look like comments and a row of totals at its end."""
    end = kept = len(data)
    while (start := data.rfind(b"\n", 0, end)) >= 0 and len(data) - start < FOOTER_BYTES:
        line = data[start + 1 : end].decode().strip()
        if TOTAL.match(line.removeprefix('"')):
            return data[: start + 1]
        if line.startswith(("```", "# ", "##")):
            kept = start + 1
        elif line.strip(",;|\t "):
            break
        end = start
    return data[:kept]


def rows_in_footer(path: str, body: bytes, footer: bytes, layout: Layout) -> bytes:
    """The footer up to its last row that only looks like a comment or a total."""
    lines = io.StringIO(footer.decode(), newline="").readlines()
    try:
        rows = list(records(lines, layout.separator))
    except csv.Error:
        return b""
    ends = [
        r.last for r in rows if r.is_comment and r.is_labelled_data(layout.numeric, layout.width)
    ]
    if rows and TOTAL.match(name := rows[0].cells[0].strip()):
        # "Total cholesterol" names a row, and so does a level that other rows have too.
        named = rf'\n"?{re.escape(name)}"?[,;|\t\r\n]'.encode()
        if layout.separator == NONE or TOTAL.fullmatch(name) and not re.search(named, body):
            logger.warning(
                "%s ends with a row of totals, which is left out. If it is data, rename it.", path
            )
            return b""
        logger.warning("%s: the last row, '%s', is read as data, not as totals.", path, name)
        ends.append(rows[0].last)
    return "".join(lines[: max(ends, default=0)]).encode()


def detect(path: str, data: bytes, separator: str | None = None) -> Layout:
    opening = OPENING.match(data)
    comments = opening[0].split(b"\n")[: -LAST_COMMENTS - 1] if opening else []
    best = _best(path, data[sum(map(len, comments)) + len(comments) :], separator)
    if comments and not best.skipped:  # they are rows, with names such as #A1
        best, comments = _best(path, data, separator), []
    best = replace(best, skipped=best.skipped + len(comments))
    if best.header is None:
        logger.warning("%s has no header, so line %d is read as data.", path, best.skipped + 1)
    elif best.doubtful or (best.width == 1 and best.skipped > 1):  # a title looks like a header
        logger.warning("%s: the data are taken to start at line %d.", path, best.skipped + 1)
    if best.pointed:
        logger.warning(
            "%s: the point in %s is read as a decimal point. If it marks thousands, take it out.",
            path,
            best.pointed,
        )
    return best


def _best(path: str, data: bytes, separator: str | None) -> Layout:
    sample = data[:SAMPLE_BYTES]
    if len(data) > SAMPLE_BYTES:
        sample = sample[: sample.rfind(b"\n") + 1]
        require(
            sample,
            f"{path} has a line of more than {SAMPLE_BYTES:,} bytes, and the limit is "
            f"{limits.MAX_COLUMNS:,} columns. Put one observation in each row.",
        )
    text = sample.decode()
    if declared := re.match(r'"?sep=(.)"?\s*?\n', text):  # Excel's own hint
        separator, text = declared[1], "\n" + text[declared.end() :]
    layouts, samples = {}, {}
    for mark in [separator] if separator else SEPARATORS:
        if separator or mark in text or mark == NONE or (mark == SPACE and "\t" in text):
            try:
                rows = list(islice(records(io.StringIO(text), mark), SAMPLE_ROWS))
            except csv.Error:  # a cell too long to be one
                continue
            require(rows, f"{path} is empty. Give a table with one observation in each row.")
            layouts[mark], samples[mark] = _read_as(rows, mark), rows
    if not layouts:
        raise InputError(f"{path} has a quote that is never closed, or is not a table. Check it.")
    best = max(layouts.values(), key=lambda layout: layout.fit)
    if best.separator == NONE and SPACE in layouts:
        cells = [row.cells[0].strip() for row in samples[NONE] if row.first > best.skipped]
        return _whole_or_split(path, best, layouts[SPACE], cells)
    return best


def _whole_or_split(path: str, whole: Layout, split: Layout, cells: list[str]) -> Layout:
    """Whether `1 150.5` is one number, with a space for thousands, or two. The header decides."""
    if not (cells and split.fit.splits and split.fit.mostly_numbers and split.fit.regular):
        return whole
    if split.fit.named == 1:
        return whole if any(map(UNIT.fullmatch, split.header or ())) else split
    if whole.header is not None and not (split.fit.named and split.counted):
        return whole
    require(
        not all(is_number(cell) for cell in cells if not COMMENT.match(cell)),
        f"{path}: '{cells[0]}' could be one number, with a space for thousands, or "
        f"{split.width} cells. Give each column a name in a header, or take out the spaces.",
    )
    return split


def _read_as(rows: list[Record], separator: str) -> Layout:
    rows = rows[: max(5, SAMPLE_CELLS // len(rows[-1].cells))]
    notes = notes_above(rows)
    doubtful = any(len(row.cells) == len(rows[notes].cells) for row in rows[:notes])
    rows = rows[notes:]
    body = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    body = body or [row for row in rows if any(map(is_number, row.cells))]
    widths = Counter(len(row.cells) for row in reversed(body or rows))
    width = widths.most_common(1)[0][0]
    body = [row for row in body if len(row.cells) == width]
    numeric = [j for j in range(width) if mostly_numbers(row.cells[j] for row in body)]
    at, header = find_header(rows, numeric, width, separator)
    data = rows[at + 1 :]
    named = 0.0
    if header is not None:
        named = 1 if len(header) >= width else 0.5
        named *= separator != NONE or "," not in header[0]
        header = [""] * (width - len(header)) + header
        width = len(header)
    cells = [cell for row in data for cell in row.cells]
    comma = comma_meaning(cells)
    if comma == "unclear" and separator == ";" and any("," in c and is_number(c) for c in cells):
        points = any("." in cell and is_number(cell) for cell in cells)
        comma = "unclear" if points else "decimal"
    regular = sum(len(row.cells) == width for row in data) / max(len(data), 1)
    explained = len(data) and sum(any(map(is_number, row.cells)) for row in data) / len(data)
    splits = width > 1 or separator == NONE
    # With no header, 9,05 is one number, but 7,9 is two.
    fragments = separator == "," and any(re.fullmatch(r"0\d+", cell) for cell in cells)
    fit = Fit(splits, explained >= 0.5, named, regular > 0.9, not fragments)
    skipped = data[0].first - 1 if data else rows[-1].last
    firsts = [row.cells[0] for row in data]
    counted = any(firsts == [str(n + one) for n in range(len(data))] for one in (0, 1))
    columns = ([row.cells[j] for row in data if j < len(row.cells)] for j in numeric)
    pointed = None if comma == "decimal" else next(filter(None, map(maybe_grouped, columns)), None)
    return Layout(
        separator, header, width, numeric, skipped, comma, fit, counted, doubtful, pointed
    )
