"""Descend from the best of many random points, and from the atoms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.descent import some_atoms
from fwcli.lmo.search import Search, refine

# A first step short enough to stay in the start's own basin; it doubles while it succeeds.
FIRST_STEP = 0.02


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
        domain = step.problem.domain
        probes = domain.sample(self.points, step.rng)
        ranked = np.argsort(influence.value(probes))
        # The best probes crowd into one basin, so a quarter of the starts are taken at random.
        spread = self.starts // 4
        best, rest = np.split(ranked, [self.starts - spread])
        chosen = np.concatenate([best, np.sort(rest)[:spread]])
        starts = np.concatenate([probes[chosen], some_atoms(measure, self.starts, step.rng)])
        return refine(influence, starts, domain, FIRST_STEP)
