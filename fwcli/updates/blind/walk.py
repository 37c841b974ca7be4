"""Stochastic approximation on fresh seeds, with averaged iterates and nothing to tune.

Each trial shakes all the weights, and then each coordinate of all the atoms, both ways along a
random direction. Each of these blocks has an arm, the size of its shake, which keeps adjusting
until J bends over it by about the noise of a difference. The arm then sets the step too.
"""

from __future__ import annotations

import contextlib
import math

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.domain import whole_axes, widths
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.influence.noise import Precision
from fwcli.influence.trials import trials

# The longest arm in log weight, and as a share of a side.
LONGEST_TILT, LONGEST_SHIFT = 0.7, 0.15
# The first arm, as a share of that, is this many times √(noise / variation of J).
FIRST_ARM = 5.0
# Noise that no seed controls does not shrink with the arm, so J must bend this many times as much.
OUTBEND = 3.0
# Calls on one seed that measure such noise.
REPEATS = 4
# How fast an arm adjusts, and how fast the mean square difference forgets, per trial.
ADJUSTMENT, FORGETTING = 0.1, 0.05
# A step goes RATE / √(1 + trials / SETTLING) of the way to the minimum along its direction.
RATE, SETTLING = 0.3, 100
# Weights go slower: J hardly tells neighbours' weights apart, so they would wander.
TILT_SHARE = 0.4
# A light atom is shaken more, up to this factor, and so moves as fast as a heavy one.
LEVER = 3.0
# One at the domain's edge is shaken this share as much, lest its slope drown the others'.
CRAMPED = 0.3
# No weight falls below this, so that an atom can still come back.
LEAST_WEIGHT = 1e-9
# The share of a walk that is left out of its average.
WARM_UP = 0.25

_ARMS, _SQUARES, _TRIALS = "walk.arms", "walk.squares", "walk.trials"


class Walk:
    """Its state is a table with a row per atom: the log weight, then the coordinates."""

    def __init__(self, step: Step, measure: Measure, precision: Precision, slide: bool) -> None:
        self.step, self.domain = step, step.problem.domain
        self.units = np.append(1, widths(self.domain))
        movable = (self.domain.upper > self.domain.lower) & ~whole_axes(self.domain) & slide
        self.blocks = np.flatnonzero(np.append(True, movable))
        self.cost = 1 + 2 * len(self.blocks)  # calls per trial
        self.longest = np.where(self.blocks, LONGEST_SHIFT, LONGEST_TILT)
        first = self.longest * min(1.0, FIRST_ARM * math.sqrt(precision.ratio))
        self.arms = step.memory.get(_ARMS, first)
        self.squares = step.memory.get(_SQUARES, np.zeros_like(first))  # of recent differences
        self.count = int(step.memory.get(_TRIALS, 0))
        again = step.values([measure] * REPEATS)
        self.loose_noise = float(again.std(ddof=1)) if np.isfinite(again).all() else 0.0

    @property
    def reach(self) -> Values:
        """The arm along each axis, in its own units; next to nothing where atoms do not move."""
        arms = np.full(len(self.units), 1e-12)
        arms[self.blocks] = self.arms
        return (arms * self.units)[1:]

    def run(self, measure: Measure, count: int) -> Measure:
        """The average over so many trials, or over those for which there is time."""
        table = safe = np.column_stack([np.log(measure.weights), measure.atoms])
        total, summed = np.zeros_like(table), 0
        with contextlib.suppress(BudgetSpent):
            for trial in range(count):
                stepped = self._stepped(table)
                table, safe = (safe, safe) if stepped is None else (stepped, table)
                if trial >= WARM_UP * count:
                    total += np.column_stack([np.exp(safe[:, 0]), safe[:, 1:]])
                    summed += 1
        self.step.memory |= {
            _ARMS: self.arms,
            _SQUARES: self.squares,
            _TRIALS: np.array(self.count),
        }
        if not summed:
            return _measure(safe)
        average = Measure(self.domain.project(total[:, 1:] / summed), total[:, 0])
        with contextlib.suppress(BudgetSpent):
            if not np.isfinite(self.step.value(average)):
                return _measure(safe)
        return average

    def _inside(self, tables: Array) -> Array:
        places = self.domain.project(tables[..., 1:].reshape(-1, self.domain.dim))
        return np.concatenate([tables[..., :1], places.reshape(tables[..., 1:].shape)], axis=-1)

    def _fitted(self, table: Array, shakes: Array) -> tuple[Array, Array]:
        """A centre and shakes that fit the domain, whose edge would pass for a bend of J."""
        ends = table + np.concatenate([shakes, -shakes])
        if not (cramped := self._inside(ends) != ends).any():
            return table, shakes
        shakes = np.where(cramped.any(axis=0), CRAMPED * shakes, shakes)
        ends = table + np.concatenate([shakes, -shakes])
        return table + (self._inside(ends) - ends).sum(axis=0), shakes

    def _stepped(self, table: Array) -> Array | None:
        """The table after one trial; None if J is infinite here."""
        centre, shakes = self._fitted(table, self._shakes(table))
        tables = self._inside(np.concatenate([centre[None], centre + shakes, centre - shakes]))
        measures = [_measure(each) for each in tables]
        values = trials(self.step, measures, 1)[0]
        if not np.isfinite(values[0]):
            return None
        rises = (values[1:] - values[0]).reshape(2, -1)
        finite = np.isfinite(rises).all(axis=0)
        up, down = np.where(finite, rises, 0)
        slope = (up - down) / 2
        self.count += 1
        forgetting = finite * max(FORGETTING, 1 / self.count)
        squares = self.squares + forgetting * (slope**2 - self.squares)
        bend = np.sqrt(squares) + OUTBEND * self.loose_noise + 1e-300
        rate = RATE / math.sqrt(1 + self.count / SETTLING)
        steps = rate * np.where(self.blocks, 1, TILT_SHARE) * slope / bend
        moved = _measure(self._inside(table - np.tensordot(steps, shakes, 1)))
        shortfall = np.where(finite, np.clip(1 - (up + down) / bend, -3, 3), -3)
        growth = np.minimum(np.exp(ADJUSTMENT * rate * shortfall), self.longest / self.arms)
        self.arms, self.squares = self.arms * growth, squares * growth
        return np.column_stack([np.log(np.maximum(moved.weights, LEAST_WEIGHT)), moved.atoms])

    def _shakes(self, table: Array) -> Array:
        """For each block, a change of the table in that column alone."""
        blocks = self.blocks
        levers = np.minimum(LEVER, np.exp(-table[:, 0] / 2) / math.sqrt(len(table)))
        signs = 2.0 * self.step.rng.integers(2, size=(len(blocks), len(table))) - 1
        shakes = np.zeros((len(blocks), *table.shape))
        sizes = self.arms * self.units[blocks]
        shakes[np.arange(len(blocks)), :, blocks] = signs * levers * sizes[:, None]
        return shakes


def _measure(table: Array) -> Measure:
    weights = np.exp(table[:, 0] - table[:, 0].max())
    return Measure.unchecked(table[:, 1:], weights / weights.sum())
