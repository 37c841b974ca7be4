"""What a run shows on the terminal: a progress bar, and the closing summary."""

from __future__ import annotations

import shlex
import sys
import textwrap
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fwcli.cli.layout import table
from fwcli.core.result import Row
from fwcli.registry.job import Job
from fwcli.report.answer import Excerpt, answer
from fwcli.report.wording import notes, outcome_lines, warnings
from fwcli.runs import folder as names

EXIT_STATUS = {"failed": 1, "interrupted": 130, "pending": 130}
# Rows of a run sheet and of other tables, and characters of a cell and a note, that fit a screen.
SHEET_ROWS = 32
ROWS = 12
LONGEST_CELL = 32
WIDTH = 100


@contextmanager
def progress_bar(job: Job) -> Iterator[Callable[[Row], None]]:
    """Iterations against their limit, with the objective and gap. Only on a terminal."""
    if not sys.stderr.isatty():
        yield lambda row: None
        return
    from tqdm import tqdm

    label = " ".join(job.config[group]["name"] for group in ("problem", "algo"))
    with tqdm(desc=label, total=job.stop.iterations, leave=False, miniters=0) as bar:

        def show(row: Row) -> None:
            residual = "gradient_norm" if "gradient_norm" in row else "gap"
            bar.set_postfix_str(f"J {row['objective']:.8g}, {residual} {row[residual]:.1e}", False)
            bar.update(row["iteration"] - bar.n)

        yield show


def closing_summary(folder: Path, summary: Mapping[str, Any]) -> str:
    """The answer, how far to trust it, and what else the user should know."""
    lines = outcome_lines(summary)
    lines["folder"] = str(folder)
    if summary["status"] == "interrupted":
        lines["go on with"] = resume_command(folder)
    if summary["status"] == "failed":
        saved = [name for name in (names.FAILED_MEASURE, names.LOG) if (folder / name).exists()]
        lines["see"] = " and ".join(saved)
    finished = summary["status"] not in EXIT_STATUS
    excerpts = answer(folder, summary, SHEET_ROWS, ROWS) if finished else []
    parts = [_shown(excerpt) for excerpt in excerpts if excerpt.leading]
    title = f"problem={summary['problem']} algo={summary['algo']}"
    remarks = [*remarked("Warning", warnings(folder)), *remarked("Note", notes(summary))]
    return "\n\n".join([*parts, "\n".join([title, table(list(lines.items())), *remarks])])


def remarked(kind: str, texts: Sequence[str]) -> list[str]:
    width = WIDTH if sys.stdout.isatty() else sys.maxsize  # a log is searched line by line
    return [textwrap.fill(f"{kind}: {_safe(t)}", width, subsequent_indent="  ") for t in texts]


def _shown(excerpt: Excerpt) -> str:
    rows = [list(map(_cell, row)) for row in (excerpt.header, *excerpt.rows) if row]
    return "\n".join(filter(None, [excerpt.title, table(rows), excerpt.rest]))


def _cell(text: str) -> str:
    return _safe(text if len(text) <= LONGEST_CELL else text[: LONGEST_CELL - 3] + "...")


def _safe(text: str) -> str:
    """Users' text cannot move the cursor."""
    return "".join(c if c.isprintable() else " " for c in text)


def resume_command(folder: Path) -> str:
    return f"fwcli resume {shlex.quote(str(folder))}"
