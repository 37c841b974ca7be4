"""Where each unit's likelihood peaks, how high, and how wide.

A peak only scales its unit and guides the searches, so a rough one, or one of several, will do.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of
from fwcli.core.domain import Domain, even_shares, widths
from fwcli.core.errors import InputError
from fwcli.core.expansion import Taylor
from fwcli.engine.search.descent import newton_each
from fwcli.engine.search.trust import trust_region_each
from fwcli.problems.mixtures.user.units import Units, shared

# Points of the first scan by dimension. Units that none of them explains get scans so many times
# denser, while a scan takes at most so many evaluations, or calls of a function.
SCAN, DENSER = {1: 24, 2: 128, 3: 384}, 16
MOST_EVALUATIONS, MOST_CALLS, MOST_POINTS = 1 << 25, 1 << 16, 1 << 21
# With few units the first scan is denser, up to so many evaluations.
CHEAP = 1 << 17
# A range that reaches 0 is also scanned on a log scale, down to this share of its other end.
DEPTH = 1e-9
# One that ends there gets a few points further down still.
DEEPER = 10.0 ** -np.array([[4], [8], [13], [20], [30]])
# Ascents stop when they promise less log-likelihood than this.
ENOUGH = 1e-3
# A peak's width is where log L has fallen by 1/2; between these will do.
FALLS = 0.1, 2.0
# Halvings of the interval for a width's logarithm: they find it to a few percent.
HALVINGS = 11
# Points between a unit's own thresholds are tried up to this many.
MOST_OWN = 256


class Peaks(NamedTuple):
    modes: Points
    heights: Values
    scales: Points


def spread(box: Domain, count: int, rng: np.random.Generator | None = None) -> Points:
    """Points all over a box: even ones, and as many again that are even on log scales."""
    shares = even_shares(count, box.dim, 0.5 if rng is None else rng.random(box.dim))
    even = box.lower + (box.upper - box.lower) * shares
    far, near = np.maximum(-box.lower, box.upper), np.maximum(np.maximum(box.lower, -box.upper), 0)
    knee = np.where(near > 0, near, DEPTH * np.minimum(far, 1) + 1e-300)
    low, high = (np.arcsinh(end / knee) for end in (box.lower, box.upper))
    logarithmic = knee * np.sinh(low + (high - low) * shares)
    # Along an axis that has two scales, half of the points of the second kind stay even.
    mixed = np.where((np.arange(count)[:, None] >> np.arange(box.dim)) & 1, even, logarithmic)
    mixed[::3] = logarithmic[::3]
    points = [even, mixed, box.lower, box.upper]
    if (zero := (box.lower == 0) | (box.upper == 0)).any():
        points.append(np.where(zero, np.sign(box.lower + box.upper) * knee * DEEPER, mixed[:1]))
    return box.project(np.vstack(points))


def peaks_of(units: Units) -> Peaks:
    """InputError for a unit that no point found can explain."""
    modes, heights = _scanned(units)
    if not units.stepped:
        modes, heights = climbed(
            units, modes, _scales(units, modes, heights) if units.differenced else None
        )
    return Peaks(modes, heights, _scales(units, modes, heights))


def _best(units: Units, points: Array) -> tuple[Points, Values]:
    """Each unit's best among the points."""
    count = len(units)
    modes, heights = (
        np.broadcast_to(points[:, 0].T, (count, len(points))).copy(),
        np.full(count, -np.inf),
    )
    for block in blocks(points.shape[1], len(units.rows)):
        clock.check()
        logs = units.logs(points[:, block])
        top = logs.max(axis=0)
        if len(better := np.flatnonzero(top > heights)):
            at = (logs[:, better] == top[better]).argmax(axis=0)
            modes[better] = points[:, block][:, at, better if points.shape[2] > 1 else 0].T
            heights[better] = top[better]
    return modes, heights


def _scanned(units: Units) -> tuple[Points, Values]:
    box = units.box
    count = SCAN.get(box.dim, SCAN[3])
    cheap = 0 if units.dear else CHEAP // len(units.rows)
    count = count // 4 if units.slow else min(max(count, cheap), DENSER * count)
    modes, heights = _best(units, shared(spread(box, count)))
    if (own := _between_thresholds(units, modes)) is not None:
        places, found = _best(units, own)
        modes, heights = (
            np.where((found >= heights)[:, None], places, modes),
            np.maximum(found, heights),
        )
    while len(lost := np.flatnonzero(heights == -np.inf)):
        count *= DENSER
        rest = units.take(lost)
        most = MOST_CALLS if units.slow else MOST_EVALUATIONS
        if count > MOST_POINTS or count * len(rest.rows) > most:
            others = f", as for {len(lost) - 1} more" if len(lost) > 1 else ""
            raise InputError(
                f"{units.label} gives {units.name(lost[0])} a likelihood of 0 at every point tried"
                f"{others}. Correct the row, or set problem.parameters to ranges around the points "
                "that can explain it."
            )
        modes[lost], heights[lost] = _best(rest, shared(spread(box, count)))
    return modes, heights


def _between_thresholds(units: Units, modes: Points) -> Array | None:
    """For each unit, the middles between its own thresholds, and then these."""
    axes, found = [], units.own_thresholds()
    for own, mode, low, high in zip(found, modes.T, units.box.lower, units.box.upper, strict=True):
        ends = np.clip(np.nan_to_num(own, nan=low), low, high)
        ends = np.sort(np.vstack([ends, np.full((2, len(units)), [[low], [high]])]), axis=0)
        middles = ends[:-1] / 2 + ends[1:] / 2
        middles = middles[np.argsort(ends[:-1] - ends[1:], axis=0), np.arange(len(units))]
        axes.append(
            np.vstack([middles, ends[1:-1]]) if len(own) else np.clip(mode, low, high)[None]
        )
    if not any(map(len, found)) or math.prod(map(len, axes)) > MOST_OWN:
        return None
    picks = mesh_of([np.arange(len(axis)) for axis in axes]).astype(int)
    return np.array([axis[pick] for axis, pick in zip(axes, picks.T, strict=True)])


def climbed(units: Units, starts: Points, scales: Points | None) -> tuple[Points, Values]:
    """A local maximum of each unit's own likelihood, and log L there."""
    sides = widths(units.box)
    known = np.broadcast_to(sides, starts.shape) if scales is None else scales

    def taylor(points: Points, live: Array) -> Taylor:
        some = units if np.array_equal(live, np.arange(len(units))) else units.take(live)
        logs, slopes, hessians = _own_jet(some, points, known[live])
        return Taylor(-logs, -slopes, -hessians, _curved_widths(0 * slopes, hessians, sides))

    if units.box.dim == 1:
        points = newton_each(taylor, starts, units.box, ENOUGH)[0]
    else:
        points = trust_region_each(taylor, starts, units.box, units.thresholds(), ENOUGH)
    # A jet on an edge may be that of a point just inside, so the heights are taken afresh.
    ends = np.stack([points.T, starts.T], axis=1)
    return _best(units, ends)


def _own_jet(units: Units, points: Points, scales: Points) -> tuple[Values, Points, Array]:
    count, dim = points.shape
    logs, slopes, hessians = units.jet(points.T[:, None], scales)
    slopes = np.broadcast_to(slopes[:, 0], (dim, count)).T
    return logs[0], slopes, np.broadcast_to(hessians[:, :, 0], (dim, dim, count)).T


def _curved_widths(slopes: Points, hessians: Array, sides: Values) -> Points:
    with np.errstate(divide="ignore"):
        sharpness = np.abs(np.einsum("njj->nj", hessians)) + 4 * np.square(slopes)
        return np.minimum(sharpness**-0.5, sides)


def _scales(units: Units, modes: Points, heights: Values) -> Points:
    """From the curvature where the likelihood bears that out, and else by bisection."""
    sides = widths(units.box)
    scales = np.full(modes.shape, sides)
    if not units.differenced:
        scales = _curved_widths(*_own_jet(units, modes, scales)[1:], sides)
    for axis, side in enumerate(sides):
        fall = _fall(units, modes, heights, axis, scales[:, axis])
        flat = (scales[:, axis] == side) & (fall <= FALLS[1])
        if len(odd := np.flatnonzero(~flat & ((fall < FALLS[0]) | (fall > FALLS[1])))):
            some, near = units.take(odd), np.abs(modes[odd, axis])
            low = np.log(np.maximum(1e-15 * near, 1e-30 * min(side, 1)))
            high = np.full(len(odd), np.log(side))
            for _ in range(HALVINGS):
                middle = (low + high) / 2
                fallen = _fall(some, modes[odd], heights[odd], axis, np.exp(middle)) > 0.5
                low, high = np.where(fallen, low, middle), np.where(fallen, middle, high)
            scales[odd, axis] = np.exp(high)
    return scales


def _fall(units: Units, modes: Points, heights: Values, axis: int, distances: Values) -> Values:
    """How far log L falls at this distance along an axis, on the gentler side that has room."""
    low, high = units.box.lower[axis], units.box.upper[axis]
    points = np.repeat(modes.T[:, None], 2, axis=1)
    places = points[axis] + distances * [[-1], [1]]
    points[axis] = np.clip(places, low, high)
    falls, inside = heights - units.logs(points), points[axis] == places
    return np.where(
        inside.any(axis=0), np.where(inside, falls, np.inf).min(axis=0), falls.max(axis=0)
    )
