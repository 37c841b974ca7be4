"""The simplex method's basis, in exact arithmetic.

It serves min c·x with A·x = (1, 0, …, 0) and x ≥ 0, for few rows and columns that are priced
elsewhere. Doubles are fractions, so Edmonds' pivots stay in whole numbers. No tolerance is needed,
although columns may agree to twelve digits or differ by forty decades.
"""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Values


def _whole(values: Values) -> tuple[Array, int]:
    """The values times a power of two that makes them whole, and that power."""
    ratios = [value.as_integer_ratio() for value in values.tolist()]
    scale = max(below for _, below in ratios)
    return np.array([above * (scale // below) for above, below in ratios], dtype=object), scale


class Basis:
    """As many columns as rows, at first those of the identity. `slot` numbers them."""

    def __init__(self, rows: int) -> None:
        self._adjugate = np.eye(rows, dtype=int).astype(object)
        self._determinant = 1
        self._scales = np.ones(rows, dtype=int).astype(object)

    def amounts(self) -> Values:
        """x, by slot."""
        return (self._adjugate[:, 0] * self._scales / self._determinant).astype(float)

    def duals(self, costs: Values) -> Values:
        """The y for which y·column is the cost of the column in each slot."""
        whole, scale = _whole(costs)
        return ((whole * self._scales) @ self._adjugate / (self._determinant * scale)).astype(float)

    def enter(self, column: Values, barred: Array, slot: int | None = None) -> int | None:
        """Put a column in a slot, by default the one that keeps x ≥ 0, and say which.

        The `barred` slots hold an amount of zero, which may not change. None if no slot limits
        the new column's amount.
        """
        whole, scale = _whole(column)
        rates = self._adjugate @ whole
        if slot is None and (slot := self._leaving(rates, barred)) is None:
            return None
        pivot, row = rates[slot], self._adjugate[slot]
        adjugate = (self._adjugate * pivot - np.outer(rates, row)) // self._determinant
        adjugate[slot] = row
        self._adjugate, self._determinant = adjugate if pivot > 0 else -adjugate, abs(pivot)
        self._scales[slot] = scale
        return slot

    def _leaving(self, rates: Array, barred: Array) -> int | None:
        best = None
        for slot, rate in enumerate(rates):
            if barred[slot] and rate:
                return slot
            if rate > 0 and (best is None or self._sooner(slot, best, rates)):
                best = slot
        return best

    def _sooner(self, slot: int, other: int, rates: Array) -> bool:
        """Whether this slot empties first. Ties go by the later columns, against cycling."""
        for mine, theirs in zip(self._adjugate[slot], self._adjugate[other], strict=True):
            if difference := mine * rates[other] - theirs * rates[slot]:
                return bool(difference < 0)
        return False
