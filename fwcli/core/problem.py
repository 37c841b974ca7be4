"""What a problem is, and the capabilities it may offer."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Literal, Protocol, TypeAlias, TypeVar, overload

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Memory, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.core.view import View

if TYPE_CHECKING:
    from typing_extensions import TypeIs

T = TypeVar("T")
GapKind: TypeAlias = Literal["proved", "searched", "estimated"]
Columns: TypeAlias = Mapping[str, Any]  # column name → array or sequence, all of one length

# Enough to give most functionals a finite value, few enough to leave the work to the algorithm.
START_ATOMS = 8


class Problem(ABC):
    """A functional J to minimise over the probability measures on `domain`.

    Only `objective` is required. A problem offers more by having the methods of the protocols
    below, or of one that a part declares for its own use. An instance withdraws a method by setting
    that attribute to None.
    """

    domain: Domain
    convex: bool = True  # if not, the gap shows stationarity only
    gap_unit: float = 1.0  # the default stop.gap is a multiple of this, for J in a table's units
    unproved: str | None = None  # the note for a searched gap, where users may expect a proof
    calls_per_value: int = 1  # what one value of J costs, if it is a mean of replications
    _threaded: bool = False  # its passes over rows use all cores, so BLAS keeps to one in a run

    @abstractmethod
    def objective(self, measure: Measure) -> float:
        """J(μ), or +inf where it is not defined."""

    def objectives(self, measures: Sequence[Measure]) -> Values:
        """J at independent measures; override it to batch them or run them in parallel."""
        return np.array([self.objective(measure) for measure in measures], dtype=float)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        """Single calls of J, each with fresh random numbers if J uses any."""
        return self.objectives([measure] * count)

    def reseeded(self, rng: np.random.Generator) -> Problem | None:
        """The same J with fresh common random numbers; None if the user has fixed them."""
        return self if self.calls_per_value == 1 else None

    def start(self, rng: np.random.Generator) -> Measure:
        """A measure at which J is finite."""
        return Measure(self.domain.sample(START_ATOMS, rng))

    def summary(self, measure: Measure) -> dict[str, Any]:
        """Entries for summary.json."""
        return {}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        """Tables for the run folder, each saved as <name>.csv."""
        return {}

    def views(self, measure: Measure) -> list[View]:
        """The problem's own pictures."""
        return []

    def close(self) -> None:  # noqa: B027 (most problems hold nothing)
        """Release any processes that the problem holds."""


class HasInfluence(Protocol):
    def influence(self, measure: Measure) -> Influence:
        """h(x) = d/dt J((1 − t)μ + tδ_x) at t = 0, so that ∫h dμ = 0."""
        ...


class HasGradient(Protocol):
    def gradient(self, measure: Measure) -> Gradient:
        """h and its gradient in x, which is the Wasserstein gradient of J."""
        ...


class Restriction(Protocol):
    """J as a function of the weights on fixed atoms."""

    def value(self, weights: Values) -> float: ...

    def slope(self, weights: Values) -> Values:
        """The gradient, up to an added constant."""
        ...

    def curvature(self, weights: Values) -> Array:
        """The Hessian; only its action on vectors that sum to zero matters."""
        ...


class HasCurvature(Protocol):
    def restrict(self, atoms: Points) -> Restriction: ...


class HasSampling(Protocol):
    def sample(self, count: int, rng: np.random.Generator) -> Problem:
        """The average over `count` draws: its J and h are unbiased for this problem's."""
        ...


class HasSearch(Protocol):
    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        """Distinct local minimisers of h and its values there. `lmo=auto` prefers this."""
        ...


class HasExpansion(Protocol):
    @property
    def domain(self) -> Domain: ...

    def objective(self, measure: Measure) -> float: ...

    def influence(self, measure: Measure) -> Influence: ...

    def expand(self, measure: Measure) -> Expansion | None:
        """J to second order in weights and positions. None if J is infinite, or that too dear."""
        ...


@dataclass(frozen=True)
class Certificate:
    """The closing word on a measure, for the problem as the user posed it."""

    objective: float
    gap: float
    kind: GapKind
    points: Points | None = None  # where h is least; the next iteration tries them
    feasible: bool = True  # if not, the run has not converged whatever the gap
    notes: tuple[str, ...] = ()


class HasProof(Protocol):
    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """Bound −min h over the whole domain, to within about `tolerance`."""
        ...


class HasCoarse(Protocol):
    def coarse(self) -> Problem | None:
        """A cheaper problem with nearly the same answer, which `algo=sliding` solves first.

        It may have one in turn. Nothing that it says is reported.
        """
        ...


class HasCertificate(Protocol):
    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        """Called before convergence is claimed, and at the end. None accepts the oracle's gap."""
        ...


@overload
def offers(problem: object, capability: type[T]) -> TypeIs[T]: ...
@overload
def offers(problem: object, capability: str) -> bool: ...
def offers(problem: object, capability: type | str) -> bool:
    """Whether a problem, or its class, has a protocol's methods, or the one of that name.

    mypy lets a method be called only after this. A part asserts it of those in its `needs`.
    """
    names = [capability] if isinstance(capability, str) else _methods(capability)
    return all(callable(getattr(problem, name, None)) for name in names)


@functools.cache
def _methods(capability: type) -> list[str]:
    return [name for name, value in vars(capability).items() if callable(value) and name[0] != "_"]


class ValuesOnly(Problem):
    """All that a derivative-free algorithm sees of a problem."""

    def __init__(self, problem: Problem) -> None:
        self.domain = problem.domain
        self.convex = problem.convex
        self.calls_per_value = problem.calls_per_value
        self._fresh = problem.replicate
        self._reseeded = problem.reseeded
        self._one = problem.objective
        self._many = problem.objectives

    def objective(self, measure: Measure) -> float:
        return self._one(measure)

    def objectives(self, measures: Sequence[Measure]) -> Values:
        return self._many(measures)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        return self._fresh(measure, count, rng)

    def reseeded(self, rng: np.random.Generator) -> Problem | None:
        fresh = self._reseeded(rng)
        return None if fresh is None else ValuesOnly(fresh)
