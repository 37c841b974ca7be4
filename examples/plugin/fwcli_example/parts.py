"""Two parts of an algorithm: an oracle and an update."""

from dataclasses import dataclass

from fwcli import InputError, Measure
from fwcli.plugin import Estimate, Oracle, Step, Target, Update


@dataclass(frozen=True)
class RandomSearch(Oracle):
    """The best of some uniform points."""

    needs = ("bounded",)

    points: int = 1000  # drawn at each iteration

    def __post_init__(self) -> None:
        if self.points < 1:
            raise InputError(f"lmo.points is {self.points}. Give at least 1.")

    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target:
        points = step.problem.domain.sample(self.points, step.rng)
        return Target.best_first(points, influence.value(points), influence.kind)


@dataclass(frozen=True)
class Averaging(Update):
    """Steps of 1/(k + 1), so that every point found so far has the same weight."""

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        return measure.mix(Measure.dirac(target.points[0]), 1 / (step.iteration + 1))
