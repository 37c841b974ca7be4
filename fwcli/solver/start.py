"""The first iterate: a measure at which J is finite."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator

import numpy as np

from fwcli.core.domain import Domain, spread
from fwcli.core.errors import RunError, require
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Update
from fwcli.core.problem import Problem

# Sizes of the random measures tried when J is infinite at the default start: few atoms avoid a
# forbidden region, and many cover one that must be reached.
OTHER_STARTS = (1, 2, 1, 4, 1, 32) * 8
# Then even crowds of these sizes, which reach narrow places too.
CROWDS = (128, 512, 2048, 4096)
# Then clusters, for a J that needs many atoms and forbids much: their size and their widths.
CLUSTER, CLUSTER_WIDTHS = 64, (0.5, 0.25, 0.1, 0.01) * 25


class NoStart(RunError):
    """J is finite at no measure that was tried."""


def first_iterate(step: Step, problem: Problem, update: Update, given: Measure | None) -> Measure:
    """Also leaves J there in `step.objective`."""
    cost = problem.calls_per_value
    require(
        step.calls_left >= cost,
        f"stop.objective_calls is less than the {cost + step.reserved} calls or replications "
        "that the shortest run takes. Raise it.",
    )
    usual = ((measure, False) for measure in _candidates(step, problem, update, given))
    large = ((measure, True) for measure in _crowds(problem.domain, step.rng))
    first = None
    for measure, crowded in itertools.chain(usual, large):
        first = first or measure
        step.objective = step.value(measure)
        if math.isfinite(step.objective):
            return _thinned(step, measure) if crowded else measure
        if step.calls_left < cost:
            break
    raise NoStart(
        f"J is {step.objective} at the starting measure, and at every other one tried. "
        "Give a start where it is finite.",
        first,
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


def _crowds(domain: Domain, rng: np.random.Generator) -> Iterator[Measure]:
    if not domain.bounded:
        return
    for size in CROWDS:
        yield Measure(domain.project(spread(domain, size, rng.random(domain.dim))))
    middle = (domain.lower + domain.upper) / 2
    for index, width in enumerate(CLUSTER_WIDTHS):
        centre = middle if index < len(set(CLUSTER_WIDTHS)) else domain.sample(1, rng)
        yield Measure(domain.project(centre + width * (domain.sample(CLUSTER, rng) - centre)))


def _thinned(step: Step, measure: Measure) -> Measure:
    """Without most of the atoms that J can do without, since each makes every step dearer."""
    size = len(measure)
    while size > 1:
        size, first = size // 2, 0
        while first < len(measure) > max(OTHER_STARTS) and size < len(measure):
            if step.calls_left < step.problem.calls_per_value:
                return measure
            fewer = Measure(np.delete(measure.atoms, slice(first, first + size), axis=0))
            if math.isfinite(value := step.value(fewer)):
                measure, step.objective = fewer, value
            else:
                first += size
    return measure
