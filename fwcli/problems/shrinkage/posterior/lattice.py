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
# An end that moves by more within a cell may be leaping between two modes, across its middle.
STEEPEST = 0.05
# Cells are numbered along y / se up to this, which with the other axis still fits an integer.
FURTHEST = 1 << 30


def interpolated(ends: Callable[[Estimates], Array], rows: Estimates, side: float = SIDE) -> Array:
    """What `ends` gives, of shape (2, rows). It is asked for any row whose cell will not do."""
    own = {name for name, array in rows.arrays.items() if len(array) > 1}
    if len(rows) < LEAST_ROWS or rows.raw is not None or not own <= {"y", "se"}:
        return ends(rows)
    along = np.clip(rows.y / rows.se / side, 2 - FURTHEST, FURTHEST - 2) + FURTHEST
    across = np.broadcast_to(np.log(rows.se / rows.se.min()) / side, along.shape)
    stride = 2 * FURTHEST
    keys, cell, counts = np.unique(
        across.astype(np.int64) * stride + along.astype(np.int64), False, True, True
    )

    def at(keys: Array, shift: float) -> Array:
        se: Values = rows.se.min() * np.exp(side * (keys // stride + shift))
        return ends(replace(rows, y=side * (keys % stride - FURTHEST + shift) * se, se=se))

    crowded = np.flatnonzero(
        (counts >= CROWDED) & (np.abs(keys % stride - FURTHEST) < FURTHEST - 2)
    )
    if not len(crowded):
        return ends(rows)
    nodes, which = np.unique(keys[crowded] + [[0], [1], [stride], [stride + 1]], False, True)
    corners, middles = at(nodes, 0.0)[:, which.reshape(4, -1)], at(keys[crowded], 0.5)
    errors = np.abs(corners.mean(axis=1) - middles).max(axis=0)
    rises, widths = np.ptp(corners, axis=1).max(axis=0), middles[1] - middles[0]
    sound = (errors <= TOLERANCE * widths) & (rises <= STEEPEST * widths)
    table = np.full((2, 4, len(keys)), np.nan)
    table[:, :, crowded[sound]] = corners[:, :, sound]
    right, up, found = along % 1, across % 1, np.empty((2, len(rows)))
    for out, values in zip(found, table, strict=True):
        first, second, third, fourth = (corner[cell] for corner in values)
        low = first + right * (second - first)
        out[:] = low + up * (third + right * (fourth - third) - low)
    if len(rest := np.flatnonzero(np.isnan(found[0]))):
        found[:, rest] = interpolated(ends, rows.take(rest), side / 2)
    return found
