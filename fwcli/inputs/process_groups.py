"""Ending a process with all that it has started: by its group, or on Windows through psutil."""

from __future__ import annotations

import os
import signal
import subprocess
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any

# For Popen. A child in a group of its own is also spared the terminal's Ctrl-C.
OWN_GROUP: dict[str, Any] = (
    {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    if hasattr(subprocess, "CREATE_NEW_PROCESS_GROUP")
    else {"start_new_session": True}
)
# Seconds between looks at whether a parent is alive.
POLL = 0.5


@contextmanager
def ending_family(leader: int) -> Iterator[None]:
    """After the block, in which the leader may leave by itself, kill its descendants."""
    if hasattr(os, "killpg"):
        yield
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader, signal.SIGKILL)
        return
    import psutil

    family = []
    with suppress(psutil.Error):  # they can only be traced while the leader lives
        family = psutil.Process(leader).children(recursive=True)
    yield
    for member in family:
        with suppress(psutil.Error):
            member.kill()


def wait_for_end(parent: int) -> None:
    if hasattr(os, "killpg"):
        while os.getppid() == parent:
            time.sleep(POLL)
        return
    import psutil  # on Windows an orphan keeps its parent's number

    with suppress(psutil.Error):
        psutil.Process(parent).wait()
