"""The rows, the loss where they move to, and the cost of the moves."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Box
from fwcli.problems.scalar import Scalar


@dataclass(frozen=True)
class Ball:
    """Of the table's columns the first `dim` move, and cost(z, x) = ‖(z − x)/scales‖^order."""

    loss: Scalar
    table: Points
    bounds: Box
    scales: Values
    radius: float
    order: int

    @property
    def dim(self) -> int:
        return self.bounds.dim

    @property
    def step(self) -> float:
        """The length of a usual move."""
        return self.radius or 1.0

    def heights(self, places: Array, rows: Array) -> Array:
        """The loss where these rows have moved. Places have shape (…, dim), and rows (…)."""
        return self.loss(self._arrays(places, rows))

    def slopes(self, places: Array, rows: Array) -> tuple[Array, Array]:
        arrays = self._arrays(places, rows)
        return self.loss.slopes(arrays, range(self.dim), self.bounds, self.scales * self.step)

    def _arrays(self, places: Array, rows: Array) -> list[Array]:
        return [*np.moveaxis(places, -1, 0), *(held[rows] for held in self.table.T[self.dim :])]

    def costs(self, places: Array, rows: Array) -> Array:
        # Column by column, since a short last axis is slow.
        squares: Any = sum(
            ((places[..., axis] - self.table[:, axis][rows]) / scale) ** 2
            for axis, scale in enumerate(self.scales)
        )
        return np.asarray(squares if self.order == 2 else np.sqrt(squares))

    def nets(self, price: float, places: Array, rows: Array) -> Array:
        return self.heights(places, rows) - price * self.costs(places, rows)

    def where(self, place: Values, row: int) -> str:
        return self.loss.where(np.append(place, self.table[row, self.dim :]))


def unit(ways: Array) -> Array:
    return ways / (np.linalg.norm(ways, axis=-1, keepdims=True) + 1e-300)
