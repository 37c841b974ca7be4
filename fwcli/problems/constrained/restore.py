"""The nearest measure that meets the constraints, for a run that ended just outside them."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.problems.constrained.constraints import Constraints
from fwcli.problems.constrained.functions import NOISY_DIFFERENCE

# Newton steps; a few are enough from nearby.
STEPS = 12
# The step of the differences in each variable: near the root of rounding error.
DIFFERENCE = 1e-7
# Each atom costs 1 + dim values of every constraint per step, so a crowd keeps its places.
MOST_MOVED = 200
# A random constraint is brought within this share of its standard error. Its slopes need only be
# rough, and are means of so many calls.
AIMED_ERRORS, SLOPE_CALLS = 0.5, 16


def restored(
    measure: Measure, constraints: Constraints, tolerance: float, keep_weights: bool = False
) -> Measure | None:
    """By the weights alone if they can do it, since J may jump where an atom stands.

    With `keep_weights`, for a J that jumps with them instead, the places alone are tried first.
    """
    weights = np.arange(1 + measure.dim) == 0
    choices = [~weights] * keep_weights + [weights, weights | True]
    for free in choices if len(measure) <= MOST_MOVED else [weights]:
        trial, active = measure, constraints.equalities.copy()
        for _ in range(STEPS):
            if constraints.hold(trial, tolerance / 100, AIMED_ERRORS):
                return trial
            if not np.isfinite(excess := constraints.excesses(trial)).all():
                break
            active |= excess > 0
            slopes = _slopes(trial, constraints.on(range(SLOPE_CALLS)), free)[active]
            move = np.linalg.lstsq(slopes, -excess[active], rcond=1e-6)[0]
            trial = _displaced(trial, constraints, move.reshape(len(trial), -1))
    return None


def _slopes(measure: Measure, constraints: Constraints, free: Array) -> Array:
    """Of the constraints in each variable. One that is not free, or that a wall holds, has none."""
    width, excess = len(free), constraints.excesses(measure)
    length = NOISY_DIFFERENCE if constraints.random else DIFFERENCE
    slopes = np.zeros((len(excess), len(measure) * width))
    for index in np.flatnonzero(np.tile(free, len(measure))).tolist():
        move = length * np.eye(1, slopes.shape[1], index).reshape(-1, width)
        up, down = (
            constraints.excesses(_displaced(measure, constraints, way * move)) - excess
            for way in (1, -1)
        )
        with np.errstate(invalid="ignore"):
            smooth = np.abs(up + down) < np.abs(up - down) / 2
            smooth |= constraints.random & np.isfinite(up - down)
        slopes[smooth, index] = (up - down)[smooth] / (2 * length)
    return slopes


def _displaced(measure: Measure, constraints: Constraints, move: Array) -> Measure:
    """The variables are scaled by √weight, so that a short move changes the measure little."""
    domain, scaled = constraints.domain, move / np.sqrt(measure.weights)[:, None]
    weights = measure.weights * np.exp(np.clip(scaled[:, 0], -2, 2))
    atoms = measure.atoms
    if move[:, 1:].any():
        atoms = domain.project(atoms + np.clip(scaled[:, 1:], -0.2, 0.2) * widths(domain))
    return Measure.unchecked(atoms, weights / weights.sum())
