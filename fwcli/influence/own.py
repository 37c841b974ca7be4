"""An h from a user's own code, which may be random, and which nothing vouches for."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Protocol

from fwcli.core.errors import BudgetSpent, RunError
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step, estimate_of
from fwcli.core.problem import HasSampling, Problem, offers
from fwcli.core.result import Result
from fwcli.influence.chance import with_fresh_mean
from fwcli.influence.chords import NOT_CONVEX, PIECEWISE_NOTE, UNCONFIRMED, survey, without_gap
from fwcli.lmo.gradient import differenced

# Draws per iteration for an algorithm that expects an exact h: their mean errs by a seventh of one.
DRAWS = 50


@dataclass(frozen=True)
class Own:
    problem: Problem  # J itself, without any penalty
    seeded: bool  # whether h takes a seed
    exact: bool  # whether h can be had without one
    fixed: bool  # whether the user has asked for the mean over fixed seeds
    random_objective: bool


class HasOwn(Protocol):
    def own(self) -> Own:
        """Says that h is a user's code, and how far it is random."""
        ...


def own_of(problem: Problem) -> Own | None:
    return problem.own() if offers(problem, HasOwn) else None


def sample_estimate(sample: Problem, measure: Measure) -> Estimate:
    """The h of a sample average.

    Each value of a user's costs a call per draw, and a search needs far fewer with a gradient.
    """
    estimate = estimate_of(sample, measure, "estimated")
    if estimate.gradient is None and (own := own_of(sample)) and own.seeded:
        return replace(estimate, gradient=differenced(estimate.value, sample.domain))
    return estimate


def stand_in_estimate(step: Step, measure: Measure, own: Own) -> Estimate:
    """What an algorithm that expects an exact h gets in its place."""
    if own.fixed:
        step.count("samples", own.problem.calls_per_value)
        return estimate_of(step.problem, measure, "estimated")
    assert offers(step.problem, HasSampling)
    step.count("samples", DRAWS)
    return sample_estimate(step.problem.sample(DRAWS, step.rng), measure)


def with_doubts(step: Step, result: Result, own: Own) -> Result:
    """The result of such an algorithm, with no claim that the user's h cannot support."""
    if own.exact:
        return with_chords_tested(step, result)
    note = (
        "The influence function is random, so this run used its mean over a few fresh seeds at "
        "each iteration. algo=sfw and algo=fcsfw draw more as they go, and come closer."
    )
    if own.fixed:
        note = (
            "The influence function is random, and this run used its mean over the fixed seeds of "
            "problem.replications. The measure may be far from the best for the expected J."
        )
    status = "stalled" if result.status == "converged" else result.status
    result = replace(result, status=status, gap_kind="estimated", notes=(*result.notes, note))
    return with_fresh_mean(step, result, own.problem) if own.random_objective else result


def with_chords_tested(step: Step, result: Result) -> Result:
    """h is local, and J may be flat here and lower elsewhere, or h may simply be wrong."""
    if result.status == "budget":
        return result
    try:
        height = step.value(result.measure)
        found = survey(step, result.measure, height)
    except BudgetSpent:
        claimed = result.status == "converged"
        return (
            replace(result, status="budget", notes=(*result.notes, UNCONFIRMED))
            if claimed
            else result
        )
    except RunError as error:  # the answer itself is sound, and must not be lost to a far probe
        note = f"Large moves of mass could not be tested against this answer. {error}"
        return replace(result, notes=(*result.notes, note))
    # Twice the gap, since it was itself only searched for.
    refuted = found.fall > 2 * max(result.gap, step.tolerance) and not math.isnan(result.gap)
    lower = f"A large move of mass lowers J by {found.fall:.2g}. " if refuted else ""
    if found.piecewise:
        note = f"{PIECEWISE_NOTE} h cannot see past a step, but algo=dffcfw searches across them."
    elif refuted and step.problem.convex:
        note = (
            "That is more than h allows, so the gap is unknown: either h does not match J, or J is "
            "not convex. `fwcli check` tests both."
        )
    elif not found.convex and step.problem.convex:
        return replace(result, notes=(*result.notes, NOT_CONVEX))
    else:
        return replace(result, notes=(*result.notes, lower.strip())) if lower else result
    return without_gap(result, lower + note)
