"""Derivatives of J in the weights and places of the atoms, by differences.

The variables form a table with a row per atom: its weight, then, if atoms move, its coordinates
as shares of the domain. Weights are rescaled to sum to one, so the slope in a weight is h there.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.domain import Box, Domain, whole_axes, widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.engine.function import parabola, three_offsets
from fwcli.influence.differences import RETREATS, TOO_BENT, evaluate
from fwcli.influence.noise import COARSE, Precision

# The longest difference step, for the noisiest J: two of them must fit on one side.
LONGEST = 0.2
# Where J hardly bends, a step may be this many times the usual one and still be accurate.
STRETCH = 30.0
# A forward difference is this many times longer than balances noise against a known curvature.
FORWARD = 6.0
# An atom this near a region's edge, as a share of the box, is on it.
TOUCHING = 1e-7


class Chart:
    """The measures near one, as changes of its variables."""

    def __init__(self, measure: Measure, domain: Domain, width: int) -> None:
        self.measure, self.domain, self.width = measure, domain, width
        self.sides = widths(domain)

    def displaced(self, move: Array) -> Measure:
        """Kept inside the simplex and the domain."""
        weights = np.maximum(self.measure.weights + move[:, 0], 0)
        atoms = self.measure.atoms
        if (moved := move[:, 1:].any(axis=1)).any():
            atoms, shift = atoms.copy(), move[moved, 1:]
            if not isinstance(self.domain, Box):
                shift = shift + self._normals[moved] * np.abs(shift).sum(axis=1, keepdims=True)
            atoms[moved] = self.domain.project(atoms[moved] + shift * self.sides)
        return Measure.unchecked(atoms, weights / weights.sum())

    def move_to(self, other: Measure) -> Array:
        """The change of variables that leads to a measure with as many atoms."""
        places = (other.atoms - self.measure.atoms) / self.sides
        return np.column_stack([other.weights - self.measure.weights, places])[:, : self.width]

    def room(self) -> tuple[Array, Array]:
        """How far each variable can fall, and rise. A whole-number coordinate does not slide."""
        measure, domain = self.measure, self.domain
        per_side = ~whole_axes(domain) / self.sides
        below = np.column_stack([measure.weights, (measure.atoms - domain.lower) * per_side])
        above = np.column_stack([np.ones(len(measure)), (domain.upper - measure.atoms) * per_side])
        return below[:, : self.width], above[:, : self.width]

    @cached_property
    def _normals(self) -> Array:
        """Outwards from each atom on the edge of a region, and zero from the others.

        Pressed that way, an atom slides along the edge, where J is as smooth as the edge is.
        """
        atoms, domain = self.measure.atoms, self.domain
        steps = TOUCHING * np.diag(~whole_axes(domain) * self.sides)
        trials = (atoms[:, None] + np.concatenate([steps, -steps])).reshape(-1, domain.dim)
        outside = (trials - domain.project(trials)) / (TOUCHING * self.sides)
        normals = outside.reshape(len(atoms), -1, domain.dim).sum(axis=1)
        largest = np.abs(normals).max(axis=1, keepdims=True)
        return np.where(largest > 0.01, normals / np.maximum(largest, 0.01), 0)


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
    next_length: Array  # the step that would have suited; 0 where the variable is to be held
    central: bool  # whether every curvature was measured here


@dataclass(frozen=True)
class Prober:
    """Takes differences around one measure."""

    step: Step
    chart: Chart
    value: float
    precision: Precision

    def along_axes(self, length: Array, known: Array) -> Stencil:
        """One call per variable whose curvature is known (not NaN), and two for the others.

        It takes more where the given step (NaN for none) does not suit. A step of 0 holds the
        variable where it is.
        """
        below, above = self.chart.room()
        shortest, usual, longest = self._lengths()
        held = length == 0
        length = np.clip(np.where(np.isnan(length), usual, length), shortest, longest)
        offsets, rises = np.ones((2, *length.shape)), np.zeros((2, *length.shape))
        offsets[1] = -1
        usable = (below + above > 0) & ~held
        usable[:, 0] = len(length) > 1
        quick = usable & ~np.isnan(known)
        shorter = min(1.0, FORWARD * math.sqrt(self.precision.noise / self.precision.bend))
        forward = np.maximum(shorter * length, shortest) * np.where(above >= length, 1, -1)
        offsets[0, quick] = forward[quick]
        rises[0, quick] = self._rises(np.flatnonzero(quick)[:, None], forward[quick][:, None])
        quick &= np.isfinite(rises[0])
        todo = usable & ~quick
        is_place = np.arange(self.chart.width) > 0
        margin = np.where(is_place, 1, 0.5)  # a difference never empties an atom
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
            suited = np.where(quick, length, np.clip(length * factor, shortest, longest))
            change = suited / length
            flat = todo & is_place & (rises == 0).all(axis=0) & (self.precision.ratio < COARSE)
            held |= flat
            todo &= ~flat & (~finite | (change < TOO_BENT**-0.5) | (change > TOO_BENT))
            length = suited
            if not todo.any():
                break
        usable &= finite & ~held
        curvature = np.where(quick, known, curvature)
        slope = np.where(quick, rises[0] / forward - known * forward / 2, slope)
        slope, curvature = np.where(usable, slope, 0), np.where(usable, curvature, 0)
        offset, length = np.where(quick, length, offsets[0]), np.where(held, 0, length)
        return Stencil(
            slope, curvature, offset, rises[0], usable, below, above, length, not quick.any()
        )

    def hessian(self, stencil: Stencil) -> Array:
        """From a central stencil, over the flattened variables: a call per pair of usable ones."""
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
        domain, weights = self.chart.domain, self.chart.measure.weights[:, None]
        grain = np.spacing(np.maximum(np.abs(domain.lower), np.abs(domain.upper))) / widths(domain)
        shortest = np.minimum(np.append(1e-14, 64 * grain)[: self.chart.width], LONGEST)
        base = self.precision.three_point_step
        is_place = np.arange(self.chart.width) > 0
        usual = base * np.where(is_place, 0.2 / np.sqrt(weights), np.sqrt(weights))
        longest = np.clip(STRETCH * np.maximum(usual, base), shortest, LONGEST)
        return shortest, usual, longest

    def _rises(self, indices: Array, offsets: Array) -> Array:
        """J less its value at the centre, for each row of flat indices moved by its offsets."""

        def moved(index: Array, offset: Array) -> Measure:
            move = np.zeros((len(self.chart.measure), self.chart.width))
            move.flat[index] = offset
            return self.chart.displaced(move)

        return evaluate(self.step, map(moved, indices, offsets)) - self.value
