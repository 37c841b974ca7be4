"""The cost of the nearest point of a Poisson process, as an exact finite sum.

With b responders on average and a cost β that rises with distance up to a ceiling,

    J(μ) = ∫η(dy) [β(0) + ∫ exp(−b·μ(B(y, t))) dβ(t)].

Around each incident the atoms are sorted by distance; between two of them the exponential is
constant. Only atoms within reach are kept: beyond it, β is at its ceiling.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.problems.response.incidents import Incidents

# A tree beats sorting every distance when no incident has more than this share of atoms in reach.
SPARSE_SHARE = 0.25
# Incidents whose neighbours are counted to size a block of points.
CROWD_PROBES = 64


class Cost(Protocol):
    """β, a function of distance that never falls and equals `ceiling` from `reach` on."""

    @property
    def reach(self) -> float: ...

    @property
    def ceiling(self) -> float: ...

    def __call__(self, distances: Array) -> Array: ...

    def rate(self, distances: Array) -> Array:
        """β′ within reach. It must not rise with distance."""
        ...


class Coverage:
    """J as a function of the weights on fixed atoms."""

    def __init__(self, incidents: Incidents, cost: Cost, responders: float, atoms: Points) -> None:
        self.incidents, self.cost, self.responders = incidents, cost, responders
        self.count = len(atoms)
        distances, self.nearest = _neighbours(incidents.points, atoms, cost.reach)
        self.costs = cost(distances)  # (incidents, neighbours), rising along each row
        self.rises = np.diff(self.costs, axis=1, append=cost.ceiling)

    def vacancies(self, weights: Values) -> Array:
        """The chance that no responder stands at this neighbour or at a nearer one."""
        return np.exp(-np.cumsum((self.responders * weights)[self.nearest], axis=1))

    def tails(self, vacancies: Array) -> Array:
        """∫ exp(−b·μ(B(y, t))) dβ(t), from each neighbour outwards."""
        return np.cumsum((vacancies * self.rises)[:, ::-1], axis=1)[:, ::-1]

    def each(self, weights: Values) -> Values:
        """The expected cost of each incident."""
        return self.costs[:, 0] + np.einsum("ij,ij->i", self.vacancies(weights), self.rises)

    def value(self, weights: Values) -> float:
        return float(self.incidents.shares @ self.each(weights))

    def _shared_tails(self, weights: Values) -> Array:
        return self.incidents.shares[:, None] * self.tails(self.vacancies(weights))

    def slope(self, weights: Values) -> Values:
        tails = self._shared_tails(weights)
        return -self.responders * np.bincount(self.nearest.ravel(), tails.ravel(), self.count)

    def curvature(self, weights: Values) -> Array:
        """b² Σ_i η_i min(tail_ij, tail_il): two atoms overlap from the farther one outwards."""
        tails, count = self._shared_tails(weights), self.count
        if tails.shape[1] == count:
            dense = np.empty((count, len(tails)))
            np.put_along_axis(dense.T, self.nearest, tails, axis=1)
            sums, spatial = dense.sum(axis=1), scipy.spatial.distance
            apart = spatial.squareform(spatial.pdist(dense, "cityblock"))
            return self.responders**2 * (sums + sums[:, None] - apart) / 2
        half = np.zeros((count, count))
        for rank in range(tails.shape[1]):
            rows = np.flatnonzero(tails[:, rank])
            pairs = self.nearest[rows, rank, None], self.nearest[rows, : rank + 1]
            np.add.at(half, pairs, tails[rows, rank, None])
        return self.responders**2 * (half + half.T - np.diag(half.diagonal()))


class Potential:
    """h(x) = −b ∫η(dy) ∫_{t ≥ ‖x − y‖} exp(−b·μ(B(y, t))) dβ(t), less its mean under μ."""

    def __init__(self, coverage: Coverage, weights: Values) -> None:
        self.incidents, self.cost = coverage.incidents, coverage.cost
        self.level = coverage.slope(weights) @ weights
        scale = coverage.responders * self.incidents.shares[:, None]
        vacancies, ceiling = coverage.vacancies(weights), self.cost.ceiling
        # Row i, column j describes the costs just below knot j; the last knot is the ceiling.
        knots = np.pad(coverage.costs, ((0, 0), (0, 1)), constant_values=ceiling)
        self.rates = (scale * np.pad(vacancies, ((0, 0), (1, 0)), constant_values=1)).ravel()
        self.tails = (scale * np.pad(coverage.tails(vacancies), ((0, 0), (0, 1)))).ravel()
        self.knots = knots.ravel()
        # Rows laid end to end, so that one binary search serves them all.
        self.stride = 2 * ceiling or 1.0
        self.keys = (knots + self.stride * np.arange(len(knots))[:, None]).ravel()
        self.tree, self.crowd = None, len(self.incidents)  # crowd: incidents in reach of a point
        if self.cost.reach < SPARSE_SHARE * self.incidents.diameter:
            self.tree = tree = scipy.spatial.cKDTree(self.incidents.points)
            probes = self.incidents.points[:: 1 + self.crowd // CROWD_PROBES]
            self.crowd = int(
                tree.query_ball_point(probes, self.cost.reach, return_length=True).max()
            )

    def __call__(self, points: Points) -> Values:
        values = np.empty(len(points))
        for block, rows, columns, distances in self.pairs(points):
            tails = self.look_up(rows, distances)[0]
            values[block] = np.bincount(columns, tails, block.stop - block.start)
        return -values - self.level

    def pulls(self, points: Points) -> tuple[Values, Points, Values, Values]:
        """h, ∇h, and the stiffness and cusp of a bound on h that is exact at the points.

        Each term of h is concave in its distance, so h(x + s) is at most
        h + ∇h·s + ½·stiffness·‖s‖² + cusp·‖s‖. The cusp is zero except on an incident.
        """
        sums = np.zeros((3 + points.shape[1], len(points)))
        for block, rows, columns, distances in self.pairs(points):
            tails, rates = self.look_up(rows, distances)
            rates = rates * self.cost.rate(distances)
            springs = rates / np.where(distances > 0, distances, np.inf)
            offsets = points[block].T[:, columns] - self.incidents.points.T[:, rows]
            terms = tails, springs, rates * (distances == 0), *(springs * offsets)
            for total, term in zip(sums, terms, strict=True):
                total[block] = np.bincount(columns, term, block.stop - block.start)
        return -sums[0] - self.level, sums[3:].T, sums[1], sums[2]

    def look_up(self, rows: Array, distances: Values) -> tuple[Values, Values]:
        """Minus each incident's term of h at its distance, and the term's rate of change in β."""
        costs = self.cost(distances)
        knot = self.keys.searchsorted(costs + self.stride * rows)
        rates = self.rates[knot]
        return self.tails[knot] + rates * (self.knots[knot] - costs), rates

    def pairs(
        self, points: Points, margin: float = 0.0
    ) -> Iterator[tuple[slice, Array, Array, Values]]:
        """For each block of points: the incident, point and distance of each pair within reach."""
        places, reach = self.incidents.points, self.cost.reach + margin
        if self.tree is not None:
            widening = (reach / self.cost.reach) ** points.shape[1]
            for block in blocks(len(points), int(min(self.crowd * widening, len(places)))):
                tree = scipy.spatial.cKDTree(points[block])
                found = self.tree.sparse_distance_matrix(tree, reach, output_type="ndarray")
                yield block, found["i"], found["j"], found["v"]
            return
        for block in blocks(len(points), self.crowd):
            distances = scipy.spatial.distance.cdist(places, points[block])
            rows, columns = np.nonzero(distances <= reach)
            yield block, rows, columns, distances[rows, columns]


def crowding(places: Points, atoms: Points, reach: float) -> int:
    """How many atoms to keep for each place: the most that any has in reach, or else all."""
    if reach < SPARSE_SHARE * np.linalg.norm(np.ptp(np.vstack([places, atoms]), axis=0)):
        counts = scipy.spatial.cKDTree(atoms).query_ball_point(places, reach, return_length=True)
        if (most := max(1, int(counts.max()))) < SPARSE_SHARE * len(atoms):
            return most
    return len(atoms)


def _neighbours(places: Points, atoms: Points, reach: float) -> tuple[Array, Array]:
    """Distances and indices of each place's nearest atoms, at least all that are within reach."""
    if (most := crowding(places, atoms, reach)) < len(atoms):
        tree, shape = scipy.spatial.cKDTree(atoms), (len(places), most)
        distances, nearest = tree.query(places, most, distance_upper_bound=reach)
        return distances.reshape(shape), nearest.reshape(shape) % len(atoms)
    distances = scipy.spatial.distance.cdist(places, atoms)
    nearest = np.argsort(distances, axis=1)
    return np.take_along_axis(distances, nearest, axis=1), nearest
