"""One vehicle, placed at random so that its response time has a chosen distribution."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from fwcli.core.arrays import (
    Array,
    Gradient,
    Influence,
    Points,
    Values,
    blocks,
    blockwise,
    squared_distances,
)
from fwcli.core.errors import require
from fwcli.core.measure import Measure
from fwcli.core.problem import Columns, Problem, Restriction
from fwcli.core.settings import Sources
from fwcli.core.view import Layer, View
from fwcli.problems.response.incidents import Incidents, IncidentSettings

# Points on the drawn curves: more than a page can show.
CURVE_POINTS = 2000


class Profile:
    """A distribution function F* that is linear between knots, with any jump at the first."""

    def __init__(self, times: Values, shares: Values) -> None:
        self.times, self.shares = times, shares
        low, high, lengths = shares[:-1], shares[1:], np.diff(times)
        self.areas = np.append(0, np.cumsum(lengths * (low + high) / 2))
        self.mean = times[-1] - self.areas[-1]
        # ½ E|T − T′| = ∫F(1 − F)
        self.half_spread = self.areas[-1] - lengths @ (low**2 + low * high + high**2) / 3

    def cdf(self, times: Array) -> Array:
        return np.interp(times, self.times, self.shares, left=0)

    def distance(self, times: Array) -> Array:
        """E|t − T| = 2∫₋∞ᵗ F + E T − t."""
        later = np.maximum(times, self.times[0])
        knot = np.searchsorted(self.times, later, side="right") - 1
        rest = (later - self.times[knot]) * (self.shares[knot] + self.cdf(later)) / 2
        return 2 * (self.areas[knot] + rest) + self.mean - times


class _Times:
    """A distribution on finitely many times."""

    def __init__(self, times: Array, masses: Array, order: Array | None = None) -> None:
        order = np.argsort(times, axis=None) if order is None else order
        self.times, masses = times.ravel()[order], masses.ravel()[order]
        self.below = np.append(0, np.cumsum(masses))
        self.areas = np.append(0, np.cumsum(self.below[1:-1] * np.diff(self.times)))
        self.mean = self.times[-1] - self.areas[-1]

    def cdf(self, times: Array) -> Array:
        """Half-way up at a jump, which makes ∇h at an atom the derivative of J in its place."""
        left, right = self.times.searchsorted(times), self.times.searchsorted(times, "right")
        return (self.below[left] + self.below[right]) / 2

    def distance(self, times: Array) -> Array:
        area = np.interp(times, self.times, self.areas) + np.maximum(times - self.times[-1], 0)
        return 2 * area + self.mean - times


class ResponseProfile(Problem):
    """J(μ) = ∫ (F_μ − F*)² dt, where F_μ is the distribution of T = ‖X − Y‖ / speed.

    Yu, Henderson and Pasupathy (2024), section 4.2(b). It is computed exactly, as
    E|T − T*| − ½E|T − T′| − ½E|T* − T*′|.
    """

    def __init__(self, incidents: Incidents, target: Profile, speed: float = 1.0) -> None:
        self.incidents, self.target, self.speed = incidents, target, speed
        self.domain, self.gap_unit = incidents.domain, float(target.times[-1])

    def times(self, points: Points) -> Array:
        return np.sqrt(squared_distances(points, self.incidents.points)) / self.speed

    def _law(self, measure: Measure) -> _Times:
        return _Times(self.times(measure.atoms), np.outer(measure.weights, self.incidents.shares))

    def objective(self, measure: Measure) -> float:
        return self.restrict(measure.atoms).value(measure.weights)

    def influence(self, measure: Measure) -> Influence:
        law = self._law(measure)

        def potential(block: Points) -> Values:
            times = self.times(block)
            return (self.target.distance(times) - law.distance(times)) @ self.incidents.shares

        level = measure.expect(potential)
        return lambda points: blockwise(potential, points, len(self.incidents)) - level

    def gradient(self, measure: Measure) -> Gradient:
        law, influence = self._law(measure), self.influence(measure)

        def slopes(block: Points) -> Points:
            times = self.times(block)
            rate = 2 * (self.target.cdf(times) - law.cdf(times)) * self.incidents.shares
            pull = rate / np.where(times > 0, times, np.inf) / self.speed**2
            return np.einsum("mn,mnd->md", pull, block[:, None] - self.incidents.points)

        width = self.incidents.points.size
        return lambda points: (influence(points), blockwise(slopes, points, width))

    def restrict(self, atoms: Points) -> Restriction:
        return _Quadratic(self, atoms)

    def tables(self, measure: Measure) -> dict[str, Columns]:
        return self.incidents.tables()

    def views(self, measure: Measure) -> list[View]:
        law = self._law(measure)
        times = np.linspace(0, 1.1 * max(law.times[-1], self.target.times[-1]), CURVE_POINTS)
        layers = [
            Layer("line", times, law.cdf(times), label="achieved"),
            Layer("line", times, self.target.cdf(times), label="target"),
        ]
        return [
            View("profile", "Response profile", "time", "share of incidents reached", layers),
            self.incidents.map(measure, "vehicle"),
        ]


class _Quadratic:
    """J on fixed atoms, whose response times are sorted once."""

    def __init__(self, problem: ResponseProfile, atoms: Points) -> None:
        self.target, self.shares = problem.target, problem.incidents.shares
        self.times = problem.times(atoms)
        self.order = np.argsort(self.times, axis=None)
        self.to_target = self.target.distance(self.times) @ self.shares
        self.hessian: Array | None = None

    def _to_own(self, weights: Values) -> Values:
        law = _Times(self.times, np.outer(weights, self.shares), self.order)
        return law.distance(self.times) @ self.shares

    def value(self, weights: Values) -> float:
        terms = self.to_target - self._to_own(weights) / 2
        return float(weights @ terms - self.target.half_spread)

    def slope(self, weights: Values) -> Values:
        return self.to_target - self._to_own(weights)

    def curvature(self, weights: Values) -> Array:
        """2∫F_j F_l dt, with F_j the distribution of the time from atom j."""
        if self.hessian is None:
            count = len(self.times)
            atom, incident = np.divmod(self.order, len(self.shares))
            ordered = self.times.ravel()[self.order]
            roots = np.sqrt(2 * np.diff(ordered, append=ordered[-1]))
            self.hessian, reached = np.zeros((count, count)), np.zeros(count)
            for block in blocks(len(ordered), count):
                jumps = np.zeros((block.stop - block.start, count))
                jumps[np.arange(len(jumps)), atom[block]] = self.shares[incident[block]]
                curves = reached + np.cumsum(jumps, axis=0)
                reached, scaled = curves[-1], curves * roots[block, None]
                self.hessian += scaled.T @ scaled
        return self.hessian


@dataclass(frozen=True)
class ResponseProfileSettings(IncidentSettings):
    """With no table, the paper's example: every incident in the middle of [0, 1]."""

    problem = ResponseProfile

    speed: float = 1.0
    # The target: `shares` of the incidents are reached within `times`, linearly in between.
    times: list[float] = field(default_factory=lambda: [0.0, 0.5])
    shares: list[float] = field(default_factory=lambda: [0.0, 1.0])

    def build(self, sources: Sources) -> ResponseProfile:
        self.require_positive("speed")
        times, shares = np.array(self.times), np.array(self.shares)
        require(
            len(times) and times[0] >= 0 and times[-1] < np.inf and (np.diff(times) > 0).all(),
            f"problem.times is {self.times}. Give increasing times, none of them negative.",
        )
        require(
            len(shares) == len(times)
            and shares[-1] == 1
            and (np.diff(shares, prepend=0) >= 0).all(),
            f"problem.shares is {self.shares}. Give one for each of problem.times, rising to 1.",
        )
        incidents = self.given(sources)
        if incidents is None:
            box = self.region(np.array([[0.0], [1.0]]))
            incidents = Incidents.pooled((box.lower + box.upper)[None] / 2, box)
        return ResponseProfile(incidents, Profile(times, shares), self.speed)
