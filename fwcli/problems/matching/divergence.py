"""An f-divergence between the smoothed measure and a smoothed sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.domain import Box
from fwcli.core.measure import Measure
from fwcli.core.problem import START_ATOMS, Columns, Problem
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.matching.sample import Sample, SampleSettings, bandwidths
from fwcli.problems.smoothed import SmoothedDensity

Kind: TypeAlias = Literal["kl", "reverse_kl", "hellinger", "chi_squared"]


class Generator(NamedTuple):
    """f, f′ and f″, with f(1) = f′(1) = 0 so that no node's term is negative."""

    value: Callable[[Values], Values]
    slope: Callable[[Values], Values]
    curvature: Callable[[Values], Values]


GENERATORS: dict[Kind, Generator] = {
    "kl": Generator(lambda t: t * np.log(t) - (t - 1), np.log, lambda t: 1 / t),
    "reverse_kl": Generator(lambda t: t - 1 - np.log(t), lambda t: 1 - 1 / t, lambda t: t**-2),
    "hellinger": Generator(
        lambda t: (np.sqrt(t) - 1) ** 2, lambda t: 1 - t**-0.5, lambda t: 0.5 * t**-1.5
    ),
    "chi_squared": Generator(
        lambda t: (t - 1) ** 2, lambda t: 2 * (t - 1), lambda t: np.full_like(t, 2.0)
    ),
}


class Divergence(SmoothedDensity):
    """J(μ) = ∫f(p/q) q, where p and q are μ and the sample smoothed by one Gaussian kernel.

    Kent, Blanchet, Li and Glynn, example 1. The smoothing makes J finite for atoms.
    """

    def __init__(self, data: Sample, bandwidth: Values, f: Kind = "kl") -> None:
        box = data.domain
        super().__init__(Box.around(np.vstack([data.points, box.lower, box.upper])), bandwidth)
        self.domain = box  # the mesh covers the sample too, where that lies outside
        self.data = data
        self.generator = GENERATORS[f]
        self.target = self.density(data.measure)

    def integrand(self, density: Values) -> Values:
        return self.target * self.generator.value(density / self.target)

    def integrand_slope(self, density: Values) -> Values:
        return self.generator.slope(density / self.target)

    def integrand_curvature(self, density: Values) -> Values:
        return self.generator.curvature(density / self.target) / self.target

    def sample(self, count: int, rng: np.random.Generator) -> Problem:
        """Half the draws follow q. Half are uniform, because p/q is unbounded where q is small."""
        chances = (self.target / self.target.sum() + 1 / self.width) / 2
        return self.on_random_nodes(count, chances, rng)

    def start(self, rng: np.random.Generator) -> Measure:
        return Measure(self.domain.project(self.data.draw(START_ATOMS, rng)))

    def scatter(self, count: int, rng: np.random.Generator) -> Points:
        return self.data.scatter(count, self.bandwidth, rng)

    def summary(self, measure: Measure) -> dict[str, Any]:
        return {"bandwidth": self.bandwidth.tolist()}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.data.tables()

    def views(self, measure: Measure) -> list[View]:
        layers = [self.density_layer(self.density(measure), "smoothed measure")]
        if measure.dim == 1:
            layers.insert(0, self.density_layer(self.target, "smoothed data"))
        return [self.data.view("density", "The smoothed measure and the data", measure, *layers)]


@dataclass(frozen=True)
class DivergenceSettings(SampleSettings):
    problem = Divergence

    dim: int = 1
    f: Kind = "kl"
    bandwidth: float | list[float] | None = None  # default: Scott's rule, with a robust scale

    def build(self, sources: Sources) -> Divergence:
        data = self.sample(sources)
        effective_rows = 1 / np.square(data.weights).sum()
        scott = data.deviations() * effective_rows ** (-1 / (data.measure.dim + 4))
        return Divergence(data, bandwidths(self.bandwidth, scott), self.f)
