"""The part of `fwcli check` that compares h, its samples and its gradient with differences."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.problem import HasGradient, HasInfluence, HasSampling, Problem, offers
from fwcli.influence.differences import Differences
from fwcli.influence.own import Own, own_of
from fwcli.lmo.gradient import STEP, differenced

INFLUENCE_POINTS = 6
# A discrepancy counts when it is this many times the noise: it is measured with few calls.
SIGNIFICANT = 10.0
# And when it is more than this share of the size of h, or of its gradient.
INFLUENCE_SHARE = 1e-3
# Draws of a sampling oracle, and fewer where each also takes differences of a random J.
DRAWS, PAIRED_DRAWS = 400, 30
# Their mean is biased if it is so many standard errors off, which chance gives once in a thousand.
BIASED = 4.5
# A random J is differenced over this much mass, and the difference may be off by as large a share.
NOISY_STEP = 0.05


@dataclass(frozen=True)
class Finding:
    topic: str
    verdict: Literal["ok", "warning", "FAILED"]
    text: str


def derivative_findings(differences: Differences) -> Iterator[Finding]:
    """At the last atoms of the measure, where h is moderate even beside a logarithm's pole."""
    problem, measure = differences.step.problem, differences.measure
    if not offers(problem, HasInfluence):
        return
    own, points = own_of(problem), measure.atoms[-INFLUENCE_POINTS:]
    if own is None or own.exact:
        measured, errors = differences.extrapolated(points)
        allowed = SIGNIFICANT * errors + INFLUENCE_SHARE * np.abs(measured).max()
        claimed = problem.influence(measure)(points)
        yield _compared("influence", points, claimed, measured, allowed, "it gives")
    if own is None:
        return
    assert offers(own.problem, HasSampling)
    draw = own.problem if own.exact else own.problem.sample(1, differences.step.rng)
    if own.seeded:
        yield _sampling(differences, own, points)
    if _repeats(draw, differences, points):
        yield _gradient(draw, differences, points)
    elif not own.seeded:
        text = "h differs from call to call. If it is random, give it a parameter `seed`."
        yield Finding("sampling", "FAILED", text)


def _compared(
    topic: str, points: Points, claimed: Array, measured: Array, allowed: Array, subject: str
) -> Finding:
    misses = np.abs(claimed - measured)
    if (misses <= allowed).all():
        text = f"within {misses.max():.0e} of finite differences at {len(points)} points."
        return Finding(topic, "ok", text)
    worst = np.unravel_index(np.argmax(misses - allowed), misses.shape)
    place = np.array2string(points[worst[0]], precision=4, threshold=6, edgeitems=2)
    place += f", in coordinate {worst[1] + 1}," if len(worst) > 1 else ""
    text = (
        f"at {place} {subject} {claimed[worst]:.6g}, but finite differences give "
        f"{measured[worst]:.6g}. Check its sign and factors."
    )
    return Finding(topic, "FAILED", text)


def _repeats(draw: Problem, differences: Differences, points: Points) -> bool:
    assert offers(draw, HasInfluence)
    first, second = (draw.influence(differences.measure)(points) for _ in range(2))
    return np.allclose(first, second, rtol=0, atol=STEP**2 * np.abs(first).max())


def _sampling(differences: Differences, own: Own, points: Points) -> Finding:
    """Whether one seed gives one function, and the mean over seeds is h."""
    step, measure, problem = differences.step, differences.measure, own.problem
    assert offers(problem, HasSampling)
    draws = [
        problem.sample(1, step.rng) for _ in range(PAIRED_DRAWS if own.random_objective else DRAWS)
    ]
    if not _repeats(draws[0], differences, points):
        text = "one seed gives different values of h. Draw every random number from that seed."
        return Finding("sampling", "FAILED", text)
    claimed = np.array([d.influence(measure)(points) for d in draws if offers(d, HasInfluence)])
    if own.random_objective:
        measured = np.array([_long_differences(differences, draw, points) for draw in draws])
        bias = NOISY_STEP * np.abs(measured.mean(axis=0)).max()
    else:
        values, errors = differences.extrapolated(points)
        measured, bias = values[None], SIGNIFICANT * errors + INFLUENCE_SHARE * np.abs(values).max()
    error = (claimed - measured).std(axis=0, ddof=1) / math.sqrt(len(draws))
    subject = f"the mean of {len(draws)} draws is"
    means = claimed.mean(axis=0), measured.mean(axis=0)
    found = _compared("sampling", points, *means, BIASED * error + bias, subject)
    if found.verdict == "FAILED":
        return found
    text = f"{subject} {found.text} Its standard error is {error.max():.1g}."
    return replace(found, text=text)


def _long_differences(differences: Differences, draw: Problem, points: Points) -> Values:
    """2·FD(s) − FD(2s) of J on one seed."""
    step = replace(differences.step, problem=draw)
    step.objective = step.value(differences.measure)
    near, far = (replace(differences, step=step, s=n * NOISY_STEP).forward(points) for n in (1, 2))
    return 2 * near - far


def _gradient(draw: Problem, differences: Differences, points: Points) -> Finding:
    """The user's gradient against differences of h; or those against longer ones."""
    assert offers(draw, HasInfluence)
    influence = draw.influence(differences.measure)
    measured, longer = (
        differenced(influence, draw.domain, s)(points)[1] for s in (STEP, 10 * STEP)
    )
    blur, allowed = np.abs(measured - longer), INFLUENCE_SHARE * np.abs(measured).max()
    if offers(draw, HasGradient):
        claimed = draw.gradient(differences.measure)(points)[1]
        allowed += SIGNIFICANT * blur + STEP * np.abs(influence(points)).max()
        return _compared("gradient", points, claimed, measured, allowed, "it gives")
    if (blur <= allowed).all():
        return Finding("gradient", "ok", "none is given, and h is smooth enough to difference.")
    text = "h is too rough to difference. For the particle methods, set problem.gradient."
    return Finding("gradient", "warning", text)
