"""A search that starts from the last one, for an update that adds one atom at a time.

Where h has hundreds of minima, one new atom changes few of them. Between complete searches only
the lowest and the nearest are looked at again. No run ends on such a partial search.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Gradient, Points, Values, squared_distances
from fwcli.core.domain import Box, widths
from fwcli.core.parts import Estimate, Step
from fwcli.engine.search.descent import differenced
from fwcli.engine.search.minima import Function, minima

# With fewer minima than this, a complete search costs little more than a partial one.
MANY_MINIMA = 128
# Partial searches between complete ones, which then take about a third of the searching time.
MOST_PARTIAL = 99
# A partial search that finds less than this share of the last complete gap may have missed one.
LEAST_SHARE = 0.4
# h is evaluated at so many of the lowest minima, and as many of those nearest the new atom.
REVISITED = 32
# Descents start from the lowest of those, and from the nearest, which the new atom has moved.
LOWEST, NEAREST = 4, 2
# How far a minimum may have moved, as a share of the box.
REACH = 0.05

# The memory key under which an update leaves the one atom that it added.
ADDED = "lmo.added"
# The minima, h when each was last seen, and (partial searches since the complete one, its gap).
_KEYS = ("lmo.minima", "lmo.depths", "lmo.age")


def reusing(
    step: Step, influence: Estimate, complete: Callable[[], tuple[Points, Values]]
) -> tuple[Points, Values]:
    """Local minimisers of h and its values there, from the last search if that will do."""
    added, points, values, state = (step.memory.pop(key, None) for key in (ADDED, *_KEYS))
    domain = step.problem.domain
    if added is None or influence.gradient is None or not isinstance(domain, Box):
        return complete()
    if points is not None and values is not None and state is not None:
        partial, gap = state
        if partial < MOST_PARTIAL and step.iteration != step.stop.iterations:
            points, values, fresh = _revisit(points, values, added, influence.gradient, domain)
            if -values[:fresh].min() > max(step.tolerance, LEAST_SHARE * gap):
                step.memory.update(zip(_KEYS, (points, values, state + (1, 0)), strict=True))
                return points[:fresh], values[:fresh]
    points, values = complete()
    if len(points) >= MANY_MINIMA:
        state = np.array([0, abs(values.min())])
        step.memory.update(zip(_KEYS, (points, values, state), strict=True))
    return points, values


def was_partial(step: Step) -> bool:
    """Whether the latest search looked at only some of the minima."""
    return _KEYS[-1] in step.memory and step.memory[_KEYS[-1]][0] > 0


def _revisit(
    points: Points, values: Values, added: Points, gradient: Gradient, domain: Box
) -> tuple[Points, Values, int]:
    """The minima with some brought up to date, and how many. Those come first."""
    sides = widths(domain)
    nearest = np.argsort(squared_distances(points / sides, added / sides)[:, 0])[:REVISITED]
    fresh = np.union1d(nearest, np.argsort(values)[:REVISITED])
    heights = gradient(points[fresh])[0]
    chosen = np.isin(fresh, nearest[:NEAREST])
    chosen[np.argsort(heights)[:LOWEST]] = True
    taylor = differenced(gradient, domain, REACH * (domain.upper - domain.lower))
    h = Function(lambda x: gradient(x)[0], domain, taylor=taylor, unit=abs(heights.min()))
    settled, depths = minima(h, points[fresh[chosen]])
    return (
        np.concatenate([settled, points[fresh[~chosen]], np.delete(points, fresh, axis=0)]),
        np.concatenate([depths, heights[~chosen], np.delete(values, fresh)]),
        len(settled) + int((~chosen).sum()),
    )
