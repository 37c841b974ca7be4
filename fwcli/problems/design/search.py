"""The peaks of a sensitivity function, which are the minima of h."""

from __future__ import annotations

import functools
import math

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, squared_distances
from fwcli.core.measure import Measure
from fwcli.engine.search.descent import dips, settle, some_atoms
from fwcli.problems.design.models.basis import Basis, heights
from fwcli.problems.design.scan import affordable, scan, scatter
from fwcli.problems.regions.candidates import Candidates, first_equal

# Climbs per search from each kind of start, beside so many for each regressor.
CLIMBS = 32
CLIMBS_PER_REGRESSOR = 8
# The best of a finite list crowd together, so this many are shared out among the atoms.
SHORTLIST = 4096
MOST_SWEEPS = 10
# With more moving axes than this, the survey is too coarse on a log scale, and every search makes
# this share of a full scan.
LOGARITHMIC_AXES = 2
LIGHT_SCAN = 1 / 32
# It also tries so many crossings of design points for each climb, up to this share of a scan.
CROSSINGS, CROSSING_SHARE = 16, 1 / 4
# Information that falls by such a factor within POLE_WIDTH of a peak is a pole. On the boundary
# the factor is larger, since a power such as x^0.05 falls steeply there.
POLE_WIDTH = 1e-7
POLE_FALL = 4.0
EDGE_POLE_FALL = 1e4


def climb(basis: Basis, root: Array, starts: Points) -> tuple[Points, Values]:
    """The distinct peaks above the starts, the highest first."""
    region, tops = basis.region, basis.heights(starts, root)
    if clock.expired():
        return starts[np.argsort(-tops)], np.sort(tops)[::-1]
    # A descent's precision goes by its depth, so h is measured from the highest start.
    level = float(tops.max())
    taylor = functools.partial(basis.taylor, root=root, level=level)
    points, depths = settle(taylor, starts, region, level, region.walls)
    return points, level - depths


def sweep(basis: Basis, root: Array, starts: Points) -> Points:
    """Coordinate ascent over the survey's nodes, which also changes levels."""
    points, tops = starts.copy(), basis.heights(starts, root)
    live = np.arange(len(points))
    for _ in range(MOST_SWEEPS):
        before = tops[live]
        for axis, nodes in enumerate(basis.survey.nodes):
            if clock.expired():
                return points
            trials, found = basis.along(root, points[live], axis, nodes)
            best = np.arange(len(live)), found.argmax(axis=1)
            better = found[best] > tops[live]
            points[live[better]], tops[live[better]] = trials[best][better], found[best][better]
        live = live[tops[live] > before * (1 + 1e-9)]
        if not len(live):
            break
    return points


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
    atoms = some_atoms(measure, most, rng)
    if isinstance(region, Candidates):
        rows = _shared_out(region, surveyed, atoms, basis.size)
        return region.points[rows], surveyed[rows]
    if clock.expired():
        return climb(basis, root, np.vstack([survey.points[surveyed.argmax()], atoms]))
    if survey.shape is None:
        best = survey.points[np.argsort(-surveyed)[:most]]
        starts = [sweep(basis, root, np.vstack([best, atoms, region.sample(most, rng)]))]
    else:
        starts = [survey.points[[*summits(basis, surveyed)[:most], surveyed.argmax()]]]
    if basis.model.degrees is None and len(region.moving) > LOGARITHMIC_AXES:
        starts.append(scan(basis, root, atoms, LIGHT_SCAN, rng)[:most])
    if len(region.moving) > LOGARITHMIC_AXES and not survey.resolving:
        starts.append(_crossed(basis, root, measure.atoms, most, rng))
    return climb(basis, root, np.vstack([*starts, atoms]))


def _crossed(
    basis: Basis, root: Array, points: Points, count: int, rng: np.random.Generator
) -> Points:
    """The highest of new points that take a few coordinates from one and the rest from another.

    A near-optimal sensitivity is nearly symmetric, so it has hills at far more of these than the
    design uses, and too close together for a coarse lattice.
    """
    size = min(CROSSINGS * count, int(affordable(basis, points, rng) * CROSSING_SHARE))
    own, other = points[rng.integers(len(points), size=(2, size))]
    trials = np.where(rng.random(own.shape) < 2 / own.shape[1], other, own)
    both = np.vstack([points, basis.region.project(trials)])
    fresh = both[len(points) :][(first_equal(both) == np.arange(len(both)))[len(points) :]]
    return fresh[np.argsort(-basis.heights(fresh, root))[:count]]


def scour(basis: Basis, root: Array, known: Points, rng: np.random.Generator) -> Points:
    """Starts for a much harder search than `peaks`, given the design's points and known peaks."""
    region, most = basis.region, most_climbs(basis)
    starts = [scan(basis, root, known, 1.0, rng)[: 2 * most], region.sample(2 * CLIMBS, rng)]
    if len(region.moving) > 1 or basis.survey.shape is None:
        scattered = scatter(basis, root, known, rng)[:most]
        if basis.survey.shape is None:
            scattered = sweep(basis, root, np.vstack([scattered, region.sample(2 * most, rng)]))
        starts += [scattered, _crossed(basis, root, known, 2 * most, rng)]
    return np.vstack(starts)


def summits(basis: Basis, surveyed: Values) -> Array:
    """The rows of the survey's lattice that are local maxima, the highest first."""
    survey = basis.survey
    assert survey.shape is not None
    rows = dips(-surveyed[: math.prod(survey.shape)].reshape(survey.shape), basis.region.moving)
    if not basis.region.slices:
        return rows
    # Projection piles many lattice points on one point of a wall.
    return rows[np.sort(np.unique(survey.points[rows], axis=0, return_index=True)[1])]


def _shared_out(region: Candidates, surveyed: Values, atoms: Points, count: int) -> Array:
    """The best few rows of all, and the best row near each atom."""
    rows = np.argpartition(-surveyed, min(SHORTLIST, len(surveyed) - 1))[:SHORTLIST]
    rows = rows[np.argsort(-surveyed[rows], kind="stable")]
    unit = [(points - region.lower) / region.sides for points in (region.points[rows], atoms)]
    first = np.unique(squared_distances(*unit).argmin(axis=1), return_index=True)[1]
    return rows[np.union1d(first, np.arange(min(count, len(rows))))]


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
