"""One run, from its settings to its finished folder."""

from __future__ import annotations

import math
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from fwcli.core.errors import InputError, RunError, require
from fwcli.core.measure import Measure
from fwcli.core.result import Result, Row, State, Status
from fwcli.inputs.sources import Files
from fwcli.registry.job import Job, assemble
from fwcli.runs import folder as names
from fwcli.runs import write
from fwcli.runs.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from fwcli.runs.contents import Contents
from fwcli.runs.documents import InUse, WriteError, sha256, write_yaml
from fwcli.runs.folder import Folder, claim
from fwcli.runs.journal import cause, journal, logger
from fwcli.runs.manifest import FINISHED, read_summary
from fwcli.runs.sheets import write_rows
from fwcli.runs.signals import Interruption, on_request
from fwcli.runs.solved import Solved, job_summary
from fwcli.runs.start import read_start
from fwcli.solver import Observer

# A killed run loses at most about this much work, or one iteration if that is longer.
CHECKPOINT_SECONDS = 1.0
# Checkpoints are spaced out so that writing them takes at most this share of the time.
CHECKPOINT_SHARE = 0.02

Progress = Callable[[Job], AbstractContextManager[Callable[[Row], None]]]
# Is shown a run that has ended in good order, before its tables are written, which may take long.
Preview = Callable[[Contents], None]


def _unseen(run: Contents) -> None:
    pass


def silent(job: Job) -> AbstractContextManager[Callable[[Row], None]]:
    return nullcontext(lambda row: None)


@dataclass(frozen=True)
class Outcome:
    folder: Path
    summary: dict[str, Any]
    plots: bool


@contextmanager
def opened(
    config: Mapping[str, Any], given: Mapping[str, Any] | None = None, *, applying: bool = False
) -> Iterator[tuple[Job, dict[str, str]]]:
    """The job, and the SHA-256 of each file that it read. Its problem is closed afterwards."""
    readers: list[Files] = []

    def sources(rng: np.random.Generator) -> Files:
        readers.append(Files(rng, given))
        readers[-1].applying = applying
        return readers[-1]

    job = assemble(config, sources)
    try:
        yield job, {path: digest for reader in readers for path, digest in reader.digests.items()}
    finally:
        job.problem.close()


class Host:
    """What surrounds a new run: where it goes, and whatever must happen before and after it."""

    def __init__(self, place: Path | None = None) -> None:
        self._place = place

    def place(self, job: Job) -> Path | None:
        return self._place

    def run(self, folder: Folder, work: Callable[[Folder], Outcome]) -> Outcome:
        return work(folder)


def begin(
    config: Mapping[str, Any],
    where: Host | Path | None,
    progress: Progress = silent,
    preview: Preview = _unseen,
) -> Outcome:
    """Run in a new folder. Bad input raises InputError and leaves none."""
    host = where if isinstance(where, Host) else Host(where)
    with journal() as log, opened(config) as (job, inputs):
        start = _start(job)
        family = f"{job.config['problem']['name']}-{job.config['algo']['name']}"
        with claim(host.place(job), family) as folder:
            log.path = (folder / names.LOG).absolute()
            return host.run(
                folder, lambda held: _Run(job, inputs, held, preview).carry_out(start, progress)
            )


def proceed(
    folder: Folder,
    config: Mapping[str, Any],
    progress: Progress = silent,
    expected: Mapping[str, str] = {},
) -> Outcome:
    """Run in a held folder, from its checkpoint if it has one.

    `expected` has the SHA-256 that files must have, should the job read them.
    """
    path = folder / names.CHECKPOINT
    checkpoint = read_checkpoint(path) if path.exists() else None
    with journal(folder / names.LOG), opened(config) as (job, inputs):
        for file in inputs.keys() & expected.keys():
            refuse_changed({file: expected[file]}, {file: inputs[file]})
        if checkpoint is not None:
            refuse_changed(checkpoint.inputs, inputs)
        return _Run(job, inputs, folder).carry_out(checkpoint or _start(job), progress)


def refuse_changed(before: Mapping[str, str], now: Mapping[str, str]) -> None:
    """Files are told apart by their content, so one that has only moved passes."""
    if changed := [path for path in _users(before) if before[path] not in now.values()]:
        changed = [path for path in now if now[path] not in before.values()] or changed
        raise InputError(
            f"{changed[0]} has changed since the run began. Restore it, or begin a new run "
            "from this one's measure with start=DIR/atoms.csv."
        )


def check_inputs(inputs: Mapping[str, str]) -> None:
    """Refuse if one of these files no longer has its SHA-256."""
    for path, digest in _users(inputs).items():
        require(Path(path).is_file(), f"{path}, which the run reads, is gone. Put it back.")
        refuse_changed({path: digest}, {path: sha256(Path(path))})


def _users(inputs: Mapping[str, str]) -> dict[str, str]:
    """A folder of format 1 may also list the file of fwcli's own example objective."""
    example = ("fwcli", "problems", "custom.py")
    return {path: digest for path, digest in inputs.items() if Path(path).parts[-3:] != example}


def _start(job: Job) -> Measure | None:
    path = job.general.start
    return None if path is None else read_start(path, job.problem.domain)


class _Run(Observer):
    """Checkpoints a solver as it goes, and saves whatever it has when it ends."""

    def __init__(
        self, job: Job, inputs: dict[str, str], folder: Folder, preview: Preview = _unseen
    ) -> None:
        self.job, self.inputs, self.folder, self.preview = job, inputs, folder, preview
        self.solver = job.solver(job.general.diagnostics, self)
        self.coordinates = job.problem.domain.names
        self.interruption = Interruption()
        self.show: Callable[[Row], None] = lambda row: None
        self.due = -math.inf

    def reached(self, state: State, trace: Sequence[Row]) -> None:
        self.interruption.check()
        if (began := time.monotonic()) >= self.due:
            with suppress(InUse):  # someone is watching trace.csv; the next turn catches up
                self._save_progress()
            cost = time.monotonic() - began
            self.due = began + max(CHECKPOINT_SECONDS, cost / CHECKPOINT_SHARE)

    def recorded(self, row: Row) -> None:
        self.show(row)

    def carry_out(self, origin: Checkpoint | Measure | None, progress: Progress) -> Outcome:
        config = self.job.config
        with on_request(self.interruption.request), self.interruption.deferred():
            earlier = read_summary(self.folder.path) or {}
            write.clear_derived(self.folder, earlier.get("tables", ()))
            write_yaml(self.folder / names.CONFIG, config)
            logger.info(
                "Running problem=%s algo=%s", *(config[g]["name"] for g in ("problem", "algo"))
            )
            try:
                summary = self._conclude(*self._solve(origin, progress))
            except WriteError as error:
                logger.info("%s", error)
                raise WriteError(
                    f"{error} The last checkpoint is intact: mend that, then "
                    f"`fwcli resume {self.folder.path}`."
                ) from error
            logger.info("Ended: %s", summary["error"] or summary["status"])
        return Outcome(self.folder.path, summary, self.job.general.plots)

    def _solve(
        self, origin: Checkpoint | Measure | None, progress: Progress
    ) -> tuple[Result | None, BaseException | None]:
        try:
            with progress(self.job) as self.show, self.interruption.deferred(False):
                if isinstance(origin, Checkpoint):
                    logger.info("Resuming at iteration %d", origin.state.iteration)
                    return self.solver.resume(origin.state, origin.trace), None
                return self.solver.run(origin), None
        except KeyboardInterrupt as error:
            return self._so_far("interrupted"), error
        except WriteError:
            raise
        except (Exception, SystemExit) as error:
            if isinstance(error, InputError) and not self.solver.trace:
                raise  # a part has refused its settings at first sight
            logger.info("The run failed", exc_info=True)
            return getattr(error, "result", None) or self._so_far("failed"), error

    def _so_far(self, status: Status) -> Result | None:
        if (state := self.solver.state) is None:
            return None
        return self.solver.so_far(state, status)

    def _save_progress(self) -> None:
        state, trace = self.solver.state, self.solver.trace
        if state is not None:
            checkpoint = Checkpoint(state, trace[: state.iteration], self.inputs)
            write_checkpoint(self.folder / names.CHECKPOINT, checkpoint)
        if trace:
            write_rows(self.folder / names.TRACE, trace)

    def _conclude(self, result: Result | None, error: BaseException | None) -> dict[str, Any]:
        """Write the folder, and return its summary."""
        folder = self.folder
        self._save_progress()
        if result is not None:
            write.write_measure(folder / names.ATOMS, self.coordinates, result.measure)
        if isinstance(error, RunError) and error.measure is not None:
            write.write_measure(folder / names.FAILED_MEASURE, self.coordinates, error.measure)
        tables: list[str] = []
        if result is not None and result.status in FINISHED:
            try:
                with self.interruption.deferred(False):
                    self.interruption.check()
                    solved = Solved(self.job, self.solver, result, self.inputs)
                    self.preview(solved)
                    tables = write.write_description(folder, solved)
            except WriteError:
                raise
            except (Exception, KeyboardInterrupt) as late:
                logger.info("Stopped while writing the problem's tables", exc_info=True)
                error = late
        summary = job_summary(self.job, result, self.inputs, tables)
        if isinstance(error, KeyboardInterrupt) or (error and self.interruption.requested):
            summary["status"] = "interrupted"  # Ctrl-C also ends the user's own processes
        elif error is not None:
            summary |= {"status": "failed", "error": cause(error)}
        return write.write_summary(folder, summary)
