"""What every benchmark shares: a row of the table, and a stopwatch."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")


@dataclass(frozen=True)
class Row:
    """One comparison. The target is met if ours / theirs <= limit and the answer is `sound`."""

    work: str
    peer: str
    ours: float
    theirs: float | None  # None if the peer is not installed
    limit: float | None = None  # 1 / 20 for "20 times faster"; None for no target
    unit: str = "s"
    sound: bool = True  # whether our answer, recomputed independently, is as good as required
    detail: str = ""  # the recomputed objectives and gaps

    @property
    def ratio(self) -> float | None:
        return None if self.theirs is None else self.ours / self.theirs

    @property
    def verdict(self) -> str:
        if not self.sound:
            return "missed"
        if self.ratio is None:
            return "not run"
        if self.limit is None:
            return ""
        return "met" if self.ratio <= self.limit else "missed"


def timed(work: Callable[[], T], repeats: int = 3) -> tuple[float, T]:
    """The least wall time of the repeats, and the last answer."""
    times = []
    for _ in range(repeats):
        began = time.perf_counter()
        answer = work()
        times.append(time.perf_counter() - began)
    return min(times), answer
