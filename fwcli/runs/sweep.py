"""One job of a sweep, wherever a launcher runs it, and the gathering of them all."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from fwcli.core.errors import InputError
from fwcli.registry.yaml_files import read_yaml
from fwcli.runs import execute
from fwcli.runs import folder as names
from fwcli.runs.documents import WriteError, write_json, write_yaml
from fwcli.runs.folder import STOP, Folder, hold
from fwcli.runs.journal import journal, logger
from fwcli.runs.manifest import (
    Manifest,
    amended,
    is_finished,
    read_manifest,
    read_summary,
    result_rows,
)
from fwcli.runs.sheets import write_rows
from fwcli.runs.signals import Interruption, on_request, request_stop
from fwcli.runs.write import summarise

POLL_SECONDS = 0.2


def unfinished(sweep: Path, manifest: Manifest) -> list[int]:
    limits = manifest.changes.get("stop", {})
    summaries = (read_summary(sweep / subfolder) for subfolder in manifest.subfolders)
    return [n for n, summary in enumerate(summaries) if not is_finished(summary, limits)]


def run_job(sweep: Path, number: int, progress: execute.Progress = execute.silent) -> None:
    """Begin or resume a job. Whatever goes wrong is recorded in its folder, and not raised."""
    manifest = current_manifest(sweep)
    place = sweep / manifest.subfolders[number]
    os.utime(place)  # so that the job is a suspect, should its worker die
    with (
        suppress(KeyboardInterrupt),
        on_request(Interruption().request),
        _heeding(sweep / STOP),
        hold(place, wait=True) as folder,
    ):
        if is_finished(read_summary(folder.path), manifest.changes.get("stop", {})):
            return
        config = manifest.jobs[number].config
        try:
            begun = (folder / names.CHECKPOINT).exists()
            config = amended(
                read_yaml(folder / names.CONFIG) if begun else config, manifest.changes
            )
            with _blas_threads(manifest.threads):
                execute.proceed(folder, config, progress, manifest.inputs)
        except (Exception, SystemExit) as error:
            record_failure(folder, config, error)


def record_failure(folder: Folder, config: Mapping[str, Any], error: BaseException) -> None:
    """For a job that could not write its own summary."""
    with journal(folder / names.LOG), suppress(WriteError):
        trace = None if isinstance(error, InputError) else error
        logger.info("Failed: %s", execute.cause(error), exc_info=trace)
        if not (folder / names.CONFIG).exists():
            write_yaml(folder / names.CONFIG, config)
        write_json(folder / names.SUMMARY, summarise(config, None, error=execute.cause(error)))


def gather(sweep: Path, manifest: Manifest) -> list[dict[str, Any]]:
    """Write results.csv, and return its rows."""
    rows = result_rows(sweep, manifest)
    write_rows(sweep / names.RESULTS, rows)
    return rows


def current_manifest(sweep: Path) -> Manifest:
    """A worker reads the plan once, and not once for each of its jobs."""
    file = (sweep / names.MANIFEST).stat()
    return _manifest(sweep, file.st_mtime_ns, file.st_size)


@functools.lru_cache(maxsize=1)
def _manifest(sweep: Path, written: int, size: int) -> Manifest:
    return read_manifest(sweep)


@contextmanager
def _blas_threads(count: int) -> Iterator[None]:
    import scipy.linalg  # noqa: F401 (SciPy has a BLAS of its own, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(count):
        yield


@contextmanager
def _heeding(marker: Path) -> Iterator[None]:
    """Interrupt this process if the file appears."""
    done = threading.Event()

    def watch() -> None:
        while not done.wait(POLL_SECONDS):
            if marker.exists():
                request_stop()
                return

    watcher = threading.Thread(target=watch, daemon=True)
    watcher.start()
    try:
        yield
    finally:
        done.set()
        watcher.join()
