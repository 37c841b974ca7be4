"""Plain text on a terminal: aligned tables, and warnings."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import contextmanager

from fwcli.report.aligned import table

__all__ = ["table", "warnings_shown"]


@contextmanager
def warnings_shown() -> Iterator[None]:
    """Print each distinct warning of the "fwcli" logger once, however many jobs raise it."""
    seen: set[str] = set()

    def is_new(record: logging.LogRecord) -> bool:
        count = len(seen)
        seen.add(record.getMessage())
        return len(seen) > count

    logger, handler = logging.getLogger("fwcli"), logging.StreamHandler()
    handler.setLevel(logging.WARNING)
    handler.addFilter(is_new)
    handler.setFormatter(logging.Formatter("fwcli: warning: %(message)s"))
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
