"""run.log: all that the "fwcli" logger says during a run, from before its folder exists."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

logger = logging.getLogger("fwcli")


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
