"""Where the search over shared parameters starts, and the slope that it follows."""

from __future__ import annotations

import numpy as np

from fwcli.core.arrays import Points, Values, blocks
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.engine.search.minima import first_of_each
from fwcli.problems.mixtures.user.units import Units, shared

# A positive range that starts at 0 is taken to start at this share of its end, for its log scale.
NEAR_ZERO = 1e-2
# Two pairs of further starts lie these shares of the way from the first to the ends of the ranges.
# Users give generous ranges, at whose very ends a model is seldom more than an overflow.
REACHES = 0.25, 0.7


def starts_in(ranges: Box) -> Points:
    """First no effect and a middling scale, then points on either side of that."""
    lower, upper = ranges.lower, ranges.upper
    positive = (lower >= 0) & (lower < upper)
    low, high = lower.copy(), upper.copy()
    low[positive] = np.log(np.where(lower > 0, lower, NEAR_ZERO * upper)[positive])
    high[positive] = np.log(upper[positive])
    first = np.where((lower < 0) & (upper > 0), 0.0, low / 2 + high / 2)
    near, far = np.full(ranges.dim, REACHES[0]), REACHES[1] * (-1.0) ** np.arange(ranges.dim)
    ways = np.array([0 * near, near, -near, far, -far])
    # Too small a spread needs an atom for every row, which is slow.
    ways[:, positive] = np.maximum(ways[:, positive], -REACHES[0])
    starts = first + ways * np.where(ways < 0, first - low, high - first)
    starts[:, positive] = np.exp(starts[:, positive])
    return (starts := ranges.project(starts))[first_of_each(starts)]


def slope_of(units: Units, shares: Values, measure: Measure, ranges: Box) -> Values:
    """The slope of −Σ share·log ∫L dμ: that of each log L, averaged over its unit's posterior."""
    measure, total = measure.pruned(), np.zeros(ranges.dim)
    points, size = shared(measure.atoms), -(-len(units.rows) // len(units))
    for block in blocks(len(units), len(measure) * size):
        some = units if block.stop - block.start >= len(units) else units.take(block)
        logs, slopes = some.shared_slopes(points, ranges)
        logs = logs + np.log(measure.weights)[:, None]
        with np.errstate(invalid="ignore"):
            joint = np.exp(logs - logs.max(axis=0))
        joint *= shares[block] / joint.sum(axis=0)
        total -= [(np.where(joint > 0, slope, 0) * joint).sum() for slope in slopes]
    return total
