"""Settings with no more digits than matter."""

from __future__ import annotations

import math
from collections.abc import Mapping

import numpy as np

from fwcli.core.arrays import Points
from fwcli.problems.design.sheet.lattice import Lattice
from fwcli.problems.design.sheet.space import Space

# The share of efficiency that rounding may cost.
AFFORDABLE = 1e-4
# A double has no more.
MOST_DIGITS = 16


def unstepped(space: Space) -> list[int]:
    """The continuous factors to which the user gave no step."""
    return [axis for axis in space.basis.region.moving.tolist() if axis not in space.plan.steps]


def decimal_lattice(space: Space, digits: Mapping[int, int]) -> Lattice:
    """Each of these factors with so many digits beyond the first of its range."""
    sides = space.basis.region.sides
    steps = {a: float(f"1e{math.floor(math.log10(sides[a])) - n}") for a, n in digits.items()}
    return Lattice(space.lattice.factors, space.plan.steps, steps)


def ceiling(space: Space, sheet: Points) -> float:
    """The highest J that rounding this sheet may lead to."""
    return space.value(sheet) - space.criterion.order * math.log1p(-AFFORDABLE)


def fewest_decimals(space: Space, sheet: Points, limit: float) -> tuple[Points, Lattice] | None:
    """The fewest for all factors together, and then for each in turn."""
    found = None

    def serves(digits: Mapping[int, int]) -> bool:
        nonlocal found
        lattice = decimal_lattice(space, digits)
        rounded = space.on_lattice(sheet, lattice)
        if rounded is None or not space.value(rounded) < limit:
            return False
        found = rounded, lattice
        return True

    each = (dict.fromkeys(unstepped(space), count) for count in range(MOST_DIGITS))
    digits = next(filter(serves, each), {})
    for axis, most in digits.items():
        digits[axis] = next((n for n in range(most) if serves(digits | {axis: n})), most)
    return found


def fewest_figures(space: Space, sheet: Points, limit: float) -> Points:
    """Settings that span decades, such as doses, need not all have the smallest one's decimals."""
    lattice, free = space.lattice, space.layout.free
    for axis in unstepped(space):
        values = sheet[free, axis]
        inner = (lattice.lower[axis] < values) & (values < lattice.upper[axis]) & (values != 0)
        sizes = np.abs(values[inner])
        if not inner.any() or sizes.max() < 10 * sizes.min():
            continue
        for figures in range(MOST_DIGITS):
            trial = sheet.copy()
            short = np.array([float(f"{value:.{figures}e}") for value in values[inner]])
            trial[free[inner], axis] = lattice.along(axis, short)
            if lattice.allowed(trial[free]).all() and space.value(trial) < limit:
                sheet = trial
                break
    return sheet
