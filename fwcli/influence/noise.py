"""How precisely J can be evaluated, which sets every difference step."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import spread, widths
from fwcli.core.measure import Measure
from fwcli.core.parts import Step
from fwcli.core.rounding import EPSILON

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
# The same towards atoms, for its scale near the iterate.
NEAR_POINTS = 3
# Unless noise is below this share of that scale, J is flat among the atoms and the box decides.
NEAR_ENOUGH = 1e-12
# Noise of up to so many last digits of J is rounding.
ULPS = 100.0
# Another processor, or another order of a long sum, changes a value by less than this share.
REPEATABLE = 1e-12
# No measurement of noise is this many times too low by chance.
LUCK = 1e4
# Differences of a J in double precision resolve h to about a hundredth of this share of its size.
RELATIVE_GAP = 1e-7
# A gap of this many times the error of a difference can be reached without a struggle.
RESOLVED = 1000.0

RANDOM = "noise.random"
LEVEL = "noise.level"
_ROUNDING = "noise.rounding"


@dataclass(frozen=True)
class Precision:
    """The error of one value of J, and how much J varies. Both follow J through a·J + b."""

    noise: float  # a standard deviation, whether of rounding, of jumps or of chance
    scale: float
    seed_effect: float = 0.0  # how far other seeds would change a difference; no gap is below it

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

    @property
    def resolved(self) -> float:
        """A gap a little above what differences can resolve."""
        return RESOLVED * self.noise / self.three_point_step


def measure_precision(step: Step, measure: Measure) -> Precision:
    """Noise at the iterate, and the scale of J over the whole domain."""
    points = step.problem.domain.sample(SCALE_POINTS, step.rng)
    scale = _variation(step, measure, points) or abs(step.objective) or 1.0
    return _remembered(step, _roughness(step, measure, scale), scale)


def local_precision(step: Step, measure: Measure) -> tuple[Precision, float]:
    """The same with the scale of J near the iterate, and a gap that is small at that scale.

    Over a wide box J may vary a trillion times more than it does near the answer.
    """
    size, points = abs(step.objective), step.problem.domain.sample(SCALE_POINTS, step.rng)
    if several := len(measure) > 1:
        quantiles = (np.arange(NEAR_POINTS) + step.rng.random()) / NEAR_POINTS
        drawn = np.searchsorted(np.cumsum(measure.weights)[:-1], quantiles)
        near = widest = _variation(step, measure, measure.atoms[np.unique(drawn)])
    else:  # noise shows between two weights, and the second must leave J about its size
        near, widest = size, _variation(step, measure, points) or size or 1.0
        share = min(0.5, math.sqrt(size / widest + EPSILON))
        measure = measure.mix(Measure.dirac(points[0]), share)
    rounding = EPSILON * max(size, near) or EPSILON
    ulps, last = step.memory.get(_ROUNDING, (math.inf, 0.0))
    # Mere rounding need not be measured again while J is still falling.
    carried = ulps < ULPS and RANDOM not in step.memory and last - step.objective > COARSE * near
    rough = ulps * rounding if carried else _roughness(step, measure, near or 1.0)
    step.memory[_ROUNDING] = np.array([rough / rounding, step.objective])
    blur = max(rough, EPSILON * size)
    if several and near <= blur / NEAR_ENOUGH:
        widest = _variation(step, measure, points) or near or 1.0
    scale = min(widest, max(near, 10 * blur / COARSE, EPSILON * widest))
    precision = _remembered(step, rough, scale)
    tolerance = min(RELATIVE_GAP * widest, precision.resolved)
    # A stiff penalty makes J vary far more than its size, and must not excuse a gap of that size.
    if size > ULPS * EPSILON * scale:
        tolerance = min(tolerance, 10 * RELATIVE_GAP * (size if carried else blur / EPSILON))
    return precision, tolerance


def rounding_precision(step: Step, measure: Measure) -> Precision:
    """For a J with steps, which are no noise. It is taken to be exact up to rounding."""
    points = measure.atoms[:NEAR_POINTS] if len(measure) > 1 else _spread_points(step)
    scale = max(_variation(step, measure, points), abs(step.objective)) or 1.0
    return Precision(EPSILON * scale, scale)


def _spread_points(step: Step) -> Points:
    return step.problem.domain.project(spread(step.problem.domain, NEAR_POINTS))


def is_rounding(step: Step, measure: Measure, change: float) -> bool:
    """Whether two values of J at one measure, so far apart, differ by rounding alone.

    A J near zero is a difference of larger terms, and errs by their last digits. Its variation
    shows how large they are.
    """
    if change <= REPEATABLE * abs(step.objective):
        return True
    heaviest = measure.atoms[np.argsort(-measure.weights, kind="stable")[:NEAR_POINTS]]
    points = heaviest if len(measure) > 1 else _spread_points(step)
    return change <= REPEATABLE * _variation(step, measure, points)


def _variation(step: Step, measure: Measure, points: Points) -> float:
    """The median effect on J of moving all mass to a point, judged half-way; 0 for none."""
    halves = step.values([measure.mix(Measure.dirac(point), 0.5) for point in points])
    changes = 2 * np.abs(halves[np.isfinite(halves)] - step.objective)
    return float(np.median(changes[changes > 0])) if changes.any() else 0.0


def _remembered(step: Step, rough: float, scale: float) -> Precision:
    noise = max(rough, EPSILON * max(abs(step.objective) / 2, FINEST * scale))
    # Six degrees of freedom can fall short by luck, so fall slowly, unless J's size has fallen.
    if LEVEL in step.memory and step.memory[LEVEL] < LUCK * noise:
        noise = max(noise, math.sqrt(noise * step.memory[LEVEL]))
    step.memory[LEVEL] = np.array(noise)
    step.log["noise"] = noise
    return Precision(noise, max(scale, noise))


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
    # Drawn once, because the number of lines tried hangs on the last bit of J, and must not decide
    # which random numbers the rest of the iteration gets.
    in_weights = partial(scatter, step, uneven_ticks(rng))
    in_places = partial(scatter, step, uneven_ticks(rng)) if inside.any() else None

    def reweighted(along: float) -> Measure:
        return Measure(measure.atoms, measure.weights * (1 + along * tilt))

    def moved(along: float) -> Measure:
        return Measure(domain.project(measure.atoms + along * shift), measure.weights)

    # A simulation has detail at every scale, so only the scale of the steps counts.
    for length in LINE_LENGTHS[-2:] if RANDOM in step.memory else LINE_LENGTHS:
        noise, varied = in_weights(reweighted, length)
        if varied:
            break
    if in_places:
        moving = in_places(moved, length)[0]
        if RANDOM not in step.memory and moving > max(100 * noise, 1e3 * EPSILON * scale):
            # An atom just beside a kink or a jump is no noise, and a shorter line misses it.
            moving = min(moving, in_places(moved, length / 1e4)[0])
        noise = max(noise, moving)
    if noise > COARSE * scale:  # jumps add up over a longer step, as a random walk does
        noise = max(noise, in_weights(reweighted, min(0.5, 4 * (noise / scale) ** (1 / 3)))[0])
    return noise


def uneven_ticks(rng: np.random.Generator) -> Values:
    """Uneven, or the rounding errors of a J that is nearly linear would fall in a pattern."""
    return (np.arange(LINE_POINTS) + rng.random(LINE_POINTS)) / LINE_POINTS


def scatter(
    step: Step, ticks: Values, line: Callable[[float], Measure], length: float
) -> tuple[float, bool]:
    """The residual standard deviation along a line, and whether a longer one is needless."""
    values = step.values([line(along) for along in length * ticks])
    if not np.isfinite(values).all():
        return 0.0, True
    powers = np.vander(ticks, 4)
    centred = values - values[0]
    residuals = centred - powers @ np.linalg.lstsq(powers, centred)[0]
    deviation = float(np.hypot.reduce(residuals)) / math.sqrt(LINE_POINTS - 4)
    return deviation, len(np.unique(values)) > LINE_POINTS // 2
