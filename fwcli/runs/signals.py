"""Ctrl-C, SIGTERM and a closed terminal all become one KeyboardInterrupt, at a safe moment."""

from __future__ import annotations

import _thread
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

# One request often arrives twice, from the terminal and from a parent. A later one is new.
ECHO_SECONDS = 2.0
# Slurm preempts a job with SIGTERM, and the signal that asks for a requeue follows within this.
REQUEUE_SECONDS = 10.0

_blocks: list[list[float]] = []


@contextmanager
def on_request(react: Callable[[], None]) -> Iterator[list[float]]:
    """Within the block, each request to stop calls `react` in the main thread.

    Yields the times of the requests, those that an inner block has answered included.
    """
    numbers = [signal.SIGINT, signal.SIGTERM]
    if hasattr(signal, "SIGHUP") and signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # nohup
        numbers.append(signal.SIGHUP)
    if threading.current_thread() is not threading.main_thread():
        numbers = []
    requests: list[float] = []
    _blocks.append(requests)

    def handle(*_: object) -> None:
        now = time.monotonic()
        if not requests or now - requests[-1] >= ECHO_SECONDS:
            for heard in _blocks:
                heard.append(now)
            react()

    previous = {number: signal.signal(number, handle) for number in numbers}
    try:
        yield requests
    finally:
        _blocks.pop()
        for number, handler in previous.items():
            signal.signal(number, handler)


def request_stop() -> None:
    """From any thread, as SIGTERM would. On Windows, sending that signal kills outright."""
    if hasattr(signal, "pthread_kill"):
        signal.pthread_kill(threading.main_thread().ident or 0, signal.SIGTERM)
    else:
        _thread.interrupt_main(signal.SIGTERM)


@contextmanager
def saved_before_requeue(wanted: Callable[[], bool]) -> Iterator[None]:
    """submitit answers SIGUSR2 by requeueing its job and exiting. Let the run save first.

    A run that another signal has stopped, and that is still `wanted`, never returns: submitit
    would take it for complete, though Slurm may be about to start it again.
    """
    number = getattr(signal, "SIGUSR2", None)
    requeue = signal.getsignal(number) if number else None
    if not (number and callable(requeue)):
        yield
        return
    received = []

    def handle(*arguments: Any) -> None:
        received.append(arguments)
        signal.raise_signal(signal.SIGINT)

    signal.signal(number, handle)
    try:
        with on_request(lambda: None) as requests:
            yield
            deadline = time.monotonic() + REQUEUE_SECONDS
            while requests and not received and wanted():
                if time.monotonic() > deadline:
                    sys.exit(128 + signal.SIGTERM)
                time.sleep(0.05)
    finally:
        signal.signal(number, requeue)
    if received:
        requeue(*received[0])


class Interruption:
    """Remembers a request to stop, so that code which swallows the exception cannot lose it."""

    def __init__(self) -> None:
        self.requested = False
        self._deferred = False

    def request(self) -> None:
        self.requested = True
        if not self._deferred:
            raise KeyboardInterrupt

    def check(self) -> None:
        if self.requested:
            raise KeyboardInterrupt

    @contextmanager
    def deferred(self, on: bool = True) -> Iterator[None]:
        """Within the block a request is only remembered; `on=False` lifts that for a while."""
        before, self._deferred = self._deferred, on
        try:
            yield
        finally:
            self._deferred = before
