"""Local minima of a function that is dear and noisy, sought from many points at once."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Array, Influence, Points, Values
from fwcli.core.domain import Domain, widths

# Newton steps need few rounds, and the update goes on moving whichever points it takes.
ROUNDS = 8
# A descent ends when a round promises less than this share of its height above or below zero.
ENOUGH = 0.03
# The stencil's arm as a share of the trust radius.
ARM = 0.1


def three_offsets(length: Array, room_below: Array, room_above: Array) -> tuple[Array, Array]:
    """Where to evaluate beside 0: on both sides if there is room, else twice on the roomier."""
    central = (room_below >= length) & (room_above >= length)
    side = np.where(central | (room_above >= room_below), 1.0, -1.0)
    return side * length, np.where(central, -length, 2 * side * length)


def parabola(first: Array, second: Array, rise: Array, other_rise: Array) -> tuple[Array, Array]:
    """Slope and curvature at 0 of the parabola through (0, 0) and two (offset, rise) pairs."""
    with np.errstate(invalid="ignore", over="ignore"):
        curvature = 2 * (rise / first - other_rise / second) / (first - second)
        return rise / first - curvature * first / 2, curvature


def polish(
    function: Influence, starts: Points, values: Values, radii: Values, domain: Domain, noise: float
) -> tuple[Points, Values]:
    """Trust-region Newton steps on a parabola per axis. Radii are shares of the domain."""
    points, values, radii = starts.copy(), values.copy(), radii.copy()
    sides = widths(domain)
    live = np.flatnonzero(np.isfinite(values))
    for _ in range(ROUNDS):
        if not len(live):
            break
        slope, curvature = _stencil(function, points[live], values[live], radii[live], domain)
        length = np.linalg.norm(slope, axis=1, keepdims=True)
        move = -slope / np.maximum(curvature, length / radii[live, None] + 1e-300)
        trials = domain.project(points[live] + move * sides)
        move = (trials - points[live]) / sides
        promise = -(move * (slope + curvature * move / 2)).sum(axis=1)
        going = promise > np.maximum(ENOUGH * np.abs(values[live]), noise)
        live, trials, move = live[going], trials[going], move[going]
        heights = function(trials)
        for _ in range(2):  # a shorter step costs one call, and a new stencil 2·dim
            worse = heights >= values[live]
            move[worse] /= 3
            trials[worse] = domain.project(points[live[worse]] + move[worse] * sides)
            heights[worse] = function(trials[worse])
        better = heights < values[live]
        points[live[better]], values[live[better]] = trials[better], heights[better]
        taken = np.linalg.norm(move, axis=1)
        radii[live] = np.clip(np.where(better, 2 * taken, taken / 3), 1e-12, 0.5)
    return points, values


def _stencil(
    function: Influence, points: Points, values: Values, radii: Values, domain: Domain
) -> tuple[Array, Array]:
    """Slope and curvature along each axis; zero along one that is fixed, blocked or infinite."""
    sides = widths(domain)
    axes = np.flatnonzero(domain.upper > domain.lower)
    below, above = (points - domain.lower) / sides, (domain.upper - points) / sides
    offsets = np.array(three_offsets(ARM * radii[:, None], below[:, axes], above[:, axes]))
    trials = points[:, None] + offsets[..., None] * np.diag(sides)[axes]
    heights = function(domain.project(trials.reshape(-1, domain.dim))).reshape(offsets.shape)
    slope, curvature = np.zeros((2, *points.shape))
    slope[:, axes], curvature[:, axes] = parabola(*offsets, *(heights - values[:, None]))
    blocked = ((below <= 0) & (slope > 0)) | ((above <= 0) & (slope < 0))
    usable = np.isfinite(slope) & np.isfinite(curvature) & ~blocked
    return np.where(usable, slope, 0), np.where(usable, curvature, 0)
