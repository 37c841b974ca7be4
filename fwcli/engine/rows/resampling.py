"""Wide rows at the many points that narrow rows need, by interpolation."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from fwcli.core.arrays import Array, Points, run_starts
from fwcli.core.rounding import LONG_ROUNDING
from fwcli.engine.proof.chebyshev import interpolation

# Chebyshev points on a stretch of two widths: enough for every digit of a Gaussian.
NODES = 20


def resampled(function: Callable[[Points], Array], points: Points, span: float) -> Array:
    """A function of one coordinate at many points, from fewer values.

    Each dense stretch of the points, at most `span` long, is interpolated. For Gaussians with a
    σ of half the span that is exact to about 1e-14, but nothing checks it.
    """
    along = points[:, 0]
    order = np.argsort(along, kind="stable")
    starts = run_starts(np.floor((along[order] - along[order[0]]) / span))
    counts = np.diff(starts, append=len(along))
    lows, highs = along[order[starts]], along[order[starts + counts - 1]]
    halves = (highs - lows) / 2
    dense = (counts > 1.5 * NODES) & (np.spacing(np.abs(lows)) < LONG_ROUNDING * halves)
    if not dense.any():
        return function(points)
    nodes, transform = interpolation(NODES)
    lows, halves, inside = lows[dense], halves[dense], np.repeat(dense, counts)
    places = np.minimum(lows[:, None] + halves[:, None] * (1 + nodes), highs[dense, None])
    known = function(np.append(places, along[order[~inside]])[:, None])
    found = np.empty((len(along), *known.shape[1:]))
    found[order[~inside]] = known[places.size :]
    series = transform @ known[: places.size].reshape(*places.shape, -1)
    stretch = np.repeat(np.arange(len(lows)), counts[dense])
    unit = (along[order[inside]] - lows[stretch]) / halves[stretch] - 1
    values = chebyshev.chebvander(unit, len(nodes) - 1)[:, None] @ series[stretch]
    found[order[inside]] = values.reshape(len(unit), *known.shape[1:])
    return found
