"""Responders placed by a Poisson process: what P-means and volunteer placement share."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Array, Gradient, Influence, Memory, Points, Values
from fwcli.core.domain import spread
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.problem import START_ATOMS, Certificate, Columns, Problem
from fwcli.core.view import Layer, View
from fwcli.engine.rows.threads import each
from fwcli.engine.search.minima import lowest_by_atom
from fwcli.engine.weights.refit import refit
from fwcli.problems.response import search
from fwcli.problems.response.coverage import Cost, Coverage, Ranking
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.potential import Potential
from fwcli.problems.response.proof import bound_gap
from fwcli.problems.response.tiles import Tile, within

# The weights are fitted to this share of the gap: the next atoms would undo anything finer.
FIT_SHARE = 0.05
# Newton steps per fit; from the last weights, two or three reach that share.
FIT_STEPS = 8
# Up to so many places are all tried as atoms; of more, the busiest.
MOST_CANDIDATES = 1024
# A dense start takes this share of the places, or so many.
START_SHARE, START_PLACES = 0.25, 2000
# With a cost that reaches across the domain, so many places stand in for any more.
COARSE_PLACES = 1024
# Places whose neighbours are counted, to judge what a pass costs.
REACH_PROBES = 64
# In more coordinates than this a proof would only spend its budget.
MOST_PROVED_DIM = 3
# Points that stand for the uniform measure: at least so many, and so many within reach of an
# incident, up to a limit.
UNIFORM_POINTS, UNIFORM_IN_REACH, MOST_UNIFORM_POINTS = 2048, 256, 1 << 18
# Pairs of an incident and an atom in reach that J ranks at once, and that a sample of the
# incidents may make.
MOST_PAIRS, SAMPLE_PAIRS = 1 << 23, 1 << 22


def reweigh(problem: Any, measure: Measure, tolerance: float, spend: Callable[[], None]) -> Measure:
    """New weights, and no sliding: J has a kink wherever two atoms are as far from an incident."""
    restricted = problem.restrict(measure.atoms)
    slope = restricted.slope(measure.weights)
    enough = max(tolerance, FIT_SHARE * (slope @ measure.weights - slope.min()))
    rough = isinstance(restricted, Coverage) and restricted.dense
    model = restricted.screened(measure.weights).minimize if rough else None
    return refit(problem, measure, enough, spend, FIT_STEPS, model).pruned()


class PoissonPlacement(Problem):
    """The expected cost of the nearest of a Poisson number of responders, each drawn from μ."""

    def __init__(self, incidents: Incidents, cost: Cost, responders: float) -> None:
        self.incidents, self.cost, self.responders = incidents, cost, responders
        self.domain = incidents.domain
        self._coverage: Coverage | None = None
        self._latest: tuple[Measure, Potential] | None = None

    @functools.cached_property
    def _tiles(self) -> list[Tile]:
        incidents = self.incidents
        rows = incidents.tree.indices
        return list(Tile.cover(incidents.points[rows], incidents.shares[rows], self.cost.reach))

    def start(self, rng: np.random.Generator) -> Measure:
        """At a few incidents: most of a city's bounding box is out of reach of any."""
        return self._at_incidents(START_ATOMS, rng)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        """An atom for each responder: on fewer, J is far from quadratic in the weights.

        With a short reach, the optimum has atoms at many of the incidents.
        """
        count = np.clip(self.responders, START_ATOMS, MOST_CANDIDATES)
        if self._in_reach < len(self.incidents) / 2:
            usual = max(START_SHARE * len(self.incidents), START_PLACES)
            count = max(count, min(usual, SAMPLE_PAIRS / self._in_reach))
        return self._at_incidents(int(count), rng)

    def _at_incidents(self, count: int, rng: np.random.Generator) -> Measure:
        shares = self.incidents.shares
        rows = rng.choice(len(shares), min(len(shares), count), replace=False, p=shares)
        return Measure(self.domain.project(self.incidents.points[rows])).tidied()

    def restrict(self, atoms: Points) -> Coverage:
        """The update, J and h ask for the same atoms in turn."""
        if self._coverage is None or not np.array_equal(self._coverage.atoms, atoms):
            self._coverage = Coverage(self._tiles, self.cost, self.responders, atoms)
        return self._coverage

    def objective(self, measure: Measure) -> float:
        """Beyond many pairs, a tile at a time, in bounded memory."""
        if len(measure) * self._in_reach <= MOST_PAIRS:
            return self.restrict(measure.atoms).value(measure.weights)

        def part(job: tuple[Tile, Array]) -> float:
            return Ranking(*job, self.cost, measure.atoms).value(self.responders, measure.weights)

        jobs = zip(self._tiles, within(self._tiles, measure.atoms, self.cost.reach), strict=True)
        return sum(each(part, list(jobs), len(measure) * self._in_reach))

    @functools.cached_property
    def _in_reach(self) -> float:
        """About how many places are within reach of one."""
        if len(self._tiles) == 1:
            return len(self.incidents)
        probes = self.incidents.points[:: 1 + len(self.incidents) // REACH_PROBES]
        met = zip(self._tiles, within(self._tiles, probes, self.cost.reach), strict=True)
        return sum(len(tile.shares) * len(near) for tile, near in met) / len(probes)

    def _potential(self, measure: Measure) -> Potential:
        if self._latest is None or self._latest[0] is not measure:
            coverage = self.restrict(measure.atoms)
            self._latest = measure, Potential.of(coverage, measure.weights, self._in_reach)
        return self._latest[1]

    def influence(self, measure: Measure) -> Influence:
        return self._potential(measure)

    def gradient(self, measure: Measure) -> Gradient:
        potential = self._potential(measure)
        return lambda points: potential.pulls(points)[:2]

    def candidates(self, measure: Measure) -> Points:
        """The cusps of h: the busiest places, or a few where no place stands out."""
        count = len(self.incidents)
        most = count if count <= MOST_CANDIDATES else search.FEWEST_PROBES // 2
        busiest = np.argsort(-self.incidents.shares, kind="stable")[:most]
        return self.domain.project(self.incidents.points[busiest])

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        return search.dips(self._potential(measure), self.incidents, measure, rng)

    correct = reweigh
    reweigh = staticmethod(reweigh)  # under constraints too: a penalty smooths none of the kinks

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        origin, potential = self._origin(), self._potential(measure)
        if origin.any():
            moved = replace(self.incidents, points=self.incidents.points - origin)
            twin = PoissonPlacement(moved, self.cost, self.responders)
            potential = twin._potential(Measure.unchecked(measure.atoms - origin, measure.weights))
        lower, upper = self.domain.lower - origin, self.domain.upper - origin
        found = bound_gap(potential, lower, upper, tolerance)
        dips = found.dips + origin
        dips = dips[lowest_by_atom(dips, found.heights, measure.atoms, search.FEWEST_DESCENTS)]
        if found.proved:
            return Certificate(self.objective(measure), found.gap, "proved", dips)
        unproved = "The proof of the gap ran out of budget, so the gap is a searched one."
        return Certificate(self.objective(measure), found.gap, "searched", dips, notes=(unproved,))

    def _origin(self) -> Values:
        """Far from zero, floats are too coarse for cells. A shift within a factor 2 is exact."""
        corners = np.vstack([self.incidents.points, self.domain.lower, self.domain.upper])
        low, high = corners.min(axis=0), corners.max(axis=0)
        return np.where(high <= 2 * low, low, np.where(low >= 2 * high, high, 0.0))

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        """h is flat, with a dip between every few atoms: a search alone misses the deepest."""
        if self.domain.dim > MOST_PROVED_DIM:
            return None
        proof = self.prove(measure, tolerance)
        if proof.kind == "proved":
            return proof
        least = self.influence(measure)(self.candidates(measure)).min()
        return replace(proof, gap=max(proof.gap, -least, -self.search(measure, rng)[1].min()))

    def coarse(self) -> PoissonPlacement | None:
        """Where most incidents are in reach of every atom, near ones pull almost alike."""
        if self._in_reach < max(4 * COARSE_PLACES, len(self.incidents) / 2):
            return None
        return PoissonPlacement(self.incidents.gathered(COARSE_PLACES), self.cost, self.responders)

    @functools.cached_property
    def simple_placements(self) -> dict[str, float]:
        """J with responders spread evenly over the domain, and in proportion to incidents."""
        scorer = self.coarse() or self
        return {
            "uniform": scorer.objective(Measure(self._even_points())),
            "proportional": scorer.objective(self._proportional()),
        }

    def _proportional(self) -> Measure:
        """On a systematic sample, where the incidents themselves make too many pairs."""
        points, shares = self.domain.project(self.incidents.points), self.incidents.shares
        count = max(UNIFORM_POINTS, int(SAMPLE_PAIRS / self._in_reach))
        if len(points) <= count:
            return Measure.unchecked(points, shares)
        rows = self.incidents.tree.indices
        chosen = np.cumsum(shares[rows]).searchsorted((np.arange(count) + 0.5) / count)
        return Measure(points[rows[chosen]])

    def _even_points(self) -> Points:
        """Even at every scale, and aligned with no grid of incidents."""
        sides = self.domain.upper - self.domain.lower
        cells = np.prod(np.maximum(sides / (2 * self.cost.reach or 1.0), 1))
        count = np.clip(UNIFORM_IN_REACH * cells, UNIFORM_POINTS, MOST_UNIFORM_POINTS)
        return spread(self.domain, int(count))

    def summary(self, measure: Measure) -> dict[str, Any]:
        """Without the simple placements, if they would overrun stop.seconds."""
        try:
            with clock.until(clock.now() + clock.left()):
                simple = self.simple_placements
                told = self._headline(self.objective(measure), min(simple.values()))
        except BudgetSpent:
            return {}
        return {"headline": told} | {f"objective_{name}": j for name, j in simple.items()}

    def _headline(self, objective: float, simple: float) -> str:
        return f"J is {objective:.6g}, against {simple:.6g} for the best simple placement."

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.incidents.tables()

    def comparison(self, measure: Measure, label: str, score: Callable[[float], float]) -> View:
        """Bars of score(J) for this measure and for the simple placements."""
        values = self.simple_placements | {"optimised": self.objective(measure)}
        heights = np.array([score(value) for value in values.values()])
        bars = Layer("bars", np.arange(len(values) + 1) - 0.5, heights)
        title = "Against simple placements"
        return View("placements", title, "placement", label, [bars], categories=list(values))
