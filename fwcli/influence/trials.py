"""Comparing measures under a random J: common seeds within a trial, fresh ones between trials."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Target
from fwcli.engine.search.minima import distinct
from fwcli.influence.differences import Differences, evaluate
from fwcli.influence.noise import COARSE, RANDOM, Precision

# The fewest trials behind a mean and its error.
TRIALS = 3
# Above this share of the variation of J, one seed is too poor a guide even for the first steps.
LOUD = 1e-2
# An iteration spends as many calls as all those before it, within these limits.
FEWEST_CALLS, MOST_CALLS = 200, 20_000
# The share of those calls for each comparison that it makes.
COMPARISON_SHARE = 0.05
# Candidates for new atoms from the expansion, and as many from the sample.
CANDIDATES = 3
# Candidates closer than this share of the domain are one.
SAME_CANDIDATE = 0.02
# A mean counts once it is this many standard errors from zero.
CLEAR = 2.0

SAMPLING = "trials.sampling"  # the noise and scale of J, once the run minimises its expectation
_LAST = "trials.last"


def reseeded(step: Step) -> Step:
    """The same step, with its budget and memory, on fresh common random numbers."""
    return replace(step, problem=step.problem.reseeded(step.rng) or step.problem)


def seeds_fixed(step: Step) -> bool:
    """Whether the user has asked for the mean over given seeds, and not for the expectation."""
    return step.problem.reseeded(np.random.default_rng(0)) is None


def trials(step: Step, measures: Sequence[Measure], count: int) -> Array:
    """J at the measures, a row for each fresh seed."""
    return np.array([evaluate(reseeded(step), measures) for _ in range(count)])


def effort(step: Step) -> int:
    """Calls for this iteration. They grow as the signal shrinks."""
    return int(np.clip(step.counts["objective_calls"], FEWEST_CALLS, MOST_CALLS))


def repeats(step: Step, measures: int) -> int:
    """The trials that a comparison of so many measures deserves now."""
    return max(TRIALS, int(min(COMPARISON_SHARE * effort(step), step.calls_left) / measures))


def least_survey(step: Step, measure: Measure) -> int:
    """The calls to keep for the next iterate's gap, if m grows no faster than its preset."""
    m = step.log["m"] * math.sqrt(1 + 1 / (1 + step.iteration))
    return math.ceil(m) + TRIALS * (len(measure) + 2 * CANDIDATES + 2)


def mean_and_error(draws: Array) -> tuple[Values, Values]:
    """Of each column; +inf and 0 for one that is not always finite."""
    finite = np.isfinite(draws).all(axis=0)
    draws = np.where(finite, draws, 0)
    error = draws.std(axis=0, ddof=1) / math.sqrt(len(draws))
    return np.where(finite, draws.mean(axis=0), np.inf), error


def seed_effect(step: Step, measure: Measure) -> float:
    """How much differences of J change with the seed; 0 if they do not, or the seeds are fixed.

    Once that outweighs what an iteration gains, it puts SAMPLING in memory.
    """
    if RANDOM not in step.memory or seeds_fixed(step):
        return 0.0
    if SAMPLING in step.memory:
        return float(step.memory[SAMPLING][0])
    points = np.concatenate([step.problem.domain.sample(2, step.rng), measure.atoms[:2]])
    values = trials(step, [measure, *(measure.mix(Measure.dirac(x), 0.5) for x in points)], TRIALS)
    with np.errstate(invalid="ignore"):
        means, errors = mean_and_error(values[:, 1:] - values[:, :1])
    if not (usable := np.isfinite(means) & (errors > 0)).any():
        return 0.0
    effect = float(np.median(errors[usable])) * math.sqrt(TRIALS)
    scale = max(2 * float(np.median(np.abs(means[usable]))), effect)
    if effect < COARSE * scale:
        return 0.0
    gain = step.memory.get(_LAST, np.inf) - step.objective
    step.memory[_LAST] = np.array(step.objective)
    if effect > LOUD * scale or gain < CLEAR * effect:
        step.memory[SAMPLING] = np.array([effect, scale])
    return effect


def sampling_precision(step: Step) -> Precision:
    noise, scale = step.memory[SAMPLING].tolist()
    step.log["noise"] = noise
    return Precision(noise, scale)


def tried(differences: Differences, sample: Points, heights: Values, guesses: Target) -> Target:
    """Where more mass should go, atoms included, and the gap, all from fresh seeds."""
    step, measure, share = differences.step, differences.measure, differences.s
    lowest = sample[np.argsort(heights, kind="stable")[:CANDIDATES]]
    points = np.concatenate([guesses.points[:CANDIDATES], lowest])
    apart = SAME_CANDIDATE * widths(step.problem.domain)
    points = distinct(points, np.arange(len(points)), apart)[0]
    mixtures = [measure.mix(Measure.dirac(x), share) for x in (*points, *measure.atoms)]
    values = trials(step, mixtures, repeats(step, len(mixtures))) / share
    with np.errstate(invalid="ignore"):  # h averages zero over the atoms
        means, errors = mean_and_error(values - values[:, len(points) :] @ measure.weights[:, None])
    if not (finite := np.isfinite(means)).any():
        return Target(points[:0], means[:0], math.nan, "estimated")
    error = math.sqrt(np.mean(errors[finite] ** 2))
    order = np.argsort(means, kind="stable")
    order = order[means[order] < -error]
    points = np.concatenate([points, measure.atoms])
    return Target(points[order], means[order], error - float(means.min()), "estimated")
