"""A box in which some coordinates take fixed levels or whole numbers, cut by constraints."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, MutableMapping, Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, Values, mesh_of, squared_distances
from fwcli.core.domain import Box, Domain, whole_axes, widths
from fwcli.core.errors import InputError, require, unknown
from fwcli.core.expansion import Walls
from fwcli.problems.regions.constraints import Constraints
from fwcli.problems.regions.polytope import FLAT, TOUCHING, Empty, Polytope

# Each combination of the levels that linear constraints mention costs a few linear programmes.
MOST_SLICES = 512
# Where Newton's method does not reach a wall, a segment is halved down to a double's last digits.
BISECTIONS = 50
# Random points from which the first ones in the region are sought, and how many of those are kept.
TRIALS, ANCHORS = 4096, 256
# Batches that a sample draws before it settles for projected points.
REJECTIONS = 30
# A step at less than this angle to a wall was meant to follow it.
TANGENT = 1e-6


def domain_of(
    box: Box,
    region: str | Sequence[str] | None,
    integers: Sequence[str] | None,
    label: str = "problem.region",
) -> Domain:
    """From the settings `region` and `integers`; the box itself if they leave all of it."""
    texts = [region] if isinstance(region, str) else list(region or ())
    for name in integers or ():
        if name not in box.names:
            raise unknown("coordinate in problem.integers:", name, box.names)
    if not texts and not integers:
        return box
    require(box.bounded or not texts, f"{label} needs finite problem.bounds around it. Give them.")
    constraints = Constraints(texts, box.names, label) if texts else None
    try:
        return Region(box, {}, constraints, np.isin(box.names, list(integers or ())), strict=True)
    except Empty:
        raise InputError(f"No point within the bounds was found in {label}. Loosen it.") from None


class Region:
    """`moving` are the continuous axes.

    Linear constraints leave them one polytope, a slice, for each combination of levels on the
    `tied` axes, which are those that they mention. A slice has exact projections and can be
    triangulated. Constraints that slices cannot hold are `curved`, and are met by Newton's method.
    With `strict`, or any of those, no point breaks an inequality even by rounding.
    """

    def __init__(
        self,
        box: Box,
        levels: Mapping[int, Values],
        constraints: Constraints | None = None,
        integers: Array | bool = False,
        strict: bool = False,
    ) -> None:
        self._box, self.names, self.dim, self.bounded = box, box.names, box.dim, box.bounded
        self.constraints, self.integers = constraints, np.full(self.dim, integers)
        self.lower = np.where(integers, np.ceil(box.lower) + 0.0, box.lower)
        self.upper = np.where(integers, np.floor(box.upper), box.upper)
        require(
            (self.lower <= self.upper).all(),
            "A coordinate in problem.integers has no whole number within its bounds. Widen them.",
        )
        self.levels: MutableMapping[int, Values] = dict(levels)
        if constraints is not None:
            free = ~np.isin(np.arange(self.dim), list(levels)) & ~self.integers
            self.lower, self.upper = constraints.narrowed(self.lower, self.upper, free)
        self._cut()
        self.thin = any(piece.thin for piece in self.slices)
        if self._slanted:  # a tight box makes a good basis and wastes no probes
            extents = np.array([piece.extent() for piece in self.slices])
            low, high = extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
            flat = high - low <= FLAT * self.sides[self.moving]
            self.lower[self.moving], self.upper[self.moving] = low, np.where(flat, low, high)
            self._cut()
        self.curved = bool(self._curved.any())
        self._strict = constraints if strict or self.curved else None
        if self._strict is not None:  # whether a region is refused must not depend on the seed
            trials = self._drawn(TRIALS if self.curved else ANCHORS, np.random.default_rng(0))
            if not (inside := self._strict.met(trials, 0)).any():
                inside = self._strict.met(trials := self._restored(trials), 0)
            if not inside.any():
                raise Empty
            self._anchors = trials[inside][:ANCHORS]

    def _cut(self) -> None:
        for axis in np.flatnonzero(self.lower == self.upper):
            self.levels[int(axis)] = self.lower[axis, None]
        self.sides = widths(self)
        self.moving = np.setdiff1d(np.flatnonzero(~self.integers), list(self.levels)).astype(int)
        self.slices: list[Polytope] = []
        self.tied: list[int] = []
        self.keys, self._slanted, self._curved = mesh_of([]), False, np.zeros(0, bool)
        if (constraints := self.constraints) is None:
            return
        tied = [axis for axis in sorted(self.levels) if constraints.rows[:, axis].any()]
        few = math.prod(len(self.levels[axis]) for axis in tied) <= MOST_SLICES
        sliced = ~constraints.rows[:, self.integers].any(axis=1) & few & (len(self.moving) > 0)
        self._slanted, self._curved = bool(sliced.any()), ~constraints.linear
        self._curved[constraints.linear] = ~sliced
        if not len(self.moving):
            return
        self.tied, keys = tied if self._slanted else [], []
        ranges = self.lower[self.moving], self.upper[self.moving]
        rows, equal = constraints.rows[sliced], constraints.equal[sliced]
        for key in mesh_of([self.levels[axis] for axis in self.tied]):
            limits = constraints.limits[sliced] - rows[:, self.tied] @ key
            try:
                self.slices.append(Polytope(*ranges, rows[:, self.moving], limits, equal))
            except Empty:
                continue
            keys.append(key)
        if not keys:
            raise Empty
        self.keys = np.array(keys)

    @property
    def domain(self) -> Domain:
        """The region as algorithms see it: they can do more with a plain box."""
        cut = self.constraints is not None or self.integers.any()
        return self if cut or any(len(own) > 1 for own in self.levels.values()) else self._box

    def _by_slice(self, points: Points) -> Iterator[tuple[Values, Polytope, Array]]:
        """Each slice with the rows of the points that are nearest to it."""
        nearest = np.zeros(len(points), int)
        if len(self.slices) > 1:
            sides = self.sides[self.tied]
            nearest = squared_distances(points[:, self.tied] / sides, self.keys / sides).argmin(1)
        for index in np.unique(nearest) if self.slices else ():
            yield self.keys[index], self.slices[index], np.flatnonzero(nearest == index)

    def _snapped(self, points: Points) -> Points:
        """The nearest points but for the constraints."""
        inside = np.where(self.integers, np.round(points) + 0.0, points)
        inside = np.minimum(np.maximum(inside, self.lower), self.upper)
        for axis, own in self.levels.items():
            inside[:, axis] = own[np.searchsorted((own[1:] + own[:-1]) / 2, inside[:, axis])]
        return inside

    def project(self, points: Points) -> Points:
        inside = self._snapped(points)
        if (strict := self._strict) is None:
            return self._in_slices(inside, points)
        if (outside := ~strict.met(inside, 0)).any():
            wanted = self._in_slices(inside[outside], points[outside])
            moved = self._restored(wanted)
            if (lost := ~strict.met(moved, 0)).any():
                moved[lost] = self._from_anchors(strict, wanted[lost])
            inside[outside] = moved
        return inside

    def _in_slices(self, snapped: Points, points: Points) -> Points:
        for key, piece, rows in self._by_slice(snapped) if self._slanted else ():
            snapped[rows[:, None], self.tied] = key
            snapped[np.ix_(rows, self.moving)] = piece.project(points[rows][:, self.moving])
        return snapped

    def _restored(self, points: Points, held: Array | bool = False) -> Points:
        assert self.constraints is not None
        sides = self.sides * np.isin(np.arange(self.dim), self.moving)
        return self.constraints.restored(points, self.lower, self.upper, sides, held)

    def _from_anchors(self, constraints: Constraints, outer: Points) -> Points:
        """The last point in the region on the way from the nearest known one."""
        distances = squared_distances(outer / self.sides, self._anchors / self.sides)
        inner = self._anchors[distances.argmin(axis=1)]
        for _ in range(0 if constraints.equalities[self._curved].any() else BISECTIONS):
            middle = self._snapped(inner / 2 + outer / 2)
            inside = constraints.met(middle, 0)[:, None]
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return inner

    def _drawn(self, count: int, rng: np.random.Generator) -> Points:
        """Uniform but for the curved constraints. Each combination of levels is equally likely."""
        points = Box(self.lower - self.integers / 2, self.upper + self.integers / 2).sample(
            count, rng
        )
        for axis, levels in self.levels.items():
            points[:, axis] = rng.choice(levels, count)
        if self._slanted:
            points[:, self.tied] = self.keys[rng.integers(len(self.keys), size=count)]
            for _, piece, rows in self._by_slice(points):
                points[np.ix_(rows, self.moving)] = piece.sample(len(rows), rng)
        return self._snapped(points)

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        points = self._drawn(count, rng)
        if (strict := self._strict) is None:
            return points
        for _ in range(REJECTIONS * (self.curved and not strict.equalities[self._curved].any())):
            if (outside := ~strict.met(points)).any():
                points[outside] = self._drawn(int(outside.sum()), rng)
        return self.project(points)

    def _normals(self, points: Points) -> Array:
        """Of the curved walls, along the moving axes in the unit box; zero where not touched.

        An equality is two walls, so the shape is (m, 2k, moving).
        """
        if self.constraints is None or not self.curved:
            return np.zeros((len(points), 0, len(self.moving)))
        normals = (self.constraints.gradients(points) * self.sides)[:, :, self.moving]
        normals = np.where(np.isfinite(normals) & self._curved[:, None], normals, 0)
        slack = -self.constraints.values(points)[0]
        normals[~(slack <= TOUCHING * np.linalg.norm(normals, axis=2))] = 0
        return np.hstack([normals, -normals * self.constraints.equalities[:, None]])

    def _held(self, points: Points, slopes: Points) -> tuple[Array, Array]:
        """As h falls: projectors onto the free moves, and the curved walls' multipliers."""
        moving, normals = self.moving, self._normals(points)
        pulls = -(slopes * self.sides)[:, moving]
        projectors = np.empty((len(points), len(moving), len(moving)))
        multipliers = np.empty(normals.shape[:2])
        for _, piece, rows in self._by_slice(points):
            found = piece.faces(points[rows][:, moving], pulls[rows], normals[rows])
            projectors[rows], multipliers[rows] = found
        return projectors, multipliers

    def faces(self, points: Points, slopes: Points, width: Points) -> Array:
        """The moves that the constraints leave free as h falls, in the form of Walls.faces."""
        moving, projectors = self.moving, self._held(points, slopes)[0]
        spans = np.linalg.svd(projectors * (self.sides[moving] / width[:, moving])[:, :, None])[0]
        ranks = np.trace(projectors, axis1=1, axis2=2)[:, None, None]
        faces = np.zeros((len(points), self.dim, self.dim))
        faces[:, moving, : len(moving)] = spans * (np.arange(len(moving)) < ranks - 0.5)
        return faces

    def curvature(self, points: Points, slopes: Points) -> Array | float:
        """What curved walls add to the Hessian of h for a point that slides along them: Σλ·∇²g."""
        if self.constraints is None or not (self.curved and self.slices):
            return 0.0
        above, below = np.hsplit(self._held(points, slopes)[1], 2)
        hessians = np.nan_to_num(self.constraints.hessians(points), posinf=0, neginf=0)
        return np.asarray(np.einsum("mijk,mk->mij", hessians, above - below))

    def travel(self, points: Points, aims: Points) -> Points:
        """Towards the aims as far as the first flat wall that the points are not on already."""
        shares, ways = np.ones(len(points)), aims - points
        for _, piece, rows in self._by_slice(points):
            shares[rows] = piece.room(points[rows][:, self.moving], ways[rows][:, self.moving])
        aims = points + shares[:, None] * ways
        if self.curved:  # a wall that curves away is followed too
            normals = self._normals(points)[:, : len(self._curved)]
            ways = (ways / self.sides)[:, None, self.moving]
            sizes = np.linalg.norm(normals, axis=2) * np.linalg.norm(ways, axis=2)
            aims = self._restored(aims, np.abs(np.vecdot(normals, ways)) < TANGENT * sizes)
        return self.project(aims)

    @property
    def walls(self) -> Walls | None:
        return self if self.slices else None

    def moved(self, points: Points, steps: Points) -> Points:
        """The points after steps along the moving axes, given as shares of the sides."""
        moved = points.copy()
        moved[:, self.moving] += steps * self.sides[self.moving]
        return self.project(moved)


def clipped(domain: Domain, lower: Array, upper: Array) -> Domain:
    """The part of an unbounded domain, which has no constraints, between finite limits."""
    if domain.bounded:
        return domain
    box = Box(np.maximum(domain.lower, lower), np.minimum(domain.upper, upper), domain.names)
    return Region(box, {}, None, whole_axes(domain)).domain


def describe(region: Region, point: Values) -> str:
    """'dose = 0, time = 12', for messages."""
    return ", ".join(f"{n} = {value:.8g}" for n, value in zip(region.names, point, strict=True))
