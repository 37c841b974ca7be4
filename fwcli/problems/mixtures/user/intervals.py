"""Profile-likelihood intervals for quantities.

An end is the most extreme value of the quantity q among the fits that lose a given log-likelihood.
Minimising J − λq finds such a fit, so only the price λ is sought. At that fit the profile's
deviance has the slope 2nλ, and so a fit near the end gives the end itself to second order.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwcli.core.problem import Problem
from fwcli.core.unknowns import Fit, Parameter, Refit
from fwcli.problems.mixtures.user.peaks import spread
from fwcli.problems.mixtures.user.quantities import Quantity

# A fit this near the end, as a z-score, places it to about a millionth of a standard error.
NEAR = 2e-3
# So does nothing else but a bracket this share of the interval's half.
BRACKET = 1e-5
# The price grows at most so many times in a step, and an end is given up after so many steps.
GROWTH, MOST_STEPS = 8.0, 30
# Points at which the quantity's range over the box is looked at.
PROBES = 256
# An end depends on a range if weight at its edge makes up this share of its way from the estimate.
EDGE_SHARE = 0.25

RANGE = (
    "The {end} end for {name} comes from a fit at the end of the range of {parameter}, so it "
    "depends on that range and not on the data alone."
)
ROUGH = "The profile of {name} has a jump at its {end} end, which is therefore approximate."


class Trial(NamedTuple):
    price: float
    distance: float  # of the quantity from its estimate, outwards
    deviance: float
    fit: Fit


@dataclass(frozen=True)
class Intervals:
    fit: Fit
    rows: float  # J is minus the log-likelihood divided by this
    level: float
    refit: Refit
    priced: Callable[[Quantity, float], Problem]  # the problem whose J has this much q added

    @property
    def _z(self) -> float:
        return statistics.NormalDist().inv_cdf((1 + self.level) / 2)

    def of(self, quantity: Quantity) -> Parameter:
        estimate = quantity.value(self.fit.measure, self.fit.theta)
        found, notes, seen, ends = Parameter(quantity.name, estimate), [], [(estimate, 0.0)], []
        if not math.isfinite(estimate):
            return replace(found, note=f"{quantity.name} is not finite at the fit.")
        for way, end in ((-1, "lower"), (1, "upper")):
            distance, trials, smooth = self._end(quantity, estimate, way)
            ends.append(estimate + way * distance)
            seen += [(estimate + way * trial.distance, trial.deviance) for trial in trials]
            nearest = min(trials, key=lambda trial: abs(trial.deviance - self._z**2))
            for name in self._edges(quantity, nearest, way):
                notes.append(RANGE.format(end=end, name=quantity.name, parameter=name))
            notes += [] if smooth else [ROUGH.format(end=end, name=quantity.name)]
        error = math.nan if notes else (ends[1] - ends[0]) / (2 * self._z)
        profile = np.array(sorted([*seen, *((end, self._z**2) for end in ends if end != estimate)]))
        return Parameter(quantity.name, estimate, error, ends[0], ends[1], " ".join(notes), profile)

    def _first_price(self, quantity: Quantity, way: int) -> float:
        """As if each row showed its own parameters, which understates the error.

        It is no higher than the price at which weight would go to the quantity's very extreme.
        """
        fit, influence = self.fit, quantity.influence(self.fit.measure, self.fit.theta)
        variance = fit.measure.weights @ np.square(influence(fit.measure.atoms)) / self.rows
        if fit.covariance is not None:
            slope = quantity.slope(fit.measure, fit.theta)
            variance += slope @ np.nan_to_num(fit.covariance) @ slope
        pulls = np.nan_to_num(influence(spread(quantity.box, PROBES)))
        least = max(self.rows * math.sqrt(variance) / self._z, (way * pulls).max())
        return 1 / float(least or np.abs(pulls).max() or 1.0)

    def _end(
        self, quantity: Quantity, estimate: float, way: int
    ) -> tuple[float, list[Trial], bool]:
        """Its distance from the estimate, the fits made, and whether the profile reached it."""
        goal, price, trials = self._z**2, self._first_price(quantity, way), list[Trial]()
        inside, outside, unit = Trial(0.0, 0.0, 0.0, self.fit), None, 1 / (self.rows * price)
        doubt = math.inf
        for _ in range(MOST_STEPS):
            fit = self.refit(self.priced(quantity, -way * price), inside.fit)
            value = quantity.value(fit.measure, fit.theta)
            lost = 2 * self.rows * (fit.objective + way * price * value - self.fit.objective)
            trials.append(trial := Trial(price, way * (value - estimate), max(lost, 0.0), fit))
            tangent = trial.distance + (goal - trial.deviance) / (2 * self.rows * price)
            if abs(math.sqrt(trial.deviance) - self._z) < NEAR:
                return tangent, trials, True
            inside, outside = (trial, outside) if lost < goal else (inside, trial)
            if outside is None:
                if tangent - trial.distance < BRACKET * max(trial.distance, unit):
                    return max(trial.distance, 0.0), trials, True  # the quantity can go no further
                price *= min(GROWTH, self._aim([Trial(0, 0, 0, fit), *trials][-2:]) / price)
                continue
            # The profile is convex, so the end lies between the chord and the tangents.
            rate = (outside.deviance - inside.deviance) / max(
                outside.distance - inside.distance, 1e-300
            )
            chord = inside.distance + (goal - inside.deviance) / rate
            most = min(
                t.distance + (goal - t.deviance) / (2 * self.rows * t.price)
                for t in (inside, outside)
                if t.price
            )
            if abs(most - chord) < BRACKET * chord:
                return most, trials, True
            if outside.price - inside.price < BRACKET * outside.price / self.rows:
                break
            price, slow = self._aim([inside, outside]), most - chord > doubt / 2
            doubt = most - chord
            if slow and inside.price < rate / (2 * self.rows) < outside.price:
                price = rate / (2 * self.rows)
            elif slow:
                price = (inside.price + outside.price) / 2
        return (inside.distance if outside is None else chord), trials, False

    def _aim(self, pair: list[Trial]) -> float:
        """The secant's price. The root of the deviance is nearly linear in it."""
        (first, low), (second, high) = ((t.price, math.sqrt(t.deviance)) for t in pair)
        return first + (second - first) * (self._z - low) / (high - low) if high > low else math.inf

    def _edges(self, quantity: Quantity, trial: Trial, way: int) -> list[str]:
        """The parameters at whose range's edge the trial has put weight, to move the quantity."""
        box, (measure, theta) = quantity.box, (trial.fit.measure, trial.fit.theta)
        rates = way * quantity.jets(measure.atoms, theta)[1] @ quantity.rates(measure, theta)
        pulls = way * measure.weights * quantity.influence(measure, theta)(measure.atoms)
        rates = rates[:, : box.dim]
        # An edge at 0 is a natural limit, as of a rate.
        outward = np.where(rates > 0, measure.atoms >= box.upper, measure.atoms <= box.lower)
        outward &= (rates != 0) & (measure.atoms != 0) & (box.lower < box.upper)
        pressed = list(np.compress(pulls @ outward > EDGE_SHARE * trial.distance, box.names))
        return [*map(str, pressed), *self._shared_edges(quantity, trial)]

    def _shared_edges(self, quantity: Quantity, trial: Trial) -> list[str]:
        if quantity.ranges is None:
            return []
        ranges, theta = quantity.ranges, trial.fit.theta
        pressed = ((theta <= ranges.lower) ^ (theta >= ranges.upper)) & (theta != self.fit.theta)
        return [str(name) for name in np.compress(pressed, ranges.names)]
