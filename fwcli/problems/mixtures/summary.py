"""The cells on which Gaussian and Poisson likelihoods are polynomials in the row's own numbers."""

from __future__ import annotations

import itertools
import math

import numpy as np

from fwcli.core.arrays import Array, Points, Values, run_starts
from fwcli.core.rounding import EPSILON
from fwcli.engine.rows.cells import Cells
from fwcli.engine.rows.summary import LEBESGUE, Summary
from fwcli.engine.rows.tiling import octaves

# Interpolation nodes in y, per bin of two σ, and in 1/σ², per octave. Each errs by about 1e-13.
Y_NODES, PRECISION_NODES = 18, 20
# Nodes are floats. Where rounding moves them by more than this many σ, the rows are kept.
MOST_BLUR = 1e-5
# Bins within twelve σ of a point, for the widest σ of an octave.
BINS_IN_REACH = 21
# For counts: the Bernstein ellipse in log exposure, and log max|φ| on it.
ELLIPSE, LOG_GROWTH = 8.0, 6.0
# Where every cell adds its rounding error at every point, rows are summed in runs of so many.
SHORT_RUN = 4096
# A cell must have so many rows for each node.
CROWDED = 3


def of_estimates(y: Values, se: Values) -> Summary | None:
    """Its nodes are y, and then 1/σ² unless σ is shared. Rows should go by octave and y."""
    sizes = (Y_NODES,) if len(se) == 1 else (Y_NODES, PRECISION_NODES)
    least, bins = CROWDED * math.prod(sizes), []
    # Octaves count from the least σ, so without some rows they part where the order does not.
    edges = {0, len(y), *(np.flatnonzero(y[1:] < y[:-1]) + 1), *run_starts(octaves(se))}
    for first, last in itertools.pairwise(sorted(edges)):
        if last - first >= least:
            unit = se[0] if len(se) == 1 else se[first:last].min()
            starts = first + _bin_starts(y[first:last], 2 * unit)
            bins += [(*rows, unit, first) for rows in itertools.pairwise([*starts, last])]
    crowded = [b for b in bins if b[1] - b[0] >= least and _holds(y[b[0]], y[b[1] - 1], b[2])]
    if not crowded:
        return None
    starts, ends, units, octave = map(np.array, zip(*crowded, strict=True))
    # 1/σ² lies between a half and the whole of 1/unit².
    boxes = np.array([[y[starts] + units, 0.75 / units**2], [units, 0.25 / units**2]])
    cells = Cells(starts, ends, [y, se**-2.0][: len(sizes)], *boxes[:, : len(sizes)])
    in_precision = 2 * 0.2501**PRECISION_NODES / math.sqrt(2 * math.pi * PRECISION_NODES)
    error = _remainder() + (len(se) > 1) * LEBESGUE * in_precision
    return Summary(cells, sizes, error, groups=run_starts(octave), in_reach=BINS_IN_REACH)


def of_plane(y: Points, se: Values) -> Summary | None:
    """For rows in two coordinates that share their errors. Its nodes are those coordinates."""
    bins = np.floor((y - y[len(y) // 2]) / (2 * se))
    order = np.lexsort(bins.T)
    starts = run_starts(*bins[order].T)
    ends = np.append(starts[1:], len(y))
    y = y[order]
    lows, highs = np.minimum.reduceat(y, starts), np.maximum.reduceat(y, starts)
    if not (crowded := (ends - starts >= 2 * Y_NODES**2) & _holds(lows, highs, se).all(1)).any():
        return None
    box = (lows[crowded] + se).T, np.outer(se, np.ones(crowded.sum()))
    cells = Cells(starts[crowded], ends[crowded], list(y.T.copy()), *box, run=SHORT_RUN)
    return Summary(cells, (Y_NODES, Y_NODES), (1 + LEBESGUE) * _remainder(), order)


def _holds(low: Array, high: Array, se: Array) -> Array:
    """Whether a bin of 2σ from `low` holds its rows, and has nodes that are sharp as floats."""
    return (high - low <= (2 + MOST_BLUR) * se) & (np.spacing(np.abs(low)) < MOST_BLUR * se)


def _remainder() -> float:
    """Of the interpolant in y, by Cramér's bound on the Gaussian's derivatives."""
    return 2 * 1.09 * 0.505**Y_NODES / math.sqrt(math.factorial(Y_NODES))


def _bin_starts(y: Values, width: float) -> Array:
    """Where each bin of the sorted values begins. Some may be empty."""
    count = (y[-1] - y[0]) / width
    if count > len(y) / 16:  # mostly empty bins, as between the data and an outlier
        return run_starts(np.floor((y - y[len(y) // 2]) / width))
    starts = np.searchsorted(y, y[0] + width * np.arange(int(count) + 1))
    return starts[starts < len(y)]


def of_counts(counts: Values, exposure: Values) -> tuple[Summary, Values] | None:
    """Its nodes are s = log exposure among rows of one count; and those counts.

    Whatever the rate, |φ| ≤ (cos θ)^−count where |Im s| ≤ θ. Bins are as wide as that allows.
    """
    angle = np.arccos(np.exp(-LOG_GROWTH / np.maximum(counts, 1)))
    halves, logs = 2 * angle / (ELLIPSE - 1 / ELLIPSE), np.log(exposure)
    bins = np.floor(logs / (2 * halves))
    order = np.argsort(counts * (np.ptp(bins) + 1) + bins)
    starts = run_starts(counts[order], bins[order])
    ends = np.append(starts[1:], len(order))
    crowded = ends - starts >= CROWDED * Y_NODES
    if (ends - starts - Y_NODES)[crowded].sum() < len(order) / 2:
        return None
    firsts = order[starts[crowded]]
    middles, halves, counts = (halves * (2 * bins + 1))[firsts], halves[firsts], counts[firsts]
    box = middles[None], halves[None]
    cells = Cells(starts[crowded], ends[crowded], [logs[order]], *box, run=SHORT_RUN)
    # The logarithms are rounded, and φ has a slope of at most √count in them.
    slips = 4 * (np.abs(middles) + halves + 1) * np.sqrt(counts + 1) * EPSILON * LEBESGUE
    remainder = 4 * math.exp(LOG_GROWTH) * ELLIPSE ** (1 - Y_NODES) / (ELLIPSE - 1)
    return Summary(cells, (Y_NODES,), remainder + slips, order), np.repeat(counts, Y_NODES)
