"""The optimum of a function of a few expectations, under linear constraints.

It is Frank-Wolfe with the constraints in the oracle: each step mixes in the feasible measure that
is best for J's tangent, and a linear J needs one step. An unbounded domain is taken in ever wider
windows, whose optima show whether the bound is attained, only approached, or infinite.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Influence, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.engine.weights.refit import refit
from fwcli.problems.constrained.exchange import Vertex
from fwcli.problems.constrained.feasibility import ROUNDS, Feasible, window
from fwcli.problems.constrained.pool import spread_of
from fwcli.problems.expectation import Mean

# The windows' radii, in those of the first feasible one.
REACHES = 10.0 ** np.arange(1, 14, 2)
# Values of J that differ by less than this share of its terms count as equal. By more than
# the second share, they clearly differ.
EQUAL, CLEARLY = 1e-11, 1e-8
# Where J's terms vanish at the optimum, their size is taken as this share of its range, or of 1.
LEAST_SIZE = 1e-3
# J has no lower bound if each window lowers it by this share of what the last did, or more,
# or if it comes to so many times its first size.
UNSLOWED, RUNAWAY = 0.9, 1e30
# Frank-Wolfe steps on one pool of points, and further random starts where J is not convex.
STEPS, RANDOM_STARTS = 50, 6
# An atom this near to a jump, in shares of its coordinate, stands for the limit from that side.
BESIDE = 1e-12


@dataclass(frozen=True)
class Solution:
    measure: Measure
    value: float
    mean: Values  # of the features, where J's tangent was taken
    slope: Values  # of that tangent
    vertex: Vertex  # the best for it


class Optimum:
    """`best` is the answer, and `last` that of the widest window, whose duals hold furthest."""

    best: Solution
    last: Solution
    size: float  # of the terms of J and of the constraints, at the best

    def __init__(self, objective: LinearLoss, feasible: Feasible, domain: Domain) -> None:
        self.objective, self.feasible, self.domain = objective, feasible, domain
        self.exchange = feasible.exchange
        self.remaining = 0.0  # how much further J may fall beyond the widest window
        self.escape: Points | None = None  # an atom that stands for mass on its way to infinity
        found = [self._first()]
        for reach in () if domain.bounded else REACHES:
            self.exchange.cover(window(domain, reach * feasible.radius), feasible.cuts)
            found.append(self._settled([found[-1].measure]))
            if found[-1].value < -RUNAWAY * max(found[0].vertex.size, 1):
                raise self._infinite(found[-1])
        self._choose(found)

    def mend(self, points: Points) -> None:
        """Take in points that a proof found to be cheaper than the duals allow."""
        self.exchange.keep(points)
        self.last = self._settled([self.last.measure])
        if self.last.value < self.best.value - EQUAL * self.size:
            self.best = self.last

    def cost(self, slope: Values) -> Influence:
        def evaluate(points: Points) -> Values:
            with np.errstate(all="ignore"):
                return self.objective.features(points) @ slope

        return evaluate

    def _first(self) -> Solution:
        objective = self.objective
        if isinstance(objective, Mean):
            return self._settled([self.exchange.solve(self.cost(np.ones(1))).measure])
        axes = np.eye(objective.width)
        extremes = [self.exchange.solve(self.cost(way)).measure for way in (*axes, *-axes)]
        starts = [extremes]
        if not objective.convex:
            sizes = np.ptp([objective.mean(measure) for measure in extremes], axis=0) + 1e-100
            ways = np.random.default_rng(0).standard_normal((RANDOM_STARTS, len(axes))) / sizes
            others = [self.exchange.solve(self.cost(way)).measure for way in ways]
            starts += [[measure] for measure in extremes + others]
        usable = [s for s in starts if math.isfinite(objective.objective(_mixture(s, None)))]
        if not usable:
            raise InputError(
                "problem.objective is not defined at any measure that was found to meet the "
                "constraints. Add a constraint that keeps it defined."
            )
        found = min(map(self._settled, usable), key=lambda solution: solution.value)
        return found if len(usable) == 1 else self._settled([found.measure])

    def _settled(self, corners: list[Measure]) -> Solution:
        hull = _Hull(self.objective, corners)
        for _ in range(ROUNDS):
            for _ in range(STEPS):
                mean = hull.mean_now
                slope = self.objective.loss_slope(mean)
                vertex = self.exchange.solve(self.cost(slope))
                if not hull.lowered_by(vertex.measure):
                    break
            if not self.exchange.grow(vertex, self.cost(slope)):
                break
        measure = self._merged(hull.measure, vertex.size)
        return Solution(measure, self.objective.objective(measure), mean, slope, vertex)

    def _merged(self, measure: Measure, size: float) -> Measure:
        """Without the twins that stand on both sides of a true atom."""
        measure = measure.tidied()
        values, sizes = self.exchange.features(measure.atoms)
        means, value = measure.weights @ values, self.objective.objective(measure)
        allowed = EQUAL * (measure.weights @ sizes) + self.exchange.allowed
        spread = spread_of(measure, self.exchange.domain)[1]
        while len(measure) > 1:
            for trial in _mergers(measure, spread, self.exchange.domain):
                moved = np.abs(trial.weights @ self.exchange.features(trial.atoms)[0] - means)
                rise = abs(self.objective.objective(trial) - value)
                if (moved <= allowed).all() and rise <= EQUAL * size:
                    measure = trial
                    break
            else:
                break
        return measure

    def _choose(self, found: list[Solution]) -> None:
        self.last = last = found[-1]
        least = LEAST_SIZE * min(self.objective.gap_unit or 1.0, 1.0)
        size = max(found[0].vertex.size, abs(found[0].value), least)
        if len(found) > 2 and (fall := found[-2].value - last.value) > EQUAL * size:
            before = found[-3].value - found[-2].value
            if fall >= UNSLOWED * before and fall > CLEARLY * size:
                raise self._infinite(last)
            self.remaining = fall * min(fall / max(before - fall, 1e-300), 1 / (1 - UNSLOWED))
        level = next(at for at, s in enumerate(found) if s.value <= last.value + EQUAL * size)
        self.best = found[level]
        self.size = max(self.best.vertex.size, abs(self.best.value), least)
        level += level == 0 and last.value < self.best.value - 1e-3 * self.best.vertex.size
        if level:
            atom = _outermost(self.best.measure)
            reach = np.abs(atom).max() / self.feasible.radius
            edge = self.exchange.domain.project(atom[None] * REACHES[-1] / max(reach, 1))
            flat = self.exchange.price(last.vertex, self.cost(last.slope))(edge)[0] < CLEARLY
            if reach > 1 and (flat or reach >= REACHES[level - 1] / 2):
                self.escape = atom

    def _infinite(self, solution: Solution) -> InputError:
        return InputError(
            "The bound is infinite: J falls without limit as mass moves to "
            f"{self._far(_outermost(solution.measure))}. Constrain a moment that grows as fast as "
            "the objective, or set finite problem.bounds."
        )

    def _far(self, atom: Values) -> str:
        axis = int(np.abs(atom).argmax())
        return f"{self.domain.names[axis]} = {'+' if atom[axis] > 0 else '-'}inf"

    def unattained(self) -> str | None:
        """Why no measure attains the bound, if that is so."""
        opening = "The bound is approached but not attained:"
        if self.escape is not None:
            return (
                f"{opening} J comes nearer as mass moves towards {self._far(self.escape)}. "
                "The outermost atom stands for that limit."
            )
        price = self.exchange.price(self.last.vertex, self.cost(self.last.slope))
        spread = spread_of(self.best.measure, self.exchange.domain)[1]
        for atom in self.best.measure.atoms:
            for axis, cuts in enumerate(self.feasible.cuts):
                reach = BESIDE * np.maximum(np.abs(cuts), spread[axis])
                if not len(near := cuts[np.abs(atom[axis] - cuts) <= reach]):
                    continue
                cut = np.median(near)  # one that was computed has another on each side
                side, trials = np.sign(atom[axis] - cut), np.array([atom, atom])
                trials[:, axis] = cut, cut + side * 1e-3 * spread[axis]
                if side and (price(trials) > CLEARLY).all():
                    return (
                        f"{opening} J comes nearer as an atom moves to "
                        f"{self.domain.names[axis]} = {cut:g} from "
                        f"{'above' if side > 0 else 'below'}, and a formula jumps there."
                    )
        return None


def _outermost(measure: Measure) -> Values:
    return measure.atoms[np.abs(measure.atoms).max(axis=1).argmax()]


def _mixture(measures: list[Measure], shares: Values | None) -> Measure:
    shares = np.ones(len(measures)) / len(measures) if shares is None else shares
    weights = [share * measure.weights for share, measure in zip(shares, measures, strict=True)]
    atoms = np.vstack([measure.atoms for measure in measures])
    return Measure.unchecked(atoms, np.concatenate(weights)).pruned()


def _mergers(measure: Measure, spread: Values, domain: Domain) -> list[Measure]:
    """Each atom joined to its nearest neighbour: at that one's place, or else at their centre."""
    atoms, weights, trials = measure.atoms, measure.weights, []
    distances = (np.abs(atoms[:, None] - atoms) / spread).max(axis=2)
    np.fill_diagonal(distances, np.inf)
    for centred, (light, other) in itertools.product((0, 1), enumerate(distances.argmin(axis=1))):
        joined, places = weights.copy(), atoms.copy()
        joined[other], joined[light] = weights[other] + weights[light], 0
        places[other] += centred * weights[light] / joined[other] * (atoms[light] - atoms[other])
        trials.append(Measure.unchecked(domain.project(places), joined).pruned())
    return trials


class _Hull(LinearLoss):
    """J on the mixtures of some feasible measures. Its atoms are their means of the features."""

    def __init__(self, inner: LinearLoss, corners: list[Measure]) -> None:
        self.inner, self.corners = inner, corners
        self.shares = Measure([inner.mean(corner) for corner in corners])

    @property
    def width(self) -> int:
        return self.inner.width

    def features(self, points: Points) -> Array:
        return points

    def loss(self, mean: Values) -> float:
        return self.inner.loss(mean)

    def loss_slope(self, mean: Values) -> Values:
        return self.inner.loss_slope(mean)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return self.inner.loss_curvature(mean, columns)

    @property
    def mean_now(self) -> Values:
        return self.mean(self.shares)

    @property
    def measure(self) -> Measure:
        return _mixture(self.corners, self.shares.weights)

    def lowered_by(self, corner: Measure) -> bool:
        """Mix in one more measure, and say whether J's tangent has changed for it."""
        mean, before = self.inner.mean(corner), self.mean_now
        if isinstance(self.inner, Mean):
            self.corners, self.shares = [corner], Measure([mean])
            return False
        atoms, weights = np.vstack([self.shares.atoms, mean]), np.append(self.shares.weights, 0)
        fitted = refit(self, Measure.unchecked(atoms, weights), 0.0)
        self.corners = list(itertools.compress([*self.corners, corner], fitted.weights))
        self.shares = fitted.pruned()
        return not np.allclose(self.mean_now, before, rtol=1e-14, atol=0)
