"""The sliding step of a mixture with few atoms: weights, then merging, then Newton on both."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from fwcli.core.arrays import Values
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.engine.merge import merged
from fwcli.engine.weights import ROUNDING, refit
from fwcli.problems.mixtures import newton
from fwcli.updates.corrective import with_atoms

# Newton steps on weights alone, and then on weights and positions, per iteration.
WEIGHT_STEPS, JOINT_STEPS = 3, 12
# Distances at which merging is tried, in peak widths, boldest first.
MERGE_RADII = (0.5, 0.1)
# From this many rows on, a pass over them is dear enough to try the old atoms alone first.
MANY_ROWS = 16_384


@dataclass(frozen=True)
class Correction:
    problem: Any  # a Likelihood
    tolerance: float
    spend: Callable[[], None]

    @functools.cached_property
    def _longest(self) -> Values:
        return widths(self.problem.domain)

    def apply(self, measure: Measure) -> Measure:
        """Improve a measure whose new atoms have no weight yet."""
        if self.problem.width > MANY_ROWS and (old := self._expand(measure.pruned())) is not None:
            # After a stand-in, the old atoms mostly need a nudge and no more.
            nudged, entering = self._polish(old).measure, measure.atoms[measure.weights == 0]
            if len(entering):
                entering = entering[self.problem.influence(nudged)(entering) < -self.tolerance]
            if not len(entering):
                return nudged
            measure = with_atoms(nudged, entering)
        fitted = self._refit(measure, WEIGHT_STEPS)
        if (local := self._expand(fitted)) is None:
            return fitted
        local = self._thinned(local) or self._polish(local)
        # Positions can be stuck, as far from zero where floats are coarse. Weights never are.
        settled = -local.slope[0].min() <= self.tolerance
        return local.measure if settled else self._refit(local.measure, 1)

    def _thinned(self, local: newton.Local) -> newton.Local | None:
        """With near atoms merged and then polished, if J is no worse for it."""
        tried = len(local.measure)
        for radius in MERGE_RADII:
            fewer = merged(local.measure, radius * local.width)
            if len(fewer) in (len(local.measure), tried):
                continue
            tried = len(fewer)
            if (trial := self._expand(fewer)) is not None:
                trial = self._polish(trial, local.height)
                if trial.height <= local.height + ROUNDING * max(abs(local.height), 1):
                    return trial
        return None

    def _refit(self, measure: Measure, steps: int) -> Measure:
        return refit(self.problem, measure, self.tolerance, self.spend, steps).pruned()

    def _expand(self, measure: Measure) -> newton.Local | None:
        self.spend()
        return newton.expand(self.problem.family, self.problem.weights, measure, self._longest)

    def _polish(self, local: newton.Local, rival: float = math.inf) -> newton.Local:
        domain = self.problem.domain
        return newton.polish(local, self._expand, domain, self.tolerance, JOINT_STEPS, rival=rival)
