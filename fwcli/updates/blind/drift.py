"""The step for a random J: stochastic approximation on fresh seeds, with averaged iterates.

Each trial shakes all the weights, and then each coordinate of all the atoms, both ways along a
random direction. Each of these blocks has an arm, the size of its shake, which keeps adjusting
until J bends over it by a few times the noise of a difference. So nothing needs tuning.
"""

from __future__ import annotations

import contextlib

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points
from fwcli.core.domain import widths
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.engine.dips import nearest, whole_axes
from fwcli.engine.merge import merged
from fwcli.influence.noise import Precision
from fwcli.influence.trials import CLEAR, GROWTH, effort, mean_and_error, repeats, trials

# The second difference that an arm should make, in root mean square first differences.
BEND = 1.5
# The longest arm in log weight, and as a share of a side.
LONGEST_TILT, LONGEST_SHIFT = 0.7, 0.15
# How fast an arm adjusts, and how fast the mean square difference forgets, per trial.
ADJUSTMENT, FORGETTING = 0.1, 0.05
# A step is RATE / (1 + trials / PATIENCE)^DECAY of the way to the minimum along its direction.
RATE, PATIENCE, DECAY = 0.35, 100, 0.5
# A light atom is shaken more, up to this factor, and so moves as fast as a heavy one.
LEVER = 3.0
# The share of an iteration's trials that is left out of its average.
WARM_UP = 0.25
# An iteration with fewer trials than this is not begun.
FEWEST_TRIALS = 5
# Total weights that are tried for new atoms.
ENTRIES = (0.0, 0.5, 0.2, 0.05, 0.01)
# An atom this much lighter than the average is dropped, unless that does harm.
LIGHT = 0.05
SPLIT_Z, SPLIT_R, POOL = 0.0, 0.25, 0.5

_ARMS, _SQUARES, _TRIALS = "drift.arms", "drift.squares", "drift.trials"


def drift(step: Step, measure: Measure, points: Points, precision: Precision, slide: bool, survey: int) -> Measure:
    """`survey` is about what the next estimate of h will cost, which is kept back for it."""
    walk = _Walk(step, precision, slide)
    calls, left = effort(step), step.calls_left - survey
    step.afford(survey + 2 * len(ENTRIES) * repeats(step, len(ENTRIES)) + FEWEST_TRIALS * walk.cost)
    end = step.calls_left - (left if left < (2 + GROWTH) * calls * 0.75 else calls)
    measure = _admitted(step, measure, points)
    if slide:
        measure = _split(step, measure, walk)
    closing = 2 * repeats(step, 2) * 2
    measure = walk.run(_ordered(measure, walk.sides), int((step.calls_left - end - closing) if np.isfinite(end) else calls) // walk.cost)
    with contextlib.suppress(BudgetSpent):
        measure = _thinned(step, measure, walk)
    return measure


class _Walk:
    def __init__(self, step: Step, precision: Precision, slide: bool) -> None:
        self.step, self.domain = step, step.problem.domain
        self.sides = widths(self.domain)
        movable = (self.domain.upper > self.domain.lower) & ~whole_axes(self.domain) & slide
        self.blocks = np.flatnonzero(np.append(True, movable))
        self.cost = 1 + 2 * len(self.blocks)
        self.longest = np.where(self.blocks, LONGEST_SHIFT, LONGEST_TILT)
        first = self.longest * min(1.0, np.sqrt(10 * BEND * precision.ratio))
        self.arms = step.memory.get(_ARMS, first)
        self.squares = step.memory.get(_SQUARES, np.zeros(len(self.blocks)))
        self.count = int(step.memory.get(_TRIALS, 0))

    @property
    def reach(self) -> Array:
        """The arm along each axis, in its own units; next to nothing where atoms do not move."""
        arms = np.full(1 + self.domain.dim, 1e-12)
        arms[self.blocks] = self.arms
        return arms[1:] * self.sides

    def run(self, measure: Measure, count: int) -> Measure:
        table = safe = np.column_stack([np.log(measure.weights), measure.atoms])
        total, summed = np.zeros_like(table), 0
        with contextlib.suppress(BudgetSpent):  # time is up, and the average so far is the best
            for trial in range(count):
                stepped = self._stepped(table)
                table, safe = (safe, safe) if stepped is None else (stepped, table)
                if trial >= WARM_UP * count:
                    total, summed = total + np.column_stack([np.exp(safe[:, 0]), safe[:, 1:]]), summed + 1
        state = self.arms, self.squares, np.array(self.count)
        self.step.memory |= dict(zip((_ARMS, _SQUARES, _TRIALS), state, strict=True))
        if summed:
            average = Measure(self.domain.project(total[:, 1:] / summed), total[:, 0])
            with contextlib.suppress(BudgetSpent):
                if not np.isfinite(self.step.value(average)):
                    return self._measure(safe)
            return average
        return self._measure(safe)

    def _measure(self, table: Array) -> Measure:
        weights = np.exp(table[:, 0] - table[:, 0].max())
        return Measure.unchecked(self.domain.project(table[:, 1:]), weights / weights.sum())

    def _stepped(self, table: Array) -> Array | None:
        """After one trial; None if J is infinite here."""
        count, blocks = len(table), self.blocks
        lever = np.minimum(LEVER, np.exp(-table[:, :1] / 2) / np.sqrt(count))
        signs = 2.0 * self.step.rng.integers(2, size=(count, len(blocks))) - 1
        shakes = np.zeros((len(blocks), *table.shape))
        shakes[np.arange(len(blocks)), :, blocks] = (signs * lever * self.arms * np.append(1, self.sides)[blocks]).T
        values = trials(self.step, [self._measure(t) for t in (table, *(table + shakes), *(table - shakes))], 1)[0]
        if not np.isfinite(values[0]):
            return None
        up, down = (values[1:] - values[0]).reshape(2, -1)
        finite = np.isfinite(up + down)
        up, down = np.where(finite, up, 0), np.where(finite, down, 0)
        slope = (up - down) / 2
        self.count += 1
        self.squares = self.squares + finite * max(FORGETTING, 1 / self.count) * (slope**2 - self.squares)
        unit = BEND * np.sqrt(self.squares) + 1e-300
        rate = RATE / (1 + self.count / PATIENCE) ** DECAY
        table = table - np.tensordot(rate * slope / unit, shakes, 1)
        growth = np.exp(ADJUSTMENT * rate * np.where(finite, np.clip(1 - (up + down) / unit, -3, 3), -3))
        growth = np.minimum(growth, self.longest / self.arms)
        self.arms, self.squares = self.arms * growth, self.squares * growth
        moved = self._measure(table)
        return np.column_stack([np.log(np.maximum(moved.weights, 1e-9)), moved.atoms])


def _change(step: Step, measure: Measure, others: list[Measure]) -> tuple[Array, Array]:
    """The mean rise of J from the measure to each of the others, and its error."""
    values = trials(step, [measure, *others], repeats(step, 1 + len(others)))
    with np.errstate(invalid="ignore"):
        return mean_and_error(values[:, 1:] - values[:, :1])


def _admitted(step: Step, measure: Measure, points: Points) -> Measure:
    if not len(points):
        return measure
    mixtures = [measure.mix(Measure(points), share) for share in ENTRIES[1:]]
    rises, _ = _change(step, measure, mixtures)
    return mixtures[rises.argmin()] if rises.min() < 0 else measure


def _split(step: Step, measure: Measure, walk: _Walk) -> Measure:
    """With its heavier atoms halved, if that lowers J: the optimum may have a density."""
    count = len(measure)
    most = int(1.5 * (step.counts["objective_calls"] * 1.5 / measure.dim) ** (1 / 3))
    heavy = np.argsort(-measure.weights, kind="stable")[: max(0, min(most - count, (count + 1) // 2))]
    if not len(heavy):
        return measure
    copies = 1 + np.isin(np.arange(count), heavy)
    apart = np.minimum(SPLIT_R * nearest(measure.atoms / walk.reach)[1], 3)[heavy, None]
    shift = step.rng.standard_normal((len(heavy), measure.dim))
    shift *= apart * walk.reach / np.linalg.norm(shift, axis=1, keepdims=True)
    atoms, firsts = np.repeat(measure.atoms, copies, axis=0), (np.cumsum(copies) - copies)[heavy]
    atoms[firsts] += shift
    atoms[firsts + 1] -= shift
    finer = Measure(walk.domain.project(atoms), np.repeat(measure.weights / copies, copies))
    rise, error = _change(step, measure, [finer])
    return finer if rise[0] < SPLIT_Z * error[0] else measure


def _thinned(step: Step, measure: Measure, walk: _Walk) -> Measure:
    """Without light atoms, and with those pooled that noise cannot tell apart, unless J rises."""
    fewer = merged(measure, POOL * walk.reach)
    kept = fewer.weights > LIGHT / len(fewer)
    fewer = Measure(walk.domain.project(fewer.atoms[kept]), fewer.weights[kept])
    if len(fewer) == len(measure):
        return measure
    rise, error = _change(step, measure, [fewer])
    return fewer if rise[0] <= CLEAR * error[0] else measure


def _ordered(measure: Measure, sides: Array) -> Measure:
    """Neighbours side by side, so that a simulation's draws change little with the weights."""
    if len(measure) < 3:
        return measure
    tree = scipy.cluster.hierarchy.linkage(measure.atoms / sides, "average", optimal_ordering=True)
    order = scipy.cluster.hierarchy.leaves_list(tree)
    return Measure.unchecked(measure.atoms[order], measure.weights[order])
