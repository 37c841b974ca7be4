"""The greatest expected loss over distributions within a Wasserstein distance of the data.

The measure is a plan: each atom is a place, and the number of the row that its mass came from.
The ball is a budget, E cost ≤ radius^order, whose price λ is the adversary:

    J(λ, plan) = −E loss + λ·(E cost − radius^order).

Against a price the rows do not interact, so a response takes time linear in them.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Memory, Points, Values
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Columns, Problem
from fwcli.core.rounding import LONG_ROUNDING, ROUNDING
from fwcli.core.unknowns import Fit, Refit, Response
from fwcli.core.view import Excerpt, View
from fwcli.formulas.bounds.floor import unproved
from fwcli.problems.expectation import Mean
from fwcli.problems.worst_case import jumps, pictures
from fwcli.problems.worst_case.ball import Ball
from fwcli.problems.worst_case.moves import Moves, Peaks
from fwcli.problems.worst_case.proof import proved

# The price is bracketed by steps of this factor.
BRACKET = 4.0
# A price this many times below the usual is 0. One above it by the square of this means a pole.
DECADES = 1e11
# Before the run, a proof looks for peaks that are missed by this share of the loss's change.
ROUGH = 1e-3
# Mass that goes beyond this share of the window stands for mass on its way to infinity.
ESCAPING = 1e-3

JUMPS = (
    "The loss jumps. The search follows a smooth edge, but may stop short in a corner where "
    "several meet, and the true worst case is then higher."
)


class WorstCase(Mean):
    """`beside` puts columns about the rows back beside the user's table."""

    def __init__(
        self, ball: Ball, shares: Values, numbers: Array, beside: Callable[[Columns], Columns]
    ) -> None:
        self.ball, self.shares, self._beside = ball, shares / shares.sum(), beside
        self._numbers = numbers  # of the rows in the user's table, from 1
        self.moves, self.budget = Moves(ball), ball.radius**ball.order
        window, self._rows = self.moves.window, np.arange(len(shares))
        label = "row" + "_" * ball.loss.names.count("row")
        ends = np.append(window.lower, numbers[0]), np.append(window.upper, numbers[-1])
        self.domain = Box(*ends, [*window.names, label])
        self.nominal = float(self.shares @ self.moves.nominal)
        self.prices, self._peaks = self._bracket()
        if self.budget and self._scouted():
            self.prices, self._peaks = self._bracket()
        size = float(self.shares @ np.abs(self.moves.nominal))
        self.gap_unit = max(self.prices[1] * self.budget / BRACKET, 1e-4 * size) or 1.0
        self._fit: Fit | None = None

    def _split(self, atoms: Points) -> tuple[Points, Array]:
        """The places, and the rows."""
        return atoms[:, :-1], np.searchsorted(self._numbers, atoms[:, -1])

    def features(self, points: Points) -> Array:
        return -self.ball.heights(*self._split(points))[:, None]

    def start(self, rng: np.random.Generator) -> Measure:
        return self._plan(self.moves.homes)

    def _plan(self, places: Points) -> Measure:
        return Measure.unchecked(np.c_[places, self._numbers], self.shares)

    def _spent(self, measure: Measure) -> float:
        return float(measure.weights @ self.ball.costs(*self._split(measure.atoms)))

    def _bracket(self) -> tuple[tuple[float, float], tuple[Peaks, Peaks]]:
        """A price whose moves cost the budget or more, a price whose do not, and their peaks."""
        usual = max(self.moves.usual_price, 2 * self.moves.growth) or 1 / (self.budget or 1.0)
        low, high, price = 0.0, math.inf, usual
        cheap = dear = Peaks(self._rows[:0], self.moves.homes[:0])
        while self.budget and not (low and high < math.inf) and price > usual / DECADES:
            places = self.moves.best(price, peaks := self.moves.scan(price))[0]
            if self._spent(self._plan(places)) < self.budget:
                high, price, dear, cheap = price, price / BRACKET, peaks, cheap if low else peaks
            elif price > DECADES**2 * usual:
                row = int(self.ball.heights(places, self._rows).argmax())
                raise self.moves.infinite(places[row], row)
            else:
                low, price, cheap = price, price * BRACKET, peaks
        return (low, high) if self.budget else (usual, usual), (cheap, dear)

    def _scouted(self) -> bool:
        """Whether a rough proof on some rows finds peaks that no ray met, for all to try."""
        moves, price = self.moves, self.prices[1]
        places, values = (found[moves.sample] for found in moves.best(price, self._peaks[1]))
        some, slack = (
            replace(self.ball, table=self.ball.table[moves.sample]),
            ROUGH * price * self.budget,
        )
        slack = max(slack, ROUGH * np.ptp(values))
        if isinstance(proof := proved(some, price, places, slack), str):
            return False
        missed = proof.places[proof.tops > values + 2 * slack]
        moves.common = np.r_[moves.common, np.unique(missed, axis=0)]
        return bool(len(missed))

    def adversary(self) -> Box:
        return Box(0, BRACKET * self.prices[1], ["price"])

    def against(self, mixture: Measure) -> _AtPrice:
        return _AtPrice(self)

    def facing(self, measure: Measure) -> _Prices:
        return _Prices(self, measure)

    def losses(self, points: Points, measure: Measure) -> Values:
        """Infinite for a measure that is no plan for these rows, as a user's start may be."""

        def terms(plan: Measure) -> Values:
            masses = np.bincount(self._split(plan.atoms)[1], plan.weights, len(self.shares))
            if not np.allclose(masses, self.shares, LONG_ROUNDING**0.5, 0):
                return np.array([math.inf, 0.0])
            return np.array([self.objective(plan), self._spent(plan) - self.budget])

        height, excess = measure.integral(self.moves, terms)
        return np.asarray(height + excess * points[:, 0])

    def _price(self, mixture: Measure) -> float:
        return float(np.clip(mixture.weights @ mixture.atoms[:, 0], *self.prices))

    def respond(self, mixture: Measure, near: Measure, tolerance: float) -> Response:
        if not self.budget:
            return Response([self._plan(self.moves.homes)], -self.nominal, "proved")
        earlier = Peaks(*self._split(near.atoms)[::-1])
        # Below the loss's growth a response shows where mass escapes, but bounds nothing.
        prices = sorted({asked := self._price(mixture), price := max(asked, self.moves.growth)})
        # Until the closing check, the local maxima at the bracket's ends are followed.
        moves, (low, high) = self.moves, self._peaks
        starts = [moves.scan(each) if tolerance else moves.climb(each, low) for each in prices]
        found = [moves.best(*each, high, earlier) for each in zip(prices, starts, strict=True)]
        plans, (places, tops) = [self._plan(places) for places, _ in found], found[-1]
        proof = proved(self.ball, price, places, tolerance) if tolerance else ""
        if not isinstance(proof, str) and not np.isfinite(proof.tops).all():
            moves.refuse_pole(proof.places[row := int(proof.tops.argmax())], row)
            proof = "the formula could not be bounded near some point"
        if isinstance(proof, str):
            notes: tuple[str, ...] = (unproved(proof),) if proof else ()
            if proof and self.ball.dim > 1 and jumps.drops(self.ball, *starts[-1]).any():
                notes += (JUMPS,)
            return Response(plans, -price * self.budget - self.shares @ tops, "searched", notes)
        rounding = ROUNDING * (price * self.budget + self.shares @ np.abs(proof.tops))
        least = -price * self.budget - self.shares @ proof.tops - rounding
        return Response([*plans, self._plan(proof.places)], least, "proved")

    def merged(self, measure: Measure, room: float) -> Measure:
        """Each row's atoms at their centre, which costs no more, unless that loses loss.

        A plan that is over its budget is then mixed with the data.
        """
        places, rows = self._split(measure.atoms)
        weights, homes, count = measure.weights, self.moves.homes, len(self.shares)
        if not (masses := np.bincount(rows, weights, count)).all():
            return self._plan(homes)
        shifts = [np.bincount(rows, weights * way, count) for way in (places - homes[rows]).T]
        centres = self.ball.bounds.project(homes + np.transpose(shifts) / masses[:, None])
        before = np.bincount(rows, weights * self.ball.heights(places, rows), count) / masses
        lost = before - self.ball.heights(centres, self._rows)
        whole = lost <= room / 2 + ROUNDING * np.abs(before)
        atoms = np.r_[self._plan(centres).atoms[whole], measure.atoms[~whole[rows]]]
        plan = Measure.unchecked(atoms, np.r_[masses[whole], weights[~whole[rows]]])
        if self._escaping(plan).any():
            plan = min(
                self._attained(plan), plan, key=lambda p: self.objective(p) + room / 2 * (p is plan)
            )
        if (spent := self._spent(plan)) <= self.budget * (1 + LONG_ROUNDING):
            return plan
        return plan.mix(self._plan(homes), 1 - self.budget / spent).tidied()

    def _attained(self, plan: Measure) -> Measure:
        """With the escaping mass at home, and its budget spent on the atoms that gain as much."""
        (places, rows), escaping, ball = self._split(plan.atoms), self._escaping(plan), self.ball
        costs = plan.weights * ball.costs(places, rows)
        farthest, freed = int((costs * escaping).argmax()), costs[escaping].sum()
        way = places[farthest] - self.moves.homes[rows[farthest]]
        way *= (freed / ball.costs(places[farthest], rows[farthest])) ** (1 / ball.order)
        places = np.where(escaping[:, None], self.moves.homes[rows], places)
        gains = ball.heights(ball.bounds.project(places + way), rows) - ball.heights(places, rows)
        keen = gains >= gains.max() - LONG_ROUNDING**0.5 * abs(gains.max())
        places[keen] += way / plan.weights[keen].sum() ** (1 / ball.order)
        moved = Measure.unchecked(
            np.c_[ball.bounds.project(places), plan.atoms[:, -1]], plan.weights
        )
        return moved.tidied() if self._spent(moved) <= self.budget * (1 + LONG_ROUNDING) else plan

    def conclude(self, fit: Fit, refit: Refit) -> WorstCase:
        solved = copy.copy(self)
        solved._fit = fit
        return solved

    def summary(self, measure: Measure) -> dict[str, Any]:
        ball, worst = self.ball, 0.0 - self.objective(measure)
        found: dict[str, Any] = {
            "title": f"Worst case within a Wasserstein-{ball.order} distance of {ball.radius:g}",
            "headline": f"The expected loss is {self.nominal:.7g} on the data, and {worst:.7g} "
            "at worst.",
            "worst_expectation": worst,
            "nominal_expectation": self.nominal,
            "distance": self._spent(measure) ** (1 / ball.order),
        }
        if self._fit is not None and self._fit.opponent is not None and self.budget:
            price = max(self._price(self._fit.opponent), self.moves.growth)
            found["price"] = price * ball.order * ball.radius ** (ball.order - 1)
        if self._escaping(measure).any():
            found["caution"] = (
                "The worst case seems not attained, only approached as ever less mass moves ever "
                "further. The farthest atoms stand for that. problem.bounds would stop them."
            )
        return found

    def _escaping(self, measure: Measure) -> Array:
        places, rows = self._split(measure.atoms)
        window, bounds = self.moves.window, self.ball.bounds
        ways, sides = places - self.moves.homes[rows], window.upper - window.lower
        free = np.where(ways > 0, window.upper < bounds.upper, window.lower > bounds.lower)
        return np.asarray((free & (np.abs(ways) > ESCAPING * sides)).any(axis=1))

    def _moved(self, measure: Measure) -> pictures.Moved:
        places, rows = self._split(measure.atoms)
        return pictures.Moved(self.ball, self.shares, places, rows, measure.weights)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return {"moves": self._beside(self._moved(measure).by_row())}

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        return [self._moved(measure).farthest(self._numbers)]

    def views(self, measure: Measure) -> list[View]:
        shown = ~self._escaping(measure)
        return self._moved(Measure.unchecked(measure.atoms[shown], measure.weights[shown])).views()


class _Prices(Mean):
    """The adversary's loss is linear in the price, so one end of its range is worst."""

    def __init__(self, problem: WorstCase, plan: Measure) -> None:
        self.problem, self.plan, self.domain = problem, plan, problem.adversary()

    def features(self, points: Points) -> Array:
        return -np.minimum(self.problem.losses(points, self.plan), 1e300)[:, None]

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        ends = np.array([self.domain.lower, self.domain.upper])
        return ends, self.influence(measure)(ends)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        gap = max(-self.search(measure, rng)[1].min(), 0.0)
        return Certificate(self.objective(measure), gap, "proved")


class _AtPrice(Problem):
    """It has no h to draw, since the rows' masses are fixed."""

    def __init__(self, problem: WorstCase) -> None:
        self.domain, self.problem = problem.domain, problem

    def objective(self, measure: Measure) -> float:
        return self.problem.objective(measure)

    def start(self, rng: np.random.Generator) -> Measure:
        return self.problem.start(rng)
