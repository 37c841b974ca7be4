"""Points for a linear programme to choose among, at every scale that a measure may need."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.domain import Box, Domain, widths
from fwcli.core.measure import Measure
from fwcli.engine.search import minima as search
from fwcli.engine.search.minima import Cloud, Function, first_of_each
from fwcli.engine.search.probes import at_all_scales, scattered
from fwcli.problems.expectation import probes

# Even points on each axis, points on each log scale, and the share of the side that those reach.
EVEN, LADDER, FINEST = 2048, 128, 1e-13
# Points made from those at random in several dimensions.
SCATTERED = 8192
# Distances from an atom at which its neighbours are tried, in spreads of the measure.
NEAR = 2.0 ** np.arange(2, -28, -1)
# Descents begin at so many of the best points, one in each cell of this share of the box.
STARTS, APART = 16, 0.02


def covering(domain: Domain, cuts: Sequence[Values], rng: np.random.Generator) -> Points:
    """Even points, and ladders from the bounds, from 0 and from where a formula jumps or kinks."""
    nodes = []
    for axis, own in enumerate(cuts):
        low, high = domain.lower[axis], domain.upper[axis]
        count = 2 * max(EVEN, 2 * LADDER * (len(own) + 2))
        scales = at_all_scales(domain, axis, np.array([own]), count, rng, FINEST)[0]
        marks = np.concatenate(
            [[low, high, 0], own, *(np.nextafter(own, way) for way in (low, high))]
        )
        # An optimum has many coordinates at these marks, so a quarter of those drawn are.
        nodes.append(np.append(scales, np.resize(marks, len(scales) // 3)))
    if domain.dim == 1:
        points = domain.project(nodes[0][:, None])
    else:
        points = np.vstack(
            [domain.project(probes(domain)), scattered(domain, nodes, SCATTERED, rng)]
        )
    return points[first_of_each(points)]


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

    box = Box(warped(domain.lower), warped(domain.upper))
    h = Function(lambda places: price(plain(places)), box, first_step=APART / 4)
    cheap = Cloud(warped(points), STARTS, prices, cell=APART * widths(box))
    return plain(search.minima(h, cheap, box.project(warped(measure.atoms)))[0])
