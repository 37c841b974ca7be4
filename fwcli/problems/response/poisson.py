"""Responders placed by a Poisson process: what P-means and volunteer placement share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import scipy

from fwcli.core.arrays import Gradient, Influence, Memory, Points, Values, blocks
from fwcli.core.measure import Measure
from fwcli.core.problem import START_ATOMS, Certificate, Columns, Problem, offers
from fwcli.core.view import Layer, View
from fwcli.engine.descent import distinct
from fwcli.engine.weights import refit
from fwcli.problems.response.coverage import Cost, Coverage, Potential, crowding
from fwcli.problems.response.incidents import Incidents
from fwcli.problems.response.proof import bound_gap

# Pairs of a point and an incident that one sweep of the search may look at.
SEARCH_PAIRS = 1 << 19
# … though never fewer points than this, nor more than this many for each incident and atom.
FEWEST_PROBES, PROBES_EACH = 256, 8
# Rounds of the search: so many descent steps, after which the best third goes on.
DESCENT_ROUNDS = (2, 4, 10)
# Minima closer than this share of the cost's reach are one.
SAME_MINIMUM = 1e-4
# The weights are fitted to this share of the gap: the next atoms would undo anything finer.
FIT_SHARE = 0.05
# Newton steps per fit; from the last weights, two or three reach that share.
FIT_STEPS = 8
# Pairs of an incident and an atom that one block of J holds.
BLOCK_PAIRS = 1 << 21
# Beyond this many pairs, the placement in proportion to incidents is taken on a sample of them.
PROPORTIONAL_PAIRS = 1 << 24
# In more coordinates than this a proof would only spend its budget.
MOST_PROVED_DIM = 3
# Points that stand for the uniform measure: at least so many, and so many within reach of an
# incident, up to a limit.
UNIFORM_POINTS, UNIFORM_IN_REACH, MOST_UNIFORM_POINTS = 2048, 256, 1 << 18


def reweigh(problem: Any, measure: Measure, tolerance: float, spend: Callable[[], None]) -> Measure:
    """New weights, and no sliding: J has a kink wherever an atom meets an incident."""
    slope = problem.restrict(measure.atoms).slope(measure.weights)
    gap = slope @ measure.weights - slope.min()
    return refit(problem, measure, max(tolerance, FIT_SHARE * gap), spend, FIT_STEPS).pruned()


class PoissonPlacement(Problem):
    """The expected cost of the nearest of a Poisson number of responders, each drawn from μ."""

    def __init__(self, incidents: Incidents, cost: Cost, responders: float) -> None:
        self.incidents, self.cost, self.responders = incidents, cost, responders
        self.domain = incidents.domain
        self._latest: tuple[Measure, Potential] | None = None
        self._simple: dict[str, float] | None = None

    def start(self, rng: np.random.Generator) -> Measure:
        """At a few incidents: most of a city's bounding box is out of reach of any."""
        shares = self.incidents.shares
        rows = rng.choice(len(shares), min(len(shares), START_ATOMS), replace=False, p=shares)
        return Measure(self.domain.project(self.incidents.points[rows])).tidied()

    def restrict(self, atoms: Points) -> Coverage:
        return Coverage(self.incidents, self.cost, self.responders, atoms)

    def objective(self, measure: Measure) -> float:
        """In blocks of incidents, so that a measure of any size fits in memory."""
        return float(self.incidents.shares @ self.each(measure))

    def each(self, measure: Measure) -> Values:
        """The expected cost of each incident."""
        points, shares = self.incidents.points, self.incidents.shares
        width = len(measure)
        if len(points) * width > BLOCK_PAIRS:
            width = crowding(points, measure.atoms, self.cost.reach)
        parts = (
            Incidents(points[block], shares[block], self.incidents.domain)
            for block in blocks(len(points), width, BLOCK_PAIRS)
        )
        return np.concatenate(
            [
                Coverage(part, self.cost, self.responders, measure.atoms).each(measure.weights)
                for part in parts
            ]
        )

    def _potential(self, measure: Measure) -> Potential:
        if self._latest is None or self._latest[0] is not measure:
            self._latest = measure, Potential(self.restrict(measure.atoms), measure.weights)
        return self._latest[1]

    def influence(self, measure: Measure) -> Influence:
        return self._potential(measure)

    def gradient(self, measure: Measure) -> Gradient:
        potential = self._potential(measure)
        return lambda points: potential.pulls(points)[:2]

    def candidates(self, measure: Measure) -> Points:
        """The cusps of h, or as many of the busiest as one sweep allows."""
        most = max(FEWEST_PROBES, 2 * SEARCH_PAIRS // self._potential(measure).crowd)
        busiest = np.argsort(-self.incidents.shares, kind="stable")[:most]
        return self.domain.project(self.incidents.points[busiest])

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        """Weiszfeld's descent, from probes around the atoms and the incidents."""
        potential = self._potential(measure)
        points = self._probes(measure, potential.crowd, rng)
        values = potential(points)
        for steps in DESCENT_ROUNDS:
            points = points[np.argsort(values)[: max(len(points) // 3, FEWEST_PROBES // 8)]]
            for _ in range(steps):
                _, slopes, stiffness, cusp = potential.pulls(points)
                steepness = np.maximum(np.linalg.norm(slopes, axis=1), 1e-300)
                share = np.maximum(steepness - cusp, 0) / steepness
                move = slopes * (share / np.where(stiffness > 0, stiffness, np.inf))[:, None]
                points = self.domain.project(points - move)
            resolution = np.full(measure.dim, SAME_MINIMUM * self.cost.reach or 1.0)
            points, values = distinct(points, potential(points), resolution)
        if len(self.candidates(measure)) < len(self.incidents):  # a descent only nears a cusp
            nearest = scipy.spatial.cKDTree(self.incidents.points).query(points)[1]
            cusps = self.domain.project(self.incidents.points[nearest])
            heights = potential(cusps)
            points = np.where((heights < values)[:, None], cusps, points)
            values = np.minimum(heights, values)
        return points, values

    def _probes(self, measure: Measure, crowd: int, rng: np.random.Generator) -> Points:
        """Points scattered about each atom and incident, as widely as its neighbours lie."""
        centres = np.vstack([measure.atoms, self.incidents.points])
        count = max(FEWEST_PROBES, min(SEARCH_PAIRS // crowd, PROBES_EACH * len(centres)))
        atoms = rng.integers(len(measure), size=count // 2)
        incidents = rng.choice(len(self.incidents), count // 2, p=self.incidents.shares)
        chosen = centres[np.append(atoms, len(measure) + incidents)]
        apart = scipy.spatial.cKDTree(centres).query(chosen, [2 * measure.dim + 1])[0]
        spread = np.minimum(apart, self.cost.reach) * rng.random((len(chosen), 1))
        return self.domain.project(chosen + spread * rng.standard_normal(chosen.shape))

    correct = reweigh

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        concave = offers(self, "gradient")  # a sampled cost is a staircase
        gap, kind, dips = bound_gap(self._potential(measure), self.domain, tolerance, concave)
        unproved = "The proof of the gap ran out of budget, so the gap is a searched one."
        notes = () if kind == "proved" else (unproved,)
        return Certificate(self.objective(measure), gap, kind, dips, notes=notes)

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

    def simple_placements(self) -> dict[str, float]:
        """J with responders spread evenly over the domain, and in proportion to incidents."""
        if self._simple is None:
            self._simple = {
                "uniform": self.objective(Measure(self._even_points())),
                "proportional": self.objective(self._proportional()),
            }
        return self._simple

    def _proportional(self) -> Measure:
        points, shares = self.domain.project(self.incidents.points), self.incidents.shares
        pairs = len(points) * crowding(self.incidents.points, points, self.cost.reach)
        if len(points) <= UNIFORM_POINTS or pairs <= PROPORTIONAL_PAIRS:
            return Measure.unchecked(points, shares)
        count = max(UNIFORM_POINTS, len(points) * PROPORTIONAL_PAIRS // pairs)
        return Measure(points[np.cumsum(shares).searchsorted((np.arange(count) + 0.5) / count)])

    def _even_points(self) -> Points:
        """A Kronecker sequence: even at every scale, and aligned with no grid of incidents."""
        lower, sides = self.domain.lower, self.domain.upper - self.domain.lower
        cells = np.prod(np.maximum(sides / (2 * self.cost.reach or 1.0), 1))
        count = int(np.clip(UNIFORM_IN_REACH * cells, UNIFORM_POINTS, MOST_UNIFORM_POINTS))
        root = np.roots([1, *np.zeros(len(sides) - 1), -1, -1]).real.max()
        turns = np.outer(np.arange(count), root ** -np.arange(1.0, len(sides) + 1))
        return lower + sides * ((0.5 + turns) % 1)

    def summary(self, measure: Measure) -> dict[str, float]:
        return {f"objective_{name}": value for name, value in self.simple_placements().items()}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.incidents.tables()

    def comparison(self, measure: Measure, label: str, score: Callable[[float], float]) -> View:
        """Bars of score(J) for this measure and for the simple placements."""
        values = self.simple_placements() | {"optimised": self.objective(measure)}
        heights = np.array([score(value) for value in values.values()])
        bars = Layer("bars", np.arange(len(values) + 1) - 0.5, heights)
        title = "Against simple placements"
        return View("placements", title, "placement", label, [bars], categories=list(values))
