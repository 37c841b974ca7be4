"""What a run shows on the terminal: a progress bar, and the closing summary."""

from __future__ import annotations

import shlex
import sys
from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any

from fwcli.core.result import Row
from fwcli.registry.job import Job
from fwcli.report import bar
from fwcli.report.text import screen_width, summary_text
from fwcli.runs import folder as names
from fwcli.runs.execute import silent
from fwcli.runs.read import Saved

EXIT_STATUS = {"failed": 1, "interrupted": 130, "pending": 130}


def progress_bar(job: Job) -> AbstractContextManager[Callable[[Row], None]]:
    return bar.progress_bar(job) if sys.stderr.isatty() else silent(job)


def closing_summary(folder: Path, summary: Mapping[str, Any]) -> str:
    """Of a run, or of a fit that was applied."""
    status = summary.get("status")
    lines = {} if status else {"tables": ", ".join(summary["tables"])}
    lines["folder"] = str(folder)
    if status == "interrupted":
        lines["go on with"] = resume_command(folder)
    if status == "failed":
        saved = [name for name in (names.FAILED_MEASURE, names.LOG) if (folder / name).exists()]
        lines["see"] = " and ".join(saved)
    return summary_text(Saved(folder, summary), lines, screen_width())


def resume_command(folder: Path) -> str:
    return f"fwcli resume {shlex.quote(str(folder))}"
