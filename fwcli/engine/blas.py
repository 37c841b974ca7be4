"""Holding BLAS to one thread, where more would change digits or fight for the cores."""

from __future__ import annotations

import functools
import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import scipy

_lock = threading.Lock()
_limits: dict[str, list[Any]] = {}


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """Inside, products round alike on any machine, and do not compete with a pass for cores."""
    with _held(""):
        yield


@contextmanager
def quiet_scipy() -> Iterator[None]:
    """Only the BLAS that SciPy's wheels bring, beside NumPy's.

    Where calls alternate between the two, their idle threads make everything three times as slow.
    """
    with _held(os.path.dirname(scipy.linalg.__path__[0])):
        yield


@contextmanager
def _held(home: str) -> Iterator[None]:
    with _lock:
        limits = _limits.setdefault(home, [])
        limits.append(None if limits else _pools(home).limit(limits=1))
    try:
        yield
    finally:
        with _lock:
            if limit := limits.pop():
                limit.restore_original_limits()


@functools.cache
def _pools(home: str) -> Any:
    """Those whose files' paths begin so, as that of scipy.libs begins with SciPy's."""
    import threadpoolctl  # it takes a moment to look through the loaded libraries

    pools = threadpoolctl.ThreadpoolController().select(user_api="blas")
    prefix = home and os.path.realpath(home)
    files = [pool["filepath"] for pool in pools.info()]
    return pools.select(filepath=[file for file in files if file.startswith(prefix)])
