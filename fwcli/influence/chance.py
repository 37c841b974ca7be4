"""Finding out that J is random, and valuing the answer on calls that the search never saw."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
import scipy

from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.problem import Problem
from fwcli.core.result import Result
from fwcli.influence.noise import LEVEL, RANDOM, is_rounding
from fwcli.influence.trials import SAMPLING, seeds_fixed

# Fresh calls behind the final value of a random J: enough for Student's interval to hold.
FRESH_CALLS = 40
CONFIDENCE = 0.95
# Noise above this share of J is more than the rounding of single precision explains.
SINGLE_PRECISION = 1e-5

TAKE_A_SEED = (
    "If J is a simulation with its seed fixed inside, give it a parameter `seed` and draw from "
    "that, and the run will minimise its expectation."
)


def watch_for_chance(step: Step, measure: Measure) -> None:
    """Repeat a call with fresh random numbers, until one differs by more than rounding."""
    if RANDOM not in step.memory:
        step.spend()
        again = step.problem.replicate(measure, 1, step.rng)[0]
        if not is_rounding(step, measure, abs(again - step.objective)):
            step.memory[RANDOM] = np.array(True)
    if RANDOM in step.memory:
        fresh = min(FRESH_CALLS, (step.stop.objective_calls or 4 * FRESH_CALLS) // 4)
        step.reserved = max(step.reserved, fresh)


def with_fresh_value(step: Step, result: Result) -> Result:
    """The result of a derivative-free run, with what noise or chance has done to it."""
    step.reserved = 0
    if RANDOM not in step.memory:
        if result.status != "stalled" or math.isnan(result.gap):
            return result
        note = f"Values of J are precise to about {step.memory[LEVEL]:.0e}, which limits the gap."
        if step.memory[LEVEL] > SINGLE_PRECISION * abs(result.objective) > 0:
            note += f" {TAKE_A_SEED}"
        return replace(result, notes=(*result.notes, note))
    result = with_fresh_mean(step, _limited_by_noise(step, result), step.problem)
    note = "The gap is for the values that the search saw."
    if SAMPLING in step.memory:
        note = "The gap includes the noise, and a larger budget gives a better measure."
    return replace(result, notes=(*result.notes, note))


def with_fresh_mean(step: Step, result: Result, problem: Problem) -> Result:
    """For a random J, the mean of calls that played no part in the search, with its interval."""
    count = int(min(FRESH_CALLS, step.calls_left))
    if count < 2:
        note = "J is random, and the budget left no calls for an interval around its value."
        return replace(result, notes=(*result.notes, note))
    step.count("objective_calls", count)
    draws = problem.replicate(result.measure, count, step.rng)
    if not np.isfinite(draws).all():
        note = "J is random, and was infinite on some fresh calls at this measure."
        return replace(result, notes=(*result.notes, note))
    if "violation_error" in result.details and not np.ptp(draws):
        return result  # the chance was all in the constraints
    mean = float(draws.mean())
    quantile = scipy.special.stdtrit(count - 1, (1 + CONFIDENCE) / 2)
    half = float(quantile * draws.std(ddof=1)) / math.sqrt(count)
    details = {"objective_interval": [mean - half, mean + half], "objective_seen": result.objective}
    note = (
        f"J is random. The objective is the mean of {count} fresh calls: {mean:.6g} ± {half:.2g} "
        f"({CONFIDENCE:.0%}). The search saw {result.objective:.6g}."
    )
    return replace(
        result, objective=mean, details=result.details | details, notes=(*result.notes, note)
    )


def _limited_by_noise(step: Step, result: Result) -> Result:
    """Minimising the mean of a few draws of J is not convergence for its expectation."""
    if result.status == "budget":
        return result
    if seeds_fixed(step):
        note = (
            f"This is as far as problem.replications={step.problem.calls_per_value} can go, and "
            "the measure may be far from the best for the expected J. Leave it unset to draw "
            "fresh seeds for as long as the budget lasts."
        )
        result = replace(result, notes=(*result.notes, note))
    return replace(result, status="stalled")
