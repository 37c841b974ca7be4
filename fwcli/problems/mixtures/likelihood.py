"""The negative log-likelihood of a mixing distribution, for any family."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Memory, Points, Values, blocks
from fwcli.core.domain import Box, widths
from fwcli.core.expansion import Expansion, Gram, Taylor
from fwcli.core.linear import LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.core.rounding import EPSILON
from fwcli.engine.proof.prover import Bound
from fwcli.engine.proof.terms import Piecewise
from fwcli.engine.rows import gram, proof, search, starts
from fwcli.engine.rows.confined import confined
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.gram import LEAST_DENSITY
from fwcli.engine.rows.kernel import KernelSums
from fwcli.engine.rows.ratio import Ratio
from fwcli.engine.rows.tiling import MOST_ROWS
from fwcli.engine.search.minima import Function, minima

# Likelihood evaluations that a proof may take: about ten seconds' worth, or this many per row.
PROOF_BUDGET, PROOF_BUDGET_PER_ROW = 1e9, 2000
# Each further dimension multiplies a proof's work by some hundreds.
PROVED_DIMENSIONS = 2
# Below this many rows, fewer rows or a shorter sum for D save less than they cost to form.
LEAST_SUMMARISED = 1000
# Compressed rows are worth a stage of their own if they are at most this share of the rows, and
# interpolated ones if this.
MOST_KEPT_SHARE, MOST_INTERPOLATED_SHARE = 0.6, 0.4

_LIMITS = {
    "time": "The proof ran out of time, so the gap is searched. Raise stop.seconds to prove it.",
    "budget": "The proof ran out of its budget of {:.3g} likelihood evaluations, so the gap is "
    "searched. Raise problem.proof_budget to prove it.",
    "cells": "The proof needed more cells than it may make, so the gap is searched. A larger "
    "stop.gap or narrower bounds need fewer.",
}


class Likelihood(LinearLoss):
    """J(μ) = −Σ_i p_i log ∫L_i dμ, for row weights p that sum to one.

    Yu, Henderson and Pasupathy (2024), section 4.7, as a mean over rows. Its influence function
    is h(x) = 1 − Σ_i p_i L_i(x) / ∫L_i dμ.
    """

    domain: Box
    proof_budget: float | None = None
    _threaded = True
    _pooled: tuple[Family, Values]
    _compressed: Likelihood | None = None
    _interpolated = False  # if so, a dip missed here would cost passes over all rows

    def __init__(self, family: Family, weights: Values, domain: Box) -> None:
        self._pooled = family, weights
        self._set_domain(domain)

    def _set_domain(self, domain: Box) -> None:
        self.domain = domain
        self._latest: tuple[Measure, Ratio] | None = None
        self._searched: tuple[Measure, Points, Values] | None = None
        self._height: tuple[Values, float] | None = None
        if domain.dim > PROVED_DIMENSIONS:
            self.prove = None  # type: ignore[assignment]

    @functools.cached_property
    def family(self) -> Family:
        return confined(self._pooled[0], self.domain)

    @property
    def weights(self) -> Values:
        return self._pooled[1]

    @property
    def width(self) -> int:
        return len(self.weights)

    @property
    def _guide(self) -> Likelihood:
        """The rows from which starts, and the Hessian of the loss, are taken."""
        return self._compressed or self

    def coarse(self) -> Likelihood | None:
        return self._compressed

    @functools.cached_property
    def _constant(self) -> float:
        peaks = self.family.log_peaks()
        return -float(peaks[0] if len(peaks) == 1 else (self.weights * peaks).sum())

    @functools.cached_property
    def _scan(self) -> search.Scan:
        return search.Scan(self.family, self.domain)

    @functools.cached_property
    def _kernel_sums(self) -> KernelSums | None:
        return KernelSums.of(self.family, self.weights, self.domain)

    def features(self, points: Points) -> Array:
        return self.family.ratio(points)

    def _integrate(self, measure: Measure) -> Values:
        return gram.density(self.family, self.weights, measure)

    def objective(self, measure: Measure) -> float:
        mean = self.mean(measure)
        if self._height is None or self._height[0] is not mean:  # it is asked for many times
            self._height = mean, self.loss(mean)
        return self._height[1]

    def loss(self, mean: Values) -> float:
        if not mean.min() > LEAST_DENSITY:
            return math.inf
        runs = blocks(len(mean), 1, 4 * MOST_ROWS)
        return self._constant - math.fsum((np.log(mean[r]) * self.weights[r]).sum() for r in runs)

    def loss_slope(self, mean: Values) -> Values:
        return -self.weights / np.maximum(mean, LEAST_DENSITY)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        scaled = columns * (np.sqrt(np.abs(self.weights)) / mean)
        negative = scaled[:, self.weights < 0]  # only an interpolation has any
        return scaled @ scaled.T - 2 * (negative @ negative.T)

    def _ratio(self, measure: Measure) -> Ratio:
        """D = 1 − h. The oracle, the update and the proof all ask for the same measure's."""
        if self._latest is None or self._latest[0] is not measure:
            shares = np.maximum(self.mean(measure), LEAST_DENSITY)
            self._latest = measure, self._summarise(np.divide(self.weights, shares, out=shares))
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

    def expand(self, measure: Measure) -> Expansion | None:
        if (found := self._guide._expanded(measure)) is None:
            return None
        densities, taylor, hessian = found
        measure.integral(self._guide, lambda _: densities)
        if not math.isfinite(height := self.objective(measure)):
            return None
        if self._guide is not self:
            taylor = self._ratio(measure).taylor(measure.atoms)
        width = np.minimum(taylor.width, widths(self.domain))
        return Expansion(height, taylor._replace(width=width), hessian)

    def _expanded(self, measure: Measure) -> tuple[Values, Taylor, Array | Gram] | None:
        found = self._kernel_sums and self._kernel_sums.expanded(measure)
        return found or gram.expanded(self.family, self.weights, measure)

    def sample(self, count: int, rng: np.random.Generator) -> Likelihood:
        draws = rng.multinomial(count, self.weights / self.weights.sum())
        return self._like(self._pooled[0].take(draws > 0), draws[draws > 0] / count)

    def _like(self, family: Family, weights: Values) -> Likelihood:
        return Likelihood(family, weights, self.domain)

    def start(self, rng: np.random.Generator) -> Measure:
        return starts.covering(self.family, np.abs(self.weights), self.domain)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        if self._kernel_sums is not None:
            return self._kernel_sums.start(rng)
        return starts.gathered(self.family, self.weights, self.domain) or self.start(rng)

    def search(self, measure: Measure, rng: np.random.Generator) -> tuple[Points, Values]:
        ratio = self._ratio(measure)
        short = self._interpolated or len(ratio.family) <= 2 * self._guide.width
        scanned = self if short else self._guide
        proposals = self._guide._scan.proposals(scanned._ratio(measure), measure, rng)
        if not short:  # a step on all rows is dear, so the guide's minima are the starts
            proposals = [minima(scanned._searchable(measure), *proposals)[0]]
        found = minima(self._searchable(measure), *proposals)
        self._searched = measure, *found
        return found

    def _searchable(self, measure: Measure) -> Function:
        h = search.searchable(ratio := self._ratio(measure), self.domain)
        return (
            h
            if self._kernel_sums is None
            else self._kernel_sums.searchable(h, ratio.coefficients, measure)
        )

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        objective = self.objective(measure)
        if not math.isfinite(objective):
            return Certificate(objective, math.inf, "proved")
        found = self._bound(measure, tolerance, budget := self._budget)
        if found.limit is None:
            gap, points = self._gap(found, measure), found.peaks
            if len(points) and gap > tolerance:
                points = minima(self._searchable(measure), points)[0]
            return Certificate(objective, gap, "proved", points)
        if self._searched is None or self._searched[0] is not measure:
            self.search(measure, np.random.default_rng(0))
        assert self._searched is not None
        points = np.vstack([self._searched[1], found.peaks])
        gap = max(0.0, -float(self.influence(measure)(points).min()))
        note = _LIMITS[found.limit].format(budget)
        return Certificate(objective, gap, "searched", points, notes=(note,))

    @property
    def _budget(self) -> float:
        usual = max(PROOF_BUDGET, PROOF_BUDGET_PER_ROW * self.width)
        return usual if self.proof_budget is None else self.proof_budget

    def _gap(self, found: Bound, measure: Measure) -> float:
        """The sum's coefficients carry the rounding error of each row's density."""
        rounding = max(block.family.rounding for block in self.family.blocks)
        return found.upper * (1 + EPSILON * (rounding + 2 * len(measure) + 64)) - 1

    def _bound(self, measure: Measure, tolerance: float, budget: float, *more: Piecewise) -> Bound:
        """On D plus any further terms."""
        return proof.bound(self._ratio(measure), self.domain, tolerance, budget, *more)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        return None if self.prove is None else self.prove(measure, tolerance)


def compressed(family: Family, weights: Values) -> tuple[Family, Values] | None:
    """Far fewer rows that pose nearly the same problem, if there are such."""
    fewer = family.compressed(weights) if len(family) >= LEAST_SUMMARISED else None
    return fewer if fewer and len(fewer[0]) <= MOST_KEPT_SHARE * len(family) else None


def interpolated(family: Family, weights: Values) -> tuple[Family, Values] | None:
    """More than those, with signed weights, which mostly pose it to ten digits."""
    fewer, signed, _ = family.summarised(weights)
    return (fewer, signed) if len(fewer) <= MOST_INTERPOLATED_SHARE * len(family) else None


Shortening = Callable[[Family, Values], tuple[Family, Values] | None]


class PooledLikelihood(Likelihood):
    """The same on rows as `Family.pooled` leaves them, which may be compressed and summarised."""

    def _shortened(self, shorten: Shortening) -> Likelihood | None:
        return None if (fewer := shorten(*self._pooled)) is None else self._like(*fewer)

    @functools.cached_property
    def _compressed(self) -> Likelihood | None:  # type: ignore[override]
        return self._shortened(compressed)

    def coarse(self) -> Likelihood | None:
        """Rows of one width on a line compress to ten digits. Others get a stage more."""
        if self._compressed is None or self._pooled[0].scales.size == 1:
            return self._compressed
        if (finer := self._shortened(interpolated)) is None:
            return self._compressed
        finer._compressed, finer._interpolated = self._compressed, True
        return finer

    def _summarise(self, shares: Values) -> Ratio:
        if len(shares) < LEAST_SUMMARISED:
            return Ratio(self.family, shares)
        return Ratio(*self.family.summarised(shares))
