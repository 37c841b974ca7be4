"""The words and tables of report.html."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from fwcli.report.answer import Excerpt, answer
from fwcli.report.markup import Markup, table, tag
from fwcli.report.wording import notes, outcome_lines, rounded_up, warnings
from fwcli.runs.documents import yaml_text
from fwcli.runs.read import RunFiles

# Rows shown of a run sheet, which is printed from the page, and of other tables.
SHEET_ROWS = 1000
ROWS = 50
GAP = (
    "The influence function h(x) is the rate at which J changes as mass moves to x, and the gap is "
    "−min h. For convex J, it bounds how far J is above its minimum. "
)
KINDS = (
    "A proved gap holds over the whole domain. A searched gap uses the exact h, but the search "
    "could have missed a minimum. An estimated gap comes from a sampled or differenced h, and is "
    "not a bound."
)
FORMATS = {"objective": ".10g", "seconds": ".3g", "weight": ".6g"}


def outcome(run: RunFiles, gallery: Iterable[Markup]) -> Iterator[Markup]:
    """The answer, under a warning if the run did not converge; then what it rests on."""
    summary = run.summary
    if summary["error"]:
        yield tag("p", summary["error"], class_="error")
    elif summary["status"] != "converged":
        yield tag("p", "Status ", outcome_lines(summary)["status"], ".", class_="note")
    excerpts = answer(run.folder, summary, SHEET_ROWS, ROWS)
    yield tag("div", *(_excerpt(part) for part in excerpts if part.leading), class_="answer")
    yield from (tag("p", remark, class_="note") for remark in _remarks(run))
    yield tag("h2", "How far to trust it")
    yield table((), outcome_lines(summary).items())
    yield tag("p", GAP, KINDS, class_="aside")
    yield from gallery
    yield from (_excerpt(part) for part in excerpts if not part.leading)


def _excerpt(excerpt: Excerpt) -> Markup:
    cells = [table(excerpt.header, excerpt.rows)] if excerpt.rows else []
    rest = [tag("p", excerpt.rest, class_="aside")] if excerpt.rest else []
    return tag("section", tag("h2", excerpt.title), *cells, *rest)


def _remarks(run: RunFiles) -> list[str]:
    return [*(f"Warning: {text}" for text in warnings(run.folder)), *notes(run.summary)]


def particulars(run: RunFiles) -> Iterator[Markup]:
    summary = run.summary
    yield tag("h2", "To repeat this run")
    yield tag("p", "Save these settings as a file, and give it to ", tag("code", "fwcli run"), ".")
    yield tag("pre", yaml_text(run.config))
    rows = [(f"SHA-256 of {path}", digest) for path, digest in summary["inputs"].items()]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    yield table((), [*rows, ("versions", versions)])


def results(rows: Sequence[Mapping[str, Any]], runs: Mapping[str, RunFiles]) -> Iterator[Markup]:
    """A row for each run, then what went wrong and the notes, each once with whom it concerns."""
    columns = [name for name in rows[0] if any(_cell(name, row[name]) for row in rows)]
    yield tag("h2", "Results")
    yield table(columns, ([_cell(name, row[name]) for name in columns] for row in rows))
    remarks: dict[tuple[str, str], list[str]] = {}
    for label, run in runs.items():
        errors = [("error", run.summary["error"])] if run.summary["error"] else []
        for remark in (*errors, *(("note", note) for note in _remarks(run))):
            remarks.setdefault(remark, []).append(label)
    for (kind, text), labels in sorted(remarks.items()):
        whom = "Every run" if len(labels) == len(rows) > 1 else ", ".join(labels)
        yield tag("p", tag("strong", f"{whom}: "), text, class_=kind)
    yield tag("p", GAP, KINDS, class_="aside")


def _cell(column: str, value: Any) -> str:
    if isinstance(value, str):
        return value
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and column.endswith("gap"):
        return rounded_up(value)
    if isinstance(value, float):
        return format(value, FORMATS.get(column, ".10g"))
    return str(value)
