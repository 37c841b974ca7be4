"""Claiming a folder for a run, and keeping other processes out while it is written."""

from __future__ import annotations

import errno
import json
import os
import re
import sys
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from fwcli.core.errors import InputError
from fwcli.runs import ledger
from fwcli.runs.ledger import LEDGER, folded

OUTPUTS = Path("outputs")

ATOMS = "atoms.csv"
CHECKPOINT = "checkpoint.npz"
CONFIG = "config.yaml"
EXCERPTS = "excerpts.json"
FAILED_MEASURE = "failed_measure.csv"
INFLUENCE = "influence.csv"
LOG = "run.log"
MANIFEST = "sweep.yaml"
PLOTS = ledger.PLOTS
REPORT = "report.html"
RESULTS = "results.csv"
SUMMARY = "summary.json"
TRACE = "trace.csv"
VIEWS = "views.json"
# While this file is in a sweep's folder, running jobs save and stop, and no other begins.
# Unlike a signal, it reaches workers on other machines.
STOP = ".stop"
# Created to claim a folder and locked while it is written; lists what the folder held before.
_CLAIM = ".claim"
_WINDOWS_LOCK = ".claim.lock"
_OURS = {ATOMS, CHECKPOINT, CONFIG, FAILED_MEASURE, INFLUENCE, LOG, MANIFEST, PLOTS, REPORT}
_OURS |= {EXCERPTS, RESULTS, SUMMARY, TRACE, VIEWS, STOP, LEDGER, _CLAIM, _WINDOWS_LOCK}

WINDOWS = sys.platform == "win32"


@dataclass(frozen=True)
class Folder:
    """A folder that this process alone may write."""

    path: Path
    foreign: frozenset[str] = frozenset()  # the user's own files, folded; they are never replaced

    def __truediv__(self, name: str) -> Path:
        return self.path / name

    def is_free(self, name: str) -> bool:
        return folded(name) not in self.foreign | _OURS

    def table(self, name: str) -> Path:
        """Where a problem's table goes: <name>.csv or *.parquet, unless that has another use."""
        file = name if name.endswith(".parquet") else f"{name}.csv"
        while not self.is_free(file):
            file = f"fwcli_{file}"
        return self.path / file


@contextmanager
def claim(place: Path | None, family: str, jobs: Iterable[str] = ()) -> Iterator[Folder]:
    """A new folder: `place`, or else the next version in outputs/<family>.

    A sweep names its jobs' subfolders. If the block refuses its input, or ends before there is
    anything to resume from, as on a full disk, what was created is removed again.
    """
    target, jobs = place or OUTPUTS / family, list(jobs)
    try:
        created = [path for path in (target, *target.parents) if not path.exists()]
        path = place or next_version(target)
        _mark(path, {folded(Path(job).parts[0]) for job in jobs})
    except OSError as error:
        raise InputError(
            f"Cannot create a folder at {target}: {error.strerror}. "
            "Set hydra.run.dir to a place where you can write."
        ) from None
    try:
        with hold(path) as folder:
            yield folder
    except BaseException as error:
        written = [name for name in ledger.made(path) or () if (path / name).exists()]
        if not written or (isinstance(error, InputError) and {CONFIG, CHECKPOINT} >= set(written)):
            for job in jobs:
                _unmark(path / job)
            _unmark(path, *written, LOG, STOP)
            inner = [path / part for job in map(Path, jobs) for part in (job, *job.parents[:-1])]
            for empty in inner + (created if place else [path, *created]):
                with suppress(OSError):
                    empty.rmdir()
        raise


def _unmark(path: Path, *files: str) -> None:
    for name in (*files, LEDGER, _CLAIM):
        with suppress(OSError):
            (path / name).unlink()


def is_claimed(path: Path) -> bool:
    """Whether fwcli has begun a run here. A copy of its folder may lack the hidden files."""
    return any((path / name).exists() for name in (_CLAIM, CHECKPOINT)) or (
        (path / SUMMARY).is_file() and b'"format_version"' in (path / SUMMARY).read_bytes()
    )


def claim_job(path: Path) -> None:
    """Make a job's subfolder, unless the sweep has it already."""
    if not is_claimed(path):
        try:
            _mark(path, set())
        except OSError as error:
            raise InputError(f"Cannot create a folder at {path}: {error.strerror}.") from None


def _mark(path: Path, wanted: set[str]) -> None:
    path.mkdir(parents=True, exist_ok=True)
    foreign = sorted(os.listdir(path))
    if taken := [name for name in foreign if folded(name) in _OURS or folded(name) in wanted]:
        raise _occupied(path, taken[-1])
    try:
        marker = (path / _CLAIM).open("x")
    except FileExistsError:
        raise _occupied(path, _CLAIM) from None
    try:
        with marker:
            json.dump(foreign, marker)
        (path / LEDGER).touch()
    except OSError:
        _unmark(path)
        raise


def _occupied(path: Path, name: str) -> InputError:
    begun = is_claimed(path) and any((path / plan).exists() for plan in (CONFIG, MANIFEST))
    return InputError(
        f"{path} already holds a run, or something that a run would replace ({name}). "
        f"Choose another folder, or {'go on with `fwcli resume`' if begun else 'move that away'}."
    )


def next_version(family: Path) -> Path:
    """Create <family>/vNNNN, past every version there. Creating a folder is atomic."""
    while True:
        family.mkdir(parents=True, exist_ok=True)
        # Another process may take the number, or remove the family's folder while it is empty.
        with suppress(FileExistsError, FileNotFoundError):
            versions = (re.fullmatch(r"v([0-9]+)", name) for name in os.listdir(family))
            path = family / f"v{max((int(v[1]) for v in versions if v), default=0) + 1:04d}"
            path.mkdir()
            return path


@contextmanager
def hold(path: Path, wait: bool = False) -> Iterator[Folder]:
    """Lock an existing folder. The lock ends with the process, however that ends."""
    try:
        marker = (path / _CLAIM).open("a+")
    except OSError as error:
        raise InputError(
            f"Cannot write in {path}: {error.strerror}. Copy it to a place where you can."
        ) from None
    busy = InputError(f"Another process is running {path}. Let it end, or stop it.")
    with marker, ExitStack() as held:
        if WINDOWS:
            import filelock

            try:
                held.enter_context(filelock.FileLock(path / _WINDOWS_LOCK, -1 if wait else 0))
            except filelock.Timeout:
                raise busy from None
        elif not _lock(marker, wait):
            raise busy
        marker.seek(0)
        foreign = set(json.loads(marker.read() or "[]"))
        if (made := ledger.made(path)) is not None:
            foreign |= set(os.listdir(path)) - set(made)  # what the user has added since
        yield Folder(path, frozenset(map(folded, foreign)))


def _lock(marker: IO[str], wait: bool) -> bool:
    import fcntl

    try:
        fcntl.lockf(marker, fcntl.LOCK_EX | (0 if wait else fcntl.LOCK_NB))
    except OSError as error:  # some cluster file systems have no locks, which is no refusal
        return error.errno not in (errno.EACCES, errno.EAGAIN)
    return True
