"""A solution that is asked for again and again, as Chebyshev series in time and in a few factors.

Time is cut into panels, which are split until their series have settled. Whatever has not settled
is left to the solver.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.chebyshev import chebvander

from fwcli.core.arrays import Array, Points, Values, blocks, mesh_of

# From settings of the factors, shape (n, k), and times: a table of shape (…, n, len(times)).
Solve = Callable[[Points, Values], Array]

NODES = 14  # in a panel
# The first panels: so many even ones, the first of which is halved so many times towards time 0.
EVEN, HALVED = 12, 10
# A panel that has not settled is cut into so many, up to so many times.
CUTS, ROUNDS = 4, 4
# Nodes along each other factor, tried in turn.
ACROSS = (17, 33, 65)
# A series has settled if its last terms are below this share of the panel's largest value, or of a
# thousandth of the largest value of all.
SETTLED, DECAYED = 1e-9, 1e-3
MOST_NUMBERS = 1 << 23


class Interpolant:
    """On a box of the other factors. It covers no time until it is fitted."""

    def __init__(self, lower: Values, upper: Values) -> None:
        self._lower, self._sides = lower, upper - lower
        self._lows = self._highs = np.empty(0)
        self._series: Array = np.empty(0)

    def fit(self, solve: Solve, end: float, width: int) -> None:
        """`width` is how many numbers the solution has at a point."""
        even = np.linspace(0, end, EVEN + 1)[1:]
        edges = np.append(even[0] * 0.5 ** np.arange(HALVED, 0, -1), even)
        for self._across in ACROSS if end > 0 else ():
            size = width * self._across ** len(self._lower) * NODES
            if size * len(edges) > MOST_NUMBERS or self._fit(solve, edges, MOST_NUMBERS // size):
                return

    def _fit(self, solve: Solve, edges: Values, most: int) -> bool:
        """False if the other factors need more nodes."""
        shape = [self._across] * len(self._lower) + [NODES]
        nodes = [np.cos(np.pi * (np.arange(count)[::-1] + 0.5) / count) for count in shape]
        settings = self._lower + self._sides * (mesh_of(nodes[:-1]) + 1) / 2
        lows, highs, kept, largest = edges[:-1], edges[1:], [], None
        for _ in range(ROUNDS):
            times = lows[:, None] + np.outer(highs - lows, nodes[-1] + 1) / 2
            table = solve(settings, times.ravel())
            self._shape = table.shape[:-2]
            series = table.reshape(-1, len(settings), len(lows), NODES).transpose(2, 0, 1, 3)
            sizes = np.abs(series).max(axis=(2, 3))
            largest = sizes.max(axis=0) if largest is None else largest
            series, settled = series.reshape(*sizes.shape, *shape), []
            for axis, own in enumerate(nodes, 2):
                transform = np.linalg.inv(chebvander(own, len(own) - 1))
                series = np.moveaxis(np.tensordot(transform, series, (1, axis)), 0, axis)
            for axis in range(2, series.ndim):
                tails = np.abs(series.take([-2, -1], axis)).reshape(*sizes.shape, -1).max(axis=2)
                settled.append((tails <= SETTLED * (sizes + DECAYED * largest)).all(axis=1))
            if not np.all(settled[:-1]):
                return False
            kept.append((lows[done := settled[-1]], highs[done], series[done]))
            cuts = np.linspace(lows[~done], highs[~done], CUTS + 1, axis=1)
            lows, highs = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
            if not 0 < len(lows) <= most - sum(len(own[0]) for own in kept):
                break
        lows, highs, series = map(np.concatenate, zip(*kept, strict=True))
        order = np.argsort(lows)
        self._lows, self._highs = lows[order], highs[order]
        self._series = series[order].reshape(len(order), math.prod(self._shape), math.prod(shape))
        return True

    def covers(self, times: Values) -> Array:
        if not len(self._lows):
            return np.zeros(len(times), dtype=bool)
        panels = np.searchsorted(self._lows, times, "right") - 1
        return np.asarray((panels >= 0) & (times <= self._highs[panels]))

    def __call__(self, settings: Points, times: Values) -> Array:
        """Shape (…, m), for a setting and a time that it covers in each of m rows."""
        panels = np.searchsorted(self._lows, times, "right") - 1
        shares = (times - self._lows[panels]) / (self._highs - self._lows)[panels]
        axes = [(own, self._across) for own in ((settings - self._lower) / self._sides).T]
        found = np.empty((self._series.shape[1], len(times)))
        for run in blocks(len(times), self._series.shape[2]):
            basis = np.ones((len(times[run]), 1))
            for own, count in [*axes, (shares, NODES)]:
                terms = np.cos(np.arccos(np.clip(2 * own[run, None] - 1, -1, 1)) * np.arange(count))
                basis = (basis[:, :, None] * terms[:, None]).reshape(len(basis), -1)
            for panel in np.unique(panels[run]):
                rows = panels[run] == panel
                found[:, run][:, rows] = self._series[panel] @ basis[rows].T
        return found.reshape(*self._shape, len(times))
