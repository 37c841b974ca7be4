"""The words and tables of report.html."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fwcli.report import text
from fwcli.report.answer import Listing, answer
from fwcli.report.markup import Markup, fragment, table, tag
from fwcli.report.wording import (
    closing_lines,
    finding_lines,
    headline,
    outcome_lines,
    remarks,
    rounded_up,
    title,
)
from fwcli.runs.contents import Contents
from fwcli.runs.documents import yaml_text
from fwcli.runs.read import RunFiles, Saved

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


def opening(run: Contents, sheet_rows: int, rows: int) -> Iterator[Markup]:
    """The answer, under a warning if the run did not converge; then what a reader should know."""
    summary = run.summary
    if summary.get("error"):
        yield tag("p", summary["error"], class_="error")
    elif summary.get("status", "converged") != "converged":
        yield tag("p", "Status ", outcome_lines(summary)["status"], ".", class_="note")
    if sentence := headline(summary):
        yield tag("p", sentence, class_="headline")
    leading = [listing for listing in answer(run, sheet_rows, rows) if listing.leading]
    yield tag("div", *map(_listing, leading), class_="answer")
    yield from (tag("p", remark, class_="note") for remark in _remarks(run))


def findings(run: Contents) -> Iterator[Markup]:
    """The problem's own entries, and the atoms if they did not lead."""
    if lines := finding_lines(run.summary):
        yield tag("h2", "In numbers")
        yield table((), lines.items())
    yield from (_listing(part) for part in answer(run, SHEET_ROWS, ROWS) if not part.leading)


def trust(run: Contents) -> Iterator[Markup]:
    if lines := outcome_lines(run.summary):
        yield tag("h2", "How far to trust it")
        yield table((), lines.items())
        yield tag("p", GAP, KINDS, class_="aside")


def card(run: Contents) -> str:
    """The terminal's summary, as a part of a notebook's page."""
    lines = table((), closing_lines(run.summary).items())
    return fragment(title(run.summary), [*opening(run, text.SHEET_ROWS, text.ROWS), lines])


def _listing(listing: Listing) -> Markup:
    cells = [table(listing.header, listing.rows)] if listing.rows else []
    rest = [tag("p", listing.rest, class_="aside")] if listing.rest else []
    return tag("section", tag("h2", listing.title), *cells, *rest)


def _remarks(run: Contents) -> list[str]:
    return [said if kind == "Note" else f"{kind}: {said}" for kind, said in remarks(run)]


def particulars(run: Contents) -> Iterator[Markup]:
    summary = run.summary
    if "status" not in summary:
        yield tag("p", f"Nothing was fitted to these rows. The fit is that of {summary['run']}.")
        return
    settings = yaml_text(run.config)
    advice = ["Save these settings as a file, and give it to ", tag("code", "fwcli run"), "."]
    if "python:" in settings:
        advice = ["This run was given objects from Python, which the settings only name."]
    rows = [("folder", "/".join(run.folder.absolute().parts[-2:]))] if run.folder else []
    rows += [(f"SHA-256 of {path}", digest) for path, digest in summary["inputs"].items()]
    versions = ", ".join(f"{name} {version}" for name, version in summary["versions"].items())
    yield tag(
        "details",
        tag("summary", "To repeat this run"),
        tag("p", *advice),
        tag("pre", settings),
        table((), [*rows, ("versions", versions)]),
    )


def results(rows: Sequence[Mapping[str, Any]], runs: Mapping[str, RunFiles]) -> Iterator[Markup]:
    """A row for each run, then what went wrong and the notes, each once with whom it concerns."""
    columns = [name for name in rows[0] if any(_cell(name, row[name]) for row in rows)]
    yield tag("h2", "Results")
    yield table(columns, ([_cell(name, row[name]) for name in columns] for row in rows))
    said: dict[tuple[str, str], list[str]] = {}
    for label, run in runs.items():
        errors = [("error", run.summary["error"])] if run.summary["error"] else []
        for remark in (
            *errors,
            *(("note", note) for note in _remarks(Saved(run.folder, run.summary))),
        ):
            said.setdefault(remark, []).append(label)
    for (kind, sentence), labels in sorted(said.items()):
        whom = "Every run" if len(labels) == len(rows) > 1 else ", ".join(labels)
        yield tag("p", tag("strong", f"{whom}: "), sentence, class_=kind)
    yield tag("p", GAP, KINDS, class_="aside")


def _cell(column: str, value: Any) -> str:
    import pandas as pd

    if isinstance(value, str):
        return value
    if pd.isna(value) is True:
        return ""
    if isinstance(value, float) and column.endswith("gap"):
        return rounded_up(value)
    if isinstance(value, float):
        return format(value, FORMATS.get(column, ".10g"))
    return str(value)
