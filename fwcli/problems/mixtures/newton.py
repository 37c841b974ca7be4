"""Newton's method on a mixture's weights and positions together.

It minimises Φ = −Σ p_i log f_i + Σ w_j over w ≥ 0, whose minimiser has Σ w_j = 1 by itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, blocks
from fwcli.core.domain import Domain, widths
from fwcli.core.measure import Measure
from fwcli.problems.mixtures.family import Family
from fwcli.problems.mixtures.ratio import derivative_sums, unpack
from fwcli.updates.sliding import merged
from fwcli.updates.weights import ROUNDING

# Below this scaled likelihood a row counts as impossible; above it, 1/f² is still a float.
LEAST_DENSITY = 1e-150
# Atoms that come within this many peak widths are merged: the Hessian is singular as they meet.
TOUCHING = 0.02
# Levenberg-Marquardt damping: the least, which only guards against rounding, and the most.
LEAST_DAMPING, MOST_DAMPING = 1e-13, 1e4


@dataclass(frozen=True)
class Local:
    """Φ to second order at a measure. Per atom, the variables are w and w·(shift in widths)."""

    measure: Measure
    height: float
    slope: Array  # (1 + dim, k)
    width: Points  # of the rows that each atom serves: (k, dim), or (dim,) if all are alike
    solve: Callable[[Array, float], Array | None]  # (free variables, damping) → step


def expand(family: Family, weights: Values, measure: Measure, domain: Domain) -> Local | None:
    """The dense expansion; None where some row is impossible."""
    count, dim = measure.atoms.shape
    size, mass = count * (1 + dim), measure.weights
    height, gram = 0.0, np.zeros((size, size))
    sums = np.zeros((count, 1 + dim * (dim + 2)))
    for rows in blocks(len(family), count * dim, max(1 << 15, 256 * count * dim)):
        chunk = family if rows.stop - rows.start == len(weights) else family.take(rows)
        ratio, score, bend = chunk.derivatives(measure.atoms)
        density = mass @ ratio
        if not density.min() > LEAST_DENSITY:
            return None
        share = weights[rows] / density
        height -= weights[rows] @ np.log(density)
        packed, first = derivative_sums(chunk, ratio, score, bend, share)
        sums += packed
        columns = np.concatenate([ratio, first.reshape(count * dim, -1)])
        columns *= np.sqrt(share / density)
        gram += columns @ columns.T
    value, rise, curve, width = unpack(sums, dim)
    width = np.minimum(width, widths(domain))
    units = np.vstack([np.ones(count), width.T])
    own, hessian = np.arange(count), gram.reshape(1 + dim, count, 1 + dim, count)
    level = gram.diagonal().reshape(1 + dim, count) * np.square(units)
    hessian[1:, own, 1:, own] -= curve / mass[:, None, None]
    gram *= np.outer(units, units)
    slope = np.vstack([1 - value, -(rise * width).T])
    metric = (level + level[0]).ravel() + 1e-300
    metric[count:] += np.tile(1 / mass, dim)

    def solve(free: Array, damping: float) -> Array | None:
        index = np.flatnonzero(free)
        matrix = gram.copy() if len(index) == size else gram[index][:, index]
        matrix.flat[:: len(index) + 1] += damping * metric[index]
        _, solved, failed = scipy.linalg.lapack.dposv(matrix, slope.ravel()[index])
        step = np.zeros(size)
        step[index] = -solved
        return None if failed else step.reshape(slope.shape)

    return Local(measure, float(height), slope, width, solve)


def polish(
    local: Local,
    expand_at: Callable[[Measure], Local | None],
    domain: Domain,
    tolerance: float,
    steps: int,
    damping: float = LEAST_DAMPING,
) -> Local:
    """Damped Newton steps until h and its slope at the atoms are within the tolerance of zero."""
    for _ in range(steps):
        atoms, slope = local.measure.atoms.T, local.slope
        free = np.ones(slope.shape, dtype=bool)
        free[1:] = ~np.where(
            slope[1:] > 0, atoms <= domain.lower[:, None], atoms >= domain.upper[:, None]
        )
        residual = np.abs(slope[free]).max()
        if residual <= tolerance:
            break
        while (step := local.solve(free, damping)) is None and damping < MOST_DAMPING:
            damping = max(30 * damping, 1e-9)
        if step is None:
            break
        trial = expand_at(_moved(local, step, domain))
        noise = ROUNDING * max(abs(local.height), 1)
        if trial is not None and trial.height <= local.height + noise:
            settled = local.height - trial.height <= noise and len(trial.measure) == len(atoms.T)
            if settled and np.abs(trial.slope[free]).max() > 0.7 * residual:
                break
            local, damping = trial, max(damping / 10, LEAST_DAMPING)
        else:
            damping = max(30 * damping, 1e-9)
            if damping > MOST_DAMPING:
                break
    return local


def _moved(local: Local, step: Array, domain: Domain) -> Measure:
    """The step taken along a path on which each atom's w and w·x change linearly, as f does."""
    measure = local.measure
    mass = measure.weights + step[0]
    shift = step[1:].T / np.maximum(np.maximum(mass, measure.weights / 2), 1e-300)[:, None]
    atoms = domain.project(measure.atoms + np.clip(shift, -1, 1) * local.width)
    kept = mass > 0
    if not kept.any():
        return measure
    moved = Measure.unchecked(atoms[kept], mass[kept] / mass[kept].sum())
    return merged(moved, TOUCHING * (local.width if local.width.ndim == 1 else local.width[kept]))
