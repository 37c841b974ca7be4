"""A mixture's J plus further terms: the chance of being seen, or a price on some quantity."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from fwcli.core.arrays import Array, Gradient, Influence, Memory, Points, Values, blockwise
from fwcli.core.expansion import Expansion, Gram, Taylor
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Problem, Restriction
from fwcli.engine.newton.correction import Correction
from fwcli.engine.search.minima import DESCENTS, Cloud, Function, Mesh, Proposal, minima
from fwcli.engine.weights.refit import refit
from fwcli.formulas.bounds.sums import THRESHOLD_DOUBT
from fwcli.problems.mixtures.user.likelihood import UserLikelihood
from fwcli.problems.mixtures.user.peaks import spread

# Points of each kind all over the box, where a term may dip though no likelihood peaks.
SPREAD = 128

Derivatives = tuple[Values, Points, Array]
RATIO = "The gap is searched: delayed entry or a selection makes each likelihood a ratio of means."


class Term(Protocol):
    @property
    def stepped(self) -> bool:
        """Whether its h is flat but for its jumps."""
        ...

    @property
    def thresholds(self) -> list[Values]:
        """By axis, where its h may jump or kink."""
        ...

    def objective(self, measure: Measure) -> float: ...

    def influence(self, measure: Measure) -> Influence: ...

    def restrict(self, atoms: Points) -> Restriction: ...

    def derivatives(self, measure: Measure, points: Points) -> Derivatives:
        """Its h to second order."""
        ...

    def gram(self, measure: Measure) -> Array | None:
        """As in an `Expansion`."""
        ...


@dataclass(frozen=True)
class Sum:
    """Restrictions, each times a sign."""

    parts: Sequence[Restriction]
    sign: float = 1.0

    def value(self, weights: Values) -> float:
        return _total([self.sign * part.value(weights) for part in self.parts])

    def slope(self, weights: Values) -> Values:
        return self.sign * np.sum([part.slope(weights) for part in self.parts], axis=0)

    def curvature(self, weights: Values) -> Array:
        return self.sign * np.sum([part.curvature(weights) for part in self.parts], axis=0)


def _total(terms: Sequence[float]) -> float:
    return sum(terms) if all(map(math.isfinite, terms)) else math.inf


def _dense(found: Expansion, count: int) -> Array:
    gram: Gram | Array = found.gram  # type: ignore[assignment]
    return gram if isinstance(gram, np.ndarray) else gram.blocks(np.arange(count)[None])[0]


@dataclass(frozen=True)
class Selection:
    """Σ p_i log ∫T_i dμ, where T_i is the chance that unit i is seen at all.

    Each unit's likelihood is divided by that chance, since those not seen are not in the table.
    """

    chances: UserLikelihood  # whose J is minus this

    @property
    def stepped(self) -> bool:
        return self.chances.family.units.stepped

    @functools.cached_property
    def thresholds(self) -> list[Values]:
        return self.chances.family.units.thresholds()

    def objective(self, measure: Measure) -> float:
        return -self.chances.objective(measure)

    def influence(self, measure: Measure) -> Influence:
        own = self.chances.influence(measure)
        return lambda points: -own(points)

    def restrict(self, atoms: Points) -> Restriction:
        return Sum([self.chances.restrict(atoms)], -1.0)

    def derivatives(self, measure: Measure, points: Points) -> Derivatives:
        values, slopes, hessians, _ = self.chances._ratio(measure).taylor(points)
        return -values, -slopes, -hessians

    def gram(self, measure: Measure) -> Array | None:
        found = self.chances.expand(measure)
        return None if found is None else -_dense(found, len(measure))


class Adjusted(Problem):
    convex = False
    _threaded = True

    def __init__(self, base: UserLikelihood, terms: Sequence[Term]) -> None:
        self.base, self.terms, self.domain = base, terms, base.domain
        self._parts: list[UserLikelihood | Term] = [base, *terms]
        units = base.family.units
        self._stepped = units.stepped and all(term.stepped for term in terms)
        own = units.thresholds() if units.kinked else [np.empty(0)] * self.domain.dim
        places = zip(own, *(term.thresholds for term in terms), strict=True)
        self._thresholds = [np.unique(np.concatenate(axis)) for axis in places]
        self.smooth = not any(map(len, self._thresholds))

    def objective(self, measure: Measure) -> float:
        return _total([part.objective(measure) for part in self._parts])

    def influence(self, measure: Measure) -> Influence:
        parts = [part.influence(measure) for part in self._parts]
        return lambda points: np.sum([part(points) for part in parts], axis=0)

    def restrict(self, atoms: Points) -> Restriction:
        return Sum([part.restrict(atoms) for part in self._parts])

    def start(self, rng: np.random.Generator) -> Measure:
        return self.base.start(rng)

    def dense_start(self, rng: np.random.Generator) -> Measure:
        return self.base.dense_start(rng)

    def _added(self, own: Taylor, measure: Measure, points: Points) -> Taylor:
        parts = [own[:3], *(term.derivatives(measure, points) for term in self.terms)]
        values, slopes, hessians = (np.sum(arrays, axis=0) for arrays in zip(*parts, strict=True))
        return Taylor(values, slopes, hessians, own.width)

    def _taylor(self, measure: Measure) -> Callable[[Points], Taylor]:
        own, sides = self.base._ratio(measure).taylor, self.domain.upper - self.domain.lower

        def taylor(points: Points) -> Taylor:
            found = self._added(own(points), measure, points)
            return found._replace(width=np.minimum(found.width, sides))

        return taylor

    def gradient(self, measure: Measure) -> Gradient:
        taylor = self._taylor(measure)
        return lambda points: taylor(points)[:2]

    def expand(self, measure: Measure) -> Expansion | None:
        """An atom on a kink or a jump stays there."""
        found = self.base.expand(measure)
        grams = [gram for term in self.terms if (gram := term.gram(measure)) is not None]
        if found is None or len(grams) < len(self.terms):
            return None
        taylor = self._added(found.taylor, measure, measure.atoms)
        width = np.where(self._on_thresholds(measure.atoms), 0.0, taylor.width)
        gram = np.sum([_dense(found, len(measure)), *grams], axis=0)
        return Expansion(self.objective(measure), taylor._replace(width=width), gram)

    def _on_thresholds(self, atoms: Points) -> Array:
        doubts = 2 * THRESHOLD_DOUBT * np.abs(atoms.T) + np.finfo(float).tiny
        axes = zip(self._thresholds, atoms.T - doubts, atoms.T + doubts, strict=True)
        return np.array([t.searchsorted(a) < t.searchsorted(b, "right") for t, a, b in axes]).T

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """Newton's method cannot slide an atom on to a kink, so the weights go there first."""
        if self.smooth:
            return None
        fitted = refit(self, measure, tolerance, spend).pruned()
        if self._stepped or self._on_thresholds(fitted.atoms).all():
            return fitted
        return Correction(self, tolerance, spend).apply(fitted, fitted.atoms[:0])

    def _sides(self, axis: int) -> Values:
        """Each threshold, and the doubles on either side of it."""
        on, low, high = self._thresholds[axis], self.domain.lower[axis], self.domain.upper[axis]
        return np.clip(
            np.concatenate([on, np.nextafter(on, low), np.nextafter(on, high)]), low, high
        )

    @functools.cached_property
    def _line(self) -> Mesh:
        places = [self.base._scan.points[:, 0], spread(self.domain, SPREAD)[:, 0], self._sides(0)]
        return Mesh.product([np.unique(np.concatenate(places))])

    @functools.cached_property
    def _tabulated(self) -> Callable[[Measure], Values]:
        """The base's h on the line. A step function's is a running total, with no table."""
        base, points = self.base, self._line.points
        if (steps := base._scan.steps) is not None:
            return lambda m: 1 - steps.heights(base._ratio(m).coefficients, points[:, 0])
        return lambda measure: base.influence(measure)(points)

    def _proposals(self, measure: Measure, rng: np.random.Generator, hard: bool) -> list[Proposal]:
        if self.domain.dim == 1:
            more = (term.influence(measure)(self._line.points) for term in self.terms)
            return [replace(self._line, values=sum(more, self._tabulated(measure)))]
        own = self.base._scan.proposals(self.base._ratio(measure), measure, rng, hard)
        found = [p if isinstance(p, np.ndarray) else replace(p, values=None) for p in own]
        points = np.vstack([measure.atoms, spread(self.domain, SPREAD, rng)])
        for axis in range(self.domain.dim):  # a term may reward any point on its threshold
            if len(sides := self._sides(axis)):
                moved = np.vstack([np.repeat(measure.atoms, 4, axis=0), points])
                moved[:, axis] = rng.choice(sides, len(moved))
                points = np.vstack([points, moved])
        return [*found, Cloud(points, DESCENTS)]

    def search(
        self, measure: Measure, rng: np.random.Generator, hard: bool = False
    ) -> tuple[Points, Values]:
        value, rows = self.influence(measure), self.base.family.entries
        h = Function(lambda x: blockwise(value, x, rows), self.domain, taylor=self._taylor(measure))
        exactly = np.zeros(self.domain.dim)  # a threshold's neighbours are different points
        if self._stepped:
            h = replace(h, own_descent=lambda x: (x, value(x)), resolution=exactly)
        elif not self.smooth:
            h = replace(h, own_descent=functools.partial(self._descended, h), resolution=exactly)
        return minima(h, *self._proposals(measure, rng, hard))

    def _descended(self, h: Function, starts: Points) -> tuple[Points, Values]:
        """On a line, a start on a threshold is a minimum already, and has no slope to follow."""
        held = starts[on := self._on_thresholds(starts).all(axis=1)]
        if on.all():
            return held, h.value(held)
        points, values = minima(h, starts[~on])
        return np.vstack([held, points]), np.append(h.heights(held), values)

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        points, values = self.search(measure, rng, hard=True)
        gap = max(0.0, -float(values.min()))
        return Certificate(self.objective(measure), gap, "searched", points, notes=(RATIO,))
