"""The constant step of Corollary 1 and Theorem 5 in Yu, Henderson and Pasupathy (2024)."""

import math
from dataclasses import dataclass
from typing import Literal

from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.influence.sampled import horizon
from fwcli.updates.step import ConvexStep


@dataclass(frozen=True)
class FixedStep(Update):
    """η = `step`, or with `horizon`, η = step_scale / √T for a run of T iterations.

    Theorem 5's scale is √(2(J(μ₀) − J*) / (LR²)), which is seldom known. Any other keeps its rate.
    """

    step: float | Literal["horizon"] = 0.01
    step_scale: float = 1.0

    def __post_init__(self) -> None:
        require(
            self.step == "horizon" or 0 < self.step <= 1,
            f"algo.step is {self.step}. Give a number above 0 and at most 1, or horizon.",
        )
        require(
            self.step_scale > 0, f"algo.step_scale is {self.step_scale:g}. Give a positive number."
        )
        require(
            self.step == "horizon" or self.step_scale == 1,
            "algo.step_scale applies to algo.step=horizon only. Set that, or leave it out.",
        )

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        if self.step == "horizon":
            length = min(1.0, self.step_scale / math.sqrt(horizon(step, "algo.step")))
        else:
            length = self.step
        return ConvexStep(step=length).apply(step, measure, influence, target)
