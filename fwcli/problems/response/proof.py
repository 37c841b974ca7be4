"""A bound on min h over the whole box, by branch and bound.

h is a sum of terms g_i(‖x − y_i‖), each rising and concave. Over the distances that a cell spans,
g_i lies above its chord; the chords add up to a convex function of x, which lies above its tangent
at the cell's centre. The error falls with the square of the cell's size.
"""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Domain
from fwcli.core.problem import GapKind
from fwcli.problems.response.coverage import Potential

# Pairs of a cell and an incident that one proof may look at: some tens of seconds.
MOST_PAIRS = 1 << 27
# … and cells alive at once, which bounds the memory.
MOST_CELLS = 1 << 20
# The bound is settled once it is within this factor of the deepest dip seen, or that far
# inside the tolerance.
LOOSENESS = 1.25
# Rounding in h, as a share of its largest term.
ROUNDING = 1e-12
# Dips handed back for the next iteration to try.
MOST_DIPS = 512


def bound_gap(
    potential: Potential, domain: Domain, tolerance: float, concave: bool
) -> tuple[float, GapKind, Points]:
    """An upper bound on −min h, or the deepest dip seen if the budget runs out; and the dips."""
    centres, half = (domain.lower + domain.upper)[None] / 2, (domain.upper - domain.lower) / 2
    rounding = ROUNDING * (abs(potential.level) + potential.tails.max())
    dips, depths = centres[:0], np.empty(0)
    lowest, work = 0.0, 0
    while len(centres) and work < MOST_PAIRS and len(centres) < MOST_CELLS:
        values, bounds, pairs = cell_bounds(potential, centres, half, concave)
        work += pairs
        dips, depths = np.vstack([dips, centres]), np.append(depths, -values)
        deepest = np.argsort(-depths)[:MOST_DIPS]
        dips, depths = dips[deepest], depths[deepest]
        enough = max(LOOSENESS * depths[0], tolerance / LOOSENESS, 100 * rounding)
        settled = bounds >= -enough
        lowest = bounds[settled].min(initial=lowest)
        shift = np.where(np.arange(len(half)) == half.argmax(), half / 2, 0)
        centres, half = np.vstack([centres[~settled] + s for s in (-shift, shift)]), half - shift
    if len(centres):
        return max(0.0, float(depths[0])), "searched", dips
    return float(rounding - lowest), "proved", dips


def cell_bounds(
    potential: Potential, centres: Points, half: Values, concave: bool
) -> tuple[Values, Values, int]:
    """h at the centres, a lower bound on it over each cell, and the pairs looked at."""
    sums, pairs = np.zeros((2 + len(half), len(centres))), 0
    radius = float(np.linalg.norm(half))
    for block, rows, columns, distances in potential.pairs(centres, radius):
        offsets = centres[block].T[:, columns] - potential.incidents.points.T[:, rows]
        apart = np.abs(offsets)
        near = np.linalg.norm(np.maximum(apart - half[:, None], 0), axis=0)
        far = np.linalg.norm(apart + half[:, None], axis=0)
        at, least, most = (-potential.look_up(rows, d)[0] for d in (distances, near, far))
        # A tangent is of no use at a cusp, so an incident beside the cell gives its least value.
        chorded = (distances > radius) & (far > near) & concave
        slopes = (most - least) / np.where(chorded, far - near, np.inf)
        tangents = offsets * (slopes / np.where(chorded, distances, 1))
        terms = at, least + slopes * (distances - near), *tangents
        for total, term in zip(sums, terms, strict=True):
            total[block] = np.bincount(columns, term, block.stop - block.start)
        pairs += len(rows)
    return sums[0] - potential.level, sums[1] - half @ np.abs(sums[2:]) - potential.level, pairs
