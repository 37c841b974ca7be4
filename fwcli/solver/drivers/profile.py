"""The profile driver: the least J(θ, μ), by BFGS on the profile P(θ) = min over μ of J(θ, μ).

By the envelope theorem, the slope of P is ∂J/∂θ at the best μ. So one warm solve gives both.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import spread, widths
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import HasCoarse, Problem, offers
from fwcli.core.rounding import EPSILON
from fwcli.core.unknowns import Fit, HasCarry, HasShared, HasSlope, Shared
from fwcli.engine.quasi_newton import bfgs, curves_upward, line_search
from fwcli.solver.drivers.trials import Trials
from fwcli.solver.start import NoStart

# Descents set out from so many of the starts, which is also how many there are by default.
DESCENTS = 3
# If those disagree, the profile has several dips, and so many further starts are looked at.
FURTHER_STARTS = 24
# BFGS takes some tens of steps at most; more mean a ridge that goes on for ever.
MOST_STEPS = 100
# A descent ends when a step promises this share of the tolerance. The first Hessian is too
# stiff, by up to 400 times on real data, and understates the promise as much.
PROMISE = 1e-3
# No step moves a parameter further than this share of its range.
LONGEST_STEP = 0.25
# After so many halvings, the solves' own error hides whatever a step would gain.
SHORTEST_SHARE = 2.0**-8
# A descent that comes within this share of each range of a known optimum is going there.
SAME_PLACE = 1e-3
# The step of differences in θ, as a share of the range: the best for central ones.
DIFFERENCE = EPSILON ** (1 / 3)
# Optima count as different if their J's differ by so many times the tolerance.
DISAGREEING = 100.0

LOCAL = (
    "The gap is that of the measure at the fitted {names}. Those values are a local optimum{best}."
)
CUT_SHORT = (
    "The search over {names} did not finish, so the values shown are not even a local optimum. "
    "The gap is that of the measure at those values."
)


def shared_of(problem: Problem) -> Shared | None:
    return problem.shared() if offers(problem, HasShared) else None


@dataclass(frozen=True)
class Point:
    """The profile at one θ. Its height is infinite where no measure has a finite J."""

    fit: Fit
    slope: Values
    inverse: Array | None = None  # of the Hessian, as the descent that ended here knew it
    stationary: bool = False
    promise: float = 0.0  # what a further step would have gained, to first order

    @property
    def theta(self) -> Values:
        return self.fit.theta

    @property
    def height(self) -> float:
        return self.fit.objective


class Profile:
    def __init__(self, problem: Problem, shared: Shared, trials: Trials, tolerance: float) -> None:
        assert offers(problem, HasShared)
        require(shared.ranges.bounded, "Each shared parameter needs a finite range.")
        self.problem, self.at, self.shared = problem, problem.at, shared
        self.trials, self.tolerance = trials, tolerance
        self.ranges, self.sides = shared.ranges, widths(shared.ranges)
        self.best: Point | None = None  # of all that were tried
        self.ends: list[Point] = []  # of the descents
        self._tried = 0  # starts
        self._refusal: Exception | None = None

    @property
    def starts(self) -> Points:
        given = self.shared.starts
        return self.ranges.project(spread(self.ranges, DESCENTS) if given is None else given)

    def search(self, start: Measure | None = None) -> Point:
        """The best end of descents from several starts. Those run on a coarse version, if any."""
        coarser = self.problem.coarse() if offers(self.problem, HasCoarse) else None
        if coarser is not None and shared_of(coarser) is not None:
            rough = Profile(coarser, self.shared, self.trials, self.tolerance)
            try:
                found = rough.search(start)
            finally:
                self.best, self.ends, self._tried = rough.best, rough.ends, rough._tried
            self.best = None
            return self.descend(replace(self.point(found.theta, found.fit), inverse=found.inverse))
        first, *others = self.starts
        given = None if start is None else Fit(start, math.nan, math.nan, first)
        points = [self.point(first, given), *(self.point(theta, None) for theta in others)]
        self._descend_from(points)
        if not self.ends:
            assert self._refusal is not None
            raise self._refusal
        if self._rivals():
            more = spread(self.ranges, FURTHER_STARTS + 1)[1:]  # the first is the middle
            self._descend_from([self.point(theta, None) for theta in more])
        return min(self.ends, key=lambda end: end.height)

    def _descend_from(self, points: Sequence[Point]) -> None:
        self._tried += len(points)
        for point in sorted(points, key=lambda point: point.height)[:DESCENTS]:
            if math.isfinite(point.height):
                self.ends.append(self.descend(point, known=self.ends))

    def _rivals(self) -> list[Point]:
        """The ends of descents that are clearly worse than the best."""
        lowest = min(end.height for end in self.ends)
        return [end for end in self.ends if end.height > lowest + DISAGREEING * self.tolerance]

    def refit(self, start: Fit) -> Fit:
        """The end of one descent from a related problem's fit, whose covariance may guide it."""
        point, rows = self.point(start.theta, start), self.shared.rows
        if start.covariance is None or rows is None or not np.isfinite(start.covariance).all():
            return self.descend(point).fit
        point = replace(point, inverse=rows * start.covariance)
        return replace(self.descend(point, enough=self.tolerance).fit, covariance=start.covariance)

    def point(self, theta: Values, near: Fit | None) -> Point:
        """One solve, warm-started from a fit at another θ."""

        def work() -> tuple[Fit, Values]:
            clock.check()
            start = None if near is None else self._carried(near.measure, near.theta, theta)
            try:
                fit = self.trials.solve(self.at(theta), start, self.tolerance)
            except (NoStart, InputError) as error:
                self._refusal = self._refusal or error
                nowhere = Measure.dirac(self.problem.domain.lower)
                return Fit(nowhere, math.inf, math.nan), np.zeros(len(theta))
            return fit, self.slope(theta, fit.measure)

        key = np.array([self.tolerance, math.nan if near is None else near.objective, *theta])
        fit, slope = self.trials.logged(key, work)
        point = Point(replace(fit, theta=theta), slope)
        if point.height < (math.inf if self.best is None else self.best.height):
            self.best = point
        return point

    def slope(self, theta: Values, measure: Measure) -> Values:
        """∂J/∂θ with the measure held."""
        if offers(self.problem, HasSlope):
            return np.asarray(self.problem.slope(theta, measure), dtype=float)

        def height(moved: Values) -> float:
            return self.at(moved).objective(self._carried(measure, theta, moved))

        return self._differenced(height, theta, DIFFERENCE)

    def descend(
        self,
        point: Point,
        held: Array | None = None,
        known: Sequence[Point] = (),
        enough: float | None = None,
    ) -> Point:
        """Projected BFGS, with the `held` parameters fixed. It gives up near a `known` optimum.

        It ends when a step promises less than `enough`, which suits a Hessian that can be trusted.
        """
        enough = enough or PROMISE * self.tolerance
        lower, upper = self.ranges.lower, self.ranges.upper
        held = (lower == upper) | (False if held is None else held)
        inverse = self._frozen_inverse(point) if point.inverse is None else point.inverse
        for _ in range(MOST_STEPS):
            theta, slope = point.theta, point.slope
            for other in known:
                near = (np.abs(theta - other.theta) <= SAME_PLACE * self.sides).all()
                if near and other.height <= point.height:
                    return other
            step = self._step(point, inverse, held)
            if not (promise := -float(slope @ step)) > enough:
                return replace(point, inverse=inverse, stationary=True, promise=max(promise, 0.0))
            if (moved := self._along(point, step, promise)) is None:
                return replace(point, inverse=inverse, stationary=True)
            shift, change = moved.theta - theta, moved.slope - slope
            # Where the profile is concave or flat, the next step should be longer.
            scaled = curves_upward(shift / self.sides, change * self.sides)
            inverse = self._updated(inverse, shift, change) if scaled else 4 * inverse
            point = moved
        return replace(point, inverse=inverse)

    def notes(self, best: Point | None) -> tuple[str, ...]:
        names = ", ".join(self.ranges.names)
        if best is None or not best.stationary:
            return (CUT_SHORT.format(names=names),)
        lowest, rivals = min(end.height for end in self.ends), self._rivals()
        among = f", the best from {self._tried} starts" if self._tried > 1 else ""
        notes = (LOCAL.format(names=names, best=among),)
        if not rivals:
            return notes
        rival = min(rivals, key=lambda end: end.height)
        values = ", ".join(f"{n} = {v:.6g}" for n, v in self.named(rival.theta).items())
        return *notes, (
            f"The starts disagree: another ended at {values}, where J is "
            f"{rival.height - lowest:.3g} higher. A better optimum may exist."
        )

    def named(self, theta: Values) -> dict[str, float]:
        return dict(zip(self.ranges.names, map(float, theta), strict=True))

    def _step(self, point: Point, inverse: Array, held: Array) -> Values:
        """Newton's step for the parameters that no end of a range stops."""
        theta, lower, upper = point.theta, self.ranges.lower, self.ranges.upper
        step, stopped = -point.slope, held
        for _ in range(len(theta) + 1):
            outward = ((theta <= lower) & (step < 0)) | ((theta >= upper) & (step > 0))
            stopped = stopped | outward
            step = -conditional(inverse, stopped) @ point.slope
        reach = np.abs(step / self.sides).max() / LONGEST_STEP
        return step / max(reach, 1.0)

    def _along(self, point: Point, step: Values, promise: float) -> Point | None:
        tried = [point]

        def height(share: float) -> float:
            theta = self.ranges.project(point.theta + share * step)
            tried.append(self.point(theta, point.fit))
            return tried[-1].height

        noise = PROMISE * self.tolerance
        found = line_search(height, point.height, promise, noise=noise, shortest=SHORTEST_SHARE)
        return None if found is None else tried[-1]

    def _updated(self, inverse: Array, shift: Values, change: Values) -> Array:
        units = np.outer(self.sides, self.sides)
        return bfgs(inverse / units, shift / self.sides, change * self.sides) * units

    def _frozen_inverse(self, point: Point) -> Array:
        """Of the Hessian with the measure held. That is too stiff, but has the right scales."""
        theta, measure = point.theta, point.fit.measure

        def slope(moved: Values) -> Values:
            return self.slope(moved, self._carried(measure, theta, moved))

        units = np.outer(self.sides, self.sides)
        hessian = self._differenced(slope, theta, math.sqrt(DIFFERENCE)) * units
        values, vectors = np.linalg.eigh(hessian + hessian.T)
        least = max(DIFFERENCE * np.abs(point.slope * self.sides).max(), self.tolerance)
        return (vectors / np.maximum(np.abs(values) / 2, least)) @ vectors.T * units

    def _differenced(self, function: Callable[[Values], Any], theta: Values, share: float) -> Array:
        """Central differences along each parameter: one-sided at an end, or beside an infinity."""
        rows = []
        for axis, nudge in enumerate(np.diag(share * self.sides)):
            ends = self.ranges.project(np.array([theta - nudge, theta + nudge]))
            values = [np.asarray(function(end)) for end in ends]
            for side, value in enumerate(values):
                if not np.isfinite(value).all():
                    ends[side], values[side] = theta, np.asarray(function(theta))
            span = ends[1, axis] - ends[0, axis]
            rows.append(np.nan_to_num((values[1] - values[0]) / (span or math.inf)))
        return np.array(rows)

    def _carried(self, measure: Measure, old: Values, new: Values) -> Measure:
        return self.problem.carry(measure, old, new) if offers(self.problem, HasCarry) else measure


def conditional(inverse: Array, held: Array) -> Array:
    """The inverse of the Hessian among the other parameters, with zeros for the held ones."""
    inverse = inverse.copy()
    for axis in np.flatnonzero(held):
        inverse -= np.outer(inverse[axis], inverse[axis]) / inverse[axis, axis]
    return inverse * ~held * ~held[:, None]
