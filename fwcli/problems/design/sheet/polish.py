"""Continuous factors off their nodes: spectral projected gradients, for several sheets at once."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Values
from fwcli.problems.design.sheet.score import SHARP, Score
from fwcli.problems.design.sheet.space import Space
from fwcli.problems.regions.polytope import ON_WALL

# A sheet is done when a step promises less than this in J. Its settings are rounded far coarser.
SETTLED = 1e-10
# A step is accepted if it beats the worst of so many latest values (Grippo, Lampariello, Lucidi).
MEMORY = 8
FIRST_LENGTH = 0.1
# No step moves a setting by more than this share of its range.
REACH = 0.2
# A run's curvature is taken to be at least this, beside a usual one of about 1.
FLATTEST = 1e-3
# The kink of E, or of a worst case, is approached through ever sharper smoothings.
SHARPNESSES = (SHARP / 20, SHARP, SHARP * 20)


def polished(space: Space, sheets: Array, axes: Sequence[int], steps: int) -> Array:
    """The sheets with these factors moved downhill, by at most so many steps."""
    if not axes:
        return sheets
    for sharpness in SHARPNESSES if space.score.kinked else [SHARP]:
        sheets = _Descent(space, replace(space.score, sharpness=sharpness), axes).run(sheets, steps)
    return sheets


class _Descent:
    def __init__(self, space: Space, score: Score, axes: Sequence[int]) -> None:
        self.space, self.score, self.region = space, score, space.basis.region
        self.moving = self.region.moving
        self.loose = np.isin(self.moving, axes) & ~space.layout.given[:, None]
        self.tied = np.isin(self.moving, space.hard)
        self.walled = np.isin(self.moving, space.lattice.walled)
        self.held = [a for a in range(self.region.dim) if a not in axes or a in space.hard]

    def _pooled(self, array: Array) -> Array:
        """A factor that is hard to change moves as one in each plot."""
        if not self.tied.any():
            return array
        sizes = self.space.layout.totals(np.ones(array.shape), 1)
        return np.where(self.tied, self.space.layout.totals(array, 1) / sizes, array)

    def _survey(self, sheets: Array) -> tuple[Values, Array, Array]:
        """J, its slopes in the unit box, and the size of the curvature along each of them."""
        space, layout = self.space, self.space.layout
        points, rows = np.unique(sheets.reshape(-1, sheets.shape[2]), axis=0, return_inverse=True)
        jets = space.basis.tangents(points)
        jets = space.scale * jets[:, rows.reshape(sheets.shape[:2])]
        weighed = layout.weighed(jets[:, :, :, 0])
        at = self.score.standing(layout.information(jets[:, :, :, 0], weighed))
        root = at.inverse_root @ at.weighing
        tangents = jets[:, :, :, 1:]
        pulled = weighed @ (root @ root.mT)[:, :, None]
        slopes = -2 * np.einsum("sknaqp,sknqp->kna", tangents, pulled)
        curvatures = np.einsum("sknaqp,sknaqp,s->kna", tangents, tangents, space.basis.shares)
        curvatures = curvatures * layout.own[:, None] * self.loose
        curvatures = self._pooled(curvatures + FLATTEST * space.scale**2)
        # Projection needs the same scale along all the axes that constraints join.
        curvatures = np.where(
            self.walled, (curvatures * self.walled).max(axis=2, keepdims=True), curvatures
        )
        return at.values, self._pooled(slopes * self.loose), curvatures

    def _moved(self, sheets: Array, steps: Array) -> Array:
        free, moved = self.space.layout.free, sheets.copy()
        here, steps = (part[:, free].reshape(-1, part.shape[2]) for part in (sheets, steps))
        there = self.region.moved(here, steps)
        aimed = here.copy()
        aimed[:, self.moving] += steps * self.region.sides[self.moving]
        aimed = aimed.clip(self.region.lower, self.region.upper)
        # Projection must not touch a factor that is held, nor part the runs of a plot.
        strayed = (np.abs(there - aimed) > ON_WALL * self.region.sides)[:, self.held].any(axis=1)
        there[:, self.held] = aimed[:, self.held]
        easy = np.isin(np.arange(here.shape[1]), self.space.hard, invert=True)
        there = np.where(strayed[:, None] & easy, here, there)
        moved[:, free] = there.reshape(len(sheets), len(free), -1)
        return moved

    def run(self, sheets: Array, most: int) -> Array:
        sheets, best = sheets.copy(), sheets.copy()
        values, slopes, curvatures = self._survey(sheets)
        lowest, recent = values.copy(), np.tile(values, (MEMORY, 1))
        lengths, live = np.full(len(sheets), FIRST_LENGTH), np.arange(len(sheets))
        for count in range(most):
            steps = -lengths[live, None, None] * slopes[live] / curvatures[live]
            trials = self._moved(sheets[live], self._reined(steps))
            steps = ((trials - sheets[live]) / self.region.sides)[:, :, self.moving]
            going = -(steps * slopes[live]).sum(axis=(1, 2)) > SETTLED
            live, trials, steps = live[going], trials[going], steps[going]
            if not len(live) or clock.expired():
                break
            found, turned, _ = self._survey(trials)
            taken = found < recent[:, live].max(axis=0)
            size = (curvatures[live] * steps**2).sum(axis=(1, 2))
            curvature = (steps * (turned - slopes[live])).sum(axis=(1, 2))
            spectral = np.where(
                curvature > 0, size / np.maximum(curvature, 1e-300), 4 * lengths[live]
            )
            spectral = np.minimum(spectral, 100 * lengths[live])
            lengths[live] = np.where(taken, spectral, np.minimum(spectral, lengths[live] / 4))
            rows = live[taken]
            sheets[rows], slopes[rows], values[rows] = trials[taken], turned[taken], found[taken]
            recent[count % MEMORY] = values
            better = values < lowest
            best[better], lowest[better] = sheets[better], values[better]
        return best

    def _reined(self, steps: Array) -> Array:
        longest = np.abs(steps * self.walled).max(axis=2, keepdims=True)
        return np.where(self.walled, steps / np.maximum(longest, 1), steps.clip(-REACH, REACH))
