"""How a problem is solved through stand-ins of its own, such as smoothings and penalties.

`state` is empty at first and is saved in checkpoints. Replace its arrays; never mutate them.
"""

from __future__ import annotations

from typing import Protocol

from fwcli.core.arrays import Memory
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem


class HasStandIn(Protocol):
    def stand_in(self, state: Memory) -> Problem:
        """The problem that the parts work on in this state."""
        ...


class HasAdvance(Protocol):
    def advance(self, state: Memory, measure: Measure, gap: float, solved: bool) -> bool:
        """Called every iteration; update the state and return True to change the stand-in.

        `solved` says that the stand-in has met the tolerance, or stalled, and that the
        certificate fell short.
        """
        ...


class HasAcceptance(Protocol):
    def accepts(self, measure: Measure, state: Memory) -> bool:
        """For a run with no certificate: whether solving this stand-in has solved the problem."""
        ...


class HasRestoration(Protocol):
    def restore(self, measure: Measure, state: Memory) -> Measure | None:
        """For a run that has not converged: a measure nearby that meets the constraints.

        The stand-ins' J must be no greater than the problem's wherever they are met.
        """
        ...


class HasSlack(Protocol):
    def slack(self, measure: Measure) -> float:
        """Of a stand-in: what to add to its gap, to have one for the problem that it stands for."""
        ...
