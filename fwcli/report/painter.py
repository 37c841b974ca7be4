"""A second process that draws a run's plots, so that the run need not wait for matplotlib.

It imports matplotlib while the run solves, and draws while the run writes its tables. It is only
a shortcut: where there is none, or anything goes wrong in it, the run draws for itself.
"""

from __future__ import annotations

import gc
import os
import pickle
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO

from fwcli.runs.contents import Contents, Held
from fwcli.runs.journal import overheard
from fwcli.runs.read import read_contents

_PICTURED = ("summary", "atoms", "trace", "influence", "views")


class Painter:
    """Without a process, it does nothing."""

    def __init__(self, requests: IO[bytes] | None = None, answers: IO[bytes] | None = None) -> None:
        self._requests, self._answers = requests, answers

    def begin(self, run: Contents) -> None:
        if self._requests is not None:
            self._send(Held({name: getattr(run, name) for name in _PICTURED}, {}))

    def finish(self, folder: Path) -> bool:
        """Whether it has saved the plots and the page in this folder, whose run has ended."""
        return self._send(folder.absolute()) and bool(self._answers and self._answers.read(1))

    def _send(self, message: object) -> bool:
        if self._requests is not None:
            with suppress(OSError, pickle.PickleError, AttributeError, TypeError):
                self._requests.write(pickle.dumps(message))
                self._requests.flush()
                return True
        self._requests = None
        return False


@contextmanager
def painter(wanted: bool) -> Iterator[Painter]:
    """Forking is safe only on Linux and with no other thread, and pays only with a second core."""
    safe = sys.platform == "linux" and threading.active_count() == 1
    if not (wanted and safe and len(os.sched_getaffinity(0)) > 1) or "matplotlib" in sys.modules:
        yield Painter()
        return
    (asked, ask), (answered, answer) = os.pipe(), os.pipe()
    child = None
    with suppress(OSError):
        child = os.fork()
    if child == 0:
        try:
            os.close(ask)  # so that it ends with the run, however that ends
            _serve(asked, answer)
        finally:
            os._exit(0)
    os.close(asked)
    os.close(answer)
    requests, answers = open(ask, "wb"), open(answered, "rb")  # noqa: SIM115
    try:
        yield Painter(requests, answers)
    finally:
        for stream in (requests, answers):
            with suppress(OSError):
                stream.close()
        if child is not None:
            with suppress(OSError):
                os.kill(child, signal.SIGTERM)
                os.waitpid(child, 0)


def _serve(asked: int, answer: int) -> None:
    for stream in (1, 2):
        os.dup2(os.open(os.devnull, os.O_WRONLY), stream)
    gc.disable()  # it makes little garbage in its short life
    from fwcli.report import pages

    with open(asked, "rb") as requests, overheard() as warnings:
        run = pickle.load(requests)
        pictures = pages.pictures_of(run)
        saved = read_contents(pickle.load(requests))
        saved.views = run.views
        pages.run_page(saved, drawn=pictures)
    if not warnings:
        os.write(answer, b"y")
