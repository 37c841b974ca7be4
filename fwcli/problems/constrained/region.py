"""The part of a box where formulas allow atoms, and where some coordinates are whole numbers."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Array, Points, squared_distances
from fwcli.core.domain import Box, Domain, widths
from fwcli.core.errors import require, unknown
from fwcli.formulas import Expression, Program, add, call, parse, relations

LABEL = "problem.region"
# Points are put inside a wall by this share of its terms, so that the user's own test of it, which
# rounds otherwise, passes too. An equality holds to within the second share.
MARGIN, THICKNESS = 4e-15, 1e-12
# Newton's method reaches a smooth wall in a few steps; bisection serves where it does not.
NEWTON_STEPS, BISECTIONS = 12, 50
# Random points from which the first ones in the region are sought, and how many of those are kept.
TRIALS, ANCHORS = 4096, 256
# Batches of the box's points that a sample draws before it settles for projected ones.
REJECTIONS = 30


def domain_of(
    box: Box, region: str | Sequence[str] | None, integers: Sequence[str] | None
) -> Domain:
    """The box itself if the settings `region` and `integers` leave all of it."""
    texts = [region] if isinstance(region, str) else list(region or ())
    for name in integers or ():
        if name not in box.names:
            raise unknown("coordinate in problem.integers:", name, box.names)
    if not texts and not integers:
        return box
    require(box.bounded or not texts, f"{LABEL} needs finite problem.bounds around it. Give them.")
    walls = []
    for first, sign, second in (found for text in texts for found in relations(text, LABEL)):
        left, right = (parse(side, box.names, LABEL) for side in (first, second))
        walls.append((right - left if sign == ">=" else left - right, sign == "=="))
    return Region(box, np.isin(box.names, list(integers or ())), walls)


class Region:
    """`walls` are formulas that must be at most zero, or if marked, zero."""

    def __init__(self, box: Box, integers: Array, walls: Sequence[tuple[Expression, bool]]) -> None:
        self.integers, self.walls, self.names, self.dim = integers, walls, box.names, box.dim
        self.lower = np.where(integers, np.ceil(box.lower), box.lower) + 0.0
        self.upper = np.where(integers, np.floor(box.upper), box.upper)
        require(
            (self.lower <= self.upper).all(),
            "A coordinate in problem.integers has no whole number within its bounds. Widen them.",
        )
        self.bounded = box.bounded
        self._wider = Box(self.lower - integers / 2, self.upper + integers / 2)
        if not walls:
            return
        heights = [wall for wall, _ in walls]
        sizes = [add(*(call("abs", term) for term in wall.parts("sum"))) for wall in heights]
        self._level = np.array([equality for _, equality in walls])
        self._heights = Program(heights + sizes, self.names)
        self._slopes = Program([w.diff(name) for w in heights for name in self.names], self.names)
        # Whether a region is refused must not depend on the seed.
        trials = self._snapped(self._wider.sample(TRIALS, np.random.default_rng(0)))
        if not (inside := self.holds(trials)).any():
            inside = self.holds(trials := self._onto_walls(trials))
        require(inside.any(), f"No point within the bounds was found in {LABEL}. Loosen it.")
        self._anchors = trials[inside][:ANCHORS]

    def holds(self, points: Points) -> Array:
        """Whether the walls allow each point."""
        heights, sizes = self._measured(points)
        excess = np.where(self._level, np.abs(heights) - THICKNESS * sizes, heights)
        return np.asarray((excess <= 0).all(axis=1))

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        points = self._snapped(self._wider.sample(count, rng))
        for _ in range(REJECTIONS if self.walls and not self._level.any() else 0):
            if (outside := ~self.holds(points)).any():
                points[outside] = self._snapped(self._wider.sample(int(outside.sum()), rng))
        return self.project(points)

    def project(self, points: Points) -> Points:
        points = self._snapped(points)
        if self.walls and (outside := ~self.holds(points)).any():
            wanted = points[outside]
            moved = self._onto_walls(wanted)
            if (lost := ~self.holds(moved)).any():
                moved[lost] = self._from_anchors(wanted[lost])
            points[outside] = moved
        return points

    def _snapped(self, points: Points) -> Points:
        rounded = np.where(self.integers, np.round(points) + 0.0, points)
        return np.minimum(np.maximum(rounded, self.lower), self.upper)

    def _measured(self, points: Points) -> tuple[Array, Array]:
        table = self._heights(points.T)
        return table[:, : len(self.walls)], table[:, len(self.walls) :]

    def _onto_walls(self, points: Points) -> Points:
        """Shortest Newton steps onto every wall that a point has broken so far."""
        points, sides = points.copy(), widths(self)
        broken = np.tile(self._level, (len(points), 1))
        free = np.tile(~self.integers & (self.lower < self.upper), (len(points), 1))
        for _ in range(NEWTON_STEPS):
            heights, sizes = self._measured(points)
            misses = heights + np.where(self._level, 0, MARGIN * sizes)
            broken |= misses > 0
            slopes = self._slopes(points.T).reshape(len(points), -1, self.dim) * sides
            live = (broken & (np.abs(misses) > MARGIN / 2 * sizes)).any(axis=1)
            live &= np.isfinite(misses).all(axis=1) & np.isfinite(slopes).all(axis=(1, 2))
            if not live.any():
                break
            slopes = (slopes * broken[:, :, None] * free[:, None])[live]
            lengths = np.maximum(np.linalg.norm(slopes, axis=2, keepdims=True), 1e-150)
            steps = np.linalg.pinv(slopes / lengths) @ ((misses * broken)[live, :, None] / lengths)
            wanted = points[live] - steps[:, :, 0] * sides
            points[live] = self._snapped(wanted)
            free[live] &= points[live] == wanted
        return points

    def _from_anchors(self, points: Points) -> Points:
        """The last point in the region on the way from the nearest known one."""
        sides = widths(self)
        inner = self._anchors[squared_distances(points / sides, self._anchors / sides).argmin(1)]
        outer = points
        for _ in range(0 if self._level.any() else BISECTIONS):
            middle = self._snapped(inner / 2 + outer / 2)
            inside = self.holds(middle)[:, None]
            inner, outer = np.where(inside, middle, inner), np.where(inside, outer, middle)
        return inner


def clipped(domain: Domain, lower: Array, upper: Array) -> Domain:
    """The part of an unbounded domain, which has no walls, between finite limits."""
    if domain.bounded:
        return domain
    box = Box(np.maximum(domain.lower, lower), np.minimum(domain.upper, upper), domain.names)
    return Region(box, domain.integers, ()) if isinstance(domain, Region) else box
