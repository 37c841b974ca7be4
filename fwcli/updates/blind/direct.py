"""Direct search, for a J whose steps or kinks in the weights leave differences nothing to say.

A quantile jumps, and a CVaR bends, where the mass on one side reaches a given level. An optimum
sits on such an edge, and J is smooth along it. Powell's method of conjugate directions finds the
edge with one line search and then keeps to it. Random large moves cross the plateaus.
"""

from __future__ import annotations

import itertools
import math

import numpy as np

from fwcli.core.arrays import Array
from fwcli.core.measure import Measure
from fwcli.engine.search.lines import Accuracy, Found, Span
from fwcli.influence.chords import large_move
from fwcli.updates.blind.iterate import Iterate
from fwcli.updates.blind.rough import Lines, neighbours
from fwcli.updates.blind.support import merge

# Batches of large moves in one iteration, and their size. Three idle iterations find a move that
# has a chance of 1% in all but one run in 8,000.
LEAP_BATCHES, LEAPS = 3, 100
# If none is lower, so many are followed downhill for so many passes, since a constraint's penalty
# may hide a good move until the rest of the measure has adjusted to it.
HOPS, HOP_PASSES = 4, 3
# A hop starts from the best of so many moves.
HOP_CHOICES = 4
# Passes in one descent. Powell's method needs about as many as J has smooth variables.
MOST_PASSES = 12
# Up to so many atoms, mass passes between every two; with more, between neighbours.
ALL_PAIRS = 4
# A pass that gains less than this share of the descent's total so far ends it.
DIMINISHED = 1e-6
# An edge in the weights is found to this mass, and no nearer: a sum of the weights in another
# order, which errs by 1e-16, then falls on the same side.
EDGE = 1e-11


def search_directly(iterate: Iterate) -> None:
    step, rng, before = iterate.step, iterate.step.rng, iterate.value
    for _ in range(LEAP_BATCHES):
        moves = [large_move(iterate.measure, iterate.domain, rng) for _ in range(LEAPS)]
        values = step.values(moves)
        if values.min() < iterate.value - iterate.slack:
            iterate.restart(moves[values.argmin()], float(values.min()))
    descend(iterate)
    if iterate.value < before - iterate.precision.resolved:
        return
    changed = np.flatnonzero(np.isfinite(values) & (np.abs(values - before) > iterate.slack))
    for group in np.array_split(changed[: HOPS * HOP_CHOICES], HOPS):
        if len(group):
            start = group[values[group].argmin()]
            value, measure = _powell(iterate, (float(values[start]), moves[start]), HOP_PASSES)
            if value < iterate.value - iterate.slack:
                iterate.restart(measure, value)
                descend(iterate)
                return


def descend(iterate: Iterate) -> None:
    """To a local minimum, with as few atoms as J allows."""
    count = math.inf
    while len(iterate.measure) < count:
        _thin(iterate)
        count = len(iterate.measure)
        value, measure = _powell(iterate, (iterate.value, iterate.measure), MOST_PASSES)
        iterate.restart(measure, value)
        _thin(iterate)


def _thin(iterate: Iterate) -> None:
    while not merge(iterate, 0.0):
        pass


def _powell(iterate: Iterate, found: Found, passes: int) -> Found:
    """Each pass searches along every move, then along the net moves of the passes so far.

    It ends early once an atom has lost its mass or met another, and the variables are fewer.
    """
    first, count = found[0], len(found[1])
    axes = np.flatnonzero(iterate.domain.upper > iterate.domain.lower).tolist()
    lines = Lines(iterate, Accuracy(iterate.slack, iterate.slack), EDGE)
    directions: list[Array] = []
    for _ in range(passes):
        height, start = found
        every = itertools.combinations(range(count), 2)
        for giver, taker in (
            every if count <= ALL_PAIRS else neighbours(start.atoms / iterate.sides)
        ):
            found = lines.passed(found, giver, taker)
        for atom, axis in itertools.product(np.flatnonzero(found[1].weights).tolist(), axes):
            found = lines.moved(found, atom, axis, lines.accuracy).found
        for direction in directions:
            found = _along(lines, found, direction)
        if height - found[0] <= max(iterate.slack, DIMINISHED * (first - found[0])):
            break
        directions.append(_table(found[1]) - _table(start))
        found = _along(lines, found, directions[-1])
        if passes == MOST_PASSES and len(found[1].tidied()) < count:
            break
    return found


def _table(measure: Measure) -> Array:
    return np.column_stack([measure.weights, measure.atoms])


def _along(lines: Lines, found: Found, direction: Array) -> Found:
    """As far either way as no weight is negative, and no coordinate has crossed the whole box."""
    table, iterate = _table(found[1]), lines.iterate
    size = float(np.abs(direction / np.append(1, iterate.sides)).max())

    def at(t: float) -> Measure:
        moved = table + t * direction
        return Measure.unchecked(iterate.domain.project(moved[:, 1:]), np.maximum(moved[:, 0], 0))

    with np.errstate(divide="ignore", invalid="ignore"):
        empty = -table[:, 0] / direction[:, 0]
    low = float(empty[direction[:, 0] > 0].max(initial=-1 / size))
    high = float(empty[direction[:, 0] < 0].min(initial=1 / size))
    step = lines.iterate.step.rng.uniform(0.5, 1)
    return lines.search(at, found, Span(step, low, high, EDGE / size), lines.accuracy).found
