"""A proved ceiling on the sensitivity d(x) over a region. docs/design.md gives the argument."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Array, Points, blocks, mesh_of
from fwcli.engine import bernstein
from fwcli.engine.chebyshev import EPSILON
from fwcli.engine.prover import Bound
from fwcli.problems.design.basis import Basis
from fwcli.problems.design.polynomial import PolynomialModel
from fwcli.problems.design.polytope import corner_shares
from fwcli.problems.design.region import Region

# Values of a polynomial sensitivity that a proof may start from: a fraction of a second's work.
MOST_VALUES = 1 << 21
# Beyond these, the first split alone would outlast the search, and so would a triangulation.
MOST_DIMENSIONS = 6
# A corner that linear constraints make is found to this share of the ranges.
CORNER_ERROR = 1e-14

LIMITS = {
    "time": "stop.seconds ran out before a proof ended",
    "cells": "a proof needs too many cells here",
    "budget": "a proof needs too many evaluations here",
}


class Proof(NamedTuple):
    ceiling: float  # infinite if there is no proof
    peaks: Points  # where d was seen above its known height
    obstacle: str = ""  # why there is none


class _Unprovable(Exception):
    pass


@dataclass(frozen=True)
class _Patches:
    """Images of the unit cube that cover part of the region, one for each combination of levels.

    On a box the cube's coordinates are the shares of the corners. On a simplex they collapse.
    """

    corners: Array  # (patches, dim + 1, coordinates); the last is the origin
    axes: list[int] | None = None  # of a box

    @property
    def dim(self) -> int:
        return self.corners.shape[1] - 1

    def at(self, corners: Array, cube: Array) -> Array:
        shares = cube if self.axes is not None else corner_shares(cube)[..., :-1]
        return corners[:, -1:] + shares @ (corners[:, :-1] - corners[:, -1:])


def prove(basis: Basis, root: Array, height: float, tolerance: float) -> Proof:
    """Bound ‖f(x)·root‖², which is known to reach this height, to about the tolerance."""
    ceiling, peaks = height, [basis.survey.points[:0]]
    try:
        for found in _bounds(basis, root, height, tolerance):
            ceiling = max(ceiling, found.upper)
            peaks.append(basis.region.project(found.peaks))
            if found.limit is not None:
                raise _Unprovable(LIMITS[found.limit])
    except _Unprovable as obstacle:
        return Proof(math.inf, np.concatenate(peaks), str(obstacle))
    return Proof(ceiling, np.concatenate(peaks))


def _bounds(basis: Basis, root: Array, height: float, tolerance: float) -> Iterator[Bound]:
    model, region = basis.model, basis.region
    if isinstance(model, PolynomialModel):
        # d is convex along a factor that enters linearly, so on a box its ends are enough.
        curved = [axis for axis in region.moving if model.degrees[:, axis].max() > 1]
        for patches in _cover(region, curved, MOST_DIMENSIONS, MOST_VALUES):
            yield _of_polynomial(model, basis.whitener[0], root[0], patches, height, tolerance)
    else:
        raise _Unprovable("a Python function cannot be bounded between the points tried")


def _cover(region: Region, curved: list[int], dimensions: int, most: int) -> Iterator[_Patches]:
    """At most about so many patches. On a box, only the `curved` axes vary within one."""
    varying = list(region.moving) if region.slices else curved
    if max((piece.dim for piece in region.slices), default=len(curved)) > dimensions:
        raise _Unprovable(f"a proof for this kind of model takes at most {dimensions} factors")
    fixed = [axis for axis in range(region.dim) if axis not in [*varying, *region.tied]]
    levels = [region.levels.get(axis, (region.lower[axis], region.upper[axis])) for axis in fixed]
    if math.prod(map(len, levels)) * max(len(region.slices), 1) > most:
        raise _Unprovable("the region has too many corners and levels for a proof")
    settings = mesh_of(list(map(np.array, levels)))

    def placed(shapes: Array) -> Array:
        corners = np.empty((len(shapes), len(settings), shapes.shape[1], region.dim))
        corners[..., varying], corners[..., fixed] = shapes[:, None], settings[:, None]
        return corners.reshape(-1, *corners.shape[2:])

    if not region.slices:
        ends = np.eye(len(curved) + 1, len(curved), dtype=bool)
        box = np.where(ends, region.upper[curved], region.lower[curved])
        yield _Patches(placed(box[None]), curved)
    for key, piece in zip(region.keys, region.slices, strict=False):
        corners = placed(piece.simplices(thinnest=0)[0])
        corners[..., region.tied] = key
        yield _Patches(corners)


def _of_polynomial(
    model: PolynomialModel,
    whitener: Array,
    root: Array,
    patches: _Patches,
    height: float,
    tolerance: float,
) -> Bound:
    region, orders = model.region, model.degrees
    if patches.axes is None:
        degrees = [2 * max(int(orders[:, region.moving].sum(axis=1).max()), 1)] * patches.dim
    else:
        degrees = (2 * orders[:, patches.axes].max(axis=0)).tolist()
    shape = (len(patches.corners), *(degree + 1 for degree in degrees))
    if math.prod(shape) > MOST_VALUES:
        raise _Unprovable("the polynomial has too many coefficients for a proof")
    cube = mesh_of(list(map(bernstein.nodes, degrees)))
    # Nodes are placed in coded units, which keep their digits on a range such as [1e6, 1e6 + 2].
    corners, series = model.coded(patches.corners), model.coefficients @ whitener @ root
    values = np.empty((len(corners), len(cube)))
    for some in blocks(len(corners), len(cube) * len(series)):
        for part in blocks(len(cube), len(series)):
            coded = patches.at(corners[some], cube[part])
            projected = model.products(coded.reshape(-1, region.dim)) @ series
            values[some, part] = np.einsum("mr,mr->m", projected, projected).reshape(len(coded), -1)
    # No Chebyshev product exceeds 1, and by Markov's inequality no slope exceeds its steepness.
    steepness, top = np.square(orders).sum(axis=1), float(values.max())
    off = EPSILON * _length((len(series) / 2 + (2 + patches.dim) * steepness) @ np.abs(series))
    error = off * (2 * math.sqrt(top) + off) + EPSILON * series.shape[1] * top
    found = bernstein.bound(values.reshape(shape), error, height, tolerance)
    # The series and the corners are rounded too, which makes d another polynomial nearby.
    sizes = np.abs(model.coefficients) @ np.abs(whitener) @ np.abs(root)
    apart = EPSILON * (len(root) + 1) * _length(sizes.sum(axis=0))
    if patches.axes is None:
        apart += 2 * _corner_error(region) * _length(steepness @ np.abs(series))
    peaks = patches.at(patches.corners[found.peaks[:, 0].astype(int)], found.peaks[:, None, 1:])
    return Bound((math.sqrt(found.upper) + apart) ** 2, peaks[:, 0], found.limit)


def _corner_error(region: Region) -> float:
    """As a share of the ranges."""
    far = np.maximum(np.abs(region.lower), np.abs(region.upper)) / region.sides
    return CORNER_ERROR + EPSILON * float(far[region.moving].max())


def _length(vector: Array) -> float:
    return float(np.linalg.norm(vector))
