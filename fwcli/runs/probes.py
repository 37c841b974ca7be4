"""Where influence.csv looks at h: a curve in 1-D, a mesh in 2-D, probe points above."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Points
from fwcli.core.domain import Box, Domain, lattice
from fwcli.core.measure import Measure

# Enough to draw smoothly at the width of a page.
CURVE_POINTS = 801
MESH_SIDE = 61
RANDOM_PROBES = 500
# h is also taken at this many of the heaviest atoms, where an optimum has it at zero.
ATOM_PROBES = 1000
# On an unbounded side the window reaches this share of the atoms' spread beyond them.
MARGIN = 0.25


def probes(domain: Domain, measure: Measure, rng: np.random.Generator) -> Points:
    window = _window(domain, measure)
    atoms = measure.atoms[np.argsort(-measure.weights, kind="stable")[:ATOM_PROBES]]
    if domain.dim > 2:
        others = (domain if domain.bounded else window).sample(RANDOM_PROBES, rng)
        return np.concatenate([atoms, domain.project(others)])
    if domain.dim == 2:
        return np.unique(domain.project(lattice(window, MESH_SIDE)), axis=0)
    return np.unique(np.concatenate([domain.project(lattice(window, CURVE_POINTS)), atoms]), axis=0)


def _window(domain: Domain, measure: Measure) -> Box:
    support = Box.around(measure.atoms)
    spread = support.upper - support.lower
    margin = np.where(spread > 0, MARGIN * spread, 1.0)
    return Box(
        np.where(np.isfinite(domain.lower), domain.lower, support.lower - margin),
        np.where(np.isfinite(domain.upper), domain.upper, support.upper + margin),
    )
