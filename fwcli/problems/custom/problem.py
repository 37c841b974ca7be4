"""J, and perhaps h and its gradient, from calls of a user's code."""

from __future__ import annotations

import copy
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, squared_distances
from fwcli.core.calls import SEEDS, Call, Caller, raised, takes_seed
from fwcli.core.domain import Domain, widths
from fwcli.core.errors import RunError
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.engine.search import descent
from fwcli.engine.search.minima import Cloud, Function, everywhere, minima
from fwcli.influence.own import Own
from fwcli.lmo.gradient import gradient_of

# Draws behind a random h where no algorithm chooses their number, as in the closing plot.
SHOWN_DRAWS = 200
# A sample's h is minimised to this share of its gap, which is far below its sampling error. There
# are so many descents, from the lowest points in cells of this share of a side.
ROUGH_SHARE, ROUGH_DESCENTS, ROUGH_CELL = 1e-3, 4, 0.1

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
    exact_objective = False  # whether one call is known to stand for every seed
    # Ends the refusal of an algorithm.
    advice = " The others need problem.influence, or problem.autodiff for PyTorch or JAX code."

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
        seeds = self.seeds[:1] if self.exact_objective else self.seeds
        answers = self.caller.answer([Call(part, seed) for seed in seeds for part in parts])
        return sum(np.concatenate(answers).reshape(len(seeds), -1)) / len(seeds)

    def replicate(self, measure: Measure, count: int, rng: np.random.Generator) -> Values:
        seeds = rng.integers(SEEDS, size=count).tolist()
        return np.concatenate(self.caller.answer([Call([measure.pruned()], s) for s in seeds]))

    def reseeded(self, rng: np.random.Generator) -> Self | None:
        return None if self.seeds_fixed else self._on([int(rng.integers(SEEDS))])

    def close(self) -> None:
        self.caller.close()

    def _on(self, seeds: Sequence[int]) -> Self:
        other = copy.copy(self)
        other.seeds = seeds
        return other


@dataclass(frozen=True)
class Derivative:
    """A user's function of (atoms, weights, points), and of `seed` if it names one."""

    function: Callable[..., Any]
    name: str  # as a sentence about it begins
    columns: int | None = None  # numbers for each point; None for one, in a flat array

    def mean(self, measure: Measure, points: Points, seeds: Sequence[int] | None) -> Array:
        """Over the seeds; with None, it is called once and given no seed."""
        shape = (len(points),) if self.columns is None else (len(points), self.columns)
        if not len(points):
            return np.empty(shape)
        if seeds is None or not takes_seed(self.function):
            total = self._call(measure, points, shape)
        else:
            total = np.zeros(shape)
            for seed in seeds:
                clock.check()
                total += self._call(measure, points, shape, seed=seed) / len(seeds)
        if np.isnan(total).any():
            point = points[np.nonzero(np.isnan(total))[0][0]].tolist()
            raise RunError(f"{self.name} returned NaN at {point}.", measure)
        return total

    def _call(self, measure: Measure, points: Points, shape: tuple[int, ...], **seed: int) -> Array:
        try:
            arguments = measure.atoms.copy(), measure.weights.copy(), points.copy()
            returned = self.function(*arguments, **seed)
        except (Exception, SystemExit) as error:
            raise raised(self.name, error, measure) from error
        try:
            values = np.asarray(returned, dtype=float)
            # Reshaping a transposed table would succeed, and scramble it.
            if values.squeeze().shape == tuple(size for size in shape if size != 1):
                return values.reshape(shape)
        except (TypeError, ValueError):
            pass
        given = getattr(returned, "shape", None)
        what = f"shape {tuple(given)}" if given else f"a {type(returned).__name__}"
        wanted = "one number per point" if self.columns is None else f"shape {shape}"
        raise RunError(
            f"{self.name} returned {what} for {len(points)} points. Return {wanted}.", measure
        )


class CustomWithInfluence(Custom):
    """With the first variation g(atoms, weights, points), which is h up to an added constant."""

    variation: Derivative
    exact_influence = True  # whether g gives the exact h when it is called without a seed
    random_objective = False
    drawn = False  # whether this is a sample average
    search: Callable[[Measure, np.random.Generator], tuple[Points, Values]] | None = None
    advice = ""

    @property
    def usual_algo(self) -> str | None:
        return None if self.exact_influence else "fcsfw"

    def influence(self, measure: Measure) -> Influence:
        measure = measure.pruned()
        level = measure.weights @ self.variation.mean(measure, measure.atoms, self._draws)
        return lambda points: self.variation.mean(measure, points, self._draws) - level

    def sample(self, count: int, rng: np.random.Generator) -> Self:
        """One draw is one seed. A g that takes none is its own sample average."""
        if not takes_seed(self.variation.function):
            return self
        drawn = self._on(rng.integers(SEEDS, size=count).tolist())
        drawn.exact_influence, drawn.drawn = False, True
        drawn.search = functools.partial(_rough_minima, drawn)
        return drawn

    def own(self) -> Own:
        seeded = takes_seed(self.variation.function)
        return Own(self, seeded, self.exact_influence, self.seeds_fixed, self.random_objective)

    @property
    def _draws(self) -> Sequence[int] | None:
        if self.exact_influence:
            return None
        if self.drawn or self.seeds_fixed:
            return self.seeds
        return np.random.default_rng(self.seeds).integers(SEEDS, size=SHOWN_DRAWS).tolist()


def _rough_minima(
    sample: CustomWithInfluence, measure: Measure, rng: np.random.Generator
) -> tuple[Points, Values]:
    """Each batch of points costs a call per draw, so Newton's method takes few, to few digits."""
    domain = sample.domain
    taylor = descent.differenced(gradient_of(sample, measure), domain, widths(domain))
    h = Function(sample.influence(measure), domain, taylor=taylor, unit=0.0, share=ROUGH_SHARE)
    points = np.concatenate([everywhere(domain, rng).points, measure.atoms])
    return minima(h, Cloud(points, ROUGH_DESCENTS, cell=ROUGH_CELL * widths(domain)))


class CustomWithGradient(CustomWithInfluence):
    """With the gradient of g in x too."""

    # ∇g, or g and then ∇g in each row where they are found together.
    slope: Derivative

    def gradient(self, measure: Measure) -> Gradient:
        measure = measure.pruned()
        if self.slope.columns == measure.dim:
            influence = self.influence(measure)
            return lambda x: (influence(x), self.slope.mean(measure, x, self._draws))
        level = measure.weights @ self.variation.mean(measure, measure.atoms, self._draws)

        def together(points: Points) -> tuple[Values, Points]:
            table = self.slope.mean(measure, points, self._draws)
            return table[:, 0] - level, table[:, 1:]

        return together
