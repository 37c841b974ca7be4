"""Newton's method in a trust region, for starts that lie far along ridges from their minima.

The region is a box along the Hessian's eigenvectors, so each step returns to the ridge in full
while it goes along it only as far as it trusts. The function should be −log D or the like: near a
quadratic over long distances, and near 0 at the minima that matter.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.domain import Domain, widths
from fwcli.core.expansion import Taylor
from fwcli.core.rounding import LONG_ROUNDING, SUM_ROUNDING
from fwcli.engine.search.descent import Newton, Numbered, Trial, follow

# The first step, in widths. A peak is about quadratic so far out; the step doubles as it succeeds.
FIRST_REACH = 2.0
# A curvature below this, per width squared, may be an error of differences, and counts as none.
FLAT = 1e-4
# A descent in a bowl above 0 ends when it promises less than this share of the way down to 0.
HOPELESS = 0.01
# One that aims within so many widths of a lower point's aim is left to that point.
SAME_AIM = 0.1
# Solves per step; after each, the coordinates that it would take outside are held at their bounds.
MOST_SOLVES = 3
# Where a rough minimum will do, descents take at most so many steps. Nine in ten need fewer.
ROUGH_STEPS = 40


def trust_region(
    taylor: Callable[[Points], Taylor],
    starts: Points,
    domain: Domain,
    kinks: Sequence[Values],
    unit: float,
    share: float,
) -> tuple[Points, Values]:
    """As `descent.newton`, without the descents that joined others. `kinks` are sorted, by axis."""
    rule = _Race(lambda points, _: taylor(points), starts, domain, kinks, unit, share)
    points, values = follow(rule, starts, FIRST_REACH, np.inf)
    return points[~rule.joined], values[~rule.joined]


def trust_region_each(
    taylor: Numbered, starts: Points, domain: Domain, kinks: Sequence[Values], enough: float
) -> Points:
    """The same with a function for each start. It ends on a promise of less than `enough`."""
    rule = _TrustRegion(taylor, starts, domain, kinks, enough / SUM_ROUNDING)
    return follow(rule, starts, FIRST_REACH, np.inf, ROUGH_STEPS)[0]


def on_kinks(points: Points, kinks: Sequence[Values]) -> Array:
    """Which coordinates are on a kink, to within rounding."""
    doubts = LONG_ROUNDING * np.abs(points.T)
    axes = zip(kinks, points.T - doubts, points.T + doubts, strict=True)
    return np.array(
        [k.searchsorted(low) < k.searchsorted(high, "right") for k, low, high in axes]
    ).T


def _across_kinks(
    taylor: Numbered, domain: Domain, kinks: Sequence[Values], points: Points, numbers: Array
) -> Taylor:
    """On a kink, the slope is that of a side on which h falls. If neither does, the width is 0."""
    rows, axes = np.nonzero(on_kinks(points, kinks) & (domain.lower < domain.upper))
    if not len(rows):
        return taylor(points, numbers)
    nudges = np.eye(domain.dim)[axes] * 4 * LONG_ROUNDING * (np.abs(points[rows]) + widths(domain))
    sides = [domain.project(points[rows] + sign * nudges) for sign in (-1, 1)]
    found = taylor(np.vstack([points, *sides]), np.append(numbers, np.tile(numbers[rows], 2)))
    values, slopes, hessians, width = (np.array(part[: len(points)]) for part in found)
    left, right = found.slopes[len(points) :].reshape(2, *nudges.shape)[:, range(len(axes)), axes]
    left = np.where(points[rows, axes] > domain.lower[axes], left, 0)
    right = np.where(points[rows, axes] < domain.upper[axes], right, 0)
    slopes[rows, axes] = np.where(left > -right, np.maximum(left, 0), np.minimum(right, 0))
    width[rows, axes] *= slopes[rows, axes] != 0
    return Taylor(values, slopes, hessians, width)


class _TrustRegion(Newton):
    def __init__(
        self,
        taylor: Numbered,
        starts: Points,
        domain: Domain,
        kinks: Sequence[Values],
        unit: float,
        share: float = 0.0,
    ) -> None:
        sided = functools.partial(_across_kinks, taylor, domain, kinks)
        super().__init__(sided, starts, domain, unit, share=share)
        self.kinks = kinks
        self.failed = np.full(starts.shape, np.nan)  # the latest step, if it went uphill
        self.aims = np.full(starts.shape, np.nan)  # the bottom of each point's bowl, if in one
        self.joined = np.zeros(len(starts), dtype=bool)  # whether it was left to another descent

    def trial(self, live: Array, here: Points, reach: Values) -> Trial:
        units = self.units[live]
        slope = self.slopes[live] * units
        hessians = np.nan_to_num(
            self.hessians[live] * units[:, None] * units[:, :, None], posinf=0, neginf=0
        )
        low, high = (
            (end - here) / np.where(units > 0, units, np.inf)
            for end in (self.domain.lower, self.domain.upper)
        )
        # On a kink the slope holds for one side only.
        kinked = on_kinks(here, self.kinks)
        low, high = (
            np.where(kinked & (slope <= 0), 0, low),
            np.where(kinked & (slope >= 0), 0, high),
        )
        move, length, bowl = _bounded_step(slope, hessians, low, high, reach)
        curved = np.einsum("mi,mij,mj->m", move, hessians, move)
        promise = -np.vecdot(slope, move) - np.minimum(curved, 0) / 2
        points = self.domain.project(here + move * units)
        ends = ((low, self.domain.lower), (high, self.domain.upper))
        for limit, end in ends:
            points = np.where((move == limit) & (move != 0), end, points)
        self.aims[live] = np.where((bowl & (length < reach))[:, None], points, np.nan)
        # Bounds can leave a long step no promise, where a shorter one has some.
        going = (promise > self.negligible(live)) | (promise < 0)
        going &= ~self.beaten(live, promise, bowl)
        return self._onto_kinks(live, here, Trial(points, length, going))

    def beaten(self, live: Array, promise: Values, bowl: Array) -> Array:
        """Which descents need not go on, given the others."""
        return self.joined[live]

    def _onto_kinks(self, live: Array, here: Points, trial: Trial) -> Trial:
        """A step that failed across kinks is tried again, as far as the middle one."""
        for axis, kinks in enumerate(self.kinks):
            steps = self.failed[live]
            start, way = here[:, axis], steps[:, axis]
            margin = 4 * LONG_ROUNDING * np.abs(start)
            first = kinks.searchsorted(np.minimum(start, start + way) + margin, "right")
            last = kinks.searchsorted(np.maximum(start, start + way) - margin)
            rows = np.flatnonzero((first < last) & ~np.isnan(way) & trial.going)
            places = kinks[(first[rows] + last[rows]) // 2]
            shares = (places - start[rows]) / way[rows]
            trial.points[rows] = here[rows] + shares[:, None] * steps[rows]
            trial.points[rows, axis] = places
        return trial

    def visit(self, live: Array, trial: Points, here: Points) -> Array:
        better = super().visit(live, trial, here)
        self.failed[live] = np.where(better[:, None], np.nan, trial - here)
        return better


class _Race(_TrustRegion):
    """Descents on one function. Only the lowest in each basin, and those near 0, matter."""

    def beaten(self, live: Array, promise: Values, bowl: Array) -> Array:
        aiming = ~np.isnan(self.aims[:, 0]) & ~self.joined
        own, others = live[aiming[live]], np.flatnonzero(aiming)
        for block in blocks(len(own), len(others) * self.domain.dim):
            rows = own[block]
            ways = np.abs(self.aims[rows, None] - self.aims[others])
            near = (ways <= SAME_AIM * self.units[rows, None]).all(axis=2)
            self.joined[rows] = (near & (self.values[others] < self.values[rows, None])).any(axis=1)
        confined = bowl | ~np.isnan(self.failed[live, 0])
        hopeless = confined & (promise >= 0) & (promise < HOPELESS * self.values[live])
        return np.asarray(self.joined[live] | hopeless)


def _bounded_step(
    slope: Points, hessians: Array, low: Points, high: Points, reach: Values
) -> tuple[Points, Values, Array]:
    """The model's minimum in the region and the bounds, its length, and whether it is in a bowl."""
    held = ((low >= 0) & (slope >= 0)) | ((high <= 0) & (slope <= 0))
    move, eye = np.zeros(slope.shape), np.eye(slope.shape[1])
    length, bowl, rows = np.zeros(len(slope)), np.ones(len(slope), bool), np.arange(len(slope))
    for _ in range(MOST_SOLVES):
        free, fixed, limit = ~held[rows], move[rows] * held[rows], reach[rows, None]
        sizes, axes = np.linalg.eigh(
            np.where(free[:, None] & free[:, :, None], hessians[rows], eye)
        )
        pull = (slope[rows] + (hessians[rows] @ fixed[..., None])[..., 0]) * free
        along = np.einsum("mij,mi->mj", axes, pull)
        # Where h curves downward the step goes to the region's edge, even from a saddle.
        steps = np.clip(along / np.maximum(np.abs(sizes), FLAT**2), -limit, limit)
        steps = np.where(sizes < -FLAT, np.copysign(limit, along), steps)
        aims = fixed - np.einsum("mij,mj->mi", axes, steps) * free
        move[rows] = np.clip(aims, low[rows], high[rows])
        length[rows] = np.maximum(length[rows], np.abs(steps).max(axis=1))
        bowl[rows] &= sizes[:, 0] > FLAT
        held[rows] |= (outside := aims != move[rows])
        if not len(rows := rows[outside.any(axis=1)]):
            break
    return move, length, bowl
