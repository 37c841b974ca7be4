"""Newton's method on a measure's weights and positions together, damped as by Marquardt."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array
from fwcli.core.domain import Domain
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.engine.hessians import Dense, Hessian, Iterative
from fwcli.engine.merge import merged
from fwcli.engine.weights import ROUNDING

# Atoms that come within this many widths are merged: the Hessian is singular as they meet.
TOUCHING = 0.02
# The least damping, which only guards against rounding, and the most.
LEAST_DAMPING, MOST_DAMPING = 1e-13, 1e4
# All the steps still to come may gain this many times what the next promises to first order.
OPTIMISM = 3.0
# Solves per step; after each, the atoms that it would overdraw are emptied.
MOST_SOLVES = 4
# J's own rounding error can be so many times that of its last digit.
FAINT = 1e3


class Local:
    """A measure with J to second order, in each atom's weight and weight·(shift in widths)."""

    def __init__(self, measure: Measure, expansion: Expansion) -> None:
        self.measure, self.expansion, self.height = measure, expansion, expansion.height
        terrain = expansion.terrain
        self.units = np.ones((len(measure), 1 + measure.dim))
        self.units[:, 1:] = terrain.width
        self.width = self.units[:, 1:]
        self.slope = self.units.copy()
        self.slope[:, 0] = terrain.values
        self.slope[:, 1:] *= terrain.slopes
        self.noise = ROUNDING * max(abs(self.height), expansion.unit)

    @functools.cached_property
    def hessian(self) -> Hessian:
        gram, unit, weights = self.expansion.gram, self.expansion.unit, self.measure.weights
        bends = self.expansion.terrain.bends * self.width[:, None] * self.width[:, :, None]
        mass = np.where(weights > 0, weights, 1.0)  # an atom of no weight does not move
        if isinstance(gram, np.ndarray):
            return Dense(gram, self.units, bends, mass, unit)
        return Iterative(gram, self.units, bends, mass, unit, self.measure.atoms)

    def free(self, domain: Domain) -> Array:
        """The variables that no bound holds back."""
        atoms, weighed = self.measure.atoms, self.measure.weights > 0
        free = np.empty(self.slope.shape, dtype=bool)
        free[:, 0] = weighed | (self.slope[:, 0] < 0)
        free[:, 1:] = np.where(self.slope[:, 1:] > 0, atoms > domain.lower, atoms < domain.upper)
        free[:, 1:] &= weighed[:, None] & (self.width > 0)
        return free

    def step(self, free: Array, damping: float) -> Array | None:
        """The damped model's minimum, roughly, among steps that leave no weight negative."""
        step, weights = np.zeros(free.shape), self.measure.weights
        for _ in range(MOST_SOLVES):
            if (solved := self.hessian.solve(self.slope, step, free, damping)) is None:
                return None
            step, overdrawn = solved, weights + solved[:, 0] < 0
            if not overdrawn.any():
                break
            free = free & ~overdrawn[:, None]
            step[overdrawn] = 0
            step[overdrawn, 0] = -weights[overdrawn]
        return step

    def moved(self, step: Array, domain: Domain) -> Measure:
        """The step taken along a path on which each atom's w and w·x change linearly."""
        measure = self.measure
        mass = measure.weights + step[:, 0]
        if not isinstance(self.expansion.gram, np.ndarray):
            # Beside a logarithm's pole Newton only doubles a weight, where EM would mend it.
            growth = 1 - self.slope[:, 0] / self.expansion.unit
            mass = np.where(growth > 2, np.maximum(mass, growth * measure.weights), mass)
        if not (kept := mass > 0).any():
            return measure.pruned()
        shift = step[:, 1:] / np.maximum(mass, measure.weights / 2 + 1e-300)[:, None]
        atoms = domain.project(measure.atoms + np.minimum(np.maximum(shift, -1), 1) * self.width)
        mass = mass[kept]
        return merged(
            Measure.unchecked(atoms[kept], mass / mass.sum()), TOUCHING * self.width[kept]
        )


def polish(
    local: Local,
    expand: Callable[[Measure], Local | None],
    domain: Domain,
    tolerance: float,
    steps: int,
    damping: float = LEAST_DAMPING,
    rival: float = np.inf,
) -> Local:
    """Newton steps until h and its slope at the atoms are within the tolerance of zero.

    It gives up once the undamped step shows that it will not get below the height of a rival.
    """
    for _ in range(steps):
        free = local.free(domain)
        residual = np.abs(local.slope[free]).max()
        if residual <= tolerance or clock.expired():
            break
        while (step := _descent(local, free, damping)) is None and damping < MOST_DAMPING:
            damping = max(30 * damping, 1e-9)
        if step is None:
            break
        promise = -float(np.vdot(local.slope, step))
        if damping == LEAST_DAMPING and local.height - OPTIMISM * promise > rival + local.noise:
            break
        trial = expand(local.moved(step, domain))
        gain = -np.inf if trial is None else local.height - trial.height
        # Where J is too coarse to tell, the slope judges a step.
        if trial is not None and max(promise, abs(gain)) <= FAINT * local.noise:
            steeper = np.abs(trial.slope[trial.free(domain)]).max() > 0.7 * residual
            if steeper and abs(gain) <= local.noise and len(trial.slope) == len(free):
                break
            gain = gain if steeper else 0.0
        if trial is not None and gain >= -local.noise:
            local, damping = trial, max(damping / 10, LEAST_DAMPING)
        elif (damping := max(30 * damping, 1e-9)) > MOST_DAMPING:
            break
    return local


def _descent(local: Local, free: Array, damping: float) -> Array | None:
    step = local.step(free, damping)
    return step if step is not None and np.vdot(local.slope, step) <= local.noise else None
