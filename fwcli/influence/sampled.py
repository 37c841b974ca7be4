"""The influence function of a sample average.

Yu, Henderson and Pasupathy (2024), section 6.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import scipy

from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, InfluencePart, Step, Target, estimate_of
from fwcli.core.problem import HasSampling, Problem, offers
from fwcli.core.result import Result
from fwcli.core.schedule import Schedule, ScheduleSetting
from fwcli.influence.own import own_of, sample_estimate, with_chords_tested
from fwcli.lmo.auto import Auto

# A sampled gap overstates the true one on average, but one sample can be lucky. So a gap that
# meets the tolerance must do so again on this many fresh samples, each at least this large.
CONFIRMATIONS, CONFIRMING_DRAWS = 5, 10_000
# The same size where each draw is a call of a user's function, at every step of the search.
CONFIRMING_CALLS = 1000
# Enough batches for a steady variance, few enough for each batch mean to be nearly normal.
BATCHES = 20
# The multinomial and gamma samplers count draws in 64-bit integers.
MOST_DRAWS = 10**15
# Random points among which an inexact oracle looks for a poor answer that it may still give.
SLACK_POINTS = 256


@dataclass(frozen=True)
class SampleAverage(InfluencePart):
    """h of a fresh sample at each iteration, and Theorem 4's interval at the end."""

    needs = ("sample", "influence")

    confidence: float = 0.95
    interval_samples: int = 10_000  # fresh draws for the closing interval; 0 for none

    def __post_init__(self) -> None:
        require(
            0 < self.confidence < 1,
            f"algo.confidence is {self.confidence:g}. Give a level between 0 and 1, such as 0.95.",
        )
        require(
            self.interval_samples == 0 or 2 <= self.interval_samples <= MOST_DRAWS,
            f"algo.interval_samples is {self.interval_samples}. "
            f"Give 2 to {MOST_DRAWS:g}, or 0 for no interval.",
        )

    @abstractmethod
    def size(self, step: Step) -> int:
        """The number of draws at this iteration."""

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        size = min(self.size(step), MOST_DRAWS)
        step.log["m"] = size
        estimate = sample_estimate(_draw(step, size), measure)
        return replace(estimate, refine=lambda target: _confirmed(step, measure, target, size))

    def finish(self, step: Step, result: Result) -> Result:
        if (own := own_of(step.problem)) is None:
            return self._with_interval(step, result)
        if not own.random_objective:
            result = with_chords_tested(step, result)
        if not own.seeded:
            note = "The influence function takes no seed, so every sample gave the exact h."
            return replace(result, notes=(*result.notes, note))
        result = self._with_interval(replace(step, problem=own.problem), result)
        if own.random_objective:  # the trace has J on the run's first seeds only
            fresh = result.details.get("sampled_objective", result.objective)
            details = result.details | {"objective_seen": result.objective}
            return replace(result, objective=fresh, details=details)
        return result

    def _with_interval(self, step: Step, result: Result) -> Result:
        """An interval for J at the answer, by batch means; less the gap, it covers J* too."""
        if not (self.interval_samples and result.details.get("feasible", True)):
            return result
        batches = min(BATCHES, self.interval_samples)
        size = math.ceil(self.interval_samples / batches)
        means = np.array([_draw(step, size).objective(result.measure) for _ in range(batches)])
        if not np.isfinite(means).all():
            return replace(result, notes=(*result.notes, "No interval: a fresh draw has J = inf."))
        centre, error = float(means.mean()), float(means.std(ddof=1)) / math.sqrt(batches)
        half = error * float(scipy.special.stdtrit(batches - 1, (1 + self.confidence) / 2))
        low, high = centre - half, centre + half
        details: dict[str, Any] = {
            "samples": step.counts["samples"],
            "sampled_objective": centre,
            "standard_error": error,
            "objective_interval": [low, high],
        }
        note = (
            f"From {batches * size} fresh draws, a {100 * self.confidence:g}% interval for J at "
            f"this measure is [{low:.6g}, {high:.6g}]"
        )
        if step.problem.convex and math.isfinite(result.gap):
            details["optimum_interval"] = [low - result.gap, high]
            note += f", and with the gap, for the optimum, [{low - result.gap:.6g}, {high:.6g}]"
        return replace(result, details=result.details | details, notes=(*result.notes, note + "."))


@dataclass(frozen=True)
class Sampled(SampleAverage):
    """Sample sizes on a schedule. Theorem 2 asks for m_k in proportion to (k + 2)²."""

    m: ScheduleSetting = field(
        default_factory=lambda: {"scale": 1.0, "power": 2.0, "offset": 2.0, "cap": None}
    )

    def __post_init__(self) -> None:
        super().__post_init__()
        Schedule.parse(self.m, "algo.m")

    def size(self, step: Step) -> int:
        schedule = Schedule.parse(self.m, "algo.m")
        huge = schedule.at(step.iteration) > MOST_DRAWS
        return MOST_DRAWS if huge else schedule.count(step.iteration)


@dataclass(frozen=True)
class FixedSample(SampleAverage):
    """One sample size, with Corollary 1's inexact oracle and Theorem 5's random iterate."""

    m: int | Literal["horizon"] = 1000
    slack: float = 0.0  # ε̃: the atom added has a sampled h within this of the least
    iterate: Literal["last", "random"] = "last"

    def __post_init__(self) -> None:
        super().__post_init__()
        require(
            self.m == "horizon" or self.m >= 1,
            f"algo.m is {self.m}. Give a positive number of draws, or horizon.",
        )
        require(self.slack >= 0, f"algo.slack is {self.slack:g}. Give 0 or more.")

    def size(self, step: Step) -> int:
        return horizon(step, "algo.m") if self.m == "horizon" else self.m

    def estimate(self, step: Step, measure: Measure) -> Estimate:
        estimate = super().estimate(step, measure)

        def refine(target: Target) -> Target:
            assert estimate.refine is not None
            target = estimate.refine(target)
            if self.iterate == "random":
                _maybe_keep(step, measure, target.gap)
            return self._slackened(step, estimate, target) if self.slack else target

        return replace(estimate, refine=refine)

    def _slackened(self, step: Step, estimate: Estimate, target: Target) -> Target:
        """The worst admissible point in sight, so that a run shows what the slack can cost."""
        points = np.vstack([target.points, step.problem.domain.sample(SLACK_POINTS, step.rng)])
        values = estimate.value(points)
        worst = np.argmax(np.where(values <= values.min() + self.slack, values, -np.inf))
        return replace(target, points=points[[worst]], values=values[[worst]])

    def finish(self, step: Step, result: Result) -> Result:
        if "kept.row" in step.memory and result.status != "converged":
            iteration, objective, gap = map(float, step.memory["kept.row"])
            details = {name: value for name, value in result.details.items() if name != "exact_gap"}
            result = replace(
                result,
                measure=Measure(step.memory["kept.atoms"], step.memory["kept.weights"]).tidied(),
                objective=objective,
                gap=gap,
                details=details | {"returned_iteration": int(iteration)},
                notes=(*result.notes, f"This is iterate {iteration:.0f}, chosen at random."),
                _estimate=None,
            )
        return super().finish(step, result)


def horizon(step: Step, key: str) -> int:
    """T, the number of iterations planned."""
    require(
        step.stop.iterations is not None,
        f"{key}=horizon depends on the number of iterations. Set stop.iterations.",
    )
    return max(step.stop.iterations or 0, 1)


def _draw(step: Step, size: int) -> Problem:
    assert offers(step.problem, HasSampling)
    step.count("samples", size)
    return step.problem.sample(size, step.rng)


def _confirmed(step: Step, measure: Measure, target: Target, size: int) -> Target:
    gap, own = target.gap, own_of(step.problem)
    if own and own.exact and gap <= step.tolerance:
        aside = Step(step.problem, step.iteration, step.rng, step.stop)
        exact = Auto().minimize(aside, measure, estimate_of(step.problem, measure, "searched"))
        return replace(exact, kind="estimated") if exact.gap > gap else target
    size = max(size, CONFIRMING_CALLS if own else CONFIRMING_DRAWS)
    for _ in range(CONFIRMATIONS):
        if gap > step.tolerance:
            break
        fresh = sample_estimate(_draw(step, size), measure)
        aside = Step(step.problem, step.iteration, step.rng)
        gap = max(gap, Auto().minimize(aside, measure, fresh).gap)
    return replace(target, gap=gap)


def _maybe_keep(step: Step, measure: Measure, gap: float) -> None:
    """Reservoir sampling: each of the iterates 0, …, T − 1 is equally likely to be kept last."""
    if step.iteration != step.stop.iterations and step.rng.integers(step.iteration + 1) == 0:
        step.memory["kept.atoms"], step.memory["kept.weights"] = measure.atoms, measure.weights
        step.memory["kept.row"] = np.array([step.iteration, step.objective, gap])
