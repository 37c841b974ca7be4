"""What is known of a formula over a real cell and over complex discs around it.

A cell is centre ± half, and u is the offset from its centre in halves. Region 0 is |u_j| ≤ 1 for
every j, and region k lets u_k reach further. docs/models.md gives the argument.

Where a part of the formula is not analytic, the middle of its interval stands in for it, so the
discs describe an analytic stand-in, and `rough` bounds how far that is from the formula.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Points
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof.terms import REACH, frame
from fwcli.formulas.bounds import intervals
from fwcli.formulas.bounds.intervals import TINY, Interval

# The share by which radii grow at each step, to cover their own rounding and that of the slopes.
GROWTH = 1e-11


@dataclass(frozen=True)
class Disc:
    """On each region, the stand-in is within `rest` of centre + slopes·u.

    Arrays broadcast to (cells, rows), after a first axis of regions or, for slopes, coordinates.
    """

    interval: Interval  # on the real cell: holds the formula, the stand-in and computed values
    centre: Any
    slopes: Any = None  # None for what does not vary
    rest: Any = 0.0
    noise: Any = 0.0  # computed values are within noise + rough of the stand-in
    rough: Any = 0.0

    @functools.cached_property
    def radius(self) -> Any:
        """Of the disc around the centre, on each region."""
        return self.rest if self.slopes is None else self.rest + _reach(self.slopes)

    @functools.cached_property
    def size(self) -> Array:
        return intervals.size(self.interval)


def _reach(slopes: Array) -> Array:
    sizes = np.abs(slopes)
    if len(sizes) == 1:
        return sizes * np.array([[[1.0]], [[REACH]]])
    total = sizes.sum(axis=0, keepdims=True)
    return np.concatenate([total, total + (REACH - 1) * sizes])


def real(by_region: Any) -> Any:
    """The entry for the real cell."""
    return by_region[0] if np.ndim(by_region) == 3 else by_region


def exact(values: Any) -> Disc:
    return Disc((values, values), values)


def coordinates(lows: Points, highs: Points) -> list[Disc]:
    """Each coordinate on each cell. A computed point is in its cell, and may have been rounded."""
    centres, halves = frame(lows, highs)
    noise = 4 * EPSILON * np.maximum(-lows, highs) * (lows < highs)
    units = np.eye(lows.shape[1])[:, :, None, None]
    columns = zip(*(a.T[:, :, None] for a in (lows, highs, centres, halves, noise)), strict=True)
    return [
        Disc((low, high), centre, unit * half, noise=error)
        for unit, (low, high, centre, half, error) in zip(units, columns, strict=True)
    ]


def stepped(
    interval: Interval,
    centre: Array,
    slopes: Any,
    rest: Any,
    rates: list[tuple[Any, Disc]],
    error: Callable[[Array], Array] = lambda size: EPSILON * size,
) -> Disc:
    """A step's result. `rates` bound its slope in each argument, and `error` its own rounding."""
    reach = 0.0 if slopes is None else _reach(slopes)
    rest = (rest + GROWTH * reach) * (1 + GROWTH) + (error(np.abs(centre)) + TINY)
    radius = rest + reach
    noise, rough = error(intervals.size(interval)) + TINY, 0.0
    for rate, argument in rates:
        if np.ndim(argument.noise) or argument.noise:
            noise = noise + rate * argument.noise
        if np.ndim(argument.rough) or argument.rough:
            rough = rough + rate * (1 + GROWTH) * argument.rough
    noise = noise * (1 + GROWTH)
    if slopes is not None:  # the disc sees x·log(y) − x cancel, which intervals cannot
        spread = real(radius) + noise + rough
        interval = np.fmax(interval[0], centre - spread), np.fmin(interval[1], centre + spread)
    made = Disc(interval, centre, slopes, rest, noise, rough)
    vars(made)["radius"] = radius
    if np.isfinite(np.sum(radius) + np.sum(noise) + np.sum(rough)):
        return made
    widest = radius.max(axis=0) if np.ndim(radius) == 3 else radius
    return chosen(np.isfinite(widest + noise + rough), made, flat(interval))


def flat(interval: Interval) -> Disc:
    """What is known from an interval alone."""
    middle = interval[0] / 2 + interval[1] / 2
    rough = np.maximum(interval[1] - middle, middle - interval[0]) * (1 + GROWTH)
    return Disc(interval, middle, rough=np.where(np.isnan(rough), np.inf, rough))


def chosen(first: Array, a: Disc, b: Disc) -> Disc:
    """One disc where the condition holds, and the other elsewhere."""
    if first.all() or not first.any():
        return a if first.all() else b
    slopes = None
    if a.slopes is not None or b.slopes is not None:
        slopes = np.where(first, *(0.0 if d.slopes is None else d.slopes for d in (a, b)))
    pairs = zip(*((*d.interval, d.centre, d.rest, d.noise, d.rough) for d in (a, b)), strict=True)
    low, high, centre, rest, noise, rough = (np.where(first, *pair) for pair in pairs)
    return Disc((low, high), centre, slopes, rest, noise, rough)


def hull(a: Disc, firsts: Array) -> Disc:
    """For each run of rows, a disc that holds what any of them does. They do not vary on cells."""

    def extreme(end: np.ufunc, values: Any) -> Any:
        return end.reduceat(values, firsts) if np.size(values) > 1 else values

    low, high = extreme(np.minimum, a.centre), extreme(np.maximum, a.centre)
    rest, noise, rough = (extreme(np.maximum, part) for part in (a.rest, a.noise, a.rough))
    interval = extreme(np.minimum, a.interval[0]), extreme(np.maximum, a.interval[1])
    centres = flat((low, high))
    return Disc(interval, centres.centre, None, (rest + centres.rough) * (1 + GROWTH), noise, rough)


def total(a: Disc, firsts: Array, count: int) -> Disc:
    """The sums over runs of the `count` rows, which begin at `firsts`."""

    def summed(values: Any) -> Array:
        spread = np.broadcast_to(values, (*np.shape(values)[:-1], count))
        return np.add.reduceat(spread, firsts, axis=-1)

    share = EPSILON * np.diff(firsts, append=count)
    low, high = a.interval
    interval = intervals.outward(
        summed(low) - share * summed(np.abs(low)), summed(high) + share * summed(np.abs(high))
    )
    slopes = None if a.slopes is None else summed(a.slopes)
    rest = summed(a.rest) + share * summed(np.abs(a.centre) + a.radius)
    errors = Disc(
        interval, 0.0, None, 0.0, summed(a.noise) + share * summed(a.size), summed(a.rough)
    )
    return stepped(interval, summed(a.centre), slopes, rest, [(1, errors)])
