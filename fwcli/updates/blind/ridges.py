"""Following a kink that lies across all the variables, as a maximum or an exact penalty has.

BFGS with a weak Wolfe line search does so: each step ends beyond the kink, and the jump in the
slope teaches the model to keep to it.
"""

from __future__ import annotations

import math

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.domain import whole_axes
from fwcli.core.measure import Measure
from fwcli.influence.differences import evaluate
from fwcli.updates.blind.iterate import Iterate

# The start is off the kink: each atom is halved, and the halves are jogged by this share.
PARTING = 0.02
# The first step, in shares of the box and roots of weights.
FIRST_STEP = 0.1
# Wolfe's conditions: the shares of the slope that a step must gain, and may leave.
GAINED, LEFT = 1e-4, 0.5
# Halvings or doublings of one step, and steps for each variable.
BISECTIONS, STEPS_PER_VARIABLE = 30, 25


def follow_ridges(iterate: Iterate) -> None:
    """Keeps the result only if it is lower."""
    path = _Path(iterate)
    here, value = path.start, path.value(path.start)
    slope = path.slope(here, value)
    inverse = np.eye(len(here)) * FIRST_STEP / (np.abs(slope).max() or 1)
    for _ in range(STEPS_PER_VARIABLE * len(here)):
        if (found := path.wolfe(here, value, -inverse @ slope, slope)) is None:
            break
        move, value = found
        here = here + move
        change = path.slope(here, value) - slope
        slope = slope + change
        if (bend := move @ change) > 0:
            keep = np.eye(len(here)) - np.outer(move, change) / bend
            inverse = keep @ inverse @ keep.T + np.outer(move, move) / bend
        if value < iterate.value - iterate.slack:
            measure = path.measure(here)
            iterate.adopt(measure, value, np.full(len(measure), -1))


class _Path:
    """J as a function of a free vector: for each atom, the root of its weight and its place."""

    def __init__(self, iterate: Iterate) -> None:
        self.iterate, self.length = iterate, iterate.precision.forward_step / 4
        measure, domain = iterate.measure, iterate.domain
        self.free = (domain.upper > domain.lower) & ~whole_axes(domain)
        self.atoms = np.repeat(measure.atoms, 2, axis=0)
        start = PARTING * iterate.step.rng.standard_normal((len(self.atoms), 1 + self.free.sum()))
        start[:, 0] = np.sqrt(np.repeat(measure.weights, 2) / 2) * (1 + start[:, 0])
        self.start = start.ravel()

    def measure(self, vector: Values) -> Measure:
        table, atoms = vector.reshape(len(self.atoms), -1), self.atoms.copy()
        atoms[:, self.free] += table[:, 1:] * self.iterate.sides[self.free]
        weights = table[:, 0] ** 2
        return Measure.unchecked(self.iterate.domain.project(atoms), weights / weights.sum())

    def value(self, vector: Values) -> float:
        return self.iterate.step.value(self.measure(vector))

    def slope(self, vector: Values, value: float) -> Values:
        """Zero where J is infinite."""
        trials = map(self.measure, vector + self.length * np.eye(len(vector)))
        with np.errstate(invalid="ignore"):
            slope = (evaluate(self.iterate.step, trials) - value) / self.length
        return np.where(np.isfinite(slope), slope, 0)

    def wolfe(
        self, here: Values, value: float, direction: Values, slope: Values
    ) -> tuple[Values, float] | None:
        """A move that gains enough and after which J falls much less steeply, and J there."""
        fall, size = -float(slope @ direction), float(np.linalg.norm(direction))
        low, high, share, found = 0.0, math.inf, 1.0, None
        for _ in range(BISECTIONS):
            if not share * fall > self.iterate.slack or share * size < self.length:
                break
            lower = self.value(here + share * direction)
            if lower < value - GAINED * share * fall:
                low, found = share, (share * direction, lower)
                beyond = self.value(here + (share + self.length / size) * direction)
                if (lower - beyond) * size < LEFT * fall * self.length:
                    break
            else:
                high = share
            share = (low + high) / 2 if high < math.inf else 2 * low
        return found
