"""Intervals for very many rows, by interpolation where the rows are crowded.

An interval's ends depend on a row's estimate and standard error alone, and each costs a search.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.problems.shrinkage.noise import Estimates

# Fewer rows than this are too thinly spread, and take under a second anyway.
LEAST_ROWS = 50_000
# The first cells' side, in y / se and in log se. Rows whose cell fails get cells half as wide.
SIDE = 1 / 16
# A cell costs about two searches, for a corner and for its middle, and may fail.
CROWDED = 6
# A cell is used if the ends at its middle are right to this share of their distance.
TOLERANCE = 2e-3
# An end that moves so many times faster than the estimate may be leaping between two modes, and
# be right at the cell's middle by chance.
STEEPEST = 4.0
# Cells are numbered along y / se up to this, which with the other axis still fits an integer.
FURTHEST = 1 << 30
# After so many halvings, the rows that are left lie on a leap.
MOST_HALVINGS = 5

Ends = Callable[[Estimates], Array]  # of shape (2, rows)


def interpolated(ends: Ends, rows: Estimates) -> Array:
    """What `ends` gives. It is asked for any row whose cell will not do."""
    own = {name for name, array in rows.arrays.items() if len(array) > 1}
    alike = rows.raw is None and own <= {"y", "se"}
    found, rest = np.empty((2, len(rows))), np.arange(len(rows))
    for halvings in range(MOST_HALVINGS if alike and len(rows) >= LEAST_ROWS else 0):
        if len(rest):
            found[:, rest] = part = _by_cells(ends, rows.take(rest), SIDE / 2**halvings)
            rest = rest[np.isnan(part[0])]
    if len(rest):
        found[:, rest] = ends(rows.take(rest))
    return found


def _by_cells(ends: Ends, rows: Estimates, side: float) -> Array:
    """Bilinear in each cell that is crowded and smooth enough, and NaN elsewhere."""
    least, stride = rows.se.min(), 2 * FURTHEST
    right = np.clip(rows.y / rows.se / side, 2 - FURTHEST, FURTHEST - 2) + FURTHEST
    up = np.log(rows.se / least) / side
    column, level = right.astype(np.int64), up.astype(np.int64)
    right, up = right - column, up - level
    keys, cell, counts = np.unique(level * stride + column, False, True, True)
    crowded = np.flatnonzero((counts >= CROWDED) & (abs(keys % stride - FURTHEST) < FURTHEST - 2))
    if not len(crowded):
        return np.full((2, len(rows)), np.nan)

    def at(keys: Array, shift: float) -> Estimates:
        se: Values = least * np.exp(side * (keys // stride + shift))
        return replace(rows, y=side * (keys % stride - FURTHEST + shift) * se, se=se)

    nodes, which = np.unique(keys[crowded] + [[0], [1], [stride], [stride + 1]], False, True)
    inner = at(keys[crowded], 0.5)
    corners, middles = ends(at(nodes, 0.0))[:, which.reshape(4, -1)], ends(inner)
    errors = np.abs(corners.mean(axis=1) - middles).max(axis=0)
    slopes = np.ptp(corners, axis=1).max(axis=0) / (side * (inner.se + np.abs(inner.y)))
    sound = (errors <= TOLERANCE * (middles[1] - middles[0])) & (slopes <= STEEPEST)
    table = np.full((4, 2, len(keys)), np.nan)
    table[:, :, crowded[sound]] = corners[:, :, sound].swapaxes(0, 1)
    first, second, third, fourth = table
    terms = first, second - first, third - first, fourth - third - second + first
    base, along, across, twist = (term.take(cell, axis=1) for term in terms)
    return base + right * along + up * (across + right * twist)
