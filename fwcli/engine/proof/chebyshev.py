"""Polynomials on boxes as Chebyshev series: one series per cell, shape (cells, size, …, size)."""

from __future__ import annotations

import functools
import math

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.rounding import EPSILON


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
