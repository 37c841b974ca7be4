"""New atoms and the gap from direct differences, by the cheapest search that shows any."""

from __future__ import annotations

import math
from dataclasses import replace
from functools import cached_property

import numpy as np

from fwcli.core.arrays import Points, Values, squared_distances
from fwcli.core.domain import widths
from fwcli.core.errors import BudgetSpent
from fwcli.core.measure import Measure
from fwcli.core.parts import Step, Target
from fwcli.core.result import Result
from fwcli.engine.search.dips import find_dips, nearest, valleys
from fwcli.engine.search.minima import distinct
from fwcli.engine.search.scrutiny import SWEEP, accuracy_of_dips, stages, with_unseen
from fwcli.influence.chords import UNCONFIRMED
from fwcli.influence.differences import Differences, evaluate
from fwcli.influence.noise import COARSE, RANDOM

# Starts from the expansion, and from the atoms' surroundings; twice as many valleys are taken.
STARTS = 4
# Up to this dimension a sample's valleys lie near enough to minima to be taken as they are.
GLANCE = 2
# Two dips are one if they are this share as far from each other as from the nearest atom.
SAME_DIP = 0.25
# The dearer searches are made anyway once calls have grown so much since they last found nothing.
OVERDUE = 3
# Pairs of points on which J is tested for kinks.
PAIRS = 8
# A departure from additivity counts at this many times its error, and this share of h.
SIGNIFICANT, KINK_SHARE = 10.0, 1e-3

KINKED = "hunt.kinked"
_LAST, _IN_VAIN, _SWEPT = "hunt.last", "hunt.in_vain", "hunt.swept"
_UNCONFIRMED = "hunt.unconfirmed"


class Hunt:
    """One iteration's search, from a sample of h."""

    def __init__(self, differences: Differences, sample: Points, heights: Values) -> None:
        self.differences, self.sample, self.heights = differences, sample, heights
        self.step, self.atoms = differences.step, differences.measure.atoms
        self.domain = self.step.problem.domain
        self.sides = widths(self.domain)
        self.tolerance = differences.tolerance or 0.0
        self.at_atoms = differences.forward(self.atoms)
        self.level = self._level(self.at_atoms)

    def target(self, guesses: Target) -> Target:
        """Given the expansion's minima."""
        memory, precision = self.step.memory, self.differences.precision
        memory.pop(KINKED, None)
        memory.pop(_UNCONFIRMED, None)
        starts, values, radii = self._starts(guesses.points[:STARTS])
        found = self._glance(starts, values)
        if not self._shows_a_way(found) or self._stuck(found):
            found = self._judged(*self._descended(starts, values, radii))
        found = replace(found, gap=max(found.gap, precision.seed_effect))
        noisy = precision.seed_effect or (RANDOM in memory and precision.ratio > COARSE)
        final = self.step.decisive and not found.gap > self.tolerance
        if not noisy and (final or self._overdue(found)):
            found = self._scrutinised(found, final)
        memory[_LAST] = np.array([self.step.objective, found.gap])
        return found

    def _shows_a_way(self, found: Target) -> bool:
        return bool(len(found.points)) and found.gap > self.tolerance

    def _stuck(self, found: Target) -> bool:
        """Whether the last update hardly lowered J or the gap."""
        objective, gap = self.step.memory.get(_LAST, (np.inf, np.inf))
        precision = self.differences.precision
        least = 3 * precision.noise + 1e-4 * min(found.gap, found.gap**2 / precision.scale)
        return bool(objective - self.step.objective <= least and found.gap > gap / 2)

    def _overdue(self, found: Target) -> bool:
        """Whether to search everywhere, though there is a gap: it may be a mere distraction."""
        objective, calls = self.step.memory.get(_IN_VAIN, (np.inf, SWEEP * self.domain.dim))
        moved = abs(objective - self.step.objective) > 1e-6 * found.gap
        overdue = self.step.counts["objective_calls"] > OVERDUE * calls
        return bool(moved and (overdue or self._stuck(found)))

    def _starts(self, guesses: Points) -> tuple[Points, Values, Values]:
        """The valleys among the sample and the guesses, h there, and their reach in sides."""
        points = np.concatenate([guesses, self.sample])
        values = np.append(self.differences.forward(guesses), self.heights)
        atoms, noise = self.atoms / self.sides, self.differences.error
        low, apart = valleys(points / self.sides, values, atoms, self.at_atoms, noise, 2 * STARTS)
        return points[low], values[low], np.minimum(apart / 2, 0.25)

    def _glance(self, starts: Points, values: Values) -> Target:
        """The valleys that are plainly below zero. The bias of a convex J only raises them."""
        values = values - min(self.level, 0)
        plain = (values < -SIGNIFICANT * self.differences.error) & (self.domain.dim <= GLANCE)
        gap = -float(values[plain].min(initial=0))
        return Target(starts[plain], values[plain], gap, "estimated")

    def _descended(self, starts: Points, values: Values, radii: Values) -> tuple[Points, Values]:
        """From the valleys, and from the lowest of some random points beside the atoms."""
        rng, count = self.step.rng, len(self.atoms)
        reach = np.minimum(nearest(self.atoms / self.sides)[1], 0.25 * np.sqrt(self.domain.dim))
        reach = np.maximum(np.tile(reach, 2) * 10 ** rng.uniform(-1, 0, 2 * count), 1e-9)
        directions = rng.standard_normal((2 * count, self.domain.dim))
        directions *= (reach / np.linalg.norm(directions, axis=1))[:, None]
        beside = self.domain.project(np.tile(self.atoms, (2, 1)) + directions * self.sides)
        heights = self.differences.forward(beside)
        low = np.argsort(heights, kind="stable")[: max(STARTS, count // 2)]
        return find_dips(
            self.differences.forward,
            np.concatenate([starts, beside[low]]),
            np.concatenate([values, heights[low]]),
            np.concatenate([radii, np.minimum(reach[low] / 2, 0.25)])[:, None] * self.sides,
            self.domain,
            accuracy_of_dips(self.tolerance, self.differences.error),
            ridges=True,
        )

    def _scrutinised(self, found: Target, final: bool) -> Target:
        """With what the dearer searches add, up to the first that changes the picture."""
        step, differences = self.step, self.differences
        bar = self.tolerance if final else max(2 * found.gap, self.tolerance)
        arguments = self.atoms, self.domain, step.rng, self.tolerance, differences.error, final
        try:
            if final and (kink := self._kink()) > self.tolerance:
                return replace(found, gap=kink)
            for findings in stages(differences.forward, *arguments):
                more = self._judged(findings.points, findings.values)
                found = self._joined(found, more)
                if more.gap > bar and len(more.points):
                    return found
        except BudgetSpent:
            step.memory[_UNCONFIRMED] = np.array(True)
            return found
        step.memory[_IN_VAIN] = np.array([step.objective, step.counts["objective_calls"]])
        step.memory[_SWEPT] = np.array([findings.probes, findings.width])
        return found

    @cached_property
    def _of_atoms(self) -> tuple[Values, Values, float]:
        """h at the atoms, its errors, and how far it is from averaging zero because of a kink."""
        values, errors = self.differences.extrapolated(self.atoms)
        scale = self.differences.precision.scale
        level = self._level(values) if np.isfinite(values).all() else scale  # J is at a wall
        excess = level - SIGNIFICANT * self.differences.measure.weights @ errors
        if excess <= max(self.tolerance, KINK_SHARE**2 * scale):
            return values, errors, 0.0
        self.step.memory[KINKED] = np.array(True)
        return values, errors, level

    def _judged(self, points: Points, values: Values) -> Target:
        """The points at which h is below zero by more than its error, and the gap."""
        finite = np.isfinite(values)
        points, _ = self._distinct(points[finite], values[finite])
        values, errors = self.differences.extrapolated(points)
        at_atoms, atoms_errors, kink = self._of_atoms
        level = self._level(at_atoms)
        # The atoms bound the gap from below when all else is positive. Every value can be
        # positive by chance, so no gap below their error is claimed.
        every, margins = np.append(values, at_atoms) - level, np.append(errors, atoms_errors)
        gap = float(np.max(margins - every, initial=margins.min(), where=np.isfinite(every)))
        if kink:
            gap, level = max(gap, kink), 0.0
        order = np.argsort(values, kind="stable")
        order = order[(values - level < -errors)[order]]
        gap = gap if np.isfinite(every).any() else np.nan
        return Target(points[order], values[order] - level, gap, "estimated")

    def _joined(self, first: Target, second: Target) -> Target:
        both = np.concatenate([first.points, second.points]), np.append(first.values, second.values)
        return Target(*self._distinct(*both), float(np.fmax(first.gap, second.gap)), "estimated")

    def _distinct(self, points: Points, values: Values) -> tuple[Points, Values]:
        """Lowest first, and one for each dip."""
        apart = squared_distances(points / self.sides, self.atoms / self.sides).min(axis=1)
        return distinct(points, values, self.sides, SAME_DIP * np.sqrt(apart))

    def _level(self, at_atoms: Values) -> float:
        """The error that all differences share through J(μ), known because ∫h dμ = 0.

        Under noise it is large, since the iterate was picked for its low value.
        """
        weights = self.differences.measure.weights
        return float(weights @ at_atoms) if np.isfinite(at_atoms).all() else 0.0

    def _kink(self) -> float:
        """How much faster J falls towards pairs of points than h says; 0 if it is smooth.

        At a kink J can rise towards every single point, and yet fall towards a mixture.
        """
        step, differences, rng = self.step, self.differences, self.step.rng
        centres = self.atoms[rng.integers(len(self.atoms), size=PAIRS)]
        offsets = (self.domain.sample(PAIRS, rng) - centres) * 0.01 ** rng.random((PAIRS, 1))
        others = centres - offsets * 2 ** rng.uniform(-1, 1, (PAIRS, 1))
        points = self.domain.project(np.concatenate([centres + offsets, others]))
        pairs = map(Measure, points.reshape(2, PAIRS, -1).swapaxes(0, 1))
        mixtures = (differences.measure.mix(p, n * differences.s) for p in pairs for n in (1, 2))
        near, far = (evaluate(step, mixtures) - step.objective).reshape(PAIRS, 2).T / differences.s
        singles = differences.forward(points).reshape(2, PAIRS)
        longer = replace(differences, s=2 * differences.s).forward(points).reshape(2, PAIRS)
        with np.errstate(invalid="ignore"):
            # The part of the shortfall that comes of curvature doubles with the step, and cancels.
            shortfall = (2 * singles - longer).mean(axis=0) - (2 * near - far / 2)
            allowed = (KINK_SHARE * np.abs(singles) + np.abs(longer - singles)).sum(axis=0)
            kinks = shortfall[shortfall > allowed + 3 * SIGNIFICANT * differences.error]
        walled = (np.isinf(singles).any(axis=0) & np.isfinite(near)).any()
        kink = max(
            float(kinks[np.isfinite(kinks)].max(initial=0)), walled * differences.precision.scale
        )
        if kink > self.tolerance:
            step.memory[KINKED] = np.array(True)
        return kink


def with_limits(step: Step, result: Result) -> Result:
    """With what the last search could not see."""
    if _UNCONFIRMED in step.memory and result.status == "converged":
        return replace(result, status="budget", notes=(*result.notes, UNCONFIRMED))
    if _SWEPT in step.memory and result.status != "budget" and not math.isnan(result.gap):
        result = with_unseen(result, *step.memory[_SWEPT])
    return result
