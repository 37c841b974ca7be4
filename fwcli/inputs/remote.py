"""Calls on other machines, through any `concurrent.futures` executor or a Dask scheduler."""

from __future__ import annotations

import contextlib
import functools
import logging
import math
import os
import pickle
import sys
import threading
import time
import traceback
import uuid
from collections import Counter, OrderedDict
from collections.abc import Callable, Collection, Sequence
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

from fwcli.core import clock
from fwcli.core.arrays import Values
from fwcli.core.calls import Call, Caller, InProcess
from fwcli.core.errors import InputError, RunError, require
from fwcli.inputs.functions import load_function, with_own_modules_by_value
from fwcli.inputs.program import Pool, Program, Worker, greeting

logger = logging.getLogger("fwcli")

# Tries of a call that its worker loses. One that is lost each time is what kills the workers.
ATTEMPTS = 3
# An objective of up to so many bytes goes with every call. A larger one goes to those who ask.
SMALL = 1 << 16
# Seconds between looks at the time limit and at the cluster, while no answer comes.
POLL = 0.5
# Seconds without an answer after which the user is told, if there is no worker.
QUIET = 10.0
# Seconds that a scheduler gets to answer at the start. Under Slurm it may be starting too.
CONNECTING = 30.0
# A task costs Dask about 15 ms of processor time, which is little beside this many seconds.
TASK_SECONDS = 2.0
# A worker keeps the objectives of so many runs, since it is not told when one ends.
KEPT_RUNS = 8

Opener = Callable[[], Caller]

_idle: OrderedDict[str, tuple[Opener, list[Caller]]] = OrderedDict()  # in a worker, by run
_lock = threading.Lock()


class Remote:
    """Answers keep the order of the calls, whoever gives them and when."""

    def __init__(self, executor: Executor, opener: Opener | bytes) -> None:
        self.executor, self.opener, self.run = executor, opener, uuid.uuid4().hex
        self.small = not isinstance(opener, bytes) or len(opener) <= SMALL
        self.tasks, self.seconds = 0, math.inf  # submitted so far; what a call lately took

    def answer(self, calls: Sequence[Call]) -> list[Values]:
        running: dict[Future[Any], range] = {}
        answers: dict[int, Values | RunError] = {}
        losses: Counter[int] = Counter()

        def submit(task: range, with_opener: bool) -> None:
            running[self._submit([calls[index] for index in task], with_opener)] = task

        try:
            size = self.calls_per_task(len(calls))
            for first in range(0, len(calls), size):
                submit(range(len(calls))[first : first + size], self.small)
            while running:
                for future in self._finished(running):
                    task = running.pop(future)
                    if future.cancelled() or future.exception() is not None:
                        losses.update(task)
                        self._lost(future, calls[task[0]], losses[task[0]])
                        for index in task:  # singly, to find the call that kills its worker
                            submit(range(index, index + 1), True)
                    elif (answer := future.result()) is None:
                        submit(task, True)
                    else:
                        values, self.seconds = answer
                        answers.update(zip(task, values, strict=False))
                failed = [index for index, got in answers.items() if isinstance(got, RunError)]
                # The first failure in order is reported, as it would be without workers.
                if failed and all(min(failed) < task[0] for task in running.values()):
                    break
        finally:
            for future in running:
                future.cancel()
        return [_unless_failed(answers[index]) for index in range(len(calls))]

    def calls_per_task(self, calls: int) -> int:
        return 1

    def placement(self) -> dict[str, Any]:
        """Keywords of the next `submit`."""
        return {}

    def close(self) -> None:
        """The executor is the user's, and stays open."""
        _forget(self.run)

    def check(self, silence: float) -> None:
        """Raise RunError if no answer can come any more."""

    def _submit(self, calls: list[Call], with_opener: bool) -> Future[Any]:
        self.check(0.0)
        self.tasks += 1  # Dask would answer a repeated call from memory, and J may be random
        opener = self.opener if with_opener else None
        try:
            task = answer_calls, self.run, opener, calls, self.tasks
            return self.executor.submit(*task, **self.placement())
        except Exception as error:
            raise RunError(f"The executor takes no more calls: {_described(error)}") from error

    def _finished(self, running: Collection[Future[Any]]) -> Collection[Future[Any]]:
        began = time.monotonic()
        while not (done := wait(running, POLL, FIRST_COMPLETED).done):
            clock.check()
            self.check(time.monotonic() - began)
        return done

    def _lost(self, future: Future[Any], call: Call, times: int) -> None:
        self.check(0.0)
        error = None if future.cancelled() else future.exception()
        cause = "it was cancelled" if error is None else _described(error)
        if times >= ATTEMPTS:
            raise RunError(
                f"A call of the objective was lost {times} times: {cause}. Check that the workers "
                "have this version of fwcli, and that the objective does not crash them.",
                call.measures[0],
            )
        logger.info("A call was lost, and is made again: %s", cause)


class OnDask(Remote):
    """With a connection of its own to a scheduler, which repeats a lost worker's calls itself."""

    def __init__(self, scheduler: str, opener: bytes) -> None:
        try:
            from distributed import Client
        except ImportError as error:
            raise InputError(
                "problem.scheduler needs Dask. Install it: pip install 'fwcli[dask]'"
            ) from error
        is_file = os.path.isfile(scheduler)
        host, _, port = scheduler.rpartition("://")[2].rpartition(":")
        require(
            is_file or (host and port.isdigit()),
            f"problem.scheduler is '{scheduler}', which is neither an address such as "
            "tcp://127.0.0.1:8786 nor a file that `dask scheduler --scheduler-file` has written.",
        )
        place = {"scheduler_file" if is_file else "address": scheduler}
        try:
            self.client: Any = Client(**place, timeout=CONNECTING, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(
                f"No Dask scheduler answers at {scheduler} ({_described(error)}). "
                "Start one with `dask scheduler`, or correct problem.scheduler."
            ) from error
        super().__init__(self.client.get_executor(pure=False), opener)
        self.scheduler, self.warned = scheduler, False

    def close(self) -> None:
        with contextlib.suppress(OSError, TimeoutError):  # the scheduler may be gone
            self.client.close(timeout=2 * POLL)

    def calls_per_task(self, calls: int) -> int:
        """Quick calls go together, but never so many that a worker is left without a task."""
        most = int(TASK_SECONDS / max(self.seconds, sys.float_info.epsilon))
        self.free: list[str] = []
        if min(most, calls) < 2:
            return 1
        self.check(0.0)
        try:
            threads = self.client.nthreads()
        except OSError:  # the next check says so, if the scheduler is gone
            return 1
        self.free = [worker for worker, count in threads.items() for _ in range(count)]
        return min(most, math.ceil(calls / max(len(self.free), 1)))

    def placement(self) -> dict[str, Any]:
        """Left to itself, Dask may give one thread two of those tasks and another none."""
        return {"workers": [self.free.pop()], "allow_other_workers": True} if self.free else {}

    def check(self, silence: float) -> None:
        if self.client.status != "running":
            raise RunError(
                f"The Dask scheduler at {self.scheduler} was lost. Start it again, and go on from "
                "the checkpoint with `fwcli resume`, which also takes a new problem.scheduler."
            )
        if silence > QUIET and not self.warned:
            self.warned = True
            with contextlib.suppress(OSError):
                if not self.client.nthreads():
                    logger.warning("Waiting for a worker: start `dask worker %s`.", self.scheduler)


def remote(
    place: Any, objective: str | Callable[..., Any] | list[str], batch: bool, timeout: float | None
) -> Caller:
    """`place` is an executor, a Dask client, or a scheduler's address or file."""
    if hasattr(place, "get_executor"):
        place = place.get_executor(pure=False)
    require(
        isinstance(place, str) or callable(getattr(place, "submit", None)),
        f"The executor is a {type(place).__name__}. Give a concurrent.futures.Executor, a Dask "
        "client, or a Dask scheduler's address.",
    )
    function = load_function(objective)[0] if isinstance(objective, str) else objective
    opener = functools.partial(_open, function, batch, timeout)
    if isinstance(place, ThreadPoolExecutor):  # threads share the function, which need not pickle
        return Remote(place, opener)
    return (OnDask if isinstance(place, str) else Remote)(place, _packed(opener, objective))


def _packed(opener: functools.partial[Caller], objective: Any) -> bytes:
    """With the user's code and data inside, so that the workers need no copy of the files."""
    import cloudpickle

    try:
        with with_own_modules_by_value(opener.args[0]):
            return bytes(cloudpickle.dumps(opener))
    except Exception as error:
        require(
            isinstance(objective, str),
            f"The objective cannot be sent to another process ({error}). "
            "Name it as file.py:function, and the workers will load it themselves.",
        )
    place, _, name = objective.rpartition(":")
    reference = (
        f"{Path(place).expanduser().resolve()}:{name}" if place.endswith(".py") else objective
    )
    return pickle.dumps(functools.partial(_open, reference, *opener.args[1:]))


def _open(objective: Any, batch: bool, timeout: float | None) -> Caller:
    if isinstance(objective, list):
        return Pool(lambda: Program(objective), 1, timeout)
    if timeout is not None:  # only a process of its own can be stopped
        message = greeting(objective, batch)
        return Pool(lambda: Worker(message), 1, timeout)
    return InProcess(
        load_function(objective)[0] if isinstance(objective, str) else objective, batch
    )


def answer_calls(
    run: str, opener: Opener | bytes | None, calls: list[Call], number: int
) -> tuple[list[Values | RunError], float] | None:
    """A worker's task: the answers up to the first failure, and the seconds that each took.

    None asks for the objective. Only a fault of the worker itself is raised.
    """
    try:
        if (caller := _borrowed(run, opener)) is None:
            return None
    except Exception as error:
        message = (
            f"A worker could not load the objective: {_described(error)}. It needs the same "
            f"packages as this Python {sys.version_info.major}.{sys.version_info.minor}."
        )
        return [RunError(message)], math.inf
    began = time.monotonic()
    answers: list[Values | RunError] = []
    try:
        for call in calls:
            answers += caller.answer([call])
    except RunError as error:
        error.add_note(traceback.format_exc())  # a pickled exception loses its traceback
        answers.append(error)
    finally:
        with _lock:
            if run in _idle:
                _idle[run][1].append(caller)
    return answers, (time.monotonic() - began) / len(answers)


def _borrowed(run: str, opener: Opener | bytes | None) -> Caller | None:
    """One that no other thread of this worker is using."""
    with _lock:
        if run not in _idle:
            if opener is None:
                return None
            _idle[run] = pickle.loads(opener) if isinstance(opener, bytes) else opener, []
        _idle.move_to_end(run)
        known, callers = _idle[run]
        caller, stale = callers.pop() if callers else known(), list(_idle)[:-KEPT_RUNS]
    for old in stale:
        _forget(old)
    return caller


def _forget(run: str) -> None:
    with _lock:
        callers = _idle.pop(run)[1] if run in _idle else []
    for caller in callers:
        caller.close()


def _unless_failed(answer: Values | RunError) -> Values:
    if isinstance(answer, RunError):
        raise answer
    return answer


def _described(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": .")
