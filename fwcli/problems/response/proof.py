"""A bound on min h over the whole box, by branch and bound. The engine's prover needs smooth terms.

h is a sum of terms g_i(‖x − y_i‖), each rising and concave. A point x of a cell of radius ρ is a
mean of the corners, whose mean distance from y_i exceeds r = ‖x − y_i‖ by at most min(ρ, ρ²/2r).
So h(x) is at least its least value at a corner, less Σ g_i′·min(ρ, ρ²/2r), with both taken at the
cell's least distance from y_i. Cells are held by their corners, so rounding leaves no cracks.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Influence, Points, Values, mesh_of, run_starts
from fwcli.core.rounding import EPSILON, LONG_ROUNDING
from fwcli.problems.response.potential import FURTHEST, Chords, Potential, Terms

# Pairs of a point and an incident that one proof may look at: some tens of seconds.
MOST_PAIRS = 1 << 30
# … of which a pair of the rough function counts as this share …
ROUGH_COST = 0.2
# … and cells alive at once, which bounds the memory.
MOST_CELLS = 1 << 21
# A cell is settled when its bound is within this share of the tolerance, or once a dip shows that
# the tolerance is not met, within this multiple of the deepest.
INSIDE, LOOSENESS = 0.98, 1.25
# Rounding in h, as a share of b·max β: a tile's terms are looked up on an axis a thousand long.
ROUNDING = 5 * LONG_ROUNDING


@dataclass(frozen=True)
class Bound:
    gap: float  # at least −min h if proved, and otherwise the deepest dip seen
    proved: bool
    dips: Points  # corners at which h is below half the tolerance, and h at them
    heights: Values


@dataclass(frozen=True)
class Cells:
    lower: Points
    upper: Points
    corners: Array  # h or a little less, shape (cells, 2, …, 2)
    floors: Values  # h with every distance at its least
    stiffness: Values  # Σ g′/max(r, softening)

    def __len__(self) -> int:
        return len(self.lower)

    def __getitem__(self, chosen: Array) -> Cells:
        return Cells(*(array[chosen] for array in vars(self).values()))

    @property
    def radius(self) -> float:
        """Of the largest. They differ by rounding alone."""
        return float(np.linalg.norm((self.upper - self.lower).max(axis=0, initial=0))) / 2

    def bounds(self, softening: float) -> Values:
        least = self.corners.min(axis=tuple(range(1, self.corners.ndim)))
        excess = self.stiffness * max(self.radius, 2 * softening) ** 2 / 2
        return np.maximum(self.floors, least - excess)


def bound_gap(potential: Potential, lower: Values, upper: Values, tolerance: float) -> Bound:
    """For a cost that is not concave, as a sampled one is not, only the terms' rise is used."""
    dim, rough, concave = len(lower), potential.rough, potential.cost.concave
    first = _work(potential)
    rounding = ROUNDING * potential.responders * potential.cost.ceiling
    points = mesh_of(list(np.column_stack([lower, upper])))

    def at_least(points: Points) -> Values:
        return potential.mended(points, rough(points), -tolerance / 2)

    values = at_least(points)
    corners = values.reshape(1, *(2,) * dim)
    cells = Cells(lower[None], upper[None], corners, np.array([-np.inf]), np.array([np.inf]))
    dips, heights, deepest, lowest, softening = [], [], 0.0, 0.0, 1.0

    def unsettled(cells: Cells, enough: float) -> Cells:
        nonlocal lowest
        bounds = cells.bounds(softening) if concave else cells.floors
        lowest = bounds[bounds >= -enough].min(initial=lowest)
        return cells[~(bounds >= -enough)]

    for level in itertools.count():
        dips.append(points[values < -tolerance / 2])
        heights.append(values[values < -tolerance / 2])
        deepest = max(deepest, -float(values.min()))
        enough = INSIDE * tolerance - rounding
        enough = max(enough if deepest < INSIDE * enough else LOOSENESS * deepest, 10 * rounding)
        cells = unsettled(cells, enough)
        if len(cells) and level % dim == 0:
            softening = cells.radius / 4  # half the radius of the parts that it will serve
            cells = unsettled(surveyed(rough, cells, softening), enough)
        axis = int((cells.upper - cells.lower).max(axis=0, initial=0).argmax())
        start, end = cells.lower[:, axis], cells.upper[:, axis]
        divisible = (start < (start + end) / 2) & ((start + end) / 2 < end)
        unsettled(cells[~divisible], np.inf)
        cells = cells[divisible]
        if not len(cells) or len(cells) > MOST_CELLS or _work(potential) - first > MOST_PAIRS:
            break
        cells, points, values = _halved(at_least, cells, axis)
    gap = deepest if len(cells) else float(rounding - lowest)
    return Bound(gap, not len(cells), np.concatenate(dips), np.concatenate(heights))


def _work(potential: Potential) -> float:
    return potential.pairs + (potential.rough is not potential) * ROUGH_COST * potential.rough.pairs


def surveyed(potential: Potential, cells: Cells, softening: float) -> Cells:
    """With new floors and stiffness, which hold for the cells' parts too."""
    centres = (cells.lower + cells.upper) / 2
    halves = np.maximum(cells.upper - centres, centres - cells.lower).max(axis=0)
    radius = float(np.linalg.norm(halves)) * (1 + 16 * EPSILON)  # for the distances' rounding
    soft = min(softening, FURTHEST) or 1.0  # in its units, single precision does not underflow

    def part(terms: Terms | Chords, some: Points) -> Array:
        total, rates, least = terms.with_rates(some, radius)
        rates *= np.divide(soft, np.maximum(least, soft, out=least), out=least)
        return np.array([total, rates.sum(axis=0, dtype=float) / soft])

    floors, stiffness = potential.summed(part, centres, 2, radius)
    return Cells(cells.lower, cells.upper, cells.corners, floors - potential.level, stiffness)


def _halved(height: Influence, cells: Cells, axis: int) -> tuple[Cells, Points, Values]:
    """Both halves of each cell, the distinct new corners, and h at them."""
    count, dim = cells.lower.shape
    start, end = cells.lower.copy(), cells.upper.copy()
    start[:, axis] = end[:, axis] = (start[:, axis] + end[:, axis]) / 2
    sides = mesh_of([np.arange(1 if other == axis else 2) for other in range(dim)]) > 0
    points = np.where(sides, end[:, None], start[:, None]).reshape(-1, dim)
    order = np.lexsort(points.T[::-1])
    firsts = run_starts(*points[order].T)
    points = points[order[firsts]]
    values = height(points)
    face = np.empty(len(order))
    face[order] = np.repeat(values, np.diff(firsts, append=len(order)))
    left, right = np.moveaxis(cells.corners, axis + 1, 0)
    face = face.reshape(left.shape)
    corners = np.stack([np.concatenate([left, face]), np.concatenate([face, right])], axis + 1)
    halves = Cells(
        np.concatenate([cells.lower, start]),
        np.concatenate([end, cells.upper]),
        corners,
        np.tile(cells.floors, 2),
        np.tile(cells.stiffness, 2),
    )
    return halves, points, values
