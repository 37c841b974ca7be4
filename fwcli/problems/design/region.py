"""Where experiments can be run: ranges, fixed levels and linear constraints, or a finite list."""

from __future__ import annotations

import functools
import math
from collections import UserDict
from collections.abc import Iterator, Mapping, MutableMapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, mesh_of, squared_distances
from fwcli.core.domain import Box, Domain, widths
from fwcli.core.errors import InputError, require
from fwcli.core.expansion import Walls
from fwcli.engine.polytope import FLAT, Empty, Polytope

# Each combination of the levels that constraints mention costs a few linear programmes.
MOST_SLICES = 512
# A search tree of more candidates than this is built only if it must be: a million take seconds.
TREE_ROWS = 10_000
# An odd multiplier with well-mixed bits: 2⁶⁴ over the golden ratio.
SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)
# A range that a constraint leaves less than this share of is narrowed before anything else.
NARROW = 1e-3
NO_ROOM = "No point meets all the ranges, levels and constraints. Loosen one of them."


@dataclass(frozen=True)
class Constraints:
    """rows·x ≤ limits, with equality where `equal` is set."""

    rows: Array
    limits: Values
    equal: Array

    def met(self, points: Points) -> Array:
        excess = points @ self.rows.T - self.limits
        allowed = FLAT * (np.abs(points) @ np.abs(self.rows.T) + np.abs(self.limits))
        return np.asarray((np.where(self.equal, np.abs(excess), excess) <= allowed).all(axis=1))

    def narrowed(self, lower: Values, upper: Values, free: Array) -> tuple[Values, Values]:
        """Ranges that hold the same points, without the free ones' vast unused parts.

        A polytope is resolved in shares of its ranges, so x ≤ 5 in [0, 1e10] would seem flat.
        """
        rows = np.vstack([self.rows, -self.rows[self.equal]])
        limits = np.append(self.limits, -self.limits[self.equal])[:, None]
        others = 1 - np.eye(len(lower))
        for _ in lower:  # one narrowing may allow another
            least = np.minimum(rows * lower, rows * upper)
            divisors = np.where(rows == 0, np.inf, rows)
            ends = (limits - least @ others) / divisors
            doubts = FLAT * (np.abs(limits) + np.abs(least) @ others) / np.abs(divisors)
            (low, high), (inner_low, inner_high) = (
                (
                    np.maximum(lower, np.where(rows < 0, ends - doubt, -np.inf).max(axis=0)),
                    np.minimum(upper, np.where(rows > 0, ends + doubt, np.inf).min(axis=0)),
                )
                for doubt in (doubts, -doubts)
            )
            room = high - low
            chosen = free & (inner_low < inner_high) & (room < NARROW * (upper - lower))
            lower = np.where(chosen, np.maximum(lower, low - room), lower)
            upper = np.where(chosen, np.minimum(upper, high + room), upper)
        return lower, upper


class Region:
    """A box in which some factors take fixed levels only, cut by linear constraints.

    `moving` are the continuous axes. The constraints leave them one polytope, a slice, for each
    combination of levels on the `tied` axes, which are those that a constraint mentions.
    """

    bounded = True

    def __init__(
        self, box: Box, levels: Mapping[int, Values], constraints: Constraints | None = None
    ) -> None:
        self._box, self.names, self.dim = box, box.names, box.dim
        self.lower, self.upper = box.lower.copy(), box.upper.copy()
        self.levels: MutableMapping[int, Values] = dict(levels)
        self.slices: list[Polytope] = []
        if constraints is not None:
            free = ~np.isin(np.arange(self.dim), list(levels))
            self.lower, self.upper = constraints.narrowed(self.lower, self.upper, free)
        self._cut(constraints)
        self.thin = any(piece.thin for piece in self.slices)
        if self.slices:  # a tight box makes a good basis and wastes no probes
            extents = np.array([piece.extent() for piece in self.slices])
            low, high = extents[:, 0].min(axis=0), extents[:, 1].max(axis=0)
            flat = high - low <= FLAT * self.sides[self.moving]
            self.lower[self.moving], self.upper[self.moving] = low, np.where(flat, low, high)
            self._cut(constraints)

    def _cut(self, constraints: Constraints | None) -> None:
        for axis in np.flatnonzero(self.lower == self.upper):
            self.levels[int(axis)] = self.lower[axis, None]
        self.sides = widths(self)
        self.moving = np.array([a for a in range(self.dim) if a not in self.levels], dtype=int)
        self.tied = [a for a in sorted(self.levels) if constraints and constraints.rows[:, a].any()]
        self.slices, self.keys = [], mesh_of([])
        if constraints is None:
            return
        require(
            len(self.moving) and math.prod(len(self.levels[a]) for a in self.tied) <= MOST_SLICES,
            "The constraints leave no factor free to vary, or tie together too many levels. "
            "List the allowed points in a table, and set problem.candidates to it.",
        )
        ranges, keys = (self.lower[self.moving], self.upper[self.moving]), []
        for key in mesh_of([self.levels[axis] for axis in self.tied]):
            limits = constraints.limits - constraints.rows[:, self.tied] @ key
            rows = constraints.rows[:, self.moving]
            try:
                self.slices.append(Polytope(*ranges, rows, limits, constraints.equal))
            except Empty:
                continue
            keys.append(key)
        if not keys:
            raise InputError(NO_ROOM)
        self.keys = np.array(keys)

    @property
    def domain(self) -> Domain:
        """The region as algorithms see it: they can do more with a plain box."""
        plain = not self.slices and all(len(levels) == 1 for levels in self.levels.values())
        return self._box if plain else self

    def _by_slice(self, points: Points) -> Iterator[tuple[Values, Polytope, Array]]:
        """Each slice with the rows of the points that are nearest to it."""
        nearest = np.zeros(len(points), int)
        if len(self.slices) > 1:
            sides = self.sides[self.tied]
            nearest = squared_distances(points[:, self.tied] / sides, self.keys / sides).argmin(1)
        for index in np.unique(nearest) if self.slices else ():
            yield self.keys[index], self.slices[index], np.flatnonzero(nearest == index)

    def project(self, points: Points) -> Points:
        inside = np.minimum(np.maximum(points, self.lower), self.upper)
        for axis, levels in self.levels.items():
            inside[:, axis] = levels[
                np.searchsorted((levels[1:] + levels[:-1]) / 2, inside[:, axis])
            ]
        for key, piece, rows in self._by_slice(inside):
            inside[rows[:, None], self.tied] = key
            inside[np.ix_(rows, self.moving)] = piece.project(points[rows][:, self.moving])
        return inside

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Every allowed combination of levels is equally likely."""
        points = self.lower + (self.upper - self.lower) * rng.random((count, self.dim))
        for axis, levels in self.levels.items():
            points[:, axis] = rng.choice(levels, count)
        points[:, self.tied] = self.keys[rng.integers(len(self.keys), size=count)]
        for _, piece, rows in self._by_slice(points):
            points[np.ix_(rows, self.moving)] = piece.sample(len(rows), rng)
        return points

    def faces(self, points: Points, slopes: Points, width: Points) -> Array:
        """The moves that the constraints leave free as h falls, in the form of Walls.faces."""
        moving, sides = self.moving, self.sides[self.moving]
        projectors = np.empty((len(points), len(moving), len(moving)))
        for _, piece, rows in self._by_slice(points):
            projectors[rows] = piece.faces(
                points[rows][:, moving], -slopes[rows][:, moving] * sides
            )
        spans = np.linalg.svd(projectors * (sides / width[:, moving])[:, :, None])[0]
        ranks = np.trace(projectors, axis1=1, axis2=2)[:, None, None]
        faces = np.zeros((len(points), self.dim, self.dim))
        faces[:, moving, : len(moving)] = spans * (np.arange(len(moving)) < ranks - 0.5)
        return faces

    def travel(self, points: Points, aims: Points) -> Points:
        """Towards the aims as far as the first wall that the points are not on already."""
        shares, ways = np.ones(len(points)), aims - points
        for _, piece, rows in self._by_slice(points):
            shares[rows] = piece.room(points[rows][:, self.moving], ways[rows][:, self.moving])
        return self.project(points + shares[:, None] * ways)

    @property
    def walls(self) -> Walls | None:
        return self if self.slices else None

    def moved(self, points: Points, steps: Points) -> Points:
        """The points after steps along the moving axes, given as shares of the sides."""
        moved = points.copy()
        moved[:, self.moving] += steps * self.sides[self.moving]
        return self.project(moved)


class _Distinct(UserDict[int, Values]):
    """Each column's distinct values, found when first wanted: a long table seldom needs them."""

    @functools.cached_property
    def _found(self) -> dict[int, Values]:
        return {axis: np.unique(column) for axis, column in self.data.items()}

    def __getitem__(self, axis: int) -> Values:
        return self._found[axis]


class Candidates(Region):
    """A finite list of distinct points. Nothing moves."""

    def __init__(self, points: Points, names: Sequence[str]) -> None:
        require(len(points), NO_ROOM)
        super().__init__(Box.around(points, names), dict(enumerate(points.T)))
        self.points, self.levels = points, _Distinct(enumerate(points.T))

    @property
    def domain(self) -> Domain:
        return self

    @functools.cached_property
    def _tree(self) -> Any:
        return scipy.spatial.KDTree((self.points - self.lower) / self.sides)

    @functools.cached_property
    def _keys(self) -> Values:
        return _keys(self.points)

    def nearest(self, points: Points, count: int = 1) -> Array:
        """The row of the candidate nearest to each point, or the rows of several."""
        if count == 1 and len(self.points) > TREE_ROWS and "_tree" not in vars(self):
            rows = np.flatnonzero(np.isin(self._keys, _keys(points)))
            first = first_equal(np.vstack([self.points[rows], points]))[len(rows) :]
            if (first < len(rows)).all():  # they are candidates themselves, as they mostly are
                return rows[first]
        return self._tree.query((points - self.lower) / self.sides, count)[1]

    def project(self, points: Points) -> Points:
        return self.points[self.nearest(points)]

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        return self.points[rng.integers(len(self.points), size=count)]


def _keys(points: Points) -> Values:
    """A number for each point: the same for equal points, and seldom for others."""
    keys = np.zeros(len(points), np.uint64)
    for column in points.T:
        keys += (column + 0.0).view(np.uint64)  # adding 0 makes −0 into 0
        keys ^= keys >> 32
        keys *= SCRAMBLER
    return keys


def first_equal(points: Points) -> Array:
    """For each point, the first row that equals it. Only rows that share a key are compared."""
    keys, first = _keys(points), np.arange(len(points))
    ordered = np.sort(keys)
    rows = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]]))
    _, leaders, group = np.unique(keys[rows], return_index=True, return_inverse=True)
    if not (points[rows[leaders][group]] == points[rows]).all():
        _, leaders, group = np.unique(points[rows], axis=0, return_index=True, return_inverse=True)
    first[rows] = rows[leaders][group.ravel()]
    return first


def describe(region: Region, point: Values) -> str:
    """'dose = 0, time = 12', for messages."""
    return ", ".join(f"{n} = {value:.8g}" for n, value in zip(region.names, point, strict=True))
