"""One vehicle, placed at random, and the mean cost of its trip to the next incident."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values, blocks, blockwise, squared_distances
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.expectation import Integral
from fwcli.problems.response.incidents import Incidents, IncidentSettings

# Odd, so that the simulated incidents have one median.
SIMULATED_INCIDENTS = 101
# Beyond this a cost of ordinary distances overflows.
MOST_POWER = 20


class ResponseTime(Integral):
    """J(μ) = ∬ ‖x − y‖^p dμ(x) dη(y), which is linear: a Dirac is optimal.

    Yu, Henderson and Pasupathy (2024), section 4.2(a).
    """

    def __init__(self, incidents: Incidents, power: float = 1.0) -> None:
        self.incidents, self.power, self.domain = incidents, power, incidents.domain
        self.gap_unit = incidents.spread**power

    def features(self, points: Points) -> Array:
        def cost(block: Points) -> Values:
            squares = squared_distances(block, self.incidents.points)
            return squares ** (self.power / 2) @ self.incidents.shares

        return blockwise(cost, points, len(self.incidents))[:, None]

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        gradients = np.empty(points.shape)
        for block in blocks(len(points), self.incidents.points.size):
            offsets = points[block, None] - self.incidents.points
            squares = np.square(offsets).sum(axis=2)
            pull = np.where(squares > 0, squares, 1) ** (self.power / 2 - 1) * self.incidents.shares
            gradients[block] = self.power * np.einsum("mn,mnd->md", pull, offsets)
        return self.features(points) @ slope, slope * gradients

    def candidates(self, measure: Measure) -> Points:
        """The cusps nearest to the heaviest atom and to the coordinate-wise median."""
        points, shares = self.incidents.points, self.incidents.shares
        median = np.quantile(points, 0.5, axis=0, weights=shares, method="inverted_cdf")
        guesses = np.array([median, measure.atoms[measure.weights.argmax()]])
        return self.domain.project(points[squared_distances(guesses, points).argmin(axis=1)])

    def sample(self, count: int, rng: np.random.Generator) -> ResponseTime:
        return ResponseTime(self.incidents.draw(count, rng), self.power)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.incidents.tables()

    def views(self, measure: Measure) -> list[View]:
        return [self.incidents.map(measure, "vehicle")]


@dataclass(frozen=True)
class ResponseTimeSettings(IncidentSettings):
    problem = ResponseTime

    power: float = 1.0  # 1 gives the incidents' median, and 2 their mean

    def build(self, sources: Sources) -> ResponseTime:
        require(
            1 <= self.power <= MOST_POWER,
            f"problem.power is {self.power:g}. Give a number from 1 to {MOST_POWER}.",
        )
        incidents = self.given(sources) or self.town(sources, SIMULATED_INCIDENTS, 1)
        return ResponseTime(incidents, self.power)
