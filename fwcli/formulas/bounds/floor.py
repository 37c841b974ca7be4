"""A proved lower bound on a weighted sum of formulas: on a box, whole numbers, or a whole line."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.domain import Box
from fwcli.engine.proof import prover
from fwcli.formulas.bounds.sums import FormulaSum
from fwcli.formulas.bounds.tails import ceiling_beyond
from fwcli.formulas.language.expression import Expression, add, number, substituted

# Whole numbers are checked one by one up to so many; more are bounded as a continuum.
MOST_POINTS = 1 << 20
# With continuous coordinates beside them, each combination costs a proof of its own.
MOST_SLICES = 128
# Values of the sum that a proof may take: some seconds' worth.
BUDGET = 5e7
# A tail is sought from ever further out, by this factor, so many times.
TAIL_FACTOR, TAIL_TRIALS = 4.0, 26


@dataclass(frozen=True)
class Floor:
    value: float  # −inf if there is no proof
    dips: Points  # where the sum was found below its level
    reason: str | None = None  # why there is none, as the end of a sentence


def floor_of(
    terms: Sequence[Expression],
    coefficients: Values,
    box: Box,
    whole: Array,
    level: float,
    tolerance: float,
    unit: float,
    cuts: Sequence[Values] = (),
    columns: Mapping[str, Values] | None = None,
) -> Floor:
    """The sum is known to come down to `level`. `unit` is the usual size of its terms.

    `cuts` are points on each axis at which the first cells meet. With `columns`, which need a
    bounded box, the sum runs over their rows too, and each row has its own coefficients.
    """
    nowhere, tops = np.empty((0, box.dim)), []
    lower, upper = box.lower.copy(), box.upper.copy()
    if not box.bounded:
        if box.dim > 1:
            return Floor(-math.inf, nowhere, "an unbounded domain is proved in one coordinate only")
        negated = add(*(term * -float(c) for term, c in zip(terms, coefficients, strict=True)))
        for side, ends in ((-1, lower), (1, upper)):
            if math.isinf(ends[0]):
                wanted = -level + prover.TOLERANCE_SHARE * tolerance
                if (found := tail(negated, box, side, wanted)) is None:
                    return Floor(
                        -math.inf, nowhere, "the formulas could not be bounded at infinity"
                    )
                ends[0] = side * found[0]
                tops.append(found[1])
    box = Box(lower, upper, box.names)
    finite = _Finite(terms, -coefficients, box, -level, tolerance, unit, cuts, columns)
    top, dips, reason = finite.ceiling(whole)
    return Floor(-math.inf if reason else -max([top, *tops]), dips, reason)


def tail(negated: Expression, box: Box, side: int, wanted: float) -> tuple[float, float] | None:
    """A distance from 0 beyond which the formula is at most what is wanted, and its bound there."""
    ends = np.abs(np.append(box.lower, box.upper))
    start = float(np.ceil(ends[np.isfinite(ends)].max(initial=1)))
    for _ in range(TAIL_TRIALS):
        clock.check()
        if (top := ceiling_beyond(negated, start, side)) <= wanted:
            return start, top
        start *= TAIL_FACTOR
    return None


@dataclass(frozen=True)
class _Finite:
    terms: Sequence[Expression]
    coefficients: Values
    box: Box
    level: float
    tolerance: float
    unit: float
    cuts: Sequence[Values]
    columns: Mapping[str, Values] | None

    def ceiling(self, whole: Array) -> tuple[float, Points, str | None]:
        box = self.box
        counts = np.where(whole, box.upper - box.lower + 1, 1)
        listed = whole | (box.lower == box.upper)
        if counts.prod() > (MOST_POINTS if listed.all() else MOST_SLICES):
            listed = box.lower == box.upper
        axes = [box.lower[axis] + np.arange(counts[axis]) for axis in np.flatnonzero(listed)]
        places = mesh_of(axes) if axes else np.empty((1, 0))
        if listed.all():
            total = FormulaSum(self.terms, self.coefficients, box.names, self.columns)
            tops = total.survey(places, places)[0]
            reason = None if np.isfinite(tops).all() else "a formula is not finite at some point"
            return float(tops.max()), places[tops > self.level + self.tolerance], reason
        if (~listed).sum() > 2:
            return math.inf, np.empty((0, box.dim)), "a proof takes one or two coordinates"
        found = [self._slice(listed, place) for place in places]
        reason = next((reason for _, _, reason in found if reason), None)
        return max(top for top, _, _ in found), np.concatenate([f[1] for f in found]), reason

    def _slice(self, listed: Array, place: Values) -> tuple[float, Points, str | None]:
        names = np.array(self.box.names)
        fixed = {str(name): number(float(v)) for name, v in zip(names[listed], place, strict=True)}
        box = Box(self.box.lower[~listed], self.box.upper[~listed], names[~listed].tolist())
        terms = [substituted(term, fixed) for term in self.terms]
        total = FormulaSum(terms, self.coefficients, box.names, self.columns, BUDGET)
        cuts = [own for own, held in zip(self.cuts, listed, strict=False) if not held]
        found = prover.bound([total], box, self.level, self.tolerance, unit=self.unit, cuts=cuts)
        if found.limit == "time":
            clock.check()
        peaks = np.empty((len(found.peaks), len(listed)))
        peaks[:, listed], peaks[:, ~listed] = place, found.peaks
        reason = "the proof ran out of its budget" if found.limit else "a formula has a pole"
        return found.upper, peaks, None if math.isfinite(found.upper) else reason


def unproved(reason: str) -> str:
    return f"The gap is searched, not proved, because {reason}."
