"""Which atoms are near one another, and pooling those that have met."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, middle, ranges, squared_distances
from fwcli.core.measure import Measure

# A radius of zero counts as this, so that only equal coordinates are within it.
LEAST_RADIUS = 1e-300
# Each atom is linked with so many nearest others when groups are formed.
LINKS = 3


def _near_pairs(points: Points, radius: Points) -> tuple[Array, Array]:
    """The pairs of points that lie within the smaller of their radii, each pair once."""
    order = np.argsort(points[:, 0])
    along, own = points[order, 0], np.arange(len(points))
    counts = np.searchsorted(along, along + radius[order, 0], "right") - own - 1
    if not counts.any():
        return own[:0], own[:0]
    firsts = np.repeat(own, counts)
    seconds = ranges(own + 1, counts)
    left, right = order[firsts], order[seconds]
    total = np.zeros(len(left))
    for places, reach in zip(points.T, np.maximum(radius.T, LEAST_RADIUS), strict=True):
        with np.errstate(over="ignore"):
            total += ((places[left] - places[right]) / np.minimum(reach[left], reach[right])) ** 2
        left, right, total = left[total <= 1], right[total <= 1], total[total <= 1]
    return left, right


def merged(measure: Measure, radius: Values) -> Measure:
    """Each atom pooled with the heaviest one within the radius, at their centre of mass.

    The radius has shape (dim,), or (k, dim) for one per atom; a pair then goes by the smaller.
    """
    atoms, weights = measure.atoms, measure.weights
    left, right = _near_pairs(atoms, radius if radius.ndim == 2 else radius + 0 * atoms)
    if not len(left):
        return measure
    heaviest = np.argsort(-weights, kind="stable")
    rank = np.argsort(heaviest)
    best = rank.copy()
    np.minimum.at(best, np.append(left, right), rank[np.append(right, left)])
    leader = heaviest[best]
    leaders, group = np.unique(leader, return_inverse=True)
    mass = np.bincount(group, weights)
    shift = np.zeros((len(leaders), measure.dim))
    np.add.at(shift, group, weights[:, None] * (atoms - atoms[leader]))
    return Measure.unchecked(atoms[leaders] + shift / np.maximum(mass, 1e-300)[:, None], mass)


def nearest(points: Points, atoms: Points, width: Values) -> Array:
    """For each point, the number of the nearest atom, with coordinates in units of the width."""
    points, atoms = ((array - atoms[0]) / width for array in (points, atoms))
    runs = blocks(len(points), len(atoms))
    return np.concatenate([squared_distances(points[run], atoms).argmin(axis=1) for run in runs])


def grouped(atoms: Points, width: Points, size: int) -> Array:
    """The atoms' numbers in rows of at most `size`, the nearest joined first; −1 fills up."""
    left, right = _links(atoms, middle(width))
    reach = np.minimum(width[left], width[right])
    order = np.argsort(np.square((atoms[left] - atoms[right]) / reach).sum(axis=1))
    members = [[atom] for atom in range(len(atoms))]
    for first, second in zip(left[order].tolist(), right[order].tolist(), strict=True):
        one, other = members[first], members[second]
        if one is not other and len(one) + len(other) <= size:
            one += other
            for atom in other:
                members[atom] = one
    rows: list[list[int]] = [[]]
    for group in sorted((g for atom, g in enumerate(members) if g[0] == atom), key=len):
        if len(rows[-1]) + len(group) > size:
            rows.append([])
        rows[-1] += group
    return np.array([row + [-1] * (size - len(row)) for row in rows])


def _links(atoms: Points, width: Values) -> tuple[Array, Array]:
    if atoms.shape[1] == 1 or len(atoms) <= LINKS:
        order = np.argsort(atoms[:, 0])
        return order[:-1], order[1:]
    scaled, own = (atoms - atoms[0]) / width, np.arange(len(atoms))
    near = np.empty((LINKS + 1, len(atoms)), dtype=int)
    for run in blocks(len(atoms), len(atoms)):
        distances = squared_distances(scaled[run], scaled)
        for link in near:
            link[run] = distances.argmin(axis=1)
            distances[own[run] - run.start, link[run]] = np.inf
    pairs = np.unique(np.minimum(near, own) * len(own) + np.maximum(near, own))
    left, right = np.divmod(pairs, len(own))
    return left[left < right], right[left < right]
