"""`fwcli run -m` and `fwcli resume`, for a sweep."""

from __future__ import annotations

import functools
import os
import signal
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from fwcli.cli import job
from fwcli.cli.keys import entries
from fwcli.cli.layout import table, warnings_shown
from fwcli.cli.overrides import Request
from fwcli.cli.study import picked, planned
from fwcli.cli.terminal import EXIT_STATUS, progress_bar, resume_command
from fwcli.core.errors import InputError, RunError
from fwcli.runs import execute, sweep
from fwcli.runs import folder as names
from fwcli.runs.documents import sha256
from fwcli.runs.folder import claim, hold
from fwcli.runs.journal import journal, logger
from fwcli.runs.manifest import (
    FINISHED,
    Manifest,
    PlannedJob,
    amended,
    read_manifest,
    read_summary,
    write_manifest,
)
from fwcli.runs.signals import Interruption, on_request, saved_before_requeue

# The closing table is cut to this many rows; results.csv has them all.
ROWS_SHOWN = 40


def run(request: Request) -> int:
    plan = planned(request.assignments)
    launcher = plan[0].config.get("hydra", {}).get("launcher", {})
    _, place = job.settled(plan[0].config, sweep=True)
    jobs = [PlannedJob(p.varied, job.settled(_own(p.config), sweep=True)[0]) for p in plan]
    _refuse_if_all_are_wrong(jobs)
    files = {f for j in jobs for _, value, kind in entries(j.config) for f in kind.files(value)}
    asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    threads = max(1, int(asked)) if asked.isdigit() else 1
    manifest = Manifest(jobs, launcher, threads, {f: sha256(Path(f)) for f in sorted(files)})
    problems = {picked(entry.config, "problem").name for entry in jobs}
    family = f"{problems.pop()}-sweep" if len(problems) == 1 else "sweep"
    with claim(place, family) as folder:
        return _carry_out(folder.path, manifest)


def resume(path: Path, request: Request) -> int:
    changes = job.changes(request)
    launcher = changes.get("hydra", {}).get("launcher", {})
    with hold(path):
        manifest = read_manifest(path)
        launcher = launcher if "name" in launcher else manifest.launcher | launcher
        job.settled({"hydra": changes.get("hydra", {}) | {"launcher": launcher}}, sweep=True)
        execute.check_inputs(manifest.inputs)
        changes = amended(manifest.changes, _own(changes))
        return _carry_out(path, replace(manifest, launcher=launcher, changes=changes))


def _own(config: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in config.items() if name != "hydra"}


def _refuse_if_all_are_wrong(jobs: Sequence[PlannedJob]) -> None:
    """A slip that would fail every job, such as a missing file, is bad input and gets no folder."""
    errors = []
    for entry in jobs:
        try:
            with execute.opened(entry.config):
                return
        except InputError as error:
            errors.append(error)
        except Exception:  # not the settings' fault: the job will record it
            return
    raise errors[0]


def _carry_out(path: Path, manifest: Manifest) -> int:
    write_manifest(path, manifest)
    stop = path / sweep.STOP
    stop.unlink(missing_ok=True)
    todo = sweep.unfinished(path, manifest)
    sweep.gather(path, manifest)
    print(f"Running {len(todo)} of {len(manifest.jobs)} jobs in {path}", flush=True)

    def ask_to_stop() -> None:
        if stop.exists():
            raise KeyboardInterrupt
        stop.touch()
        print("Stopping: running jobs are saving. Ask again to leave now.", file=sys.stderr)

    trouble = None
    try:
        with on_request(ask_to_stop):
            _launch(path.absolute(), manifest, todo)
    except KeyboardInterrupt:
        stop.touch()
    except Exception as error:
        with journal(path / names.LOG):
            logger.info("The launcher failed", exc_info=True)
        trouble = execute.cause(error).strip().splitlines()[0]
    finally:
        rows = sweep.gather(path, manifest)
    print(_closing_summary(path, manifest, rows), flush=True)
    if stop.exists() and sweep.unfinished(path, manifest):
        print(f"Go on with: {resume_command(path)}")
        return EXIT_STATUS["interrupted"]
    statuses = {row["status"] for row in rows}
    plots = amended(manifest.jobs[0].config, manifest.changes).get("plots", True)
    if plots and statuses.intersection(FINISHED):
        job.draw(path)
    if trouble is not None:
        raise RunError(
            f"The launcher failed ({trouble}). See {path / names.LOG}; then {resume_command(path)}"
        )
    return min({EXIT_STATUS.get(status, 0) for status in statuses} - {0}, default=0)


def _launch(path: Path, manifest: Manifest, todo: Sequence[int]) -> None:
    """A worker that dies takes joblib's others with it, so find the job to blame and go on."""
    task = functools.partial(_work, path, os.getpid())
    if manifest.launcher.get("name", "basic") == "basic":
        for number in todo:  # Hydra's own loop would take longer over a job than a small job does
            task(number)
        return

    from fwcli.cli.composition import launch

    batches = [list(todo)] if todo else []
    while batches and not (path / sweep.STOP).exists():
        batch, touched = batches.pop(0), {n: _touched(path / str(n)) for n in todo}
        try:
            launch(task, batch, manifest.launcher, path)
        except BrokenExecutor:
            left = [n for n in sweep.unfinished(path, manifest) if n in batch]
            begun = [n for n in left if _touched(path / str(n)) != touched[n]]
            if len(batch) == 1 and not (path / sweep.STOP).exists():
                death = RunError("Its process died: it crashed, or was killed for want of memory.")
                (path / str(batch[0])).mkdir(exist_ok=True)
                with hold(path / str(batch[0])) as folder:
                    sweep.record_failure(folder, manifest.jobs[batch[0]].config, death)
            elif begun:
                batches += [[n] for n in begun]
                batches += filter(None, [[n for n in left if n not in begun]])
            else:
                raise


def _touched(folder: Path) -> int | None:
    return folder.stat().st_mtime_ns if folder.exists() else None


def _work(path: Path, parent: int, number: int) -> None:
    """What a launcher calls, in this process or in a worker."""
    if (path / sweep.STOP).exists():
        return
    if os.getpid() == parent:
        with on_request(Interruption().request) as requests:
            sweep.run_job(path, number, progress_bar)
        if requests:
            raise KeyboardInterrupt  # the request was for the whole sweep
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # between jobs, Ctrl-C is for the parent
        with warnings_shown(), saved_before_requeue():
            sweep.run_job(path, number)
    if (summary := read_summary(path / str(number))) and not (path / sweep.STOP).exists():
        print(f"job {number}: {summary['status']}", file=sys.stderr, flush=True)


def _closing_summary(path: Path, manifest: Manifest, rows: Sequence[Mapping[str, Any]]) -> str:
    columns = ["job", *manifest.varied, "status", "objective", "gap", "gap_kind", "seconds"]
    formats = {"objective": ".10g", "gap": ".2e", "seconds": ".2f"}
    cells = [
        ["" if row[name] is None else format(row[name], formats.get(name, "")) for name in columns]
        for row in rows[:ROWS_SHOWN]
    ]
    lines = [table([columns, *cells]), *(["  ..."] if len(rows) > ROWS_SHOWN else [])]
    causes: dict[str, list[str]] = {}
    for row in rows:
        if row["error"]:
            causes.setdefault(row["error"], []).append(str(row["job"]))
    lines += [f"job {', '.join(jobs)} failed: {cause}" for cause, jobs in causes.items()]
    counts = Counter(row["status"] for row in rows)
    lines.append(", ".join(f"{count} {status}" for status, count in counts.items()))
    lines.append(f"folder  {path}")
    return "\n".join(lines)
