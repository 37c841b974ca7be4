"""Constraints that are Python functions of the measure, and a test of their shape."""

from __future__ import annotations

import re
from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.calls import as_value, raised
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


class OfMeasure(Problem):
    """g(atoms, weights) − bound. Its calls are taken to be cheap, and are not counted."""

    def __init__(
        self, name: str, function: Callable[..., Any], bound: float, domain: Domain
    ) -> None:
        self.name, self.function, self.bound, self.domain = name, function, bound, domain
        try:
            self.shapes, self.gap_unit = bends(self)
        except RunError as error:  # no run has begun
            raise InputError(str(error)) from error

    def objective(self, measure: Measure) -> float:
        kept, who = measure.pruned(), f"The constraint {self.name}"
        try:
            returned = self.function(kept.atoms.copy(), kept.weights.copy())
        except (Exception, SystemExit) as error:
            raise raised(who, error, kept) from error
        try:
            return as_value(returned, kept) - self.bound
        except RunError as error:
            raise RunError(str(error).replace("The objective", who, 1), kept) from None

    def influence(self, measure: Measure) -> Influence:
        level = self.objective(measure)

        def rises(points: Points, share: float) -> Values:
            return self.objectives([measure.mix(Measure.dirac(x), share) for x in points]) - level

        if self.shapes == {1, -1}:
            return lambda points: rises(points, 1.0)
        return lambda x: (4 * rises(x, DIFFERENCE) - rises(x, 2 * DIFFERENCE)) / (2 * DIFFERENCE)


def bends(problem: Problem) -> tuple[set[int], float]:
    """Which of convex (1) and concave (−1) random chords allow J to be, and its range on them."""
    rng = np.random.default_rng(0)  # what is said of a problem must not depend on the seed
    values = []
    for index in range(CHORDS):
        size = 1 + index % 4
        first, second = (Measure(problem.domain.sample(size, rng), rng.random(size)) for _ in "ab")
        values.append(problem.objectives([first, first.mix(second, 0.5), second]))
    table = np.array(values)
    table = table[np.isfinite(table).all(axis=1)]
    sags, doubt = table @ [0.5, -1, 0.5], STRAIGHT * np.abs(table).max(axis=1)
    shapes = {sign for sign in (1, -1) if len(table) and (sign * sags >= -doubt).all()}
    return shapes, float(np.ptp(table)) if len(table) else 0.0
