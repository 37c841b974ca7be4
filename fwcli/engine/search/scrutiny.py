"""The search that earns `converged` where no proof can: h is probed at every scale.

At an optimum every atom is a local minimum of h, and missing atoms mostly lie near present ones,
however wide the box. So the search goes around the atoms, then among them, then over the domain.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Influence, Points, Values
from fwcli.core.domain import Domain, spread, widths
from fwcli.core.result import Result
from fwcli.engine.search.dips import find_dips, grains, valleys
from fwcli.engine.search.lines import Accuracy
from fwcli.engine.search.minima import first_of_each

# Each rung of a ladder is this many times nearer to the atom, from a third of the box to 1e-10.
RUNG, RUNGS = 3.0, 21
# A ladder on which h is flat ends, but not before this many rungs.
FEWEST_RUNGS = 7
# Points of each kind among the atoms, per axis: so many, or so many for each atom.
AMONG, AMONG_PER_ATOM = 32, 6
# The sweep has this many points per axis; on a line, a Fibonacci number leaves the least holes.
SWEEP, LINE_SWEEP = 1024, 1597
# It grows until a dip as narrow as the narrowest atom's would get so many points, up to a limit.
HITS, MOST_SWEEP = 8, 16_384
# Where even that is too coarse, the cloud of atoms is searched so many times: one can miss a dip.
ROUNDS_AMONG = 8
# Descents per stage, besides two for each atom.
DESCENTS = 12
# A descent ends when it promises less than this share of its height above or below zero.
ENOUGH = 0.03
# Random points whose greatest distance from the sweep measures the holes in it.
TEST_POINTS = 512


@dataclass(frozen=True)
class Findings:
    """The local minima of h that one stage reached, and its lowest probe."""

    points: Points
    values: Values
    probes: int = 0  # points of the finished sweep
    width: float = 1.0  # of its widest hole, as a share of each side


def with_unseen(result: Result, probes: float, width: float) -> Result:
    """With how narrow a dip the sweep could have missed."""
    note = (
        f"h was probed around each atom, and at {probes:,.0f} points across the domain. Away from "
        f"the atoms, a dip narrower than {100 * width:.2g}% of each side could have been missed."
    )
    details = result.details | {"unseen_width": float(width)}
    return replace(result, notes=(*result.notes, note), details=details)


def accuracy_of_dips(tolerance: float, noise: float) -> Accuracy:
    return Accuracy(3 * noise, tolerance / 4, ENOUGH)


def scrutinise(
    function: Influence,
    atoms: Points,
    domain: Domain,
    rng: np.random.Generator,
    tolerance: float,
    noise: float = 0.0,
) -> Findings:
    """The first stage that finds h below −tolerance, or else the lowest points of them all."""
    points, values = [], []
    for found in stages(function, atoms, domain, rng, tolerance, noise):
        points.append(found.points)
        values.append(found.values)
        if (found.values < -tolerance).any():
            return found
    return Findings(np.concatenate(points), np.concatenate(values), found.probes, found.width)


def stages(
    function: Influence,
    atoms: Points,
    domain: Domain,
    rng: np.random.Generator,
    tolerance: float,
    noise: float,
    final: bool = True,
) -> Iterator[Findings]:
    """Ever dearer searches of a bounded domain. The last has `probes` and `width`.

    Only a `final` one, on which convergence rests, sweeps as finely as the atoms' dips ask.
    """
    scrutiny = _Scrutiny(function, atoms, domain, rng, accuracy_of_dips(tolerance, noise))
    yield scrutiny.around()
    wanted = scrutiny.resolving_sweep() if final else 0
    for _ in range(ROUNDS_AMONG if wanted == MOST_SWEEP and len(atoms) > domain.dim + 1 else 1):
        yield scrutiny.among()
    yield from scrutiny.across(wanted)


class _Scrutiny:
    def __init__(
        self,
        function: Influence,
        atoms: Points,
        domain: Domain,
        rng: np.random.Generator,
        accuracy: Accuracy,
    ) -> None:
        self.function, self.atoms, self.domain = function, atoms, domain
        self.rng, self.accuracy = rng, accuracy
        self.sides = widths(domain)
        self.axes = np.flatnonzero(domain.upper > domain.lower)
        self.level = self._probe(atoms)[1]
        self.basins = np.full(atoms.shape, 0.5)  # half-widths of the atoms' dips, in sides

    def around(self) -> Findings:
        """Ladders along each axis and along the softest direction, and descents from the atoms."""
        count, dim = self.atoms.shape
        radii = RUNG ** -(np.arange(1, RUNGS + 1) - self.rng.random() / 2)
        directions = np.broadcast_to(np.eye(dim)[self.axes], (count, len(self.axes), dim))
        points, rises = self._ladders(directions, radii)
        # A dip ends where h stops rising in proportion to the distance.
        inner, outer = rises[..., 1:], rises[..., :-1]
        ended = (inner > 10 * self.accuracy.enough(0)) & (outer < 2 * inner)
        room = np.where(np.isfinite(rises), RUNG * radii, 0).max(axis=3)
        reaches = np.minimum(np.where(ended, radii[1:], 0.5).min(axis=3), room).max(axis=0)
        self.basins[:, self.axes] = np.where(reaches > 0, reaches, 0.5)
        if len(self.axes) > 1:
            more = self._ladders(self._softest()[:, None], radii)
            points, rises = (
                np.concatenate(pair, axis=2) for pair in zip((points, rises), more, strict=True)
            )
        heights = rises + self.level[:, None, None]
        ends = np.pad(np.nan_to_num(rises, posinf=np.inf), [(0, 0)] * 3 + [(1, 1)])
        ends[..., 0] = np.inf
        low = (rises <= ends[..., :-2]) & (rises < ends[..., 2:] - self.accuracy.noise)
        order = np.argsort(heights[low], kind="stable")[: DESCENTS + 2 * count]
        reach = np.broadcast_to(radii, low.shape)[low][order, None] * np.ones(dim)
        return self._descended(
            np.concatenate([self.atoms, points[low][order]]),
            np.concatenate([self.level, heights[low][order]]),
            np.concatenate([self.basins / 10, reach / 3]) * self.sides,
            ridges=True,
        )

    def among(self) -> Findings:
        """Random points beside the atoms, in their cloud, and at all scales near bounds and 0."""
        atoms, domain, rng = self.atoms, self.domain, self.rng
        count = domain.dim * max(AMONG, AMONG_PER_ATOM * len(atoms))
        shape = count, domain.dim
        own, first, second = rng.integers(len(atoms), size=(3, count))
        basins = self.basins[own]
        stretch = basins.max(axis=1, keepdims=True) ** -(rng.random((count, 1)) ** 2)
        beside = atoms[own] + rng.standard_normal(shape) * basins * stretch * self.sides
        cloud = atoms[own] + rng.uniform(0, 1.5, shape) * (atoms[first] - atoms[second])
        marks = np.array([domain.lower, domain.upper, np.clip(0, domain.lower, domain.upper)])
        marked = np.take_along_axis(marks, rng.integers(3, size=shape), axis=0)
        offsets = rng.standard_normal(shape) * 1e-6 ** rng.random((count, 1)) * self.sides
        points = np.concatenate([beside, cloud[first != second], marked + offsets])
        unit = np.maximum(atoms.std(axis=0), np.median(self.basins, axis=0) * self.sides)
        return self._from_valleys(*self._probe(np.unique(domain.project(points), axis=0)), unit)

    def resolving_sweep(self) -> int:
        """The points that a sweep needs for dips as narrow as the atoms', up to the limit."""
        narrowest = np.log(2 * self.basins).sum(axis=1).min()
        return round(np.exp(min(np.log(HITS) - narrowest, np.log(MOST_SWEEP))))

    def across(self, wanted: int) -> Iterator[Findings]:
        """An even sweep, in parts that double it."""
        least = max(LINE_SWEEP, SWEEP * len(self.axes))
        total = max(least, wanted)
        sweep = spread(self.domain, total, self.rng.random(self.domain.dim))
        # On whole-number axes, and at a region's edge, many points are projected to one.
        sweep = self.domain.project(sweep)
        sweep = sweep[first_of_each(sweep)]
        values, done = np.empty(0), least // 8
        while True:
            done = 2 * done if 3 * done < len(sweep) else len(sweep)
            values = np.append(values, self._probe(sweep[len(values) : done])[1])
            found = self._from_valleys(sweep[:done], values, self.sides)
            if done == len(sweep):
                break
            yield found
        tests = self.domain.sample(TEST_POINTS, self.rng) / self.sides
        holes = _nearest(tests, sweep / self.sides)
        yield Findings(found.points, found.values, done, min(1.0, 2 * holes.max()))

    def _probe(self, points: Points) -> tuple[Points, Values]:
        clock.check()
        if not len(points):
            return points, np.empty(0)
        points = self.domain.project(points)
        values = self.function(points)
        return points, np.where(np.isnan(values), np.inf, values)

    def _ladders(self, directions: Array, radii: Values) -> tuple[Array, Array]:
        """Points and rises of h, by sign, atom, direction and rung. NaN where none was probed."""
        steps = np.stack([directions, -directions])[..., None, :] * radii[:, None] * self.sides
        points = self.atoms[:, None, None] + steps
        rises = np.full(points.shape[:-1], np.nan)
        level = np.broadcast_to(np.nan_to_num(self.level, posinf=0)[:, None], rises.shape[:-1])
        usable = ((points >= self.domain.lower) & (points <= self.domain.upper)).all(axis=-1)
        usable &= (np.abs(steps) >= grains(self.domain) / 2).any(axis=-1)
        live = np.ones(level.shape, dtype=bool)
        for rung in range(len(radii)):
            now = live & usable[..., rung]
            points[now, rung], heights = self._probe(points[now, rung])
            rises[now, rung] = heights - level[now]
            if rung + 1 >= FEWEST_RUNGS:
                live &= ~(np.abs(rises[..., rung]) <= self.accuracy.enough(0))
        return points, rises

    def _softest(self) -> Points:
        """At each atom, the direction in which h curves least: the way off a saddle."""
        count, size, domain = len(self.atoms), len(self.axes), self.domain
        arms = np.maximum(self.basins * self.sides / 30, grains(domain))
        arms = np.where(self.atoms + 2 * arms > domain.upper, -arms, arms)
        unit = np.eye(domain.dim)[self.axes]
        rows, columns = np.triu_indices(size)
        pattern = np.concatenate([unit, unit[rows] + unit[columns]])
        trials = self.atoms[:, None] + arms[:, None] * pattern
        heights = self._probe(trials.reshape(-1, domain.dim))[1].reshape(count, -1)
        with np.errstate(invalid="ignore"):
            second = (
                heights[:, size:] - heights[:, rows] - heights[:, columns] + self.level[:, None]
            )
        hessians = np.zeros((count, size, size))
        hessians[:, columns, rows] = np.where(np.isfinite(second), second, 0)
        directions = np.linalg.eigh(hessians)[1][..., 0] @ unit * arms / self.sides
        return directions / np.abs(directions).max(axis=1, keepdims=True)

    def _from_valleys(self, points: Points, values: Values, unit: Values) -> Findings:
        """Descents from the probes that are below their neighbours, atoms among those."""
        most, noise = DESCENTS + 2 * len(self.atoms), self.accuracy.noise
        low, apart = valleys(points / unit, values, self.atoms / unit, self.level, noise, most)
        radii = apart[:, None] * unit / 2
        found = self._descended(points[low], values[low], radii, ridges=False)
        lowest = np.argsort(values, kind="stable")[:1]
        ends = np.concatenate([found.points, points[lowest]])
        return Findings(ends, np.append(found.values, values[lowest]))

    def _descended(self, starts: Points, values: Values, radii: Array, ridges: bool) -> Findings:
        ends = find_dips(self.function, starts, values, radii, self.domain, self.accuracy, ridges)
        return Findings(*ends)


def _nearest(points: Points, others: Points) -> Values:
    """From each point to the nearest of the others, along the axis on which they differ most."""
    if points.shape[1] > 1:
        return scipy.spatial.KDTree(others).query(points, p=np.inf)[0]
    line = np.sort(others[:, 0])  # a tree would not repay its import
    sides: Array = np.clip(np.searchsorted(line, points) - [1, 0], 0, len(line) - 1)
    return np.abs(line[sides] - points).min(axis=1)
