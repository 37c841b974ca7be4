"""D for many rows in one coordinate, proved at the cost of far fewer.

Like rows form a bundle. One disc serves them all, and where they differ in one column only, their
sum is that of a few rows which interpolate the likelihood in that column.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, run_starts
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof import chebyshev
from fwcli.engine.proof.terms import frame
from fwcli.formulas import Expression, FormulaSum
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import Disc, exact, hull
from fwcli.formulas.bounds.sums import DISC_COST, DISC_ENTRIES, Survey
from fwcli.problems.mixtures.user.family import UserFamily

# No column can have this name, since a formula quotes names with this mark.
PEAK = "`peak"
# A bundle's peaks lie within so many widths, and its rows are so few that their sums round little.
WIDTHS, MOST_ROWS = 1 / 8, 1024
# The most that a bundle's bound on φ may be at its peak, and an error that needs no second look.
LOOSEST, RESOLVED = 3.0, 1e-12
# Interpolation in a column: its nodes, and the Bernstein ellipse, which is half a width wide.
NODES, ELLIPSE = 12, 16.0
# A cell on which that errs by more than this gets its values from all the rows.
MOST_ERROR = 1e-10


class BundledSum(FormulaSum):
    """Σ c_i·ratio(x; row i), with c ≥ 0."""

    def __init__(
        self, family: UserFamily, ratio: Expression, shares: Values, columns: dict[str, Values]
    ) -> None:
        names = family.units.box.names
        super().__init__([ratio], shares, names, columns)
        self._least = WIDTHS * family.scales.min()
        order, firsts, hoisted = self._bundled(family)
        self._hulls: list[tuple[Array, list[Any]]] = []
        self._short: _Interpolation | None = None
        if len(firsts) < min(len(family) / 2, DISC_ENTRIES):
            hulls = [disc and hull(disc, firsts) for disc in hoisted]
            self._hulls = [(np.add.reduceat(shares[order], firsts)[None], hulls)]
            self._summing += EPSILON * MOST_ROWS
            own = {
                name: values[order] if len(values) > 1 else values
                for name, values in columns.items()
            }
            varying = [name for name in family.units.columns if name not in family.labels]
            if len(varying) == 1 and np.diff(firsts, append=len(order)).max() > 2 * NODES:
                self._short = _Interpolation(ratio, names, own, varying[0], shares[order], firsts)

    @np.errstate(all="ignore")
    def _bundled(self, family: UserFamily) -> tuple[Array, Array, list[Any]]:
        """The rows' order, where each bundle begins, and what is hoisted, in that order."""
        cells = family.cells(WIDTHS)
        order = np.argsort(cells, kind="stable")
        own = [exact(column[order] if len(column) > 1 else column) for column in self.columns]
        hoisted = self.program.hoist(own, discs)
        firsts = np.union1d(run_starts(cells[order]), np.arange(0, len(order), MOST_ROWS))
        # Rows with like peaks need not be alike. A bundle that is loose at its peak is undone.
        hulls = [disc and hull(disc, firsts) for disc in hoisted]
        (ratio,) = self.program.run([exact(family.modes[order[firsts], 0])], hulls, discs)
        loose = np.repeat(~(ratio.interval[1] < LOOSEST), np.diff(firsts, append=len(order)))
        return order, np.union1d(firsts, np.flatnonzero(loose)), hoisted

    def survey(self, lows: Points, highs: Points) -> Survey:
        if not self._hulls:
            return super().survey(lows, highs)
        self.spend(DISC_COST * len(lows) * self._hulls[0][0].size)
        found = self._summed(self._discs_of(self._hulls, lows, highs), *lows.shape)
        # Cutting a cell does nothing for what the rows of a bundle differ by.
        ceilings, smooth, rough, _ = found
        undecided = (~(ceilings < 1) | (lows == highs)[:, 0]) & ~(smooth[:, 0] + rough < RESOLVED)
        if len(again := np.flatnonzero(undecided & ((highs - lows)[:, 0] < self._least))):
            for coarse, fine in zip(found, super().survey(lows[again], highs[again]), strict=True):
                coarse[again] = fine
        return found

    def within(self, lows: Points, highs: Points, axes: Array) -> tuple[Array, Values]:
        if self._short is None:
            return super().within(lows, highs, axes)
        values, errors = np.empty(axes[:, 0].shape), self._short.errors(lows, highs)
        near = errors <= MOST_ERROR
        self.spend((DISC_COST * len(lows) + values[near].size) * self._short.fewer.rows)
        values[near] = self._short.fewer.within(lows[near], highs[near], axes[near])[0]
        values[~near], errors[~near] = super().within(lows[~near], highs[~near], axes[~near])
        return values, errors


class _Interpolation:
    """The shorter sum, and for its error each crowded bundle with a disc around its column."""

    def __init__(
        self,
        ratio: Expression,
        names: tuple[str, ...],
        columns: dict[str, Values],
        name: str,
        shares: Values,
        firsts: Array,
    ) -> None:
        counts = np.diff(firsts, append=len(shares))
        crowded = counts > 2 * NODES
        inside, leaders, counts = np.repeat(crowded, counts), firsts[crowded], counts[crowded]
        starts, y = np.cumsum(counts) - counts, columns[name][inside]
        low, high = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
        centres, halves = frame(low, high)
        # A bundle's rows are all scaled by the peak of its first.
        peaks = columns[PEAK]
        scaled = shares[inside] * np.exp(np.repeat(peaks[leaders], counts) - peaks[inside])
        places = (y - np.repeat(centres, counts)) / np.repeat(np.maximum(halves, 1e-300), counts)
        polynomials = np.polynomial.chebyshev.chebvander(places, NODES - 1).T
        moments = np.add.reduceat(polynomials * scaled, starts, axis=1).T
        nodes, transform = chebyshev.interpolation(NODES)

        rows = np.append(np.repeat(leaders, NODES), np.flatnonzero(~inside))
        fewer = {
            key: values[rows] if len(values) > 1 else values for key, values in columns.items()
        }
        points = centres[:, None] + halves[:, None] * nodes
        fewer[name][: points.size] = np.clip(points, low[:, None], high[:, None]).ravel()
        self.fewer = FormulaSum(
            [ratio], np.append(moments @ transform, shares[~inside]), names, fewer
        )

        own = {
            key: exact(values[leaders] if len(values) > 1 else values)
            for key, values in columns.items()
        }
        own[name] = _around(low, high, (ELLIPSE + 1 / ELLIPSE) / 2)
        self._hoisted, self._shares = self.fewer.program.hoist(own.values(), discs), moments[:, 0]

    @np.errstate(all="ignore")
    def errors(self, lows: Points, highs: Points) -> Values:
        """How far the shorter sum's computed values may be off on each cell.

        That is beside the rounding of the full sum, which covers the rows that stay as they are.
        """
        magnified = 1 + chebyshev.lebesgue(NODES)
        share = 4 * ELLIPSE ** (1 - NODES) / (ELLIPSE - 1)
        # Of each moment, times the size of its coefficient; and of the shorter sum.
        rounding = EPSILON * (2 * NODES * (MOST_ROWS + NODES**2) + magnified * self.fewer.rows)
        found = np.zeros(len(lows))
        for block in blocks(len(lows), len(self._shares), DISC_ENTRIES):
            cells = _around(lows[block], highs[block], 1.0)
            (disc,) = self.fewer.program.run([cells], self._hoisted, discs)
            smooth = share * (np.abs(disc.centre) + disc.radius)
            smooth = smooth + magnified * (disc.rough + disc.noise)
            error = np.fmin(smooth, magnified * (disc.interval[1] - disc.interval[0]))
            found[block] = (error + rounding * disc.size) @ self._shares
        return found


def _around(low: Array, high: Array, reach: float) -> Disc:
    """Any number between the ends, perhaps rounded, in a disc of so many half-widths."""
    centres, halves = frame(low, high)
    return Disc((low, high), centres, None, reach * halves, 4 * EPSILON * np.maximum(-low, high))
