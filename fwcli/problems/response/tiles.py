"""Incidents in tiles that lie together, so that each meets only the points within its reach."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.rounding import EPSILON

# Incidents per tile, at most: more outgrow the cache.
MOST_ROWS = 512
# A tile of more than so many reaches in radius is halved, if each half keeps so many incidents.
# Wide tiles look at pairs that are out of reach, and small ones cost more in Python than they save.
SPLITS = ((0.25, 64), (2.5, 12))
SIGNS = np.array([[-1], [1]])


@dataclass(frozen=True)
class Tile:
    """Incidents that lie together, and the box that holds them."""

    points: Points
    shares: Values
    centre: Points  # (1, dim)
    halves: Values

    @classmethod
    def cover(cls, points: Points, shares: Values, reach: float) -> Iterator[Tile]:
        """The points come in the order of a balanced tree, so each half lies together."""
        centre = (points.min(axis=0, keepdims=True) + points.max(axis=0)) / 2
        halves, count = np.abs(points - centre).max(axis=0) * (1 + 4 * EPSILON), len(points)
        radius = np.linalg.norm(halves)
        wide = any(radius > span * reach and count >= 2 * least for span, least in SPLITS)
        if count > MOST_ROWS or wide:
            for half in (slice(count // 2), slice(count // 2, count)):
                yield from cls.cover(points[half], shares[half], reach)
        else:
            yield cls(points, shares, centre, halves)

    def distances(self, points: Points) -> Array:
        """Shape (incidents, points)."""
        return scipy.spatial.distance.cdist(self.points, points)


def within(tiles: Sequence[Tile], points: Points, reach: float) -> list[Array]:
    """For each tile, the numbers of the points within reach of its box."""
    order = np.argsort(points[:, 0], kind="stable")
    axes, found = np.ascontiguousarray(points[order].T), []
    boxes = np.array([(tile.centre[0], tile.halves) for tile in tiles])
    ends = np.nextafter(boxes[:, 0, 0] + (boxes[:, 1, 0] + reach) * SIGNS, np.inf * SIGNS)
    for (centre, halves), first, last in zip(
        boxes[..., None], *axes[0].searchsorted(ends), strict=True
    ):
        if first == last:
            found.append(order[:0])
            continue
        beyond = np.abs(axes[:, first:last] - centre)
        beyond -= halves
        np.square(np.maximum(beyond, 0, out=beyond), out=beyond)
        found.append(order[first:last][beyond.sum(axis=0) <= reach**2])
    return found
