"""How precisely J can be evaluated, which sets every difference step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.result import Result

EPSILON = float(np.finfo(float).eps)
# Points on the line along which noise is measured: a cubic leaves six degrees of freedom.
LINE_POINTS = 10
# Lengths of that line, as shares of the domain. A J that is constant on one gets the next.
LINE_LENGTHS = (1e-8, 1e-6, 1e-4, 1e-2, 1e-1)
# Noise above this share of the variation of J is more than rounding error.
COARSE = 1e-9
# A J near zero can be very precise, but steps below this allows are lost in rounding the weights.
FINEST = 1e-4
# Half-way mixtures whose median effect on J is its scale.
SCALE_POINTS = 5
# Fresh calls behind the final value of a random J: enough for Student's interval to hold.
FRESH_CALLS = 40
CONFIDENCE = 0.95

RANDOM = "noise.random"
LEVEL = "noise.level"


@dataclass(frozen=True)
class Precision:
    """The error of one value of J, and how much J varies. Both follow J through a·J + b."""

    noise: float  # a standard deviation, whether of rounding, of jumps or of chance
    scale: float

    @property
    def ratio(self) -> float:
        return self.noise / self.scale

    @property
    def forward_step(self) -> float:
        """The s at which a forward difference's bias and noise are about equal."""
        return min(0.25, 2 * math.sqrt(self.ratio))

    @property
    def bend(self) -> float:
        """The second difference that a three-point step should make, for the same balance."""
        return max(0.3 * self.scale * self.ratio ** (2 / 3), 10 * self.noise)

    @property
    def three_point_step(self) -> float:
        """The step that makes that second difference where J bends as much as it varies."""
        return math.sqrt(self.bend / self.scale)


def measure_precision(step: Step, measure: Measure) -> Precision:
    """Measure noise and scale at the iterate, and keep calls back if J turns out to be random."""
    points = step.problem.domain.sample(SCALE_POINTS, step.rng)
    halves = step.values([measure.mix(Measure.dirac(point), 0.5) for point in points])
    changes = 2 * np.abs(halves[np.isfinite(halves)] - step.objective)
    scale = float(np.median(changes[changes > 0])) if changes.any() else abs(step.objective) or 1.0
    noise = max(
        _roughness(step, measure, scale), EPSILON * max(abs(step.objective) / 2, FINEST * scale)
    )
    if LEVEL in step.memory:  # six degrees of freedom can fall short by luck, so fall slowly
        noise = max(noise, math.sqrt(noise * step.memory[LEVEL]))
    step.memory[LEVEL] = np.array(noise)
    step.log["noise"] = noise
    return Precision(noise, max(scale, noise))


def watch_for_chance(step: Step, measure: Measure) -> None:
    """Repeat a call with fresh random numbers, until one gives another value."""
    if RANDOM not in step.memory:
        step.spend()
        again = step.problem.replicate(measure, 1, step.rng)[0]
        if not math.isclose(again, step.objective, rel_tol=1e-12, abs_tol=0):
            step.memory[RANDOM] = np.array(True)
    if RANDOM in step.memory:
        fresh = min(FRESH_CALLS, (step.stop.objective_calls or 4 * FRESH_CALLS) // 4)
        step.reserved = max(step.reserved, fresh)


def with_fresh_value(step: Step, result: Result) -> Result:
    """For a random J, the mean of calls that played no part in the search, with its interval."""
    step.reserved = 0
    if RANDOM not in step.memory:
        if result.status != "stalled":
            return result
        note = f"Values of J are precise to about {step.memory[LEVEL]:.0e}, which limits the gap."
        return replace(result, notes=(*result.notes, note))
    result = _limited_by_noise(result, step.problem.calls_per_value)
    count = int(min(FRESH_CALLS, step.calls_left))
    if count < 2:
        note = "J is random, and the budget left no calls for an interval around its value."
        return replace(result, notes=(*result.notes, note))
    step.spend(count)
    draws = step.problem.replicate(result.measure, count, step.rng)
    if not np.isfinite(draws).all():
        note = "J is random, and was infinite on some fresh calls at this measure."
        return replace(result, notes=(*result.notes, note))
    mean = float(draws.mean())
    quantile = scipy.special.stdtrit(count - 1, (1 + CONFIDENCE) / 2)
    half = float(quantile * draws.std(ddof=1)) / math.sqrt(count)
    details = {"objective_interval": [mean - half, mean + half], "objective_seen": result.objective}
    note = (
        f"J is random. The objective is the mean of {count} fresh calls: {mean:.6g} ± {half:.2g} "
        f"({CONFIDENCE:.0%}). The search saw {result.objective:.6g}, and the gap is for the "
        "values that it saw."
    )
    return replace(
        result, objective=mean, details=result.details | details, notes=(*result.notes, note)
    )


def _limited_by_noise(result: Result, replications: int) -> Result:
    """Minimising the mean of a few draws of J is not convergence for its expectation."""
    if result.status == "budget":
        return result
    note = (
        f"This is as far as problem.replications={replications} can go, and the measure may be "
        "far from the best for the expected J. Run again with four times as many, until the "
        "objective stops falling."
    )
    return replace(result, status="stalled", notes=(*result.notes, note))


def _roughness(step: Step, measure: Measure, scale: float) -> float:
    """The scatter of J about a cubic, along a short line in the weights and one in the places.

    They are taken apart because a J that samples its atoms is smooth in one and jumps in the other.
    """
    domain, rng = step.problem.domain, step.rng
    if len(measure) == 1:
        measure = measure.mix(Measure(domain.sample(1, rng)), 0.5)
    inside = (measure.atoms > domain.lower) & (measure.atoms < domain.upper)
    shift = rng.uniform(-1, 1, measure.atoms.shape) * widths(domain) * inside
    tilt = rng.uniform(0.5, 1, len(measure)) * rng.permutation((-1) ** np.arange(len(measure)))

    def reweighted(along: float) -> Measure:
        return Measure(measure.atoms, measure.weights * (1 + along * tilt))

    def moved(along: float) -> Measure:
        return Measure(domain.project(measure.atoms + along * shift), measure.weights)

    lines = (reweighted, moved) if inside.any() else (reweighted,)
    noise = 0.0
    for line in lines:
        # A simulation has detail at every scale, so only the scale of the steps counts.
        for length in LINE_LENGTHS[-2:] if RANDOM in step.memory else LINE_LENGTHS:
            scatter, varied = _scatter(step, line, length)
            if varied:
                break
        noise = max(noise, scatter)
    if noise > COARSE * scale:  # jumps add up over a longer step, as a random walk does
        noise = max(noise, _scatter(step, reweighted, min(0.5, 4 * (noise / scale) ** (1 / 3)))[0])
    return noise


def _scatter(step: Step, line: Callable[[float], Measure], length: float) -> tuple[float, bool]:
    """The residual standard deviation along a line, and whether a longer one is needless."""
    # Uneven, or the rounding errors of a J that is nearly linear would fall in a pattern.
    ticks = (np.arange(LINE_POINTS) + step.rng.random(LINE_POINTS)) / LINE_POINTS
    values = step.values([line(along) for along in length * ticks])
    if not np.isfinite(values).all():
        return 0.0, True
    powers = np.vander(ticks, 4)
    centred = values - values[0]
    residuals = centred - powers @ np.linalg.lstsq(powers, centred)[0]
    scatter = float(np.hypot.reduce(residuals)) / math.sqrt(LINE_POINTS - 4)
    return scatter, len(np.unique(values)) > LINE_POINTS // 2
