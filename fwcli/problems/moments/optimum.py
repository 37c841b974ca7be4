"""The optimum of a function of a few expectations, under linear constraints.

A linear J is one linear programme, and any other goes to the solver as `Means`. An unbounded domain
is taken in ever wider windows, whose optima show whether the bound is attained, only approached,
or infinite.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Influence, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.errors import InputError, require
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.settings import Solve
from fwcli.engine.newton.merge import merged, nearest
from fwcli.problems.constrained.exchange import Vertex, tangent
from fwcli.problems.constrained.expectations import OfExpectations
from fwcli.problems.constrained.feasibility import Feasible, window
from fwcli.problems.constrained.pool import spread_of
from fwcli.problems.expectation import Mean
from fwcli.problems.moments.means import Means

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
# `Means` reports a gap within rounding as zero, and nothing else should end its solve.
NO_GAP = 1e-300
# Further starts, where J is not convex.
RANDOM_STARTS = 6
# Atoms so near, in spreads of the measure, are tried as one.
TWINS = 10.0 ** np.arange(-12, 1)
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

    def __init__(
        self, objective: LinearLoss, feasible: Feasible, domain: Domain, solve: Solve
    ) -> None:
        self.objective, self.feasible, self.domain = objective, feasible, domain
        self.exchange, self._solve = feasible.exchange, solve
        self.remaining = 0.0  # how much further J may fall beyond the widest window
        self.escape: Points | None = None  # an atom that stands for mass on its way to infinity
        found = [self._first()]
        for reach in () if domain.bounded else REACHES:
            self.exchange.cover(window(domain, reach * feasible.radius), feasible.cuts)
            found.append(self._lowest([found[-1].measure]))
            if found[-1].value < -RUNAWAY * max(found[0].vertex.size, 1):
                raise self._infinite(found[-1])
        self._choose(found)

    def mend(self, points: Points) -> None:
        """Take in points that a proof found to be cheaper than the duals allow."""
        self.exchange.keep(points)
        self.last = self._lowest([self.last.measure])
        if self.last.value < self.best.value - EQUAL * self.size:
            self.best = self.last

    def cost(self, slope: Values) -> Influence:
        return tangent(self.objective, slope)

    def _first(self) -> Solution:
        objective = self.objective
        if isinstance(objective, Mean):
            return self._lowest([])
        axes = np.eye(objective.width)
        extremes = [self.exchange.solve(self.cost(way)).measure for way in (*axes, *-axes)]
        starts = [extremes]
        if not objective.convex:
            sizes = np.ptp([objective.mean(measure) for measure in extremes], axis=0) + 1e-100
            ways = np.random.default_rng(0).standard_normal((RANDOM_STARTS, len(axes))) / sizes
            others = [self.exchange.solve(self.cost(way)).measure for way in ways]
            starts += [[measure] for measure in extremes + others]
        centres = [np.mean([objective.mean(measure) for measure in s], axis=0) for s in starts]
        usable = list(itertools.compress(starts, np.isfinite(list(map(objective.loss, centres)))))
        require(
            usable,
            "problem.objective is not defined at any measure that was found to meet the "
            "constraints. Add a constraint that keeps it defined.",
        )
        found = min(map(self._lowest, usable), key=lambda solution: solution.value)
        return found if len(usable) == 1 else self._lowest([found.measure])

    def _lowest(self, starts: list[Measure]) -> Solution:
        """The optimum in the present window, from an even mixture of some feasible measures."""
        objective = self.objective
        if isinstance(objective, OfExpectations):
            means = Means(objective, self.exchange)
            fit = self._solve(means, Measure([means.atom(start) for start in starts]), NO_GAP)
            slope = objective.loss_slope(mean := means.mean(fit.measure))
            measure, vertex = means.mixture(fit.measure), self.exchange.solve(self.cost(slope))
        else:
            vertex = self.exchange.best(self.cost(slope := np.ones(1)))
            mean = objective.mean(measure := vertex.measure)
        measure = self._without_twins(measure.tidied(), vertex.size)
        return Solution(measure, objective.objective(measure), mean, slope, vertex)

    def _without_twins(self, measure: Measure, size: float) -> Measure:
        """The pool has points on both sides of a true atom, and the programme takes both."""
        exchange = self.exchange
        values, sizes = exchange.features(measure.atoms)
        means, value = measure.weights @ values, self.objective.objective(measure)
        allowed = EQUAL * (measure.weights @ sizes) + exchange.allowed

        def is_as_good(trial: Measure) -> bool:
            moved = np.abs(trial.weights @ exchange.features(trial.atoms)[0] - means)
            rise = abs(self.objective.objective(trial) - value)
            return bool((moved <= allowed).all() and rise <= EQUAL * size)

        for atom in measure.atoms[measure.weights < EQUAL]:  # most such weights are rounding
            others = (measure.atoms != atom).any(axis=1)
            fewer = Measure(measure.atoms[others], measure.weights[others])
            measure = fewer if is_as_good(fewer) else measure
        spread = spread_of(measure, exchange.domain)[1]
        for share in TWINS:
            if len(fewer := merged(measure, share * spread)) < len(measure):
                # A twin on a bound or a jump is a better place than the centre of the two.
                twins = measure.atoms[nearest(fewer.atoms, measure.atoms, spread)]
                places = twins, exchange.domain.project(fewer.atoms)
                trials = (Measure.unchecked(atoms, fewer.weights) for atoms in places)
                measure = next(filter(is_as_good, trials), measure)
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
