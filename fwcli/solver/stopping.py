"""The stopping rules: where an iterate stands against the tolerance and the budgets."""

from __future__ import annotations

import math
import sys
from dataclasses import dataclass

import numpy as np

from fwcli.core import clock
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.core.problem import Certificate
from fwcli.core.result import Status
from fwcli.core.rounding import ROUNDING

# Times that the tolerance may be met in vain, within one stage, before the run has stalled.
SHORTFALLS = 6

_PROGRESS, _SHORTFALLS = "loop.progress", "loop.shortfalls"


@dataclass(frozen=True)
class Standing:
    residual: float  # the oracle's gap, or its gradient norm
    gap: float  # NaN if the oracle does not look for one
    tolerance: float
    stalled: bool
    late: bool  # time is up, so the search behind the residual may have been cut short
    spent: bool  # some budget is
    blurred: bool  # an update has been made, and noise keeps any gap from showing it to be enough

    def within(self, gap: float) -> bool:
        return self.tolerance > 0 and gap <= self.tolerance

    @property
    def met(self) -> bool:
        return self.within(self.residual)

    @property
    def solved(self) -> bool:
        return self.met or self.stalled


@dataclass(frozen=True)
class Verdict:
    """The end of a stage."""

    status: Status | None  # None hands the measure on to another stage
    certificate: Certificate | None = None


def standing_of(step: Step, influence: Estimate, target: Target, update: Update) -> Standing:
    residual = target.gap if target.gradient_norm is None else target.gradient_norm
    tolerance = influence.tolerance if step.stop.gap is None else step.stop.gap
    blurred = influence.patience == sys.maxsize and _PROGRESS in step.memory
    stalled = _stalled(step, residual, influence.noise, influence.patience or update.patience)
    limit, late = step.stop.iterations, clock.expired()
    spent = late or step.calls_left < 1 or (limit is not None and step.iteration >= limit)
    return Standing(residual, target.gap, tolerance, stalled, late, spent, blurred)


def fell_short_too_often(step: Step) -> bool:
    """Count one more iterate that met the tolerance and yet could not be called converged."""
    step.memory[_SHORTFALLS] = np.array(step.memory.get(_SHORTFALLS, 0) + 1)
    return bool(step.memory[_SHORTFALLS] >= SHORTFALLS)


def forget_progress(step: Step) -> None:
    """Values of J on one problem say nothing of progress on the next."""
    for key in [key for key in step.memory if key.endswith(".last")]:
        del step.memory[key]
    step.memory.pop(_PROGRESS, None)
    step.memory.pop(_SHORTFALLS, None)


def _stalled(step: Step, residual: float, noise: float, patience: int | None) -> bool:
    if patience is None:
        return False
    objective, gap, idle = step.memory.get(_PROGRESS, (math.inf, math.inf, 0))
    lower = step.objective + max(ROUNDING * abs(step.objective), noise) < objective
    idle = 0 if lower or residual < 0.9 * gap else idle + 1
    best = min(objective, step.objective), min(gap, residual)
    step.memory[_PROGRESS] = np.array([*best, idle])
    return bool(idle >= patience)
