"""A region that is a finite list of points."""

from __future__ import annotations

import functools
from collections import UserDict
from collections.abc import Sequence
from typing import Any

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box, Domain
from fwcli.problems.regions.polytope import Empty
from fwcli.problems.regions.region import Region

# A search tree of more candidates than this is built only if it must be: a million take seconds.
TREE_ROWS = 10_000
# An odd multiplier with well-mixed bits: 2⁶⁴ over the golden ratio.
SCRAMBLER = np.uint64(0x9E3779B97F4A7C15)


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
        if not len(points):
            raise Empty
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
            rows = np.flatnonzero(np.isin(self._keys, _keys(points), kind="sort"))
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
    # By sorting, since the lookup table of NumPy 2.0 overflows on keys above 2⁶³.
    rows = np.flatnonzero(np.isin(keys, ordered[1:][ordered[1:] == ordered[:-1]], kind="sort"))
    _, leaders, group = np.unique(keys[rows], return_index=True, return_inverse=True)
    if not (points[rows[leaders][group]] == points[rows]).all():
        _, leaders, group = np.unique(points[rows], axis=0, return_index=True, return_inverse=True)
    first[rows] = rows[leaders][group.ravel()]
    return first
