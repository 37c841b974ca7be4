"""The run's time limit, which set-up, searches and proofs all consult without passing it down."""

from __future__ import annotations

import math
import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from fwcli.core.errors import BudgetSpent

_deadline: ContextVar[float] = ContextVar("deadline", default=math.inf)
_firm: ContextVar[bool] = ContextVar("firm", default=True)


def now() -> float:
    return time.perf_counter()


@contextmanager
def until(deadline: float, firm: bool = True) -> Iterator[None]:
    """Inside, time is up at this reading of `now`. Unless it is firm, `check` lets work go on."""
    tokens = _deadline.set(deadline), _firm.set(firm)
    try:
        yield
    finally:
        _deadline.reset(tokens[0])
        _firm.reset(tokens[1])


def left() -> float:
    """Seconds until time is up; infinite if there is no limit."""
    return _deadline.get() - now()


def expired() -> bool:
    """For work that can stop early and still return something sound."""
    return left() < 0


def check() -> None:
    """For work that cannot: abandon the iteration if time is up."""
    if expired() and _firm.get():
        raise BudgetSpent
