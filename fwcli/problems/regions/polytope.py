"""A box cut by linear constraints."""

from __future__ import annotations

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.errors import InputError
from fwcli.core.rounding import EPSILON

# In the unit box: a point no further out than this is inside, one this near a wall is on it, and
# a set this thin is flat.
ROUNDING = 50 * EPSILON
ON_WALL = 1e-12
FLAT = 1e-9
# A wall this near holds a point that is pulled into it.
TOUCHING = 100 * ON_WALL
# Corners are found to so many digits; two that agree in them are one.
CORNER_DIGITS = 13
# Walls whose normals have a smaller Gram determinant are too nearly dependent to solve with.
ASKEW = 1e-3
# Hit-and-run steps per dimension; by then a chain has forgotten its start.
MIXING = 20


class Empty(InputError):
    def __init__(self, *_: object) -> None:
        super().__init__(
            "No point meets all the ranges, levels and constraints, so the region is empty. "
            "Loosen one of them."
        )


def corner_shares(cube: Array) -> Array:
    """The unit cube collapsed onto a simplex: each point as shares of its corners."""
    ones = np.ones((*cube.shape[:-1], 1))
    return np.append(cube, ones, axis=-1) * np.append(ones, np.cumprod(1 - cube, axis=-1), axis=-1)


class Polytope:
    """The x in [lower, upper] with rows·x ≤ limits, and equality where `equal` is set.

    Inside, a point is its coordinates t on the affine hull, x = lower + sides·(origin + basis·t),
    and the set is walls·t ≤ heights with unit normals.
    """

    def __init__(
        self, lower: Values, upper: Values, rows: Array, limits: Values, equal: Array
    ) -> None:
        self.lower, self.upper, self.sides = lower, upper, upper - lower
        dim = len(lower)
        lengths = np.linalg.norm(rows * self.sides, axis=1)
        lengths[lengths == 0] = 1
        normals = np.vstack([rows * self.sides / lengths[:, None], np.eye(dim), -np.eye(dim)])
        offsets = np.concatenate([(limits - rows @ lower) / lengths, np.ones(dim), np.zeros(dim)])
        equal = np.concatenate([equal, np.zeros(2 * dim, bool)])
        while (pinned := self._settle(normals, offsets, equal)).size:
            equal[pinned] = True
        # Whether it was taken as flat though its walls lie further apart than rounding explains.
        far = (np.maximum(np.abs(lower), np.abs(upper)) / self.sides).max()
        misses = np.abs(offsets - normals @ self.origin)[equal]
        self.thin = bool(misses.max(initial=0) > 10 * ROUNDING * far)

    def _settle(self, normals: Array, offsets: Values, equal: Array) -> Array:
        """Find the hull and the centre. Returns inequalities that can only hold as equalities."""
        self.basis = scipy.linalg.null_space(np.vstack([normals[equal], 0 * self.sides]), FLAT)
        self.origin = np.linalg.pinv(normals[equal], FLAT) @ offsets[equal]
        walls, heights = normals @ self.basis, offsets - normals @ self.origin
        lengths = np.linalg.norm(walls, axis=1)
        real = lengths > FLAT
        if (heights[~real] < -FLAT).any() or (heights[equal] > FLAT).any():
            raise Empty
        self.walls, self.heights = walls[real] / lengths[real, None], heights[real] / lengths[real]
        self.dim = self.basis.shape[1]
        self.centre = np.zeros(self.dim)
        if not self.dim:
            return np.empty(0, int)
        cost = np.append(self.centre, -1)  # the largest ball inside
        ball = self._programme(cost, np.column_stack([self.walls, np.ones(real.sum())]))
        self.centre, radius = ball.x[:-1], ball.x[-1]
        if radius < -FLAT:
            raise Empty
        return np.flatnonzero(real)[(ball.ineqlin.marginals < -FLAT) & (radius <= FLAT)]

    def _programme(self, cost: Values, walls: Array) -> scipy.optimize.OptimizeResult:
        clock.check()
        return scipy.optimize.linprog(cost, walls, self.heights, bounds=(None, None))

    def _inner(self, points: Points) -> Points:
        return ((points - self.lower) / self.sides - self.origin) @ self.basis

    def _outer(self, inner: Points) -> Points:
        unit = self.origin + inner @ self.basis.T
        inside = self.lower + self.sides * unit
        return np.where(
            unit < ON_WALL, self.lower, np.where(unit > 1 - ON_WALL, self.upper, inside)
        )

    def extent(self) -> tuple[Values, Values]:
        """The bounding box."""
        aims = np.vstack([self.basis, -self.basis]) if self.dim else self.basis[:0]
        ends = self._outer(
            np.array([self.centre, *(self._programme(a, self.walls).x for a in aims)])
        )
        return ends.min(axis=0), ends.max(axis=0)

    def project(self, points: Points) -> Points:
        """The nearest points: most at once, the rest by Lawson and Hanson's least distance."""
        inner = self._inner(points)
        excess = inner @ self.walls.T - self.heights
        worst = excess.max(axis=1, initial=0)
        off_hull = np.abs(self.origin + inner @ self.basis.T - (points - self.lower) / self.sides)
        outside = (worst > ROUNDING) | (off_hull.max(axis=1) > ROUNDING)
        system = np.vstack([-self.walls.T, self.heights])
        last = np.eye(self.dim + 1)[-1]
        for row in self._pressed(inner, np.flatnonzero(worst > ROUNDING)):
            clock.check()
            system[-1] = excess[row] / worst[row]
            residual = system @ scipy.optimize.nnls(system, last)[0] - last
            inner[row] -= worst[row] * residual[:-1] / residual[-1]
        kept = np.clip(points, self.lower, self.upper)
        return np.where(outside[:, None], self._outer(inner), kept)

    def _pressed(self, inner: Points, rows: Array) -> Array:
        """Move these rows onto one wall after another, each time the one most broken.

        Returns the rows for which that gave no nearest point, and leaves them as they were.
        """
        start = moved = inner[rows]
        held, failed = np.empty((len(rows), 0), int), [rows[:0]]
        while len(rows) and held.shape[1] < self.dim:
            held = np.column_stack([held, (moved @ self.walls.T - self.heights).argmax(axis=1)])
            walls = self.walls[held]
            gram = walls @ walls.mT
            sound = np.linalg.det(gram) > ASKEW
            gram[~sound] = np.eye(held.shape[1])
            pushes = np.linalg.solve(gram, walls @ start[..., None] - self.heights[held, None])
            moved = start - (walls.mT @ pushes)[..., 0]
            sound &= (pushes >= 0).all(axis=(1, 2))
            inside = (moved @ self.walls.T - self.heights).max(axis=1) <= ROUNDING
            inner[rows[sound & inside]] = moved[sound & inside]
            failed.append(rows[~sound])
            rows, start, moved, held = (a[sound & ~inside] for a in (rows, start, moved, held))
        return np.concatenate([*failed, rows])

    def room(self, points: Points, ways: Points) -> Values:
        """The share of each way that lies before the first wall that its point is not touching."""
        slack = self.heights - self._inner(points) @ self.walls.T
        rates = ways / self.sides @ self.basis @ self.walls.T
        return 1 / (rates / np.where(slack < TOUCHING, np.inf, slack)).max(axis=1, initial=1.0)

    def faces(self, points: Points, pulls: Points, normals: Array) -> tuple[Array, Array]:
        """Projectors onto the directions left free by the walls that each point is pulled into.

        `normals` are those of further walls that each point touches, or zero; their multipliers
        are returned too. All are in the coordinates of the unit box.
        """
        touching = self._inner(points) @ self.walls.T - self.heights > -TOUCHING
        walls = np.hstack([self.walls * touching[:, :, None], normals @ self.basis])
        lengths, pulls = np.linalg.norm(walls, axis=2), pulls @ self.basis
        multipliers = np.zeros(lengths.shape)
        for row in np.flatnonzero(lengths.any(axis=1)):
            (near,) = lengths[row].nonzero()
            walls[row, near] /= lengths[row, near, None]
            pushes = scipy.optimize.nnls(walls[row, near].T, pulls[row])[0]
            multipliers[row, near] = pushes / lengths[row, near]
        held = walls * (multipliers > 0)[:, :, None]
        free = np.eye(self.dim) - np.linalg.pinv(held, FLAT) @ held
        return self.basis @ free @ self.basis.T, multipliers[:, len(self.walls) :]

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        """Nearly uniform points, each the end of its own hit-and-run chain."""
        inner = np.tile(self.centre, (count, 1))
        for _ in range(MIXING * self.dim):
            direction = rng.standard_normal(inner.shape)
            rates = (
                direction @ self.walls.T / np.maximum(self.heights - inner @ self.walls.T, 1e-30)
            )
            back, ahead = 1 / rates.min(axis=1), 1 / rates.max(axis=1)
            inner += rng.uniform(back, ahead)[:, None] * direction
        return self._outer(inner)

    def simplices(self) -> tuple[Array, Values]:
        """A triangulation: corners of shape (count, dim + 1, coordinates), and volumes."""
        inner = self._triangulation()
        volumes = np.abs(np.linalg.det(inner[:, 1:] - inner[:, :1]))
        solid = volumes > FLAT * volumes.max()
        return self._outer(inner[solid]), volumes[solid]

    def covering(self) -> Array:
        """The corners of simplices that leave nothing out, for they reach past their rounding."""
        far = np.maximum(np.abs(self.lower), np.abs(self.upper)) / self.sides
        inradius = (self.heights - self.walls @ self.centre).min(initial=1.0)
        margin = (10.0**-CORNER_DIGITS + np.spacing(far.max())) / inradius
        inner = self._triangulation()
        if len(inner) > 1:  # joggling leaves flat ones, which add nothing but ridges
            thickness = np.linalg.svd(inner[:, 1:] - inner[:, :1], compute_uv=False)[:, -1]
            inner = inner[thickness > ROUNDING]
        return self._outer(self.centre + (1 + margin) * (inner - self.centre))

    def _triangulation(self) -> Array:
        if self.dim > 1:
            spaces = np.column_stack([self.walls, -self.heights])
            found = scipy.spatial.HalfspaceIntersection(spaces, self.centre).intersections
            vertices = found[np.unique(found.round(CORNER_DIGITS), axis=0, return_index=True)[1]]
            if len(vertices) == self.dim + 1:
                inner = vertices[None]
            else:  # joggled, because Qhull's own cells overlap where many vertices share a sphere
                facets = vertices[scipy.spatial.ConvexHull(vertices, qhull_options="QJ").simplices]
                inner = np.concatenate([facets, np.tile(self.centre, (len(facets), 1, 1))], axis=1)
        elif self.dim == 1:
            ends = self.heights * self.walls[:, 0]
            rising = self.walls[:, 0] > 0
            inner = np.array([[[ends[~rising].max()], [ends[rising].min()]]])
        else:
            inner = np.zeros((1, 1, 0))
        return inner
