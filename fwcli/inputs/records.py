"""The rows of a text table, before it is known which of them are data."""

import csv
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

from fwcli.inputs.spelling import is_missing, is_number

SPACE = " "  # any run of spaces and tabs
NONE = "\x1f"  # one column: the ASCII unit separator, which no one types
# A Markdown fence counts as a comment; a spreadsheet's #N/A or #DIV/0! and an id such as #1 do not.
COMMENT = re.compile(r"```|#(?!N/A|[A-Z/0]+[!?]|\d)")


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
