"""Step 5 of DF Algorithm 2: add atoms, then minimise J over them, seeing values of J only."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.influence.claims import PIECEWISE, leap_of
from fwcli.influence.differences import Differenced
from fwcli.influence.hunt import KINKED
from fwcli.influence.noise import COARSE, RANDOM, measure_precision, rounding_precision
from fwcli.influence.trials import SAMPLING
from fwcli.updates.blind.direct import descend, search_directly
from fwcli.updates.blind.drift import drift
from fwcli.updates.blind.iterate import Iterate
from fwcli.updates.blind.model import DENSE, LENGTH
from fwcli.updates.blind.newton import newton_step
from fwcli.updates.blind.ridges import follow_ridges
from fwcli.updates.blind.rough import sweep
from fwcli.updates.blind.support import admit, merge

# Steps between two searches for new atoms.
MOST_STEPS = 30
# Moving atoms stops once a step gains less than this share of what the iteration has gained.
# With many variables a step costs as much as a search for new atoms, which then pays sooner.
DIMINISHED, DIMINISHED_IF_MANY = 1e-3, 5e-2
# While steps converge fast, a few more cost less than a search does.
DIMINISHED_IF_FAST = 1e-6
# A merger may give back this share of the last step's gain: fewer atoms make every step cheaper.
MERGER_LOSS = 0.1
# Mergers are tried again once J has fallen by this share of what the cheapest would have cost.
RETRY = 0.1
# Steps are slow while each gains more than this share of the one before.
SLOW = 0.2
# A line search stops within this share of the last gain.
LINE_SHARE = 1e-2
# At a kink, an update that gains less than this share of the variation of J is stuck there.
STUCK = 1e-4
# Powell's method costs the square of the variables, and is tried at a kink with up to so many.
FEW = 16

_RIDGES = "blind.ridges"


@dataclass(frozen=True)
class BlindCorrective(Update):
    """Re-fits every weight by quasi-Newton steps on differences, and may move and merge atoms."""

    patience = 8

    slide: bool | None = None  # default: yes with estimator=refined, no with estimator=paper

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        if isinstance(influence, Differenced):
            precision, local = influence.precision, influence.local
        else:  # another package's estimator
            precision, local = measure_precision(step, measure), False
        slide = local if self.slide is None else self.slide
        if SAMPLING in step.memory:
            return drift(step, measure, target, precision, slide)
        if PIECEWISE in step.memory and RANDOM not in step.memory:
            step.memory.pop(LENGTH, None)  # curvatures are of no more use, and are not kept up
            iterate = _leapt(Iterate(step, measure, rounding_precision(step, measure), True))
            search_directly(iterate)
            return iterate.measure
        iterate = _leapt(Iterate(step, measure, precision, slide))
        if iterate.measure is measure:  # after a leap, the target is another measure's
            admit(iterate, target.points if local else target.points[:1])
        if iterate.slide:
            _slide(iterate)
            _leave_kink(iterate)
        else:
            for _ in range(MOST_STEPS):
                if not newton_step(iterate, thrifty=False, slow=True).promise:
                    break
        iterate.knowledge.store(step.memory)
        return iterate.measure


def _leapt(iterate: Iterate) -> Iterate:
    if (lower := leap_of(iterate.step)) is not None:
        iterate.restart(lower, iterate.step.value(lower))
    return iterate


def _slide(iterate: Iterate) -> None:
    """Newton's method while it gets on, and line searches when it is blocked."""
    step, precise = iterate.step, iterate.precision.ratio < COARSE
    gain = previous = max(step.objective - iterate.value, 0.0)
    _thin(iterate, MERGER_LOSS * gain)
    rough, slow, retry = KINKED in step.memory, False, iterate.value
    for _ in range(MOST_STEPS):
        before, count, promise = iterate.value, len(iterate.measure), 0.0
        blocked = False
        if rough:
            sweep(iterate, LINE_SHARE * gain, KINKED in step.memory)
            rough = before - iterate.value > gain
        else:
            outcome = newton_step(iterate, thrifty=True, slow=slow)
            promise, blocked = outcome.promise, outcome.blocked and precise
            rough = blocked
        gain = max(before - iterate.value, 0.0)
        if iterate.value <= retry + iterate.slack:
            retry = iterate.value - RETRY * merge(iterate, MERGER_LOSS * gain)
        fewer = len(iterate.measure) < count
        slow, previous = gain > SLOW * previous and not fewer, gain
        many = iterate.curvature.size > DENSE
        share = DIMINISHED_IF_MANY if many else DIMINISHED if slow else DIMINISHED_IF_FAST
        small = max(gain, promise) <= share * (step.objective - before)
        if small and not blocked and (many or not fewer):
            return


def _leave_kink(iterate: Iterate) -> None:
    """Follow ridges where moving one thing at a time is stuck, unless that has been tried here."""
    step, precision, before = iterate.step, iterate.precision, iterate.value
    if KINKED in step.memory and precision.ratio < COARSE and iterate.curvature.size <= FEW:
        descend(iterate)
        before = iterate.value
    stuck = KINKED in step.memory and step.objective - before < STUCK * precision.scale
    tried = abs(float(step.memory.get(_RIDGES, math.inf)) - before) < precision.resolved
    if stuck and not tried and precision.ratio < COARSE and 2 * iterate.curvature.size <= DENSE:
        step.memory[_RIDGES] = np.array(before)
        follow_ridges(iterate)
        _thin(iterate, MERGER_LOSS * (before - iterate.value))


def _thin(iterate: Iterate, allowance: float) -> None:
    """Merge again and again, within one allowance."""
    limit, count = iterate.value + allowance, math.inf
    while allowance and len(iterate.measure) < count:
        count = len(iterate.measure)
        merge(iterate, limit - iterate.value)
