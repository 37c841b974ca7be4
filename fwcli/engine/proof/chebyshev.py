"""Polynomials on boxes as Chebyshev series: one series per cell, shape (cells, size, …, size)."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Points, Values, run_starts
from fwcli.core.rounding import EPSILON

RESAMPLING_NODES = 20


def lebesgue(size: int) -> float:
    """Interpolation at so many Chebyshev points magnifies errors by no more than this."""
    return 1 + 2 / math.pi * math.log(size)


@functools.cache
def interpolation(size: int) -> tuple[Values, Array]:
    """Chebyshev's extreme points, and the map from values there to coefficients."""
    nodes = chebyshev.chebpts2(size)
    return nodes, np.linalg.inv(chebyshev.chebvander(nodes, size - 1))


@functools.cache
def powers(size: int) -> Array:
    """The map from Chebyshev coefficients to those of 1, x, x², …"""
    table = np.eye(size)
    for degree in range(2, size):
        table[degree] = 2 * np.roll(table[degree - 1], 1) - table[degree - 2]
    return table.T


def fitted(values: Array) -> Array:
    """The series that take these values on the mesh of extreme points."""
    transform = interpolation(values.shape[1])[1]
    for _ in range(values.ndim - 1):
        values = np.moveaxis(values, 1, -1) @ transform.T
    return values


def resampled(function: Callable[[Points], Array], points: Points, span: float) -> Array:
    """A function of one coordinate at many points, from fewer values.

    Each crowded stretch of the points, at most `span` long, is interpolated. For Gaussians with a
    σ of half the span that is exact to about 1e-14, but nothing checks it.
    """
    along = points[:, 0]
    order = np.argsort(along, kind="stable")
    starts = run_starts(np.floor((along[order] - along[order[0]]) / span))
    counts = np.diff(starts, append=len(along))
    lows, highs = along[order[starts]], along[order[starts + counts - 1]]
    halves = (highs - lows) / 2
    crowded = (counts > 1.5 * RESAMPLING_NODES) & (np.spacing(np.abs(lows)) < 1e-13 * halves)
    if not crowded.any():
        return function(points)
    nodes, transform = interpolation(RESAMPLING_NODES)
    lows, halves, inside = lows[crowded], halves[crowded], np.repeat(crowded, counts)
    places = np.minimum(lows[:, None] + halves[:, None] * (1 + nodes), highs[crowded, None])
    known = function(np.append(places, along[order[~inside]])[:, None])
    found = np.empty((len(along), *known.shape[1:]))
    found[order[~inside]] = known[places.size :]
    series = transform @ known[: places.size].reshape(*places.shape, -1)
    stretch = np.repeat(np.arange(len(lows)), counts[crowded])
    unit = (along[order[inside]] - lows[stretch]) / halves[stretch] - 1
    values = chebyshev.chebvander(unit, len(nodes) - 1)[:, None] @ series[stretch]
    found[order[inside]] = values.reshape(len(unit), *known.shape[1:])
    return found


def ceiling(series: Array) -> tuple[Values, Values]:
    """c₀ + Σ|c_k|, which bounds each series, and the rounding error of re-expanding it once."""
    flat = series.reshape(len(series), math.prod(series.shape[1:]))
    wobble = np.abs(flat[:, 1:]).sum(axis=1)
    return flat[:, 0] + wobble, EPSILON * series.shape[1] ** 2 * (np.abs(flat[:, 0]) + wobble)


def _maps(size: int, shifts: Values, scales: Values) -> Array:
    """From coefficients on [−1, 1] to those on each shift ± scale."""
    nodes, transform = interpolation(size)
    places = shifts[:, None] + scales[:, None] * nodes
    return np.triu(transform @ chebyshev.chebvander(places, size - 1))


def restricted(series: Array, shifts: Points, scales: Points) -> Array:
    """Each series on a box of its own inside its cell, given in the cell's coordinates."""
    count, size = series.shape[:2]
    for shift, scale in zip(shifts.T, scales.T, strict=True):
        along = _maps(size, shift, scale) @ series.reshape(count, size, -1)
        series = np.moveaxis(along.reshape(series.shape), 1, -1)
    return series


@functools.cache
def _splitting(size: int, pieces: int) -> Array:
    return _maps(size, middles(pieces), np.full(pieces, 1 / pieces)).reshape(-1, size).T.copy()


def middles(pieces: int) -> Values:
    return (2 * np.arange(pieces) + 1) / pieces - 1


def split(series: Array, pieces: int) -> Array:
    """Each series on so many equal pieces per axis, the last axis varying fastest."""
    size, shape = series.shape[1], series.shape[1:]
    for _ in shape:
        along = np.moveaxis(series, 1, -1).reshape(-1, size) @ _splitting(size, pieces)
        along = along.reshape(len(series), -1, pieces, size)
        series = along.swapaxes(1, 2).reshape(-1, *shape)
    return series


def trimmed(series: Array, allowance: float) -> tuple[Array, Values]:
    """The series without the high degrees that matter less than the allowance, and their sum."""
    size, axes = series.shape[1], range(1, series.ndim)
    sizes = np.abs(series)
    by_degree = sum(sizes.sum(axis=tuple(a for a in axes if a != axis)) for axis in axes)
    tails = np.cumsum(np.asarray(by_degree)[:, ::-1], axis=1)
    dropped = min(int(np.searchsorted(tails.max(axis=0), allowance)), size - 3)
    if dropped <= 0:
        return series, np.zeros(len(series))
    return series[(slice(None), *[slice(size - dropped)] * len(axes))], tails[:, dropped - 1]
