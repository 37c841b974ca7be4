"""Local descent from many points at once, so that h is always evaluated on a batch."""

from __future__ import annotations

import itertools
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Gradient, Influence, Points, Values
from fwcli.core.domain import Domain, widths
from fwcli.core.expansion import Taylor, Walls
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.engine.quasi_newton import bfgs, curves_upward

# Steps shorter than this share of the domain are lost in the rounding of a coordinate.
SHORTEST_STEP = 1e-13
# A pattern this fine finds a smooth minimum to rounding error, and a cusp to nine digits.
FINEST_PATTERN = 1e-9
# Quasi-Newton descents take tens of steps; one that needs more is on a ridge or a kink.
MOST_STEPS = 200
# Newton's steps are at most so many widths long, which keeps each in its start's own dip.
NEWTON_REACH = 0.5
# With a function for each start any minimum will do, so the first step may be this long.
OWN_REACH = 4.0
# Descents that end within so many widths have found the same minimum.
SAME_MINIMUM = 1e-3
# The step that gives h's curvature, as a share of the domain: near the root of rounding error.
DIFFERENCE = 1e-7
# Where h curves downward BFGS learns nothing, and the next step is made so many times longer.
CONCAVE_GROWTH = 4

Numbered = Callable[[Points, Array], Taylor]  # it is also told which starts the points came from


def quasi_newton(
    gradient: Gradient, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """A local minimiser near each start. `radius` is the first step, as a share of the domain."""
    return follow(_QuasiNewton(gradient, starts, domain, radius), starts, radius, np.inf)


def newton(
    taylor: Callable[[Points], Taylor],
    starts: Points,
    domain: Domain,
    unit: float,
    walls: Walls | None,
    share: float,
) -> tuple[Points, Values, Values]:
    """A local minimiser below each start, h there, and the distances within which two are one.

    `unit` is about how much h changes over a width. A descent ends when it promises less than
    `share` of the gap found so far.
    """
    rule = Newton(lambda points, _: taylor(points), starts, domain, unit, walls, share)
    points, values = follow(rule, starts, NEWTON_REACH, NEWTON_REACH)
    least = np.where(rule.units > 0, rule.units, np.inf).min(axis=0)
    return points, values, SAME_MINIMUM * np.minimum(least, widths(domain))


def newton_each(
    taylor: Numbered, starts: Points, domain: Domain, enough: float
) -> tuple[Points, Values]:
    """The same with a function for each start. It ends on a promise of less than `enough`."""
    return follow(Newton(taylor, starts, domain, enough / SUM_ROUNDING), starts, OWN_REACH, np.inf)


def differenced(gradient: Gradient, domain: Domain, width: Values) -> Callable[[Points], Taylor]:
    """h to second order, by differences of its gradient towards the middle of the box."""
    middle, dim = domain.lower / 2 + domain.upper / 2, domain.dim

    def taylor(points: Points) -> Taylor:
        steps = np.copysign(DIFFERENCE * widths(domain), middle - points)
        probes = points[:, None] + steps[:, None] * np.eye(1 + dim, dim, -1)
        values, slopes = gradient(domain.project(probes.reshape(-1, dim)))
        slopes = slopes.reshape(probes.shape)
        hessians = (slopes[:, 1:] - slopes[:, :1]) / steps[:, :, None]
        return Taylor(values[:: 1 + dim], slopes[:, 0], (hessians + hessians.mT) / 2, width)

    return taylor


class Trial(NamedTuple):
    points: Points
    length: Values  # of each step, in the rule's units
    going: Array  # whether it promises enough to be tried


class Rule(ABC):
    """A local method's state: h and its slope at each point, and its units of length there."""

    domain: Domain
    values: Values
    slopes: Points
    units: Points
    walls: Walls | None = None

    def trial(self, live: Array, here: Points, reach: Values) -> Trial:
        """The projected step, shortened to the reach."""
        units = self.units[live]
        slope, free = self.slopes[live] * units, self.free(live, here)
        move = self.move(live, here, slope, free)
        length = np.abs(move).max(axis=1)
        if (length > reach).any():
            move *= np.minimum(1, reach / np.maximum(length, 1e-300))[:, None]
        going, points = -np.vecdot(slope, move) > self.negligible(live), here + move * units
        if self.walls is None:
            points[going] = self.domain.project(points[going])
        else:
            points[going] = self.walls.travel(here[going], points[going])
        return Trial(points, np.minimum(length, reach), going)

    def free(self, live: Array, here: Points) -> Array:
        """The coordinates that no bound holds back."""
        slope, domain = self.slopes[live], self.domain
        return ~(((here <= domain.lower) & (slope > 0)) | ((here >= domain.upper) & (slope < 0)))

    @abstractmethod
    def negligible(self, live: Array) -> Values | float:
        """A promise too small to pursue."""

    @abstractmethod
    def move(self, live: Array, here: Points, slope: Points, free: Array) -> Points: ...

    @abstractmethod
    def visit(self, live: Array, trial: Points, here: Points) -> Array:
        """Evaluate the trials, take those that are lower, and say which they are."""


def follow(
    rule: Rule, starts: Points, radius: float, longest: float, steps: int = MOST_STEPS
) -> tuple[Points, Values]:
    """Steps within a reach that adapts, one trial per round for every live point."""
    points, reach = starts.copy(), np.full(len(starts), radius)
    live = np.flatnonzero(np.isfinite(rule.values) & np.isfinite(rule.slopes).all(axis=1))
    for _ in range(steps if len(live) else 0):
        trial, length, going = rule.trial(live, points[live], reach[live])
        if not (going := going & (length > SHORTEST_STEP)).any() or clock.expired():
            break
        live, trial, length = live[going], trial[going], length[going]
        better = rule.visit(live, trial, points[live])
        longer = np.minimum(np.maximum(reach[live], 2 * length), longest)
        reach[live] = np.where(better, longer, length / 4)
        points[live[better]] = trial[better]
    return points, rule.values


class Newton(Rule):
    """Steps in units of each point's width. Negative eigenvalues of the Hessian change sign."""

    def __init__(
        self,
        taylor: Numbered,
        starts: Points,
        domain: Domain,
        unit: float,
        walls: Walls | None = None,
        share: float = 0.0,
    ) -> None:
        self.taylor, self.domain, self.walls = taylor, domain, walls
        self.unit, self.share = unit, share
        self.values, self.slopes, self.hessians, width = taylor(starts, np.arange(len(starts)))
        self.units = width + np.zeros(starts.shape)

    def negligible(self, live: Array) -> Values:
        deepest = np.fmin.reduce(self.values, initial=0.0)
        return SUM_ROUNDING * (self.unit + np.abs(self.values[live])) - self.share * deepest

    def move(self, live: Array, here: Points, slope: Points, free: Array) -> Points:
        units = self.units[live] * (free if self.walls is None else 1)
        hessians = self.hessians[live] * units[:, None] * units[:, :, None]
        if self.walls is None:
            return _downhill(slope * free, hessians) * free
        faces = self.walls.faces(here, self.slopes[live], units)
        move = _downhill((slope[:, None] @ faces)[:, 0], faces.mT @ hessians @ faces)
        return np.asarray(faces @ move[:, :, None])[:, :, 0]

    def visit(self, live: Array, trial: Points, here: Points) -> Array:
        values, slopes, hessians, width = self.taylor(trial, live)
        better = (values < self.values[live]) & np.isfinite(slopes).all(axis=1)
        moved = live[better]
        self.values[moved], self.slopes[moved] = values[better], slopes[better]
        self.hessians[moved] = hessians[better]
        self.units[moved] = width[better] if width.ndim == 2 else width
        return better


def _downhill(slope: Points, hessians: Array) -> Points:
    hessians[~np.isfinite(hessians)] = 0
    floor = 1e-6 * np.abs(slope).max(axis=1, keepdims=True) + 1e-300
    diagonal = hessians.diagonal(axis1=1, axis2=2)
    move = -slope / (np.abs(diagonal) + floor)
    if slope.shape[1] > 1:  # on an edge or a corner the matrix is diagonal, which saves the most
        coupled = np.count_nonzero(hessians, axis=(1, 2)) > np.count_nonzero(diagonal, axis=1)
        sizes, axes = np.linalg.eigh(hessians[coupled])
        along = np.einsum("mij,mi->mj", axes, slope[coupled]) / (np.abs(sizes) + floor[coupled])
        move[coupled] = -np.einsum("mij,mj->mi", axes, along)
    return move


class _QuasiNewton(Rule):
    """BFGS steps, in coordinates that make the domain a unit box."""

    def __init__(self, gradient: Gradient, starts: Points, domain: Domain, radius: float) -> None:
        self.gradient, self.domain, self.sides = gradient, domain, widths(domain)
        self.units = self.sides + np.zeros(starts.shape)
        self.values, self.slopes = map(np.array, gradient(starts))
        finite = np.isfinite(self.values) & np.isfinite(self.slopes).all(axis=1)
        self.floor = SUM_ROUNDING * np.abs(self.values[finite]).max(initial=0.0)
        lengths = np.abs(np.where(finite[:, None], self.slopes * self.sides, 1)).max(axis=1)
        self.inverse = np.eye(domain.dim) * (radius / np.maximum(lengths, 1e-150))[:, None, None]

    def negligible(self, live: Array) -> float:
        return float(self.floor)

    def move(self, live: Array, here: Points, slope: Points, free: Array) -> Points:
        return -np.einsum("mij,mj->mi", self.inverse[live], slope * free) * free

    def visit(self, live: Array, trial: Points, here: Points) -> Array:
        values, slopes = self.gradient(trial)
        usable = np.isfinite(values) & np.isfinite(slopes).all(axis=1)
        change = slopes * self.sides - self.slopes[live] * self.sides
        change = np.where(usable[:, None], change, 0) * self.free(live, here)
        step = (trial - here) / self.sides
        growth = np.where(curves_upward(step, change), 1, CONCAVE_GROWTH)[:, None, None]
        self.inverse[live] = growth * bfgs(self.inverse[live], step, change)
        better = usable & (values < self.values[live])
        self.values[live[better]], self.slopes[live[better]] = values[better], slopes[better]
        return better


def pattern_search(
    value: Influence, starts: Points, domain: Domain, radius: float
) -> tuple[Points, Values]:
    """Move to the best point of a stencil, and shrink the stencil when none at its rim is best."""
    dim, sides = domain.dim, widths(domain)
    if dim <= 2:
        ticks = np.linspace(-1, 1, 9 if dim == 1 else 3)
        stencil = np.array([p for p in itertools.product(ticks, repeat=dim) if any(p)])
    else:
        stencil = np.concatenate([np.eye(dim), -np.eye(dim)])
    at_rim = np.abs(stencil).max(axis=1) == 1
    points, values = starts.copy(), np.array(value(starts))
    size = np.full(len(points), radius)
    for _ in range(MOST_STEPS):
        live = np.flatnonzero(size > FINEST_PATTERN)
        if not len(live):
            break
        trials = points[live, None] + size[live, None, None] * stencil * sides
        trials = domain.project(trials.reshape(-1, dim))
        heights = np.nan_to_num(value(trials), nan=np.inf, posinf=np.inf, neginf=-np.inf)
        best = heights.reshape(len(live), -1).argmin(axis=1)
        chosen = np.arange(len(live)) * len(stencil) + best
        better = heights[chosen] < values[live]
        points[live[better]], values[live[better]] = trials[chosen[better]], heights[chosen[better]]
        size[live] *= np.where(better & at_rim[best], 1, 0.25)
    return points, values
