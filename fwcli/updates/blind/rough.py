"""Progress where J has kinks, jumps or walls: line searches that use no derivative.

The moves are those of transport: shift an atom, pass mass to a neighbour, split some off. A step
towards one point scales every weight, and so leaves all the kinks at once; these do not.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from fwcli.core.arrays import Points, squared_distances
from fwcli.core.measure import Measure
from fwcli.engine.search.dips import grains
from fwcli.engine.search.lines import Accuracy, Found, Minimum, Search, Span, minimise, together
from fwcli.updates.blind.iterate import Iterate

# A first step, as a share of the distance to the nearest atom or of the lighter weight. It is no
# round number, lest equal weights step exactly onto a quantile's level, where rounding decides J.
FIRST_STEP = 0.1 * math.pi / 3
# The share of an atom that is sent to look for a better place.
SCOUT = 1 / 32
# Less mass than this is lost in rounding the weights.
LEAST_MASS = 1e-15


def sweep(iterate: Iterate, enough: float, split: bool) -> None:
    """One pass of every move, each to within `enough` of its best."""
    lines = Lines(iterate, Accuracy(iterate.slack, enough))
    axes = np.flatnonzero(iterate.domain.upper > iterate.domain.lower).tolist()
    for atom in range(len(iterate.measure)):
        for axis in axes:
            lines.shift(atom, axis)
    lines.transfers()
    if split:
        for atom in range(len(iterate.measure)):
            for axis in axes:
                lines.split(atom, axis)


def neighbours(points: Points) -> list[tuple[int, int]]:
    """The edges of the shortest tree that joins the points, which on a line joins them in order."""
    lengths = np.sqrt(squared_distances(points, points)) + 1  # SciPy takes zero for no edge
    return list(zip(*scipy.sparse.csgraph.minimum_spanning_tree(lengths).nonzero(), strict=True))


class Lines:
    def __init__(
        self, iterate: Iterate, accuracy: Accuracy, least_mass: float = LEAST_MASS
    ) -> None:
        self.iterate, self.accuracy, self.least_mass = iterate, accuracy, least_mass

    def shift(self, atom: int, axis: int) -> None:
        """Newton's method then leaves the coordinate alone if it ends on something rough."""
        iterate = self.iterate
        final = Accuracy(iterate.slack, iterate.precision.resolved / 100)
        minimum = self.moved((iterate.value, iterate.measure), atom, axis, final)
        iterate.adopt(minimum.found[1], minimum.found[0])
        iterate.hold((atom, 1 + axis), minimum.rough)

    def transfers(self) -> None:
        iterate = self.iterate
        found: Found = iterate.value, iterate.measure
        for giver, taker in neighbours(iterate.measure.atoms / iterate.sides):
            found = self.passed(found, giver, taker)
        iterate.adopt(found[1], found[0])

    def split(self, atom: int, axis: int) -> None:
        iterate, count = self.iterate, len(self.iterate.measure)
        if atom >= count:
            return
        atoms, weights = iterate.measure.atoms, iterate.measure.weights
        weights = np.append(weights, SCOUT * weights[atom])
        weights[atom] -= weights[-1]
        found: Found = iterate.value, Measure.unchecked(atoms[[*range(count), atom]], weights)
        finer = replace(self.accuracy, absolute=SCOUT * self.accuracy.absolute)
        found = self.moved(found, count, axis, finer).found
        if iterate.value - found[0] > finer.enough(found[0]):
            value, measure = self.passed(found, atom, count)
            iterate.adopt(measure, value, np.append(np.arange(count), -1))

    def moved(self, start: Found, atom: int, axis: int, accuracy: Accuracy) -> Minimum:
        measure, iterate, domain = start[1], self.iterate, self.iterate.domain
        place = measure.atoms[atom]

        def at(t: float) -> Measure:
            atoms = measure.atoms.copy()
            atoms[atom, axis] += t
            atoms[atom] = domain.project(atoms[atom, None])[0]
            return Measure.unchecked(atoms, measure.weights)

        apart = np.abs((measure.atoms - place) / iterate.sides).max(axis=1)
        step = FIRST_STEP * apart[apart > 0].min(initial=1.0) * iterate.sides[axis]
        low, high = domain.lower[axis] - place[axis], domain.upper[axis] - place[axis]
        return self.search(at, start, Span(step, low, high, grains(domain)[axis]), accuracy)

    def passed(self, start: Found, giver: int, taker: int) -> Found:
        measure = start[1]
        given, taken = measure.weights[[giver, taker]]

        def at(t: float) -> Measure:
            weights = measure.weights.copy()
            weights[[giver, taker]] = given - t, taken + t
            return Measure.unchecked(measure.atoms, weights)

        step = FIRST_STEP * (min(given, taken) or max(given, taken))
        return self.search(
            at, start, Span(step, -taken, given, self.least_mass), self.accuracy
        ).found

    def search(
        self, measure_at: Callable[[float], Measure], start: Found, span: Span, accuracy: Accuracy
    ) -> Minimum:
        def at(t: float) -> Search[Found]:
            measure = measure_at(t)
            return (yield measure.pruned()), measure

        search = minimise(at, start, Span(*map(float, span)), accuracy)
        return together([search], lambda asked: self.iterate.step.values(asked).tolist())[0]
