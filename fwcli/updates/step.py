"""The convex step μ ← (1 − η)μ + ηδ_x of dFW and sFW (Yu, Henderson and Pasupathy, 2024)."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np
import scipy

from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update

# A step shorter than this changes no weight by more than rounding error.
SHORTEST_STEP = 1e-15


@dataclass(frozen=True)
class ConvexStep(Update):
    step: Literal["harmonic", "line_search"] | float = "harmonic"  # or a fixed η
    # harmonic: η_k = 2 / (k + 2 + offset). At 0, the first step discards the start.
    offset: float = 1.0

    def __post_init__(self) -> None:
        require(
            isinstance(self.step, str) or 0 < self.step <= 1,
            f"algo.step is {self.step}. Give harmonic, line_search, or a number in (0, 1].",
        )
        require(0 <= self.offset < math.inf, f"algo.offset is {self.offset}. Give at least 0.")

    def length(self, step: Step, measure: Measure, vertex: Measure) -> float:
        if self.step == "harmonic":
            return 2 / (step.iteration + 2 + self.offset)
        if self.step == "line_search":
            return _line_search(step, measure, vertex)
        return self.step

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        vertex = Measure.dirac(target.points[0])
        length = self.length(step, measure, vertex)
        while length > SHORTEST_STEP:
            moved = measure.mix(vertex, length) if length < 1 else vertex
            if math.isfinite(step.value(moved)):
                step.log["step"] = length
                return moved
            length /= 2
        step.log["step"] = 0.0
        return measure


def _line_search(step: Step, measure: Measure, vertex: Measure) -> float:
    """The best η, sought on a log scale because late steps are tiny."""

    def height(exponent: float) -> float:
        value = step.value(measure.mix(vertex, math.exp(exponent)).pruned())
        return value if math.isfinite(value) else float(np.finfo(np.float32).max)

    # Walk down by decades until J rises again: below the best step J is too flat to bracket.
    decade = math.log(10)
    best, lowest = 0.0, height(0.0)
    for exponent in -decade * np.arange(1, 16):
        if (value := height(exponent)) < lowest:
            best, lowest = exponent, value
        elif lowest < step.objective:
            break
    bounds = best - decade, min(best + decade, 0.0)
    found = scipy.optimize.minimize_scalar(height, bounds=bounds, options={"xatol": 1e-4})
    if found.fun < lowest:
        best, lowest = found.x, found.fun
    return math.exp(best) if lowest < step.objective else 0.0
