"""Cells of like rows, and the Chebyshev moments of any weights on them.

The steps of such a pass are so short that threads would only queue for Python's lock.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Values, ranges

# Rows summed at once. Their polynomials stay in the cache, and the rounding error grows with them.
RUN = 16_384
# A cell of so many rows is worth a run of its own, in which the sums are products of matrices.
LARGE = 1024
# Up to so many rows, their polynomials are kept from one iteration to the next.
FEW_ROWS = 16_384


class Cells:
    """Stretches of rows, each with a box in one or two coordinates of the rows.

    `middles` and `halves` have shape (coordinates, cells). Rows between cells are left out.
    """

    def __init__(
        self,
        starts: Array,
        ends: Array,
        coordinates: Sequence[Values],
        middles: Array,
        halves: Array,
        run: int = RUN,
    ) -> None:
        self.starts, self.ends, self.coordinates = starts, ends, coordinates
        self.middles, self.halves, self.run = middles, halves, run
        self._rates = 1 / np.where(halves > 0, halves, 1)
        self._tables: dict[tuple[int, int], tuple[Array, Array, Array]] = {}

    def __len__(self) -> int:
        return len(self.starts)

    @functools.cached_property
    def _runs(self) -> list[tuple[slice, slice, Array]]:
        """Rows that are summed together, their cells, and how many of them each cell has."""
        starts, ends = self.starts, self.ends
        large = ends - starts >= LARGE
        leads = np.append(True, large[1:] | large[:-1] | (starts[1:] > ends[:-1]))
        runs: list[tuple[int, int]] = []
        for first, last in zip(starts[leads], ends[np.roll(leads, -1)], strict=True):
            count = -((first - last) // self.run)
            runs += itertools.pairwise(first + (last - first) * np.arange(count + 1) // count)
        found = []
        for low, high in runs:
            cells = slice(ends.searchsorted(low, "right"), starts.searchsorted(high))
            counts = np.minimum(ends[cells], high) - np.maximum(starts[cells], low)
            found.append((slice(low, high), cells, counts))
        return found

    def _places(
        self, axis: int, rows: slice | Array, cells: slice, counts: Array, out: Values | None = None
    ) -> Values:
        middle, rate = self.middles[axis, cells], self._rates[axis, cells]
        if len(counts) > 1:
            middle, rate = middle.repeat(counts), rate.repeat(counts)
        places = np.subtract(self.coordinates[axis][rows], middle, out=out)
        return np.multiply(places, rate, out=places)

    def _table(self, axis: int, size: int) -> tuple[Array, Array, Array]:
        """The rows in cells, where each cell begins among them, and their polynomials."""
        if (axis, size) not in self._tables:
            rows = ranges(self.starts, counts := self.ends - self.starts)
            table = np.ones((size, len(rows)))
            _fill(table, self._places(axis, rows, slice(None), counts, table[1]))
            self._tables[axis, size] = rows, np.cumsum(counts) - counts, table
        return self._tables[axis, size]

    def moments(self, weights: Values, sizes: dict[int, int]) -> Array:
        """Σ weight·T_j(u)·T_k(v) in each cell, with the box as [−1, 1]; shape (cells, *sizes).

        `sizes` has the number of degrees for each of one or two coordinates. Along one, far fewer
        polynomials are formed: T_(j + p·k) = 2·T_j·T_k(T_p) − T_|j − p·k|.
        """
        (axis, size), *other = sizes.items()
        if not other and len(weights) <= FEW_ROWS:
            inside, firsts, table = self._table(axis, size)
            return np.add.reduceat(table * weights[inside], firsts, axis=1).T
        stride = size if other else math.isqrt(size) + 1
        shape = stride, other[0][1] if other else -(-size // stride)
        found: Array = np.zeros((len(self), *shape))
        lefts, rights = (np.ones((count + 1, min(self.run, len(weights)))) for count in shape)
        for run in self._runs:
            rows, cells, counts = run
            left = lefts[: stride + (not other), : rows.stop - rows.start]
            right = rights[: shape[1], : left.shape[1]]
            _fill(left, self._places(axis, *run, out=left[1]))
            across = self._places(other[0][0], *run) if other else left[stride]
            left, right[0] = left[:stride], weights[rows]
            np.multiply(across, right[0], out=right[1:2])
            _fill(right, across)
            if len(counts) > 1:
                firsts = np.cumsum(counts) - counts
                for degree, row in enumerate(right):
                    found[cells, :, degree] += np.add.reduceat(left * row, firsts, axis=1).T
            else:
                found[cells] += left @ right.T if other else np.vecdot(left[:, None], right)
        if other:
            return found
        found = found.mT.reshape(len(self), -1)
        for first in range(stride, size, stride):
            higher = found[:, first + 1 : first + stride]
            higher[:] = 2 * higher - found[:, first - 1 : first - stride : -1]
        return found[:, :size]


def _fill(table: Array, unit: Values) -> None:
    """Chebyshev's recurrence, from the first two rows."""
    twice = 2 * unit
    for before, last, row in zip(table, table[1:], table[2:], strict=False):
        np.multiply(last, twice, out=row)
        row -= before
