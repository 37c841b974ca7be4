"""The rows of a sheet: which are given, which share a block, and what that does to information."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Values, run_starts


@dataclass(frozen=True)
class Layout:
    """The information is XᵀV⁻¹X.

    Random blocks have V = I + ratio·ZZᵀ. Fixed blocks have effects that average to zero over the
    runs, so the intercept keeps its meaning, and orthogonal blocks cost nothing. Either way
    V⁻¹ ⪯ I.
    """

    counts: Array  # the runs that a row stands for; more than one only without blocks
    given: Array  # whether the row is an existing run
    block: Array | None = None  # rising from 0
    ratio: float | None = None  # None for fixed blocks

    @functools.cached_property
    def free(self) -> Array:
        return np.flatnonzero(~self.given)

    @functools.cached_property
    def starts(self) -> Array:
        assert self.block is not None
        return run_starts(self.block)

    @functools.cached_property
    def _shrinkage(self) -> Values:
        """For each row, the share of its block's total that V⁻¹ takes from it."""
        assert self.block is not None
        sizes = np.bincount(self.block)[self.block]
        return 1 / sizes if self.ratio is None else self.ratio / (1 + self.ratio * sizes)

    @property
    def shared(self) -> float:
        """The entry of V⁻¹ between runs of different blocks."""
        return 1 / len(self.given) if self.block is not None and self.ratio is None else 0.0

    @functools.cached_property
    def own(self) -> Values:
        """The diagonal of V⁻¹."""
        return 1.0 * self.counts if self.block is None else 1 - self._shrinkage + self.shared

    def totals(self, rows: Array, axis: int) -> Array:
        """For each row along this axis, the sum over its block."""
        assert self.block is not None
        return np.add.reduceat(rows, self.starts, axis=axis).take(self.block, axis=axis)

    def weighed(self, rows: Array) -> Array:
        """V⁻¹X, for X of shape (…, rows, responses, p)."""
        if self.block is None:
            return rows * self.own[:, None, None]
        within = rows - self._shrinkage[:, None, None] * self.totals(rows, -3)
        return within + self.shared * rows.sum(axis=-3, keepdims=True)

    def information(self, rows: Array, weighed: Array | None = None) -> Array:
        flat = (*rows.shape[:-3], -1, rows.shape[-1])
        weighed = self.weighed(rows) if weighed is None else weighed
        return rows.reshape(flat).mT @ weighed.reshape(flat)
