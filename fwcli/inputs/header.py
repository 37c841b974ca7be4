"""Which row of a text table is its header, among titles, notes, comments and units."""

import re
from itertools import chain, pairwise

from fwcli.inputs.records import SPACE, Record
from fwcli.inputs.spelling import is_missing, is_number

YEAR = re.compile(r"(19|20)\d\d")
SENTENCE = re.compile(r"[A-Z][a-z]+( [a-z]{3,})+")
UNIT = re.compile(r"\s*[(\[].*[)\]]\s*")


def notes_above(rows: list[Record]) -> int:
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


def find_header(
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
    if _is_decoration(lower) and not upper.is_comment:  # a padded title has one cell filled
        return lower.is_comment and upper.filled == 1 < lower.filled == len(upper.cells)
    words = [len(" ".join(row.cells).split()) for row in (upper, lower)]
    return (
        upper.is_comment
        or lower.first > upper.last + 1
        or upper.filled < lower.filled
        or len(upper.cells) > len(lower.cells)
        or (separator == SPACE and SENTENCE.fullmatch(" ".join(upper.cells)) is not None)
        or (upper.filled == 1 and words[0] > words[1])
    )
