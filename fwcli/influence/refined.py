"""The estimator that refines the expansion's minima by direct differences."""

from dataclasses import dataclass

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step


@dataclass(frozen=True)
class Refined(InfluencePart):
    needs = ("bounded",)
    blind = True

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        raise NotImplementedError
