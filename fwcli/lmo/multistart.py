"""Descend from the best of many random points, and from the atoms."""

from __future__ import annotations

from dataclasses import dataclass

from fwcli.core.arrays import Points, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.minima import sampled
from fwcli.lmo.search import Search, descended


@dataclass(frozen=True)
class Multistart(Search):
    points: int = 1024  # random points at which h is evaluated
    starts: int = 64  # descents from those points, and at most as many from atoms

    def __post_init__(self) -> None:
        require(
            1 <= self.starts <= self.points,
            f"lmo.starts is {self.starts}. Give a number from 1 to lmo.points ({self.points}).",
        )

    def explore(self, step: Step, measure: Measure, influence: Estimate) -> tuple[Points, Values]:
        probes = sampled(step.problem.domain, self.points, self.starts, step.rng)
        return descended(step, measure, influence, probes, self.starts)
