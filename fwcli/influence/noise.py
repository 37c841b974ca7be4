"""How precisely J can be evaluated, which sets every difference step."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import scipy

from fwcli.core.arrays import Values
from fwcli.core.domain import widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.result import Result

EPSILON = float(np.finfo(float).eps)
# Points on the line along which noise is measured: a cubic leaves six degrees of freedom.
LINE_POINTS = 10
# Lengths of that line, as shares of the domain. A J that is constant on one gets the next.
LINE_LENGTHS = (1e-8, 1e-6, 1e-4, 1e-2, 1e-1)
# Half-way mixtures whose median effect on J is its scale.
SCALE_POINTS = 5
# Fresh calls behind the final value of a random J: enough for Student's interval to hold.
FRESH_CALLS = 40
CONFIDENCE = 0.95

RANDOM = "noise.random"
LEVELS = "noise.levels"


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


def measure_precision(step: Step, measure: Measure) -> Precision:
    """Measure noise and scale at the iterate, and keep calls back if J turns out to be random."""
    points = step.problem.domain.sample(SCALE_POINTS, step.rng)
    halves = step.values([measure.mix(Measure.dirac(point), 0.5) for point in points])
    changes = 2 * np.abs(halves[np.isfinite(halves)] - step.objective)
    scale = float(np.median(changes[changes > 0])) if changes.any() else abs(step.objective) or 1.0
    noise = max(_roughness(step, measure), EPSILON * max(abs(step.objective), scale) / 2)
    if LEVELS in step.memory:  # six degrees of freedom can fall short by luck, so fall slowly
        noise = max(noise, math.sqrt(noise * step.memory[LEVELS][0]))
    step.memory[LEVELS] = np.array([noise, scale])
    step.log["noise"] = noise
    return Precision(noise, max(scale, noise))


def watch_for_chance(step: Step, measure: Measure) -> None:
    """Repeat a call with fresh random numbers, until one gives another value."""
    if RANDOM not in step.memory:
        step.spend()
        again = step.problem.replicate(measure, 1, step.rng)[0]
        scale = step.memory[LEVELS][1] if LEVELS in step.memory else 0.0
        if abs(again - step.objective) > 1e-10 * max(abs(step.objective), scale):  # not rounding
            step.memory[RANDOM] = np.array(True)
    if RANDOM in step.memory:
        step.reserved = min(FRESH_CALLS, (step.stop.objective_calls or 4 * FRESH_CALLS) // 4)


def with_fresh_value(step: Step, result: Result) -> Result:
    """For a random J, the mean of calls that played no part in the search, with its interval."""
    step.reserved = 0
    if RANDOM not in step.memory:
        return result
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
        "values that it saw; more replications bring those closer to the true mean."
    )
    return replace(
        result, objective=mean, details=result.details | details, notes=(*result.notes, note)
    )


def _roughness(step: Step, measure: Measure) -> float:
    """The scatter of J about a cubic, along a short line on which atoms and weights both move."""
    domain = step.problem.domain
    shift = step.rng.uniform(-1, 1, measure.atoms.shape) * widths(domain)
    inside = (measure.atoms > domain.lower) & (measure.atoms < domain.upper)
    tilt = step.rng.uniform(-1, 1, len(measure))
    # Uneven, or the rounding errors of a J that is nearly linear would fall in a pattern.
    ticks = (np.arange(LINE_POINTS) + step.rng.random(LINE_POINTS)) / LINE_POINTS
    scatter = 0.0
    for length in LINE_LENGTHS:
        line = [
            Measure(
                domain.project(measure.atoms + along * shift * inside),
                measure.weights * (1 + along * tilt),
            )
            for along in length * ticks
        ]
        values = step.values(line)
        if not np.isfinite(values).all():
            break
        scatter = _scatter(ticks, values)
        if len(np.unique(values)) > LINE_POINTS // 2 or _is_rounding(values):
            break
    return scatter


def _is_rounding(values: Values) -> bool:
    return bool(0 < np.ptp(values) <= 64 * EPSILON * np.abs(values).max())


def _scatter(ticks: Values, values: Values) -> float:
    powers = np.vander(ticks, 4)
    centred = values - values[0]
    residuals = centred - powers @ np.linalg.lstsq(powers, centred)[0]
    return float(np.hypot.reduce(residuals)) / math.sqrt(len(ticks) - 4)
