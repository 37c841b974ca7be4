"""Objectives in other processes: a user's program, and workers for a Python function."""

from __future__ import annotations

import contextlib
import json
import logging
import pickle
import signal
import subprocess
import sys
import threading
import time
import weakref
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from typing import IO, Any, cast

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.calls import Call, as_value
from fwcli.core.errors import InputError, RunError
from fwcli.inputs.process_groups import OWN_GROUP, Family

logger = logging.getLogger("fwcli")

# Seconds that a process gets to leave by itself once its input is closed.
GRACE = 1.0
# Seconds between looks at whether a call has run out of time, or its process has died.
POLL = 0.05
# Lines of a process's stderr that go into the log; a chatty one would fill the disk.
LOGGED_LINES = 1000
# The longest answer that is read as one line.
LONGEST_LINE = 1 << 16


class _Ended(Exception):
    """The process has closed its end of the pipes."""


class Process(ABC):
    """A child that answers one call at a time. It leads a group, so its children die with it."""

    name: str

    def __init__(self, argv: Sequence[str]) -> None:
        pipe = subprocess.PIPE
        try:
            self.child = subprocess.Popen(argv, stdin=pipe, stdout=pipe, stderr=pipe, **OWN_GROUP)
        except OSError as error:
            raise RunError(
                f"{argv[0]} could not be started: {error.strerror}. "
                "If it is a script, put its interpreter first in problem.command."
            ) from error
        self.input = cast(IO[bytes], self.child.stdin)
        self.output = cast(IO[bytes], self.child.stdout)
        self.asked: float | None = None  # when the call in progress began
        self.complaints: deque[str] = deque(maxlen=3)
        self.listener = threading.Thread(target=self._listen, daemon=True)
        self.listener.start()

    @abstractmethod
    def exchange(self, call: Call) -> Values:
        """Send the call, after setting `asked`, and read the answer."""

    def ask(self, call: Call) -> Values:
        try:
            return self.exchange(call)
        except (_Ended, OSError, EOFError, pickle.UnpicklingError):
            raise self.death(call) from None
        finally:
            self.asked = None

    def death(self, call: Call) -> RunError:
        with contextlib.suppress(subprocess.TimeoutExpired):
            self.child.wait(GRACE)
        self.listener.join(GRACE)
        status = self.child.returncode
        if status is None:
            fate = "closed its output"
        elif status < 0:
            fate = f"was killed by signal {-status} ({signal.strsignal(-status)})"
        else:
            fate = f"exited with status {status}"
        said = f" It last wrote: {' | '.join(self.complaints)}" if self.complaints else ""
        return RunError(f"{self.name} {fate} before it answered.{said}", call.measures[0])

    def dismiss(self) -> None:
        """Close its input, unless a write may be stuck there."""
        self.family = Family(self.child.pid)
        if self.asked is None:
            with contextlib.suppress(OSError):
                self.input.close()

    def end(self, deadline: float) -> None:
        if self.input.closed:
            with contextlib.suppress(subprocess.TimeoutExpired):
                self.child.wait(max(0.0, deadline - time.monotonic()))
        self.family.kill()
        self.child.kill()
        self.child.wait()
        self.listener.join(GRACE)
        if not self.listener.is_alive():  # else a detached grandchild holds the pipes open
            for stream in (self.input, self.output):
                with contextlib.suppress(OSError):
                    stream.close()

    def _listen(self) -> None:
        with cast(IO[bytes], self.child.stderr) as stream:
            for count, line in enumerate(iter(lambda: stream.readline(LONGEST_LINE), b"")):
                if text := _shown(line):
                    self.complaints.append(text)
                    if count < LOGGED_LINES:
                        logger.info("%s wrote: %s", self.name, text)


class Program(Process):
    """Reads one JSON line per measure, and writes one line with the value."""

    name = "The program"

    def exchange(self, call: Call) -> Values:
        (measure,) = call.measures
        request = {
            "atoms": measure.atoms.tolist(),
            "weights": measure.weights.tolist(),
            "seed": call.seed,
        }
        self.asked = time.monotonic()
        self.input.write(json.dumps(request).encode() + b"\n")
        self.input.flush()
        while (line := self.output.readline(LONGEST_LINE)).isspace():
            pass
        if not line:
            raise _Ended
        answer = _parsed(line)
        if isinstance(answer, dict) and answer.get("error"):
            raise RunError(f"The program reported an error: {answer['error']}", measure)
        value = answer.get("value") if isinstance(answer, dict) else answer
        if not isinstance(value, int | float):
            raise RunError(
                f"The program answered '{_shown(line)}'. It must answer each line with a number, "
                'or {"value": number}, and write anything else to stderr.',
                measure,
            )
        return np.array([as_value(value, measure)])


class Worker(Process):
    """A Python process that runs fwcli.inputs.worker on one function."""

    name = "The objective's process"

    def __init__(self, greeting: bytes) -> None:
        super().__init__([sys.executable, "-P", "-m", "fwcli.inputs.worker"])
        self.greeting = greeting

    def exchange(self, call: Call) -> Values:
        if self.greeting:  # importing the function is no part of a call's time
            self._talk(self.greeting)
            self.greeting = b""
        self.asked = time.monotonic()
        return self._talk(pickle.dumps(call))

    def _talk(self, message: bytes) -> Any:
        self.input.write(message)
        self.input.flush()
        answer = pickle.load(self.output)
        if isinstance(answer, RunError):
            raise answer
        return answer


def greeting(function: str | Callable[..., Any], batch: bool) -> bytes:
    """What a worker needs to rebuild the function, which is a reference or the thing itself."""
    import cloudpickle

    try:
        return pickle.dumps((sys.path, cloudpickle.dumps(function), batch))
    except Exception as error:
        raise InputError(
            f"The objective cannot be sent to another process ({error}). "
            "Name it as file.py:function, or leave out workers and timeout."
        ) from error


class Pool:
    """Spreads calls over processes, each started when it is first needed."""

    def __init__(self, launch: Callable[[], Process], size: int, timeout: float | None) -> None:
        self.launch, self.size, self.timeout = launch, size, timeout
        self.processes: list[Process] = []
        self.threads: ThreadPoolExecutor | None = None
        weakref.finalize(self, _end_all, self.processes)

    def answer(self, calls: Sequence[Call]) -> list[Values]:
        try:
            return self._answer(calls)
        except BaseException:
            self.close()  # other calls are still in progress, and their answers would be stale
            raise

    def close(self) -> None:
        _end_all(self.processes)
        if self.threads is not None:
            self.threads.shutdown(wait=False, cancel_futures=True)
            self.threads = None

    def _answer(self, calls: Sequence[Call]) -> list[Values]:
        while len(self.processes) < min(self.size, len(calls)):
            self.processes.append(self.launch())
        self.threads = self.threads or ThreadPoolExecutor(self.size)
        idle, waiting = self.processes[::-1], deque(range(len(calls)))
        running: dict[Future[Values], tuple[int, Process]] = {}
        answers: dict[int, Values] = {}
        while waiting or running:
            while waiting and idle:
                index, process = waiting.popleft(), idle.pop()
                running[self.threads.submit(process.ask, calls[index])] = index, process
            for future in wait(running, POLL, FIRST_COMPLETED).done:
                index, process = running.pop(future)
                answers[index] = future.result()
                idle.append(process)
            for future, (index, process) in running.items():
                self._watch(future, process, calls[index])
        return [answers[index] for index in range(len(calls))]

    def _watch(self, future: Future[Values], process: Process, call: Call) -> None:
        if process.child.poll() is not None and not wait([future], GRACE).done:
            raise process.death(call)  # a child of its own is holding the pipe open
        asked = process.asked
        if self.timeout and asked is not None and time.monotonic() - asked > self.timeout:
            hint = " and flushes each answer" if isinstance(process, Program) else ""
            raise RunError(
                f"{process.name} gave no answer in {self.timeout:g} s and was stopped. "
                f"Check that it finishes{hint}, or raise problem.timeout.",
                call.measures[0],
            )


def _end_all(processes: list[Process]) -> None:
    deadline = time.monotonic() + GRACE
    for process in processes:
        process.dismiss()
    while processes:
        processes[-1].end(deadline)
        processes.pop()


def _parsed(line: bytes) -> Any:
    """The line as JSON, where infinity may be spelt in any language's way; None if it is not."""
    with contextlib.suppress(ValueError, RecursionError):
        answer = json.loads(line)
        if isinstance(answer, dict) and isinstance(answer.get("value"), str):
            return answer | {"value": float(answer["value"])}
        return float(answer) if isinstance(answer, str) else answer
    with contextlib.suppress(ValueError):
        return float(line)
    return None


def _shown(line: bytes) -> str:
    text = line.decode(errors="replace").strip()[:300]
    return "".join(letter if letter.isprintable() else " " for letter in text)
