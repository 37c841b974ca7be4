"""A user's own objective: a Python function, or a program in any language."""

from __future__ import annotations

import copy
import inspect
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from fwcli.core.arrays import Influence, Points, Values, squared_distances
from fwcli.core.calls import Call, Caller, InProcess, raised, takes_seed
from fwcli.core.domain import Box, Domain
from fwcli.core.errors import InputError, RunError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.settings import Settings, Sources
from fwcli.problems.constrained.problem import constrained
from fwcli.problems.regions.region import domain_of

# Seeds fit a signed 32-bit integer, which every language's generator accepts.
SEEDS = 2**31 - 1
# Seconds that a program may take over one answer, unless `timeout` is set.
PROGRAM_TIMEOUT = 600.0

BUILT_IN = "fwcli.problems.custom:hidden_atoms"
_HIDDEN = Measure([[0.2, 0.3], [0.5, 0.8], [0.8, 0.4]], [0.5, 0.3, 0.2])


def hidden_atoms(atoms: Points, weights: Values) -> float:
    """The squared MMD to three atoms in the unit square, for a Gaussian kernel of width 0.2."""
    points = np.concatenate([atoms, _HIDDEN.atoms])
    signed = np.concatenate([weights, -_HIDDEN.weights])
    return float(signed @ np.exp(-squared_distances(points, points) / (2 * 0.2**2)) @ signed)


class Custom(Problem):
    """J is the mean of one call for each of `seeds`.

    The seeds are the same for every measure. These common random numbers make a simulation's
    differences far less noisy than its values.
    """

    seeds_fixed = False  # whether the user has asked for the mean over these very seeds

    def __init__(
        self,
        caller: Caller,
        domain: Domain,
        seeds: Sequence[int],
        batches: int | None,
        convex: bool,
    ) -> None:
        self.caller, self.domain, self.seeds, self.convex = caller, domain, seeds, convex
        self.batches = batches  # how many to cut a list of measures into; None for one each
        self.calls_per_value = len(seeds)

    def objective(self, measure: Measure) -> float:
        return float(self.objectives([measure])[0])

    def objectives(self, measures: Sequence[Measure]) -> Values:
        if not measures:
            return np.empty(0)
        pruned = [measure.pruned() for measure in measures]
        size = math.ceil(len(pruned) / self.batches) if self.batches else 1
        parts = [pruned[first : first + size] for first in range(0, len(pruned), size)]
        answers = self.caller.answer([Call(part, seed) for seed in self.seeds for part in parts])
        return sum(np.concatenate(answers).reshape(len(self.seeds), -1)) / len(self.seeds)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        seeds = rng.integers(SEEDS, size=count).tolist()
        return np.concatenate(self.caller.answer([Call([measure.pruned()], s) for s in seeds]))

    def reseeded(self, rng: np.random.Generator) -> Custom | None:
        if self.seeds_fixed:
            return None
        fresh = copy.copy(self)
        fresh.seeds = [int(rng.integers(SEEDS))]
        return fresh

    def close(self) -> None:
        self.caller.close()


class CustomWithInfluence(Custom):
    """With g(atoms, weights, points), which is h up to an added constant."""

    function: Callable[..., Any]

    def influence(self, measure: Measure) -> Influence:
        measure = measure.pruned()
        level = measure.weights @ self._uncentred(measure, measure.atoms)
        return lambda points: self._uncentred(measure, points) - level

    def _uncentred(self, measure: Measure, points: Points) -> Values:
        if not len(points):
            return np.empty(0)
        try:
            returned = self.function(measure.atoms.copy(), measure.weights.copy(), points.copy())
        except (Exception, SystemExit) as error:
            raise raised("The influence function", error, measure) from error
        try:
            values = np.asarray(returned, dtype=float).reshape(len(points))
        except (TypeError, ValueError):
            shape = getattr(returned, "shape", None)
            what = f"shape {shape}" if shape else f"a {type(returned).__name__}"
            raise RunError(
                f"The influence function returned {what} for {len(points)} points. "
                "Return one number per point.",
                measure,
            ) from None
        if np.isnan(values).any():
            point = points[np.isnan(values).argmax()].tolist()
            raise RunError(f"The influence function returned NaN at {point}.", measure)
        return values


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

    def __post_init__(self) -> None:
        for name in ("workers", "replications"):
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

    @property
    def _own(self) -> bool:
        return self.objective is not None or self.command is not None

    def build(self, sources: Sources) -> Problem:
        domain = domain_of(self._domain(), self.region, self.integers)
        seeds = sources.rng.choice(SEEDS, self.replications or 1, replace=False).tolist()
        kind = Custom if self.influence is None else CustomWithInfluence
        batches = self.workers if self.batch else None
        problem = kind(self._caller(sources), domain, seeds, batches, self.convex)
        problem.seeds_fixed = self.replications is not None
        if isinstance(problem, CustomWithInfluence):
            problem.function = sources.function(str(self.influence))
            _check_signature(problem.function, "influence", ("atoms", "weights", "points"))
        try:
            return constrained(problem, self.constraints or (), self.tolerance, sources)
        except BaseException:
            problem.close()
            raise

    def _domain(self) -> Box:
        require(
            self.bounds is not None or not self._own,
            "problem.bounds is not set. Give [low, high], or one such pair per coordinate.",
        )
        domain = Box([0, 0], [1, 1]) if self.bounds is None else Box.from_bounds(self.bounds)
        require(domain.bounded, f"problem.bounds is {self.bounds}. Give finite bounds.")
        require(
            self._own or (domain.dim == 2 and not self.batch),
            "The built-in objective takes one measure in two coordinates. "
            "Set problem.objective or problem.command to your own.",
        )
        return domain

    def _caller(self, sources: Sources) -> Caller:
        if self.command is not None:
            return sources.program(self.command, self.workers, self.timeout or PROGRAM_TIMEOUT)
        reference = BUILT_IN if self.objective is None else self.objective
        function = sources.function(reference)
        _check_signature(function, "objective", ("atoms", "weights"), takes_seed(function))
        require(
            self.influence is None or not takes_seed(function),
            "The objective takes a seed, so it is random and is minimised from its values alone. "
            "Leave out problem.influence.",
        )
        if self.workers == 1 and self.timeout is None:
            return InProcess(function, self.batch)
        return sources.workers(reference, self.batch, self.workers, self.timeout)


def _check_signature(
    function: Callable[..., Any], role: str, names: Sequence[str], seeded: bool = False
) -> None:
    try:
        signature = inspect.signature(function)
    except (TypeError, ValueError):  # a compiled function may have none
        return
    try:
        signature.bind(*names, **({"seed": 0} if seeded else {}))
    except TypeError:
        raise InputError(
            f"problem.{role} takes ({', '.join(signature.parameters)}), but is called with "
            f"({', '.join(names)}). Give it those parameters, and defaults for any others."
        ) from None
