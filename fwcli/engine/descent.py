"""Local descent from many points at once, so that h is always evaluated on a batch."""

from __future__ import annotations

import itertools

import numpy as np

from fwcli.core.arrays import Gradient, Influence, Points, Values, blocks, squared_distances
from fwcli.core.domain import Domain, widths

# Steps shorter than this share of the domain are lost in the rounding of a coordinate.
SHORTEST_STEP = 1e-13
# A descent ends when it promises less than this share of the spread of h.
NEGLIGIBLE = 1e-15
# A pattern this fine finds a smooth minimum to rounding error, and a cusp to nine digits.
FINEST_PATTERN = 1e-9
# Quasi-Newton descents take tens of steps; one that needs more is on a ridge or a kink.
MOST_STEPS = 200


def descend(
    value: Influence, gradient: Gradient | None, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """A local minimiser near each start. `radius` is the first step, as a share of the domain."""
    if gradient is None:
        return _pattern_search(value, starts, domain, radius)
    return _quasi_newton(gradient, starts, domain, radius)


def distinct(points: Points, values: Values, resolution: Values) -> tuple[Points, Values]:
    """Best first, without any point that has a better one within the resolution."""
    order = np.argsort(values, kind="stable")
    points, values = points[order], values[order]
    scaled = (points - points[0]) / resolution
    keep = np.empty(len(points), dtype=bool)
    for block in blocks(len(points), len(points)):
        near = squared_distances(scaled[block], scaled[: block.stop]) <= 1
        own = np.arange(block.start, block.stop)
        near[own - block.start, own] = True
        keep[block] = near.argmax(axis=1) == own
    return points[keep], values[keep]


def _quasi_newton(
    gradient: Gradient, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """Projected BFGS in coordinates that make the domain a unit box, one trial per round."""
    sides = widths(domain)
    points = starts.copy()
    values, slopes = gradient(points)
    slopes = slopes * sides
    finite = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
    if not finite.any():
        return points, values
    floor = NEGLIGIBLE * np.abs(values[finite]).max()
    lengths = np.maximum(np.abs(np.where(finite[:, None], slopes, 1)).max(axis=1), 1e-150)
    inverse = np.eye(domain.dim) * (radius / lengths)[:, None, None]
    reach = np.full(len(points), radius)
    live = np.flatnonzero(finite)
    for _ in range(MOST_STEPS):
        here, slope = points[live], slopes[live]
        free = ~(((here <= domain.lower) & (slope > 0)) | ((here >= domain.upper) & (slope < 0)))
        move = -np.einsum("mij,mj->mi", inverse[live], slope * free) * free
        length = np.abs(move).max(axis=1)
        move *= np.minimum(1, reach[live] / np.maximum(length, 1e-300))[:, None]
        length = np.minimum(length, reach[live])
        going = (length > SHORTEST_STEP) & (-(slope * move).sum(axis=1) > floor)
        if not going.any():
            break
        live, here, slope, length = live[going], here[going], slope[going], length[going]
        trial = domain.project(here + move[going] * sides)
        trial_values, trial_slopes = gradient(trial)
        trial_slopes = trial_slopes * sides
        usable = np.isfinite(trial_values) & np.isfinite(trial_slopes).all(axis=1)
        change = np.where(usable[:, None], trial_slopes - slope, 0) * free[going]
        better = usable & (trial_values < values[live])
        inverse[live] = _bfgs(inverse[live], (trial - here) / sides, change)
        reach[live] = np.where(better, np.maximum(reach[live], 2 * length), length / 4)
        moved = live[better]
        points[moved], values[moved] = trial[better], trial_values[better]
        slopes[moved] = trial_slopes[better]
    return points, values


def _bfgs(inverse: Points, move: Points, change: Points) -> Points:
    """Updated inverse Hessians. Where h curves the wrong way they grow, for a longer step."""
    bend = (move * change).sum(axis=1)
    convex = bend > 1e-10 * np.abs(move).max(axis=1) * np.abs(change).max(axis=1) + 1e-150
    rho = np.where(convex, 1 / np.where(convex, bend, 1), 0)[:, None]
    pulled = np.einsum("mij,mj->mi", inverse, change)
    half = rho * ((1 + rho * (pulled * change).sum(axis=1)[:, None]) * move / 2 - pulled)
    update = half[:, :, None] * move[:, None, :]
    return inverse * np.where(convex, 1, 4)[:, None, None] + update + update.transpose(0, 2, 1)


def _pattern_search(
    value: Influence, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """Move to the best point of a stencil, and shrink the stencil when none at its rim is best."""
    dim, sides = domain.dim, widths(domain)
    if dim <= 2:
        ticks = np.linspace(-1, 1, 9 if dim == 1 else 3)
        stencil = np.array([p for p in itertools.product(ticks, repeat=dim) if any(p)])
    else:
        stencil = np.concatenate([np.eye(dim), -np.eye(dim)])
    at_rim = np.abs(stencil).max(axis=1) == 1
    points, values = starts.copy(), np.array(value(starts))
    size = np.full(len(points), radius)
    for _ in range(MOST_STEPS):
        live = np.flatnonzero(size > FINEST_PATTERN)
        if not len(live):
            break
        trials = points[live, None] + size[live, None, None] * stencil * sides
        trials = domain.project(trials.reshape(-1, dim))
        heights = np.nan_to_num(value(trials), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        best = heights.reshape(len(live), -1).argmin(axis=1)
        chosen = np.arange(len(live)) * len(stencil) + best
        better = heights[chosen] < values[live]
        points[live[better]], values[live[better]] = trials[chosen[better]], heights[chosen[better]]
        size[live] *= np.where(better & at_rim[best], 1, 0.25)
    return points, values
