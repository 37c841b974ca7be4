"""A ceiling on one formula for each row of a table, by bisecting all rows' cells together."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.formulas.bounds.sums import FormulaSum
from fwcli.formulas.language.expression import Expression
from fwcli.formulas.language.program import Program

# Cells that may be bounded in all: a few seconds' work. A row takes about a hundred on a line.
MOST_CELLS = 4_000_000


def ceilings(
    formula: Expression,
    box: Box,
    columns: Mapping[str, Values],
    known: Points,
    tolerance: float,
    units: Values,
) -> tuple[Values, Points] | None:
    """For each row, a bound on the formula over the box, and the highest point that was seen.

    `known` is a high point for each row. Cells are halved along the side that is longest in
    `units`, until they are within the tolerance of it. None if that takes too many cells.
    A row with no finite bound gets the point where that failed.
    """
    names, table = [*box.names, *columns], np.column_stack(list(columns.values()))
    total, program = FormulaSum([formula], [1.0], names), Program([formula], names)
    best, rows = known.copy(), np.arange(len(table))
    heights = program(np.c_[best, table].T)[:, 0]
    lows, highs = np.tile(box.lower, (len(rows), 1)), np.tile(box.upper, (len(rows), 1))
    tops, left = heights.copy(), MOST_CELLS
    while len(rows):
        if (left := left - len(rows)) < 0:
            return None
        middles = lows / 2 + highs / 2
        seen = program(np.c_[middles, table[rows]].T)[:, 0]
        higher = np.flatnonzero(seen > heights[rows])
        higher = higher[np.argsort(seen[higher])]  # of a row's cells, the last is kept
        heights[rows[higher]], best[rows[higher]] = seen[higher], middles[higher]
        bounds = total.survey(np.c_[lows, table[rows]], np.c_[highs, table[rows]])[0]
        sides: Array = np.where((lows < middles) & (middles < highs), (highs - lows) / units, 0)
        closed = (bounds <= heights[rows] + tolerance) | ~sides.any(axis=1)
        np.maximum.at(tops, rows[closed], np.nan_to_num(bounds[closed], nan=np.inf, posinf=np.inf))
        endless = closed & ~(bounds < np.inf)
        heights[rows[endless]], best[rows[endless]] = np.inf, middles[endless]
        rows, lows, middles, highs = (a[~closed] for a in (rows, lows, middles, highs))
        cut = np.arange(box.dim) == sides[~closed].argmax(axis=1)[:, None]
        lows, highs = (
            np.r_[lows, np.where(cut, middles, lows)],
            np.r_[np.where(cut, middles, highs), highs],
        )
        rows = np.r_[rows, rows]
    return tops, best
