"""The uniform distribution on a region as weighted points, for the I criterion."""

from __future__ import annotations

import math

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.measure import Measure
from fwcli.formulas.bounds.sums import thresholds
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.model import Unprovable
from fwcli.problems.regions.candidates import Candidates
from fwcli.problems.regions.polytope import corner_shares
from fwcli.problems.regions.region import Region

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
# An average is known if a rule of one order more changes it by less than this share. The order
# is raised so many times at most.
AGREEMENT, RAISES = 1e-6, 4
# Thresholds nearer than this share of a range are one.
SAME_THRESHOLD = 1e-12


def uniform(basis: Basis, more: int = 0) -> Measure | None:
    """A Gauss rule, exact for polynomials; None where that would take too many points.

    For other models its order is raised by `more`.
    """
    region = basis.region
    if isinstance(region, Candidates):
        return Measure(region.points)
    if region.curved:
        return None
    return _on_slices(basis, more) if region.slices else _on_box(basis, more)


def mean_information(basis: Basis) -> tuple[Array, bool] | None:
    """That of the uniform distribution, and whether it is known: kinks can defeat a Gauss rule."""
    if (rule := uniform(basis)) is None:
        return None
    mean = basis.information(rule)
    if basis.model.degrees is not None or not len(basis.region.moving):
        return mean, True
    for more in range(1, RAISES + 1):
        if (rule := uniform(basis, more)) is None:
            break
        coarser, mean = mean, basis.information(rule)
        change, size = (np.linalg.norm(each, axis=(1, 2)) for each in (mean - coarser, mean))
        if (change <= AGREEMENT * size).all():
            return mean, True
    return mean, False


def _thresholds(basis: Basis) -> list[Values]:
    """By axis, where within its range a formula is known to jump or kink."""
    region, scenarios = basis.region, basis.model.scenarios
    try:
        formulas = [formula for row in basis.model.formulas() for formula in row]
    except Unprovable:
        formulas = []
    columns = dict(zip(scenarios.inputs, scenarios.values.T, strict=True))
    found = thresholds(formulas, region.names, columns)
    inside = (
        own[(low < own) & (own < high)]
        for own, low, high in zip(found, region.lower, region.upper, strict=True)
    )
    return [
        own[np.diff(own, prepend=-np.inf) > SAME_THRESHOLD * side]
        for own, side in zip(inside, region.sides, strict=True)
    ]


def _gauss(order: int, edges: Values, power: int = 0) -> tuple[Values, Values]:
    """The rule on each cell for the weight (1 − share of the cell)^power."""
    nodes, weights = scipy.special.roots_jacobi(order, power, 0)
    sides = np.diff(edges)[:, None]
    return (edges[:-1, None] + sides * (nodes + 1) / 2).ravel(), (sides * weights).ravel()


def _tensor(rules: list[tuple[Values, Values]]) -> tuple[Points, Values]:
    weights = mesh_of([weights / weights.sum() for _, weights in rules]).prod(axis=1)
    return mesh_of([nodes for nodes, _ in rules]), weights


def _on_box(basis: Basis, more: int) -> Measure | None:
    region, degrees = basis.region, basis.model.degrees
    room = USUAL_POINTS / math.prod(map(len, region.levels.values()))
    allowed = int(room ** (1 / max(len(region.moving), 1)))
    if degrees is None and allowed < LOWEST_ORDER:
        return None
    rules = []
    for axis, (nodes, cuts) in enumerate(zip(basis.survey.nodes, _thresholds(basis), strict=True)):
        if axis in region.levels:
            rules.append((nodes, np.ones(len(nodes))))
        elif degrees is not None:
            rules.append(_gauss(degrees[:, axis].max() + 1, nodes[[0, -1]]))
        elif allowed >= 3 * (len(nodes) - 1):
            order = min(CELL_ORDER, allowed // (len(nodes) - 1))
            rules.append(_gauss(order + more, np.union1d(nodes, cuts[: len(nodes)])))
        else:
            edges = np.union1d(nodes[[0, -1]], cuts[: allowed // LOWEST_ORDER - 1])
            rules.append(_gauss(min(HIGHEST_ORDER, allowed // (len(edges) - 1)) + more, edges))
    small = math.prod(len(nodes) for nodes, _ in rules) <= MOST_POINTS
    return Measure(*_tensor(rules)) if small else None


def _on_slices(basis: Basis, more: int) -> Measure | None:
    """Stroud's conical rule on each simplex. Each combination of levels counts the same."""
    region, degrees = basis.region, basis.model.degrees
    dim = max(piece.dim for piece in region.slices)
    if dim > MOST_DIMENSIONS:
        return None
    cells = [piece.simplices() for piece in region.slices]
    free = [axis for axis in region.levels if axis not in region.tied]
    count = sum(len(v) for _, v in cells) * math.prod(len(region.levels[a]) for a in free)
    if degrees is None:
        order = min(HIGHEST_ORDER, int((USUAL_POINTS / count) ** (1 / max(dim, 1)))) + more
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
