"""Constraints on the measure, from a user's texts."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fwcli.core.arrays import Values
from fwcli.core.domain import Domain
from fwcli.core.measure import Measure
from fwcli.formulas import Expression, Program, refusal, relations
from fwcli.problems.constrained.expectations import OfExpectations, Reading
from fwcli.problems.constrained.functions import REFERENCE, OfMeasure, bends
from fwcli.problems.expectation import Expectation

LABEL = "problem.constraints"
# A random constraint is met if it misses by no more standard errors than a 95% interval spans.
ALLOWED_ERRORS = 2.0

Functional = Expectation | OfExpectations | OfMeasure


@dataclass(frozen=True)
class Comparison:
    text: str
    sign: str
    left: Reading | str  # or the name of a function
    right: Reading


def comparisons(texts: Sequence[str], domain: Domain) -> list[Comparison]:
    found = []
    for text in texts:
        name = None
        if named := REFERENCE.fullmatch(text):
            name, text = named[1], "0 " + (named[2] or "<= 0")
        for first, sign, second in relations(text, LABEL):
            left, right = (Reading.of(side, domain, LABEL) for side in (first, second))
            shown = f"{name or first} {sign.replace('==', '=')} {second}"
            if name and right.inner:
                raise refusal(LABEL, shown, "must compare the function with a number.")
            found.append(Comparison(shown, sign, name or left, right))
    return found


def known_expectations(stated: Sequence[Comparison]) -> dict[Expression, Expression]:
    """Those that an equality fixes. With E[x] known, a variance is linear in the measure."""
    known: dict[Expression, Expression] = {}
    for item in stated:
        if item.sign == "==" and isinstance(item.left, Reading):
            known |= (item.left - item.right).root()
    return known


@dataclass(frozen=True)
class Constraint:
    text: str
    excess: Functional  # left − right
    right: Functional
    equality: bool
    unit: float  # the range of the excess over the domain, negative for >=
    convex: bool  # whether the measures that meet it are a convex set, as far as was seen
    stated: Reading | None  # the excess before known expectations were put in, if it is a formula

    def size(self, measure: Measure) -> float:
        """E|left − right|, or its like for a function that is no expectation."""
        centred = self.excess.influence(measure)(measure.atoms)
        return float(measure.weights @ np.abs(centred + self.excess.objective(measure)))


class Constraints:
    """G_i(μ) = 0 or ≤ 0, with each G_i scaled to a range of one on the domain."""

    def __init__(
        self,
        stated: Sequence[Comparison],
        domain: Domain,
        function: Callable[[str], Callable[..., Any]],
        rng: np.random.Generator | None = None,  # for the seeds that judge a random function
    ) -> None:
        self.domain, self._function = domain, function
        self._rng = rng or np.random.default_rng(0)
        self._known = known_expectations(stated)
        self.items = [self._built(item) for item in stated]
        self.equalities = np.array([item.equality for item in self.items], dtype=bool)
        self.units = np.array([item.unit for item in self.items])

    def __len__(self) -> int:
        return len(self.items)

    def _built(self, item: Comparison) -> Constraint:
        excess: Functional
        stated = None
        if isinstance(item.left, str):
            bound = float(Program([item.right.outer], [])([]).item())
            excess = OfMeasure(item.left, self._function(item.left), bound, self.domain, self._rng)
        else:
            stated = item.left - item.right
            excess = linearised(stated, self._known).functional(self.domain)
        if isinstance(excess, OfExpectations):
            shapes, spread = bends(excess)
        else:
            shapes, spread = getattr(excess, "shapes", {1, -1}), excess.gap_unit
        wanted = {"<=": {1}, ">=": {-1}, "==": {1, -1}}[item.sign]
        unit = (spread or 1.0) * (-1 if item.sign == ">=" else 1)
        right = item.right.functional(self.domain)
        return Constraint(
            item.text, excess, right, item.sign == "==", unit, wanted <= shapes, stated
        )

    @property
    def random(self) -> bool:
        return any(map(_random_function, self.items))

    def on(self, seeds: Sequence[int]) -> Constraints:
        """With each random function averaged over these seeds."""
        other = copy.copy(self)
        other.items = [
            replace(item, excess=g.steering(seeds)) if (g := _random_function(item)) else item
            for item in self.items
        ]
        return other

    def binding(self, multipliers: Values) -> Constraints:
        """With each random inequality that has a price made an equality.

        Noise holds a run back from such a limit, and the room that is left costs that price.
        """
        other = copy.copy(self)
        random = np.array([_random_function(item) is not None for item in self.items], dtype=bool)
        other.equalities = self.equalities | (random & (multipliers > 0))
        return other

    def errors(self, measure: Measure) -> Values:
        """The standard error of each left side, in the user's units; 0 unless it is random."""
        functions = map(_random_function, self.items)
        return np.array([g.standard_error(measure) if g else 0.0 for g in functions])

    def excesses(self, measure: Measure) -> Values:
        """Each G_i."""
        return np.array([item.excess.objective(measure) / item.unit for item in self.items])

    def violations(self, measure: Measure) -> Values:
        """By how much each constraint fails, in the user's units."""
        excess = self.excesses(measure)
        return np.abs(np.where(self.equalities, excess, np.maximum(excess, 0)) * self.units)

    def prices(self, multipliers: Values, measure: Measure, objective: Reading | None) -> Values:
        """The change in the optimum per unit added to each right side.

        An expectation that an equality fixes also acts through the formulas that it was put in.
        """
        factors = multipliers / self.units
        through: dict[Expression, float] = {}
        readings = [objective, *(item.stated for item in self.items)]
        for factor, reading in zip([1.0, *factors], readings, strict=True):
            if reading is not None and not reading.linear:
                kept, whole = linearised(reading, self._known), OfExpectations(reading, self.domain)
                for name, slope in zip(
                    reading.inner, whole.loss_slope(whole.mean(measure)), strict=True
                ):
                    if name not in kept.inner:
                        inner = reading.inner[name]
                        through[inner] = through.get(inner, 0.0) + factor * slope
        for index, item in enumerate(self.items):
            if item.equality and item.stated is not None and item.stated.root():
                ((name, inner),) = item.stated.inner.items()
                rate = Program([item.stated.outer.diff(name)], [])([]).item()
                factors[index] -= through.pop(inner, 0.0) / rate
        return 0.0 - factors

    def hold(self, measure: Measure, tolerance: float, errors: float = ALLOWED_ERRORS) -> bool:
        """Within tolerance·E|left − right|, or absolutely where that is under one.

        A random constraint may miss by so many standard errors more.
        """
        misses = self.violations(measure) - errors * self.errors(measure)
        return all(
            miss <= tolerance * min(abs(item.unit), 1)
            or (not _random_function(item) and miss <= tolerance * item.size(measure))
            for item, miss in zip(self.items, misses, strict=True)
        )


def _random_function(item: Constraint) -> OfMeasure | None:
    return item.excess if isinstance(item.excess, OfMeasure) and item.excess.random else None


def linearised(reading: Reading, known: dict[Expression, Expression]) -> Reading:
    """With as few of the known expectations put in as make it linear, if any do."""
    if reading.linear:
        return reading
    for inner, value in known.items():
        if (simpler := reading.given({inner: value})).linear:
            return simpler
    return reading.given(known)
