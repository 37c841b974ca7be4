"""The first iterate: a measure at which J is finite."""

from __future__ import annotations

import math
from collections.abc import Iterator

from fwcli.core.errors import RunError, require
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Update
from fwcli.core.problem import Problem

# Sizes of the random measures tried when J is infinite at the default start: few atoms avoid a
# forbidden region, and many cover one that must be reached.
OTHER_STARTS = (1, 2, 1, 4, 1, 32) * 8


def first_iterate(step: Step, problem: Problem, update: Update, given: Measure | None) -> Measure:
    """Also leaves J there in `step.objective`."""
    cost = problem.calls_per_value
    require(
        step.calls_left >= cost,
        f"stop.objective_calls is less than the {cost + step.reserved} calls or replications "
        "that the shortest run takes. Raise it.",
    )
    for measure in _candidates(step, problem, update, given):
        step.objective = step.value(measure)
        if math.isfinite(step.objective):
            return measure
        if step.calls_left < cost:
            break
    raise RunError(
        f"J is {step.objective} at the starting measure. Give a start where it is finite.", measure
    )


def _candidates(
    step: Step, problem: Problem, update: Update, given: Measure | None
) -> Iterator[Measure]:
    domain = problem.domain
    if given is None:
        yield update.start(step.problem, step.rng)
        if step.problem is not problem:  # a derivative-free run has tried the domain alone
            yield problem.start(step.rng)
        yield from (Measure(domain.sample(size, step.rng)) for size in OTHER_STARTS)
        return
    require(
        given.dim == domain.dim,
        f"The start has {given.dim} coordinates and the problem has {domain.dim}. "
        "Start from a measure of this problem.",
    )
    inside = Measure(domain.project(given.atoms), given.weights).pruned()
    yield inside
    yield inside.mix(problem.start(step.rng), 0.5)
