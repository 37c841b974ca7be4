"""Ending a process with all that it has started: by its group, or on Windows through psutil."""

from __future__ import annotations

import os
import signal
import subprocess
import time
from contextlib import suppress
from typing import Any

# For Popen. A child in a group of its own is also spared the terminal's Ctrl-C.
OWN_GROUP: dict[str, Any] = (
    {"creationflags": subprocess.CREATE_NEW_PROCESS_GROUP}
    if hasattr(subprocess, "CREATE_NEW_PROCESS_GROUP")
    else {"start_new_session": True}
)
# Seconds between looks at whether a parent is alive.
POLL = 0.5


class Family:
    """A process and its descendants. Windows can trace them only while the leader lives."""

    def __init__(self, leader: int) -> None:
        self.leader = leader
        self.members: list[Any] = []
        if not hasattr(os, "killpg"):
            import psutil

            with suppress(psutil.Error):
                process = psutil.Process(leader)
                self.members = [*process.children(recursive=True), process]

    def kill(self) -> None:
        if hasattr(os, "killpg"):
            with suppress(ProcessLookupError, PermissionError):
                os.killpg(self.leader, signal.SIGKILL)
            return
        import psutil

        for member in self.members:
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
