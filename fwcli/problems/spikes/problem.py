"""J = ½ Σ w·(y − Σ aⱼ·kernel(θⱼ))² + penalty·Σ|aⱼ|, as a functional of a probability measure.

The total Σ|aⱼ| is at most M. An atom is (θ, scale) with a scale of M or −M, and its amplitude is
its weight times its scale. One slack atom, of scale 0, holds the weight that is left over.
"""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from fwcli.core.arrays import Array, Memory, Points, Values
from fwcli.core.domain import Box
from fwcli.core.errors import require
from fwcli.core.expansion import Expansion, Taylor
from fwcli.core.linear import MOST_ENTRIES, MOST_VARIABLES, LinearLoss
from fwcli.core.measure import Measure
from fwcli.core.problem import Certificate, Columns, GapKind
from fwcli.core.rounding import ROUNDING
from fwcli.core.view import Excerpt, View
from fwcli.engine.newton.correction import Correction
from fwcli.engine.search.minima import Minima
from fwcli.formulas.bounds.floor import unproved
from fwcli.problems.spikes.answer import Answer
from fwcli.problems.spikes.signal import Signal
from fwcli.problems.weighted import resample

# Where nothing bounds the total, M is so many times the amplitude of the one spike most like y.
ROOM = 1e3
# Without a penalty a fit may be exact, so the default stop.gap is this much finer.
FINER = 1e-2
# Rounds of Newton's steps on one set of spikes. They end sooner unless each halves J.
POLISHES = 8
# A peak of the correlation that starts below this share of the highest is not followed.
PROMISING = 0.5

RUNAWAY = "The total amplitude grows without limit. Set problem.penalty or problem.bound."
CRAMPED = (
    "The fit needs huge amplitudes where the kernel is tiny. Scale the kernel to about one size "
    "for all parameters."
)


class Scaled:
    """The parameters' box with each scale that is allowed. The slack atom has one place."""

    bounded = True

    def __init__(self, box: Box, total: float, signed: bool) -> None:
        self.box, self.total, self.dim = box, total, box.dim + 1
        self.lower, self.upper = np.append(box.lower, -total * signed), np.append(box.upper, total)
        self.names = (*box.names, "scale" + "_" * ("scale" in box.names))
        self.slack = np.append(box.lower, 0.0)

    def sample(self, count: int, rng: np.random.Generator) -> Points:
        return self.project(Box(self.lower, self.upper).sample(count, rng))

    def project(self, points: Points) -> Points:
        inside = np.minimum(np.maximum(points, self.lower), self.upper)
        inside[:, -1] = np.round(inside[:, -1] / self.total) * self.total
        return np.where(inside[:, -1:] == 0, self.slack, inside)


class Spikes(LinearLoss):
    """φ is the scale times the whitened kernel, and then the scale's size."""

    domain: Scaled

    def __init__(
        self,
        signal: Signal,
        penalty: float,
        bound: float,
        signed: bool,
        beside: Callable[[Columns], Columns],
        name: str,
    ) -> None:
        self.signal, self.penalty, self.bound, self.signed = signal, penalty, bound, signed
        self._beside, self._name = beside, name
        self.target = signal.target
        self._counts: Values = np.ones(len(signal.y))  # of each row, in a sample
        require(not signal.is_flat, "problem.kernel is flat or zero wherever it was tried.")
        size = float(np.linalg.norm(self.target))
        self.gap_unit = size**2 / 2 * (1 if penalty else FINER) or 1.0
        room = ROOM * (size / signal.likeliest(signed) or 1.0)
        known = min(bound, 2 * self._implied(size**2 / 2 or 1.0, proved=False))
        self.domain = Scaled(
            signal.box, known if known <= bound < math.inf else min(known, room), signed
        )

    @property
    def width(self) -> int:
        return len(self.target) + 1

    def features(self, points: Points) -> Array:
        scales = points[:, -1:]
        return np.c_[scales * self.signal.whitened(self.signal.shapes(points[:, :-1])), abs(scales)]

    def loss(self, mean: Values) -> float:
        return float(self._counts @ (mean[:-1] - self.target) ** 2 / 2 + self.penalty * mean[-1])

    def loss_slope(self, mean: Values) -> Values:
        return np.append(self._counts * (mean[:-1] - self.target), self.penalty)

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return (columns[:, :-1] * self._counts) @ columns[:, :-1].T

    def start(self, rng: np.random.Generator) -> Measure:
        return Measure.dirac(self.domain.slack)

    def sample(self, count: int, rng: np.random.Generator) -> Spikes:
        drawn, rows = copy.copy(self), len(self.target)
        chosen, shares = resample(np.full(rows, 1 / rows), count, rng)
        drawn._counts = np.bincount(chosen, rows * shares, rows)
        return drawn

    def _signs(self) -> tuple[int, ...]:
        return (1, -1) if self.signed else (1,)

    def search(self, measure: Measure, rng: np.random.Generator) -> Minima:
        """h is least where the kernel correlates most with the residual, or at the slack atom."""
        slope, found = self.loss_slope(self.mean(measure))[:-1], [self.domain.slack[None]]
        for sign in self._signs():
            own = measure.atoms[sign * measure.atoms[:, -1] > 0, :-1]
            ceiling = -PROMISING * self.penalty if self.penalty else math.inf
            points = self.signal.least(sign * slope, own, ceiling)[0]
            found.append(np.c_[points, np.full(len(points), sign * self.domain.total)])
        values = self.influence(measure)(points := np.vstack(found))
        order = np.argsort(values, kind="stable")
        return points[order], values[order]

    def expand(self, measure: Measure) -> Expansion | None:
        (count, dim), signal = measure.atoms.shape, self.signal
        if count * (1 + dim) > MOST_VARIABLES or count * (1 + dim) * self.width > MOST_ENTRIES:
            return None
        places, scales = measure.atoms[:, :-1], measure.atoms[:, -1]
        jets, columns = signal.whitened(signal.jets(places)), np.zeros((count, 1 + dim, self.width))
        columns[:, :dim, :-1], columns[:, 0, -1] = scales[:, None, None] * jets, np.abs(scales)
        mean = measure.integral(self, lambda _: measure.weights @ columns[:, 0])
        slope, hessians = self.loss_slope(mean), np.zeros((count, dim, dim))
        taylor = signal.product(slope[:-1]).taylor
        assert taylor is not None
        hessians[:, :-1, :-1] = scales[:, None, None] * taylor(places).hessians
        width = np.c_[signal.widths(jets) * (scales != 0)[:, None], np.zeros(count)]
        slopes = columns @ slope
        gram = self.loss_curvature(mean, columns.reshape(-1, self.width))
        local = Taylor(slopes[:, 0] - slope @ mean, slopes[:, 1:], hessians, width)
        unit = self.domain.total * signal.strongest * float(np.linalg.norm(slope[:-1]))
        return Expansion(self.loss(mean), local, gram, unit + ROUNDING * self.gap_unit)

    def correct(
        self, measure: Measure, tolerance: float, spend: Callable[[], None]
    ) -> Measure | None:
        """The usual step. Without a penalty to prune them, each spike must then earn its place.

        Decays are so alike that a spare spike leaves a long flat valley, along which Newton's
        method crawls. Without that spike it converges at once.
        """
        entering = measure.atoms[measure.weights == 0]
        best = Correction(self, tolerance, spend).apply(measure.pruned(), entering)
        if best is None or self.penalty:
            return best
        best, exact = self._polished(best, spend), (ROUNDING * np.linalg.norm(self.target)) ** 2
        while (fewer := self._one_fewer(best, spend)) is not None:
            if self.objective(fewer) > (1 + ROUNDING) * self.objective(best) + exact:
                break
            best = fewer
        return best

    def _polished(self, measure: Measure, spend: Callable[[], None]) -> Measure:
        for _ in range(POLISHES):
            better = Correction(self, 0.0, spend).apply(measure, measure.atoms[:0]) or measure
            halved, measure = 2 * self.objective(better) < self.objective(measure), better
            if not halved:
                break
        return measure

    def _one_fewer(self, measure: Measure, spend: Callable[[], None]) -> Measure | None:
        """Without the spike that the others stand in for best, as in backward elimination."""
        spikes = np.flatnonzero(measure.atoms[:, -1])
        if len(spikes) < 2:
            return None
        columns = self.features(measure.atoms[spikes])[:, :-1]
        inverse = np.linalg.pinv(columns, rtol=0)
        spare = spikes[np.argmin(measure.weights[spikes] / np.linalg.norm(inverse, axis=0))]
        atoms = measure.atoms.copy()
        atoms[spare] = self.domain.slack
        return self._polished(Measure.unchecked(atoms, measure.weights).tidied(), spend)

    def _implied(self, height: float, proved: bool) -> float:
        """A bound on the total of any fit whose J is at most this.

        Without a penalty there is one if all spikes push the fit the same way.
        """
        if self.penalty or self.signed:
            return height / self.penalty if self.penalty else math.inf
        table = self.signal.scan[1]
        way = (table / (np.linalg.norm(table, axis=1, keepdims=True) + 1e-300)).mean(axis=0)
        points, (least, *_) = self.signal.least(way, self.signal.box.lower[None])
        if proved and least > 0:
            floor = self.signal.floor(way, points, least, least)
            least = 0.0 if floor.reason else floor.value
        pushed = way @ self.target + np.linalg.norm(way) * math.sqrt(2 * height)
        return float(max(pushed, ROUNDING * least) / least) if least > 0 else math.inf

    def certify(
        self, measure: Measure, state: Memory, tolerance: float, rng: np.random.Generator
    ) -> Certificate:
        """J − J* is at most the gap among the measures whose total the optimum could have."""
        height, mean = self.objective(measure), self.mean(measure)
        slope, points = self.loss_slope(mean), self.search(measure, rng)[0]
        if not height:
            return Certificate(0.0, 0.0, "proved", points)
        total, notes = min(self.bound, self._implied(height, proved=True)), []
        if unknown := math.isinf(total):
            total = self.domain.total
        least, reason = 0.0, None  # of the slope of J in a new spike's amplitude
        for sign in self._signs():
            own = points[sign * points[:, -1] > 0, :-1]
            floor = self.signal.floor(sign * slope[:-1], own, -self.penalty, tolerance / total)
            least, reason = min(least, floor.value + self.penalty), reason or floor.reason
            scales = np.full(len(floor.dips), sign * self.domain.total)
            points = np.r_[points, np.c_[floor.dips, scales]]
        gap = float(slope @ mean - total * least + ROUNDING * np.abs(slope) @ np.abs(mean))
        if height <= tolerance:  # J is never below 0
            return Certificate(height, height, "proved", points)
        if unknown and (self.penalty or self.signed or not reason):
            reason = f"nothing limits the total amplitude. It holds for totals up to {total:.3g}"
        pressed = self.domain.total < self.bound and bool(mean[-1] > 0.999 * self.domain.total)
        notes += [unproved(reason)] if reason else []
        notes += [RUNAWAY if unknown else CRAMPED] * pressed
        kind: GapKind = "searched" if reason else "proved"
        return Certificate(height, min(gap, height), kind, points, not pressed, tuple(notes))

    def _answer(self, measure: Measure) -> Answer:
        return Answer(self.signal, measure, self.signed, self._name)

    def summary(self, measure: Measure) -> dict[str, Any]:
        return self._answer(measure).summary() | {"penalty": self.penalty}

    def tables(self, measure: Measure) -> dict[str, Columns]:
        answer = self._answer(measure)
        return {"spikes": answer.spikes(), "fitted": self._beside(answer.rows())}

    def excerpts(self, measure: Measure) -> list[Excerpt]:
        return [Excerpt("The spikes", self._answer(measure).spikes(), table="spikes")]

    def views(self, measure: Measure) -> list[View]:
        answer = self._answer(measure)
        return [*answer.views(), answer.correlation(self.penalty)]
