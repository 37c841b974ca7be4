"""Where to start a fit."""

from __future__ import annotations

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Points, Values, unique
from fwcli.core.domain import Domain, widths
from fwcli.core.measure import Measure
from fwcli.engine.newton.merge import merged
from fwcli.engine.rows import gram
from fwcli.engine.rows.family import FEW_DIMENSIONS, Family
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.rows.search import MOST_STARTS, lattice_near

# Starting atoms per peak width, at least, in one dimension.
START_DENSITY = 0.75
# More atoms than this first take some over-relaxed EM steps, far cheaper than Newton's, in which
# those that come so many widths near are merged. From a raw lattice, Newton's first steps empty
# atoms that lone rows need.
FEW_ATOMS, EM_STEPS, EM_PACE, NEAR = 60, 12, 1.5, 0.3


def covering(family: Family, weights: Values, domain: Domain, far: float | None = None) -> Measure:
    """Few atoms that leave no row far from them all: the mean, then the worst-served modes.

    A row is far from an atom at which its log φ is below −far.
    """
    far = far or 8.0 + 2 * domain.dim  # four to five σ in one dimension; a typical row in many
    atoms = [domain.project((weights @ family.modes)[None])]
    fit = family.log_ratio(atoms[0])[0]
    owner = np.zeros(len(family), dtype=int)
    waiting = fit < -far
    while waiting.any():
        row = np.flatnonzero(waiting)[fit[waiting].argmin()]
        atoms.append(domain.project(family.modes[row, None]))
        closer = family.log_ratio(atoms[-1])[0]
        owner[closer > fit] = len(atoms) - 1
        fit = np.maximum(fit, closer)
        waiting &= fit < -far
        waiting[row] = False
    return Measure(np.vstack(atoms), np.bincount(owner, weights, len(atoms))).pruned()


def gathered(family: Family, weights: Values, domain: Domain) -> Measure | None:
    """An atom within about a width of every row: on a lattice, for the narrowest rows first."""
    if domain.dim > FEW_DIMENSIONS:
        few = len(family) <= MOST_STARTS
        return Measure(domain.project(family.modes), weights) if few else None
    nearest, spacing = lattice_near(family, domain, START_DENSITY / domain.dim)
    keys, spacings = _keys(nearest), unique(_keys(spacing))
    atoms, mass = nearest[:0], weights[:0]
    for key in spacings[np.argsort(spacings.real * np.maximum(spacings.imag, 1e-150))]:
        rows = np.broadcast_to(_keys(spacing) == key, keys.shape)
        step = np.array([key.real, key.imag][: domain.dim])
        fresh = rows.copy()
        if len(atoms):
            fresh[rows] = ~np.isin(keys[rows], _keys(np.round(atoms / step) * step))
        more = Measure.unchecked(nearest[fresh], weights[fresh]).tidied() if fresh.any() else None
        if more is not None:
            atoms, mass = np.vstack([atoms, more.atoms]), np.append(mass, more.weights)
    measure = Measure(domain.project(atoms), mass).tidied()
    with clock.until(clock.now() + clock.left(), firm=False):
        return _after_em(family, weights, domain, measure) if len(measure) > FEW_ATOMS else measure


def _after_em(family: Family, weights: Values, domain: Domain, measure: Measure) -> Measure:
    for step in range(EM_STEPS):
        densities = gram.density(family, weights, measure)
        if clock.expired() or not densities.min() > gram.LEAST_DENSITY:
            break
        values, slopes, _, width = Ratio(family, weights / densities).taylor(measure.atoms)
        growth, width = np.maximum(1 - values, 1e-100), np.minimum(width, widths(domain))
        shift = np.clip(-slopes * width / growth[:, None], -1, 1) * width
        mass = measure.weights * growth ** (1 if step < 2 else EM_PACE)
        measure = merged(Measure(domain.project(measure.atoms + shift), mass), NEAR * width)
    return measure


def _keys(points: Points) -> Values:
    """One number for each point of one or two coordinates."""
    return points[:, 0] + 1j * (points[:, 1] if points.shape[1] > 1 else 0)
