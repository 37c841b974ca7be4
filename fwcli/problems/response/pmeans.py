"""P-means, the randomised form of k-means."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Values
from fwcli.core.measure import Measure
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.response.incidents import Incidents, IncidentSettings
from fwcli.problems.response.poisson import PoissonPlacement

SIMULATED_DEMANDS = 40
# More radii than this are drawn as counts in so many equal bins, each with one uniform radius:
# still unbiased, in bounded time and memory.
MOST_RADII = 1 << 16


@dataclass(frozen=True)
class Distance:
    """β(t) = demand · min(t, u)."""

    reach: float
    demand: float
    concave = True

    @property
    def ceiling(self) -> float:
        return self.demand * self.reach

    def __call__(self, distances: Array) -> Array:
        return self.demand * np.minimum(distances, self.reach)

    def rate(self, costs: Array) -> float:
        return self.demand


class SampledDistance:
    """The same β with dt replaced by radii drawn uniformly on [0, u]: the paper's equation 49."""

    concave = False

    def __init__(self, exact: Distance, count: int, rng: np.random.Generator) -> None:
        self.reach, self.ceiling = exact.reach, exact.ceiling
        if count <= MOST_RADII:
            fractions, counts = np.sort(rng.random(count)), np.ones(count, dtype=int)
        else:
            fractions = (np.arange(MOST_RADII) + rng.random(MOST_RADII)) / MOST_RADII
            counts = rng.multinomial(count, np.full(MOST_RADII, 1 / MOST_RADII))
        self.radii: Values = self.reach * fractions
        self.levels = self.ceiling * (np.append(0, np.cumsum(counts)) / count)
        self.rate = exact.rate  # of the mean: a step function has none to guide a search

    def __call__(self, distances: Array) -> Array:
        return self.levels[self.radii.searchsorted(distances)]


class PMeans(PoissonPlacement):
    """J(μ) = Σ_i ∫₀ᵘ exp(−b·μ(B(ℓ_i, t))) dt, the total distance to the nearest responder.

    Yu, Henderson and Pasupathy (2024), section 4.4, where b = 1. With no responder at all the
    distance is u, the diameter.
    """

    def __init__(self, demands: Incidents, responders: float = 1.0) -> None:
        self.distance = Distance(demands.diameter, demands.total)
        super().__init__(demands, self.distance, responders)
        # About the size of J: each responder serves its share of the area.
        self.gap_unit = demands.total * demands.spread / max(responders, 1) ** (1 / self.domain.dim)

    def sample(self, count: int, rng: np.random.Generator) -> PoissonPlacement:
        cost = SampledDistance(self.distance, count, rng)
        return _SampledPMeans(self.incidents, cost, self.responders)

    def _headline(self, objective: float, simple: float) -> str:
        total = self.incidents.total
        return (
            f"The mean distance to a responder is {objective / total:.4g}, against "
            f"{simple / total:.4g} for the best simple placement."
        )

    def views(self, measure: Measure) -> list[View]:
        total = self.incidents.total
        return [
            self.incidents.map(measure, "responders"),
            self.comparison(measure, "mean distance to a responder", lambda cost: cost / total),
        ]


class _SampledPMeans(PoissonPlacement):
    gradient = None  # type: ignore[assignment]  # h is constant between the sampled radii


@dataclass(frozen=True)
class PMeansSettings(IncidentSettings):
    problem = PMeans

    responders: float = 1.0  # the mean of their Poisson number

    def build(self, sources: Sources) -> PMeans:
        self.require_positive("responders")
        demands = self.given(sources) or self.town(sources, SIMULATED_DEMANDS, 2)
        return PMeans(demands, self.responders)
