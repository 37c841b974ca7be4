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
from fwcli.runs import folder as names
from fwcli.runs.write import details

EXIT_STATUS = {"failed": 1, "interrupted": 130, "pending": 130}

_TRUST = {
    "proved": "a bound over the whole domain",
    "searched": "h is exact, but the search for its minimum could have missed one",
    "estimated": "h itself is estimated, so this is not a bound",
}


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
    lines = {"status": _status(summary)}
    if summary["objective"] is not None:
        lines["objective"] = f"{summary['objective']:.12g}"
        lines["gap"] = _gap(summary)
        lines["atoms"] = str(summary["atoms"])
        lines["work"] = (
            f"{summary['iterations']:,} iterations, {summary['objective_calls']:,} calls of J, "
            f"{summary['seconds_solve']:.2f} s"
        )
    lines |= detail_lines(details(summary))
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


def detail_lines(entries: Mapping[str, Any]) -> dict[str, str]:
    """Those entries that fit on a line."""
    shown = {name: _short(value) for name, value in entries.items() if value is not None}
    return {name.replace("_", " "): text for name, text in shown.items() if len(text) <= 100}


def _short(value: Any) -> str:
    if isinstance(value, list):
        return f"[{', '.join(map(_short, value))}]"
    if isinstance(value, Mapping):
        return ", ".join(f"{name} {_short(item)}" for name, item in value.items())
    return f"{value:.10g}" if isinstance(value, float) else str(value)


def _status(summary: Mapping[str, Any]) -> str:
    status, limits = summary["status"], summary["stop"]
    if status == "converged":
        residual = "gradient norm" if "gradient_norm" in summary else "gap"
        return f"converged: the {residual} is within stop.gap={limits['gap']:g}"
    if status == "stalled":
        return "stalled: it stopped improving before it reached stop.gap"
    if status == "budget":
        spent = {name: summary.get(name, summary["seconds_solve"]) for name in limits}
        shares = {n: spent[n] / v if v else 1 for n, v in limits.items() if v is not None}
        shares.pop("gap", None)
        name = max(shares, key=shares.__getitem__, default=None)
        limit = f"stop.{name}={limits[name]:g}" if name else "its budget"
        return f"budget: it reached {limit} without converging"
    return str(status)


def _gap(summary: Mapping[str, Any]) -> str:
    gap, kind = summary["gap"], summary["gap_kind"]
    if gap is None:
        return "not known"
    meaning = _TRUST[kind]
    if summary["convex"] and kind == "proved":
        meaning = f"{meaning}, so J is at most this far above its minimum"
    elif summary["convex"] and kind == "searched":
        meaning = "J is at most this far above its minimum, unless the search missed a dip in h"
    return f"{gap:.2e} ({kind}: {meaning})"
