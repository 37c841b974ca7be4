"""Derivatives of J in the weights and places of the atoms, by differences.

The variables form a table with a row per atom: its weight, then, if atoms move, its coordinates
as shares of the domain. Weights are rescaled to sum to one, so the slope in a weight is h there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.domain import Domain, widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.influence.differences import RETREATS, TOO_BENT, evaluate
from fwcli.influence.noise import Precision

# The longest difference step, for the noisiest J: two of them must fit on one side.
LONGEST = 0.2
# Where J hardly bends, a step may be this many times the usual one and still be accurate.
STRETCH = 30.0


def three_offsets(length: Array, room_below: Array, room_above: Array) -> tuple[Array, Array]:
    """Where to evaluate beside 0: on both sides if there is room, else twice on the roomier."""
    central = (room_below >= length) & (room_above >= length)
    side = np.where(central | (room_above >= room_below), 1.0, -1.0)
    return side * length, np.where(central, -length, 2 * side * length)


def parabola(first: Array, second: Array, rise: Array, other_rise: Array) -> tuple[Array, Array]:
    """Slope and curvature at 0 of the parabola through (0, 0) and two (offset, rise) pairs."""
    with np.errstate(invalid="ignore", over="ignore"):
        curvature = 2 * (rise / first - other_rise / second) / (first - second)
        return rise / first - curvature * first / 2, curvature


def displaced(measure: Measure, move: Array, domain: Domain) -> Measure:
    """The measure after a change of its variables, kept inside the simplex and the domain."""
    weights = np.maximum(measure.weights + move[:, 0], 0)
    atoms = measure.atoms
    if move[:, 1:].any():
        atoms = atoms.copy()
        moved = move[:, 1:].any(axis=1)
        here, shift = atoms[moved], move[moved, 1:]
        # Pressed outwards, an atom stays on its face of a domain that is not a box.
        outwards = 1.0 * (here >= domain.upper) - (here <= domain.lower)
        shift = np.where(shift == 0, outwards * np.abs(shift).sum(axis=1, keepdims=True), shift)
        atoms[moved] = domain.project(here + shift * widths(domain))
    return Measure.unchecked(atoms, weights / weights.sum())


def room(measure: Measure, domain: Domain, width: int) -> tuple[Array, Array]:
    """How far each variable can fall, and rise."""
    sides = widths(domain)
    below = np.column_stack([measure.weights, (measure.atoms - domain.lower) / sides])
    above = np.column_stack([np.ones(len(measure)), (domain.upper - measure.atoms) / sides])
    return below[:, :width], above[:, :width]


@dataclass(frozen=True)
class Stencil:
    """J along each variable by itself. Every array has the shape of the variables' table."""

    slope: Array
    curvature: Array
    offset: Array  # the nearer of the two points evaluated
    rise: Array  # J there, less J at the centre
    usable: Array  # false where the variable is fixed, or J is infinite on both sides
    below: Array  # the room to move, which is none towards an infinite J
    above: Array
    next_length: Array  # the step that would have suited


@dataclass(frozen=True)
class Prober:
    """Takes differences around one measure."""

    step: Step
    measure: Measure
    value: float
    precision: Precision
    width: int

    def along_axes(self, length: Array) -> Stencil:
        """Two calls per variable, and more where the given step (NaN for none) does not suit."""
        below, above = room(self.measure, self.step.problem.domain, self.width)
        shortest, usual, longest = self._lengths()
        length = np.clip(np.where(np.isnan(length), usual, length), shortest, longest)
        offsets, rises = np.ones((2, *length.shape)), np.zeros((2, *length.shape))
        offsets[1] = -1
        usable = below + above > 0
        usable[:, 0] = len(self.measure) > 1
        todo = usable.copy()
        margin = np.where(np.arange(self.width), 1, 0.5)  # a difference never empties an atom
        for _ in range(RETREATS + 1):
            index = np.flatnonzero(todo)
            offsets[:, todo] = three_offsets(length[todo], (below * margin)[todo], above[todo])
            rises[:, todo] = self._rises(
                np.tile(index, 2)[:, None], offsets[:, todo].reshape(-1, 1)
            ).reshape(2, -1)
            slope, curvature = parabola(*offsets, *rises)
            finite = np.isfinite(rises).all(axis=0)
            walled = todo & (offsets[1] < 0) & (offsets[0] > 0) & np.isfinite(rises).any(axis=0)
            above[walled & ~np.isfinite(rises[0])] = below[walled & ~np.isfinite(rises[1])] = 0
            bent = np.where(finite, np.abs(curvature) * length**2, 0)
            excess = np.maximum(bent, 2 * self.precision.noise) / self.precision.bend
            factor = np.where(finite, np.clip(excess**-0.5, 1e-3, 1e2), np.where(walled, 1, 1 / 16))
            suited = np.clip(length * factor, shortest, longest)
            change = suited / length
            todo &= ~finite | (change < TOO_BENT**-0.5) | (change > TOO_BENT)
            length = suited
            if not todo.any():
                break
        usable &= finite
        slope, curvature = np.where(usable, slope, 0), np.where(usable, curvature, 0)
        return Stencil(slope, curvature, offsets[0], rises[0], usable, below, above, length)

    def hessian(self, stencil: Stencil) -> Array:
        """Over the flattened variables: one more call for each pair of usable ones."""
        offset, rise = stencil.offset.ravel(), stencil.rise.ravel()
        usable = np.flatnonzero(stencil.usable)
        pairs = usable[np.column_stack(np.triu_indices(len(usable), 1))]
        mixed = (self._rises(pairs, offset[pairs]) - rise[pairs].sum(axis=1)) / offset[pairs].prod(
            1
        )
        hessian = np.diag(stencil.curvature.ravel())
        rows, columns = pairs.T
        hessian[rows, columns] = hessian[columns, rows] = np.where(np.isfinite(mixed), mixed, 0)
        return hessian

    def _lengths(self) -> tuple[Array, Array, Array]:
        """The shortest step that rounding allows, a first guess, and the longest."""
        domain, weights = self.step.problem.domain, self.measure.weights[:, None]
        grain = np.spacing(np.maximum(np.abs(domain.lower), np.abs(domain.upper))) / widths(domain)
        shortest = np.minimum(np.append(1e-14, 64 * grain)[: self.width], LONGEST)
        base = self.precision.three_point_step
        is_place = np.arange(self.width) > 0
        usual = base * np.where(is_place, 0.2 / np.sqrt(weights), np.sqrt(weights))
        longest = np.clip(STRETCH * np.maximum(usual, base), shortest, LONGEST)
        return shortest, usual, longest

    def _rises(self, indices: Array, offsets: Array) -> Array:
        """J less its value at the centre, for each row of flat indices moved by its offsets."""

        def moved(index: Array, offset: Array) -> Measure:
            move = np.zeros((len(self.measure), self.width))
            move.flat[index] = offset
            return displaced(self.measure, move, self.step.problem.domain)

        return evaluate(self.step, map(moved, indices, offsets)) - self.value
