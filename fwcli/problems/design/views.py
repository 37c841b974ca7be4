"""The sensitivity plot. A design is optimal if this function peaks at its points, on the level."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.core.measure import Measure
from fwcli.core.view import Layer, View
from fwcli.problems.design.criteria.smooth import Local
from fwcli.problems.design.models.basis import Basis, heights
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.regions.candidates import Candidates
from fwcli.problems.regions.region import Region

# Enough to draw smoothly at the width of a page.
CURVE_POINTS = 401
MESH_SIDE = 81
PROFILE_POINTS = 41
OUTLINE_SIDE = 241
# More lines than colours, or more marks than pixels, show nothing.
MOST_LINES = 8
MOST_MARKS = 4000
MOST_PROFILED_ATOMS = 100
MOST_NAMED = 24
# A design with positive points this far apart in ratio is drawn on a log axis.
LOG_RATIO = 300.0

TITLE = "Sensitivity function"
HEIGHT = "sensitivity"


def sensitivity_view(basis: Basis, local: Local, measure: Measure, factors: Factors) -> View:
    region, picture = basis.region, _Picture(basis, local, measure, factors)
    varied = np.flatnonzero(region.lower < region.upper).tolist()
    moving, stepped = region.moving.tolist(), [a for a in varied if a in region.levels]
    if len(varied) == 3 and is_mixture(basis.survey.points[:, varied]):
        return picture.scatter(varied[1], varied[2], [region.names[axis] for axis in varied])
    if isinstance(region, Candidates):
        if len(varied) == 1:
            return picture.marks(varied[0])
        spread = len(varied) == 2 and all(len(region.levels[axis]) > 3 for axis in varied)
        return (
            picture.scatter(varied[0], varied[1])
            if spread and not factors.labels and picture.flat_rank(varied) == 2
            else picture.ranks()
        )
    lines = np.prod([len(region.levels[axis]) for axis in stepped])
    freedom = max((piece.dim for piece in region.slices), default=len(moving))
    if freedom == 1 and lines <= MOST_LINES:
        return picture.curves(moving[0], stepped)
    if freedom == 2 and not stepped and picture.flat_rank(moving[:2]) == 2:
        return picture.scatter(moving[0], moving[1]) if region.slices else picture.field(*moving)
    return picture.profiles(varied)


def worded_views(sensitivity: View, level: float, measure: Measure, factors: Factors) -> list[View]:
    """In place of the usual pictures of the atoms and of h, which would show words as numbers."""
    if not factors.labels:
        return []
    region = factors.region
    varied = np.flatnonzero(region.lower < region.upper).tolist()
    rows = np.sort(np.argsort(-measure.weights, kind="stable")[:MOST_NAMED])
    names = [", ".join(factors.shown(a, atom[a]) for a in varied) for atom in measure.atoms[rows]]
    stems = Layer("stems", np.arange(len(rows), dtype=float), measure.weights[rows])
    title = f"{len(measure):,} design points"
    title += f", the {MOST_NAMED} heaviest drawn" if len(measure) > MOST_NAMED else ""
    xlabel = ", ".join(region.names[axis] for axis in varied)
    atoms = View("atoms", title, xlabel, "weight", [stems], categories=names)
    if region.dim > 2:  # h is then drawn in rising order, with no coordinates
        return [atoms]
    layers = [replace(layer, y=level - layer.y) for layer in sensitivity.layers]
    layers = [replace(layer, label="") if layer.kind == "level" else layer for layer in layers]
    title = "Influence function"
    return [atoms, replace(sensitivity, name="influence", title=title, ylabel="h", layers=layers)]


def is_mixture(points: Points) -> bool:
    return bool((points >= 0).all() and np.allclose(points.sum(axis=1), 1))


def outline(region: Region, varied: list[int]) -> list[Layer]:
    """The edge that constraints give two factors, or three proportions, by marching squares."""
    if (constraints := region.constraints) is None or not set(varied) <= {*region.moving}:
        return []
    # The mesh reaches past the ranges, and has no node on them.
    shares, axes = np.linspace(-0.0107, 1.0107, OUTLINE_SIDE), varied[-2:]
    plane = region.lower[axes] + mesh_of([shares, shares]) * region.sides[axes]
    points = np.tile(region.lower, (len(plane), 1))
    points[:, axes] = plane
    points[:, varied[:-2]] = 1 - plane.sum(axis=1, keepdims=True)
    walls = np.nan_to_num(constraints.values(points)[0][:, ~constraints.equalities], nan=1.0)
    walls = np.hstack(
        [walls, (region.lower - points)[:, varied], (points - region.upper)[:, varied]]
    )
    excess = (walls / np.maximum(np.ptp(walls, axis=0), 1e-300)).max(axis=1)
    first = np.arange(len(plane)).reshape(OUTLINE_SIDE, -1)[:-1, :-1].reshape(-1, 1)
    here = first + [0, 1, OUTLINE_SIDE + 1, OUTLINE_SIDE]  # each cell's corners, in turn
    there = np.roll(here, -1, axis=1)
    crossed = (excess[here] > 0) != (excess[there] > 0)
    a, b = here[crossed], there[crossed]
    ends = plane[a] + (excess[a] / (excess[a] - excess[b]))[:, None] * (plane[b] - plane[a])
    strokes = np.insert(ends.reshape(-1, 2, 2), 2, np.nan, axis=1).reshape(-1, 2)
    return [Layer("line", strokes[:, 0], strokes[:, 1], label="edge of the region", colour="grey")][
        : len(strokes)
    ]


def _axis(region: Region, axis: int, count: int) -> Values:
    return np.linspace(region.lower[axis], region.upper[axis], count)


class _Picture:
    def __init__(self, basis: Basis, local: Local, measure: Measure, factors: Factors) -> None:
        self.basis, self.local, self.measure, self.factors = basis, local, measure, factors
        self.region, self.names = basis.region, basis.region.names

    def at(self, points: Points) -> Values:
        return self.basis.heights(points, self.local.root)

    def flat_rank(self, axes: list[int]) -> int:
        """The dimension that the region has when it is seen along these axes."""
        seen = ((self.basis.survey.points - self.region.lower) / self.region.sides)[:, axes]
        return int(np.linalg.matrix_rank(seen - seen[0], rtol=1e-9))

    def _graph(self, xlabel: str, layers: list[Layer], places: Array | None) -> View:
        level = np.array([self.local.level])
        layers = [*layers, Layer("level", np.zeros(1), level, label="maximum if optimal")]
        if places is not None:
            tops = self.at(self.measure.atoms)
            layers.append(Layer("points", places, tops, self.measure.weights, "design points"))
        return View("sensitivity", TITLE, xlabel, HEIGHT, layers)

    def _map(self, across: int, up: int, ground: Layer) -> View:
        atoms, title = self.measure.atoms, f"{TITLE} (at most {self.local.level:.4g} if optimal)"
        marks = Layer(
            "points", atoms[:, across], atoms[:, up], self.measure.weights, "design points"
        )
        return View("sensitivity", title, self.names[across], self.names[up], [ground, marks])

    def curves(self, axis: int, stepped: list[int]) -> View:
        """Along the one continuous direction, a line for each combination of levels."""
        region, places = self.region, self.measure.atoms[:, axis]
        nodes = np.union1d(_axis(region, axis, CURVE_POINTS), self.basis.survey.nodes[axis])
        positive = places[places > 0]
        log_x = region.lower[axis] >= 0 and region.upper[axis] > LOG_RATIO * positive.min(
            initial=np.inf
        )
        if log_x:
            low = max(region.lower[axis], positive.min() / 100)
            nodes, places = np.geomspace(low, region.upper[axis], CURVE_POINTS), places.clip(low)
        layers = []
        for levels in mesh_of([region.levels[a] for a in stepped]):
            points = np.tile(region.lower, (len(nodes) + len(places), 1))
            points[:, region.moving] = self.measure.atoms[0, region.moving]
            points[:, axis], points[:, stepped] = np.concatenate([nodes, places]), levels
            if len(region.moving) > 1:  # an equality ties the other factors to this one
                points = np.vstack([points, self.basis.survey.points])
            points = region.project(points)
            points = points[(points[:, stepped] == levels).all(axis=1)]
            points = points[np.argsort(points[:, axis])]
            label = ", ".join(map(self.factors.setting, stepped, levels))
            layers += [Layer("line", points[:, axis], self.at(points), label=label)][: len(points)]
        return replace(self._graph(self.names[axis], layers, places), log_x=bool(log_x))

    def field(self, across: int, up: int) -> View:
        x, y = _axis(self.region, across, MESH_SIDE), _axis(self.region, up, MESH_SIDE)
        points = np.tile(self.region.lower, (MESH_SIDE**2, 1))
        points[:, [up, across]] = mesh_of([y, x])
        tops = self.at(points).reshape(MESH_SIDE, MESH_SIDE)
        return self._map(across, up, Layer("field", x, y, tops, HEIGHT))

    def scatter(self, across: int, up: int, corners: list[str] | None = None) -> View:
        """Contours over a region that is not a rectangle."""
        region, points = self.region, self.basis.survey.points
        if len(region.moving):
            corner = region.slices[0].simplices()[0]
            side = max(2, int((2 * MOST_MARKS / len(corner)) ** 0.5))
            pairs = mesh_of([np.arange(side + 1.0)] * 2)
            shares = np.column_stack([pairs, side - pairs.sum(axis=1)]) / side
            inside = (shares[shares[:, 2] >= 0] @ corner).reshape(-1, len(region.moving))
            points = np.tile(region.lower, (len(inside), 1))
            points[:, region.moving] = inside
            points = region.project(points)
        unit = ((points - region.lower) / region.sides)[:, [across, up]]
        points = points[np.unique(unit.round(3), axis=0, return_index=True)[1]]
        points = points[np.random.default_rng(0).permutation(len(points))[: 2 * MOST_MARKS]]
        ground = Layer("mesh", points[:, across], points[:, up], self.at(points), HEIGHT)
        return replace(self._map(across, up, ground), corners=corners or ())

    def marks(self, axis: int) -> View:
        points = self.basis.survey.points
        points = points[np.argsort(points[:, axis])][:: 1 + len(points) // MOST_MARKS]
        stems = Layer("stems" if len(points) < 50 else "line", points[:, axis], self.at(points))
        labels = self.factors.labels.get(axis, ())
        graph = self._graph(self.names[axis], [stems], self.measure.atoms[:, axis])
        return replace(graph, categories=labels)

    def ranks(self) -> View:
        """Every candidate, in order of its sensitivity."""
        assert isinstance(self.region, Candidates)
        tops = heights(self.basis.surveyed, self.local.root)
        order = np.argsort(-tops, kind="stable")
        ranks = np.argsort(order) + 1.0
        shown = order[:: 1 + len(order) // MOST_MARKS]
        line = Layer("line", ranks[shown], tops[shown], label="candidates")
        places = ranks[self.region.nearest(self.measure.atoms)]
        return self._graph("candidates, by falling sensitivity", [line], places)

    def profiles(self, varied: list[int]) -> View:
        """For each factor, the highest value met on moving a design point along it."""
        region, layers = self.region, []
        atoms = self.measure.atoms[np.argsort(-self.measure.weights)[:MOST_PROFILED_ATOMS]]
        for axis in varied:
            nodes = region.levels.get(axis, _axis(region, axis, PROFILE_POINTS))
            trials, tops = self.basis.along(self.local.root, atoms, axis, nodes)
            reached = np.abs(trials[:, :, axis, None] - nodes).argmin(axis=2)
            profile = np.full(len(nodes), -np.inf)
            np.maximum.at(profile, reached, tops)
            coded = 2 * (nodes - region.lower[axis]) / region.sides[axis] - 1
            seen = np.isfinite(profile)
            label = self.names[axis] if len(varied) <= MOST_LINES else ""
            layer = Layer("line", coded[seen], profile[seen], label=label)
            layers.append(replace(layer, kind="points") if axis in region.levels else layer)
        graph = self._graph("factor, from its lowest (−1) to its highest (1)", layers, None)
        return replace(graph, title=f"{TITLE}: highest on lines through the design points")
