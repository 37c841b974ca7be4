"""The uniform distribution on a region as weighted points, for the I criterion."""

from __future__ import annotations

import math

import numpy as np
import scipy

from fwcli.core.arrays import Points, Values, mesh_of
from fwcli.core.measure import Measure
from fwcli.problems.design.basis import Basis
from fwcli.problems.design.polytope import corner_shares
from fwcli.problems.design.region import Candidates, Region

# Points in a rule for general formulas, and the most in an exact one for polynomials.
USUAL_POINTS = 1 << 15
MOST_POINTS = 1 << 19
# Gauss points per axis, and per cell of the survey: more gain nothing in doubles.
HIGHEST_ORDER = 64
CELL_ORDER = 6
# A rule of lower order than this is no better than sampling, for a general formula.
LOWEST_ORDER = 4
# Triangulating a polytope with many vertices takes too long in more dimensions.
MOST_DIMENSIONS = 8


def uniform(basis: Basis) -> Measure | None:
    """A Gauss rule, exact for polynomials; None where that would take too many points."""
    region = basis.region
    if isinstance(region, Candidates):
        return Measure(region.points)
    return _on_slices(basis) if region.slices else _on_box(basis)


def _gauss(order: int, edges: Values, power: int = 0) -> tuple[Values, Values]:
    """The rule on each cell for the weight (1 − share of the cell)^power."""
    nodes, weights = scipy.special.roots_jacobi(order, power, 0)
    sides = np.diff(edges)[:, None]
    return (edges[:-1, None] + sides * (nodes + 1) / 2).ravel(), (sides * weights).ravel()


def _tensor(rules: list[tuple[Values, Values]]) -> tuple[Points, Values]:
    weights = mesh_of([weights / weights.sum() for _, weights in rules]).prod(axis=1)
    return mesh_of([nodes for nodes, _ in rules]), weights


def _on_box(basis: Basis) -> Measure | None:
    region, degrees = basis.region, basis.model.degrees
    room = USUAL_POINTS / math.prod(map(len, region.levels.values()))
    allowed = int(room ** (1 / max(len(region.moving), 1)))
    if degrees is None and allowed < LOWEST_ORDER:
        return None
    rules = []
    for axis, nodes in enumerate(basis.survey.nodes):
        if axis in region.levels:
            rules.append((nodes, np.ones(len(nodes))))
        elif degrees is not None:
            rules.append(_gauss(degrees[:, axis].max() + 1, nodes[[0, -1]]))
        elif allowed >= 3 * (len(nodes) - 1):
            rules.append(_gauss(min(CELL_ORDER, allowed // (len(nodes) - 1)), nodes))
        else:
            rules.append(_gauss(min(HIGHEST_ORDER, allowed), nodes[[0, -1]]))
    small = math.prod(len(nodes) for nodes, _ in rules) <= MOST_POINTS
    return Measure(*_tensor(rules)) if small else None


def _on_slices(basis: Basis) -> Measure | None:
    """Stroud's conical rule on each simplex. Each combination of levels counts the same."""
    region, degrees = basis.region, basis.model.degrees
    dim = max(piece.dim for piece in region.slices)
    if dim > MOST_DIMENSIONS:
        return None
    cells = [piece.simplices() for piece in region.slices]
    free = [axis for axis in region.levels if axis not in region.tied]
    count = sum(len(v) for _, v in cells) * math.prod(len(region.levels[a]) for a in free)
    if degrees is None:
        order = min(HIGHEST_ORDER, int((USUAL_POINTS / count) ** (1 / max(dim, 1))))
    else:
        order = int(degrees[:, region.moving].sum(axis=1).max()) + 1
    if count * order**dim > MOST_POINTS or (degrees is None and order < LOWEST_ORDER):
        return None
    parts = [
        _on_cells(region, key, *cell, free, order)
        for key, cell in zip(region.keys, cells, strict=True)
    ]
    return Measure(*map(np.concatenate, zip(*parts, strict=True)))


def _on_cells(
    region: Region, key: Values, corners: Points, volumes: Values, free: list[int], order: int
) -> tuple[Points, Values]:
    dim = corners.shape[1] - 1
    cube, weights = _tensor([_gauss(order, np.arange(2.0), dim - 1 - k) for k in range(dim)])
    inside = (corner_shares(cube) @ corners).reshape(-1, len(region.moving))
    levels = mesh_of([region.levels[axis] for axis in free])
    points = np.empty((len(inside), len(levels), region.dim))
    points[:, :, region.moving] = inside[:, None]
    points[:, :, region.tied] = key
    points[:, :, free] = levels
    mass = np.outer(volumes / volumes.sum(), weights).ravel()
    return points.reshape(-1, region.dim), np.repeat(mass, len(levels))
