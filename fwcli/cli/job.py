"""`fwcli run` and `fwcli resume`, for one job."""

from __future__ import annotations

import logging
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from fwcli.cli import section
from fwcli.cli.hosting import RunHost
from fwcli.cli.keys import setting
from fwcli.cli.overrides import Request
from fwcli.cli.plan import Plan, planning
from fwcli.cli.startup import uncollected
from fwcli.cli.terminal import EXIT_STATUS, closing_summary, progress_bar
from fwcli.core.errors import require
from fwcli.core.parts import Stop
from fwcli.registry.schema import checked, field_types
from fwcli.report.painter import Painter, painter
from fwcli.report.wording import is_complete
from fwcli.runs import execute
from fwcli.runs.folder import CONFIG, LOG, REPORT, hold, is_claimed
from fwcli.runs.journal import journal
from fwcli.runs.manifest import is_finished, read_summary
from fwcli.runs.read import read_config

logger = logging.getLogger("fwcli")

_NEXT_STEPS = {
    "converged": "To go on, lower stop.gap.",
    "budget": "To go on, raise the limit that it reached.",
    "stalled": "No limit stopped it; begin a new run with other settings and start=DIR/atoms.csv.",
}


def run(plan: Plan) -> int:
    draft = plan.single()
    cfg = draft.whole()
    choices = cfg.hydra.runtime.choices
    elsewhere = section.raw(cfg, "sweep")["dir"] and not section.raw(cfg, "run")["dir"]
    if elsewhere or {choices["hydra/launcher"], choices["hydra/sweeper"]} != {"basic"}:
        logger.warning("hydra.sweep.dir, the launcher and the sweeper have no effect without -m.")
    config = draft.finished()
    with painter(bool(config.get("plots", True))) as early:
        return close(execute.begin(config, RunHost(cfg), progress_bar, early.begin), early)


def refuse_other_changes(plan: Plan, movable: bool = False) -> None:
    """`fwcli resume` may change limits, plots and, if `movable`, where files and services are."""
    advice = "For other settings, begin a new run with start=DIR/atoms.csv."
    for entry in plan.composer.typed:
        if entry.key[1:2] in (("run",), ("sweep",), ("sweeper",), ("output_subdir",)):
            logger.warning("%s has no effect on a run that has begun.", entry.name)
    for entry in plan.changes():
        kind = setting(entry.key)
        moved = movable and (kind.names_files or kind.metadata.get("service"))
        require(
            entry.key[0] in ("stop", "plots") or moved,
            f"{entry.name} cannot change in the middle of a run; stop.* and plots can. {advice}",
        )


def with_limits_checked(config: Mapping[str, Any]) -> dict[str, Any]:
    limits = checked(config.get("stop", {}), field_types(Stop), "stop")
    Stop(**limits)
    checked({"plots": config.get("plots", True)}, {"plots": bool}, "")
    return {**config, "stop": limits}


def resume(path: Path, request: Request) -> int:
    saved = read_config(path)
    require(is_claimed(path), f"{path} holds no run. To begin one: fwcli run {path / CONFIG}")
    with planning(request, saved.get("hydra", {})) as plan, hold(path) as folder:
        refuse_other_changes(plan, movable=True)
        draft = plan.amended(saved)
        config = with_limits_checked(draft.finished())
        summary = read_summary(path)
        if summary is not None:
            _refuse_spent_limits(summary, config["stop"])
        if summary is not None and is_finished(summary, config["stop"]):
            execute.check_inputs({p: d for p, d in summary["inputs"].items() if Path(p).exists()})
            print(f"This run has ended. {_NEXT_STEPS[summary['status']]}")
            undrawn = config["plots"] and not (folder / REPORT).exists()
            return close(execute.Outcome(path, summary, undrawn))
        cfg = draft.whole()
        cfg.hydra.output_subdir = None  # that record is of the run's beginning
        return close(RunHost(cfg).run(folder, lambda f: execute.proceed(f, config, progress_bar)))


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
        with uncollected():
            from fwcli.report.pages import report

        report(folder)
    except Exception as error:
        logger.warning("No plots were drawn (%s). Try `fwcli report`.", execute.cause(error))


def close(outcome: execute.Outcome, early: Painter | None = None) -> int:
    summary = outcome.summary
    try:
        print(closing_summary(outcome.folder, summary), flush=True)
        if summary.get("error"):
            print(f"fwcli: {summary['error']}", file=sys.stderr)
    finally:  # a closed pipe must not cost the folder its plots
        if outcome.plots and is_complete(summary) and not (early and early.finish(outcome.folder)):
            with journal(outcome.folder / LOG):
                draw(outcome.folder)
    return EXIT_STATUS.get(summary.get("status", ""), 0)
