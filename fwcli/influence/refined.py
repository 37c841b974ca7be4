"""The estimator that treats the expansion as a map, and measures h directly where it matters."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, squared_distances
from fwcli.core.domain import Domain, widths
from fwcli.core.parts import Target
from fwcli.engine.descent import distinct
from fwcli.influence.basis import Basis
from fwcli.influence.differences import Differences
from fwcli.influence.expansion import Expansion, Refine, bounded_above
from fwcli.influence.polish import polish

# Descents from each source of starts: the expansion, the sample, and the atoms' surroundings.
STARTS = 4
# A gap that meets the tolerance is believed after a search this many times as thorough.
THOROUGH = 4
# Minima closer than this share of the domain are one.
SAME_MINIMUM = 2e-3
# Keeps the normal equations solvable when there are more terms than points.
RIDGE = 1e-6
# Only so many of the lowest points are compared with their neighbours, which is quadratic work.
LOWEST = 2000


@dataclass(frozen=True)
class Refined(Expansion):
    """A least-squares expansion on evenly spread points, whose minima are only first guesses.

    Truncation hides shallow minima of h, and in many dimensions all of them. So descents on
    direct differences start from the expansion's minima, from the sample's, and beside the
    atoms, and the gap comes from differences whose first-order bias is cancelled.
    """

    local = True
    patience = 4

    def first_sizes(self, dim: int) -> tuple[int, int]:
        return 24 * dim, 12 * dim

    def fit(self, differences: Differences, basis: Basis, m: int) -> tuple[Values, Refine]:
        domain = basis.domain
        spread = _spread(domain, m, differences.step.rng)
        points = domain.project(spread)
        values = differences.forward(points)
        level = _level(differences, differences.forward(differences.measure.atoms))
        coefficients = _least_squares(basis, spread, bounded_above(values) - level)

        def refine(target: Target) -> Target:
            found = _search(differences, points, values, target.points, 1)
            if len(found.points) and found.gap > differences.tolerance:
                return found
            more = domain.project(_spread(domain, THOROUGH * m, differences.step.rng))
            again = _search(differences, more, differences.forward(more), found.points, THOROUGH)
            return again if again.gap >= found.gap or len(again.points) else found

        return coefficients, refine


def _spread(domain: Domain, count: int, rng: np.random.Generator) -> Points:
    """A Latin hypercube in the bounding box: one point in each of `count` slices of every axis."""
    slices = rng.permuted(np.tile(np.arange(count), (domain.dim, 1)), axis=1).T
    return (
        domain.lower + (domain.upper - domain.lower) * (slices + rng.random(slices.shape)) / count
    )


def _level(differences: Differences, at_atoms: Values) -> float:
    """The error that all differences share through J(μ), known because ∫h dμ = 0.

    Under noise it is large, since the iterate was picked for its low value.
    """
    return float(differences.measure.weights @ at_atoms) if np.isfinite(at_atoms).all() else 0.0


def _least_squares(basis: Basis, points: Points, values: Values) -> Values:
    gram, moments = RIDGE * len(points) * np.eye(len(basis)), np.zeros(len(basis))
    for block in blocks(len(points), len(basis)):
        table = basis(points[block])
        gram += table.T @ table
        moments += values[block] @ table
    return np.linalg.solve(gram, moments)


def _search(
    differences: Differences, sample: Points, heights: Values, guesses: Points, effort: int
) -> Target:
    """The local minima of h that are below zero by more than their error, and the gap."""
    domain, atoms = differences.step.problem.domain, differences.measure.atoms
    sides, most = widths(domain), STARTS * effort
    spacing = min(0.25, len(sample) ** (-1 / domain.dim))
    guesses = guesses[:most]
    beside, reach = _beside(atoms, domain, effort, differences.step.rng)
    beside_heights = differences.forward(beside)
    low = _valleys(sample / sides, heights)[:most]
    near = np.argsort(beside_heights, kind="stable")[: max(most, len(atoms) * effort // 2)]
    starts = np.concatenate([guesses, sample[low], beside[near]])
    values = np.concatenate([differences.forward(guesses), heights[low], beside_heights[near]])
    radii = np.concatenate([np.full(len(guesses) + len(low), spacing), reach[near]])
    points, values = polish(differences.forward, starts, values, radii, domain, differences.error)
    points, values = distinct(points, values, SAME_MINIMUM * sides)
    # h averages zero over the atoms, so they bound the gap from below when all else is positive.
    points = np.concatenate([points[np.isfinite(values)], atoms])
    values, errors = differences.extrapolated(points)
    values -= _level(differences, values[-len(atoms) :])
    # Every value can be positive by chance, so no gap below their error is claimed.
    gap = float(np.max(errors - values, initial=errors.min(), where=np.isfinite(values)))
    new = (values < -errors) & (np.arange(len(points)) < len(points) - len(atoms))
    order = np.flatnonzero(new)[np.argsort(values[new], kind="stable")]
    return Target(
        points[order], values[order], gap if np.isfinite(values).any() else np.nan, "estimated"
    )


def _beside(
    atoms: Points, domain: Domain, copies: int, rng: np.random.Generator
) -> tuple[Points, Values]:
    """Random points around each atom, up to its nearest neighbour, and how far out each is."""
    sides = widths(domain)
    _, apart = nearest(atoms / sides)
    reach = np.repeat(np.minimum(apart, 0.25 * np.sqrt(domain.dim)), 2 * copies)
    reach = np.maximum(reach * 10 ** rng.uniform(-1, 0, len(reach)), 1e-9)
    directions = rng.standard_normal((len(reach), domain.dim))
    directions *= (reach / np.linalg.norm(directions, axis=1))[:, None]
    points = domain.project(np.repeat(atoms, 2 * copies, axis=0) + directions * sides)
    return points, np.minimum(reach, 0.5)


def nearest(points: Points) -> tuple[Array, Values]:
    """Each point's nearest other point, and the distance, which is infinite for a lone one."""
    index, distance = np.empty(len(points), dtype=int), np.empty(len(points))
    for block in blocks(len(points), len(points)):
        squares = squared_distances(points[block], points)
        np.fill_diagonal(squares[:, block], np.inf)
        index[block], distance[block] = squares.argmin(axis=1), np.sqrt(squares.min(axis=1))
    return index, distance


def _valleys(points: Points, values: Values) -> Array:
    """The points that are lower than their nearest neighbours, lowest first."""
    order = np.argsort(values, kind="stable")[:LOWEST]
    count = min(len(order), 3 if points.shape[1] == 1 else 5)  # the point itself is among them
    squares = squared_distances(points[order], points[order])
    around = np.argpartition(squares, count - 1, axis=1)[:, :count]
    return order[around.min(axis=1) == np.arange(len(order))]
