"""Jobs run as Hydra runs them: with its callbacks, environment and logging, by its launchers."""

from __future__ import annotations

import io
import logging
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, redirect_stderr, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, cast

from hydra.core.hydra_config import HydraConfig
from hydra.core.plugins import Plugins
from hydra.core.utils import JobReturn, JobStatus, configure_log, run_job
from hydra.types import HydraContext, RunMode
from hydra.utils import instantiate
from omegaconf import DictConfig, read_write

from fwcli.cli import section
from fwcli.cli.interpolation import escaped, explained, resolved
from fwcli.cli.mending import optuna_storage, tie_workers
from fwcli.core.errors import RunError, require
from fwcli.registry.catalogue import options
from fwcli.registry.job import ASKED, Job
from fwcli.runs import execute, sweep
from fwcli.runs.folder import Folder

logger = logging.getLogger("fwcli")


class JobFailed(RunError):
    """Tells Hydra's callbacks of a failure that the job's folder has recorded."""


def final_objective(summary: dict[str, Any] | None) -> float:
    """What a job returns to Hydra."""
    if summary and summary["error"]:
        raise JobFailed(summary["error"])
    return math.inf if not summary or summary["objective"] is None else summary["objective"]


class Callbacks:
    def __init__(self, cfg: DictConfig) -> None:
        with explained():
            self._callbacks = [instantiate(entry) for entry in cfg.hydra.callbacks.values()]

    def notify(self, event: str, **arguments: Any) -> None:
        for callback in self._callbacks[:: -1 if event.endswith("_end") else 1]:
            try:
                getattr(callback, event, lambda **_: None)(**arguments)
            except Exception as error:
                name = type(callback).__name__
                logger.warning("The callback %s.%s raised %s", name, event, execute.cause(error))

    def on_job_start(self, **arguments: Any) -> None:
        self.notify("on_job_start", **arguments)

    def on_job_end(self, **arguments: Any) -> None:
        self.notify("on_job_end", **arguments)


def _prepared(cfg: DictConfig, mode: RunMode) -> Callbacks:
    cfg.hydra.mode = mode
    with explained():
        configure_log(cfg.hydra.hydra_logging, cfg.hydra.verbose)
    if cfg.hydra.verbose:
        logging.basicConfig()  # or nothing would show, with Hydra's logging off
    return Callbacks(cfg)


class RunHost(execute.Host):
    def __init__(self, cfg: DictConfig) -> None:
        self._cfg, self._callbacks = cfg, _prepared(cfg, RunMode.RUN)

    def place(self, job: Job) -> Path | None:
        """Only now are the algorithm and its limits known, which the folder's name may use."""
        if self._cfg.hydra.callbacks or "${" in str(section.raw(self._cfg, "run")):
            self._cfg = section.whole(self._cfg, escaped(job.config))
        return section.folder(self._cfg, "run")

    def run(self, folder: Folder, work: Callable[[Folder], execute.Outcome]) -> execute.Outcome:
        cfg, callbacks, hydra = self._cfg, self._callbacks, self._cfg.hydra
        require(
            hydra.output_subdir is None or folder.is_free(hydra.output_subdir),
            f"{folder.path} already holds {hydra.output_subdir}. Change hydra.output_subdir.",
        )
        hydra.run.dir = escaped(str(folder.path))
        held = replace(folder, path=folder.path.absolute()) if hydra.job.chdir else folder
        outcomes = []

        def task(_: DictConfig) -> float:
            outcomes.append(work(held))
            return final_objective(outcomes[0].summary)

        names = {"config": cfg, "config_name": hydra.job.config_name}
        callbacks.notify("on_run_start", **names)
        with explained():
            ended = run_job(task, cfg, "hydra.run.dir", None, _context(None, callbacks))
        callbacks.notify("on_run_end", job_return=ended, **names)
        _raise_unrecorded(ended)
        return replace(outcomes[0], folder=folder.path)


@dataclass(frozen=True)
class _Planned:
    """In the place of Hydra's config loader: a launcher's jobs are composed already."""

    path: Path
    attended: bool  # whether anything but the job itself will read its settings

    def load_sweep_config(
        self, master_config: DictConfig, sweep_overrides: list[str]
    ) -> DictConfig:
        if not sweep_overrides or not sweep_overrides[0].startswith("job="):
            return master_config  # a sweeper is only checking its batch
        number = int(sweep_overrides[0].removeprefix("job="))
        manifest = sweep.current_manifest(self.path)
        job = manifest.jobs[number]
        values = {n: v for n, v in job.config.items() if n != ASKED and self.attended}
        words = [f"{key}={value}" for key, value in job.varied.items() if value is not None]
        cfg = section.whole(master_config, escaped(values) | {"job": number}, words)
        cfg.hydra.sweep.subdir = escaped(manifest.subfolders[number])
        return cfg

    def get_group_options(self, group_name: str, **_: Any) -> list[str]:
        return list(options(group_name))


class SweepHost:
    def __init__(self, cfg: DictConfig) -> None:
        self._cfg, self._callbacks = cfg, _prepared(cfg, RunMode.MULTIRUN)
        sweeper = section.raw(cfg, "sweeper")
        self.batch_size: int | None = sweeper.get("max_batch_size")
        self.maximises = "maximize" in str(sweeper.get("direction"))
        resolved(section.publish(cfg), "hydra.launcher")  # found now, a bad one leaves no folder
        hydra = cfg.hydra
        asked = (hydra.callbacks, hydra.job.env_set, hydra.job.chdir, hydra.output_subdir)
        logged = (section.raw(cfg, part).get("root") for part in ("hydra_logging", "job_logging"))
        self._attended = any((*asked, *logged))

    @contextmanager
    def running(self, path: Path) -> Iterator[None]:
        self._cfg.hydra.sweep.dir = escaped(str(path.absolute()))
        self._context = _context(_Planned(path.absolute(), self._attended), self._callbacks)
        names = {
            "config": section.publish(self._cfg),
            "config_name": self._cfg.hydra.job.config_name,
        }
        self._callbacks.notify("on_multirun_start", **names)
        try:
            yield
        finally:
            self._callbacks.notify("on_multirun_end", **names)

    def launch(self, task: Callable[[int], float], jobs: Mapping[int, Path]) -> None:
        """Call the task with the number of each of these jobs, wherever the launcher runs them."""
        if self._cfg.hydra.runtime.choices["hydra/launcher"] == "basic" and not self._attended:
            # Hydra's own loop, with nothing to do, would take twice as long as a small job does.
            hydra: Any = HydraConfig.get()
            for number, folder in jobs.items():
                with read_write(hydra), suppress(JobFailed):
                    hydra.job.num, hydra.runtime.output_dir = number, escaped(str(folder))
                    task(number)
            return
        launcher = Plugins.instance().instantiate_launcher(
            self._context, lambda cfg: task(cfg.job), self._cfg
        )
        tie_workers(launcher)
        for ended in launcher.launch([[f"job={n}"] for n in jobs], initial_job_idx=min(jobs)):
            _raise_unrecorded(ended)

    def search(
        self,
        arguments: Sequence[str],
        fixed: set[str],
        tried: Callable[[Sequence[Sequence[str]]], list[float]],
    ) -> None:
        """Let the sweeper plugin choose jobs. `tried` runs a batch, and gives each job's J."""
        if params := section.raw(self._cfg, "sweeper").get("params"):
            self._cfg.hydra.sweeper.params = {k: v for k, v in params.items() if k not in fixed}
        sweeper = Plugins.instance().instantiate_sweeper(
            hydra_context=self._context, task_function=lambda _: None, config=self._cfg
        )
        # Hydra's own plugins hand their work, and their launcher, to an inner sweeper.
        holder: Any = getattr(sweeper, "sweeper", None) or sweeper
        require(
            hasattr(holder, "launcher"), "This sweeper has no launcher for fwcli to stand in for."
        )
        holder.launcher = _Trials(tried)
        optuna = self._cfg.hydra.runtime.choices["hydra/sweeper"] == "optuna"
        with optuna_storage(optuna and bool(section.raw(self._cfg, "sweeper").get("storage"))):
            sweeper.sweep(list(arguments))


@dataclass(frozen=True)
class _Trials:
    """A sweeper's launcher, so that its jobs are planned, recorded and launched like any others."""

    tried: Callable[[Sequence[Sequence[str]]], list[float]]

    def launch(
        self, job_overrides: Sequence[Sequence[str]], initial_job_idx: int
    ) -> list[JobReturn]:
        returns = [JobReturn(words, status=JobStatus.COMPLETED) for words in job_overrides]
        for ended, objective in zip(returns, self.tried(job_overrides), strict=True):
            ended.return_value = objective
        return returns


def _context(loader: _Planned | None, callbacks: Callbacks) -> HydraContext:
    return HydraContext(cast(Any, loader), cast(Any, callbacks))


def _raise_unrecorded(ended: JobReturn) -> None:
    with suppress(JobFailed), redirect_stderr(io.StringIO()):  # Hydra would announce it
        ended.return_value  # noqa: B018 (raises what the task raised)
