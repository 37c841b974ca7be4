"""The proximal map of h, for all particles at once: algorithm 2 of Kent, Blanchet, Li and Glynn."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Gradient, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.lmo.stationarity import norm

# The largest condition number that sets the momentum, where the problem is barely convex.
MOST_CONDITION = 100.0
# L only grows while h stays the same; each new h starts from this share of the last one's.
RELAX = 0.25


class Proximal:
    """For each particle x, descends h(y) + (λ/2)‖y − x‖² by Nesterov's method.

    The paper takes the step 1/(λ + L) and the momentum (κ − 1)/(κ + 1), κ² = (λ + L)/(λ − ρ), from
    known bounds −ρ ≤ ∇²h ≤ L. Here each particle measures them along its own path, and takes back
    a step that goes uphill. A solve starts from the last one's answer where that beats x.
    """

    def __init__(
        self,
        gradient: Gradient,
        measure: Measure,
        domain: Domain,
        here: tuple[Values, Points],
        smoothness: Values,
    ) -> None:
        self.gradient, self.measure, self.domain, self.here = gradient, measure, domain, here
        self.points, (self.values, self.slopes) = measure.atoms, here
        self.smoothness = RELAX * smoothness  # L, for each particle

    @property
    def distance(self) -> float:
        """The cost of moving each particle to its answer, which bounds the Wasserstein distance."""
        return norm(self.measure, self.points - self.measure.atoms)

    def solve(self, penalty: float, tolerance: float, steps: int) -> None:
        """Stop when the next step is under `tolerance` of the distance moved, or after `steps`."""
        origin = self.measure.atoms
        heights = self._heights(penalty, self.points, self.values)
        self._take(heights > self.here[0], origin, *self.here)
        heights = np.minimum(heights, self.here[0])
        previous, lowest = self.points, self.smoothness
        for _ in range(steps):
            stiffness = penalty + self.smoothness
            shift = self.points - origin
            pull = self.slopes + penalty * shift
            landing = self.domain.project(self.points - pull / stiffness[:, None])
            if norm(self.measure, landing - self.points) <= tolerance * norm(self.measure, shift):
                break
            root = np.sqrt(
                stiffness / np.clip(penalty + lowest, stiffness / MOST_CONDITION, stiffness)
            )
            momentum = (root - 1) / (root + 1)
            trial = self.domain.project(landing + momentum[:, None] * (landing - previous))
            values, slopes = self.gradient(trial)

            move = trial - self.points
            length = _dots(move, move)
            bend = _dots(slopes - self.slopes, move) / np.where(length > 0, length, 1.0)
            bend = np.where(np.isfinite(bend), bend, 0.0)
            reached = self._heights(penalty, trial, values)
            slack = LONG_ROUNDING * np.abs(self.here[0]).max()
            # The trapezoid rule on the slopes sees a fall that rounding hides in the values.
            falls = _dots(pull, move) + 0.5 * (bend + penalty) * length <= 0
            better = (reached < heights - slack) | ((reached <= heights + slack) & falls)
            better &= np.isfinite(slopes).all(axis=1)

            usual = np.where(better, self.smoothness, 2 * stiffness - penalty)
            self.smoothness = np.where(length > 0, np.maximum(bend, usual), self.smoothness)
            lowest = np.where(better, np.minimum(lowest, bend), self.smoothness)
            previous = np.where(better[:, None], landing, self.points)
            heights = np.where(better, reached, heights)
            self._take(better, trial, values, slopes)

    def _heights(self, penalty: float, points: Points, values: Values) -> Values:
        shift = points - self.measure.atoms
        return values + 0.5 * penalty * _dots(shift, shift)

    def _take(self, which: Array, points: Points, values: Values, slopes: Points) -> None:
        if which.all():
            self.points, self.values, self.slopes = points, values, slopes
        elif which.any():
            self.points = np.where(which[:, None], points, self.points)
            self.values = np.where(which, values, self.values)
            self.slopes = np.where(which[:, None], slopes, self.slopes)


def _dots(left: Points, right: Points) -> Values:
    return np.einsum("ij,ij->i", left, right)
