"""The squared maximum mean discrepancy to a sample. A sparse minimiser is a weighted coreset."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blocks, blockwise
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem, Restriction
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.problems.matching.sample import Sample, SampleSettings, bandwidths, log_kernel
from fwcli.problems.weighted import resample


class MeanDiscrepancy(Problem):
    """J(μ) = ∬k d(μ − ν) d(μ − ν), with k(x, y) = exp(−½‖(x − y)/bandwidth‖²).

    Kent, Blanchet, Li and Glynn, equation 24; h is twice their witness function (25), centred.
    """

    def __init__(self, data: Sample, bandwidth: Values, constant: float | None = None) -> None:
        self.data, self.bandwidth, self.domain = data, bandwidth, data.domain
        self._centre = data.weights @ data.points
        self._rows = self._scaled(data.points)
        self._constant = _energy(self._rows, data.weights) if constant is None else constant
        self._last: tuple[Measure, float] | None = None

    def objective(self, measure: Measure) -> float:
        own, cross = self._terms(measure)
        return own - 2 * cross + self._constant

    def influence(self, measure: Measure) -> Influence:
        centres, masses, level = self._witness(measure)
        return lambda points: _embedding(self._scaled(points), centres, masses) - level

    def gradient(self, measure: Measure) -> Gradient:
        centres, masses, level = self._witness(measure)
        moments = masses[:, None] * np.column_stack([np.ones(len(masses)), centres])

        def evaluate(points: Points) -> tuple[Values, Points]:
            scaled = self._scaled(points)
            sums = _embedding(scaled, centres, moments)
            return sums[:, 0] - level, (sums[:, 1:] - sums[:, :1] * scaled) / self.bandwidth

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        scaled = self._scaled(atoms)
        return _Quadratic(_kernel(scaled, scaled), self._pull(atoms), self._constant)

    def sample(self, count: int, rng: np.random.Generator) -> Problem:
        """Rows drawn at random. ∬k dν dν stays exact, since the draws' own would be biased."""
        rows, shares = resample(self.data.weights, count, rng)
        drawn = Measure.unchecked(self.data.points[rows], shares)
        return MeanDiscrepancy(Sample(drawn, self.data.domain), self.bandwidth, self._constant)

    def candidates(self, measure: Measure) -> Points:
        return self.data.some_rows()

    def start(self, rng: np.random.Generator) -> Measure:
        """One central row, so that k iterations that each add an atom leave at most k + 1."""
        rows = self.domain.project(self.data.some_rows())
        return Measure.dirac(rows[self._pull(rows).argmax()])

    def scatter(self, count: int, rng: np.random.Generator) -> Points:
        return self.data.scatter(count, 0.1 * self.bandwidth, rng)

    def summary(self, measure: Measure) -> dict[str, Any]:
        distance = math.sqrt(max(self.objective(measure), 0.0))
        return {"mmd": distance, "bandwidth": self.bandwidth.tolist()}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.data.tables()

    def views(self, measure: Measure) -> list[View]:
        return [self.data.view("coreset", "The weighted coreset and the data", measure)]

    def _scaled(self, points: Points) -> Points:
        return (points - self._centre) / self.bandwidth

    def _pull(self, points: Points) -> Values:
        """∫k(x, y) dν(y) at each point."""
        return _embedding(self._scaled(points), self._rows, self.data.weights)

    def _terms(self, measure: Measure) -> tuple[float, float]:
        """∬k dμ dμ and ∬k dμ dν."""
        if self._last is None or self._last[0] is not measure:
            self._last = (measure, _energy(self._scaled(measure.atoms), measure.weights))
        cross = measure.integral(self, lambda part: np.array(part.expect(self._pull)))
        return self._last[1], float(cross)

    def _witness(self, measure: Measure) -> tuple[Points, Values, float]:
        """h as kernels at centres, their signed masses, and the constant to subtract."""
        own, cross = self._terms(measure)
        centres = np.concatenate([self._scaled(measure.atoms), self._rows])
        return centres, 2 * np.append(measure.weights, -self.data.weights), 2 * (own - cross)


def _kernel(left: Points, right: Points) -> Array:
    exponents = log_kernel(left, right)
    return np.exp(exponents, out=exponents)


def _embedding(points: Points, centres: Points, masses: Array) -> Array:
    return blockwise(lambda block: _kernel(block, centres) @ masses, points, len(centres))


def _energy(points: Points, masses: Values) -> float:
    """∬k, from the blocks on and above the diagonal."""
    total = 0.0
    for block in blocks(len(points), len(points)):
        doubled = np.append(masses[block], 2 * masses[block.stop :])
        total += masses[block] @ _kernel(points[block], points[block.start :]) @ doubled
    return float(total)


@dataclass(frozen=True)
class _Quadratic:
    gram: Array
    pull: Values
    constant: float

    def value(self, weights: Values) -> float:
        return float(weights @ (self.gram @ weights - 2 * self.pull)) + self.constant

    def slope(self, weights: Values) -> Values:
        return 2 * (self.gram @ weights - self.pull)

    def curvature(self, weights: Values) -> Array:
        return 2 * self.gram


@dataclass(frozen=True)
class DiscrepancySettings(SampleSettings):
    problem = MeanDiscrepancy

    n: int = 500
    bandwidth: float | list[float] | None = None  # default: each column's scale × √(dim/2)

    def build(self, sources: Sources) -> MeanDiscrepancy:
        data = self.sample(sources)
        usual = data.deviations() * math.sqrt(data.measure.dim / 2)
        return MeanDiscrepancy(data, bandwidths(self.bandwidth, usual))
