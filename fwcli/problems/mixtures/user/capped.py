"""A mixture of at most so many atoms, as in latent classes. It is not convex.

A fit is a local optimum: no slide of the atoms improves it, and no exchange of an atom for a dip
of h. What the loop takes for its gap comes from what such moves would still gain.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Influence, Memory, Points, Values, squared_distances
from fwcli.core.errors import InputError
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem
from fwcli.engine.newton.correction import Correction, with_atoms
from fwcli.engine.newton.newton import Local, polish
from fwcli.engine.weights.refit import refit
from fwcli.problems.mixtures.user.adjusted import Adjusted
from fwcli.problems.mixtures.user.likelihood import UserLikelihood

# J and h are settled to this, well inside any gap that a run asks of a fit's differences.
TOLERANCE = 1e-11
# Newton's method stops at this slope of h, or at the second where an atom is yet to be lost.
SLOPE, ROUGH_SLOPE, MOST_STEPS = 1e-9, 1e-2, 60
# An exchange must gain this much: the same optimum, reached twice, differs by less.
GAIN = 1e-9
# A round of exchanges tries so many dips, and for each so many ways of losing an atom again.
DIPS, REMOVALS = 3, 3
# With kinks it takes a few corrections to settle, and exchanges end after a few rounds.
MOST_CORRECTIONS, MOST_ROUNDS = 20, 50
# Beyond so many atoms too many, near ones are pooled by their distances alone, without asking J.
SPARE_ATOMS = 8

LOCAL = (
    "With problem.max_atoms, the gap is about moving and exchanging the atoms. A better fit may "
    "exist, but can gain no more log-likelihood than the distance from the free fit."
)
NEEDS_SLIDING = "problem.max_atoms needs algo=sliding, which can move and exchange atoms."


class Capped(Problem):
    convex = False
    _threaded = True

    def __init__(self, free: UserLikelihood | Adjusted, most: int) -> None:
        self.free, self.most, self.domain = free, most, free.domain
        base = free.base if isinstance(free, Adjusted) else free
        self._width = np.maximum(np.median(base.family.scales, axis=0), np.finfo(float).tiny)
        self._smooth = not (base.family.units.kinked or base.family.units.stepped) and (
            not isinstance(free, Adjusted) or free.smooth
        )
        self._latest: tuple[float, Measure] | None = None  # a J, and where the moves lead from it

    def objective(self, measure: Measure) -> float:
        return self.free.objective(measure)

    def influence(self, measure: Measure) -> Influence:
        return self.free.influence(measure)

    def start(self, rng: np.random.Generator) -> Measure:
        """Near the free optimum, and then with one atom fewer at a time."""
        measure = self._settled(self.free.dense_start(rng))
        points, values = self.free.search(measure, rng)
        grown = refit(self.free, with_atoms(measure, points[values < 0]), TOLERANCE).pruned()
        measure = self._reduced(self._settled(grown))
        if not math.isfinite(self.objective(measure)):
            raise InputError(
                f"With problem.max_atoms={self.most}, some row is all but impossible. Allow more "
                "atoms, or a wider spread about each."
            )
        return measure

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        gain = self.objective(measure) - self.objective(self._improved(measure))
        # A gap is of first order in the way left to go, and a gain of second.
        gap = math.inf if len(measure) > self.most else max(gain, math.sqrt(max(gain, 0.0)))
        return measure.atoms[:1], np.array([-gap])

    def correct(self, measure: Measure, tolerance: float, spend: Callable[[], None]) -> Measure:
        spend()
        return self._improved(measure.pruned())

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        gap = -float(self.search(measure, rng)[1][0])
        notes = (LOCAL,) if gap <= tolerance else (LOCAL, NEEDS_SLIDING)
        return Certificate(self.objective(measure), gap, "searched", notes=notes)

    def _improved(self, measure: Measure) -> Measure:
        height = self.objective(measure)
        if self._latest is not None and height in (
            self._latest[0],
            self.objective(self._latest[1]),
        ):
            return self._latest[1]
        best = self._settled(self._reduced(measure))
        for _ in range(MOST_ROUNDS):
            if (better := self._exchanged(best)) is None:
                break
            best = better
        self._latest = height, best
        return best

    def _local(self, measure: Measure) -> Local | None:
        expansion = self.free.expand(measure)
        return None if expansion is None else Local(measure, expansion, self.domain)

    def _settled(self, measure: Measure, rival: float = math.inf, slope: float = SLOPE) -> Measure:
        """The local optimum below it, with no further atom, unless it is clearly above a rival."""
        if self._smooth and (local := self._local(measure)) is not None:
            return polish(local, self._local, slope, MOST_STEPS, rival=rival).measure.pruned()
        for _ in range(MOST_CORRECTIONS):
            clock.check()
            if not math.isfinite(height := self.objective(measure)):
                break
            moved = self.free.correct(measure, TOLERANCE, lambda: None)
            moved = moved or Correction(self.free, TOLERANCE).apply(measure, measure.atoms[:0])
            if moved is None or not self.objective(moved) <= height + TOLERANCE:
                break
            measure = moved.pruned()
            if self.objective(measure) > height - TOLERANCE:
                break
        return measure

    def _exchanged(self, measure: Measure) -> Measure | None:
        if not math.isfinite(height := self.objective(measure)):
            return None
        points, values = self.free.search(measure, np.random.default_rng(0))
        for point in points[values < -GAIN][:DIPS]:
            grown = refit(self.free, with_atoms(measure, point[None]), TOLERANCE).pruned()
            grown = self._settled(grown, slope=ROUGH_SLOPE)
            for trial in [grown] if len(grown) <= self.most else self._fewer(grown)[:REMOVALS]:
                if self.objective(trial := self._settled(trial, height - GAIN)) < height - GAIN:
                    return trial
        return None

    def _reduced(self, measure: Measure) -> Measure:
        while len(measure) > self.most + SPARE_ATOMS:
            partners, costs = self._partners(measure)
            measure = _pooled(measure, first := int(costs.argmin()), partners[first])
        while len(measure) > self.most:
            measure = self._settled(self._fewer(measure)[0], slope=ROUGH_SLOPE)
        return measure

    def _partners(self, measure: Measure) -> tuple[list[int], Values]:
        """For each atom, the one that it can be pooled with at least cost, by Ward's criterion."""
        scaled, weights = (measure.atoms - measure.atoms[0]) / self._width, measure.weights
        costs = squared_distances(scaled, scaled) / (1 / weights + 1 / weights[:, None])
        np.fill_diagonal(costs, np.inf)
        return costs.argmin(axis=1).tolist(), costs.min(axis=1)

    def _fewer(self, measure: Measure) -> list[Measure]:
        """Ways to do with one atom fewer, best first: pool two, or give one's weight away."""
        partners = list(enumerate(self._partners(measure)[0]))
        pairs = sorted({(min(pair), max(pair)) for pair in partners})
        ways = [_pooled(measure, *pair) for pair in pairs]
        ways += [_pooled(measure, *pair, moved=False) for pair in partners]
        return sorted(ways, key=self.objective)


def _pooled(measure: Measure, lost: int, kept: int, *, moved: bool = True) -> Measure:
    atoms, weights = measure.atoms.copy(), measure.weights.copy()
    weights[kept] += weights[lost]
    if moved:
        atoms[kept] += (atoms[lost] - atoms[kept]) * weights[lost] / weights[kept]
    return Measure.unchecked(np.delete(atoms, lost, axis=0), np.delete(weights, lost))
