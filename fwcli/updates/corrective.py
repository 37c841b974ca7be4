"""The fully corrective step: Algorithms 1 and 2 of Yu, Henderson and Pasupathy (2024)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, Target, Update
from fwcli.core.problem import HasInfluence, offers
from fwcli.engine.newton.correction import with_atoms
from fwcli.engine.weights.hull import Hull
from fwcli.engine.weights.refit import refit
from fwcli.lmo.reuse import ADDED

# The weights are fitted this much more finely than the gap asked for, so that they never limit it.
INNER_SHARE = 0.01
# … and this much more finely than the present gap, when none is asked for.
EXACT_SHARE = 1e-9
# Rounds of readmitting atoms that lost their weight; one or two settle it.
MOST_ROUNDS = 10
# From this many atoms on, updating an inverse Hessian is quicker than Newton's method.
MANY_ATOMS = 64
# Each digit then costs a step, so the weights are fitted only to this share of the present gap.
GAP_SHARE = 1e-6
# The most values of φ that are kept between iterations (512 MB).
MOST_ENTRIES = 1 << 26

_IDLE, _TABLE = "corrective.idle", "corrective.table"


@dataclass(frozen=True)
class Corrective(Update):
    """μ ← argmin J over the convex hull of every atom chosen so far.

    Atoms without weight stay in that hull. They are set aside, and readmitted when h is negative
    at them, so that Newton's method works on the support alone.
    """

    patience = 25

    def apply(self, step: Step, measure: Measure, influence: Estimate, target: Target) -> Measure:
        problem = influence.problem
        assert offers(problem, HasInfluence)
        tolerance = INNER_SHARE * step.tolerance or EXACT_SHARE * min(target.gap, 1.0)
        entering, fitted = target.points[:1], measure
        if problem is step.problem:  # a sample average is another function at every iteration
            step.memory[ADDED] = entering
            if (updated := _by_updates(step, measure, target, tolerance)) is not None:
                return updated
        idle = step.memory.get(_IDLE, np.empty((0, measure.dim)))
        for _ in range(MOST_ROUNDS):
            fitted = refit(problem, with_atoms(fitted, entering), tolerance, step.spend)
            emptied, fitted = fitted.atoms[fitted.weights == 0], fitted.pruned()
            wanted = (
                problem.influence(fitted)(idle) < -tolerance if len(idle) else np.zeros(0, bool)
            )
            entering, idle = idle[wanted], np.concatenate([idle[~wanted], emptied])
            if not len(entering):
                break
        step.memory[_IDLE] = np.concatenate([idle, entering])
        # A fit to a sample average may leave the true J undefined; the iterate never does.
        if problem is not step.problem and not np.isfinite(step.value(fitted)):
            return measure.mix(fitted, 0.5).tidied()
        return fitted


def _by_updates(step: Step, measure: Measure, target: Target, tolerance: float) -> Measure | None:
    """The step on many atoms. None leaves it to Newton's method, with the idle atoms in memory."""
    problem = step.problem
    if not isinstance(problem, LinearLoss):
        return None
    hull = Hull.recalled(problem, measure, step.memory, step.cache.pop(_TABLE, None))
    idle = step.memory.get(_IDLE, measure.atoms[:0])
    # With more atoms than features the Hessian has no inverse.
    worthwhile = MANY_ATOMS <= len(measure) <= problem.width
    if not worthwhile or (len(measure) + len(idle)) * problem.width > MOST_ENTRIES:
        return None
    hull = hull or Hull.factorised(problem, measure, idle)
    enough = max(tolerance, GAP_SHARE * min(target.gap, 1.0))
    if not hull.refit(target.points[0], target.gap, enough, step.spend):
        return None
    step.memory |= {**hull.memory, _IDLE: hull.idle}
    step.cache[_TABLE] = hull.table
    return hull.measure
