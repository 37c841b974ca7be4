"""The three parts of an algorithm, and what passes between them.

A part is a frozen dataclass whose fields are its settings. Whatever it carries from one iteration
to the next goes in `Step.memory`, and its randomness comes from `Step.rng`; a run therefore
resumes from a checkpoint to the same numbers. A key that ends in ".last" is for measuring progress,
and is dropped when the run moves on to another stand-in.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Gradient, Influence, Memory, Points, Values
from fwcli.core.errors import BudgetSpent, require
from fwcli.core.measure import Measure
from fwcli.core.problem import GapKind, HasGradient, HasInfluence, Problem, offers
from fwcli.core.result import Result


@dataclass(frozen=True)
class Stop:
    """The first limit reached ends the run. None sets no limit."""

    gap: float | None = None  # particle methods compare it with the gradient norm
    iterations: int | None = None
    seconds: float | None = None
    objective_calls: int | None = None

    def __post_init__(self) -> None:
        for name, least in (("gap", 0), ("iterations", 0), ("seconds", 0), ("objective_calls", 1)):
            value = getattr(self, name)
            require(
                value is None or value >= least,
                f"stop.{name} is {value}. Give a number of at least {least}.",
            )


@dataclass
class Step:
    """What the parts share during one iteration."""

    problem: Problem  # it has the capabilities that the parts need
    iteration: int
    rng: np.random.Generator
    stop: Stop = field(default_factory=Stop)
    memory: Memory = field(default_factory=dict)  # replace its arrays; never mutate them
    counts: dict[str, int] = field(default_factory=lambda: {"objective_calls": 0})
    log: dict[str, float] = field(default_factory=dict)  # extra columns of this trace row
    objective: float = float("nan")  # J at the iterate
    deadline: float = float("inf")  # a reading of clock.now
    reserved: int = 0  # calls of J kept back for a part's `finish`
    # Whether a gap within the tolerance could end the run here, and so needs a dear confirmation.
    decisive: bool = True
    # An update's best measure so far, and J there: the result if the update is cut short.
    incumbent: tuple[Measure, float] | None = None
    # Never saved: it holds only what a part can rebuild from `memory`, bit for bit.
    cache: dict[str, Any] = field(default_factory=dict, repr=False)

    @property
    def tolerance(self) -> float:
        return self.stop.gap or 0.0

    @property
    def calls_left(self) -> float:
        limit = self.stop.objective_calls
        used = self.counts["objective_calls"] + self.reserved
        return float("inf") if limit is None else limit - used

    def count(self, name: str, amount: int = 1) -> None:
        """Add to a running total, which becomes a column of the trace."""
        self.counts[name] = self.counts.get(name, 0) + amount

    def afford(self, calls: int) -> None:
        """End the run unless the budget covers so many more calls of J."""
        if calls > self.calls_left or clock.now() > self.deadline:
            raise BudgetSpent

    def spend(self, calls: int = 1) -> None:
        """Pay for calls of J before making them."""
        self.afford(calls)
        self.counts["objective_calls"] += calls

    def value(self, measure: Measure) -> float:
        """J(μ), counted."""
        self.spend(self.problem.calls_per_value)
        return float(self.problem.objective(measure))

    def values(self, measures: Sequence[Measure]) -> Values:
        """J at independent measures, counted."""
        self.spend(len(measures) * self.problem.calls_per_value)
        return self.problem.objectives(measures)


@dataclass(frozen=True)
class Target:
    """An oracle's answer: minimisers of h, best first, or the particles' new places."""

    points: Points
    values: Values  # h at the points
    gap: float  # NaN where the oracle does not look for min h
    kind: GapKind
    gradient_norm: float | None = None  # if given, the run stops on it and not on the gap

    @classmethod
    def best_first(cls, points: Points, values: Values, kind: GapKind) -> Target:
        order = np.argsort(values, kind="stable")
        return cls(points[order], values[order], max(0.0, -float(values[order[0]])), kind)


@dataclass(frozen=True)
class Estimate:
    """The influence function at the iterate, as well as the algorithm knows it."""

    value: Influence
    kind: GapKind
    gradient: Gradient | None = None
    problem: Problem | None = None  # the problem whose exact h this is, such as a sample average
    refine: Callable[[Target], Target] | None = None  # a last word on the oracle's answer
    tolerance: float = 0.0  # a gap that is small for this J; it stands in for an unset stop.gap
    noise: float = 0.0  # a fall in J of less than this is not progress
    patience: int | None = None  # in place of the update's


def estimate_of(problem: Problem, measure: Measure, kind: GapKind) -> Estimate:
    """The exact h of a problem, with its gradient if it has one."""
    assert offers(problem, HasInfluence)
    gradient = problem.gradient(measure) if offers(problem, HasGradient) else None
    return Estimate(problem.influence(measure), kind, gradient, problem)


class Part:
    """What every part may declare."""

    # Problem methods that the part calls, and "bounded" if it needs a bounded domain.
    needs: ClassVar[tuple[str, ...]] = ()

    def finish(self, step: Step, result: Result) -> Result:
        """Amend the result once the loop has ended in good order."""
        return result


class InfluencePart(Part, ABC):
    exact: ClassVar[bool] = False
    blind: ClassVar[bool] = False  # if so, every part sees values of J and nothing else

    @abstractmethod
    def estimate(self, step: Step, measure: Measure) -> Estimate: ...


class Oracle(Part, ABC):
    @abstractmethod
    def minimize(self, step: Step, measure: Measure, influence: Estimate) -> Target: ...


class Update(Part, ABC):
    # The run has stalled after this many iterations that lower neither J nor the gap.
    patience: ClassVar[int | None] = None
    # Whether a problem's coarse versions are solved first. The papers' algorithms take none.
    coarse_first: ClassVar[bool] = False

    def start(self, problem: Problem, rng: np.random.Generator) -> Measure:
        return problem.start(rng)

    @abstractmethod
    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        """The next iterate."""


@dataclass(frozen=True)
class Algorithm:
    influence: InfluencePart
    lmo: Oracle
    update: Update

    def __post_init__(self) -> None:
        require(
            not self.influence.blind or set(self.lmo.needs) <= {"bounded"},
            "This lmo needs more of the problem than the values of J that a derivative-free "
            "algorithm sees. Use lmo=auto, grid, multistart, differential_evolution or direct.",
        )

    @property
    def parts(self) -> tuple[Part, ...]:
        return self.influence, self.lmo, self.update
