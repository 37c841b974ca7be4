"""Where to look for the maxima of D, when they need not lie near the units' own peaks."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Points, Values, mesh_of
from fwcli.core.measure import Measure
from fwcli.engine.newton.merge import nearest
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.rows.search import MOST_STARTS, Scan, axes_near
from fwcli.engine.search import probes
from fwcli.engine.search.minima import Cloud, Function, Proposal, first_of_each, starts
from fwcli.formulas.bounds.sums import THRESHOLD_DOUBT
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.peaks import climbed, spread
from fwcli.problems.mixtures.user.steps import Steps

# Points per width of the mesh around the peaks in one dimension.
DENSITY = 4
# Points all over the box, of each kind.
SPREAD = 64
# In several dimensions: points on the units' peaks and ridges, and the fewest ascents per search.
POOL, ASCENTS = 2000, 64
# So many points are scanned for each ascent, which then costs about as much as they do.
CANDIDATES = 16
# The distance from a known maximum, in widths, counts in a point's favour between these limits.
APART = 0.25, 4.0
# A function or an integrator gets this share of all these; less if it takes one point at a time.
FUNCTION_SHARE, SLOW_SHARE, FEWEST_ASCENTS = 1 / 4, 1 / 16, 8
# In one dimension it scans with about so many evaluations, of which a slow call is worth so many.
LINE, SLOW_COST = 1 << 21, 256
# In more it climbs from up to so many points on ridges, within about as many evaluations a step.
RIDGES = 4096
# A unit's ridges are covered by so many ascents for each parameter; the pool has a quarter of them.
PER_UNIT = 16
# A step function is climbed an axis at a time: so many sweeps, of so many points per axis.
SWEEPS, SWEPT = 2, 128
# Thresholds are meshed up to so many points.
MOST_MESH = 1 << 16
# A point on a threshold that rounding blurs must beat its neighbours by this share to be taken.
HANDICAP = 1e-11


class Survey(Scan):
    """In one dimension a mesh; in more, points on every unit's ridges and around the atoms."""

    family: UserFamily

    def __init__(self, family: UserFamily) -> None:
        self.family, self.box = family, family.units.box
        dear = family.units.differenced or family.units.dear
        self.share = SLOW_SHARE if family.units.slow else FUNCTION_SHARE if dear else 1.0
        known = family.units.own_thresholds()
        axes = [self._sides(np.unique(own), axis) for axis, own in enumerate(known)]
        self.axes: list[Values] = []
        if self.box.dim == 1:
            scattered = spread(self.box, int(SPREAD * self.share))[:, 0]
            axes = [np.unique(np.concatenate([axes[0], self._around_peaks(), scattered]))]
        if self.box.dim == 1 or (
            all(map(np.size, known))
            and family.units.stepped
            and math.prod(map(len, axes)) <= MOST_MESH
        ):
            self.axes = axes
            self.points = self.mesh.points
            self._handicap = 1 - HANDICAP * mesh_of([_hemmed_in(axis) for axis in axes]).sum(axis=1)
        else:
            self.points = self._pool(np.random.default_rng(0))
        self.steps = Steps.of(family)
        self.thresholds = family.units.thresholds()

    def _sides(self, thresholds: Values, axis: int) -> Values:
        """Each threshold, and a point between each two. A smooth part may peak just beside one."""
        low, high = self.box.lower[axis], self.box.upper[axis]
        ends = np.unique(np.clip(np.append(np.nan_to_num(thresholds), [low, high]), low, high))
        found = [ends, ends[:-1] / 2 + ends[1:] / 2]
        if self.family.units.jumps and not self.family.units.stepped:
            found += [np.nextafter(ends[1:-1], way) for way in (low, high)]
        return np.unique(np.concatenate(found))

    def _around_peaks(self) -> Values:
        if self.family.units.stepped and self.family.units.own_thresholds()[0].size:
            return self.family.modes[:, 0]
        (mesh,) = axes_near(self.family, self.box, DENSITY)
        narrow = self.family.modes[
            self.family.scales[:, 0] < 1e-12 * np.abs(self.family.modes[:, 0]), 0
        ]
        return np.clip(np.append(mesh, narrow), self.box.lower[0], self.box.upper[0])

    def _pool(self, rng: np.random.Generator) -> Points:
        """Units' peaks, and where their own ascents end from all over the box."""
        count, family = int(POOL * self.share), self.family
        scattered = spread(self.box, count // 4, rng)
        peaks = family.modes[rng.permutation(len(family))[:count]]
        if family.units.stepped:
            return np.vstack([peaks, scattered])
        scattered = scattered[: count // 8] if family.units.slow else scattered
        starts = rng.permutation(scattered)[: self._ridge_points // 4]
        some = family.take(np.resize(rng.permutation(len(family)), len(starts)))
        return np.vstack([peaks, climbed(some.units, starts, some.scales)[0], scattered])

    @property
    def _ridge_points(self) -> int:
        return PER_UNIT * self.box.dim * len(self.family)

    def _heights(self, ratio: Ratio) -> Values:
        if ratio.family is self.family and self.steps is not None:
            return self.steps.heights(ratio.coefficients, self.points[:, 0])
        heights = self.tabulated(ratio, self.points) if ratio.family is self.family else None
        return ratio.value(self.points) if heights is None else heights

    def proposals(
        self, ratio: Ratio, measure: Measure, rng: np.random.Generator, thorough: bool = False
    ) -> list[Proposal]:
        if self.axes and not thorough:
            return [replace(self.mesh, values=1 - self._heights(ratio) * self._handicap)]
        atoms = probes.some_atoms(measure, MOST_STARTS, rng)
        return self.around(ratio, atoms, rng, thorough)

    def around(
        self, ratio: Ratio, known: Points, rng: np.random.Generator, thorough: bool = False
    ) -> list[Proposal]:
        """The known maxima, and points near them or in the pool that may lead to others."""
        count = max(int(max(ASCENTS, len(known) / 2) * self.share), FEWEST_ASCENTS)
        unit, heights = np.median(self.family.scales, axis=0), self._heights(ratio)
        seeds = np.vstack([known, self.points[np.argsort(-heights)[: count // 4]]])
        fresh = self._beside(seeds, unit, CANDIDATES * count, rng)
        if thorough:
            rows = len(self.family.units.rows) * (SLOW_COST if self.family.units.slow else 1)
            far = np.clip(LINE // rows, SPREAD, POOL * (4 if self.box.dim == 1 else self.share))
            fresh = np.vstack([fresh, spread(self.box, int(far), rng)])
        points, heights = np.vstack([self.points, fresh]), np.append(heights, ratio.value(fresh))
        # The highest points mostly lead back to a known maximum, so distance from those counts too.
        apart = np.linalg.norm((points - known[nearest(points, known, unit)]) / unit, axis=1)
        scores = -heights * np.clip(apart, *APART)
        found: list[Proposal] = [
            known,
            Cloud(points, count - count // 4, scores, 2 * unit, count // 4),
        ]
        if self.box.dim == 1:
            return found
        if not self.family.units.stepped:
            return [*found, self._on_ridges(ratio, count // 2, thorough, rng)]

        def pieces(axis: int, _: Points) -> Values:
            return rng.permutation(self._sides(self.thresholds[axis], axis))[:SWEPT]

        h = Function(lambda points: -ratio.value(points), self.box)
        return [first := starts(h, *found), probes.swept(h, first, pieces, SWEEPS)]

    def _on_ridges(
        self, ratio: Ratio, count: int, thorough: bool, rng: np.random.Generator
    ) -> Points:
        """Points on the ridges of the worst-served units, which lead to where such ridges cross.

        They are all climbed, since D on a ridge says little of the crossing beside it.
        """
        if thorough:
            affordable = int(self.share**2 * min(RIDGES, LINE // len(self.family.units.rows)))
            count = max(count, min(affordable, self._ridge_points))
        shares = ratio.coefficients / ratio.coefficients.sum()
        assert isinstance(ratio.family, UserFamily)
        some = ratio.family.take(rng.choice(len(shares), count // 2 * 2, p=shares))
        starts = np.vstack([self.box.sample(count // 2, rng), rng.choice(self.points, count // 2)])
        points = climbed(some.units, starts, some.scales)[0]
        # A unit with a peak, and no ridge, ends there from everywhere.
        return points[first_of_each(np.floor(points / some.scales))]

    def centred(self, atoms: Points) -> Points:
        """Each atom midway between two thresholds, if that changes no likelihood."""
        atoms, ratios = atoms.copy(), self.family.ratio(atoms)
        for axis, known in enumerate(self.thresholds):
            low, high = self.box.lower[axis], self.box.upper[axis]
            ends = np.unique(np.clip(np.append(known, [low, high]), low, high))
            wide = np.diff(ends) > 2 * THRESHOLD_DOUBT * np.abs(ends[1:])
            middles = (ends[:-1] / 2 + ends[1:] / 2)[wide]
            for side in (-1, 0) if len(known) and len(middles) else ():
                moved = atoms.copy()
                places = np.searchsorted(middles, atoms[:, axis]) + side
                moved[:, axis] = middles[np.clip(places, 0, len(middles) - 1)]
                same = (self.family.ratio(moved) == ratios).all(axis=1)
                atoms[same] = moved[same]
        return atoms

    def _beside(self, points: Points, unit: Values, count: int, rng: np.random.Generator) -> Points:
        """Points some widths from these, and in the holes between them."""
        own = points[rng.integers(len(points), size=count // 2)]
        widths = self.family.scales[rng.integers(len(self.family), size=len(own))]
        holes = probes.reflected(self.box, points, unit, count // 2, rng)
        found = np.vstack([probes.beside(self.box, own, widths, rng), holes])
        for axis, known in enumerate(self.thresholds):
            if len(known) and self.family.units.jumps:  # a maximum is often on a threshold
                next_up = np.minimum(np.searchsorted(known, found[::2, axis]), len(known) - 1)
                found[::2, axis] = known[next_up]
        return self.box.project(found)


def _hemmed_in(axis: Values) -> Values:
    """1 for each point that has a neighbour within rounding on both sides."""
    close = np.diff(axis) <= 2 * THRESHOLD_DOUBT * np.abs(axis[1:])
    return np.append(close, False) * np.append(False, close) * 1.0
