"""Likelihoods in one coordinate that are constant between their own thresholds, as in censoring.

Their sum is a running total of its jumps, so it costs one sort, however many pieces it has.
"""

from __future__ import annotations

import functools

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.formulas import Program
from fwcli.formulas.bounds.discs import discs
from fwcli.formulas.bounds.enclosure import exact, flat
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.formula import FormulaUnits


class Steps:
    """Each row's pieces, shape (pieces, n): its thresholds, and the doubles between them."""

    def __init__(self, family: UserFamily, units: FormulaUnits, thresholds: Array) -> None:
        self.family, self.units = family, units
        low, high = units.box.lower[0], units.box.upper[0]
        ends = np.sort(np.clip(np.nan_to_num(thresholds, nan=low), low, high), axis=0)
        starts = np.stack([ends, np.nextafter(ends, np.inf)], axis=1).reshape(-1, len(family))
        self.starts = np.sort(np.vstack([np.full(len(family), low), starts]), axis=0)
        lasts = np.vstack([np.nextafter(self.starts[1:], -np.inf), np.full(len(family), high)])
        # A piece that holds no double takes no part in the total, so it may have any value.
        self.lows = np.minimum(self.starts, high)
        self.highs = np.clip(lasts, self.lows, high)
        self.order = np.argsort(self.starts, axis=None)
        self.places = self.starts.ravel()[self.order]

    @classmethod
    def of(cls, family: UserFamily) -> Steps | None:
        units = family.units
        if not (isinstance(units, FormulaUnits) and units.stepped and units.box.dim == 1):
            return None
        (thresholds,) = units.own_thresholds()
        return cls(family, units, thresholds) if len(thresholds) and units.sizes is None else None

    @functools.cached_property
    def _values(self) -> Array:
        logs = self.units.logs((self.lows / 2 + self.highs / 2)[None])
        return np.exp(logs - self.family.log_peaks())

    def _totals(self, terms: Array, points: Values) -> tuple[Values, float]:
        """The sum of the rows' terms at the points, and a bound on its rounding error."""
        jumps = np.diff(terms.astype(np.longdouble), axis=0, prepend=0).ravel()[self.order]
        totals = np.cumsum(jumps)[np.searchsorted(self.places, points, side="right") - 1]
        error = np.finfo(np.longdouble).eps * (len(jumps) + 1) * np.abs(jumps).sum()
        return totals.astype(float), float(error)

    def heights(self, shares: Values, points: Values) -> Values:
        """About D at the points; exactly, if the formula has no other thresholds."""
        return self._totals(self._values * shares, points)[0]

    @np.errstate(all="ignore")
    def ceiling(self, program: Program, columns: list[Values], shares: Values) -> float:
        """A bound on the sum of a program's values, from each row's interval on each piece."""
        hoisted = program.hoist(map(exact, columns), discs)
        (ratio,) = program.run([flat((self.lows, self.highs))], hoisted, discs)
        tops = np.broadcast_to(ratio.interval[1], self.lows.shape) * shares
        totals, error = self._totals(tops, self.places[self.places <= self.units.box.upper[0]])
        return float(np.nan_to_num(totals.max() + error, nan=np.inf, posinf=np.inf))
