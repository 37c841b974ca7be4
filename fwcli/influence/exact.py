"""The problem's own influence function."""

from dataclasses import dataclass

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step, estimate_of
from fwcli.core.result import Result
from fwcli.influence.own import own_of, stand_in_estimate, with_doubts


@dataclass(frozen=True)
class Exact(InfluencePart):
    needs = ("influence",)
    exact = True

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        if (own := own_of(step.problem)) and not own.exact:
            return stand_in_estimate(step, measure, own)
        return estimate_of(step.problem, measure, "searched")

    def finish(self, step: Step, result: Result) -> Result:
        own = own_of(step.problem)
        return with_doubts(step, result, own) if own else result
