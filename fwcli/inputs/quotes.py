"""A quote that opens a cell and is not closed in its line: a cell of several lines, or just text.

Taken for the first, an inch mark or a ditto mark swallows the rows down to the next one.
"""

from __future__ import annotations

import re

from fwcli.core.errors import require
from fwcli.inputs.spelling import is_number

# Programs that write these two seldom quote anything. With the others, quoting is the standard.
UNQUOTED = ("\t", "|")
QUOTED = (";", ",", " ")
_OTHER_BYTES = bytes(set(range(256)) - set(b'"\t\n'))


def with_lone_quotes_as_text(path: str, data: bytes) -> bytes:
    """Where a line with an open quote and its neighbours are rows alike, they are taken as rows."""
    if b'"' not in data or b'"' not in data.translate(None, _OTHER_BYTES).replace(b'""', b""):
        return data
    lines = data.decode().split("\n")
    filled = [at for at, line in enumerate(lines) if line.strip()]
    inside = False  # a cell of several lines
    for place, at in enumerate(filled):
        line = lines[at]
        odd = line.count('"') % 2 == 1
        if not inside and (odd or ('"' in line and "\t" in line)):
            near = [lines[other] for other in filled[max(place - 1, 0) : place + 2]]
            opened = [s for s in (*UNQUOTED, *QUOTED) if any(map(_is_open, _cells(line, s)))]
            separator = next((s for s in opened if _are_rows(near, s)), None)
            if separator in UNQUOTED:
                cells = _cells(line, separator)
                lines[at] = separator.join(_quoted(c) if _is_open(c) else c for c in cells)
                continue
            require(
                separator is None or not any('"' in lines[other] for other in filled[place + 1 :]),
                f"{path}, line {at + 1} opens a quote that a later line closes. That is either one "
                "cell of several lines, or rows with a lone quote in them. Put each row on one "
                'line, and write a lone quote as "" inside quotes.',
            )
            odd = odd and bool(opened)
        inside ^= odd
    return "\n".join(lines).encode()


def _cells(line: str, separator: str) -> list[str]:
    """A line's cells as written. Quotes hold a cell together only if they close at its end."""
    mark = re.escape(separator)
    quoted = rf'"(?:[^"\t]|"")*"(?={mark}|$)'
    return re.findall(rf"{mark}( *{quoted}|[^{mark}]*)", separator + line.removesuffix("\r"))


def _is_open(cell: str) -> bool:
    return cell.lstrip(" ").startswith('"') and not re.fullmatch(r' *"([^"]|"")*"', cell)


def _quoted(cell: str) -> str:
    return '"' + cell.replace('"', '""') + '"'


def _are_rows(lines: list[str], separator: str) -> bool:
    """Whether they have equally many cells and, unless tabs part them, a column of numbers."""
    rows = [_cells(line, separator) for line in lines]
    if len(rows[0]) < 2 or any(len(row) != len(rows[0]) for row in rows):
        return False
    return separator == "\t" or any(all(map(is_number, c)) for c in zip(*rows[-2:], strict=True))
