"""The negative log-likelihood of a mixing distribution, for any family."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Memory, Points, Values, blocks
from fwcli.core.domain import Box
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.lmo.search import some_atoms
from fwcli.problems.mixtures import crowd, proof, search
from fwcli.problems.mixtures.correction import Correction
from fwcli.problems.mixtures.family import Family
from fwcli.problems.mixtures.newton import LEAST_DENSITY
from fwcli.problems.mixtures.ratio import Ratio

# Likelihood evaluations that a proof may take: about ten seconds' worth, or this many per row.
PROOF_BUDGET, PROOF_BUDGET_PER_ROW = 1e9, 2000
# The most variables for a dense Newton step; its Hessian costs their square per row.
MOST_DENSE = 4000
# Above this many variables, conjugate gradients are faster where they apply.
FEW_VARIABLES = 400


class Likelihood(LinearLoss):
    """J(μ) = −Σ_i p_i log ∫L_i dμ, for row weights p that sum to one.

    Yu, Henderson and Pasupathy (2024), section 4.7, as a mean over rows. Its influence function
    is h(x) = 1 − Σ_i p_i L_i(x) / ∫L_i dμ.
    """

    domain: Box
    family: Family
    weights: Values
    proof_budget: float | None = None

    def __init__(self, family: Family, weights: Values, domain: Box) -> None:
        self.family, self.weights = family, weights
        self._set_domain(domain)

    def _set_domain(self, domain: Box) -> None:
        self.domain = domain
        self._latest: tuple[Measure, Ratio] | None = None
        if domain.dim not in proof.PIECES:
            self.prove = None  # type: ignore[assignment]

    @property
    def width(self) -> int:
        return len(self.weights)

    @functools.cached_property
    def _constant(self) -> float:
        peaks = self.family.log_peaks()
        return -float(peaks[0] if len(peaks) == 1 else self.weights @ peaks)

    @functools.cached_property
    def _scan(self) -> search.Scan:
        return search.Scan(self.family, self.domain)

    @functools.cached_property
    def _crowd(self) -> crowd.Crowd | None:
        return crowd.Crowd.of(self.family, self.weights, self.domain)

    def features(self, points: Points) -> Array:
        return self.family.ratio(points)

    def _integrate(self, measure: Measure) -> Values:
        density = np.zeros(self.width)
        for rows, chunk in self.family.chunks:
            for block in blocks(len(measure), rows.stop - rows.start):
                density[rows] += measure.weights[block] @ chunk.ratio(measure.atoms[block])
        return density

    def loss(self, mean: Values) -> float:
        if not mean.min() > LEAST_DENSITY:
            return math.inf
        parts = (self.weights[rows] @ np.log(mean[rows]) for rows, _ in self.family.chunks)
        return self._constant - math.fsum(parts)

    def loss_slope(self, mean: Values) -> Values:
        return -self.weights / np.maximum(mean, LEAST_DENSITY)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        scaled = columns * (np.sqrt(self.weights) / mean)
        return scaled @ scaled.T

    def _ratio(self, measure: Measure) -> Ratio:
        """D = 1 − h. The oracle, the update and the proof all ask for the same measure's."""
        if self._latest is None or self._latest[0] is not measure:
            shares = self.weights / np.maximum(self.mean(measure), LEAST_DENSITY)
            self._latest = measure, self._summarise(shares)
        return self._latest[1]

    def _summarise(self, shares: Values) -> Ratio:
        return Ratio(self.family, shares)

    def influence(self, measure: Measure) -> Influence:
        ratio = self._ratio(measure)
        return lambda points: 1 - ratio.value(points)

    def gradient(self, measure: Measure) -> Gradient:
        ratio = self._ratio(measure)

        def evaluate(points: Points) -> tuple[Values, Points]:
            values, slopes = ratio.gradient(points)
            return 1 - values, -slopes

        return evaluate

    def sample(self, count: int, rng: np.random.Generator) -> Likelihood:
        draws = rng.multinomial(count, self.weights / self.weights.sum())
        return Likelihood(self.family.take(draws > 0), draws[draws > 0] / count, self.domain)

    def start(self, rng: np.random.Generator) -> Measure:
        return search.covering(self.family, self.weights, self.domain)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        return search.histogram(self.family, self.weights, self.domain) or self.start(rng)

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        ratio = self._ratio(measure)
        starts = self._scan.starts(ratio, measure, rng)
        if self._crowd is not None:
            return self._crowd.maxima(starts, ratio.coefficients, measure)
        if measure.dim == 2:  # the mesh is coarser here
            starts = np.vstack([starts, some_atoms(measure, 64, rng)])
        return search.maxima(ratio, starts, self.domain)

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        objective = self.objective(measure)
        if not math.isfinite(objective):
            return Certificate(objective, math.inf, "proved")
        ratio = self._ratio(measure)
        usual = max(PROOF_BUDGET, PROOF_BUDGET_PER_ROW * self.width)
        budget = usual if self.proof_budget is None else self.proof_budget
        found = proof.bound(ratio, self.domain, tolerance, budget)
        points = found.peaks
        if math.isfinite(found.upper):
            # The sum's coefficients carry the rounding error of each row's density.
            drift = proof.EPSILON * (self.family.rounding + 2 * len(measure) + 64)
            gap = found.upper * (1 + drift) - 1
            if len(points) and gap > tolerance:
                points = search.maxima(ratio, points, self.domain)[0]
            return Certificate(objective, gap, "proved", points)
        note = (
            f"The proof ran out of its budget of {budget:.3g} likelihood evaluations, so the gap "
            "is searched. Raise problem.proof_budget to prove it."
        )
        points, values = self.search(measure, np.random.default_rng(0))
        gap = max(0.0, -float(values.min()))
        return Certificate(objective, gap, "searched", points, notes=(note,))

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        return self.prove(measure, tolerance) if self.domain.dim in proof.PIECES else None

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """The sliding step on a measure whose new atoms have no weight; None leaves it generic."""
        variables = len(measure) * (1 + measure.dim)
        if variables > FEW_VARIABLES and (many := self._crowd) is not None:
            return many.correct(measure, self.influence(measure), tolerance, spend)
        if variables > MOST_DENSE:
            return None
        return Correction(self, tolerance, spend).apply(measure)
