"""A design's loss at each value of the parameters in a box, and the search for the greatest.

The loss is J, or if standardised J less the least J at that value, which takes a design of its own.
Those are found on a coarse mesh. A fine mesh is scanned with their J interpolated, and ascents from
its peaks use exact losses, whose slope is that at a fixed local design (the envelope theorem).
"""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np
import scipy

from fwcli.core.arrays import Array, Points, Values, squared_distances
from fwcli.core.domain import Box, lattice
from fwcli.core.errors import InputError, require
from fwcli.core.measure import Measure
from fwcli.core.problem import Problem
from fwcli.core.unknowns import Fit
from fwcli.engine.search.minima import Function, Mesh, minima
from fwcli.problems.design.criteria.smooth import Criterion
from fwcli.problems.design.functional import Functional
from fwcli.problems.design.goals import Goal
from fwcli.problems.design.models.basis import Basis
from fwcli.problems.design.models.factors import Factors
from fwcli.problems.design.models.model import Scenarios
from fwcli.problems.design.models.terms import position
from fwcli.problems.design.problem import Design, Requests, judged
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
STEP = 1e-5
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
        self._columns = [position(name, list(recipe.scenarios.names)) for name in ranges.box.names]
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
                where = self.scenarios(ranges.at(share[None].round(7))).describe(0)
                raise InputError(f"No design estimates every parameter{where}. Narrow the range.")

    def optimum(self, point: Values) -> Fit:
        """The local design. It starts from the nearest node's, so it depends on the point alone."""
        if (key := point.tobytes()) not in self._optima:
            shares = self.ranges.shares(point[None]), self.ranges.shares(self.nodes)
            nearest = self.nodes[squared_distances(*shares).argmin()]
            start = None if np.array_equal(nearest, point) else self.optimum(nearest).measure
            self._optima[key] = self.solved(*self.posed(point[None]), start)
        return self._optima[key]

    def solved(self, basis: Basis, goal: Goal, start: Measure | None = None) -> Fit:
        if goal.criterion.smooth:
            return self.solve(Functional(basis, goal.criterion), start)
        return self.solve(Design(basis, goal, self.factors, Requests()), start)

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

    @functools.cached_property
    def _interpolated(self) -> Values:
        nodes, least = self.ranges.shares(self.nodes), self.least(self.nodes)
        return scipy.interpolate.RBFInterpolator(nodes, least, kernel="cubic")(self.mesh.points)

    def scanned(self, design: Measure | Sheet, standardise: bool) -> Values:
        """The losses on the fine mesh, to about three digits."""
        found = self._fine[1].each(judged(design, *self._fine))
        return found - self._interpolated if standardise else found

    def worst(
        self, design: Measure | Sheet, standardise: bool, near: Points
    ) -> tuple[Points, Values]:
        """The local maxima of the loss, the greatest first. Ascents also start from `near`."""
        ranges, cube = self.ranges, self.ranges.cube
        offsets = STEP * np.vstack([cube.lower, np.eye(cube.dim), -np.eye(cube.dim)])

        def gradient(shares: Points) -> tuple[Values, Points]:
            stencils = (shares[:, None] + offsets).clip(0, 1)
            points = ranges.at(stencils.reshape(-1, cube.dim))
            losses = self.at(points, design, standardise and not self._fine[1].smooth)
            losses = losses.reshape(len(shares), -1)
            for row, centre in enumerate(
                points[:: len(offsets)] if standardise and self._fine[1].smooth else ()
            ):
                losses[row] -= self.objectives(points, self.optimum(centre).measure).reshape(
                    losses.shape
                )[row]
            (ups, downs), ends = np.hsplit(losses[:, 1:], 2), np.hsplit(stencils[:, 1:], 2)
            with np.errstate(invalid="ignore"):
                return -losses[:, 0], (downs - ups) / (ends[0] - ends[1]).sum(axis=2)

        h = Function(
            lambda shares: gradient(shares)[0], cube, gradient, first_step=0.5 / self.mesh.shape[0]
        )
        mesh = Mesh(self.mesh.points, self.mesh.shape, -self.scanned(design, standardise), ASCENTS)
        shares, values = minima(h, mesh, ranges.shares(near))
        return ranges.at(shares), -values
