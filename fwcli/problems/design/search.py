"""The peaks of a sensitivity function, which are the minima of h."""

from __future__ import annotations

import functools
import math
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.engine.search import probes
from fwcli.engine.search.minima import (
    Cloud,
    Function,
    Mesh,
    Proposal,
    lowest_by_atom,
    minima,
    starts,
)
from fwcli.problems.design.models.basis import Basis, heights
from fwcli.problems.regions.candidates import Candidates

# Climbs per search from each kind of start, beside so many for each regressor.
CLIMBS = 32
CLIMBS_PER_REGRESSOR = 8
# The best of a finite list lie together, so this many are shared out among the atoms.
SHORTLIST = 4096
# With more moving axes than this, the survey is too coarse on a log scale, and every search makes
# this share of a full scan.
LOGARITHMIC_AXES = 2
LIGHT_SCAN = 1 / 32
# It also tries so many crossings of design points for each climb, up to this share of a scan.
CROSSINGS, CROSSING_SHARE = 16, 1 / 4
# Regressors computed in a full scan, which is about a tenth of a second, and its limits in points.
WORK, FEWEST_POINTS, MOST_POINTS = 1 << 22, 1 << 9, 1 << 18
# Bringing a point back inside linear constraints costs about as much as so many regressors.
PROJECTION_COST = 500
# A line has at least so many nodes; if need be, there are fewer lines.
FEWEST_NODES = 96
# The cost of a scan is judged around so many of its points.
PILOTS = 4
# Information that falls by such a factor within POLE_WIDTH of a peak is a pole. On the boundary
# the factor is larger, since a power such as x^0.05 falls steeply there.
POLE_WIDTH = 1e-7
POLE_FALL = 4.0
EDGE_POLE_FALL = 1e4


def _negated(basis: Basis, root: Array) -> Function:
    return Function(lambda points: -basis.heights(points, root), basis.region)


def climb(basis: Basis, root: Array, *proposals: Proposal) -> tuple[Points, Values]:
    """The distinct peaks above the proposals, and their heights, the highest first."""
    h = _negated(basis, root)
    points = starts(h, *proposals)
    tops = basis.heights(points, root)
    if clock.expired():
        return points[np.argsort(-tops)], np.sort(tops)[::-1]
    # A descent's precision goes by its depth, so h is measured from the highest start.
    level = float(tops.max())
    taylor = functools.partial(basis.taylor, root=root, level=level)
    points, depths = minima(replace(h, taylor=taylor, unit=level, walls=basis.region.walls), points)
    return points, level - depths


def most_climbs(basis: Basis) -> int:
    return CLIMBS + CLIMBS_PER_REGRESSOR * basis.size


def peaks(
    basis: Basis, root: Array, measure: Measure, rng: np.random.Generator
) -> tuple[Points, Values]:
    """Distinct local maxima and their heights, the highest first.

    On a finite region the first is the global maximum.
    """
    region, survey = basis.region, basis.survey
    surveyed = heights(basis.surveyed, root)
    most = most_climbs(basis)
    atoms = probes.some_atoms(measure, most, rng)
    if isinstance(region, Candidates):
        rows = np.argpartition(-surveyed, min(SHORTLIST, len(surveyed) - 1))[:SHORTLIST]
        unit = [(points - region.lower) / region.sides for points in (region.points[rows], atoms)]
        rows = rows[lowest_by_atom(unit[0], -surveyed[rows], unit[1], basis.size)]
        return region.points[rows], surveyed[rows]
    proposals: list[Proposal] = [survey.points[surveyed.argmax(), None], atoms]
    if clock.expired():
        return climb(basis, root, *proposals)
    if survey.shape is None:
        best = Cloud(survey.points, most, -surveyed)
        proposals.append(_swept(basis, root, best, atoms, region.sample(most, rng)))
    else:
        proposals.append(survey.points[summits(basis, surveyed)[:most]])
    if basis.model.degrees is None and len(region.moving) > LOGARITHMIC_AXES:
        proposals.append(_on_lines(basis, root, atoms, LIGHT_SCAN, most, rng))
    if len(region.moving) > LOGARITHMIC_AXES and not survey.resolving:
        proposals.append(_crossed(basis, measure.atoms, most, rng))
    return climb(basis, root, *proposals)


def scour(basis: Basis, root: Array, known: Points, rng: np.random.Generator) -> Points:
    """Starts for a much harder search than `peaks`, given the design's points and known peaks."""
    region, most = basis.region, most_climbs(basis)
    proposals: list[Proposal] = [
        _on_lines(basis, root, known, 1.0, 2 * most, rng),
        region.sample(2 * CLIMBS, rng),
    ]
    if len(region.moving) > 1 or basis.survey.shape is None:
        far: Proposal = Cloud(
            _scattered(basis, known[-1], _affordable(basis, known, rng), rng), most
        )
        if basis.survey.shape is None:
            far = _swept(basis, root, far, region.sample(2 * most, rng))
        proposals += [far, _crossed(basis, known, 2 * most, rng)]
    return starts(_negated(basis, root), *proposals)


def summits(basis: Basis, surveyed: Values) -> Array:
    """The rows of the survey's lattice that are local maxima, the highest first."""
    survey = basis.survey
    assert survey.shape is not None
    mesh = Mesh(survey.points, survey.shape, axes=basis.region.moving)
    return mesh.lowest(-surveyed[: math.prod(survey.shape)])


def _affordable(basis: Basis, like: Points, rng: np.random.Generator) -> int:
    """The points in a full scan, at the cost of a few drawn around some of these."""
    if basis.model.degrees is None:  # a polynomial costs the same everywhere
        some = rng.permutation(like)[:PILOTS]
        like = np.vstack([_scattered(basis, point, FEWEST_NODES, rng) for point in some])
    each = basis.width * basis.model.cost(like) + PROJECTION_COST * bool(basis.region.slices)
    return int(np.clip(WORK / each, FEWEST_POINTS, MOST_POINTS))


def _nodes(basis: Basis, count: int, rng: np.random.Generator, axis: int, points: Points) -> Array:
    if axis in basis.region.levels:
        return basis.region.levels[axis][None]
    nodes = probes.at_all_scales(basis.region, axis, points[:, axis, None], count, rng)
    return np.sort(np.hstack([nodes, np.tile(basis.survey.landmarks(axis), (len(points), 1))]))


def _scattered(basis: Basis, around: Values, count: int, rng: np.random.Generator) -> Points:
    nodes = [_nodes(basis, count, rng, axis, around[None])[0] for axis in range(len(around))]
    return probes.scattered(basis.region, nodes, count, rng)


def _on_lines(
    basis: Basis, root: Array, points: Points, share: float, most: int, rng: np.random.Generator
) -> Cloud:
    """The other peaks on lines through the points, for this share of a full scan's work."""
    moving = basis.region.moving
    each = share * _affordable(basis, points, rng) / max(len(moving), 1)
    lines = int(np.clip(each / FEWEST_NODES, 1, len(points)))
    nodes = functools.partial(_nodes, basis, max(int(each / lines), FEWEST_NODES), rng)
    through = {axis: rng.permutation(points)[:lines] for axis in moving}
    return probes.on_lines(_negated(basis, root), through, nodes, most)


def _swept(basis: Basis, root: Array, *proposals: Proposal) -> Points:
    h = _negated(basis, root)
    return probes.swept(h, starts(h, *proposals), lambda axis, _: basis.survey.nodes[axis])


def _crossed(basis: Basis, points: Points, most: int, rng: np.random.Generator) -> Cloud:
    count = min(CROSSINGS * most, int(_affordable(basis, points, rng) * CROSSING_SHARE))
    return Cloud(probes.crossed(basis.region, points, count, rng), most)


def refuse_poles(basis: Basis) -> None:
    """Refuse a model whose information has no maximum, such as 1/(x − 0.3) on [0, 1]."""
    region, rng = basis.region, np.random.default_rng(0)
    if basis.model.degrees is not None or not len(region.moving):
        return
    root = np.eye(basis.size) * np.sqrt(basis.shares)[:, None, None]
    points, tops = peaks(basis, root, Measure(basis.survey.points[:1]), rng)
    way = region.sample(1, rng)[:, region.moving] - points[:, region.moving]
    way *= POLE_WIDTH / np.abs(way / region.sides[region.moving]).max(axis=1, keepdims=True)
    sides = [region.moved(points, sign * way / region.sides[region.moving]) for sign in (1, -1)]
    ahead, behind = (basis.heights(side, root) for side in sides)
    walled = np.abs((sides[1] - points) / region.sides).max(axis=1) < POLE_WIDTH / 2
    limit = np.where(walled, EDGE_POLE_FALL * ahead, POLE_FALL * np.maximum(ahead, behind))
    for point in points[(tops > limit) & (tops > basis.size)][:1]:
        scenario = np.square(basis.features(point[None])).sum(axis=(1, 2, 3)).argmax()
        raise basis.model.undefined(point, int(scenario), "grows without bound")
