"""A design's loss at each value of the parameters in a box, and the search for the greatest.

The loss is J, or if standardised J less the least J at that value, which takes a design of its own.
Those are found on a coarse mesh. A fine mesh is scanned with their J interpolated, and ascents from
its peaks use exact losses, whose slope is that at a fixed local design (the envelope theorem).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, squared_distances
from fwcli.core.domain import Box, lattice
from fwcli.core.errors import InputError, require
from fwcli.core.expansion import Taylor
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.rounding import SUM_ROUNDING
from fwcli.core.unknowns import Fit
from fwcli.engine.function import differences
from fwcli.engine.search.minima import Function, Mesh, distinct, minima, starts
from fwcli.problems.design.certified import Certified
from fwcli.problems.design.criteria.smooth import Criterion
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.model import Scenarios
from fwcli.problems.design.models.terms import position
from fwcli.problems.design.problem import judged
from fwcli.problems.design.robust.recipe import Recipe
from fwcli.problems.design.search import refuse_poles
from fwcli.problems.design.sheet.plan import Sheet

# Nodes along each range, by the number of ranges; otherwise its ends. A local design takes about a
# hundredth of a second, and a node of the fine mesh a hundredth of that.
COARSE = {1: 17, 2: 7, 3: 4, 4: 3}
FINE = {1: 257, 2: 31, 3: 10, 4: 5, 5: 3, 6: 3}
MOST_RANGES = 8
# A model that costs this many times as much as a formula is scanned on the coarse mesh alone.
SLOW_MODEL = 100.0
# A positive range whose ends differ by more than this factor is searched on a log scale.
LOG_RATIO = 4.0
# Ascents from the fine mesh, beside those from the adversary's present points.
ASCENTS = 24
# The step of a difference, as a share of a range. Local designs give J to about ten digits.
STEP = 2e-4
# An ascent ends when it promises less, which is a thousandth of the usual gap.
SETTLED = 1e-9
# Its steps are at most half this share of a range.
WIDTH = 0.25
# A start that is less lossy than the scan's peak by more than this share of efficiency is no rival.
RIVAL = 0.03
# A local design whose J changes its slope by more within a step has a kink there: it is singular,
# or has a repeated eigenvalue. Its slope is then not that of the least J.
KINK = 0.1
# The model is singular where log det M lies so far below its value this share of a range away: a
# simple zero, located to a billionth, gives 27.
SINGULAR_FALL, BESIDE = 14.0, 1e-3
# The lowest minima of log det M that are followed down.
SUSPECTS = 3
# Sets of scenarios whose bases are kept: the driver asks about one pool for design after design.
KEPT = 8


class Ranges:
    """A box of parameter values, with coordinates in the unit cube."""

    def __init__(self, given: dict[str, list[float]]) -> None:
        for name, ends in given.items():
            require(
                len(ends) == 2 and 0 < ends[1] - ends[0] < math.inf,
                f"problem.ranges gives '{name}' {ends}. Give a finite [low, high] with low below "
                "high, or one value in problem.parameters.",
            )
        require(
            len(given) <= MOST_RANGES, f"problem.ranges takes at most {MOST_RANGES} parameters."
        )
        self.box = box = Box.from_bounds(list(given.values()), list(given))
        self.cube = Box(np.zeros(box.dim), np.ones(box.dim))
        self.logged = (box.lower > 0) & (box.upper > LOG_RATIO * box.lower)
        self._low, self._high = self._scaled(box.lower), self._scaled(box.upper)

    def _scaled(self, points: Array) -> Array:
        return np.where(self.logged, np.log(np.where(self.logged, points, 1)), points)

    def at(self, shares: Points) -> Points:
        scaled = self._low + shares * (self._high - self._low)
        points = np.where(self.logged, np.exp(scaled * self.logged), scaled)
        return np.where(shares <= 0, self.box.lower, np.where(shares >= 1, self.box.upper, points))

    def shares(self, points: Points) -> Points:
        return ((self._scaled(points) - self._low) / (self._high - self._low)).clip(0, 1)

    @property
    def middles(self) -> dict[str, float]:
        return dict(zip(self.box.names, self.at(self.cube.upper / 2).tolist(), strict=True))


class Losses:
    solve: Callable[[Problem, Measure | None], Fit]  # the driver provides it

    def __init__(self, recipe: Recipe, ranges: Ranges, factors: Factors) -> None:
        self.recipe, self.ranges, self.factors = recipe, ranges, factors
        self._columns = np.array([position(n, recipe.scenarios.names) for n in ranges.box.names])
        self._optima: dict[bytes, Fit] = {}
        self._bases: dict[bytes, tuple[Basis, Criterion]] = {}
        dim = ranges.box.dim
        self.nodes = ranges.at(lattice(ranges.cube, COARSE.get(dim, 2)))
        try:
            refuse_poles(basis := recipe.basis(self.scenarios(self.nodes)))
            self._survey = basis.survey.thinned(basis.start(np.random.default_rng(0)).atoms)
            counts = FINE if basis.model.cost(self._survey.points) < SLOW_MODEL else COARSE
            self.mesh = Mesh.regular(ranges.cube, counts.get(dim, 2), ASCENTS)
            self._refuse_singular()
        except InputError as error:
            if " with " not in str(error):  # it names no scenario, so the ranges are not at fault
                raise
            raise InputError(f"problem.ranges reaches a singular model. {error}") from None

    def scenarios(self, points: Points, shares: Values | None = None) -> Scenarios:
        guess = self.recipe.scenarios
        values = np.tile(guess.values[0], (len(points), 1))
        values[:, self._columns] = points
        return Scenarios(guess.names, values, Measure(points, shares).weights, drawn=True)

    def posed(self, points: Points, shares: Values | None = None) -> tuple[Basis, Goal]:
        """The problem for a prior on these points."""
        basis = self.recipe.basis(self.scenarios(points, shares))
        return basis, self.recipe.goal(basis)

    def _light(self, points: Points) -> Basis:
        return self.recipe.basis(self.scenarios(points), self._survey)

    def _refuse_singular(self) -> None:
        """Between the nodes too, where a parameter passes through zero or two rates meet."""
        ranges = self.ranges

        def volumes(shares: Points) -> Values:
            return -2 * self._light(ranges.at(shares)).log_volumes

        mesh = Mesh(self.mesh.points, self.mesh.shape, volumes(self.mesh.points), SUSPECTS)
        steps = BESIDE * np.vstack([np.eye(ranges.box.dim), -np.eye(ranges.box.dim)])
        h = Function(volumes, ranges.cube, first_step=1 / mesh.shape[0])
        for share, volume in zip(*minima(h, mesh), strict=True):
            if volumes(ranges.cube.project(share + steps)).max() > volume + SINGULAR_FALL:
                point = ranges.at(share[None].round(7))
                point[
                    np.abs(point) < 1e-6 * (ranges.box.upper - ranges.box.lower) * ~ranges.logged
                ] = 0
                where = self.scenarios(point).describe(0)
                raise InputError(f"No design estimates every parameter{where}. Narrow the range.")

    def optimum(self, point: Values) -> Fit:
        """The local design. It depends on the point alone, and not on what was asked before.

        So it starts from the nearest node's, and a node's from the nearest earlier node's.
        """
        if (key := point.tobytes()) not in self._optima:
            own = (self.nodes == point).all(axis=1)
            earlier = self.nodes[: own.argmax()] if own.any() else self.nodes
            distances = squared_distances(*map(self.ranges.shares, (point[None], earlier)))
            start = self.optimum(earlier[distances.argmin()]).measure if len(earlier) else None
            self._optima[key] = self.solved(*self.posed(point[None]), start)
        return self._optima[key]

    def solved(self, basis: Basis, goal: Goal, start: Measure | None = None) -> Fit:
        return self.solve(Certified(basis, goal, thorough=False), start)

    def least(self, points: Points) -> Values:
        return np.array([self.optimum(point).objective for point in points])

    def objectives(self, points: Points, design: Measure | Sheet) -> Values:
        """J at each point."""
        if (found := self._bases.pop(key := points.tobytes(), None)) is None:
            basis = self._light(points)
            found = basis, self.recipe.goal(basis).criterion
        self._bases = dict(list(self._bases.items())[1 - KEPT :]) | {key: found}
        return found[1].each(judged(design, *found))

    def at(self, points: Points, design: Measure | Sheet, standardise: bool) -> Values:
        return self.objectives(points, design) - (self.least(points) if standardise else 0)

    @functools.cached_property
    def _fine(self) -> tuple[Basis, Criterion]:
        basis = self._light(self.ranges.at(self.mesh.points))
        return basis, self.recipe.goal(basis).criterion

    @property
    def smooth(self) -> bool:
        return self._fine[1].smooth

    @functools.cached_property
    def _interpolant(self) -> Callable[[Points], Values]:
        """Of the least J, in the unit cube."""
        nodes, least = self.ranges.shares(self.nodes), self.least(self.nodes)
        return scipy.interpolate.RBFInterpolator(nodes, least, kernel="cubic")

    def scanned(self, design: Measure | Sheet, standardise: bool) -> Values:
        """The losses on the fine mesh, to about three digits."""
        found = self._fine[1].each(judged(design, *self._fine))
        return found - self._interpolant(self.mesh.points) if standardise else found

    def _taylor(self, design: Measure | Sheet, standardise: bool, shares: Points) -> Taylor:
        """Of minus the loss. The curvature of the least J is the interpolant's."""

        def expanded(function: Callable[[Array], Array]) -> tuple[Values, Array, Array]:
            """Given a function of stencils, which have the shape (count, m, dim)."""
            centres = np.empty(len(shares))

            def rises(shifts: Array) -> Array:
                found = function(np.concatenate([shares[None], shares + shifts.mT]))
                centres[:] = found[0]
                return found[1:] - found[0]

            slopes, hessians = differences(
                rises, np.full(shares.T.shape, STEP), shares.T, 1 - shares.T
            )
            return centres, slopes.T, hessians.T

        def objectives(design: Measure | Sheet, stencils: Array) -> Array:
            points = self.ranges.at(stencils.reshape(-1, shares.shape[1]))
            return self.objectives(points, design).reshape(stencils.shape[:2])

        def envelope(stencils: Array) -> Array:
            """J of each centre's own design."""
            optima = (self.optimum(point).measure for point in self.ranges.at(shares))
            return np.array([objectives(own, stencils)[:, k] for k, own in enumerate(optima)]).T

        values, slopes, hessians = expanded(functools.partial(objectives, design))
        if standardise:
            _, tilts, curvatures = expanded(envelope)
            if not (self.smooth or STEP * np.abs(curvatures).max() < KINK):
                tilts = expanded(lambda at: np.array([self.least(self.ranges.at(s)) for s in at]))[
                    1
                ]
            values, slopes = values - self.least(self.ranges.at(shares)), slopes - tilts
            hessians -= expanded(lambda at: np.array(list(map(self._interpolant, at))))[2]
        return Taylor(-values, -slopes, -hessians, np.full(shares.shape[1], WIDTH))

    def worst(
        self, design: Measure | Sheet, standardise: bool, near: Points
    ) -> tuple[Points, Values]:
        """The highest local maxima of the loss, in order. Points `near` them start well."""
        cube, taylor = self.ranges.cube, functools.partial(self._taylor, design, standardise)
        h = Function(
            lambda x: taylor(x).values, cube, taylor=taylor, unit=SETTLED / SUM_ROUNDING, share=0
        )
        scan = self.scanned(design, standardise)
        least = scan.max() - RIVAL * self._fine[1].order
        peaks = starts(h, replace(self.mesh, values=-scan, ceiling=-least))
        losses = self.at(near, design, standardise) if len(near) else np.empty(0)
        near = near[np.argsort(-losses, kind="stable")[: (losses >= least).sum()]]
        both, cell = np.vstack([self.ranges.shares(near), peaks]), 1 / self.mesh.shape[0]
        shares, values = minima(h, distinct(both, np.arange(len(both)), cube.upper * cell)[0])
        return self.ranges.at(shares), -values
