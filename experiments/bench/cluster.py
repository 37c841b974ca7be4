"""A real Dask scheduler and workers on the loopback interface, for tests and benchmarks."""

from __future__ import annotations

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

# Without a host Dask listens on every interface, and probes an outside address to find its own.
# It serves HTTP even with no dashboard, so that needs the host too.
LOOPBACK = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
# Seconds that a process gets to start, on a busy machine.
STARTING = 120.0


@dataclass
class Cluster:
    folder: Path
    address: str = ""
    processes: list[subprocess.Popen[bytes]] = field(default_factory=list)  # the scheduler first

    @property
    def file(self) -> Path:
        return self.folder / "scheduler.json"

    def start_scheduler(self) -> None:
        self._start("scheduler", "--port", "0", "--scheduler-file", str(self.file))
        deadline = time.monotonic() + STARTING
        while not self.address:
            if time.monotonic() > deadline or self.processes[0].poll() is not None:
                raise RuntimeError(f"The scheduler did not start; see {self.folder}/dask.log.")
            time.sleep(0.05)
            with contextlib.suppress(FileNotFoundError, ValueError):
                self.address = json.loads(self.file.read_text())["address"]

    def grow_to(self, workers: int) -> None:
        from distributed import Client

        while sum(process.poll() is None for process in self.processes[1:]) < workers:
            options = "--nthreads", "1", "--no-nanny", "--local-directory", str(self.folder)
            self._start("worker", self.address, *options)
        with Client(self.address, set_as_default=False) as client:
            client.wait_for_workers(workers, timeout=STARTING)

    def _start(self, *words: str) -> None:
        with (self.folder / "dask.log").open("ab") as log:
            command = [sys.executable, "-m", "dask", *words, *LOOPBACK]
            self.processes.append(
                subprocess.Popen(command, stdout=log, stderr=log, cwd=self.folder)
            )


@contextlib.contextmanager
def running(folder: Path, workers: int) -> Iterator[Cluster]:
    cluster = Cluster(folder)
    try:
        cluster.start_scheduler()
        cluster.grow_to(workers)
        yield cluster
    finally:
        for process in cluster.processes:
            process.kill()
            process.wait()
