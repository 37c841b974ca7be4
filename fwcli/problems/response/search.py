"""The dips of a Poisson placement's h, by Weiszfeld's descent.

The engine's descent needs a smooth h. This one has a cusp at every incident and a kink on every
circle through an atom, with a shallow dip between every few atoms.
"""

from __future__ import annotations

import functools

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.engine.search.minima import Function, Minima, lowest_by_atom, minima
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.potential import Potential

# Probes of each kind for each atom, and at least so many.
PROBES_EACH, FEWEST_PROBES = 2, 128
# Rounds of the search: so many descent steps, after which the best quarter goes on.
DESCENT_ROUNDS = (1, 3, 8)
# … though never fewer than this.
FEWEST_DESCENTS = 8
# Steps are this much longer than Weiszfeld's; up to 2 they still descend.
OVERRELAXATION = 1.8
# Dips shallower than this share of the deepest add atoms faster than they lower the gap.
DEEP = 0.3
# Among many atoms, new ones and probes are cheap beside descents: so many pairs of a probe and an
# incident, these rounds, and dips this shallow.
PROBED_PAIRS, DENSE_ROUNDS, DENSE_DEEP = 2e7, (2,), 0.15
# The rough function takes as long to tabulate as h does for so many pairs of each incident.
REPAID = 64


def dips(
    potential: Potential, incidents: Incidents, measure: Measure, rng: np.random.Generator
) -> Minima:
    """The lowest point found near each atom, and the few lowest of all."""
    dense, atoms = potential.coverage.dense, measure.atoms
    count = max(len(measure), FEWEST_PROBES // 2, dense * int(PROBED_PAIRS / potential.in_reach))
    between, places = _between(measure, potential.cost.reach, rng), _places(incidents, count, rng)
    probes = incidents.domain.project(np.vstack([between, places]))
    guide, heights = _guide(potential, probes, len(incidents))
    # A cusp mostly holds a descent, and would beat the probes that lead to deeper dips.
    kept = lowest_by_atom(probes[: len(between)], heights[: len(between)], atoms, FEWEST_DESCENTS)
    kept = kept[: max(len(kept) // 2, FEWEST_PROBES // 4)]
    if not dense:
        kept = np.union1d(kept, np.argsort(heights)[:FEWEST_DESCENTS])
    rounds = DENSE_ROUNDS if dense else DESCENT_ROUNDS
    descent = functools.partial(_weiszfeld, guide, incidents.domain, rounds)
    points, values = minima(Function(guide, incidents.domain, own_descent=descent), probes[kept])
    if len(incidents) > max(FEWEST_PROBES, count):  # a descent only nears a cusp
        cusps = incidents.domain.project(incidents.points[incidents.tree.query(points)[1]])
        points, values = np.vstack([cusps, points]), np.append(guide(cusps), values)
    low = heights <= max(heights.min(), 0)
    points, values = np.vstack([points, probes[low]]), np.append(values, heights[low])
    kept = lowest_by_atom(points, values, atoms, FEWEST_DESCENTS)
    kept = kept[values[kept] <= max((DENSE_DEEP if dense else DEEP) * values.min(), values.min())]
    points, values = points[kept], values[kept]
    if guide is not potential:
        values = potential.mended(points, values, values.min() / 2)
    return points, values


def _guide(potential: Potential, probes: Points, incidents: int) -> tuple[Potential, Values]:
    """h, or the rough function if that repays its table and shows the gap; and it at the probes."""
    if len(probes) * potential.in_reach > REPAID * incidents and potential.rough is not potential:
        heights = potential.rough(probes)
        lowest = np.argsort(heights)[:FEWEST_DESCENTS]
        if potential(probes[lowest]).min() <= heights.min() / 2:
            return potential.rough, heights
    return potential, potential(probes)


def _weiszfeld(h: Potential, domain: Domain, rounds: tuple[int, ...], starts: Points) -> Minima:
    points, values, live = starts.copy(), np.empty(len(starts)), np.arange(len(starts))
    for steps in rounds:
        for _ in range(0 if clock.expired() else steps):
            _, slopes, stiffness, cusp = h.pulls(points[live])
            steepness = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
            share = OVERRELAXATION * np.maximum(steepness - cusp, 0) / steepness
            move = slopes * (share / np.where(stiffness > 0, stiffness, np.inf))[:, None]
            points[live] = domain.project(points[live] - move)
        values[live] = h(points[live])
        live = live[np.argsort(values[live])[: max(len(live) // 4, FEWEST_DESCENTS)]]
    return points, values


def _between(measure: Measure, reach: float, rng: np.random.Generator) -> Points:
    """Points between each atom and its neighbours, and scattered as widely as those lie."""
    each, atoms = max(PROBES_EACH, FEWEST_PROBES // len(measure)), measure.atoms
    apart, near = scipy.spatial.cKDTree(atoms).query(atoms, 2 * measure.dim + 2)
    spread = np.minimum(apart[:, -1:], reach) * rng.random((each, len(measure), 1))
    around = atoms + spread * rng.standard_normal((each, *atoms.shape))
    shares = rng.exponential(size=(PROBES_EACH, *near.shape)) ** 2 * (apart <= reach)
    shares /= shares.sum(axis=2, keepdims=True)
    return np.vstack([*around, *np.einsum("pjn,jnc->pjc", shares, atoms[near % len(atoms)])])


def _places(incidents: Incidents, count: int, rng: np.random.Generator) -> Points:
    if count >= len(incidents):
        return incidents.points
    return incidents.points[np.unique(rng.choice(len(incidents), count, p=incidents.shares))]
