"""Deconvolution in many dimensions, where the optimum has nearly an atom per row.

With one σ for all rows, every sum over rows is a product with the matrix K_ji = φ_i(x_j). Steps
that only need a direction (EM, mean shift, conjugate gradients) use K in single precision, which
halves the memory traffic and has a vectorised exponential. J and its slope stay in double.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Influence, Points, Values, blockwise
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.engine.merge import merged
from fwcli.problems.mixtures import newton
from fwcli.problems.mixtures.conjugate import System, centred
from fwcli.problems.mixtures.family import Family
from fwcli.problems.mixtures.gaussian import FEW_DIMENSIONS, Gaussian
from fwcli.problems.mixtures.ratio import Ratio
from fwcli.updates.corrective import INNER_SHARE

# The most entries of K held at once (200 MB in single precision).
MOST_ENTRIES = 50_000_000
# Single precision keeps four digits of an exponent made of terms up to this size.
MOST_SQUARED_RADIUS = 2000.0
# EM steps that settle which atoms merge or die, before Newton's method takes over.
EM_STEPS = 40
NEWTON_STEPS, SHIFT_STEPS = 60, 60
# Atoms this near, in σ, are merged during EM; an ascent this near an atom is left to that atom.
NEAR = 0.15
# A new atom's first weight, as a share of a row's.
SEED_WEIGHT = 0.02
# With a slope above this, EM goes first; Newton then starts with this damping.
ROUGH, FIRST_DAMPING = 2e-2, 1e-2


class Crowd:
    def __init__(self, family: Gaussian, weights: Values, domain: Domain) -> None:
        self.family, self.weights, self.domain = family, weights, domain
        self.centre, self.sigma = weights @ family.y, family.se[0]
        self.y = (family.y - self.centre) / self.sigma
        self.lifted = np.column_stack([np.ones(len(self.y)), self.y])  # (1, y)
        self.terms = np.column_stack([self.lifted, -0.5 * np.square(self.y).sum(axis=1)]).T.copy()

    @classmethod
    def of(cls, family: Family, weights: Values, domain: Domain) -> Crowd | None:
        """None unless the rows share one σ, in many dimensions, and lie close enough together."""
        if not isinstance(family, Gaussian) or len(family.se) > 1 or domain.dim <= FEW_DIMENSIONS:
            return None
        crowd = cls(family, weights, domain)
        compact = -2 * crowd.terms[-1].min() <= MOST_SQUARED_RADIUS
        return crowd if compact and len(family) * domain.dim**2 <= MOST_ENTRIES else None

    @functools.cached_property
    def _pairs(self) -> Array:
        """The upper triangle of (1, y)(1, y)ᵀ for each row."""
        first, second = np.triu_indices(self.lifted.shape[1])
        return self.lifted[:, first] * self.lifted[:, second]

    def _whiten(self, points: Points) -> Points:
        return (points - self.centre) / self.sigma

    def _restore(self, points: Points) -> Points:
        return self.domain.project(self.centre + points * self.sigma)

    def _kernel(self, x: Points, precision: type) -> Array:
        left = np.column_stack([-0.5 * np.square(x).sum(axis=1), x, np.ones(len(x))])
        logs: Array = left.astype(precision) @ self.terms.astype(precision)
        if precision is np.float32:
            np.maximum(logs, -40, out=logs)  # squares of smaller entries are slow subnormals
        return np.exp(logs, out=logs)

    def maxima(
        self, starts: Points, coefficients: Values, measure: Measure
    ) -> tuple[Points, Values]:
        ratio = _CrowdRatio(self.family, coefficients, crowd=self)
        return ratio.ascend(self._climb(starts, coefficients, measure), self.domain)

    def _apart(self, x: Points, measure: Measure) -> Array:
        """Which of the whitened points are not near any atom."""
        atoms = self._whiten(measure.atoms)
        left = np.column_stack([x, np.ones(len(x))]).astype(np.float32)
        right = np.vstack([atoms.T, -0.5 * np.square(atoms).sum(axis=1)]).astype(np.float32)
        closeness = blockwise(lambda block: (block @ right).max(axis=1), left, len(atoms))
        return np.square(x).sum(axis=1) - 2 * closeness > NEAR**2

    def _climb(self, starts: Points, coefficients: Values, measure: Measure) -> Points:
        """Mean shift from the starts, without those that end on an atom that is a start too."""
        weighted = (self.lifted * (coefficients / coefficients.max())[:, None]).astype(np.float32)
        ends, live = [measure.atoms], self._whiten(starts)
        for _ in range(SHIFT_STEPS):
            live = live[self._apart(live, measure)]
            if not len(live):
                break
            sums = blockwise(lambda p: self._kernel(p, np.float32) @ weighted, live, len(self.y))
            shift = sums[:, 1:] / np.maximum(sums[:, :1], 1e-37) - live
            live, resting = live + 1.5 * shift, np.abs(shift).max(axis=1) < 1e-3
            ends.append(self._restore(live[resting]))
            live = live[~resting]
        return np.vstack([*ends, self._restore(live)])

    def correct(
        self, measure: Measure, influence: Influence, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        if len(measure) * len(self.y) > MOST_ENTRIES:
            return None

        def expand(candidate: Measure) -> newton.Local | None:
            spend()
            return self._expand(candidate)

        old = expand(measure.pruned())
        if old is None:
            return None
        shortfall = -float(influence(measure.atoms).min())
        seeds = np.where(measure.weights > 0, measure.weights, SEED_WEIGHT / len(self.y))
        fresh = measure.weights > 0  # a minimum beside an atom is that atom's to slide to
        fresh[~fresh] = self._apart(self._whiten(measure.atoms[~fresh]), old.measure)
        seeded = Measure(measure.atoms[fresh], seeds[fresh])
        if rough := np.abs(old.slope).max() > ROUGH:
            seeded = self._em(seeded, spend)
        if (local := expand(seeded)) is None:
            return None
        # While atoms are still missing, fitting the present ones finely is wasted.
        goal = ROUGH / 10 if rough else max(0.3 * tolerance / INNER_SHARE, 1e-5 * shortfall)
        local = newton.polish(local, expand, self.domain, goal, NEWTON_STEPS, FIRST_DAMPING)
        return local.measure if local.height <= old.height + 1e-13 else None

    def _em(self, measure: Measure, spend: Callable[[], None]) -> Measure:
        """Over-relaxed EM on weights and positions."""
        lifted = self.lifted.astype(np.float32)
        for step in range(EM_STEPS):
            spend()
            x = self._whiten(measure.atoms)
            kernel = self._kernel(x, np.float32)
            share = self.weights / (measure.weights.astype(np.float32) @ kernel)
            sums = (kernel @ (lifted * share.astype(np.float32)[:, None])).astype(float)
            pace = 1.0 if step < 2 else 1.8
            x += pace * (sums[:, 1:] / sums[:, :1] - x)
            mass = measure.weights * sums[:, 0] ** pace
            alive = (mass > 1e-3 * self.weights.min()) | (sums[:, 0] >= 1)
            measure = Measure(self._restore(x[alive]), mass[alive])
            if step % 8 == 7:
                measure = merged(measure, NEAR * self.sigma)
        return measure

    def _expand(self, measure: Measure) -> newton.Local | None:
        x, mass = self._whiten(measure.atoms), measure.weights
        exact = self._kernel(x, np.float64)
        density = mass @ exact
        if not density.min() > 1e-15:  # beyond what the single-precision K resolves
            return None
        share = self.weights / density
        sums = exact @ (self.lifted * share[:, None])
        slope = np.column_stack([1 - sums[:, 0], sums[:, :1] * x - sums[:, 1:]])
        system = functools.cache(
            lambda: System(exact, x, mass, self.weights, density, self.lifted, self._pairs)
        )
        return newton.Local(
            measure,
            -float(self.weights @ np.log(density)),
            slope.T,
            self.sigma,
            lambda free, damping: system().solve(slope, free.T, damping).T,
        )


@dataclass(frozen=True, kw_only=True)
class _CrowdRatio(Ratio):
    crowd: Crowd

    def second_order(self, points: Points) -> tuple[Values, Points, Array, Points]:
        crowd, x = self.crowd, self.crowd._whiten(points)
        weighted = crowd._pairs * self.coefficients[:, None]
        sums = blockwise(lambda p: crowd._kernel(p, np.float64) @ weighted, x, len(crowd.y))
        moments = centred(sums, x, x)
        value, sigma = moments[:, 0, 0], crowd.sigma
        bend = moments[:, 1:, 1:] - value[:, None, None] * np.eye(len(sigma))
        width = np.tile(sigma, (len(x), 1))
        return value, moments[:, 0, 1:] / sigma, bend / np.outer(sigma, sigma), width
