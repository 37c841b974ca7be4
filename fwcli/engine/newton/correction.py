"""The sliding step of a problem with a second-order model: weights, merging, then Newton."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Points, Values, middle
from fwcli.core.measure import Measure
from fwcli.core.problem import HasExpansion
from fwcli.engine.newton import newton
from fwcli.engine.newton.merge import merged, nearest
from fwcli.engine.newton.newton import Local
from fwcli.engine.weights.refit import refit

# Newton steps on weights alone, and then on weights and positions, per iteration.
WEIGHT_STEPS, JOINT_STEPS = 3, 12
# Positions are polished this much more finely than asked: a step more doubles their digits.
FINER = 0.1
# Distances at which merging is tried, in widths, widest first.
MERGE_RADII = (0.5, 0.1)
# With more atoms than this, an exact programme for the weights costs more than it saves, and
# some pair always stands in the way of a wide merge. Newton's method then does all.
MANY_ATOMS = 50
# It takes up to so many steps from this damping, until h is level to this share of the gap.
MANY_STEPS, MANY_DAMPING, MANY_SHARE = 10, 1e-2, 1e-3
# Below this gap, in units of h, the old atoms are tried alone first: they mostly need only move.
SMALL_GAP, MANY_SMALL_GAP = 1e-2, 1e-3
# That need only come within so many times the tolerance, half the gap asked for.
COARSER = 50.0
# Above this gap, J is too far from quadratic for any but the weights' own safeguards.
HUGE_GAP = 1e3
# A minimum of h within so many widths of an atom may be that atom's to slide to.
BESIDE = 0.3


def with_atoms(measure: Measure, points: Points) -> Measure:
    """The same measure with further atoms of no weight; those it has already are left out."""
    seen = {atom.tobytes() for atom in measure.atoms}
    fresh = {key: point for point in points if (key := point.tobytes()) not in seen}
    return Measure.unchecked(
        np.vstack([measure.atoms, *fresh.values()]),
        np.concatenate([measure.weights, np.zeros(len(fresh))]),
    )


@dataclass(frozen=True)
class Correction:
    problem: HasExpansion
    tolerance: float  # for h and its slope at the atoms
    spend: Callable[[], None] = lambda: None  # called before each evaluation of J

    def apply(self, measure: Measure, entering: Points) -> Measure | None:
        """Improve a measure, given minima of h. None if J has no expansion."""
        depths = self.problem.influence(measure)(entering) if len(entering) else np.zeros(0)
        gap = -float(depths.min(initial=0.0))
        many = len(measure) + len(entering) > MANY_ATOMS
        old = self._expand(measure) if many or gap < SMALL_GAP else None
        if old is not None and gap < (MANY_SMALL_GAP if many else SMALL_GAP) * old.expansion.unit:
            enough = COARSER * self.tolerance
            old = newton.polish(old, self._expand, enough, JOINT_STEPS)
            if old.measure is not measure and len(entering):
                depths = self.problem.influence(old.measure)(entering)
            measure, needed = old.measure, depths < -enough
            entering, depths = entering[needed], depths[needed]
            if not len(entering) and _settled(old, enough):
                return measure
        if old is not None and gap < (HUGE_GAP if many else SMALL_GAP) * old.expansion.unit:
            goal = max(self.tolerance, MANY_SHARE * min(gap, old.expansion.unit))
            better = self._all_at_once(old, entering[~_explained(old, entering, depths)], goal)
            if better is None:
                return None
            # On a kink h is level at the atoms, yet they cannot slide to the minima beside them.
            done = better.residual <= goal
            if done or better.height < old.height - old.noise:
                return better.measure.pruned()
        fitted = self._refit(with_atoms(measure, entering), WEIGHT_STEPS)
        if (local := self._expand(fitted)) is None:
            return None
        moved = self._thinned(local) or self._polish(local)
        local = local if self._lost(local, moved) else moved
        # Positions can be stuck, as far from zero where floats are coarse. Weights never are.
        return local.measure if _settled(local, self.tolerance) else self._refit(local.measure, 1)

    def _all_at_once(self, old: Local, entering: Points, goal: float) -> Local | None:
        grown = self._expand(with_atoms(old.measure, entering)) if len(entering) else old
        return grown and newton.polish(grown, self._expand, goal, MANY_STEPS, MANY_DAMPING)

    def _thinned(self, local: Local) -> Local | None:
        """With near atoms merged and then polished, if J is no worse for it."""
        tried = len(local.measure)
        for radius in MERGE_RADII:
            fewer = merged(local.measure, radius * local.width)
            if len(fewer) in (len(local.measure), tried):
                continue
            tried = len(fewer)
            if (trial := self._expand(fewer)) is not None:
                trial = self._polish(trial, local.height)
                if trial.height <= local.height + local.noise:
                    return trial
        return None

    def _lost(self, before: Local, after: Local) -> bool:
        """Whether an atom has gone that is too light for J to miss, and yet keeps h from a dip."""
        unseen = before.height - after.height <= newton.NOISE_MARGIN * before.noise
        if not unseen or len(after.measure) == len(before.measure):
            return False
        least = self.problem.influence(after.measure)(before.measure.atoms).min()
        return bool(least < min(before.slope[:, 0].min(), -COARSER * self.tolerance))

    def _refit(self, measure: Measure, steps: int) -> Measure:
        return refit(self.problem, measure, self.tolerance, self.spend, steps).pruned()

    def _expand(self, measure: Measure) -> Local | None:
        self.spend()
        expansion = self.problem.expand(measure)
        return None if expansion is None else Local(measure, expansion, self.problem.domain)

    def _polish(self, local: Local, rival: float = math.inf) -> Local:
        return newton.polish(local, self._expand, FINER * self.tolerance, JOINT_STEPS, rival=rival)


def _settled(local: Local, tolerance: float) -> bool:
    return bool(-local.slope[:, 0].min() <= tolerance)


def _explained(local: Local, points: Points, depths: Values) -> Values:
    """Whether each minimum of h lies beside an atom whose own slope leads that far down."""
    if not len(points):
        return np.zeros(0, dtype=bool)
    atoms, width = local.measure.atoms, np.maximum(local.width, 1e-100)
    atom = nearest(points, atoms, middle(width))
    way = (points - atoms[atom]) / width[atom]
    fall = local.slope[atom, 0] + (local.slope[atom, 1:] * way).sum(axis=1)
    return (np.abs(way).max(axis=1) < BESIDE) & (fall <= depths + 0.5 * np.abs(depths))
