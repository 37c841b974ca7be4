"""Work out from its first lines how a text table is laid out: separator, title and header."""

import csv
import io
import logging
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice, pairwise
from typing import NamedTuple

from fwcli.core.errors import InputError, require
from fwcli.inputs import limits
from fwcli.inputs.spelling import (
    Comma,
    comma_meaning,
    is_missing,
    is_number,
    maybe_grouped,
    mostly_numbers,
)

logger = logging.getLogger("fwcli")

SPACE = " "  # any run of spaces and tabs
NONE = "\x1f"  # one column: the ASCII unit separator, which no one types
# In order of preference: text may hold commas and spaces, but seldom tabs or semicolons.
SEPARATORS = ("\t", ";", "|", ",", NONE, SPACE)
SAMPLE_BYTES = 1 << 20  # holds a few rows of the widest table allowed
FOOTER_BYTES = 1 << 14  # a page of notes
SAMPLE_ROWS = 200  # well beyond any title
SAMPLE_CELLS = 20_000
# A Markdown fence counts as a comment; a spreadsheet's #N/A or #DIV/0! and an id such as #1 do not.
COMMENT = re.compile(r"```|#(?!N/A|[A-Z/0]+[!?]|\d)")
YEAR = re.compile(r"(19|20)\d\d")
SENTENCE = re.compile(r"[A-Z][a-z]+( [a-z]{3,})+")
TOTAL = re.compile(r"((grand )?totals?|sum)\b:?", re.I)
UNIT = re.compile(r"\s*[(\[].*[)\]]\s*")
# Of the comments that open a file, only the last few could be its header or its first rows.
OPENING = re.compile(rb"(?:(?:#[^\n]*|\r?)\n)*+")
LAST_COMMENTS = 5


@dataclass(frozen=True)
class Record:
    """A row of cells, and the lines that it spans, counted from 1."""

    cells: list[str]
    first: int
    last: int

    @property
    def filled(self) -> int:
        return sum(bool(cell.strip()) for cell in self.cells)

    @property
    def is_comment(self) -> bool:
        return COMMENT.match(self.cells[0]) is not None

    def is_labelled_data(self, numeric: list[int], width: int) -> bool:
        """Whether the row fits the table, so that a # before it is part of a name such as #A1."""
        if len(self.cells) != width or not self.cells[0].strip("#") or 0 in numeric:
            return False
        cells = [self.cells[j] for j in numeric]
        return any(map(is_number, cells)) or (any(cells) and all(map(is_missing, cells)))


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


def records(lines: Iterable[str], separator: str) -> Iterator[Record]:
    """The rows that hold anything."""
    if separator == SPACE:
        lines = (line.replace("\t", " ").strip() + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    last = 0
    for cells in reader:
        record = Record(cells, last + 1, reader.line_num)
        last = record.last
        if record.filled or cells == [""]:  # a lone "" is how programs write one empty cell
            yield record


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
    notes = _notes_above(rows)
    doubtful = any(len(row.cells) == len(rows[notes].cells) for row in rows[:notes])
    rows = rows[notes:]
    body = [row for row in rows if not row.is_comment and any(map(is_number, row.cells))]
    body = body or [row for row in rows if any(map(is_number, row.cells))]
    widths = Counter(len(row.cells) for row in reversed(body or rows))
    width = widths.most_common(1)[0][0]
    body = [row for row in body if len(row.cells) == width]
    numeric = [j for j in range(width) if mostly_numbers(row.cells[j] for row in body)]
    at, header = _find_header(rows, numeric, width, separator)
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


def _notes_above(rows: list[Record]) -> int:
    """The number of rows above the header, if some are notes that look like data: `Samples, 30`."""
    seen, widest = False, 0  # whether there is such a note; the most names in a row before it
    for at, (row, below) in enumerate(pairwise(rows)):
        words = [cell for cell in row.cells if not is_missing(cell)]
        if row.is_comment or not words:
            continue
        if is_number(words[0]):
            break
        if any(map(is_number, words)):
            seen = True
            continue
        above_numbers = [a for a, b in zip(row.cells, below.cells, strict=False) if is_number(b)]
        if above_numbers and len(words) >= below.filled and not any(map(is_missing, above_numbers)):
            if seen:
                return at if len(words) > widest and not _is_decoration(row) else 0
            widest = max(widest, len(words))
    return 0


def _find_header(
    rows: list[Record], numeric: list[int], width: int, separator: str
) -> tuple[int, list[str] | None]:
    """The position of the last row above the data, and the header's cells if there is one."""
    if not numeric:
        return 0, rows[0].cells
    if _is_numbered_header(rows, width):
        return 0, rows[0].cells
    plain = (i for i, row in enumerate(rows) if _is_data(row, numeric, width))
    labelled = (i for i, row in enumerate(rows) if row.is_labelled_data(numeric, width))
    start = next(chain(plain, labelled), 1)
    found: tuple[int, list[str]] | None = None
    # Names that start with # count from the first row up, but never across a header.
    while start and start < len(rows) and rows[start - 1].is_labelled_data(numeric, width):
        start -= 1
    for at, row in enumerate(rows[:start]):
        cells = _header_cells(row, rows[start:], numeric, width, separator)
        if cells is not None and (found is None or _is_title(rows[found[0]], row, separator)):
            found = at, cells
    if found is not None:
        at, cells = found
        for row in rows[at + 1 : start]:
            if row.is_labelled_data(numeric, width) or not _is_decoration(row):
                break
            at += 1
        return at, cells
    # A damaged first row is still data: the error must name it.
    while start and len(rows[start - 1].cells) == width and _has_number(rows[start - 1], numeric):
        start -= 1
    return start - 1, None


def _is_numbered_header(rows: list[Record], width: int) -> bool:
    """Whether the first row's numbers are names: years, or pandas's 0, 1, 2, …"""
    top, below = rows[0].cells, [cell for row in rows[1:] for cell in row.cells]
    if len(top) != width or width == 1 or not below:
        return False
    numbers = [cell.strip() for cell in top if is_number(cell)]
    if numbers and all(map(YEAR.fullmatch, numbers)):
        return not any(map(YEAR.fullmatch, below)) and any(map(is_number, rows[1].cells))
    if numbers != [str(j) for j in range(width - (top[0] == ""))]:
        return False
    return top[0] == "" or all("." in cell for cell in below)


def _is_data(row: Record, numeric: list[int], width: int) -> bool:
    if row.is_comment or len(row.cells) != width:
        return False
    cells = [row.cells[j] for j in numeric]
    if not all(is_number(cell) or is_missing(cell) for cell in cells):
        return False
    return row.filled != 1 or any(map(str.strip, cells))  # a lone text is a padded title


def _has_number(row: Record, numeric: list[int]) -> bool:
    return not row.is_comment and any(
        is_number(row.cells[j]) for j in numeric if j < len(row.cells)
    )


def _is_decoration(row: Record) -> bool:
    """Whether a row below the header is a comment, a rule, or units in brackets."""
    marks = (re.fullmatch(r"[-=+:\s]*", cell) or UNIT.fullmatch(cell) for cell in row.cells)
    levels = all(len(cell.strip()) < 2 for cell in row.cells)  # such as − and +
    return row.is_comment or (all(marks) and not levels)


def _header_cells(
    row: Record, data: list[Record], numeric: list[int], width: int, separator: str
) -> list[str] | None:
    """The row's cells if they could name the columns."""
    cells = list(row.cells)
    if row.is_comment and (cells[0][1:].strip() or separator == SPACE):  # as numpy.savetxt writes
        cells[0] = cells[0].lstrip("#")
        if separator == SPACE and not cells[0]:
            del cells[0]
    if len(cells) == width - 1 and not any("".join(other.cells[width - 1 :]) for other in data):
        cells.append("")  # only the rows of data end with a separator
    if len(cells) == width - 1 and cells and not any(map(is_number, cells)):
        # R leaves the row names without a heading. They are distinct, and never fractions.
        first = [other.cells[0] for other in data]
        named = len(set(first)) == len(first) and not any(is_number(c) and "." in c for c in first)
        counted = not any(map(is_number, first)) or all(map(str.isdecimal, first))
        if named and counted and (separator != "," or width > 2 or _not_fractions(data)):
            return cells
    if len(cells) < width or (len(cells) > width and separator == SPACE and width == 1):
        return None
    names = [cells[j] for j in numeric if j > 0 or cells[j].strip()]
    if not any(name.strip() and not is_number(name) for name in names):
        return None
    return None if _has_number(row, numeric) else cells


def _not_fractions(data: list[Record]) -> bool:
    """Whether rows such as 1,25 cannot be single numbers with a decimal comma."""
    return not all(is_number(",".join(row.cells)) for row in data)


def _is_title(upper: Record, lower: Record, separator: str) -> bool:
    """Of two rows that could be the header, whether the upper one is only a title."""
    if _is_decoration(lower) and not upper.is_comment:
        return False
    words = [len(" ".join(row.cells).split()) for row in (upper, lower)]
    return (
        upper.is_comment
        or lower.first > upper.last + 1
        or upper.filled < lower.filled
        or len(upper.cells) > len(lower.cells)
        or (separator == SPACE and SENTENCE.fullmatch(" ".join(upper.cells)) is not None)
        or (upper.filled == 1 and words[0] > words[1])
    )
