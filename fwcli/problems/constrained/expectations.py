"""Formulas of expectations, such as E[x^2] − E[x]^2. One with no E[…] stands for its own."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fwcli.core.arrays import Array, Points, Values
from fwcli.core.domain import Domain
from fwcli.core.linear import SmoothLinearLoss
from fwcli.formulas import Expression, Formula, names_in, number, parse, refusal, symbol
from fwcli.formulas.bounds.convexity import is_convex, range_of
from fwcli.formulas.language.expression import COMPARISONS, ordered, substituted
from fwcli.problems.expectation import Expectation, finite_formula, probes

_EXPECTED = re.compile(r"\bE\s*\[([^\[\]]*)\]")
_ROUGH = (*COMPARISONS, "abs", "min", "max")


@dataclass(frozen=True)
class Reading:
    """`outer` is a formula in names, each of which stands for the expectation of an `inner` one."""

    outer: Expression
    inner: Mapping[str, Expression]

    @classmethod
    def of(cls, text: str, domain: Domain, label: str) -> Reading:
        inner: dict[str, Expression] = {}

        def named(inside: str) -> str:
            name = f"E[{''.join(inside.replace('`', '').split())}]"
            inner[name] = finite_formula(inside, domain, label).expression
            return name

        if not _EXPECTED.search(text):
            return cls(symbol(named(text)), inner).given({})
        if "[" in (outside := _EXPECTED.sub("1", text)):
            reason = "has one E[…] inside another. Multiply it out, as in E[x^2] - E[x]^2."
            raise refusal(label, text, reason)
        for name in set(names_in(outside)).intersection(domain.names):
            raise refusal(label, text, f"has {name} outside every E[…]. Write E[{name}].")
        outer = parse(_EXPECTED.sub(lambda found: f"`{named(found[1])}`", text), list(inner), label)
        if any(node.operation in _ROUGH and node.names for node in ordered([outer])):
            reason = (
                "is not smooth in its expectations. Keep abs, min, max and comparisons in E[…]."
            )
            raise refusal(label, text, reason)
        return cls(outer, inner).given({})

    def __sub__(self, other: Reading) -> Reading:
        return Reading(self.outer - other.outer, {**self.inner, **other.inner}).given({})

    def given(self, known: Mapping[Expression, Expression]) -> Reading:
        """With numbers for the expectations that are constant or known."""
        values = {n: known.get(e, e) for n, e in self.inner.items() if e in known or not e.names}
        outer = substituted(self.outer, values)
        return Reading(outer, {n: e for n, e in self.inner.items() if n in outer.names})

    @property
    def linear(self) -> bool:
        return not any(self.outer.diff(name).names for name in self.inner)

    def root(self) -> dict[Expression, Expression]:
        """The value that one expectation must have for this to be zero, if that says all."""
        if len(self.inner) != 1 or not self.linear:
            return {}
        ((name, inner),) = self.inner.items()
        return {inner: -substituted(self.outer, {name: number(0)}) / self.outer.diff(name)}

    def functional(self, domain: Domain) -> Expectation | OfExpectations:
        if not self.linear:
            return OfExpectations(self, domain)
        return Expectation(Formula(substituted(self.outer, self.inner), domain.names), domain)


class OfExpectations(SmoothLinearLoss):
    """J(μ) = ℓ(E φ₁, E φ₂, …), and +inf where ℓ is not defined."""

    def __init__(self, reading: Reading, domain: Domain) -> None:
        self.reading, self.domain = reading, domain
        self.terms = list(reading.inner.values())
        self._parts = [Expectation(Formula(term, domain.names), domain) for term in self.terms]
        self._outer = Formula(reading.outer, list(reading.inner))
        slopes = self._outer.gradient(self.features(probes(domain)).mean(axis=0)[None])[1][0]
        self.gap_unit = float(np.nan_to_num(np.abs(slopes) @ [p.gap_unit for p in self._parts]))

    def shown_convex(self, domain: Domain) -> bool:
        box = dict(zip(domain.names, zip(domain.lower, domain.upper, strict=True), strict=True))
        ranges = {name: range_of(inner, box) for name, inner in self.reading.inner.items()}
        return is_convex(self.reading.outer, ranges)

    @property
    def width(self) -> int:
        return len(self.terms)

    def features(self, points: Points) -> Array:
        return np.hstack([part.features(points) for part in self._parts])

    def pullback(self, points: Points, slope: Values) -> tuple[Values, Points]:
        pairs = [p.pullback(points, s[None]) for p, s in zip(self._parts, slope, strict=True)]
        return np.sum([v for v, _ in pairs], axis=0), np.sum([g for _, g in pairs], axis=0)

    def loss(self, mean: Values) -> float:
        value = float(self._outer(mean[None])[0])
        return value if np.isfinite(value) else np.inf

    def loss_slope(self, mean: Values) -> Values:
        return self._outer.gradient(mean[None])[1][0]

    def loss_curvature(self, mean: Values, columns: Array) -> Array:
        return columns @ self._outer.hessian(mean[None])[2][0] @ columns.T
