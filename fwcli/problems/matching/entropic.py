"""Gaussian deconvolution as entropic optimal transport to the observations."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Points, Values, blocks
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import START_ATOMS, Certificate, Columns, Problem, Restriction
from fwcli.core.rounding import EPSILON
from fwcli.core.settings import Sources
from fwcli.core.view import View
from fwcli.engine.newton.correction import Correction
from fwcli.engine.rows import proof
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.weights.refit import refit
from fwcli.problems.matching.sample import Sample, SampleSettings, log_kernel
from fwcli.problems.matching.sinkhorn import potentials, soft_assign, transform
from fwcli.problems.mixtures.deconv import Deconvolution
from fwcli.problems.mixtures.gaussian import Gaussian
from fwcli.problems.mixtures.likelihood import PROOF_BUDGET, PROVED_DIMENSIONS

# Keeps the Hessian in the weights finite when no mass passes between two clusters.
LEAST_COUPLING = 1e-12
# Lighter atoms move no potential, and their share of a row would underflow.
LEAST_WEIGHT = 1e-30
# The proof's coefficients are scaled to stay below e to this power.
MOST_EXPONENT = 300.0


class EntropicDeconvolution(Problem):
    """J(μ) = min over couplings π of μ and the data ν of ½∫‖x − y‖² dπ + σ² KL(π ‖ μ⊗ν).

    Kent, Blanchet, Li and Glynn, section 4.1. With v the data's optimal potential,
    h(x) = −σ² log ∫exp((v(y) − ½‖x − y‖²)/σ²) dν(y), up to a constant.
    """

    def __init__(self, data: Sample, sigma: float) -> None:
        self.data, self.sigma, self.domain = data, sigma, data.domain
        self.gap_unit = sigma**2
        self._centre = data.weights @ data.points
        self._rows = (data.points - self._centre) / sigma
        self._last: tuple[Measure, float, Values] | None = None
        if self.domain.dim > PROVED_DIMENSIONS:
            self.prove = None  # type: ignore[assignment,method-assign]

    def objective(self, measure: Measure) -> float:
        level, potential = self._solved(measure)
        return self.sigma**2 * float(level + self.data.weights @ potential)

    def influence(self, measure: Measure) -> Influence:
        gradient = self.gradient(measure)
        return lambda points: gradient(points)[0]

    def gradient(self, measure: Measure) -> Gradient:
        level, potential = self._solved(measure)
        offsets = potential + np.log(self.data.weights)

        def evaluate(points: Points) -> tuple[Values, Points]:
            scaled = (points - self._centre) / self.sigma
            values = np.full(len(points), -level)
            for block in blocks(len(points), len(offsets)):
                totals, shares = soft_assign(log_kernel(scaled[block], self._rows) + offsets)
                values[block] -= totals
                scaled[block] -= shares @ self._rows
            return self.sigma**2 * values, self.sigma * scaled

        return evaluate

    def restrict(self, atoms: Points) -> Restriction:
        return _FixedAtoms(self, self._cost(atoms))

    def correct(self, measure: Measure, tolerance: float, spend: Callable[[], None]) -> Measure:
        """The sliding step, taken on the likelihood.

        On any atoms both have the same best weights, and there J is σ² times the negative
        log-likelihood. Away from them J has near-kinks in the weights, and the likelihood none.
        """
        likelihood, tolerance = self._likelihood, tolerance / self.sigma**2
        if not math.isfinite(likelihood.objective(measure.pruned())):
            measure = measure.mix(likelihood.start(np.random.default_rng(0)), 0.5)
        entering = measure.atoms[measure.weights == 0]
        slid = Correction(likelihood, tolerance, spend).apply(measure.pruned(), entering) or measure
        fitted = refit(likelihood, slid, tolerance, spend).pruned()
        # One EM step gives each isolated cluster its exact mass; h is wild in any error there.
        ratios = 1 - likelihood.influence(fitted)(fitted.atoms)
        return Measure(fitted.atoms, fitted.weights * ratios)

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        """exp(−h/σ²) is a positive sum of Gaussians, which the mixtures' proof bounds."""
        level, potential = self._solved(measure)
        objective, exponents = self.objective(measure), potential + level
        shift = max(0.0, float(exponents.max()) - MOST_EXPONENT)
        rows = Gaussian(self.data.points, np.full((1, measure.dim), self.sigma))
        ratio = Ratio(rows, self.data.weights * np.exp(exponents - shift))
        found = proof.bound(ratio, self.domain, tolerance / self.sigma**2, PROOF_BUDGET)
        rounding = EPSILON * (np.abs(exponents).max() + 64)
        gap = self.sigma**2 * (math.log(found.upper) + shift + rounding)
        return Certificate(objective, gap, "proved", found.peaks)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        return self._likelihood.dense_start(rng)

    def carry(self, measure: Measure, moved: Measure) -> None:
        """Start the moved measure's Sinkhorn iteration from this one's potential.

        The guess is stored on the measure, where a checkpoint saves it, so a resumed run has it.
        """
        potential = self._solved(measure)[1]
        moved.integral(self, lambda _: potential)

    def candidates(self, measure: Measure) -> Points:
        return self.data.some_rows()

    def start(self, rng: np.random.Generator) -> Measure:
        return Measure(self.scatter(START_ATOMS, rng))

    def scatter(self, count: int, rng: np.random.Generator) -> Points:
        return self.data.scatter(count, self.sigma, rng)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.data.tables()

    def views(self, measure: Measure) -> list[View]:
        return [self.data.view("transport", "The deconvolved measure and the data", measure)]

    @functools.cached_property
    def _likelihood(self) -> Deconvolution:
        bounds = np.column_stack([self.domain.lower, self.domain.upper])
        data = self.data
        return Deconvolution(data.points, self.sigma, weights=data.weights, bounds=bounds)

    def _cost(self, atoms: Points) -> Array:
        return -log_kernel((atoms - self._centre) / self.sigma, self._rows)

    def _solved(self, measure: Measure) -> tuple[float, Values]:
        if self._last is None or self._last[0] is not measure:
            cost, guess = self._cost(measure.atoms), measure.known_integral(self)
            self._last = (measure, *_solve(cost, measure.weights, self.data.weights, guess))
        return self._last[1:]


def _solve(
    cost: Array, weights: Values, masses: Values, guess: Values | None = None
) -> tuple[float, Values]:
    """The mean of the atoms' potential, and the data's potential, in units of σ²."""
    held = weights > LEAST_WEIGHT
    cost, weights = cost[held], weights[held]
    if guess is None:  # at optimal weights the atoms' potential is constant
        guess = transform(cost.T, weights, np.zeros(len(weights)))
    u, v = potentials(cost, weights, masses, guess)
    return float(weights @ u), v


class _FixedAtoms:
    """J in the weights. Its gradient is the atoms' potential u."""

    def __init__(self, problem: EntropicDeconvolution, cost: Array) -> None:
        self.cost, self.masses, self.variance = cost, problem.data.weights, problem.sigma**2
        self.last: tuple[Values, float, Values] | None = None

    def value(self, weights: Values) -> float:
        level, potential = self._solved(weights)
        return self.variance * float(level + self.masses @ potential)

    def slope(self, weights: Values) -> Values:
        return self.variance * transform(self.cost, self.masses, self._solved(weights)[1])

    def curvature(self, weights: Values) -> Array:
        """du/dw = (I − G·diag(w))⁻¹G, for G the covariance of the rows of dπ/d(μ⊗ν) under ν."""
        _, shares = soft_assign(self._solved(weights)[1] + np.log(self.masses) - self.cost)
        centred = (shares - self.masses) / np.sqrt(self.masses)
        gram = centred @ centred.T
        system = (1 + LEAST_COUPLING) * np.eye(len(weights)) - gram * weights
        hessian = np.linalg.solve(system, gram)
        return self.variance * (hessian + hessian.T) / 2

    def _solved(self, weights: Values) -> tuple[float, Values]:
        if self.last is None or not np.array_equal(self.last[0], weights):
            self.last = (weights.copy(), *_solve(self.cost, weights, self.masses))
        return self.last[1:]


@dataclass(frozen=True)
class EntropicSettings(SampleSettings):
    problem = EntropicDeconvolution

    n: int = 50
    sigma: float = 1.0

    def build(self, sources: Sources) -> EntropicDeconvolution:
        require(
            0 < self.sigma < math.inf,
            f"problem.sigma is {self.sigma}. Give the noise's standard deviation, above zero.",
        )
        return EntropicDeconvolution(self.sample(sources, self.sigma), self.sigma)
