"""Progress where J has kinks, jumps or walls: line searches that use no derivative.

The moves are those of transport: shift an atom, pass mass to a neighbour, split some off. A step
towards one point scales every weight, and so leaves all the kinks at once; these do not.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from fwcli.core.arrays import squared_distances
from fwcli.core.measure import Measure
from fwcli.engine.search.dips import grains
from fwcli.engine.search.lines import Accuracy, Found, Minimum, Search, Span, minimise, together
from fwcli.updates.blind.iterate import Iterate

# A first step, as a share of the distance to the nearest atom or of the lighter weight.
FIRST_STEP = 0.1
# The share of an atom that is sent to look for a better place.
SCOUT = 1 / 32
# Less mass than this is lost in rounding the weights.
LEAST_MASS = 1e-15


def sweep(iterate: Iterate, enough: float, split: bool) -> None:
    """One pass of every move, each to within `enough` of its best."""
    lines = _Lines(iterate, Accuracy(iterate.slack, enough))
    axes = np.flatnonzero(iterate.domain.upper > iterate.domain.lower).tolist()
    for atom in range(len(iterate.measure)):
        for axis in axes:
            lines.shift(atom, axis)
    lines.transfers()
    if split:
        for atom in range(len(iterate.measure)):
            for axis in axes:
                lines.split(atom, axis)


class _Lines:
    def __init__(self, iterate: Iterate, accuracy: Accuracy) -> None:
        self.iterate, self.accuracy = iterate, accuracy

    def shift(self, atom: int, axis: int) -> None:
        """Newton's method then leaves the coordinate alone if it ends on something rough."""
        iterate = self.iterate
        final = Accuracy(iterate.slack, iterate.precision.resolved / 100)
        minimum = self._moved((iterate.value, iterate.measure), atom, axis, final)
        iterate.adopt(minimum.found[1], minimum.found[0])
        iterate.hold((atom, 1 + axis), minimum.rough)

    def transfers(self) -> None:
        """Along the shortest tree that joins the atoms, which on a line joins them in order."""
        iterate = self.iterate
        unit = iterate.measure.atoms / iterate.sides
        tree = scipy.sparse.csgraph.minimum_spanning_tree(
            np.sqrt(squared_distances(unit, unit)) + 1
        )
        found: Found = iterate.value, iterate.measure
        for giver, taker in zip(*tree.nonzero(), strict=True):
            found = self._passed(found, giver, taker)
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
        found = self._moved(found, count, axis, finer).found
        if iterate.value - found[0] > finer.enough(found[0]):
            value, measure = self._passed(found, atom, count)
            iterate.adopt(measure, value, np.append(np.arange(count), -1))

    def _moved(self, start: Found, atom: int, axis: int, accuracy: Accuracy) -> Minimum:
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
        return self._search(at, start, Span(step, low, high, grains(domain)[axis]), accuracy)

    def _passed(self, start: Found, giver: int, taker: int) -> Found:
        measure = start[1]
        given, taken = measure.weights[[giver, taker]]

        def at(t: float) -> Measure:
            weights = measure.weights.copy()
            weights[[giver, taker]] = given - t, taken + t
            return Measure.unchecked(measure.atoms, weights)

        step = FIRST_STEP * (min(given, taken) or max(given, taken))
        return self._search(at, start, Span(step, -taken, given, LEAST_MASS), self.accuracy).found

    def _search(
        self, measure_at: Callable[[float], Measure], start: Found, span: Span, accuracy: Accuracy
    ) -> Minimum:
        def at(t: float) -> Search[Found]:
            measure = measure_at(t)
            return (yield measure.pruned()), measure

        search = minimise(at, start, Span(*map(float, span)), accuracy)
        return together([search], lambda asked: self.iterate.step.values(asked).tolist())[0]
