"""The measure that an update is working on, and what is known about it."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.influence.noise import Precision
from fwcli.updates.blind.model import Knowledge
from fwcli.updates.blind.stencil import Chart

# An atom whose log weight changes by this much has its curvatures measured again.
REWEIGHED = 0.5


class Iterate:
    def __init__(self, step: Step, measure: Measure, precision: Precision, slide: bool) -> None:
        self.step, self.precision, self.slide = step, precision, slide
        self.domain = step.problem.domain
        self.sides = widths(self.domain)
        self.width = 1 + measure.dim * slide
        self.measure, self.value = measure, step.objective
        self.knowledge = Knowledge.recall(step.memory, len(measure), self.width)
        self.slack = 3 * precision.noise  # a rise in J of no more than this may be noise
        self.last: tuple[Array, Array] | None = None  # the last move, and the slope before it
        self.curvature = np.full((len(measure), self.width), np.nan)  # where it still holds

    def chart(self) -> Chart:
        return Chart(self.measure, self.domain, self.width)

    def forget_curvature(self) -> None:
        self.curvature = np.full_like(self.curvature, np.nan)

    def hold(self, variables: tuple[Any, Any], held: bool) -> None:
        """Keep Newton's method off these variables, or let it move them."""
        length = self.knowledge.length.copy()
        chosen = length[variables]
        length[variables] = 0 if held else np.where(chosen == 0, np.nan, chosen)
        self.knowledge = replace(self.knowledge, length=length)

    def restart(self, measure: Measure, value: float) -> None:
        """Move to a measure of whose atoms nothing is known."""
        self.adopt(measure, value, np.full(len(measure), -1))

    def adopt(self, measure: Measure, value: float, origin: Array | None = None) -> None:
        """Move to a measure whose atoms were those at `origin`, or are new where that is −1.

        Atoms of no weight are dropped.
        """
        kept = np.flatnonzero(measure.weights)
        origin = kept if origin is None else origin[kept]
        measure = measure.pruned()
        change = np.abs(np.log(measure.weights / self.measure.weights[origin]))
        same = (origin >= 0) & (change < REWEIGHED)
        self.curvature = np.where(same[:, None], self.curvature[origin], np.nan)
        if not np.array_equal(origin, np.arange(len(self.measure))):
            self.knowledge = self.knowledge.following(origin)
        self.measure, self.value, self.last = measure, value, None
        if self.step.incumbent is None or value <= self.step.incumbent[1]:
            self.step.incumbent = measure, value
