"""Newton's method on weights and positions together, with Levenberg-Marquardt damping."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points
from fwcli.core.domain import Domain
from fwcli.core.expansion import Expansion
from fwcli.core.measure import Measure
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.engine.newton.hessians import Dense, Hessian, Iterative
from fwcli.engine.newton.merge import merged

# Atoms that come within this many widths are merged: the Hessian is singular as they meet.
TOUCHING = 0.02
# The least damping, which only guards against rounding, and the most.
LEAST_DAMPING, MOST_DAMPING = 1e-13, 1e4
# All the steps still to come may gain this many times what the next promises to first order.
REMAINING_GAIN = 3.0
# That holds only for steps that are nearly Newton's own, with less damping than this.
SLIGHT_DAMPING = 1e-3
# A second-order correction is damped so much more that it returns to a valley's floor, but does
# not also move along it.
CORRECTION_DAMPING = 30.0
# Damping falls tenfold after a step that gains this share of its promise: a quadratic gains half.
GOOD_GAIN = 0.2
# After a step that fails it grows at least so many times. If the Hessian is not definite, it
# starts from the second, which is about what rounding leaves of the smallest curvature.
DAMPING_GROWTH, FIRST_DAMPING = 4.0, 1e-7
# Newton's steps square the residual, so one that leaves this share of it converges only linearly.
SLOW = 0.8
# Iterative steps end once they are slow and promise less than this share of the most so far.
SMALL_PROMISE = 1e-2
# If they need only level h this roughly, a search is to follow, and they end at this share anyway.
ROUGH_TOLERANCE, ROUGH_PROMISE = 1e-5, 4e-4
# Where J cannot judge a step, it is taken if it leaves at most this share of the residual.
FLATTER = 0.7
# Solves per step; after each, the atoms that it would overdraw are emptied.
MOST_SOLVES = 4
# J's own rounding error can be so many times that of its last digit.
NOISE_MARGIN = 1e3
# A step that ends less than so many widths outside has only been rounded.
ON_WALL = 1e-9


class Local:
    """A measure with J to second order, in each atom's weight and weight·(shift in widths)."""

    def __init__(self, measure: Measure, expansion: Expansion, domain: Domain) -> None:
        self.measure, self.expansion, self.height = measure, expansion, expansion.height
        self.domain, taylor = domain, expansion.taylor
        self.units = np.ones((len(measure), 1 + measure.dim))
        self.units[:, 1:] = taylor.width
        self.width = self.units[:, 1:]
        self.slope = self.units.copy()
        self.slope[:, 0] = taylor.values
        self.slope[:, 1:] *= taylor.slopes
        self.faces: Array | None = None  # if there are any, the shifts are along them
        if expansion.walls is not None:
            self.faces = expansion.walls.faces(measure.atoms, taylor.slopes, self.width)
            self.slope[:, 1:] = (self.slope[:, None, 1:] @ self.faces)[:, 0]
        self._hessian: Hessian | None = None
        self.noise = SUM_ROUNDING * max(abs(self.height), expansion.unit)

    def _curvature(self, free: Array) -> Hessian:
        gram, unit, weights = self.expansion.gram, self.expansion.unit, self.measure.weights
        hessians = self.expansion.taylor.hessians * self.width[:, None] * self.width[:, :, None]
        mass = np.where(weights > 0, weights, 1.0)  # an atom of no weight does not move
        if isinstance(gram, np.ndarray):
            gram *= self.units.reshape(-1, 1) * self.units.ravel()
            return Dense(gram, np.ones(free.shape, bool), hessians, mass, unit)
        if not callable(gram):
            return Iterative(gram, self.units, hessians, mass, unit, self.measure.atoms)
        atoms, variables = np.nonzero(free)
        steps = np.eye(free.shape[1])[variables]
        if (faces := self.faces) is not None:
            hessians = faces.mT @ hessians @ faces
            steps[:, 1:] = (faces[atoms] @ steps[:, 1:, None])[:, :, 0]
        return Dense(gram(atoms, steps * self.units[atoms]), free, hessians, mass, unit)

    @functools.cached_property
    def free(self) -> Array:
        """The variables that no bound holds back."""
        atoms, weighed, domain = self.measure.atoms, self.measure.weights > 0, self.domain
        free = np.empty(self.slope.shape, dtype=bool)
        free[:, 0] = weighed | (self.slope[:, 0] < 0)
        if (faces := self.faces) is None:
            inside = np.where(self.slope[:, 1:] > 0, atoms > domain.lower, atoms < domain.upper)
            free[:, 1:] = inside & (self.width > 0)
        else:
            free[:, 1:] = faces.any(axis=1)
        free[:, 1:] &= weighed[:, None]
        return free

    @functools.cached_property
    def residual(self) -> float:
        return float(np.abs(self.slope[self.free]).max())

    def travel(self, step: Array) -> float:
        """Σ weight·shift², in units of h: what damping charges a step's shifts."""
        mass = np.where(self.measure.weights > 0, self.measure.weights, 1.0)
        return self.expansion.unit * float(np.square(step[:, 1:]).sum(axis=1) @ (1 / mass)) + 1e-300

    @property
    def iterative(self) -> bool:
        return isinstance(self._hessian, Iterative)

    def step(self, damping: float) -> Array | None:
        """The damped model's minimum, roughly, among steps that leave no weight negative.

        The others' steps also allow for an atom that a wall stops, unless solving again is dear.
        """
        free, step, weights = self.free, np.zeros(self.slope.shape), self.measure.weights
        self._hessian = self._hessian or self._curvature(free)
        beyond = np.zeros(free.shape)  # what walls cut off; it is asked for, so as to land on them
        for _ in range(MOST_SOLVES):
            if (solved := self._hessian.solve(self.slope, step, free, damping)) is None:
                return None
            step, overdrawn = solved, weights + solved[:, 0] < 0
            if overdrawn.any():
                free = free & ~overdrawn[:, None]
                step[overdrawn] = beyond[overdrawn] = 0
                step[overdrawn, 0] = -weights[overdrawn]
            elif callable(self.expansion.gram) and (cut := self._cut(step) * free).any():
                stopped = cut != 0 if self.faces is None else cut.any(axis=1, keepdims=True)
                free = free & ~(stopped & (np.arange(free.shape[1]) > 0))
                step, beyond = step - cut, beyond + cut
            else:
                break
        return step + beyond

    def _shifted(self, step: Array) -> Points:
        """Where the step takes each atom, on a path along which w and w·x change linearly."""
        weights = self.measure.weights
        shift = step[:, 1:] / np.maximum(weights + step[:, 0], weights / 2 + 1e-300)[:, None]
        shift = np.minimum(np.maximum(shift, -1), 1)
        if (faces := self.faces) is not None:
            shift = (faces @ shift[:, :, None])[:, :, 0]
        return self.measure.atoms + shift * self.width

    def _inside(self, aims: Points) -> Points:
        walls = self.expansion.walls
        if walls is None:
            return self.domain.project(aims)
        return walls.travel(self.measure.atoms, aims)

    def _cut(self, step: Array) -> Array:
        """The part of a step that would take atoms outside."""
        aims, cut = self._shifted(step), np.zeros(step.shape)
        outside = (aims - self._inside(aims)) / np.maximum(self.width, 1e-300)
        if (faces := self.faces) is not None:
            outside = (outside[:, None] @ faces)[:, 0]
        cut[:, 1:] = outside * (np.abs(outside) > ON_WALL) * self.measure.weights[:, None]
        return cut

    def moved(self, step: Array) -> Measure:
        """The step taken along a path on which each atom's w and w·x change linearly."""
        measure = self.measure
        mass = measure.weights + step[:, 0]
        if self.iterative:
            # Beside a logarithm's pole Newton only doubles a weight, where EM would mend it.
            growth = 1 - self.slope[:, 0] / self.expansion.unit
            mass = np.where(growth > 2, np.maximum(mass, growth * measure.weights), mass)
        if not (kept := mass > 0).any():
            return measure.pruned()
        atoms = self._inside(self._shifted(step))
        mass = mass[kept]
        return merged(
            Measure.unchecked(atoms[kept], mass / mass.sum()), TOUCHING * self.width[kept]
        )


def polish(
    local: Local,
    expand: Callable[[Measure], Local | None],
    tolerance: float,
    steps: int,
    damping: float = LEAST_DAMPING,
    rival: float = np.inf,
) -> Local:
    """Newton steps until h and its slope at the atoms are within the tolerance of zero.

    It gives up once a barely damped step shows that it will not get below the height of a rival.
    """
    last = most = 0.0  # the residual before the latest step, and the greatest promise
    for _ in range(steps):
        residual = local.residual
        if residual <= tolerance or clock.expired():
            break
        if (found := _descent(local, damping)) is None:
            break
        step, promise, damping = found
        beaten = local.height - REMAINING_GAIN * promise > rival + local.noise
        if beaten and damping < SLIGHT_DAMPING:
            break
        most = max(most, promise)
        slow = 0 < SLOW * last < residual < last
        rough = tolerance > ROUGH_TOLERANCE * local.expansion.unit
        if local.iterative and 0 <= promise < most * max(
            slow * SMALL_PROMISE, rough * ROUGH_PROMISE
        ):
            break  # a few atoms drift along ridges, where a search would put new ones at once
        last, trial = residual, expand(local.moved(step))
        gain = -np.inf if trial is None else local.height - trial.height
        halving = min(promise / local.travel(step), 1.0)  # the damping that about halves the step
        if trial is not None and max(promise, abs(gain)) <= NOISE_MARGIN * local.noise:
            # J is too coarse to tell, so the slope judges the step.
            if trial.residual <= FLATTER * residual:
                gain = promise
            elif abs(gain) <= local.noise and len(trial.slope) == len(step):
                break
        elif trial is not None and gain < 0 and not local.iterative:
            # Near an optimum J is a curved valley. A step that has left it may yet be good once
            # it is back on the floor.
            back = _descent(trial, CORRECTION_DAMPING * max(damping, halving))
            if back is not None and back[1] / 2 > -gain:
                trial = expand(trial.moved(back[0]))
                gain = -np.inf if trial is None else local.height - trial.height
        if trial is not None and gain >= -local.noise:
            local = trial
            if gain + NOISE_MARGIN * local.noise > GOOD_GAIN * promise:
                damping = max(damping / 10, LEAST_DAMPING)
        elif (damping := max(DAMPING_GROWTH * damping, halving)) > MOST_DAMPING:
            break
    return local


def _descent(local: Local, damping: float) -> tuple[Array, float, float] | None:
    """A step downhill, the fall that it promises to first order, and the damping that it took."""
    while damping <= MOST_DAMPING and not clock.expired():
        step = local.step(damping)
        if step is not None and (promise := -float(np.vdot(local.slope, step))) >= -local.noise:
            return step, promise, damping
        damping = max(10 * damping, FIRST_DAMPING)
    return None
