"""The points at which a model is first looked at, and from which searches set out.

Designs are not tied to them.
"""

from __future__ import annotations

import copy
import functools
import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values, mesh_of
from fwcli.problems.design.models.model import Model, column_sizes
from fwcli.problems.regions.candidates import Candidates

# Nodes per axis by the number of moving axes: a few thousand points in all.
NODES = {1: 257, 2: 33, 3: 11, 4: 7}
FEWEST_NODES = 5
MOST_POINTS = 20_000
# Scattered points: beside a lattice, so that no regressor is aliased on it, and in place of one.
EXTRA = 64
SCATTERED = 4096
# Doses and times matter on a log scale, so nodes crowd towards the ends. Steps in decades:
DECADES = {1: 0.25, 2: 1.0, 3: 3.0}
DEEPEST = 9
# A cell is halved while a regressor changes across it by more than this share of its size.
ABRUPT = {1: 0.1, 2: 0.3}
ROUGHLY_ABRUPT = 0.7
HALVINGS = 30
# A long prior must not crowd out the lattice.
MOST_LANDMARKS = 16


class Survey:
    """`points`, and the model's `values` at them.

    `nodes` are values along each axis. If `shape` is not None, the first points are their lattice,
    projected into the region.
    """

    def __init__(self, model: Model) -> None:
        self._model, region = model, model.region
        self.shape: tuple[int, ...] | None = None
        if isinstance(region, Candidates):
            self.points = region.points
            self.values = model.values(self.points)
            return
        rng, count = np.random.default_rng(0), len(model.labels)
        extra = region.sample(EXTRA + 2 * count, rng)
        if math.prod(map(len, self.nodes)) <= MOST_POINTS:
            points, values = self._lattice()
        else:
            picks = [rng.choice(nodes, SCATTERED + 10 * count) for nodes in self.nodes]
            points = region.project(np.column_stack(picks))
            values = model.values(points)
        self.points = np.concatenate([points, extra])
        self.values = np.concatenate([values, model.values(extra)], axis=1)

    def thinned(self, spanning: Points) -> Survey:
        """Enough to put a model in a good basis, given points that span it, but not to search."""
        few = copy.copy(self)
        few.points = np.vstack([spanning, self.points[:: 1 + len(self.points) // EXTRA]])
        few.shape = None
        return few

    def of(self, model: Model) -> Survey:
        """The same points, for the model in other scenarios."""
        other = copy.copy(self)
        other._model, other.values = model, model.values(self.points)
        return other

    @functools.cached_property
    def nodes(self) -> list[Values]:
        levels, dim = self._model.region.levels, self._model.region.dim
        return [levels[axis] if axis in levels else self._nodes(axis) for axis in range(dim)]

    @property
    def resolving(self) -> bool:
        """Whether the lattice has several nodes to each hill of a polynomial sensitivity."""
        region, degrees = self._model.region, self._model.degrees
        if self.shape is None or degrees is None or region.slices:
            return isinstance(region, Candidates)
        highest = degrees.max(axis=0)
        return all(highest[a] <= 1 or self.shape[a] > 5 * highest[a] for a in region.moving)

    def _nodes(self, axis: int) -> Values:
        region, degrees = self._model.region, self._model.degrees
        moving = len(region.moving)
        count = NODES.get(moving, FEWEST_NODES)
        if degrees is not None:  # Chebyshev's nodes, four to each swing of the sensitivity
            degree = int(degrees[:, axis].max())
            count = max(count, (8 if moving <= 2 else 2) * degree + 1)
            count = 2 if degree <= 1 and not region.slices else count  # then it is convex
            shares = (1 + np.sin(np.linspace(-np.pi / 2, np.pi / 2, count))) / 2
        else:
            shares = np.linspace(0, 1, count)
            if moving in DECADES:
                ends = 10.0 ** -np.arange(2, DEEPEST + 0.1, DECADES[moving])
                shares = np.concatenate([shares, ends, 1 - ends])
        low, high = region.lower[axis], region.upper[axis]
        nodes = np.where(shares == 1, high, low + (high - low) * shares)
        return np.union1d(nodes, self.landmarks(axis) if moving in ABRUPT else [])

    def landmarks(self, axis: int) -> Values:
        """The parameters' values within the axis' range: a narrow feature may sit at one."""
        region, values = self._model.region, np.unique(self._model.scenarios.values)
        inside = values[(region.lower[axis] < values) & (values < region.upper[axis])]
        return inside[:: 1 + len(inside) // MOST_LANDMARKS]

    def _block(self, nodes: list[Values]) -> tuple[Array, Array]:
        points, shape = self._model.region.project(mesh_of(nodes)), tuple(map(len, nodes))
        values = self._model.values(points)
        return points.reshape(*shape, -1), values.reshape(len(values), *shape, *values.shape[2:])

    def _lattice(self) -> tuple[Points, Array]:
        points, values = self._block(self.nodes)
        moving, flat = self._model.region.moving, (len(values), -1, *values.shape[-2:])
        for _ in range(HALVINGS if self._model.degrees is None else 0):
            before = points.size
            sizes = np.expand_dims(column_sizes(values), tuple(range(1, points.ndim)))
            for axis in moving:
                nodes = self.nodes[axis]
                jumps = np.abs(np.diff(values / sizes, axis=axis + 1)).swapaxes(0, axis + 1)
                abrupt = jumps > ABRUPT.get(len(moving), ROUGHLY_ABRUPT)
                middles = (nodes[1:] + nodes[:-1]) / 2
                split = abrupt.reshape(len(jumps), -1).any(axis=1) & ~np.isin(middles, nodes)
                cells = np.flatnonzero(split)
                total = math.prod(map(len, self.nodes)) * (1 + len(cells) / len(nodes))
                if len(cells) and total <= MOST_POINTS:
                    slab = self._block(
                        [*self.nodes[:axis], middles[cells], *self.nodes[axis + 1 :]]
                    )
                    self.nodes[axis] = np.insert(nodes, cells + 1, middles[cells])
                    points = np.insert(points, cells + 1, slab[0], axis=axis)
                    values = np.insert(values, cells + 1, slab[1], axis=axis + 1)
            if points.size == before:
                break
        self.shape = points.shape[:-1]
        return points.reshape(-1, points.shape[-1]), values.reshape(flat)
