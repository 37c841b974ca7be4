"""The default prior's components: normals of one width anywhere, and narrower ones at the centre.

A point is (location, x). The set is a T: one arm runs along the locations at the greatest x, and
the other along x at location 0. A wider normal about the centre needs no place of its own. It is
a mixture of those on the first arm, so h there is a mean of h along that arm.
"""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.core.measure import Measure
from fwcli.engine.proof.prover import Bound
from fwcli.engine.rows import proof
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.rows.search import Scan, searchable
from fwcli.engine.search.minima import Proposal, starts
from fwcli.problems.shrinkage.kernels import Component


@dataclass(frozen=True, eq=False)
class Crossed(Family):
    """Each point is on one arm. φ is given no slope off it, so descents stay on the set."""

    located: Family
    scaled: Family
    top: float  # the x of the located arm
    se: Points  # the rows are sorted by these, and go in blocks by them

    @property
    def arms(self) -> list[Family]:
        return [self.located, self.scaled]

    def __len__(self) -> int:
        return len(self.located)

    def take(self, rows: slice | Array) -> Self:
        se = self.se[rows] if len(self.se) == len(self) else self.se
        return type(self)(self.located.take(rows), self.scaled.take(rows), self.top, se)

    @functools.cached_property
    def modes(self) -> Points:
        return np.array([self.located.modes[:, 0], np.zeros(len(self))]).T

    @functools.cached_property
    def scales(self) -> Points:
        return np.array([self.se[:, 0]] * 2).T

    @functools.cached_property
    def sharpness(self) -> Points:
        return np.hstack([arm.sharpness for arm in self.arms])

    @property
    def rounding(self) -> float:  # type: ignore[override]
        return max(arm.rounding for arm in self.arms)

    def log_peaks(self) -> Values:
        return self.scaled.log_peaks()

    def _by_arm(self, points: Points) -> list[tuple[int, Array]]:
        located = points[:, 1] >= self.top
        return [(axis, on) for axis, on in enumerate([located, ~located]) if on.any()]

    def ratio(self, points: Points, origin: Points | None = None) -> Array:
        points = points if origin is None else points + origin
        ratio = np.empty((len(points), len(self)))
        for axis, on in self._by_arm(points):
            ratio[on] = self.arms[axis].ratio(points[on, axis, None])
        return ratio

    def log_ratio(self, points: Points, origin: Points | None = None) -> Array:
        return np.log(self.ratio(points, origin))

    def derivatives(self, points: Points) -> tuple[Array, Array, Array]:
        ratio = np.empty((len(points), len(self)))
        score, bend = np.zeros((2, *ratio.shape)), np.zeros((2, 2, *ratio.shape))
        for axis, on in self._by_arm(points):
            ratio[on], first, second = self.arms[axis].derivatives(points[on, axis, None])
            score[axis, on], bend[axis, axis, on] = first[0], second[0, 0]
        return ratio, score, bend

    def reach(self, depth: float | Values) -> tuple[Points, Points] | None:
        """A narrower normal at the centre reaches no row that the widest does not."""
        if (boxes := self.located.reach(depth)) is None:
            return None
        endless = np.full(len(self), np.inf)
        return np.array([boxes[0][:, 0], -endless]).T, np.array([boxes[1][:, 0], endless]).T

    def summarised(self, coefficients: Values) -> tuple[Family, Values, float]:
        fewer, signed, error = self.scaled.summarised(coefficients)
        if fewer is self.scaled:
            return self, coefficients, 0.0
        assert isinstance(fewer, Component) and isinstance(self.located, Component)
        return Crossed(self.located.on(fewer), fewer, self.top, fewer.se), signed, error


def arms_of(family: Family) -> list[Family]:
    """Of a crossed family, with or without a null."""
    return family.arms  # type: ignore[attr-defined]


def lines_of(box: Domain) -> list[Box]:
    return [Box(low, high) for low, high in zip(box.lower, box.upper, strict=True)]


def on_arm(axis: int, x: Points, box: Domain) -> Points:
    points = np.tile([0, box.upper[1]], (len(x), 1))
    points[:, axis] = x[:, 0]
    return points


class CrossedScan(Scan):
    """Each arm is scanned, and bounded, as a family in one number."""

    def __init__(self, family: Family, domain: Domain) -> None:
        self.family, self.domain, self._lines = family, domain, lines_of(domain)
        self._scans = list(map(Scan, arms_of(family), self._lines))

    def proposals(self, ratio: Ratio, measure: Measure, rng: np.random.Generator) -> list[Proposal]:
        found: list[Proposal] = []
        for axis, (scan, arm) in enumerate(zip(self._scans, arms_of(ratio.family), strict=True)):
            own = replace(ratio, family=arm)
            atoms = Measure.unchecked(measure.atoms[:, axis, None], measure.weights)
            x = starts(searchable(own, scan.domain), *scan.proposals(own, atoms, rng))
            found.append(on_arm(axis, x, self.domain))
        return found

    def bound(self, ratio: Ratio, tolerance: float, budget: float) -> Bound:
        first, second = (
            proof.bound(replace(ratio, family=arm), line, tolerance, budget / 2)
            for arm, line in zip(arms_of(ratio.family), self._lines, strict=True)
        )
        peaks = np.vstack(
            [on_arm(0, first.peaks, self.domain), on_arm(1, second.peaks, self.domain)]
        )
        return Bound(max(first.upper, second.upper), peaks, first.limit or second.limit)
