"""What a run shows on the terminal: a progress bar, and the closing summary."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from fwcli.cli.layout import table
from fwcli.core.result import Row
from fwcli.registry.job import Job
from fwcli.report.wording import outcome_lines
from fwcli.runs import folder as names

EXIT_STATUS = {"failed": 1, "interrupted": 130, "pending": 130}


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
    lines = outcome_lines(summary)
    lines["folder"] = str(folder)
    if summary["status"] == "interrupted":
        lines["go on with"] = resume_command(folder)
    if summary["status"] == "failed":
        saved = [name for name in (names.FAILED_MEASURE, names.LOG) if (folder / name).exists()]
        lines["see"] = " and ".join(saved)
    notes = [f"Note: {note}" for note in summary["notes"]]
    title = f"problem={summary['problem']} algo={summary['algo']}"
    return "\n".join([title, table(list(lines.items())), *notes])


def resume_command(folder: Path) -> str:
    return f"fwcli resume {shlex.quote(str(folder))}"
