"""A run as plain text: what the terminal shows, and what a result prints as."""

from __future__ import annotations

import sys
import textwrap
from collections.abc import Mapping

from fwcli.report.aligned import table
from fwcli.report.answer import Listing, answer
from fwcli.report.wording import (
    closing_lines,
    headline,
    is_complete,
    remarks,
    title,
)
from fwcli.runs.contents import Contents

# Rows of a run sheet and of other tables, and characters of a cell and a note, that fit a screen.
SHEET_ROWS = 32
ROWS = 12
LONGEST_CELL = 32
WIDTH = 100


def summary_text(run: Contents, more: Mapping[str, str] = {}, width: int = WIDTH) -> str:
    """The task and its answer, how far to trust it, and what else the user should know."""
    summary = run.summary
    opening = [title(summary), *filter(None, [headline(summary)])]
    listings = answer(run, SHEET_ROWS, ROWS) if is_complete(summary) else []
    lines = closing_lines(summary) | dict(more)
    closing = [
        " ".join(f"{group}={summary[group]}" for group in ("problem", "algo") if group in summary),
        table([(_safe(name), _safe(text)) for name, text in lines.items()]),
        *(wrapped(f"{kind}: {text}", width) for kind, text in remarks(run)),
    ]
    return "\n\n".join(
        [
            "\n".join(wrapped(text, width, "") for text in opening),
            *(_shown(listing, width) for listing in listings if listing.leading),
            "\n".join(filter(None, closing)),
        ]
    )


def screen_width() -> int:
    """A log is searched line by line, so only a terminal's lines are broken."""
    return WIDTH if sys.stdout.isatty() else sys.maxsize


def wrapped(text: str, width: int, indent: str = "  ") -> str:
    return textwrap.fill(_safe(text), width, subsequent_indent=indent)


def _shown(listing: Listing, width: int) -> str:
    rows = [list(map(_cell, row)) for row in (listing.header, *listing.rows) if row]
    parts = [wrapped(listing.title, width), table(rows), wrapped(listing.rest, width, "")]
    return "\n".join(filter(None, parts))


def _cell(text: str) -> str:
    return _safe(text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 3] + "...")


def _safe(text: object) -> str:
    """Users' text cannot move the cursor."""
    return "".join(c if c.isprintable() else " " for c in str(text))
