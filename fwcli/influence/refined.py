"""The estimator that treats the expansion as a map, and measures h directly where it matters."""

from __future__ import annotations

import sys
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from fwcli.core.arrays import Points, Values, blocks
from fwcli.core.domain import spread
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.core.result import Result
from fwcli.influence.basis import Basis
from fwcli.influence.differences import Differences
from fwcli.influence.expansion import Expansion, Refine, bounded_above
from fwcli.influence.hunt import Hunt, with_limits
from fwcli.influence.noise import Precision, local_precision
from fwcli.influence.trials import SAMPLING, reseeded, sampling_precision, seed_effect, tried

# Keeps the normal equations solvable when there are more terms than points.
RIDGE = 1e-6


@dataclass(frozen=True)
class Refined(Expansion):
    """A least-squares expansion on evenly spread points, whose minima are only first guesses.

    Truncation hides shallow minima of h, and in many dimensions all of them. So the new atoms and
    the gap come from direct differences, at the end of descents.
    """

    local = True
    patience = 4

    def first_sizes(self, dim: int) -> tuple[int, int]:
        return 16 * dim, 8 * dim

    def precision(self, step: Step, measure: Measure) -> tuple[Precision, float]:
        effect = seed_effect(step, measure)
        if SAMPLING in step.memory:
            return sampling_precision(step), 0.0
        precision, tolerance = local_precision(step, measure)
        return replace(precision, seed_effect=effect), 0.0 if effect else tolerance

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        estimate = super().estimate(step, measure)
        # One noisy value says nothing of progress, and more calls always help.
        return replace(estimate, patience=sys.maxsize) if SAMPLING in step.memory else estimate

    def fit(self, differences: Differences, basis: Basis, m: int) -> tuple[Values, Refine]:
        step, domain = differences.step, basis.domain
        even = spread(domain, m, step.rng.random(domain.dim))
        points = domain.project(even)
        if SAMPLING in step.memory:
            fresh = reseeded(step)
            fresh.objective = fresh.value(differences.measure)
            heights = replace(differences, step=fresh).forward(points)
            refine = partial(tried, differences, points, heights)
            return _least_squares(basis, even, bounded_above(heights)), refine
        hunt = Hunt(differences, points, differences.forward(points))
        return _least_squares(basis, even, bounded_above(hunt.heights) - hunt.level), hunt.target

    def finish(self, step: Step, result: Result) -> Result:
        return with_limits(step, super().finish(step, result))


def _least_squares(basis: Basis, points: Points, values: Values) -> Values:
    gram, moments = RIDGE * len(points) * np.eye(len(basis)), np.zeros(len(basis))
    for block in blocks(len(points), len(basis)):
        table = basis(points[block])
        gram += table.T @ table
        moments += values[block] @ table
    return np.linalg.solve(gram, moments)
