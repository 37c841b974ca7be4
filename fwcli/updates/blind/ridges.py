"""Following a kink that lies across all the variables, as a maximum or an exact penalty has.

BFGS with a weak Wolfe line search does so: each step ends beyond the kink, and the jump in the
slope teaches the model to keep to it.
"""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.domain import whole_axes
from fwcli.core.measure import Measure
from fwcli.engine.quasi_newton import Accepted, bfgs, line_search
from fwcli.influence.differences import evaluate
from fwcli.updates.blind.iterate import Iterate

# The start is off the kink: each atom is halved, and the halves are jogged by this share.
PARTING = 0.02
# The first step, in shares of the box and roots of weights.
FIRST_STEP = 0.1
# Wolfe's second condition: the share of the slope that a step may leave. This one crosses a kink.
LEFT = 0.5
# BFGS gains about a digit on a kink for every two or three steps per variable.
STEPS_PER_VARIABLE = 25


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
        inverse = bfgs(inverse, move, change)
        if value < iterate.value - iterate.slack:
            iterate.restart(path.measure(here), value)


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
        if not fall > self.iterate.slack:
            return None

        def along(share: float) -> float:
            return self.value(here + share * direction)

        def steep(found: Accepted) -> bool:
            beyond = along(found.share + self.length / size)
            return (found.value - beyond) * size >= LEFT * fall * self.length

        shortest = max(self.iterate.slack / fall, self.length / size)
        found = line_search(along, value, fall, shortest=shortest, steep=steep)
        return None if found is None else (found.share * direction, found.value)
