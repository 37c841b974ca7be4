"""The problem's own influence function."""

from dataclasses import dataclass

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step, estimate_of


@dataclass(frozen=True)
class Exact(InfluencePart):
    needs = ("influence",)
    exact = True

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        return estimate_of(step.problem, measure, "searched")
