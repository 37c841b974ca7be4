"""A sum over many rows as a short, signed one, with a bounded error. docs/gap.md derives it."""

from __future__ import annotations

import functools

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Values, ranges
from fwcli.core.rounding import EPSILON
from fwcli.engine.rows.cells import Cells

# It bounds the Lebesgue constant of up to 20 Chebyshev nodes, and the sum of φ's coefficients.
LEBESGUE = 3.0
# The most that a row out of reach may have as its φ.
OUT_OF_REACH = 1e-25


class Summary:
    """In each cell, φ is replaced by its interpolant in the row's coordinates.

    The short sum is over the `nodes`, given by coordinate, and then the `raw` rows, which are in
    no cell. `remainder` bounds the interpolant's error. Cells go through the rows in `order`, if
    one is given. If there are `groups`, which begin at these cells, at most `in_reach` cells of
    each matter at any one point.
    """

    def __init__(
        self,
        cells: Cells,
        sizes: tuple[int, ...],
        remainder: float | Values,
        order: Array | None = None,
        groups: Array | None = None,
        in_reach: int | None = None,
    ) -> None:
        self.cells, self.sizes, self.order = cells, dict(enumerate(sizes)), order
        self.groups, self.in_reach = [0] if groups is None else groups, in_reach or len(cells)
        firsts = np.append(0, cells.ends)
        raw = ranges(firsts, np.append(cells.starts, len(cells.coordinates[0])) - firsts)
        self.raw = raw if order is None else order[raw]
        places, self.maps = zip(*map(_nodes, cells.middles, cells.halves, sizes), strict=True)
        grid = np.indices(sizes).reshape(len(sizes), -1)
        self.nodes = [along[:, index].ravel() for along, index in zip(places, grid, strict=True)]
        # A run's sum, the sum over runs, and the polynomials, which err by their degree squared.
        counts = cells.ends - cells.starts
        roundings = (
            np.minimum(counts, cells.run) / 2 + counts / cells.run + 2 * np.square(sizes).sum()
        )
        self.errors = remainder + EPSILON * roundings * LEBESGUE ** len(sizes)

    def of(self, coefficients: Values) -> tuple[Values, float]:
        """The short sum's coefficients, and a bound on its distance from the long one."""
        ordered = coefficients if self.order is None else coefficients[self.order]
        moments = self.cells.moments(ordered, self.sizes)
        moments = moments.reshape(len(moments), self.sizes[0], -1)
        signed = self.maps[0] @ moments
        signed = signed @ self.maps[1].mT if len(self.maps) > 1 else signed
        errors = self.errors * (masses := moments[:, 0, 0])
        if len(errors) > self.in_reach:
            most = self.in_reach * np.maximum.reduceat(errors, self.groups)
            near = np.minimum(np.add.reduceat(errors, self.groups), most)
            errors = np.append(near, OUT_OF_REACH * masses.sum())
        return np.concatenate([signed.ravel(), coefficients[self.raw]]), float(errors.sum())


def _nodes(middles: Values, halves: Values, size: int) -> tuple[Array, Array]:
    """Each cell's Chebyshev nodes, and the maps from its moments to the coefficients there."""
    nodes, to_weights = _lagrange(size)
    places = middles[:, None] + halves[:, None] * nodes
    if (np.spacing(np.abs(middles)) > 1e-14 * halves).any():  # as rounding has moved them
        moved = (places - middles[:, None]) / halves[:, None]
        to_weights = np.linalg.inv(chebyshev.chebvander(moved, size - 1)).mT
    return places, to_weights


@functools.cache
def _lagrange(size: int) -> tuple[Values, Array]:
    nodes = chebyshev.chebpts1(size)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, size - 1)).T
