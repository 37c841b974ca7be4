"""Meyer and Nachtsheim's coordinate exchange in NumPy, from random starts until time is up."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array

# It lets an exchange leave a singular start.
RIDGE = 1e-8
WORTHWHILE = 1e-9


@dataclass(frozen=True)
class Task:
    regressors: Callable[[Array], Array]
    grids: Sequence[Sequence[Array]]  # starts take turns at these: each has every factor's levels
    precision: Array  # V⁻¹, over all runs
    given: Array  # the first runs, which stay
    moments: Array | None = None  # B, for the I criterion; otherwise D
    plot: int = 0  # the runs in a whole plot, in which the first factor is constant

    def loss(self, points: Array, ridge: float = 0.0) -> float:
        """The logarithm of a variance, so that exp(difference) is a relative efficiency."""
        rows = self.regressors(points)
        information = rows.T @ self.precision @ rows + ridge * np.eye(rows.shape[1])
        sign, volume = np.linalg.slogdet(information)
        if sign <= 0:
            return math.inf
        if self.moments is None:
            return -volume / len(information)
        return math.log(abs(np.trace(np.linalg.solve(information, self.moments))))


def exchange(task: Task, seconds: float, rng: np.random.Generator) -> Array:
    """The best design found in so much processor time. A start once begun is finished."""
    end, found = time.process_time() + seconds, []
    for levels in itertools.cycle(task.grids):
        points = np.column_stack([rng.choice(axis, len(task.precision)) for axis in levels])
        points[: len(task.given)] = task.given
        if task.plot:
            points[:, 0] = np.repeat(points[:: task.plot, 0], task.plot)
        before = math.inf
        while (now := task.loss(points, RIDGE)) < before - WORTHWHILE:
            before = now
            _sweep_runs(task, points, levels)
            _sweep_plots(task, points, levels[0])
        found.append(points)
        if time.process_time() >= end:
            break
    return min(found, key=task.loss)


def _sweep_runs(task: Task, points: Array, levels: Sequence[Array]) -> None:
    rows, inverse = task.regressors(points), None
    for run in range(len(task.given), len(points)):
        for axis in range(bool(task.plot), len(levels)):
            if inverse is None:
                weighed = task.precision @ rows
                inverse = np.linalg.inv(rows.T @ weighed + RIDGE * np.eye(rows.shape[1]))
            trials = np.tile(points[run], (len(levels[axis]), 1))
            trials[:, axis] = levels[axis]
            offers = task.regressors(trials)
            gains = _gains(
                task, inverse, offers - rows[run], weighed[run], task.precision[run, run]
            )
            if gains[best := gains.argmax()] > WORTHWHILE:
                points[run], rows[run], inverse = trials[best], offers[best], None


def _gains(task: Task, inverse: Array, changes: Array, weighed: Array, own: float) -> Array:
    """By the update of rank two that changing one row makes to XᵀV⁻¹X."""
    solved, pulled = changes @ inverse, inverse @ weighed
    first, mixed = (solved * changes).sum(axis=1), 1 + changes @ pulled
    last = weighed @ pulled - own
    growth = mixed**2 - first * last
    if task.moments is None:
        return growth - 1
    seen = solved @ task.moments
    fall = 2 * mixed * (seen @ pulled) - last * (seen * solved).sum(axis=1)
    fall -= first * (pulled @ task.moments @ pulled)
    return np.where(growth > WORTHWHILE, fall / np.maximum(growth, WORTHWHILE), -1)


def _sweep_plots(task: Task, points: Array, levels: Array) -> None:
    for first in range(0, len(points), task.plot) if task.plot else ():
        losses = []
        for level in levels:
            points[first : first + task.plot, 0] = level
            losses.append(task.loss(points, RIDGE))
        points[first : first + task.plot, 0] = levels[np.argmin(losses)]
