"""When a run ends, and when its problem moves to the next stand-in."""

from __future__ import annotations

import math
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Memory
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.core.problem import Certificate, offers
from fwcli.core.result import Status
from fwcli.lmo.search import HINTS

# A fall in J of less than this share of it is rounding, not progress.
ROUNDING = 1e-14
# Certificates that may fall short, with no change of stage, before the run has stalled.
SHORTFALLS = 6

_PROGRESS, _SHORTFALLS = "loop.progress", "loop.shortfalls"


@dataclass(frozen=True)
class Verdict:
    status: Status | None = None  # None goes on
    certificate: Certificate | None = None
    restaged: bool = False  # the problem has a new stand-in, and this iteration makes no update


@dataclass(frozen=True)
class Referee:
    problem: Any
    stage: Memory
    update: Update
    certify: Callable[[Measure], Certificate | None]

    def judge(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Verdict:
        residual = target.gap if target.gradient_norm is None else target.gradient_norm
        tolerance = influence.tolerance if step.stop.gap is None else step.stop.gap
        met = tolerance > 0 and residual <= tolerance
        stalled = self._stalled(step, influence, residual)
        certificate = self.certify(measure) if met or stalled else None
        if certificate is not None:
            if tolerance > 0 and certificate.gap <= tolerance and certificate.feasible:
                return Verdict("converged", certificate)
            if certificate.points is not None:
                step.memory[HINTS] = certificate.points
        elif met and self._accepts(measure):
            return Verdict("converged")
        if _out_of_budget(step):
            return Verdict("budget", certificate)
        if offers(self.problem, "advance") and self.problem.advance(
            self.stage, measure, residual, met or stalled
        ):
            step.memory.pop(_PROGRESS, None)
            step.memory.pop(_SHORTFALLS, None)
            return Verdict(restaged=True)
        if met:
            step.memory[_SHORTFALLS] = np.array(step.memory.get(_SHORTFALLS, 0) + 1)
            stalled = stalled or bool(step.memory[_SHORTFALLS] >= SHORTFALLS)
        return Verdict("stalled" if stalled else None, certificate)

    def _accepts(self, measure: Measure) -> bool:
        return not offers(self.problem, "accepts") or self.problem.accepts(measure, self.stage)

    def _stalled(self, step: Step, influence: Estimate, residual: float) -> bool:
        patience = influence.patience or self.update.patience
        if patience is None:
            return False
        objective, gap, idle = step.memory.get(_PROGRESS, (math.inf, math.inf, 0))
        lower = step.objective + max(ROUNDING * abs(step.objective), influence.noise) < objective
        idle = 0 if lower or residual < 0.9 * gap else idle + 1
        best = min(objective, step.objective), min(gap, residual)
        step.memory[_PROGRESS] = np.array([*best, idle])
        return bool(idle >= patience)


def _out_of_budget(step: Step) -> bool:
    limit = step.stop.iterations
    out_of_iterations = limit is not None and step.iteration >= limit
    return out_of_iterations or step.calls_left < 1 or time.perf_counter() > step.deadline
