"""Profile-likelihood intervals for quantities.

An end is the most extreme value of the quantity among the fits that lose a given log-likelihood.
For an expectation q, minimising J − λq finds such a fit, so only the price λ is sought. At that
fit the profile's deviance has the slope 2nλ, so a fit near the end gives the end to second order.
Any other quantity is linearised at the latest end, until that no longer moves.
"""

from __future__ import annotations

import math
import statistics
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.problem import Problem
from fwcli.core.unknowns import Fit, Parameter, Refit
from fwcli.problems.mixtures.user.peaks import spread
from fwcli.problems.mixtures.user.quantities import Quantity

# A fit this near the end, as a z-score, places it to about a millionth of a standard error.
NEAR = 2e-3
# An end is also known when it is bracketed to this share of its distance from the estimate.
BRACKET = 1e-5
# The price grows at most so many times in a step, and an end is given up after so many steps.
GROWTH, MOST_STEPS = 8.0, 30
# Linearising ends when the end moves by this share of that distance, or after so many passes.
SETTLED, MOST_PASSES = 1e-3, 6
# Points at which the quantity's range over the box is looked at.
PROBES = 256
# An end depends on a range if weight at its edge makes up this share of its way from the estimate.
EDGE_SHARE = 0.25

RANGE = (
    "The {end} for {name} comes from a fit at the end of the range of {parameter}, so it depends "
    "on that range and not on the data alone."
)
ROUGH = "The {end} for {name} is approximate, since its profile is not smooth there."


class Trial(NamedTuple):
    price: float
    distance: float  # of the linear quantity from its estimate
    deviance: float
    fit: Fit


class End(NamedTuple):
    distance: float
    trials: list[Trial]
    exact: bool


@dataclass(frozen=True)
class Intervals:
    fit: Fit
    rows: float  # J is minus the log-likelihood divided by this
    level: float
    refit: Refit
    priced: Callable[[Quantity, Values], Problem]  # with these multiples of the means added to J

    @property
    def _z(self) -> float:
        return statistics.NormalDist().inv_cdf((1 + self.level) / 2)

    def of(self, quantity: Quantity) -> Parameter:
        name, estimate = quantity.name, quantity.value(self.fit.measure, self.fit.theta)
        if not math.isfinite(estimate):
            return Parameter(name, estimate, note=f"{name} is not finite at the fit.")
        seen, ends, notes = [(estimate, 0.0)], [], []
        for way, side in ((-1, "lower end"), (1, "upper end")):
            value, end, rates = self._extreme(quantity, way)
            ends.append(value)
            seen += [(quantity.value(t.fit.measure, t.fit.theta), t.deviance) for t in end.trials]
            for parameter in self._edges(quantity, rates, self._nearest(end)):
                notes.append(RANGE.format(end=side, name=name, parameter=parameter))
            if not end.exact or quantity.moving_jumps:
                notes.append(ROUGH.format(end=side, name=name))
        error = math.nan if estimate in ends else (ends[1] - ends[0]) / (2 * self._z)
        profile = np.array(sorted(pair for pair in seen if math.isfinite(pair[0])))
        return Parameter(name, estimate, error, ends[0], ends[1], " ".join(notes), profile)

    def _nearest(self, end: End) -> Trial:
        return min(reversed(end.trials), key=lambda trial: abs(trial.deviance - self._z**2))

    def _extreme(self, quantity: Quantity, way: int) -> tuple[float, End, Values]:
        """The value at an end, how it was found, and the linearisation that it was found with."""
        centre = quantity.means(self.fit.measure, self.fit.theta)
        rates, found = way * quantity.rates(centre), []
        price = self._first_price(quantity, rates)
        for _ in range(1 if quantity.linear else MOST_PASSES):
            end = self._end(quantity, rates, price)
            near = self._nearest(end)
            step = quantity.means(near.fit.measure, near.fit.theta) - centre
            means = centre + step * (end.distance / near.distance if near.distance > 0 else 0.0)
            found.append((quantity.outer(means), end, rates))
            moved = abs(found[-1][0] - found[-2][0]) if len(found) > 1 else math.inf
            following = way * quantity.rates(means)
            if not following @ step > 0 or moved <= SETTLED * abs(
                found[-1][0] - quantity.outer(centre)
            ):
                break
            rates, price = following, near.price * (rates @ step) / (following @ step)
        return max(found, key=lambda entry: np.nan_to_num(way * entry[0], nan=-math.inf))

    def _first_price(self, quantity: Quantity, rates: Values) -> float:
        """As if each row showed its own parameters, which understates the error.

        It is no higher than the price at which weight would go to the quantity's very extreme.
        """
        measure, theta = self.fit.measure, self.fit.theta
        centre = quantity.means(measure, theta) @ rates
        spreads = np.square(quantity.features(measure.atoms, theta) @ rates - centre)
        variance = measure.weights @ spreads / self.rows
        if self.fit.covariance is not None:
            slope = quantity.slopes(measure, theta) @ rates
            variance += max(slope @ np.nan_to_num(self.fit.covariance) @ slope, 0.0)
        pulls = np.nan_to_num(
            quantity.features(spread(quantity.box, PROBES), theta) @ rates - centre
        )
        least = max(self.rows * math.sqrt(variance) / self._z, pulls.max())
        return 1 / float(least or np.abs(pulls).max() or 1.0)

    def _trial(self, quantity: Quantity, rates: Values, price: float, start: Fit) -> Trial:
        fit = self.refit(self.priced(quantity, -price * rates), start)
        value, centre = (quantity.means(f.measure, f.theta) @ rates for f in (fit, self.fit))
        lost = 2 * self.rows * (fit.objective + price * value - self.fit.objective)
        return Trial(
            price, value - centre, max(lost, 0.0), replace(fit, covariance=start.covariance)
        )

    def _end(self, quantity: Quantity, rates: Values, price: float) -> End:
        """How far the linear quantity with these rates can rise."""
        goal, unit, doubt = self._z**2, 1 / (self.rows * price), math.inf
        inside, outside, trials = Trial(0.0, 0.0, 0.0, self.fit), None, list[Trial]()

        def tangent(trial: Trial) -> float:
            rate = 2 * self.rows * trial.price
            return trial.distance + (goal - trial.deviance) / rate if rate else math.inf

        for _ in range(MOST_STEPS):
            trials.append(trial := self._trial(quantity, rates, price, inside.fit))
            if abs(math.sqrt(trial.deviance) - self._z) < NEAR:
                return End(tangent(trial), trials, True)
            earlier = inside
            inside, outside = (trial, outside) if trial.deviance < goal else (inside, trial)
            if outside is None:
                if tangent(trial) - trial.distance < BRACKET * max(trial.distance, unit):
                    return End(max(trial.distance, 0.0), trials, True)  # it can go no further
                stuck = trial.distance <= earlier.distance + BRACKET * unit and earlier.price > 0
                price = min(GROWTH ** (1 + 2 * stuck) * price, self._aim(earlier, trial))
                continue
            # The profile is convex, so the end lies between the chord and the tangents.
            run = (outside.distance - inside.distance) / (outside.deviance - inside.deviance)
            chord, most = (
                inside.distance + (goal - inside.deviance) * run,
                min(map(tangent, (inside, outside))),
            )
            if abs(most - chord) < BRACKET * chord:
                return End(most, trials, True)
            if outside.price - inside.price < BRACKET * outside.price / self.rows:
                break
            slow, doubt = most - chord > doubt / 4, most - chord
            price = 1 / (2 * self.rows * run) if slow and run > 0 else self._aim(inside, outside)
            if not inside.price < price < outside.price:
                price = (inside.price + outside.price) / 2
        return End(inside.distance if outside is None else chord, trials, False)

    def _aim(self, first: Trial, second: Trial) -> float:
        """The secant's price. The root of the deviance is nearly linear in it."""
        low, high = math.sqrt(first.deviance), math.sqrt(second.deviance)
        share = (self._z - low) / (high - low) if high > low else math.inf
        return first.price + (second.price - first.price) * share

    def _edges(self, quantity: Quantity, rates: Values, trial: Trial) -> list[str]:
        """The parameters that the trial has taken to the end of a range, to move the quantity.

        An end at 0 is a natural limit, as of a rate.
        """
        box, ranges, measure, theta = (
            quantity.box,
            quantity.ranges,
            trial.fit.measure,
            trial.fit.theta,
        )
        values, slopes, _ = (array @ rates for array in quantity.jets(measure.atoms, theta))
        pulls, slopes = measure.weights * (values - measure.weights @ values), slopes[:, : box.dim]
        outward = np.where(slopes > 0, measure.atoms >= box.upper, measure.atoms <= box.lower)
        outward &= (slopes != 0) & (measure.atoms != 0) & (box.lower < box.upper)
        found = np.compress(pulls @ outward > EDGE_SHARE * abs(trial.distance), box.names).tolist()
        if ranges is not None:
            stopped = ((theta <= ranges.lower) ^ (theta >= ranges.upper)) & (theta != 0)
            found += np.compress(stopped, ranges.names).tolist()
        return list(found)
