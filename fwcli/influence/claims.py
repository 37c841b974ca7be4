"""Before a derivative-free run says anything of its gap, chords test whether one has a meaning."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Target
from fwcli.core.result import Result
from fwcli.influence.chance import TAKE_A_SEED
from fwcli.influence.chords import NOT_CONVEX, PIECEWISE_NOTE, UNCONFIRMED, survey, without_gap
from fwcli.influence.differences import Differenced, Differences
from fwcli.influence.hunt import KINKED
from fwcli.influence.noise import COARSE, RANDOM, RELATIVE_GAP, rounding_precision

# Iterations of direct search that lower J no further, after which the run has stalled.
DIRECT_PATIENCE = 3
# Many small steps are best treated as noise. Above this share of the variation of J they leave
# differences hardly a digit, and once those are stuck a direct search does better.
STEPPED = 1e-3
# Most kinks are convex, so one prompts a survey only after so many calls, ten times its cost.
AFFORDABLE = 1300

# In memory once J has shown a step or a concave corner. The run then searches directly.
PIECEWISE = "claims.piecewise"
_LEAP, _NOT_CONVEX, _UNCONFIRMED = "claims.leap", "claims.not_convex", "claims.unconfirmed"
_SURVEYED, _LAST, _AT_KINK = "claims.surveyed", "claims.last", "claims.at_kink"


def tested(
    differences: Differences,
    tolerance: float,
    flat: bool,
    refine: Callable[[Target], Target],
    guesses: Target,
) -> Target:
    """The estimator's target, with a gap that J's chords do not contradict, or else with none.

    A survey is made before any claim, when J stops falling, and at the first odd sign.
    """
    step, memory = differences.step, differences.step.memory
    memory.pop(_LEAP, None)
    memory.pop(_UNCONFIRMED, None)
    if RANDOM in memory:  # nothing is claimed of it
        return refine(guesses)
    fall, odd = 0.0, flat or differences.precision.ratio > COARSE
    if odd and _SURVEYED not in memory:
        fall = _surveyed(differences)
        if PIECEWISE in memory:
            return replace(guesses, gap=fall or math.nan)
    target = refine(guesses)
    memory[_AT_KINK] = np.array(KINKED in memory)  # it outlasts a search that the budget cuts short
    met, slack = target.gap <= tolerance, 3 * differences.precision.noise
    stuck = step.objective >= memory.get(_LAST, math.inf) - slack
    memory[_LAST] = np.array(step.objective)
    elsewhere = abs(step.objective - float(memory.get(_SURVEYED, math.inf))) > max(slack, tolerance)
    lasting = KINKED in memory and step.counts["objective_calls"] > AFFORDABLE
    first_sign = (met or lasting) and _SURVEYED not in memory
    if not fall and ((met and step.decisive) or (stuck and elsewhere) or first_sign):
        try:
            fall = _surveyed(differences)
        except BudgetSpent:
            memory[_UNCONFIRMED] = np.array(True)
    if stuck and differences.precision.ratio > STEPPED:
        memory[PIECEWISE] = np.array(True)
    if PIECEWISE in memory:
        return replace(target, gap=fall if fall > tolerance else math.nan)
    return replace(target, gap=math.nan if KINKED in memory else max(target.gap, fall))


def _surveyed(differences: Differences) -> float:
    """How far a large move lowers J. That move is left in memory for the update."""
    step, memory = differences.step, differences.step.memory
    found = survey(step, differences.measure, step.objective)
    memory[_SURVEYED] = np.array(step.objective)
    if found.piecewise or not found.convex:
        memory[PIECEWISE if found.piecewise else _NOT_CONVEX] = np.array(True)
    if not found.piecewise and found.fall <= 10 * differences.precision.noise:
        return 0.0
    if found.fall:
        memory[_LEAP] = np.column_stack([found.lowest.weights, found.lowest.atoms])
    return found.fall


def leap_of(step: Step) -> Measure | None:
    """The lower measure that this iteration's survey found, if any."""
    table = step.memory.pop(_LEAP, None)
    return None if table is None else Measure.unchecked(table[:, 1:], table[:, 0])


def no_estimate(step: Step, measure: Measure) -> Differenced:
    """For a piecewise J, whose differences are zero or as large as a step over their length."""
    precision = rounding_precision(step, measure)
    return Differenced(
        lambda points: np.zeros(len(points)),
        "estimated",
        lambda points: (np.zeros(len(points)), np.zeros(points.shape)),
        refine=lambda target: replace(target, gap=math.nan),
        noise=precision.resolved,
        tolerance=RELATIVE_GAP * precision.scale,
        patience=DIRECT_PATIENCE,
        precision=precision,
        local=False,
    )


def with_claims_limited(step: Step, result: Result) -> Result:
    memory = step.memory
    if RANDOM in memory:
        return result
    if PIECEWISE in memory:
        note = (
            f"{PIECEWISE_NOTE} This is the lowest measure that a direct search found, and another "
            f"seed may find a lower one. {TAKE_A_SEED}"
        )
        return without_gap(replace(result, _estimate=None), note)
    if memory.get(_AT_KINK, False):
        return without_gap(result, "J has a kink or a wall at this measure, so the gap is unknown.")
    if _UNCONFIRMED in memory and result.status == "converged":
        return replace(result, status="budget", notes=(*result.notes, UNCONFIRMED))
    if _NOT_CONVEX in memory and step.problem.convex:
        return replace(result, notes=(*result.notes, NOT_CONVEX))
    return result
