"""Constraints that are Python functions of the measure, and a test of their shape."""

from __future__ import annotations

import copy
import math
import re
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.calls import SEEDS, as_value, raised, takes_seed
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError, RunError
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem

# 'limits.py:power', perhaps with a comparison after it. No formula has a colon outside quotes.
REFERENCE = re.compile(r"\s*([^`]+:[\w.]+)\s*((?:[<>=].*)?)")
# The mass moved by a second-order difference: it errs by about 1e-10, half of it from rounding.
DIFFERENCE = 1e-5
# Pairs of random measures between which a function is compared with its chord.
CHORDS = 48
# A bend below this share of the values is rounding.
STRAIGHT = 1e-11
# Calls at each of as many measures that show whether a function is random, and by how much.
REPEATS = 6
# A random function's bend counts at so many standard deviations, which no chord reaches by chance.
SIGNIFICANT = 6.0
# The step of a difference of a random function: long enough to show through noise of a hundredth.
NOISY_DIFFERENCE = 0.05
# Calls whose mean judges a random constraint. It errs by a twentieth of the noise of one.
JUDGING_CALLS = 400
# Calls whose mean steers a run, if the function takes no seed. They quarter its noise.
UNSEEDED_CALLS = 16


class OfMeasure(Problem):
    """g(atoms, weights) − bound, as a mean over `seeds`. Its calls are not counted.

    A random g is judged on many seeds of its own, and steers a run on the objective's.
    """

    def __init__(
        self,
        name: str,
        function: Callable[..., Any],
        bound: float,
        domain: Domain,
        rng: np.random.Generator,
    ) -> None:
        self.name, self.function, self.bound, self.domain = name, function, bound, domain
        self.seeded, self.seeds = takes_seed(function), [0]
        self._latest: tuple[bytes, Values] | None = None
        try:
            self.noise = self._largest_noise()
            self.shapes, self.gap_unit = bends(self, self.noise)
        except RunError as error:  # no run has begun
            raise InputError(str(error)) from error
        self.random = self.seeded or self.noise > 0
        if self.random:
            self.seeds = rng.integers(SEEDS, size=JUDGING_CALLS).tolist()

    def on(self, seeds: Sequence[int]) -> OfMeasure:
        other = copy.copy(self)
        other.seeds, other._latest = list(seeds), None
        return other

    def steering(self, seeds: Sequence[int]) -> OfMeasure:
        """On the objective's seeds. Noise that no seed controls is averaged, since none cancels."""
        return self.on(seeds if self.seeded else range(UNSEEDED_CALLS))

    def objective(self, measure: Measure) -> float:
        if len(self.seeds) == 1:  # an array would double the cost of a cheap function
            return self._call(measure.pruned(), self.seeds[0]) - self.bound
        return float(self._draws(measure).mean()) - self.bound

    def standard_error(self, measure: Measure) -> float:
        draws = self._draws(measure)
        usable = len(draws) > 1 and np.isfinite(draws).all()
        return float(draws.std(ddof=1)) / math.sqrt(len(draws)) if usable else 0.0

    def _draws(self, measure: Measure) -> Values:
        """Those that judge a measure are kept, so that all that is said of it agrees."""
        if len(self.seeds) < JUDGING_CALLS:
            return np.array([self._call(measure.pruned(), seed) for seed in self.seeds])
        tidy = measure.tidied()
        key = tidy.atoms.tobytes() + tidy.weights.tobytes()
        if self._latest is None or self._latest[0] != key:
            self._latest = key, np.array([self._call(tidy, seed) for seed in self.seeds])
        return self._latest[1]

    def _call(self, measure: Measure, seed: int) -> float:
        who, given = f"The constraint {self.name}", {"seed": seed} if self.seeded else {}
        try:
            returned = self.function(measure.atoms.copy(), measure.weights.copy(), **given)
        except (Exception, SystemExit) as error:
            raise raised(who, error, measure) from error
        try:
            return as_value(returned, measure)
        except RunError as error:
            raise RunError(str(error).replace("The objective", who, 1), measure) from None

    def _largest_noise(self) -> float:
        """The standard deviation of one call, where it is largest among some measures."""
        rng = np.random.default_rng(0)
        measures = [Measure(self.domain.sample(1 + size, rng)) for size in range(REPEATS)]
        table = np.array([self.on(range(REPEATS))._draws(measure) for measure in measures])
        table = table[np.isfinite(table).all(axis=1)]
        noise = float(table.std(axis=1, ddof=1).max(initial=0))
        return noise if noise > STRAIGHT * np.abs(table).max(initial=0) else 0.0

    def influence(self, measure: Measure) -> Influence:
        level = self.objective(measure)

        def rises(points: Points, share: float) -> Values:
            return self.objectives([measure.mix(Measure.dirac(x), share) for x in points]) - level

        if self.shapes == {1, -1}:
            return lambda points: rises(points, 1.0)
        share = NOISY_DIFFERENCE if self.noise else DIFFERENCE
        return lambda x: (4 * rises(x, share) - rises(x, 2 * share)) / (2 * share)


def bends(problem: Problem, noise: float = 0.0) -> tuple[set[int], float]:
    """Which of convex (1) and concave (−1) random chords allow J to be, and its range on them."""
    rng = np.random.default_rng(0)  # what is said of a problem must not depend on the seed
    values = []
    for index in range(CHORDS):
        size = 1 + index % 4
        first, second = (Measure(problem.domain.sample(size, rng), rng.random(size)) for _ in "ab")
        values.append(problem.objectives([first, first.mix(second, 0.5), second]))
    table = np.array(values)
    table = table[np.isfinite(table).all(axis=1)]
    sags, doubt = table @ [0.5, -1, 0.5], STRAIGHT * np.abs(table).max(axis=1) + SIGNIFICANT * noise
    shapes = {sign for sign in (1, -1) if len(table) and (sign * sags >= -doubt).all()}
    return shapes, float(np.ptp(table)) if len(table) else 0.0
