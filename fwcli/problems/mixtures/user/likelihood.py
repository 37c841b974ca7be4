"""The mixture likelihood of a user's family: its starts, its searches and its closing word."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fwcli.core import clock
from fwcli.core.arrays import Memory, Points, Values
from fwcli.core.domain import widths
from fwcli.core.expansion import Expansion, Taylor
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate
from fwcli.engine.newton.correction import Correction
from fwcli.engine.proof import prover
from fwcli.engine.proof.terms import Piecewise
from fwcli.engine.rows import starts
from fwcli.engine.rows.family import Family
from fwcli.engine.rows.search import GAP_SHARE, MOST_STARTS
from fwcli.engine.search.descent import SAME_MINIMUM
from fwcli.engine.search.minima import Function, Minima, minima
from fwcli.engine.search.trust import on_kinks, trust_region
from fwcli.engine.weights.refit import refit
from fwcli.problems.mixtures.likelihood import PROVED_DIMENSIONS, Likelihood
from fwcli.problems.mixtures.user import proof
from fwcli.problems.mixtures.user.family import UserFamily
from fwcli.problems.mixtures.user.search import Survey
from fwcli.problems.mixtures.user.units import Units

# The dense start leaves no unit's likelihood further below its peak than this, per coordinate.
START_DEPTH = 1.0
# A bound this far above all that a search finds, and above the tolerance, says too little.
LOOSE = 1e-6
# Ascents on differenced slopes stop so many times sooner, at about 1e-11, not to chase errors.
DIFFERENCED_UNIT = 1e3
# Rounds of the closing search after its first. Each is as large as an iteration's search.
ROUNDS = 4


class UserLikelihood(Likelihood):
    family: UserFamily

    @property
    def _units(self) -> Units:
        return self.family.units

    def _like(self, family: Family, weights: Values) -> Likelihood:
        made = UserLikelihood(family, weights, self.domain)
        made._withdraw(self._units)
        return made

    def _withdraw(self, units: Units) -> None:
        if units.unproved:
            self.prove = None  # type: ignore[assignment]

    @functools.cached_property
    def _scan(self) -> Survey:
        return Survey(self.family)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        depth = START_DEPTH * self.domain.dim
        return starts.covering(self.family, self.weights, self.domain, depth)

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """Newton's method cannot slide an atom on to a kink, so the weights go there first.

        Where the likelihood is flat but for its jumps, atoms only move clear of these.
        """
        if not (self._units.kinked or self._units.stepped):
            return None
        fitted = refit(self, measure, tolerance, spend).pruned()
        if self._units.stepped:
            return Measure(self._scan.centred(fitted.atoms), fitted.weights).tidied()
        return Correction(self, tolerance, spend).apply(fitted, fitted.atoms[:0])

    def expand(self, measure: Measure) -> Expansion | None:
        """An atom on a kink or a jump stays there."""
        if (found := super().expand(measure)) is None or not self._units.kinked:
            return found
        width = np.where(on_kinks(measure.atoms, self._scan.thresholds), 0.0, found.taylor.width)
        return replace(found, taylor=found.taylor._replace(width=width))

    def _searchable(self, measure: Measure) -> Function:
        h = Function(self.influence(measure), self.domain, taylor=self._ratio(measure).taylor)
        if self._units.stepped:  # a threshold and its neighbouring doubles are different points
            return replace(
                h, own_descent=lambda x: (x, h.value(x)), resolution=np.zeros(self.domain.dim)
            )
        unit = DIFFERENCED_UNIT if self._units.differenced or self._units.dear else 1.0
        if self.domain.dim == 1:
            return replace(h, unit=unit)
        ratio, sides = self._ratio(measure), widths(self.domain)

        def taylor(points: Points) -> Taylor:
            found = ratio.log_taylor(points)
            return found._replace(width=np.minimum(found.width, sides))

        def ascent(starts: Points) -> Minima:
            points, logs = trust_region(
                taylor, starts, self.domain, self._scan.thresholds, unit, GAP_SHARE
            )
            return points, -np.expm1(-logs)

        return replace(
            h, own_descent=ascent, resolution=SAME_MINIMUM * self.family.scales.min(axis=0)
        )

    def _bound(
        self, measure: Measure, tolerance: float, budget: float, *more: Piecewise
    ) -> prover.Bound:
        shares = self._ratio(measure).coefficients
        found = proof.bound(self.family, shares, measure, tolerance, budget, *more)
        self._pole = found.pole
        return found

    def prove(self, measure: Measure, tolerance: float) -> Certificate:
        self._pole = None
        found = super().prove(measure, tolerance)
        if not math.isfinite(found.objective) or (
            found.kind == "proved" and found.gap <= max(tolerance, LOOSE)
        ):
            return found
        if found.kind == "proved" and found.points is not None:
            seen = -float(self.influence(measure)(np.vstack([found.points, measure.atoms])).min())
            if found.gap <= 2 * seen + LOOSE:
                return found
        searched = self._searched_hard(measure, np.random.default_rng(0), found.points)
        if found.kind == "proved" and found.gap <= 2 * searched.gap + LOOSE:
            return replace(found, points=searched.points)
        return replace(searched, notes=found.notes or (self._why_not(found.gap),))

    def _why_not(self, gap: float) -> str:
        if self._pole is not None:
            place = self._units.describe(self._pole)
            return (
                f"The gap is searched: the formula has no bound near {place}, as at a pole or "
                "a 0/0. Ranges that avoid such points allow a proof."
            )
        return (
            f"The gap is searched: the proof bounds it only by {gap:.2g}, since the formula "
            "cancels to few digits, or jumps at thresholds that rounding cannot tell apart."
        )

    def _searched_hard(
        self,
        measure: Measure,
        rng: np.random.Generator,
        more: Points | None = None,
        enough: float = math.inf,
    ) -> Certificate:
        """Rounds of searches around all maxima found so far, until the gap exceeds `enough`."""
        guide = self._guide
        assert isinstance(guide, UserLikelihood)
        scan, ratio, h = guide._scan, guide._ratio(measure), guide._searchable(measure)
        found = scan.proposals(ratio, measure, rng, thorough=True)
        found += scan.proposals(ratio, measure, rng) if scan.axes else []
        points, depths = minima(h, *found, measure.atoms[:0] if more is None else more)
        for _ in range(ROUNDS):
            if clock.expired() or (guide is self and -depths[0] > enough):
                break
            points, depths = minima(h, *scan.around(ratio, points[:MOST_STARTS], rng))
        if guide is not self:
            points, depths = minima(self._searchable(measure), points)
        gap = max(0.0, -float(depths[0]))
        return Certificate(self.objective(measure), gap, "searched", points)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate | None:
        if self.prove is not None:
            return self.prove(measure, tolerance)
        reason = (
            self._units.unproved
            or f"proofs reach {PROVED_DIMENSIONS} coordinates, and there are {self.domain.dim}"
        )
        return replace(
            self._searched_hard(measure, rng, enough=tolerance or math.inf),
            notes=(f"The gap is searched: {reason}.",),
        )
