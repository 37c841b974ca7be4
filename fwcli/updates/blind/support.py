"""Changing the number of atoms: admitting new ones, and pooling neighbours."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Points, Values, squared_distances
from fwcli.core.measure import Measure
from fwcli.influence.differences import evaluate, rises
from fwcli.updates.blind.iterate import Iterate

# A new atom's first weight is sought among 1/2, 1/8, 1/32, … down to about 1e-10.
SHARES = 0.5 * 0.25 ** np.arange(17)
# An atom lies between two others if the way through it is at most this many times as long.
DETOUR = 1.05


def admit(iterate: Iterate, points: Points) -> None:
    """Bring in new atoms with weights near their best, since Newton's method is slow from 0."""
    shares = _first_weights(iterate, points)
    points, shares = points[shares > 0], shares[shares > 0]
    if not len(points):
        return
    newcomers, best = Measure(points, shares), None
    for total in min(shares.sum(), 0.9) * 0.4 ** np.arange(6):
        trial = iterate.measure.mix(newcomers, total)
        value = iterate.step.value(trial)
        if best is not None and value >= best[1] - iterate.slack:
            break
        if value <= iterate.value + iterate.slack:
            best = trial, value
    if best is not None:
        iterate.adopt(*best, np.append(np.arange(len(iterate.measure)), np.full(len(points), -1)))


def _first_weights(iterate: Iterate, points: Points) -> Values:
    """For each point alone, the best of SHARES, or the largest that does no harm."""
    shares, lowest = np.zeros(len(points)), np.full(len(points), np.inf)
    live = np.arange(len(points))
    for share in SHARES:
        rise = rises(iterate.step, iterate.measure, points[live], share)
        better = (rise <= iterate.slack) & (rise < lowest[live] - iterate.slack)
        shares[live[better]], lowest[live[better]] = share, rise[better]
        live = live[better | (shares[live] == 0)]
    return shares


def merge(iterate: Iterate, allowance: float) -> float:
    """Make one atom of two, or two of three, while J rises by no more than the allowance.

    Returns what the cheapest merger would cost, or 0 if any was made.
    """
    if len(iterate.measure) == 1:
        return np.inf
    groups = _groups(iterate.measure.atoms / iterate.sides)
    values = evaluate(iterate.step, (_pooled(iterate, [group]).pruned() for group in groups))
    limit = iterate.value + allowance + iterate.precision.noise
    chosen: list[list[int]] = []
    best = None
    for index in np.argsort(values, kind="stable")[: np.count_nonzero(values <= limit)]:
        if any(atom in group for group in chosen for atom in groups[index]):
            continue
        trial = _pooled(iterate, [*chosen, groups[index]])
        value = iterate.step.value(trial.pruned()) if chosen else float(values[index])
        if value <= limit:
            chosen.append(groups[index])
            best = trial, value
    if best is None:
        return float(values.min() - iterate.value)
    for group in chosen:  # they leave whatever kink held them
        iterate.hold((group, slice(None)), False)
    iterate.adopt(*best)
    return 0.0


def _groups(points: Points) -> list[list[int]]:
    """Each point with its nearest; and with its two nearest, if it lies between them."""
    squares = squared_distances(points, points)
    np.fill_diagonal(squares, np.inf)
    groups: set[tuple[int, ...]] = set()
    neighbours = np.argsort(squares, axis=1, kind="stable")[:, :2]
    for own, (first, second) in enumerate(neighbours.tolist()):
        groups.add((min(own, first), max(own, first)))
        around = np.sqrt(squares[own, first]) + np.sqrt(squares[own, second])
        if around < DETOUR * np.sqrt(squares[first, second]):
            groups.add((first, own, second))
    return [list(group) for group in sorted(groups)]


def _pooled(iterate: Iterate, groups: list[list[int]]) -> Measure:
    """With one atom of each of the disjoint groups emptied, and the group's moments kept."""
    atoms, weights = iterate.measure.atoms.copy(), iterate.measure.weights.copy()
    for group in groups:
        if len(group) == 2:
            light, heavy = np.array(group)[np.argsort(weights[group], kind="stable")]
            weights[heavy] += weights[light]
            atoms[heavy] += weights[light] / weights[heavy] * (atoms[light] - atoms[heavy])
            weights[light] = 0
        else:
            ends, mass = group[::2], weights[group].sum()
            atoms[ends], shares = _gauss_rule(atoms[group], weights[group] / mass, iterate.sides)
            weights[ends], weights[group[1]] = mass * shares, 0
        atoms[group] = iterate.domain.project(atoms[group])
    return Measure.unchecked(atoms, weights)


def _gauss_rule(points: Points, weights: Values, sides: Values) -> tuple[Points, Values]:
    """Two points and weights with the same three moments along the line from first to last."""
    centre = weights @ points
    along = (points - centre) / sides @ ((points[-1] - points[0]) / sides)
    along /= np.sqrt(weights @ along**2)
    skew = weights @ along**3
    nodes = (skew + np.array([-1, 1]) * np.hypot(skew, 2)) / 2
    direction = (weights * along) @ (points - centre)
    return centre + nodes[:, None] * direction, np.abs(nodes[::-1]) / (nodes[1] - nodes[0])
