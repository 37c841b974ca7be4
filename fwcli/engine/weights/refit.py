"""The best weights on fixed atoms, by Newton's method on the simplex."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import HasCurvature, HasInfluence, Restriction, offers
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.engine.quasi_newton import line_search
from fwcli.engine.weights.simplex import minimize_quadratic

# Newton needs a handful of steps from a warm start, and a few dozen from a bad one.
MOST_STEPS = 60
# The step of the differences of h that stand in for a Hessian: near the root of rounding error.
DIFFERENCE = 1e-7
# A step that multiplies the gap by more than this has emptied an atom that was needed.
OVERSHOOT = 20.0
# Steps towards one atom, tried when Newton creeps as it does beside a logarithm's pole.
VERTEX_STEPS = 10.0 ** -np.arange(0.5, 8.0)
# Where h is below minus so many times J, as for a row that no atom explains, no quadratic holds.
FAR_FROM_QUADRATIC = 1e6
# Armijo's share. It is far above the usual, since a step that gains less has mostly met a pole.
SUFFICIENT = 0.1
# An atom that was needed gets back this share of its old weight.
RESTORED = 0.1
# Newton's steps square the gap, so one that leaves this share of it is slow.
SLOW = 0.4
# On a quadratic a Newton step gains half its promise; beside a logarithm's pole, log 2 = 0.69.
POLE_GAIN = 0.65


class Weighable(HasInfluence, Protocol):
    def objective(self, measure: Measure) -> float: ...


def refit(
    problem: Weighable,
    measure: Measure,
    tolerance: float,
    spend: Callable[[], None] = lambda: None,
    steps: int = MOST_STEPS,
    model: Callable[[Values, Values], Values] | None = None,
) -> Measure:
    """The same atoms, weighted so that h is at least −tolerance at each. Some weights may be 0.

    `spend` is called before each evaluation of J. A `model`, given the slope and the weights,
    returns the minimum of some quadratic, in place of the exact one.
    """
    restricted: Restriction = (
        problem.restrict(measure.atoms)
        if offers(problem, HasCurvature)
        else _Differenced(problem, measure.atoms, spend)
    )

    def value(weights: Values) -> float:
        spend()
        return restricted.value(weights)

    def centred(weights: Values) -> Values:
        slope = restricted.slope(weights)
        return slope - slope @ weights if np.isfinite(slope).all() else slope

    def exact(slope: Values, weights: Values) -> Values | None:
        finite = np.isfinite(curvature := restricted.curvature(weights)).all()
        return minimize_quadratic(slope, curvature, weights) if finite else None

    weights = measure.weights
    if not np.isfinite(height := value(weights)):
        return measure
    slope = restricted.slope(weights)
    # J may pass through zero, but is rounded like its terms, whose size the mean slope shows.
    level = float(slope @ weights) if np.isfinite(slope).all() else 0.0
    slope = slope - level
    for _ in range(steps):
        gap = -slope.min()
        if not gap > tolerance:
            break
        if (deep := slope < -FAR_FROM_QUADRATIC * max(abs(height), 1)).any():
            trial, lower = _towards(value, weights, height, deep / deep.sum())
            if lower < height:
                weights, height, slope = trial, lower, centred(trial)
                continue
        goal = (model or exact)(slope, weights) if np.isfinite(gap) else None
        newton, goal = goal is not None, weights if goal is None else goal
        promise = float(slope @ (goal - weights)) if newton else 0.0
        trial, lower = _backtrack(value, weights, goal, height, promise, abs(level))
        trial_slope = centred(trial)
        if -trial_slope.min() > OVERSHOOT * gap and ((trial == 0) & (weights > 0)).any():
            trial = (1 - RESTORED) * trial + RESTORED * weights
            lower, trial_slope = value(trial), centred(trial)
        gained = height - lower > SUM_ROUNDING * abs(height)
        if -trial_slope.min() > SLOW * gap:
            beside_pole = gained and not model and height - lower > POLE_GAIN * -promise
            if beside_pole or not newton:
                vertex = np.eye(1, len(weights), int(trial_slope.argmin()))[0]
                trial, lower = _towards(value, trial, lower, vertex)
                trial_slope, gained = centred(trial), lower < height
            if not gained:
                weights = trial if -trial_slope.min() < gap else weights
                break
        weights, height, slope = trial, lower, trial_slope
    return Measure.unchecked(measure.atoms, weights)


def _backtrack(
    value: Callable[[Values], float],
    weights: Values,
    goal: Values,
    height: float,
    promise: float,
    size: float,
) -> tuple[Values, float]:
    def between(share: float) -> Values:
        return (1 - share) * weights + share * goal

    if not promise < 0:
        return weights, height
    noise = SUM_ROUNDING * max(abs(height), -promise, size)
    found = line_search(
        lambda share: value(between(share)), height, -promise, sufficient=SUFFICIENT, noise=noise
    )
    return (weights, height) if found is None else (between(found.share), found.value)


def _towards(
    value: Callable[[Values], float], weights: Values, height: float, goal: Values
) -> tuple[Values, float]:
    best = weights
    for share in VERTEX_STEPS:
        trial = (1 - share) * weights + share * goal
        if (lower := value(trial)) < height:
            best, height = trial, lower
        elif best is not weights:
            break
    return best, height


class _Differenced:
    """For a problem with no Hessian: h at the atoms is the gradient, and is differenced."""

    def __init__(self, problem: Weighable, atoms: Points, spend: Callable[[], None]) -> None:
        self.problem, self.atoms, self.spend = problem, atoms, spend

    def _measure(self, weights: Values) -> Measure:
        return Measure.unchecked(self.atoms, weights).pruned()

    def value(self, weights: Values) -> float:
        return self.problem.objective(self._measure(weights))

    def slope(self, weights: Values) -> Values:
        return self.problem.influence(self._measure(weights))(self.atoms)

    def curvature(self, weights: Values) -> Array:
        nudged = (1 - DIFFERENCE) * weights + DIFFERENCE * np.eye(len(weights))
        for row in nudged:  # rounding can end J's domain this near, and h has no meaning beyond
            self.spend()
            if not np.isfinite(self.value(row)):
                return np.full(nudged.shape, np.nan)
        change = (np.array([self.slope(row) for row in nudged]) - self.slope(weights)) / DIFFERENCE
        return (change + change.T) / 2
