"""`fwcli run` and `fwcli resume`, for one job."""

from __future__ import annotations

import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fwcli.cli.keys import entries, interpolated
from fwcli.cli.overrides import Request
from fwcli.cli.study import single
from fwcli.cli.terminal import EXIT_STATUS, closing_summary, progress_bar
from fwcli.core.errors import require
from fwcli.core.parts import Stop
from fwcli.registry.schema import checked, field_types
from fwcli.runs import execute
from fwcli.runs.folder import LOG, REPORT, hold
from fwcli.runs.journal import journal
from fwcli.runs.manifest import FINISHED, amended, is_finished, read_summary
from fwcli.runs.read import read_config

logger = logging.getLogger("fwcli")

_NEXT_STEPS = {
    "converged": "To go on, lower stop.gap.",
    "budget": "To go on, raise the limit that it reached.",
    "stalled": "No limit stopped it; begin a new run with other settings and start=DIR/atoms.csv.",
}


def settled(config: Mapping[str, Any], sweep: bool = False) -> tuple[dict[str, Any], Path | None]:
    """The job's own settings, and the folder that the user has asked for."""
    values = dict(config)
    if "hydra" in config or interpolated(config):
        from fwcli.cli.composition import resolved  # composing takes as long as a small run

        values = resolved(config)
    section = values.pop("hydra", {"dirs": {}, "launcher": {}})
    dirs = section["dirs"]
    if not sweep and (dirs.get("sweep") or section["launcher"]):
        logger.warning("hydra.sweep.dir and the launcher have no effect without -m.")
    place = (dirs.get("sweep") if sweep else None) or dirs.get("run")
    return values, Path(place).expanduser() if place else None


def run(request: Request) -> int:
    config, place = settled(single(request.assignments))
    return _close(execute.begin(config, place, progress_bar))


def changes(request: Request, movable: bool = False) -> dict[str, Any]:
    """What `fwcli resume` may change: limits, plots and, if `movable`, where the files are."""
    config = single(request.assignments)
    for key, _, kind in entries(config):
        require(
            key[0] in ("stop", "plots") or (movable and kind.names_files),
            f"{'.'.join(key)} cannot change in the middle of a run; stop.* and plots can. "
            "For other settings, begin a new run with start=DIR/atoms.csv.",
        )
    Stop(**checked(config.get("stop", {}), field_types(Stop), "stop"))
    checked({"plots": config.get("plots", True)}, {"plots": bool}, "")
    return config


def resume(path: Path, request: Request) -> int:
    saved = read_config(path)
    config, _ = settled(amended(saved, changes(request, movable=True)))
    with hold(path) as folder:
        summary = read_summary(path)
        if summary is not None:
            _refuse_spent_limits(summary, config["stop"])
        if summary is not None and is_finished(summary, config["stop"]):
            execute.check_inputs({p: d for p, d in summary["inputs"].items() if Path(p).exists()})
            print(f"This run has ended. {_NEXT_STEPS[summary['status']]}")
            undrawn = config["plots"] and not (folder / REPORT).exists()
            return _close(execute.Outcome(path, summary, undrawn))
        return _close(execute.proceed(folder, config, progress_bar))


def _refuse_spent_limits(summary: Mapping[str, Any], limits: Mapping[str, Any]) -> None:
    for name in ("iterations", "objective_calls"):
        limit, spent = limits.get(name), summary.get(name) or 0
        require(
            limit is None or float(limit) >= spent,
            f"stop.{name} is {limit}, and this run has already used {spent}. "
            "A limit is a total for the whole run, so give a larger one.",
        )


def draw(folder: Path) -> None:
    """The numbers are safe by now, so a picture that fails is only a warning."""
    try:
        from fwcli.report.pages import report

        report(folder)
    except Exception as error:
        logger.warning("No plots were drawn (%s). Try `fwcli report`.", execute.cause(error))


def _close(outcome: execute.Outcome) -> int:
    summary = outcome.summary
    try:
        print(closing_summary(outcome.folder, summary), flush=True)
        if summary["error"]:
            print(f"fwcli: {summary['error']}", file=sys.stderr)
    finally:  # a closed pipe must not cost the folder its plots
        if outcome.plots and summary["status"] in FINISHED:
            with journal(outcome.folder / LOG):
                draw(outcome.folder)
    return EXIT_STATUS.get(summary["status"], 0)
