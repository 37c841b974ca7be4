"""Pooling atoms that have met."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Values, squared_distances
from fwcli.core.measure import Measure


def merged(measure: Measure, radius: Values) -> Measure:
    """Each atom pooled with the heaviest one within the radius, at their centre of mass.

    The radius has shape (dim,), or (k, dim) for one per atom; a pair then goes by the smaller.
    """
    atoms, weights = measure.atoms, measure.weights
    if radius.ndim == 1:
        scaled = (atoms - atoms[0]) / radius
        near = squared_distances(scaled, scaled) <= 1
        np.fill_diagonal(near, True)
    else:
        near = np.square((atoms[:, None] - atoms) / radius).sum(axis=2) <= 1
        near &= near.T
    if np.count_nonzero(near) == len(near):
        return measure
    leader = np.where(near, weights, -1).argmax(axis=1)
    leaders, group = np.unique(leader, return_inverse=True)
    mass = np.bincount(group, weights)
    shift = np.zeros((len(leaders), measure.dim))
    np.add.at(shift, group, weights[:, None] * (atoms - atoms[leader]))
    return Measure.unchecked(atoms[leaders] + shift / mass[:, None], mass)
