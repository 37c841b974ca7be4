"""Passes over blocks of rows, on all cores.

BLAS keeps to one thread inside a pass, and results come back in the blocks' order. So no number
depends on how many threads there are.
"""

from __future__ import annotations

import contextvars
import functools
import os
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fwcli.engine.blas import one_blas_thread

T = TypeVar("T")
R = TypeVar("R")

# Below so many entries per block, threads only queue for Python's lock.
THREADED_ENTRIES = 30_000


def thread_count() -> int:
    """The cores that this process may use, or OMP_NUM_THREADS, as launchers set it, if fewer."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    asked = os.environ.get("OMP_NUM_THREADS", "").split(",")[0]
    return max(1, min(cores or 1, int(asked) if asked.isdigit() else 64))


@functools.cache
def _pool(process: int, count: int) -> ThreadPoolExecutor:
    """One for each process, since a forked child has none of its parent's threads."""
    return ThreadPoolExecutor(count, "fwcli-rows")


def each(work: Callable[[T], R], items: Sequence[T], entries: float) -> list[R]:
    """The work's result for each item, in order. `entries` is about how many numbers it makes."""
    if len(items) < 2 or entries < THREADED_ENTRIES * len(items):
        return [work(item) for item in items]
    with one_blas_thread():
        if (count := thread_count()) == 1 or threading.current_thread().name.startswith("fwcli-"):
            return [work(item) for item in items]
        context = contextvars.copy_context()  # the clock, and NumPy's error state
        pool = _pool(os.getpid(), count)
        return list(pool.map(lambda item: context.copy().run(work, item), items))
