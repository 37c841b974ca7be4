"""h at chosen points, from values of J: DF equation (13), and the same without its bias."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.measure import Measure
from fwcli.core.parts import Estimate, Step
from fwcli.influence.noise import RELATIVE_GAP, Precision

# Measures per batch: enough to keep many workers busy, few enough to hold in memory.
BATCH = 256
# A step shrinks this many times at most, when J is infinite or bends too much over it.
RETREATS = 3
# A second difference this many times the one aimed at calls for a shorter step.
TOO_BENT = 30.0


def evaluate(step: Step, measures: Iterable[Measure]) -> Values:
    """J at any number of independent measures, which are built a batch at a time."""
    remaining, values = iter(measures), [np.empty(0)]
    while batch := list(islice(remaining, BATCH)):
        values.append(step.values(batch))
    return np.concatenate(values)


def rises(step: Step, measure: Measure, points: Points, shares: Values | float) -> Values:
    """J((1 − s)μ + sδ_x) − J(μ) for each point x and its share s, where μ is the iterate."""
    pairs = zip(points, np.broadcast_to(shares, len(points)).tolist(), strict=True)
    return evaluate(step, (measure.mix(Measure.dirac(x), s) for x, s in pairs)) - step.objective


@dataclass(frozen=True)
class Differences:
    """Difference quotients at one iterate."""

    step: Step
    measure: Measure
    precision: Precision
    s: float
    tolerance: float | None = None  # the gap that ends the run, if it is known yet

    @property
    def error(self) -> float:
        """The noise of one forward difference."""
        return self.precision.noise / self.s

    def forward(self, points: Points) -> Values:
        """(J((1 − s)μ + sδ_x) − J(μ)) / s. It is +inf where a far shorter step is infinite too."""
        values = rises(self.step, self.measure, points, self.s) / self.s
        again = ~np.isfinite(values)
        shorter = self.s / 16
        values[again] = rises(self.step, self.measure, points[again], shorter) / shorter
        return values

    def usual_tolerance(self) -> float:
        """A small share of the typical size of h, which follows J through a·J + b.

        Where h vanishes everywhere at the optimum, it is a little more than differences can
        resolve, provided that J is precise.
        """
        step, precision = self.step, self.precision
        typical = np.median(np.abs(self.forward(step.problem.domain.sample(5, step.rng))))
        resolved = max(RELATIVE_GAP * typical, precision.resolved)
        return float(min(RELATIVE_GAP * precision.scale, resolved))

    def extrapolated(self, points: Points) -> tuple[Values, Values]:
        """2·FD(s) − FD(2s), whose bias is of order s², and its standard error.

        Each point gets the s that suits the curvature of J towards it.
        """
        bend = self.precision.bend
        shares = np.full(len(points), min(0.25, self.precision.three_point_step))
        values = np.full(len(points), np.inf)
        live = np.arange(len(points))
        for retreat in range(RETREATS + 1):
            both = np.concatenate([shares[live], 2 * shares[live]])
            near, far = rises(self.step, self.measure, points[np.tile(live, 2)], both).reshape(
                2, -1
            )
            finite = np.isfinite(near + far)
            near, far = np.where(finite, near, 0), np.where(finite, far, 0)
            values[live] = np.where(finite, (2 * near - far / 2) / shares[live], np.inf)
            excess = np.where(finite, np.abs(far - 2 * near) / bend, 16.0**2)
            # Where h is far from zero beside the bias, a better s would change nothing.
            again = (excess > TOO_BENT) & (100 * np.abs(far - 2 * near) >= np.abs(near))
            live = live[again]
            if retreat == RETREATS or not len(live):
                break
            shares[live] /= np.sqrt(np.minimum(excess[again], 1e4))
        return values, 2.5 * self.precision.noise / shares


@dataclass(frozen=True, kw_only=True)
class Differenced(Estimate):
    """An estimate from values of J, with what the update needs to know about them."""

    precision: Precision
    local: bool  # whether every point of the target is a local minimum of h, checked directly
