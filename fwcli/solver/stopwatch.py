"""How stop.seconds is shared among set-up, the iterations and the closing proof."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager

from fwcli.core import clock
from fwcli.core.errors import BudgetSpent, InputError
from fwcli.core.parts import Step

# A run that is stopped by the clock may spend this share of its limit more on proving its gap,
# or this many seconds if that is longer.
GRACE_SHARE, LEAST_GRACE = 0.1, 0.5
# Set-up may always take this long, since importing a library can: stop.seconds=0 scores a start.
LEAST_SETUP = 2.0
# A run that ends on a coarse version has yet to find the posed problem's J and gap. That takes
# about so many times as long as preparing the versions did, and is kept back, up to this share.
RESERVE, MOST_RESERVED = 2.0, 0.5


@contextmanager
def setting_up(limit: float | None, spent: float = 0.0) -> Iterator[None]:
    """For the work before the first iterate, which has no result to return if time runs out."""
    allowed = math.inf if limit is None else max(limit - spent, LEAST_SETUP)
    try:
        with clock.until(clock.now() + allowed):
            yield
    except BudgetSpent:
        if limit is None:
            raise
        raise InputError(
            f"stop.seconds={limit:g} ran out while the problem and its start were being set up. "
            "Raise it, or pose a smaller problem."
        ) from None


class Stopwatch:
    """The seconds that a run has taken. Those of set-up count towards its limit alone."""

    def __init__(self, limit: float | None, setup: float, elapsed: float = 0.0) -> None:
        self._origin = clock.now() - elapsed
        self._allowed = math.inf if limit is None else limit - setup
        self._grace = max(LEAST_GRACE, GRACE_SHARE * (limit or 0.0))
        self._limit, self._setup, self._reserve = limit, setup, 0.0

    def setting_up(self) -> AbstractContextManager[None]:
        return setting_up(self._limit, self._setup)

    def prepared(self, began: float) -> None:
        """Told when the coarse versions and the start are ready, and when that work began."""
        self._reserve = min(RESERVE * (clock.now() - began), MOST_RESERVED * self._allowed)

    @property
    def seconds(self) -> float:
        return clock.now() - self._origin

    @contextmanager
    def limiting(self, step: Step, coarse: bool) -> Iterator[None]:
        step.deadline = self._origin + self._allowed - (self._reserve if coarse else 0.0)
        try:
            with clock.until(step.deadline):
                yield
        finally:
            step.deadline = math.inf

    def until_limit(self) -> AbstractContextManager[None]:
        return clock.until(self._origin + self._allowed)

    @contextmanager
    def proving(self, firm: bool = True) -> Iterator[None]:
        with clock.until(self._origin + self._allowed + self._grace, firm):
            yield

    @contextmanager
    def briefly(self) -> Iterator[None]:
        """For work that must be done however late it is, and may be cut short."""
        end = max(self._origin + self._allowed, clock.now()) + self._grace
        with clock.until(end, firm=False):
            yield

    @contextmanager
    def paused(self) -> Iterator[None]:
        began = clock.now()
        try:
            yield
        finally:
            self._origin += clock.now() - began
