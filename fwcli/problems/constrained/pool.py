"""Points for a linear programme to choose among, at every scale that a measure may need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.domain import Box, Domain, widths
from fwcli.core.measure import Measure
from fwcli.engine.search.descent import descend, distinct
from fwcli.problems.expectation import probes

# Even points on each axis, and shares of its side at which points stand beside its landmarks.
EVEN, LADDER = 2049, np.geomspace(1e-13, 1, 128)
# Points made from those at random in several dimensions.
SCATTERED = 8192
# Distances from an atom at which its neighbours are tried, in spreads of the measure.
NEAR = 2.0 ** np.arange(2, -28, -1)
# Descents begin at so many of the best points, once those nearer than this share are left out.
STARTS, BEST, APART = 16, 256, 0.02


def covering(domain: Domain, cuts: Sequence[Values], rng: np.random.Generator) -> Points:
    """Even points, and ladders from the bounds, from 0 and from where a formula jumps or bends."""
    kinds = []
    for low, high, own in zip(domain.lower, domain.upper, cuts, strict=True):
        marks = np.unique(np.clip([low, high, 0, *own], low, high))
        beside = np.concatenate([np.nextafter(own, -np.inf), np.nextafter(own, np.inf)])
        ladders = marks[:, None] + (high - low) * np.append(LADDER, -LADDER)
        kinds.append([np.append(marks, beside), np.linspace(low, high, EVEN), ladders.ravel()])
    if domain.dim == 1:
        points = np.concatenate(kinds[0])[:, None]
    else:
        drawn = np.array([[rng.choice(ticks, SCATTERED) for ticks in axis] for axis in kinds]).T
        chosen = rng.choice(3, (SCATTERED, 1, domain.dim), p=[0.25, 0.5, 0.25])
        points = np.vstack([probes(domain), np.take_along_axis(drawn, chosen, axis=1)[:, 0]])
    points = domain.project(points)
    return points[np.sort(np.unique(points, axis=0, return_index=True)[1])]


def spread_of(measure: Measure, domain: Domain) -> tuple[Values, Values]:
    """The measure's centre, and a positive length along each axis."""
    centre = measure.weights @ measure.atoms
    spread = measure.weights @ np.abs(measure.atoms - centre)
    sides = widths(domain)
    return centre, np.maximum(spread, 1e-3 * np.minimum(np.abs(centre) + (centre == 0), sides))


def around(atoms: Points, spread: Values, domain: Domain, rng: np.random.Generator) -> Points:
    """Ladders along the axes and in random directions, and the points midway between atoms."""
    ways = np.eye(domain.dim)
    if domain.dim > 1:
        ways = np.vstack([ways, rng.standard_normal(ways.shape)])
    steps = np.multiply.outer(NEAR * (1 + rng.random()), np.vstack([ways, -ways]) * spread)
    ladders, middles = (
        atoms[:, None] + steps.reshape(-1, domain.dim),
        atoms[:, None] / 2 + atoms / 2,
    )
    return domain.project(np.concatenate([ladders, middles], axis=1).reshape(-1, domain.dim))


def minima(
    price: Influence, points: Points, prices: Values, measure: Measure, domain: Domain
) -> Points:
    """Descents from the atoms and the cheapest points, on a scale that is logarithmic far out."""
    centre, spread = spread_of(measure, domain)

    def warped(places: Points) -> Points:
        return np.asarray(np.arcsinh((places - centre) / spread))

    def plain(places: Points) -> Points:
        return domain.project(centre + spread * np.sinh(places))

    box, best = Box(warped(domain.lower), warped(domain.upper)), np.argsort(prices)[:BEST]
    starts = distinct(warped(points[best]), prices[best], APART * widths(box))[0][:STARTS]
    starts = box.project(np.vstack([starts, warped(measure.atoms)]))
    return plain(descend(lambda places: price(plain(places)), None, starts, box, APART / 4)[0])
