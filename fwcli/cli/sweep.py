"""`fwcli run -m` and `fwcli resume`, for a sweep."""

from __future__ import annotations

import functools
import math
import os
import signal
import sys
from collections import Counter
from collections.abc import Mapping, Sequence
from concurrent.futures import BrokenExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from fwcli.cli import job, section
from fwcli.cli.hosting import SweepHost, final_objective
from fwcli.cli.keys import entries
from fwcli.cli.layout import table, warnings_shown
from fwcli.cli.overrides import Override, Request
from fwcli.cli.plan import Plan, planned, planning
from fwcli.cli.settings import picked
from fwcli.cli.terminal import EXIT_STATUS, progress_bar, resume_command
from fwcli.core.errors import InputError, RunError, require
from fwcli.inputs.functions import digests
from fwcli.registry.catalogue import own_folders
from fwcli.report.wording import rounded_up
from fwcli.runs import execute, sweep
from fwcli.runs import folder as names
from fwcli.runs.folder import STOP, claim, claim_job, hold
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


def run(plan: Plan) -> int:
    drafts = [plan.trial(())] if plan.has_sweeper else plan.grid()
    jobs = [] if plan.has_sweeper else planned(drafts)
    cfg = drafts[0].whole()
    host, place = SweepHost(cfg), _place(plan, cfg)
    _refuse_if_all_are_wrong(jobs)
    asked = os.environ.get("OPENBLAS_NUM_THREADS") or os.environ.get("OMP_NUM_THREADS") or ""
    threads = max(1, int(asked)) if asked.isdigit() else 1
    manifest = Manifest(jobs, threads=threads, inputs=_inputs(jobs), **_remembered(cfg))
    problems = {picked(draft.values, "problem").name for draft in drafts}
    family = f"{problems.pop()}-sweep" if len(problems) == 1 else "sweep"
    with claim(place, family, manifest.subfolders) as folder:
        running = _Sweep(folder.path, manifest, host)
        return running.carry_out(plan if plan.has_sweeper else None)


def resume(path: Path, request: Request) -> int:
    read_manifest(path)  # before the lock is made: this sweep.yaml may be the user's own
    with hold(path):
        manifest = read_manifest(path)
        settings = dict(manifest.launcher)
        before = Override(("hydra/launcher",), settings.pop("name", "basic"))
        restored = amended({"launcher": settings}, manifest.hydra)
        if any(entry.key == before.key for entry in request.overrides):
            del restored["launcher"]
        else:
            request = replace(request, overrides=[*request.overrides, before])
        with planning(request, restored) as plan:
            job.refuse_other_changes(plan)
            draft = plan.amended(manifest.jobs[0].config)
            config, cfg = job.with_limits_checked(draft.finished()), draft.whole()
            execute.check_inputs(manifest.inputs)
            limits = {n: v for n, v in config["stop"].items() if ("stop", n) in draft.assigned}
            changes = {"stop": limits} | {n: config[n] for n in ["plots"] if (n,) in draft.assigned}
            changes = amended(manifest.changes, changes)
            manifest = replace(manifest, changes=changes, **_remembered(cfg))
            return _Sweep(path, manifest, SweepHost(cfg)).carry_out()


def _place(plan: Plan, cfg: DictConfig) -> Path | None:
    typed = section.whole(cfg, {}, [entry.word for entry in plan.typed])
    place = section.folder(typed, "sweep") or section.folder(typed, "run")
    require(
        not (plan.has_sweeper and place and place.is_dir() and os.listdir(place)),
        f"{place} is not empty, and a sweeper writes files of its own. Choose a new folder.",
    )
    return place


def _remembered(cfg: DictConfig) -> dict[str, Any]:
    """What the manifest keeps of Hydra's section."""
    launcher = {k: v for k, v in section.kept(cfg, "launcher").items() if k != "_target_"}
    parts: dict[str, Any] = {"launcher": launcher, "callbacks": section.kept(cfg, "callbacks")}
    parts |= section.surroundings(cfg) | {"searchpath": [str(f) for f in own_folders()]}
    return {
        "launcher": {"name": cfg.hydra.runtime.choices["hydra/launcher"]},
        "hydra": {name: part for name, part in parts.items() if part},
    }


def _inputs(jobs: Sequence[PlannedJob]) -> dict[str, str]:
    files = {f for j in jobs for _, value, kind in entries(j.config) for f in kind.files(value)}
    return {path: digest for file in sorted(files) for path, digest in digests(file).items()}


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
    if errors:
        raise errors[0]


class _Sweep:
    def __init__(self, path: Path, manifest: Manifest, host: SweepHost) -> None:
        self.path, self.manifest, self.host = path, manifest, host
        self.stop = path / STOP

    def carry_out(self, search: Plan | None = None) -> int:
        """Run the unfinished jobs, or those that the plan's sweeper asks for."""
        path, trouble = self.path, None
        self.stop.unlink(missing_ok=True)
        todo = [] if search else self._enlist(self.manifest)
        count = "a sweeper's" if search else f"{len(todo)} of {len(self.manifest.jobs)}"
        print(f"Running {count} jobs in {path}", flush=True)
        try:
            with on_request(self._ask_to_stop), self.host.running(path):
                self._search(search) if search else self._launch(todo)
        except KeyboardInterrupt:
            self.stop.touch()
        except Exception as error:
            trouble = execute.cause(error).strip().splitlines()[0]
            if not self.manifest.jobs:
                refusal = f"The sweeper refuses its settings. {trouble}"
                raise error if isinstance(error, InputError) else InputError(refusal) from None
            with journal(path / names.LOG):
                logger.info("The launcher failed", exc_info=True)
        if not self.manifest.jobs:
            require(self.stop.exists(), "The sweeper asked for no job. Check hydra.sweeper.")
            return EXIT_STATUS["interrupted"]
        rows = sweep.gather(path, self.manifest)
        best = _best(rows, self.host.maximises) if search else None
        print(_closing_summary(path, self.manifest, rows, best), flush=True)
        if self.stop.exists() and (search or sweep.unfinished(path, self.manifest)):
            print(f"Go on with: {resume_command(path)}")
            return EXIT_STATUS["interrupted"]
        statuses = {row["status"] for row in rows}
        plots = amended(self.manifest.jobs[0].config, self.manifest.changes).get("plots", True)
        if plots and statuses.intersection(FINISHED):
            job.draw(path)
        if trouble is not None:
            advice = f"See {path / names.LOG}; then {resume_command(path)}"
            raise RunError(f"The launcher failed ({trouble}). {advice}")
        return min({EXIT_STATUS.get(status, 0) for status in statuses} - {0}, default=0)

    def _enlist(self, manifest: Manifest) -> list[int]:
        """Save the plan, with a folder for each job, and return the jobs that are left to do."""
        for subfolder in manifest.subfolders:
            claim_job(self.path / subfolder)
        write_manifest(self.path, manifest)
        self.manifest = manifest
        sweep.gather(self.path, manifest)
        return sweep.unfinished(self.path, manifest)

    def _ask_to_stop(self) -> None:
        if self.stop.exists():
            raise KeyboardInterrupt
        self.stop.touch()
        print("Stopping: running jobs are saving. Ask again to leave now.", file=sys.stderr)

    def _search(self, plan: Plan) -> None:
        def tried(batch: Sequence[Sequence[str]]) -> list[float]:
            first = len(self.manifest.jobs)
            jobs = planned([plan.trial(words) for words in batch], self.manifest.jobs)
            if not first and len(jobs) > 1:
                _refuse_if_all_are_wrong(jobs)
            inputs = _inputs(jobs[first:]) | self.manifest.inputs
            self._enlist(replace(self.manifest, jobs=jobs, inputs=inputs))
            self._launch(range(first, len(jobs)))
            if self.stop.exists():
                raise KeyboardInterrupt
            # A job that fails is the worst there can be, and does not end the search.
            worst = -math.inf if self.host.maximises else math.inf
            ended = (read_summary(self.path / name) for name in self.manifest.subfolders[first:])
            return [job["objective"] if job and _has_answer(job) else worst for job in ended]

        searched = plan.searched()
        fixed = {entry.name for entry in plan.typed if entry not in searched}
        self.host.search([entry.word for entry in searched], fixed, tried)

    def _launch(self, todo: Sequence[int]) -> None:
        """A worker that dies takes joblib's others with it, so find the job to blame and go on."""
        path, manifest = self.path.absolute(), self.manifest
        task = functools.partial(_work, path, os.getpid())
        size = self.host.batch_size or len(todo) or 1
        batches = [list(todo[first : first + size]) for first in range(0, len(todo), size)]
        while batches and not self.stop.exists():
            batch = batches.pop(0)
            folders = {n: path / manifest.subfolders[n] for n in batch}
            touched = {n: folder.stat().st_mtime_ns for n, folder in folders.items()}
            try:
                self.host.launch(task, folders)
            except BrokenExecutor:
                left = [n for n in sweep.unfinished(path, manifest) if n in folders]
                begun = [n for n in left if folders[n].stat().st_mtime_ns != touched[n]]
                if len(batch) == 1 and not self.stop.exists():
                    death = RunError(
                        "Its process died: it crashed, or was killed for want of memory."
                    )
                    with hold(folders[batch[0]]) as folder:
                        sweep.record_failure(folder, manifest.jobs[batch[0]].config, death)
                elif begun:
                    batches += [[n] for n in begun]
                    batches += filter(None, [[n for n in left if n not in begun]])
                else:
                    raise


def _work(path: Path, parent: int, number: int) -> float:
    """What a launcher calls, in this process or in a worker."""
    stop = path / STOP
    if stop.exists():
        return math.inf
    place = path / sweep.current_manifest(path).subfolders[number]
    if os.getpid() == parent:
        with on_request(Interruption().request) as requests:
            sweep.run_job(path, number, progress_bar)
        if requests:
            raise KeyboardInterrupt  # the request was for the whole sweep
    else:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # between jobs, Ctrl-C is for the parent
        with warnings_shown(), saved_before_requeue(lambda: not stop.exists()):
            sweep.run_job(path, number)
    if (summary := read_summary(place)) and not stop.exists():
        print(f"job {number}: {summary['status']}", file=sys.stderr, flush=True)
    return final_objective(summary)


def _has_answer(job: Mapping[str, Any]) -> bool:
    return job["status"] in FINISHED and job["objective"] is not None


def _best(rows: Sequence[Mapping[str, Any]], greatest: bool) -> Mapping[str, Any] | None:
    pick = max if greatest else min
    return pick(filter(_has_answer, rows), key=lambda row: row["objective"], default=None)


def _closing_summary(
    path: Path,
    manifest: Manifest,
    rows: Sequence[Mapping[str, Any]],
    best: Mapping[str, Any] | None,
) -> str:
    columns = ["job", *manifest.varied, "status", "objective", "gap", "gap_kind", "seconds"]
    shown: dict[str, Any] = {
        "objective": "{:.10g}".format,
        "gap": rounded_up,
        "seconds": "{:.2f}".format,
    }
    cells = [
        ["" if row[name] is None else shown.get(name, str)(row[name]) for name in columns]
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
    if best is not None:
        values = " ".join(f"{key}={best[key]}" for key in manifest.varied)
        lines.append(f"best    job {best['job']}: {values}")
    lines.append(f"folder  {path}")
    return "\n".join(lines)
