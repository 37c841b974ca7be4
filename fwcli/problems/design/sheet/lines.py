"""The coordinate moves of an exchange."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Mapping, Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.problems.design.sheet.lattice import SLACK, Lattice

# On a lattice a run is also moved by these numbers of steps.
NUDGES = (-1, 1, -3, 3)
# A move stops within a hundredth of its length from a curved wall; the polish goes the rest.
BISECTIONS = 8


class Lines:
    """One factor goes to another node, or with `nudging` a few steps further.

    Where equalities tie it to others, those make up the difference. A move stops at a wall.
    One more move flips all two-level factors of a run, which acts as a flip of its intercept.
    """

    def __init__(
        self, lattice: Lattice, nodes: Mapping[int, Values], held: Sequence[int], nudging: bool
    ) -> None:
        self.lattice, self.held, dim = lattice, list(held), lattice.region.dim
        self._nodes = np.full((dim, max(map(len, nodes.values()), default=1)), np.inf)
        slots: list[tuple[int, Values, int, float]] = []
        for axis in nodes:
            values = np.unique(lattice.along(axis, nodes[axis]))
            self._nodes[axis, : len(values)] = values
            ways, sliding = self._ways(axis)
            slots += [(axis, way, index, 0.0) for way in ways for index in range(len(values) - 1)]
            if nudging and axis in lattice.steps:
                step = lattice.steps[axis]
                slots += [(axis, way, 0, n * step) for way in ways + sliding for n in NUDGES]
        self._plain = lattice.constraints is None and not any(slot[3] for slot in slots)
        pairs = [
            axis for axis in nodes if np.isfinite(self._nodes[axis]).sum() == 2 and axis not in held
        ]
        if self._plain and len(pairs) > 2:
            slots.append((pairs[0], np.isin(np.arange(dim), pairs) * 1.0, 0, 0.0))
        self.axes = np.array([slot[0] for slot in slots], int)
        self._ways_of = np.array([slot[1] for slot in slots]).reshape(-1, dim)
        self._indices = np.array([slot[2] for slot in slots], int)
        self._nudges = np.array([slot[3] for slot in slots])

    def __len__(self) -> int:
        return len(self.axes)

    def only(self, kept: Array) -> Lines:
        """Some of these moves."""
        some = copy.copy(self)
        some.axes, some._ways_of = self.axes[kept], self._ways_of[kept]
        some._indices, some._nudges = self._indices[kept], self._nudges[kept]
        return some

    def _ways(self, axis: int) -> tuple[list[Values], list[Values]]:
        """Directions with a unit part along this axis: that keep the equalities, and a wall too."""
        region, constraints = self.lattice.region, self.lattice.constraints
        units = np.eye(region.dim)
        if constraints is None:
            return [units[axis]], []
        partners = [a for a in region.moving if a != axis and a not in self.held]
        tied = constraints.rows[constraints.equal]
        spread = units[axis].copy()
        spread[partners] = -np.linalg.pinv(tied[:, partners]) @ tied[:, axis]
        ways: dict[bool, list[Values]] = {True: [spread], False: []}
        for (row, equal), other in itertools.product(
            zip(constraints.rows, constraints.equal, strict=True), partners
        ):
            if row[axis] and row[other] and (other > axis or axis in [*region.levels, *self.held]):
                ways[bool(equal)].append(units[axis] - units[other] * row[axis] / row[other])

        def kept(found: list[Values]) -> list[Values]:
            return [w for w in found if (abs(tied @ w) <= SLACK * abs(tied) @ abs(w)).all()]

        return kept(ways[True]), kept(ways[False])

    def around(self, points: Points) -> tuple[Array, Array]:
        """Where each move takes each point, shape (m, moves, dim), and whether it can be made."""
        lattice, slots = self.lattice, np.arange(len(self))
        nearest = np.abs(points[:, :, None] - self._nodes).argmin(axis=2)
        goals = self._nodes[self.axes, self._indices + (self._indices >= nearest[:, self.axes])]
        near = np.repeat(points[:, None], len(self), axis=1)
        if self._plain:
            near[:, slots, self.axes] = goals
            if len(pairs := np.flatnonzero(self._ways_of[-1])) > 1:
                near[:, -1, pairs] = self._nodes[pairs, 1 - nearest[:, pairs]]
            return near, lattice.allowed(near)
        here = points[:, self.axes]
        lengths = self._clipped(points, np.where(self._nudges, self._nudges, goals - here))
        moved = lattice.snapped(near + lengths[..., None] * self._ways_of)
        distant = np.abs(moved - near) > SLACK * np.minimum(lattice.region.sides, np.abs(near))
        moved = np.where(distant, moved, near)
        return moved, distant[:, slots, self.axes] & lattice.allowed(moved)

    def _clipped(self, points: Points, lengths: Array) -> Array:
        lattice, constraints = self.lattice, self.lattice.constraints
        if constraints is None:
            return lengths
        units, walled = np.eye(lattice.region.dim), ~constraints.equal
        walls = np.vstack([constraints.rows[walled], units, -units])
        limits = np.concatenate([constraints.limits[walled], lattice.upper, -lattice.lower])
        room = np.maximum(limits - points @ walls.T, 0)[:, None]
        rates = self._ways_of @ walls.T
        rates[np.abs(rates) <= SLACK * np.abs(self._ways_of) @ np.abs(walls.T)] = 0
        used = lengths[..., None] * rates
        shares = np.divide(room, used, out=np.ones(used.shape), where=used > room).min(axis=2)
        if lattice.region.curved:
            shares *= self._within_curves(points, (lengths * shares)[..., None] * self._ways_of)
        steps = np.array([lattice.steps.get(axis, 0) for axis in self.axes])
        lengths = lengths * shares
        whole = np.trunc(lengths / np.where(steps, steps, 1) * (1 + SLACK)) * steps
        return np.where((steps > 0) & (shares < 1), whole, lengths)

    def _within_curves(self, points: Points, moves: Array) -> Array:
        """The share of each move that curved walls allow, by bisection."""
        starts = points[:, None]
        shares = 1.0 * self.lattice.allowed(starts + moves)
        for halving in range(1, BISECTIONS if not shares.all() else 0):
            further = np.minimum(shares + 0.5**halving, 1)
            shares = np.where(
                self.lattice.allowed(starts + further[..., None] * moves), further, shares
            )
        return shares
