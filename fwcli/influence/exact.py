"""The problem's own influence function."""

from dataclasses import dataclass
from typing import Any

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step
from fwcli.core.problem import GapKind, offers


def estimate_of(problem: Any, measure: Measure, kind: GapKind) -> Estimate:
    """The exact h of a problem, with its gradient if it has one."""
    gradient = problem.gradient(measure) if offers(problem, "gradient") else None
    return Estimate(problem.influence(measure), kind, gradient, problem)


@dataclass(frozen=True)
class Exact(InfluencePart):
    needs = ("influence",)
    exact = True

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        return estimate_of(step.problem, measure, "searched")
