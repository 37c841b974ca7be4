"""The squared maximum mean discrepancy to a sample. A sparse minimiser is a weighted coreset."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Points, Values
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.matching.energy import Energy, Kernel
from fwcli.problems.matching.sample import Sample, SampleSettings, bandwidths
from fwcli.problems.weighted import resample


class MeanDiscrepancy(Energy):
    """J(μ) = ∬k d(μ − ν) d(μ − ν), with k(x, y) = exp(−½‖(x − y)/bandwidth‖²).

    Kent, Blanchet, Li and Glynn, equation 24; h is twice their witness function (25), centred.
    """

    def __init__(self, data: Sample, bandwidth: Values, constant: float | None = None) -> None:
        super().__init__([Kernel(1.0, bandwidth)], data.domain, data.measure, constant)
        self.data, self.bandwidth = data, bandwidth

    def sample(self, count: int, rng: np.random.Generator) -> Problem:
        """Rows drawn at random. ∬k dν dν stays exact, since the draws' own would be biased."""
        rows, shares = resample(self.data.weights, count, rng)
        drawn = Measure.unchecked(self.data.points[rows], shares)
        return MeanDiscrepancy(Sample(drawn, self.data.domain), self.bandwidth, self.constant)

    def candidates(self, measure: Measure) -> Points:
        return self.data.some_rows()

    def start(self, rng: np.random.Generator) -> Measure:
        """One central row, so that k iterations that each add an atom leave at most k + 1."""
        rows = self.domain.project(self.data.some_rows())
        return Measure.dirac(rows[self.pull(rows).argmax()])

    def scatter(self, count: int, rng: np.random.Generator) -> Points:
        return self.data.scatter(count, 0.1 * self.bandwidth, rng)

    def summary(self, measure: Measure) -> dict[str, Any]:
        distance = math.sqrt(max(self.objective(measure), 0.0))
        return {"mmd": distance, "bandwidth": self.bandwidth.tolist()}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.data.tables()

    def views(self, measure: Measure) -> list[View]:
        return [self.data.view("coreset", "The weighted coreset and the data", measure)]


@dataclass(frozen=True)
class DiscrepancySettings(SampleSettings):
    problem = MeanDiscrepancy

    n: int = 500
    bandwidth: float | list[float] | None = None  # default: each column's scale × √(dim/2)

    def build(self, sources: Sources) -> MeanDiscrepancy:
        data = self.sample(sources)
        usual = data.deviations() * math.sqrt(data.measure.dim / 2)
        return MeanDiscrepancy(data, bandwidths(self.bandwidth, usual))
