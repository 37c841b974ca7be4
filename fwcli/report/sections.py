"""The words and tables of report.html."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from fwcli.report.markup import Markup, table, tag
from fwcli.report.wording import outcome_lines
from fwcli.runs import folder as names
from fwcli.runs.documents import yaml_text
from fwcli.runs.read import RunFiles

ATOMS_SHOWN = 50
COORDINATES_SHOWN = 12
GAP = (
    "The influence function h(x) is the rate at which J changes as mass moves to x, and the gap is "
    "−min h. For convex J, it bounds how far J is above its minimum. "
)
KINDS = (
    "A proved gap holds over the whole domain. A searched gap uses the exact h, but the search "
    "could have missed a minimum. An estimated gap comes from a sampled or differenced h, and is "
    "not a bound."
)
FORMATS = {"objective": ".10g", "gap": ".2e", "seconds": ".3g", "weight": ".6g"}


def outcome(run: RunFiles) -> Iterator[Markup]:
    summary = run.summary
    yield table((), outcome_lines(summary).items())
    if summary["error"]:
        yield tag("p", summary["error"], class_="error")
    yield from (tag("p", note, class_="note") for note in summary["notes"])
    yield tag("p", GAP, KINDS, class_="aside")


def particulars(run: RunFiles) -> Iterator[Markup]:
    if run.atoms is not None:
        heaviest = run.atoms.nlargest(ATOMS_SHOWN, "weight").sort_index()
        shown = heaviest[[*heaviest.columns[:-1][:COORDINATES_SHOWN], "weight"]]
        yield tag("h2", "Atoms")
        if shown.shape != run.atoms.shape:
            part = f"The {len(shown)} heaviest atoms, in {shown.shape[1] - 1} coordinates."
            yield tag("p", f"{part} {names.ATOMS} has all.", class_="aside")
        yield table(list(shown), ([f"{v:.7g}" for v in row] for row in shown.to_numpy(float)))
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
        for remark in (*errors, *(("note", note) for note in run.summary["notes"])):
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
    if isinstance(value, float):
        return format(value, FORMATS.get(column, ".10g"))
    return str(value)
