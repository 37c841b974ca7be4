"""run.log: all that the "fwcli" logger says during a run, from before its folder exists."""

from __future__ import annotations

import logging
import re
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from fwcli.core.errors import InputError, RunError

logger = logging.getLogger("fwcli")

_RECORD = re.compile(r"^\d{4}-\d\d-\d\d [\d:,]+ ([A-Z]+) ", re.MULTILINE)


class Journal(logging.Handler):
    def __init__(self) -> None:
        super().__init__()
        self.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(message)s"))
        self.path: Path | None = None
        self.unwritten: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.unwritten.append(self.format(record) + "\n")
        if self.path is not None:
            # A full disk is reported by the files that matter, and must not hide behind the log.
            with suppress(OSError), self.path.open("a", encoding="utf-8", errors="replace") as log:
                log.writelines(self.unwritten)
                self.unwritten.clear()


@contextmanager
def journal(path: Path | None = None) -> Iterator[Journal]:
    """Collect the log. Lines are kept back until the journal has a `path`."""
    handler, level = Journal(), logger.level
    handler.path = path
    logger.addHandler(handler)
    logger.setLevel(logging.INFO)
    try:
        yield handler
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)


def logged_warnings(path: Path) -> list[str]:
    """Those of the run's latest sitting. A resumed run raises again any that hold."""
    try:
        parts = _RECORD.split(path.read_text(encoding="utf-8", errors="replace"))
    except OSError:
        return []
    sitting: list[str] = []
    ended: list[str] = []
    for level, text in zip(parts[1::2], parts[2::2], strict=True):
        if level == "WARNING":
            sitting.append(text.strip())
        elif text.startswith("Ended:"):
            ended, sitting = sitting, []
    return list(dict.fromkeys(ended))


def log_warnings(path: Path, warnings: Iterable[str]) -> None:
    """Write the log of a run that had none, without raising its warnings again."""
    log = Journal()
    log.path = path
    for level, text in (*(("WARNING", text) for text in warnings), ("INFO", "Ended: saved")):
        log.emit(logging.makeLogRecord({"levelname": level, "msg": text}))


@contextmanager
def overheard() -> Iterator[list[str]]:
    """This thread's warnings. They are still shown as the caller's logging would show them."""
    heard: list[str] = []
    thread = threading.get_ident()

    def note(record: logging.LogRecord) -> bool:
        is_ours = record.levelno == logging.WARNING and record.thread == thread
        if is_ours and record.getMessage() not in heard:
            heard.append(record.getMessage())
        return True

    logger.addFilter(note)
    try:
        yield heard
    finally:
        logger.removeFilter(note)


def cause(error: BaseException) -> str:
    """One sentence for summary.json and the terminal."""
    if isinstance(error, InputError | RunError):
        return str(error)
    return f"{type(error).__name__}: {error}".removesuffix(": ")
