"""The settings of problem=custom, and the problem that they describe."""

from __future__ import annotations

import inspect
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np

from fwcli.core.calls import SEEDS, Caller, InProcess, takes_seed
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import InputError, RunError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import START_ATOMS, Problem
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.core.settings import Settings, Sources
from fwcli.problems.constrained.defined import written_out
from fwcli.problems.constrained.problem import constrained
from fwcli.problems.custom.autodiff import FRAMEWORKS
from fwcli.problems.custom.problem import (
    Custom,
    CustomWithGradient,
    CustomWithInfluence,
    Derivative,
)
from fwcli.problems.regions.region import domain_of

# Seconds that a program may take over one answer, unless `timeout` is set.
PROGRAM_TIMEOUT = 600.0

BUILT_IN = "fwcli.problems.custom:hidden_atoms"


@dataclass(frozen=True)
class CustomSettings(Settings):
    problem = Custom

    objective: str | None = field(default=None, metadata={"reference": True})
    influence: str | None = field(default=None, metadata={"reference": True})
    command: list[str] | None = field(default=None, metadata={"command": True})
    bounds: list[float] | list[list[float]] | None = None
    convex: bool = True  # if false, the summary says that the gap shows stationarity only
    batch: bool = False  # whether the function takes lists of atoms and of weights
    workers: int = 1
    replications: int | None = None  # fixed seeds averaged in each value; default: fresh ones
    timeout: float | None = None  # seconds per call; default: 600 for a program, else none
    constraints: list[str] | None = field(default=None, metadata={"reference": True})
    tolerance: float = 1e-6  # the violation allowed
    region: str | list[str] | None = None
    integers: list[str] | None = None
    gradient: str | None = field(default=None, metadata={"reference": True})
    autodiff: Literal["torch", "jax"] | None = None
    dim: int | None = None  # coordinates that share one pair of bounds, or have none
    scheduler: str | None = field(default=None, metadata={"service": True})
    define: dict[str, str | float] | None = None

    def __post_init__(self) -> None:
        for name in ("workers", "replications", "dim"):
            value = getattr(self, name)
            require(
                value is None or value >= 1,
                f"problem.{name} is {value}. Give a whole number of at least 1.",
            )
        require(
            self.timeout is None or self.timeout > 0,
            f"problem.timeout is {self.timeout}. Give a positive number of seconds.",
        )
        require(
            self.objective is None or self.command is None,
            "Both problem.objective and problem.command are set. Keep one.",
        )
        require(
            self.command != [], "problem.command is empty. Give a list such as [python, sim.py]."
        )
        require(
            self.command is None or not self.batch,
            "A program answers one measure per line, so problem.batch would do nothing. "
            "Leave it out; problem.workers runs several copies.",
        )
        require(
            self.influence is None or self._own,
            "problem.influence is set, but no objective. Set problem.objective or problem.command.",
        )
        require(
            self.gradient is None or self.influence is not None,
            "problem.gradient is the gradient of the influence function, so set problem.influence.",
        )
        require(
            self.scheduler is None or self.workers == 1 or self.batch,
            "Both problem.workers and problem.scheduler (or an executor) would share out the "
            "calls. Keep one.",
        )
        if self.autodiff is not None:
            self._require_differentiable()

    def _require_differentiable(self) -> None:
        require(
            self.objective is not None,
            f"problem.autodiff={self.autodiff} needs a Python function. Set problem.objective.",
        )
        for name in ("influence", "batch", "workers", "timeout", "scheduler"):
            require(
                getattr(self, name) == getattr(CustomSettings, name),
                "With problem.autodiff the objective is differentiated in this process, one "
                f"measure at a time. Leave out problem.{name}.",
            )

    @property
    def _own(self) -> bool:
        return self.objective is not None or self.command is not None

    def build(self, sources: Sources) -> Problem:
        if self.define:
            return written_out(self, ("constraints", "region"), self._domain().names).build(sources)
        domain = domain_of(self._domain(), self.region, self.integers)
        seeds = sources.rng.choice(SEEDS, self.replications or 1, replace=False).tolist()
        objective, variation, slope = self._functions(sources, domain)
        kind = CustomWithGradient if slope else CustomWithInfluence if variation else Custom
        batches = self.workers if self.batch else None
        problem = kind(self._caller(sources, objective), domain, seeds, batches, self.convex)
        problem.seeds_fixed = self.replications is not None
        try:
            if variation and isinstance(problem, CustomWithInfluence):
                _differentiate(problem, objective, variation)
            if slope and isinstance(problem, CustomWithGradient):
                problem.slope = slope
            return constrained(problem, self.constraints or (), self.tolerance, sources)
        except BaseException:
            problem.close()
            raise

    def _domain(self) -> Box:
        differentiated = self.influence is not None or self.autodiff is not None
        require(
            self.bounds is not None or not self._own or (differentiated and self.dim),
            "problem.bounds is not set. Give [low, high], or one such pair per coordinate"
            + (", or problem.dim alone for an unbounded domain." if differentiated else "."),
        )
        if self.bounds is None:
            return Box.everywhere(self.dim) if self._own and self.dim else self._sized(Box(0, 1), 2)
        return self._sized(Box.from_bounds(self.bounds), 1, differentiated)

    def _sized(self, box: Box, usual: int, differentiated: bool = False) -> Box:
        """With one pair of bounds repeated for every coordinate."""
        if box.dim == 1:
            box = Box(box.lower.repeat(self.dim or usual), box.upper.repeat(self.dim or usual))
        require(
            self.dim in (None, box.dim),
            f"problem.dim is {self.dim}, but problem.bounds has {box.dim} pairs. Leave dim out.",
        )
        require(
            box.bounded or differentiated,
            f"problem.bounds is {self.bounds}. Give finite bounds. Only the particle methods do "
            "without, and they need problem.influence or problem.autodiff.",
        )
        require(
            self._own or (box.dim == 2 and not self.batch),
            "The built-in objective takes one measure in two coordinates. "
            "Set problem.objective or problem.command to your own.",
        )
        return box

    def _functions(
        self, sources: Sources, domain: Domain
    ) -> tuple[Callable[..., Any] | None, Derivative | None, Derivative | None]:
        """The objective, unless it is a program; its first variation; and that one's gradient."""

        def loaded(role: str, reference: str, *names: str) -> Callable[..., Any]:
            function = sources.function(reference)
            _check_signature(function, role, ("atoms", "weights", *names))
            return function

        objective = None if self.command else loaded("objective", self.objective or BUILT_IN)
        if objective is not None and self.autodiff is not None:
            value, first, both = FRAMEWORKS[self.autodiff](objective, domain).functions()
            name = "Differentiating the objective"
            return value, Derivative(first, name), Derivative(both, name, 1 + domain.dim)
        if self.influence is None:
            return objective, None, None
        first = loaded("influence", self.influence, "points")
        variation = Derivative(first, "The influence function")
        if self.gradient is None:
            return objective, variation, None
        slope = loaded("gradient", self.gradient, "points")
        require(
            takes_seed(first) or not takes_seed(slope),
            "problem.gradient takes a seed, and problem.influence does not. "
            "Give one to both, or to neither.",
        )
        return objective, variation, Derivative(slope, "The gradient function", domain.dim)

    def _caller(self, sources: Sources, objective: Callable[..., Any] | None) -> Caller:
        reference = self.objective or BUILT_IN
        timeout = self.timeout or (PROGRAM_TIMEOUT if self.command else None)
        if self.scheduler is not None:
            return sources.remote(self.scheduler, self.command or reference, self.batch, timeout)
        if objective is None:
            return sources.program(self.command or (), self.workers, timeout or PROGRAM_TIMEOUT)
        if self.workers == 1 and timeout is None:
            return InProcess(objective, self.batch)
        return sources.workers(reference, self.batch, self.workers, timeout)


def _differentiate(
    problem: CustomWithInfluence, objective: Callable[..., Any] | None, variation: Derivative
) -> None:
    """Give the problem its h, and say which of J and h are exact."""
    seeded = takes_seed(variation.function)
    random = objective is not None and takes_seed(objective)
    require(
        seeded or not random,
        "The objective takes a seed, so its influence function must take that seed too. "
        "Give it one, or leave out problem.influence to minimise from values alone.",
    )
    problem.variation = variation
    problem.exact_objective = seeded and objective is not None and not random
    problem.random_objective = seeded and not problem.exact_objective
    problem.exact_influence = not seeded or (
        problem.exact_objective and _exact_without_seed(variation, problem.domain)
    )


def _exact_without_seed(variation: Derivative, domain: Domain) -> bool:
    """Whether the seed defaults to None, and that is not just a way to ask for a random one."""
    if inspect.signature(variation.function).parameters["seed"].default is not None:
        return False
    measure = Measure(domain.sample(START_ATOMS, np.random.default_rng(0)))
    try:
        first, second = (variation.mean(measure, measure.atoms, None) for _ in range(2))
    except RunError:
        return False
    return np.allclose(first, second, rtol=0, atol=LONG_ROUNDING * np.abs(first).max())


def _check_signature(function: Callable[..., Any], role: str, names: Sequence[str]) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function may have none
        return
    try:
        signature.bind(*names, **({"seed": 0} if takes_seed(function) else {}))
    except TypeError:
        raise InputError(
            f"problem.{role} takes ({', '.join(signature.parameters)}), but is called with "
            f"({', '.join(names)}). Give it those parameters, and defaults for any others."
        ) from None
