"""Newton's method on a mixture's weights and positions together.

It minimises Φ = −Σ p_i log f_i + Σ w_j over w ≥ 0, whose minimiser has Σ w_j = 1 by itself.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, solve_definite
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.engine.merge import merged
from fwcli.engine.weights import ROUNDING
from fwcli.problems.mixtures.family import Family
from fwcli.problems.mixtures.ratio import derivative_sums, unpack

# Below this scaled likelihood a row counts as impossible; above it, 1/f² is still a float.
LEAST_DENSITY = 1e-150
# Atoms that come within this many peak widths are merged: the Hessian is singular as they meet.
TOUCHING = 0.02
# Levenberg-Marquardt damping: the least, which only guards against rounding, and the most.
LEAST_DAMPING, MOST_DAMPING = 1e-13, 1e4
# All the steps still to come may gain this many times what the next promises to first order.
OPTIMISM = 3.0


@dataclass(frozen=True)
class Local:
    """Φ to second order at a measure. Per atom, the variables are w and w·(shift in widths)."""

    measure: Measure
    height: float
    slope: Array  # (1 + dim, k)
    width: Points  # of the rows that each atom serves: (k, dim), or (dim,) if all are alike
    solve: Callable[[Array, float], Array | None]  # (free variables, damping) → step


def expand(family: Family, weights: Values, measure: Measure, longest: Values) -> Local | None:
    """The dense expansion, with no width above `longest`; None where some row is impossible."""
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
    width = np.minimum(width, longest)
    own, hessian = np.arange(count), gram.reshape(1 + dim, count, 1 + dim, count)
    units, slope = np.ones((2, 1 + dim, count))
    units[1:] = width.T
    slope[0], slope[1:] = 1 - value, -rise.T * units[1:]
    metric = gram.diagonal().reshape(1 + dim, count) * np.square(units)
    metric[1:] += 1 / mass
    metric += metric[0] + 1e-300
    hessian[1:, own, 1:, own] -= curve / mass[:, None, None]
    gram *= units.reshape(-1, 1) * units.ravel()

    def solve(free: Array, damping: float) -> Array | None:
        matrix, sides = gram.copy(), slope.ravel()
        matrix.ravel()[:: size + 1] += damping * metric.ravel()
        if not free.all():  # a fixed variable's equation becomes: its step is zero
            fixed = ~free.ravel()
            matrix[fixed] = matrix[:, fixed] = 0
            matrix[fixed, fixed], sides = 1, np.where(fixed, 0, sides)
        solved = solve_definite(matrix, sides)
        return None if solved is None else -solved.reshape(slope.shape)

    return Local(measure, float(height), slope, width, solve)


def polish(
    local: Local,
    expand_at: Callable[[Measure], Local | None],
    domain: Domain,
    tolerance: float,
    steps: int,
    damping: float = LEAST_DAMPING,
    rival: float = np.inf,
) -> Local:
    """Damped Newton steps until h and its slope at the atoms are within the tolerance of zero.

    It gives up once the undamped step shows that it will not get below the height of a rival.
    """
    lower, upper = domain.lower[:, None], domain.upper[:, None]
    for _ in range(steps):
        atoms, slope = local.measure.atoms.T, local.slope
        free = np.ones(slope.shape, dtype=bool)
        free[1:] = np.where(slope[1:] > 0, atoms > lower, atoms < upper)
        residual = np.abs(slope[free]).max()
        if residual <= tolerance:
            break
        while (step := local.solve(free, damping)) is None and damping < MOST_DAMPING:
            damping = max(30 * damping, 1e-9)
        if step is None:
            break
        hopeful = local.height + OPTIMISM * np.vdot(slope, step) <= rival + ROUNDING * abs(rival)
        if damping == LEAST_DAMPING and not hopeful:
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
    shift = np.minimum(np.maximum(step[1:] / np.maximum(mass, measure.weights / 2), -1), 1)
    atoms = domain.project(measure.atoms + shift.T * local.width)
    kept = mass > 0
    if not kept.any():
        return measure
    mass = mass[kept]
    moved = Measure.unchecked(atoms[kept], mass / mass.sum())
    return merged(moved, TOUCHING * (local.width if local.width.ndim == 1 else local.width[kept]))
