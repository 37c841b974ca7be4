"""The dips of a Poisson placement's h, by Weiszfeld's descent.

The engine's descent needs a smooth h. This one has a cusp at every incident and a kink on every
circle through an atom, with a shallow dip between every few atoms.
"""

from __future__ import annotations

import numpy as np
import scipy

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, run_starts
from fwcli.core.measure import Measure
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.potential import Potential

# Probes for each atom, and at least so many.
PROBES_EACH, FEWEST_PROBES = 2, 128
# Rounds of the search: so many descent steps, after which the best quarter goes on.
DESCENT_ROUNDS = (1, 3, 8)
# … though never fewer than this.
FEWEST_DESCENTS = 8
# Steps are this much longer than Weiszfeld's; up to 2 they still descend.
STRIDE = 1.8
# Dips shallower than this share of the deepest add atoms faster than they lower the gap.
DEEP = 0.3


def minima(
    potential: Potential, incidents: Incidents, measure: Measure, rng: np.random.Generator
) -> tuple[Points, Values]:
    """The lowest point found near each atom, and the few lowest of all."""
    points = _probes(incidents, measure, potential.cost.reach, rng)
    values = potential(points)
    kept = lowest_by_atom(points, values, measure)
    kept = kept[np.argsort(values[kept])[: max(len(kept) // 2, FEWEST_PROBES // 4)]]
    points, values = points[kept], values[kept]
    live = np.arange(len(points))
    for steps in DESCENT_ROUNDS:
        if clock.expired():
            break
        for _ in range(steps):
            _, slopes, stiffness, cusp = potential.pulls(points[live])
            steepness = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
            share = STRIDE * np.maximum(steepness - cusp, 0) / steepness
            move = slopes * (share / np.where(stiffness > 0, stiffness, np.inf))[:, None]
            points[live] = incidents.domain.project(points[live] - move)
        values[live] = potential(points[live])
        live = live[np.argsort(values[live])[: max(len(live) // 4, FEWEST_DESCENTS)]]
    if len(incidents) > FEWEST_PROBES:  # too many to be candidates, and a descent only nears a cusp
        cusps = incidents.domain.project(incidents.points[incidents.tree.query(points)[1]])
        heights = potential(cusps)
        points = np.where((heights < values)[:, None], cusps, points)
        values = np.minimum(heights, values)
    kept = lowest_by_atom(points, values, measure)
    kept = kept[values[kept] <= max(DEEP * values.min(), values.min())]
    return points[kept], values[kept]


def lowest_by_atom(points: Points, values: Values, measure: Measure) -> Array:
    """The numbers of the points that are lowest among those nearest to one atom, or of all."""
    if not len(points):
        return np.arange(0)
    owner = scipy.spatial.cKDTree(measure.atoms).query(points)[1]
    order = np.lexsort([values, owner])
    return np.union1d(order[run_starts(owner[order])], np.argsort(values)[:FEWEST_DESCENTS])


def _probes(
    incidents: Incidents, measure: Measure, reach: float, rng: np.random.Generator
) -> Points:
    """Points scattered about each atom as widely as its neighbours lie, and some incidents."""
    each = max(PROBES_EACH, FEWEST_PROBES // len(measure))
    apart = scipy.spatial.cKDTree(measure.atoms).query(measure.atoms, [2 * measure.dim + 1])[0]
    spread = np.minimum(apart, reach) * rng.random((each, len(measure), 1))
    around = measure.atoms + spread * rng.standard_normal((each, *measure.atoms.shape))
    count = max(len(measure), FEWEST_PROBES // 2)
    places = incidents.points[np.unique(rng.choice(len(incidents), count, p=incidents.shares))]
    return incidents.domain.project(np.vstack([*around, places]))
