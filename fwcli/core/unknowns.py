"""A problem's second unknown, beside the measure: shared parameters, or an adversary.

A problem says what it has by the methods below, and a driver in `solver/drivers/` does the rest.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.measure import Measure
from fwcli.core.problem import GapKind, Problem


@dataclass(frozen=True)
class Shared:
    """Ordinary parameters θ, which have one value each."""

    ranges: Box  # finite, with the parameters' names
    starts: Points | None = None  # a search sets out from the best few; None spreads them evenly
    # If J is minus a log-likelihood divided by this, the parameters get standard errors.
    rows: float | None = None
    level: float | None = 0.95  # of their profile-likelihood intervals; None asks for none


@dataclass(frozen=True)
class Parameter:
    """An estimate. What the data do not determine is NaN, and the note says why."""

    name: str
    estimate: float
    standard_error: float = float("nan")
    lower: float = float("nan")
    upper: float = float("nan")
    note: str = ""
    # Rows of a value and twice the log-likelihood lost there, in order of value.
    profile: Array = field(default_factory=lambda: np.empty((0, 2)), repr=False)


def parameter_table(found: Sequence[Parameter]) -> dict[str, Any]:
    numbers = ("estimate", "standard_error", "lower", "upper")
    return {"parameter": [parameter.name for parameter in found]} | {
        column: np.array([getattr(parameter, column) for parameter in found]) for column in numbers
    }


@dataclass(frozen=True)
class Fit:
    """The answer to one problem."""

    measure: Measure
    objective: float
    gap: float
    theta: Values = field(default_factory=lambda: np.empty(0))
    parameters: tuple[Parameter, ...] = ()  # one for each of theta, in the run's own fit
    covariance: Array | None = None  # of theta, likewise; NaN where it has no standard error
    opponent: Measure | None = None  # the adversary's mixture


class HasShared(Protocol):
    """The least J(θ, μ) over both. The problem's own `objective` is not called."""

    def shared(self) -> Shared | None:
        """None if this instance has no such parameters."""
        ...

    def at(self, theta: Values) -> Problem:
        """The problem with θ fixed. It is called for every θ tried, so it should be cheap."""
        ...


class HasSlope(Protocol):
    def slope(self, theta: Values, measure: Measure) -> Values:
        """∂J/∂θ at a fixed measure. Without it, J is differenced."""
        ...


class HasCarry(Protocol):
    def carry(self, measure: Measure, old: Values, new: Values) -> Measure:
        """The measure at θ = new that stands for this one at θ = old, if atoms depend on θ."""
        ...


class HasAdversary(Protocol):
    """The least, over μ, of the greatest J(y, μ) over y. J must be convex in μ."""

    def adversary(self) -> Domain | None:
        """Where y may lie; None if this instance has no adversary."""
        ...

    def against(self, mixture: Measure) -> Problem:
        """The problem whose J is the mean of J(y, μ) over a mixture of y's."""
        ...

    def losses(self, points: Points, measure: Measure) -> Values:
        """J(y, μ) at each of the points y."""
        ...


class HasFacing(Protocol):
    def facing(self, measure: Measure) -> Problem:
        """The adversary's own problem, with J(π) = −∫J(y, μ) dπ(y), for its search and proof.

        Without it, `losses` is searched.
        """
        ...


class Response(NamedTuple):
    """One side's answer to a mixture of the other's."""

    measures: list[Measure]  # best first
    least: float  # no measure has a lower J, as far as `kind` says
    kind: GapKind = "searched"
    notes: tuple[str, ...] = ()


class HasResponse(Protocol):
    """For a player who may not choose every measure, as when a marginal is fixed."""

    def respond(self, mixture: Measure, near: Measure, tolerance: float) -> Response:
        """The best allowed measure against a mixture. A tolerance above 0 asks for a proof."""
        ...

    def merged(self, measure: Measure, room: float) -> Measure:
        """An allowed measure without twins, whose worst loss is higher by at most `room`."""
        ...


class HasRefinement(Protocol):
    def refined(
        self, points: Points, measure: Measure, mixture: Measure, gap: float
    ) -> tuple[Measure, Measure] | None:
        """A measure and a mixture nearer the equilibrium on these y's than the two given.

        Mixing measures ignores the curvature of J, so where J has much this saves most rounds.
        """
        ...


class HasInnerProblems(Protocol):
    def use(self, solve: Callable[[Problem, Measure | None], Fit]) -> None:
        """Told before the first round how to solve a small problem from a start, with no proof.

        It is for losses that are relative to an optimum at each y, such as efficiencies.
        """
        ...


class Refit(Protocol):
    def __call__(self, problem: Problem, start: Fit, tolerance: float | None = None) -> Fit:
        """Solve a related problem from a fit, and over θ too if it has any, without a proof.

        It uses the run's algorithm and budget, and raises BudgetSpent when that is gone.
        """
        ...


class HasConclusion(Protocol):
    def conclude(self, fit: Fit, refit: Refit) -> Problem:
        """The problem whose summary, tables and views are reported, once the run has its fit.

        Further fits, such as those behind an interval, are made here. A resumed run calls this
        again and replays those already made, so it must ask for the same ones in the same order.
        """
        ...
