"""run.log: all that the "fwcli" logger says during a run, from before its folder exists."""

from __future__ import annotations

import logging
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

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
