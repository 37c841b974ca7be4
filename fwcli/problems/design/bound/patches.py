"""A region as images of the unit cube, which is what the provers work on."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, mesh_of
from fwcli.core.domain import Box
from fwcli.formulas import Expression, number, symbol
from fwcli.problems.design.models.model import Unprovable
from fwcli.problems.regions.polytope import corner_shares
from fwcli.problems.regions.region import Region


@dataclass(frozen=True)
class Patches:
    """Boxes, or simplices onto which the cube collapses, for each combination of levels."""

    corners: Array  # (patches, dim + 1, coordinates); of a box, the lowest comes last
    axes: list[int] | None = None  # along which a box extends

    @property
    def dim(self) -> int:
        return self.corners.shape[1] - 1

    def at(self, corners: Array, cube: Array) -> Array:
        """Points of the cube on the patches with these corners, which may be in other units."""
        shares = cube if self.axes is not None else corner_shares(cube)[..., :-1]
        return corners[:, -1:] + shares @ (corners[:, :-1] - corners[:, -1:])

    def chart(self, region: Region, corners: Points) -> tuple[Box, dict[str, Expression]]:
        """Coordinates for one patch, and each factor as a formula in them.

        A box keeps its factors, whose digits near zero the cube would lose. No name of the user's
        has a backquote.
        """
        point = list(map(number, corners[-1].tolist()))
        if self.axes is not None:
            names = [region.names[axis] for axis in self.axes]
            box = Box(region.lower[self.axes], region.upper[self.axes], names)
            factors = dict(zip(region.names, point, strict=True))
            return box, factors | {name: symbol(name) for name in names}
        names = [f"`{axis}" for axis in range(max(self.dim, 1))]
        for name, corner in reversed(list(zip(names, corners[:-1].tolist(), strict=False))):
            share, pairs = symbol(name), zip(corner, point, strict=True)
            point = [share * end + (1 - share) * rest for end, rest in pairs]
        box = Box([0] * len(names), [1] * len(names), names)
        return box, dict(zip(region.names, point, strict=True))


def cover(region: Region, curved: list[int], dimensions: int, most: int) -> list[Patches]:
    """On a box, only the `curved` axes vary within a patch; the others are at their ends."""
    if max((piece.dim for piece in region.slices), default=len(curved)) > dimensions:
        raise Unprovable(f"a proof for this kind of model takes at most {dimensions} factors")
    if region.curved:
        raise Unprovable("a proof takes only linear constraints")
    if region.thin:
        raise Unprovable("the region is so thin beside its ranges that it was taken as flat")
    varying = list(region.moving) if region.slices else curved
    fixed = [axis for axis in range(region.dim) if axis not in [*varying, *region.tied]]
    levels = [region.levels.get(a, np.array([region.lower[a], region.upper[a]])) for a in fixed]
    if math.prod(map(len, levels)) * max(len(region.slices), 1) > most:
        raise Unprovable("the region has too many corners and levels for a proof")
    settings = mesh_of(levels)

    def placed(shapes: Array, key: Array) -> Array:
        corners = np.empty((len(shapes), len(settings), shapes.shape[1], region.dim))
        corners[..., varying], corners[..., fixed] = shapes[:, None], settings[:, None]
        corners[..., region.tied] = key
        return corners.reshape(-1, *corners.shape[2:])

    if region.slices:
        pieces = zip(region.slices, region.keys, strict=True)
        return [Patches(placed(piece.covering(), key)) for piece, key in pieces]
    ends = np.eye(len(curved) + 1, len(curved), dtype=bool)
    box = np.where(ends, region.upper[curved], region.lower[curved])
    return [Patches(placed(box[None], region.keys[0]), curved)]
